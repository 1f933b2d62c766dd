"""Newton's method on a block, in every lane at once, and the normal approximation that it gives."""

import math

import numpy as np

from mhcli.adaptation.adapter import Adapter
from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, View, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import ScaleMatrix
from mhcli.jit import linalg
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, clamp, maximum, sqrt, where

LARGEST_BLOCK = 500
_MOST_STEPS, _MOST_RETRIES = 300, 60
# The search ends when it expects the log density to rise by less than this.
_TOLERANCE = 1e-12


def newton_space(block: Block, view: View, kind: str) -> Space:
    space = Space(block, view, with_gradient=True)
    space.require_gradient(kind)
    if space.size > LARGEST_BLOCK:
        raise block.refuse(f"{kind} takes blocks of at most {LARGEST_BLOCK} numbers, and this has {space.size:,}")
    return space


class NewtonSearch:
    """Damped Newton steps from a point. The result is a function of that point alone, as a proposal must be.

    `chol` is the Cholesky factor of the negative Hessian at `mode`, made positive definite unless `concave`.
    The chain is left somewhere on the way.
    """

    def __init__(self, visit: Visit, start: Vector, steps: int) -> None:
        code, size = visit.code, start.size
        self._visit, self.mode, self.chol = visit, start.copy(), code.vector(size * size)
        self._widths = code.vector(size).fill(lambda i: 1e-6 * (abs(start[i]) + 1e-2))
        self.logp, self.concave = code.variable(visit.move(start)), code.variable(False)
        # The rise that the next step expects: half the squared Newton decrement.
        self.expected_increase = code.variable(math.inf)
        gradient, taken, going = visit.gradient.copy(), code.variable(0.0), code.variable(True)
        with code.while_(lambda: going.value):
            self._factor(self._neg_hessian())
            direction = gradient.copy()
            linalg.solve_lower(self.chol, direction, size)
            self.expected_increase.value = direction.dot(direction) / 2
            linalg.solve_lower_transposed(self.chol, direction, size)
            going.value = (taken.value < steps) & ((self.expected_increase.value > _TOLERANCE) | taken.value.eq(0))
            with code.when(going.value):
                going.value = self._line_search(direction, gradient) | taken.value.eq(0)
            taken.value += 1

    def _neg_hessian(self) -> Vector:
        """Central differences of the gradient, over a small fraction of each coordinate's own spread."""
        visit, code, size = self._visit, self._visit.code, self.mode.size
        matrix, shifted = code.vector(size * size).fill(lambda _: 0.0), self.mode.copy()
        for i in code.loop(size):
            width = (self.mode[i] + self._widths[i]) - self.mode[i]
            for side in code.loop(2):
                sign = (2 * side - 1).to("real")
                shifted[i] = self.mode[i] + sign * width
                visit.move(shifted)
                for j in code.each(size):
                    share = sign * visit.gradient[j] / (4 * width)
                    matrix[i * size + j] -= share
                    matrix[j * size + i] -= share
            shifted[i] = self.mode[i]
        for index in code.each(size):
            scale = abs(self.mode[index])
            least, most = 1e-10 * scale + 1e-100, 1e-3 * scale + 1e4 * self._widths[index]
            self._widths[index] = clamp(1e-4 / sqrt(abs(matrix[index * (size + 1)])), least, most)
        return matrix.fill(lambda k: where(abs(matrix[k]) < math.inf, matrix[k], 0.0))

    def _factor(self, matrix: Vector) -> None:
        code, size = matrix.code, self.mode.size
        damping, failed = code.variable(0.0), code.variable(True)
        with code.while_(lambda: failed.value & (damping.value < 1e30)):
            self.chol.assign(matrix)
            for i in code.each(size):
                self.chol[i * (size + 1)] += damping.value * maximum(abs(matrix[i * (size + 1)]), 1e-8)
            linalg.cholesky(self.chol, self.chol, size)
            failed.value = ~(self.chol[size * size - 1] > 0)
            self.concave.value = damping.value.eq(0)
            damping.value = maximum(damping.value * 4, 1e-6)

    def _line_search(self, direction: Vector, gradient: Vector) -> Value:
        """Backtrack until the log density rises enough (Armijo's rule), and say whether it ever did."""
        code = direction.code
        length, tries, improved = code.variable(1.0), code.variable(0.0), code.variable(False)
        with code.while_(lambda: ~improved.value & (tries.value < _MOST_RETRIES)):
            trial = code.vector(direction.size).fill(lambda i: self.mode[i] + length.value * direction[i])
            logp = self._visit.move(trial)
            improved.value = logp >= self.logp.value + 1e-4 * length.value * self.expected_increase.value
            with code.masked(improved.value):
                self.mode.assign(trial)
                gradient.assign(self._visit.gradient)
                self.logp.value = logp
            length.value *= 0.3
            tries.value += 1
        return improved.value


class Laplace(Adapter):
    """The block's mode and the Hessian there, given the other parameters: the best that any chain finds."""

    calibrates = True

    def __init__(self, block: Block, view: View, *option: str) -> None:
        super().__init__(block)
        self.space, self._option = newton_space(block, view, "the Laplace approximation"), option
        is_everything = block.units == 1 and block.size == len(block.model.parameters)
        self.is_final = is_everything and not block.context.tempered
        context, units, size = block.context, block.units, self.space.size
        self.modes, self.chols, self.logps = (context.slots((units, count)) for count in (size, size * size, 1))
        self.mode, self.chol = context.shared(np.zeros((units, size))), context.shared(np.zeros((units, size * size)))

    def scale_matrix(self, site: Site, factor: Operand = 1.0) -> ScaleMatrix:
        return ScaleMatrix(factor, lower=self.chol.of(site))

    def calibrate(self, site: Site) -> None:
        visit = Visit(self.space, site, evaluate=False)
        search = NewtonSearch(visit, visit.here, _MOST_STEPS)
        visit.undo()
        site.store(self.modes, search.mode)
        site.store(self.chols, search.chol)
        found = search.concave.value & (search.expected_increase.value < 1e-4)
        site.code.state[site.slot(self.logps)] = where(found, search.logp.value, -math.inf)

    def collect(self, values: Array, shared: Array) -> None:
        logps, size = values[:, self.logps[:, 0]], self.space.size
        best, found = logps.argmax(axis=0)[:, None], np.isfinite(logps.max(axis=0))
        if not (found | self.chol.view(shared).any(axis=1)).all():
            hint = "It may lie on a bound ('space: unconstrained' avoids that), or the target may be improper."
            message = "no chain found a mode with a negative definite Hessian"
            raise self.block.refuse(message, *self._option, hint=hint)
        inverse = np.linalg.inv(values[best, self.chols][found].reshape(-1, size, size))
        lower = np.linalg.qr(inverse).R.swapaxes(1, 2)
        signs = np.sign(np.diagonal(lower, axis1=1, axis2=2))
        self.chol.view(shared)[found] = (lower * signs[:, None, :]).reshape(-1, size * size)
        self.mode.view(shared)[found] = values[best, self.modes][found]

"""Newton's method on a block, in every lane at once, and the normal approximation that it gives."""

import math

import numpy as np

from mhcli.adaptation.step_size import Tuner
from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, View, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import Stretch
from mhcli.jit import linalg
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, clamp, maximum, sqrt, where

LARGEST_BLOCK = 500
_MOST_STEPS, _MOST_RETRIES = 300, 60
# The climb ends when it expects to gain less log density than this.
_TOLERANCE = 1e-12


def sloped_space(block: Block, view: View, kind: str) -> Space:
    space = Space(block, view, sloped=True)
    space.require_gradient(kind)
    if space.size > LARGEST_BLOCK:
        raise block.refuse(f"{kind} takes blocks of at most {LARGEST_BLOCK} numbers, and this has {space.size:,}")
    return space


class Climb:
    """Damped Newton steps from a point. The result is a function of that point alone, as a proposal must be.

    `root` is the Cholesky factor of the curvature at `top`, made positive definite where `concave` is false.
    The chain is left somewhere on the way.
    """

    def __init__(self, visit: Visit, start: Vector, steps: int) -> None:
        code, size = visit.code, start.size
        self._visit, self.top, self.root = visit, start.copy(), code.vector(size * size)
        self._widths = code.vector(size).fill(lambda i: 1e-6 * (abs(start[i]) + 1e-2))
        self.height, self.concave = code.variable(visit.move(start)), code.variable(False)
        # The log density that the next step expects to gain.
        self.gain = code.variable(math.inf)
        slope, taken, going = visit.slope.copy(), code.variable(0.0), code.variable(True)
        with code.while_(lambda: going.value):
            self._factor(self._curvature())
            direction = slope.copy()
            linalg.solve_lower(self.root, direction, size)
            self.gain.value = direction.dot(direction) / 2
            linalg.solve_lower_transposed(self.root, direction, size)
            going.value = (taken.value < steps) & ((self.gain.value > _TOLERANCE) | taken.value.eq(0))
            with code.when(going.value):
                going.value = self._search(direction, slope) | taken.value.eq(0)
            taken.value += 1

    def _curvature(self) -> Vector:
        """Central differences of the gradient, over a small fraction of each coordinate's own spread."""
        visit, code, size = self._visit, self._visit.code, self.top.size
        matrix, shifted = code.vector(size * size).fill(lambda _: 0.0), self.top.copy()
        for i in code.loop(size):
            width = (self.top[i] + self._widths[i]) - self.top[i]
            for side in code.loop(2):
                sign = (2 * side - 1).to("real")
                shifted[i] = self.top[i] + sign * width
                visit.move(shifted)
                for j in code.each(size):
                    share = sign * visit.slope[j] / (4 * width)
                    matrix[i * size + j] -= share
                    matrix[j * size + i] -= share
            shifted[i] = self.top[i]
        for index in code.each(size):
            scale = abs(self.top[index])
            least, most = 1e-10 * scale + 1e-100, 1e-3 * scale + 1e4 * self._widths[index]
            self._widths[index] = clamp(1e-4 / sqrt(abs(matrix[index * (size + 1)])), least, most)
        return matrix.fill(lambda k: where(abs(matrix[k]) < math.inf, matrix[k], 0.0))

    def _factor(self, matrix: Vector) -> None:
        code, size = matrix.code, self.top.size
        damping, failed = code.variable(0.0), code.variable(True)
        with code.while_(lambda: failed.value & (damping.value < 1e30)):
            self.root.assign(matrix)
            for i in code.each(size):
                self.root[i * (size + 1)] += damping.value * maximum(abs(matrix[i * (size + 1)]), 1e-8)
            linalg.cholesky(self.root, self.root, size)
            failed.value = ~(self.root[size * size - 1] > 0)
            self.concave.value = damping.value.eq(0)
            damping.value = maximum(damping.value * 4, 1e-6)

    def _search(self, direction: Vector, slope: Vector) -> Value:
        """Shorten the step until it climbs, and say whether it ever did."""
        code = direction.code
        length, tries, climbed = code.variable(1.0), code.variable(0.0), code.variable(False)
        with code.while_(lambda: ~climbed.value & (tries.value < _MOST_RETRIES)):
            trial = code.vector(direction.size).fill(lambda i: self.top[i] + length.value * direction[i])
            height = self._visit.move(trial)
            climbed.value = height >= self.height.value + 1e-4 * length.value * self.gain.value
            with code.masked(climbed.value):
                self.top.assign(trial)
                slope.assign(self._visit.slope)
                self.height.value = height
            length.value *= 0.3
            tries.value += 1
        return climbed.value


class Laplace(Tuner):
    """The block's mode and its curvature there, given the other parameters: the best that any chain finds."""

    calibrates = True

    def __init__(self, block: Block, view: View, *option: str) -> None:
        super().__init__(block)
        self.space, self._option = sloped_space(block, view, "the Laplace approximation"), option
        is_everything = block.units == 1 and block.size == len(block.model.parameters)
        self.is_final = is_everything and not block.context.tempered
        context, units, size = block.context, block.units, self.space.size
        self.tops, self.roots, self.heights = (context.slots((units, count)) for count in (size, size * size, 1))
        self.mode, self.root = context.shared(np.zeros((units, size))), context.shared(np.zeros((units, size * size)))

    def stretch(self, site: Site, factor: Operand = 1.0) -> Stretch:
        return Stretch(factor, lower=self.root.of(site))

    def calibrate(self, site: Site) -> None:
        visit = Visit(self.space, site, evaluate=False)
        climb = Climb(visit, visit.here, _MOST_STEPS)
        visit.undo()
        site.store(self.tops, climb.top)
        site.store(self.roots, climb.root)
        found = climb.concave.value & (climb.gain.value < 1e-4)
        site.code.state[site.slot(self.heights)] = where(found, climb.height.value, -math.inf)

    def collect(self, values: Array, shared: Array) -> None:
        heights, size = values[:, self.heights[:, 0]], self.space.size
        best, found = heights.argmax(axis=0)[:, None], np.isfinite(heights.max(axis=0))
        if not (found | self.root.view(shared).any(axis=1)).all():
            hint = "It may lie on a bound ('space: unconstrained' avoids that), or the target may be improper."
            message = "no chain found a mode with a curvature in all directions"
            raise self.block.refuse(message, *self._option, hint=hint)
        inverse = np.linalg.inv(values[best, self.roots][found].reshape(-1, size, size))
        lower = np.linalg.qr(inverse).R.swapaxes(1, 2)
        signs = np.sign(np.diagonal(lower, axis1=1, axis2=2))
        self.root.view(shared)[found] = (lower * signs[:, None, :]).reshape(-1, size * size)
        self.mode.view(shared)[found] = values[best, self.tops][found]

"""Newton's method on a block's conditional density, in lane code. `density.newton` is its twin on arrays."""

import math
from collections.abc import Callable
from functools import partial

from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, View, Visit
from mhcli.blocks.context import Site
from mhcli.codegen.tables import int_at, span
from mhcli.graph.passes.hessian_sparsity import Pattern
from mhcli.jit import linalg
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, clamp, finite_or_zero, maximum, sqrt, where

LARGEST_BLOCK = 500
_MOST_RETRIES = 60
# The search ends when it expects the log density to rise by less than this.
_TOLERANCE = 1e-12


def newton_space(block: Block, view: View, kind: str) -> Space:
    space = Space(block, view, with_gradient=True)
    space.require_gradient(kind)
    if space.size > LARGEST_BLOCK:
        raise block.refuse(f"{kind} takes blocks of at most {LARGEST_BLOCK} numbers, and this has {space.size:,}")
    return space


def neg_hessian(
    space: Space,
    site: Site,
    point: Vector,
    width: Callable[[Operand], Operand],
    into: Vector,
    pattern: Pattern | None = None,
    central: bool = False,
) -> Vector:
    """Write the negative Hessian at a point, by differences of the gradient. The chain is left somewhere near it.

    It is dense; or it has a pattern's entries, many from each difference, with 0 for any that is not finite.
    Forward differences take half the gradients, and the one at the point is returned.
    """
    code, size, table = site.code, space.size, space.coordinates.free
    adjoint, base = site.context.linkage.adjoint(code), code.vector(size)
    groups = size if pattern is None else len(pattern.readings)

    def entry(column: Operand, row: Operand) -> Value:
        return (base[row] - adjoint[site.slot(table, row)]) * ((0.5 if central else 1) / width(column))

    for step in code.loop(2 * groups if central else groups + 1):
        group, is_base = (step >> 1, (step & 1).eq(0)) if central else (step - 1, step.eq(0))
        for i in code.each(size):
            is_moved = group.eq(i if pattern is None else int_at(code, pattern.colours, i))
            offset = where(is_base, -width(i), width(i)) if central else width(i)
            code.state[site.slot(table, i)] = point[i] + where(is_moved, offset, 0.0)
        space.evaluate(site, with_gradient=True, valued=False)
        with code.when(is_base):
            space.gradient(site, base)
        with code.when(~is_base):
            if pattern is None:
                into.part(group * size, size).fill(partial(entry, group))
            else:
                for reading in span(code, pattern.readings.starts, group):
                    position, row, column = (int_at(code, each, reading) for each in pattern.readings.table.T)
                    into[position] = finite_or_zero(entry(column, row))
    return base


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
        matrix, widths = code.vector(size * size), self._widths
        widths.fill(lambda i: (self.mode[i] + widths[i]) - self.mode[i])
        neg_hessian(visit.space, visit.site, self.mode, widths.__getitem__, matrix, central=True)
        for index in code.each(size):
            scale = abs(self.mode[index])
            least, most = 1e-10 * scale + 1e-100, 1e-3 * scale + 1e4 * widths[index]
            widths[index] = clamp(1e-4 / sqrt(abs(matrix[index * (size + 1)])), least, most)
        mirrored = linalg.transpose(self.chol.assign(matrix), size)
        return matrix.fill(lambda k: finite_or_zero((matrix[k] + mirrored[k]) / 2))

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

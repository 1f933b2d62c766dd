"""A sparse precision matrix in generated code, as L D Lᵀ with ones on the diagonal of L."""

import math
from collections.abc import Callable

from mhcli.codegen.tables import int_at, span
from mhcli.graph.passes.hessian_sparsity import Pattern
from mhcli.jit import maths
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, fma, sqrt, where

_SMALLEST_PIVOT = 1e-300


class SparseFactor:
    """`entries` are numbered as in the pattern. Once factored, the diagonal ones hold 1 / √D."""

    def __init__(self, pattern: Pattern, entries: Vector) -> None:
        self.pattern, self.entries, self.code = pattern, entries, entries.code

    def factor(self, fallback: Callable[[Operand], Value]) -> Value:
        """Factor in place, and give the log determinant of `colour`.

        A pivot that is not positive gets its `fallback` and an empty column, so the factor can always be inverted.
        """
        code, pattern, entries = self.code, self.pattern, self.entries
        for turn in code.loop(pattern.size if len(pattern.below.table) else 0):
            column = int_at(code, pattern.order, turn)
            pivot = entries[column]
            inverse = where(_is_usable(pivot), 1 / pivot, 0.0)
            for update in span(code, pattern.updates.starts, turn):
                reduced, first, second = (int_at(code, table, update) for table in pattern.updates.table.T)
                entries[reduced] = fma(-entries[first] * entries[second], inverse, entries[reduced])
            for entry in span(code, pattern.below.starts, turn):
                entries[entry + pattern.size] *= inverse
        log_det = code.variable(0.0)
        for i in code.each(pattern.size):
            pivot = entries[i]
            entries[i] = scale = where(_is_usable(pivot), 1 / sqrt(pivot), fallback(i))
            log_det.value += maths.log_ordinary(scale)
        return log_det.value

    def _subtract(self, x: Vector, transposed: bool, backwards: bool, sign: float = -1.0) -> Vector:
        code, places = self.code, self.pattern.below.table
        for step in code.each(len(places)):
            entry = len(places) - 1 - step if backwards else step
            row, column = (int_at(code, table, entry) for table in places.T[:: -1 if transposed else 1])
            x[row] = fma(self.entries[entry + self.pattern.size] * sign, x[column], x[row])
        return x

    def colour(self, x: Vector) -> Vector:
        """In place, from standard normal to this precision."""
        return self._subtract(x.fill(lambda i: x[i] * self.entries[i]), transposed=True, backwards=True)

    def colour_transposed(self, x: Vector) -> Vector:
        """In place, from a gradient to the gradient in the standard coordinates."""
        return self._subtract(x, transposed=False, backwards=False).fill(lambda i: x[i] * self.entries[i])

    def whiten(self, x: Vector) -> Vector:
        """In place, the inverse of `colour`."""
        return self._subtract(x, transposed=True, backwards=False, sign=1.0).fill(lambda i: x[i] / self.entries[i])


def _is_usable(pivot: Value) -> Value:
    return (pivot > _SMALLEST_PIVOT) & (pivot < math.inf)

"""Dense linear algebra on vectors that hold row-major matrices. What is only read may be wide or uniform."""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import TypeAlias

from mhcli.jit.code import Code
from mhcli.jit.maths import log
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, fma, minimum, sqrt, where

# From this order, most sums are taken a tile at a time: none then waits for its last term, and each number that is
# loaded serves several. A tile and its factors fit in 16 registers.
_TILED, _TILE = 24, 3
Element: TypeAlias = Callable[[Operand, Operand], Value]
Span: TypeAlias = tuple[Operand, Operand]


def _backwards(code: Code, n: int) -> Iterator[Operand]:
    for i in code.each(n):
        yield n - 1 - i


def _panels(code: Code, n: int, backwards: bool = False) -> Iterator[Span]:
    """A small matrix is one panel."""
    if n < _TILED:
        yield 0, n
        return
    for step in code.loop(count := -(-n // _TILE)):
        first = (count - 1 - step if backwards else step) * _TILE
        yield first, minimum(first + _TILE, n)


def _subtract_products(
    into: Vector, width: int, rows: Span, columns: Span, inner: Span, left: Element, right: Element
) -> None:
    """into[i, j] -= Σ left(i, k) right(j, k), in the order of k. A tile that overhangs repeats its edge."""
    code, sizes = into.code, (_TILE, min(_TILE, width))

    def tiles(span: Span, size: int) -> Iterator[list[Value]]:
        for tile in code.loop((code.value(span[1]) - span[0] + (size - 1)) // size):
            yield [minimum(tile * size + span[0] + offset, span[1] - 1) for offset in range(size)]

    for own_rows in tiles(rows, sizes[0]):
        for own_columns in tiles(columns, sizes[1]):
            places = [i * width + j for i in own_rows for j in own_columns]
            sums = [code.variable(into[place]) for place in places]
            for k in code.loop(*inner):
                factors = product([-left(i, k) for i in own_rows], [right(j, k) for j in own_columns])
                for total, (x, y) in zip(sums, factors, strict=True):
                    total.value = fma(x, y, total.value)
            for place, total in zip(places, sums, strict=True):
                into[place] = total.value


def _by_row(matrix: Vector, width: int) -> Element:
    return lambda i, k: matrix[i * width + k]


def _by_column(matrix: Vector, width: int) -> Element:
    return lambda j, k: matrix[k * width + j]


def cholesky(a: Vector, out: Vector, n: int) -> None:
    """Factor the matrix whose lower triangle is in `a`; `out` may be `a`.

    The whole lower triangle of the factor is NaN where the matrix is not positive definite.
    """
    code = out.code

    if n >= _TILED and out is not a:
        for k in code.loop(n * n):
            out[k] = a[k]
        a = out

    def remainder(i: Operand, j: Operand, first: Operand) -> Value:
        total = code.variable(a[i * n + j])
        for k in code.each(first, j):
            total.value = fma(-out[i * n + k], out[j * n + k], total.value)
        return total.value

    for first, last in _panels(code, n):
        if n >= _TILED:
            _subtract_products(out, n, (first, n), (first, last), (0, first), _by_row(out, n), _by_row(out, n))
        for j in code.each(first, last):
            square = remainder(j, j, first)
            out[j * n + j] = diagonal = sqrt(where(square > 0, square, math.nan))
            inverse = 1.0 / diagonal
            for i in code.each(j + 1, n):
                out[i * n + j] = remainder(i, j, first) * inverse
                out[j * n + i] = 0.0
    if n > 1:
        # A failure anywhere has spread to the last element.
        with code.when(out[n * n - 1].is_nan()):
            for i in code.each(n):
                for j in code.each(i + 1):
                    out[i * n + j] = math.nan


def cholesky_adjoint(lower: Vector, lower_bar: Vector, a_bar: Vector, n: int) -> None:
    """From the derivative with respect to the factor, the one with respect to the triangle that `cholesky` read.

    It undoes the steps of `cholesky` from last to first. Meanwhile, the columns that are done stand on both sides of
    the diagonal, with twice the diagonal. `a_bar` may be `lower_bar`.
    """
    code, own, factor = a_bar.code, _by_row(a_bar, n), _by_column(lower, n)
    for i in code.each(n):
        for j in code.each(i + 1):
            a_bar[i * n + j] = lower_bar[i * n + j]
    for first, last in _panels(code, n, backwards=True):
        if n >= _TILED:
            _subtract_products(a_bar, n, (last, n), (first, last), (last, n), own, factor)
        for step in code.each(last - first):
            j = last - 1 - step
            inverse, diagonal_bar = 1.0 / lower[j * n + j], code.variable(a_bar[j * n + j])
            # The rows of the panel itself have had none of their sums taken.
            for rows, stop in (((j + 1, last), n), ((last, n), last))[: 1 + (n >= _TILED)]:
                for i in code.each(*rows):
                    total = code.variable(a_bar[i * n + j])
                    for k in code.each(j + 1, stop):
                        total.value = fma(-own(i, k), factor(j, k), total.value)
                    a_bar[i * n + j] = a_bar[j * n + i] = share = total.value * inverse
                    diagonal_bar.value = fma(-share, lower[i * n + j], diagonal_bar.value)
            a_bar[j * n + j] = diagonal_bar.value * inverse
    for i in code.each(n):
        a_bar[i * (n + 1)] *= 0.5
        for j in code.each(i):
            a_bar[j * n + i] = 0.0


def lower_times(lower: Vector, x: Vector, out: Vector) -> None:
    """out = L x, where `out` is not `x`."""
    code, n = out.code, out.size
    for i in code.each(n):
        total = code.variable(lower[i * n + i] * x[i])
        for j in code.each(i):
            total.value = fma(lower[i * n + j], x[j], total.value)
        out[i] = total.value


def lower_transposed_times(lower: Vector, x: Vector, out: Vector) -> None:
    """out = Lᵀ x, where `out` is not `x`."""
    code, n = out.code, out.size
    for i in code.each(n):
        total = code.variable(lower[i * n + i] * x[i])
        for j in code.each(i + 1, n):
            total.value = fma(lower[j * n + i], x[j], total.value)
        out[i] = total.value


def transpose(a: Vector, n: int) -> Vector:
    """In place."""
    for i in a.code.each(n):
        for j in a.code.each(i):
            a[i * n + j], a[j * n + i] = a[j * n + i], a[i * n + j]
    return a


def solve_lower(lower: Vector, b: Vector, n: int, columns: int = 1) -> None:
    """Replace `b`, of n rows, by L⁻¹ b."""
    for first, last in _panels(b.code, n):
        if n >= _TILED:
            _subtract_products(
                b, columns, (first, last), (0, columns), (0, first), _by_row(lower, n), _by_column(b, columns)
            )
        for column in b.code.loop(columns):
            for i in b.code.each(first, last):
                _substitute(lower.part(i * n), 1, b.part(column), columns, i, first, i)


def solve_lower_transposed(lower: Vector, b: Vector, n: int, columns: int = 1) -> None:
    """Replace `b`, of n rows, by L⁻ᵀ b."""
    for first, last in _panels(b.code, n, backwards=True):
        if n >= _TILED:
            _subtract_products(
                b, columns, (first, last), (0, columns), (last, n), _by_column(lower, n), _by_column(b, columns)
            )
        for column in b.code.loop(columns):
            for step in b.code.each(last - first):
                i = last - 1 - step
                _substitute(lower.part(i), n, b.part(column), columns, i, i + 1, last)


def solve(a: Vector, b: Vector, n: int, columns: int) -> tuple[Value, Value]:
    """Replace `b` by A⁻¹ b, destroying a wide `a`. Gives log |det A| and its sign, which is 0 for a singular A."""
    code = a.code
    if not a.wide:
        a = a.part(0, n * n).copy()
    log_size, sign = code.variable(0.0), code.variable(1.0)
    for k in code.each(n):
        pivot_row, pivot_side = a.part(k * n), b.part(k * columns)
        for i in code.each(k + 1, n):
            with code.when(abs(a[i * n + k]) > abs(pivot_row[k])):
                _swap(pivot_row, a.part(i * n), k, n)
                _swap(pivot_side, b.part(i * columns), 0, columns)
                sign.value = -sign.value
        pivot = pivot_row[k]
        log_size.value += log(abs(pivot))
        sign.value *= where(pivot > 0, 1.0, where(pivot < 0, -1.0, pivot))
        for i in code.each(k + 1, n):
            factor = where(pivot.eq(0), 0.0, a[i * n + k] / pivot)
            _subtract(a.part(i * n), factor, pivot_row, k + 1, n)
            _subtract(b.part(i * columns), factor, pivot_side, 0, columns)
    for column in code.loop(columns):
        for i in _backwards(code, n):
            _substitute(a.part(i * n), 1, b.part(column), columns, i, i + 1, n)
    return log_size.value, sign.value


def _substitute(row: Vector, row_step: int, x: Vector, x_step: int, i: Operand, start: Operand, stop: Operand) -> None:
    """Solve one equation for x[i], which holds its right side, given x[start:stop]."""
    total = x.code.variable(x[i * x_step])
    for j in x.code.each(start, stop):
        total.value = fma(-row[j * row_step], x[j * x_step], total.value)
    x[i * x_step] = total.value / row[i * row_step]


def _subtract(row: Vector, factor: Value, other: Vector, start: Operand, stop: Operand) -> None:
    for j in row.code.each(start, stop):
        row[j] = fma(-factor, other[j], row[j])


def _swap(row: Vector, other: Vector, start: Operand, stop: Operand) -> None:
    for j in row.code.each(start, stop):
        row[j], other[j] = other[j], row[j]

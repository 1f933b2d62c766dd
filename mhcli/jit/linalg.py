"""Dense linear algebra on vectors that hold row-major matrices. What is only read may be wide or uniform."""

import math
from collections.abc import Iterator

from mhcli.jit.code import Code
from mhcli.jit.maths import log
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, fma, sqrt, where


def _backwards(code: Code, n: int) -> Iterator[Operand]:
    for i in code.each(n):
        yield n - 1 - i


def cholesky(a: Vector, out: Vector, n: int) -> None:
    """Factor the matrix whose lower triangle is in `a`; `out` may be `a`.

    The whole lower triangle of the factor is NaN where the matrix is not positive definite.
    """
    code = out.code

    def remainder(i: Operand, j: Operand) -> Value:
        total = code.variable(a[i * n + j])
        for k in code.each(j):
            total.value = fma(-out[i * n + k], out[j * n + k], total.value)
        return total.value

    for j in code.each(n):
        square = remainder(j, j)
        out[j * n + j] = diagonal = sqrt(where(square > 0, square, math.nan))
        inverse = 1.0 / diagonal
        for i in code.each(j + 1, n):
            out[i * n + j] = remainder(i, j) * inverse
            out[j * n + i] = 0.0
    if n > 1:
        # A failure anywhere has spread to the last element.
        with code.when(out[n * n - 1].is_nan()):
            for i in code.each(n):
                for j in code.each(i + 1):
                    out[i * n + j] = math.nan


def cholesky_adjoint(lower: Vector, lower_bar: Vector, a_bar: Vector, n: int) -> None:
    """From the derivative with respect to the factor, the one with respect to the triangle that `cholesky` read.

    It undoes the steps of `cholesky` from last to first. `a_bar` may be `lower_bar`.
    """
    code = a_bar.code
    for i in code.each(n):
        for j in code.each(i):
            a_bar[i * n + j] = lower_bar[i * n + j]
            a_bar[j * n + i] = 0.0
        a_bar[i * n + i] = lower_bar[i * n + i]
    for j in _backwards(code, n):
        inverse = 1.0 / lower[j * n + j]
        diagonal_bar = code.variable(a_bar[j * n + j])
        for i in code.each(j + 1, n):
            a_bar[i * n + j] = share = a_bar[i * n + j] * inverse
            diagonal_bar.value = fma(-share, lower[i * n + j], diagonal_bar.value)
            _subtract(a_bar.part(i * n), share, lower.part(j * n), 0, j)
            _subtract(a_bar.part(j * n), share, lower.part(i * n), 0, j)
        share = diagonal_bar.value * inverse
        a_bar[j * n + j] = 0.5 * share
        _subtract(a_bar.part(j * n), share, lower.part(j * n), 0, j)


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
    for column in b.code.loop(columns):
        for i in b.code.each(n):
            _substitute(lower.part(i * n), 1, b.part(column), columns, i, 0, i)


def solve_lower_transposed(lower: Vector, b: Vector, n: int, columns: int = 1) -> None:
    """Replace `b`, of n rows, by L⁻ᵀ b."""
    for column in b.code.loop(columns):
        for i in _backwards(b.code, n):
            _substitute(lower.part(i), n, b.part(column), columns, i, i + 1, n)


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

"""The exponential of a matrix, and the eigenvectors of a symmetric one, with their derivatives."""

import math

from mhcli.jit.code import Code
from mhcli.jit.linalg import transpose
from mhcli.jit.memory import Vector
from mhcli.jit.sorting import sort
from mhcli.jit.values import Operand, fma, real_intrinsic, sqrt, where

# At this norm, so many terms of the series are exact to rounding.
_NORM, _TERMS = 0.5, 14
_MOST_SWEEPS = 60
# An eigenvector's sign is that of its first element above this size.
SIGNED_FROM = 1e-8


def _product(a: Vector, b: Vector, n: int, addend: Vector | None = None) -> Vector:
    code, out = a.code, a.code.vector(n * n)
    for i in code.each(n):
        for j in code.each(n):
            total = code.variable(0.0 if addend is None else addend[i * n + j])
            for k in code.each(n):
                total.value = fma(a[i * n + k], b[k * n + j], total.value)
            out[i * n + j] = total.value
    return out


def identity(code: Code, n: int) -> Vector:
    return code.vector(n * n).fill(lambda i: code.value(i % (n + 1)).eq(0))


def expm(a: Vector, n: int, direction: Vector | None = None) -> Vector:
    """By scaling and squaring. Given a direction, it is the derivative along that instead. Both are overwritten."""
    code = a.code
    norm = code.variable(0.0)
    for i in code.each(n):
        total = code.variable(0.0)
        for j in code.each(n):
            total.value += abs(a[i * n + j])
        norm.value = where(norm.value.is_nan() | (norm.value > total.value), norm.value, total.value)
    scale = code.variable(where(norm.value < math.inf, 1.0, math.nan))
    with code.while_(lambda: norm.value * scale.value > _NORM):
        scale.value *= 0.5
    for each in [a] if direction is None else [a, direction]:
        for i in code.each(n * n):
            each[i] *= scale.value
    power, slope = identity(code, n), code.vector(n * n).fill(lambda _: 0.0)
    for done in code.loop(_TERMS):
        share = 1.0 / (_TERMS - done).to("real")
        if direction is not None:
            slope.assign(_product(a, slope, n, _product(direction, power, n)))
        power.assign(_product(a, power, n))
        for each in [power] if direction is None else [power, slope]:
            for i in code.each(n * n):
                each[i] *= share
        for i in code.each(n):
            power[i * (n + 1)] += 1.0
    with code.while_(lambda: scale.value < 1):
        if direction is not None:
            slope.assign(_product(power, slope, n, _product(slope, power, n)))
        power.assign(_product(power, power, n))
        scale.value *= 2.0
    return power if direction is None else slope


def eigh(a: Vector, n: int) -> Vector:
    """Jacobi's method, from the lower triangle. Gives the values in rising order, and then a row for each vector."""
    code, vectors = a.code, identity(a.code, n)
    flaw, sweeps, has_turned = code.variable(0.0), code.variable(0, wide=False), code.variable(True)
    for i in code.each(n):
        for j in code.each(i + 1):
            a[j * n + i] = a[i * n + j]
            flaw.value = fma(a[i * n + j], 0.0, flaw.value)
    with code.while_(lambda: has_turned.value & (sweeps.value < _MOST_SWEEPS)):
        has_turned.value, sweeps.value = False, sweeps.value + 1
        for p in code.loop(n):
            for q in code.loop(p):
                size = sqrt(abs(a[p * (n + 1)])) * sqrt(abs(a[q * (n + 1)]))
                with code.when(abs(a[p * n + q]) > 1e-17 * size):
                    _rotate(a, vectors, n, p, q)
                    has_turned.value = True
    result = code.vector(n * (n + 1))
    sort(result.part(0, n).fill(lambda i: a[i * (n + 1)] + flaw.value), vectors)
    for i in code.loop(n):
        sign = code.variable(0.0)
        for j in code.each(n):
            element = vectors[i * n + j]
            is_first = sign.value.eq(0) & (abs(element) > SIGNED_FROM)
            sign.value = where(is_first, real_intrinsic("copysign", 1.0, element), sign.value)
        for j in code.each(n):
            result[(i + 1) * n + j] = fma(vectors[i * n + j], sign.value, flaw.value)
    return result


def _rotate(a: Vector, vectors: Vector, n: int, p: Operand, q: Operand) -> None:
    """Turn the plane of two coordinates until their entry is 0."""
    first, second, between = a[p * (n + 1)], a[q * (n + 1)], a[p * n + q]
    ratio = (second - first) / (2.0 * between)
    tangent = real_intrinsic("copysign", 1.0 / (abs(ratio) + sqrt(fma(ratio, ratio, 1.0))), ratio)
    cosine = 1.0 / sqrt(fma(tangent, tangent, 1.0))
    sine = tangent * cosine
    for rows in (a, vectors):
        for k in a.code.each(n):
            x, y = rows[p * n + k], rows[q * n + k]
            rows[p * n + k], rows[q * n + k] = fma(cosine, x, -sine * y), fma(sine, x, cosine * y)
    for k in a.code.each(n):
        a[k * n + p], a[k * n + q] = a[p * n + k], a[q * n + k]
    a[p * (n + 1)], a[q * (n + 1)] = fma(-tangent, between, first), fma(tangent, between, second)
    a[p * n + q] = a[q * n + p] = 0.0


def eigh_adjoint(result: Vector, seed: Vector, n: int) -> Vector:
    """With respect to the lower triangle. A turn among equal eigenvalues counts for nothing."""
    code, rows = result.code, result.part(n, n * n)
    columns = transpose(rows.copy(), n)
    inner = _product(seed.part(n), columns, n)
    for i in code.each(n):
        for j in code.each(n):
            gap = result[i] - result[j]
            inner[i * n + j] = where(gap.eq(0), 0.0, inner[i * n + j] / gap)
        inner[i * (n + 1)] = seed[i]
    adjoint = _product(columns, _product(inner, rows, n), n)
    for i in code.each(n):
        for j in code.each(i):
            adjoint[i * n + j], adjoint[j * n + i] = adjoint[i * n + j] + adjoint[j * n + i], 0.0
    return adjoint

"""Logs of the regularised incomplete gamma and beta functions.

The tail beyond x, seen from the mean, is a kernel over a continued fraction; the other is its complement. An x outside
the domain gives the limit, and a shape that is not positive and finite gives NaN.
"""

import math
from collections.abc import Callable
from typing import TypeVar

from mhcli.arrays import Array
from mhcli.jit.maths import log, log1mexp, log1p
from mhcli.jit.module import routine
from mhcli.jit.special.gamma import beta_gap, lgamma1p, log_beta_kernel, log_gamma_kernel
from mhcli.jit.values import Operand, Value, fma, minimum, where

Number = TypeVar("Number", Value, Array)

# Enough at the mean for shapes up to 1e12.
MOST_LEVELS = 200_000
TOLERANCE = 2.0**-54


# Each of the next two gives the numerator and denominator of level m >= 1 in d0 + n1 / (d1 + n2 / (d2 + ...)), for lane
# values and arrays alike. These contracted forms are written in the gap from the mean, and so lose nothing to
# cancellation near it. There they need ten times the cube root of the smaller shape in levels; elsewhere far fewer.
def upper_gamma_level(m: Number, a: Number, gap: Number) -> tuple[Number, Number]:
    """Legendre's fraction, with gap = x - a and d0 = gap + 1."""
    return m * (a - m), gap + 1.0 + 2.0 * m


def beta_level(m: Number, a: Number, bx: Number, x: Number, gap: Number) -> tuple[Number, Number]:
    """DiDonato and Morris (1992), with bx = b x, gap = a - (a + b) x and d0 = (gap + 1) a / (a + 1).

    At x = 0 it is the fraction of the lower gamma function at bx.
    """
    inverse, grown = 1.0 / (a + (2.0 * m - 1.0)), a + (m - 1.0)
    share = m * ((bx - m * x) * inverse)
    numerator = grown * inverse * (grown * x + bx) * share
    return numerator, m + share + (a + m) / (a + (2.0 * m + 1.0)) * (gap + 1.0 + m * (2.0 - x))


def _fraction(first: Value, level: Callable[[Value], tuple[Value, Value]]) -> Value:
    """Steed's algorithm, which sums the differences between convergents. NaN if they have not died out."""
    code = first.code
    numerator, denominator = level(code.real(1.0))
    m, ratio = code.variable(1.0), code.variable(1.0 / denominator)
    step = code.variable(numerator * ratio.value)
    total = code.variable(first + step.value)
    with code.while_(lambda: (abs(step.value) > TOLERANCE * total.value) & (m.value < MOST_LEVELS)):
        m.value += 1.0
        numerator, denominator = level(m.value)
        carried = numerator * ratio.value
        ratio.value = 1.0 / (denominator + carried)
        step.value *= -carried * ratio.value
        total.value += step.value
    return where(m.value < MOST_LEVELS, total.value, math.nan)


def _is_shape(a: Value) -> Value:
    return (a > 0) & (a < math.inf)


def _log_lower_series(a: Value, x: Value) -> Value:
    """For a and x below 1. Every term is of the order of a, so the complement is accurate however small a is."""
    code = a.code
    term, total = code.variable(1.0), code.variable(0.0)
    for n in code.loop(1, 20):
        term.value *= -x / n
        total.value += term.value / (a + n)
    return fma(a, log(x), log1p(a * total.value) - lgamma1p(a))


@routine(inline=False)
def _log_gamma_tail(a: Value, x: Value, wants_upper: Value) -> Value:
    code = a.code
    valid, small = _is_shape(a) & ~x.is_nan(), (a < 1) & (x < 1)
    inside, upper = valid & (x > 0) & (x < math.inf), (x >= a) & ~small
    tail = code.variable(where(valid, -math.inf, math.nan))
    with code.when(inside & small):
        tail.value = _log_lower_series(a, x)
    with code.when(inside & ~small):
        gap = abs(x - a)

        def level(m: Value) -> tuple[Value, Value]:
            above, below = upper_gamma_level(m, a, gap), beta_level(m, a, x, code.real(0.0), gap)
            return where(upper, above[0], below[0]), where(upper, above[1], below[1])

        tail.value = log_gamma_kernel(a, x) - log(_fraction((gap + 1.0) * where(upper, 1.0, a / (a + 1.0)), level))
    return where(upper ^ (wants_upper > 0), log1mexp(tail.value), tail.value)


def log_gammainc(a: Operand, x: Operand) -> Value:
    return _log_gamma_tail(a, x, 0.0)


def log_gammaincc(a: Operand, x: Operand) -> Value:
    return _log_gamma_tail(a, x, 1.0)


@routine(inline=False)
def log_betainc(a: Value, b: Value, x: Value) -> Value:
    """For b below 1, the complement that is taken above the mean costs a factor 1 / b in accuracy."""
    code = a.code
    valid, gap = _is_shape(a) & _is_shape(b) & ~x.is_nan(), beta_gap(a, b, x)
    upper = (x >= 1) | ((x > 0) & (gap + 1.0 < 2.0 * x))
    tail = code.variable(where(valid, -math.inf, math.nan))
    with code.when(valid & (x > 0) & (x < 1)):
        p, q, y, gap = where(upper, b, a), where(upper, a, b), where(upper, 1.0 - x, x), where(upper, -gap, gap)
        fraction = _fraction((gap + 1.0) * (p / (p + 1.0)), lambda m: beta_level(m, p, q * y, y, gap))
        tail.value = minimum(0.0, log_beta_kernel(a, b, x) - log(fraction))
    return where(upper, log1mexp(tail.value), tail.value)

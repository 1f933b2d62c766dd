"""Logs of the regularised incomplete gamma and beta functions.

The tail beyond x, seen from the mean, is a kernel over a continued fraction; the other is its complement. Near the mean
of huge shapes, Barndorff-Nielsen's (1986) normal approximation takes the fraction's place. An x outside the domain
gives the limit, and a shape that is not positive and finite gives NaN.
"""

import math
from collections.abc import Callable
from typing import TypeVar

from mhcli.arrays import Array
from mhcli.jit.maths import exp, expit, log, log1mexp, log1p, softplus
from mhcli.jit.module import routine
from mhcli.jit.special.gamma import deviance, digamma, lgamma1p, log_beta_kernel_from, log_gamma_kernel
from mhcli.jit.special.gaussian import log_ndtr
from mhcli.jit.values import Operand, Value, fma, minimum, sqrt, where

Number = TypeVar("Number", Value, Array)

# From this shape on, and within this many standard deviations, the normal approximation is off by under 1e-10.
HUGE_SHAPE, CENTRE = 1e10, 5.0
# Below this shape, one tail of the beta function is too near 1 for the fraction to give the other.
TINY_SHAPE, SERIES_TERMS = 1e-5, 100
# Below this log tail, the fraction's first level is nearer to the truth than a difference of logs.
_FAR_TAIL = -1e8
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
    central = inside & (a > HUGE_SHAPE) & (abs(x - a) < CENTRE * sqrt(a))
    with code.when(central):
        skew = where(upper, -1 / 3, 1 / 3) / sqrt(a)
        tail.value = log_ndtr(skew - sqrt(2.0 * deviance(a, x - a, 0.0)))
    with code.when(inside & ~small & ~central):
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
def gamma_tail_slope(log_tail: Value, a: Value, x: Value) -> Value:
    """The size of the derivative in x of either log tail."""
    first = (abs(x - a) + 1.0) * where(x < a, a / (a + 1.0), 1.0)
    return where(log_tail < _FAR_TAIL, first, exp(log_gamma_kernel(a, x) - log_tail)) / x


def _log_beta_series(a: Value, b: Value, x: Value, log_x: Value) -> Value:
    """For a tiny a, and x below the mean. Every term is of the order of a, as in `_log_lower_series`."""
    code = a.code
    term, total = code.variable(1.0), code.variable(0.0)
    for n in code.loop(1, SERIES_TERMS):
        term.value *= (n - b) * x / n
        total.value += term.value / (a + n)
    return fma(a, log_x + digamma(b + fma(a, 0.5, 1.0)), log1p(a * total.value) - log1p(a / b) - lgamma1p(a))


@routine(inline=False)
def log_betainc(a: Value, b: Value, logit: Value) -> Value:
    """At x = expit(logit), which keeps the digits of both x and 1 - x."""
    code = a.code
    valid = _is_shape(a) & _is_shape(b) & ~logit.is_nan()
    x, log_x, log_y, gap = _beta_point(a, b, logit)
    y = expit(-logit)
    upper = gap + y < x
    tail = code.variable(where(valid, -math.inf, math.nan))
    with code.when(valid & (abs(logit) < math.inf)):
        p, q, x, gap = where(upper, b, a), where(upper, a, b), where(upper, y, x), where(upper, -gap, gap)
        log_x, log_y = where(upper, log_y, log_x), where(upper, log_x, log_y)
        sd = sqrt(p / (p + q) * q)
        central, tiny = (minimum(p, q) > HUGE_SHAPE) & (abs(gap) < CENTRE * sd), p < TINY_SHAPE
        with code.when(tiny):
            tail.value = _log_beta_series(p, q, x, log_x)
        with code.when(central):
            root = sqrt(2.0 * (deviance(p, -gap, 0.0) + deviance(q, gap, 0.0)))
            tail.value = log_ndtr(where(gap > 0, -root, root) + (q - p) / (p + q) / (3.0 * sd))
        with code.when(~tiny & ~central):
            fraction = _fraction((gap + 1.0) * (p / (p + 1.0)), lambda m: beta_level(m, p, q * x, x, gap))
            tail.value = log_beta_kernel_from(p, q, log_x, log_y, gap) - log(fraction)
    bounded = minimum(0.0, tail.value)
    return where(upper, log1mexp(bounded), bounded)


def _beta_point(a: Value, b: Value, logit: Value) -> tuple[Value, Value, Value, Value]:
    """x, log(x), log(1 - x) and the gap a - (a + b) x."""
    x = expit(logit)
    return x, -softplus(-logit), -softplus(logit), fma(a, expit(-logit), -b * x)


@routine(inline=False)
def beta_tail_slope(log_tail: Value, a: Value, b: Value, logit: Value) -> Value:
    """The derivative of `log_betainc` in the logit."""
    _, log_x, log_y, gap = _beta_point(a, b, logit)
    first = (gap + 1.0) * (a / (a + 1.0))
    return where(log_tail < _FAR_TAIL, first, exp(log_beta_kernel_from(a, b, log_x, log_y, gap) - log_tail))

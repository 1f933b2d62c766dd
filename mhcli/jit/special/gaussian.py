"""The normal distribution function and its relatives, accurate in both far tails."""

import math

from mhcli.jit import coefficients
from mhcli.jit.maths import (
    LIFT,
    LN2,
    LN2_REST,
    add_twice_atanh,
    exp_as_ratio,
    exp_of_sum,
    expm1,
    log1mexp,
    log_ordinary,
    match_scale,
    polynomial,
    rational,
)
from mhcli.jit.module import routine
from mhcli.jit.values import Value, fma, minimum, real_intrinsic, sqrt, where

PEAK_DENSITY = 0.3989422804014327
# The fit's powers would overflow far beyond this, where the tail is all exp(-a² / 2) to the last bit.
FAR = 1e20


def _scaled_tail(a: Value) -> Value:
    """ndtr(-a) exp(a² / 2) for a >= 0."""
    return rational(minimum(FAR, a), coefficients.NORMAL_TAIL, coefficients.NORMAL_TAIL_BELOW)


def _scaled_square(a: Value, rate: float) -> tuple[Value, Value]:
    """-rate a² and its rounding error, for a >= 0 and as far as the exponential of it is not 0."""
    a = minimum(40.0, a)
    factor = -rate * a
    exponent = factor * a
    return exponent, fma(factor, a, -exponent)


def _bell(a: Value, rate: float = 0.5) -> Value:
    return exp_of_sum(*_scaled_square(a, rate))


@routine(inline=False)
def erf(x: Value) -> Value:
    a = abs(x)
    far = fma(-2.0 * _bell(a, 1.0), _scaled_tail(a * math.sqrt(2)), 1.0)
    return where(a < 1, x * polynomial(x * x, coefficients.ERF), real_intrinsic("copysign", far, x))


@routine(inline=False)
def ndtr(x: Value) -> Value:
    tail = _bell(abs(x)) * _scaled_tail(abs(x))
    return where(x < 0, tail, 1.0 - tail)


@routine(inline=False)
def log_ndtr(x: Value) -> Value:
    """Both sides come down to 2 atanh(s), so that one division serves the tail's fit, the exponential and the log."""
    left, a = x < 0, minimum(FAR, abs(x))
    above, below = polynomial(a, coefficients.NORMAL_TAIL), polynomial(a, coefficients.NORMAL_TAIL_BELOW)
    # On the left, above / below = 2**n (1 + s) / (1 - s). On the right, s = -tail / (2 - tail).
    matched, n = match_scale(above, below)
    bell_above, bell_below = exp_as_ratio(*_scaled_square(a, 0.5))
    tail_above = bell_above * above
    right_below = fma(bell_below, below * -(2.0 ** (LIFT + 1)), tail_above)
    s = where(left, above - matched, tail_above) / where(left, above + matched, right_below)
    return add_twice_atanh(s, where(left, fma(-0.5 * x, x, n * LN2), 0.0))


@routine(inline=False)
def mills(x: Value) -> Value:
    """The density over the distribution function: the derivative of `log_ndtr`."""
    scaled, bell = _scaled_tail(abs(x)), _bell(abs(x))
    ratio = PEAK_DENSITY * where(x < 0, 1.0, bell) / where(x < 0, scaled, fma(-bell, scaled, 1.0))
    return where(x < -1e9, -x, ratio)


@routine(inline=False)
def ndtri_exp(log_p: Value) -> Value:
    """The inverse of `log_ndtr`. The middle is a fit in the variable of Giles (2011); the tails use Newton's method."""
    code = log_p.code
    log_q = log1mexp(log_p)
    centred = expm1(log_p + LN2 + LN2_REST)
    w = -2 * LN2 - log_p - log_q
    result = code.variable(centred * rational(w, coefficients.QUANTILE, coefficients.QUANTILE_BELOW))
    with code.when(w > 8):
        depth = -minimum(log_p, log_q)
        # The start solves for the exponential alone, and then once more with the factor beside it.
        a = code.variable(math.sqrt(2) * sqrt(depth))
        a.value = math.sqrt(2) * sqrt(depth + log_ordinary(_scaled_tail(a.value)))
        for _ in code.loop(3):
            scaled = _scaled_tail(a.value)
            residual = fma(-0.5 * a.value, a.value, depth) + log_ordinary(scaled)
            a.value += where(a.value < FAR, residual * scaled * (1 / PEAK_DENSITY), 0.0)
        result.value = real_intrinsic("copysign", a.value, centred)
    return result.value

"""The gamma function's family, in logs."""

import math

from mhcli.jit import coefficients
from mhcli.jit.maths import log, log1p, log1p_shortfall, polynomial, rational, sin_pi
from mhcli.jit.module import routine
from mhcli.jit.values import Value, fma, maximum, minimum, real_intrinsic, where

# The fits change over to asymptotic forms here.
LARGE = 8.0
HALF_LOG_TAU = 0.9189385332046728
# From here on, two terms of digamma's expansion give a difference of its values to full precision.
_VERY_LARGE = 1e4


@routine(inline=False)
def _log(x: Value) -> Value:
    """For the places where another inlined copy would cost more to compile than it saves."""
    return log(x)


@routine(inline=False)
def _log1p(x: Value) -> Value:
    return log1p(x)


def _stirling_error(x: Value) -> Value:
    """lgamma(x) - ((x - 1/2) log(x) - x + log(2π) / 2), for a large x."""
    inverse = 1.0 / x
    return inverse * polynomial(inverse * inverse, coefficients.STIRLING)


def lgamma1p(t: Value) -> Value:
    """lgamma(1 + t) for t from 0 to 7, with both of its roots as factors."""
    return t * (t - 1.0) * rational(t, coefficients.LGAMMA, coefficients.LGAMMA_BELOW)


def _from_nearest_integer(x: Value) -> Value:
    return x - real_intrinsic("rint", x)


@routine(inline=False)
def lgamma(x: Value) -> Value:
    """log |Γ(x)|. Near its roots below zero the error is small only in absolute terms."""
    size = abs(x)
    log_size, below_one = log(size), size < 1
    near = lgamma1p(where(below_one, size, size - 1.0)) - where(below_one, log_size, 0.0)
    far = fma(size - 0.5, log_size - 1.0, _stirling_error(size) + (HALF_LOG_TAU - 0.5))
    result = x.code.variable(where(size < LARGE, near, far))
    with x.code.when((x < -(2.0**-60)) & (x > -math.inf)):
        sine = abs(sin_pi(_from_nearest_integer(x)))
        result.value = where(sine > 0, _log(math.pi / (sine * size)) - result.value, math.inf)
    return result.value


@routine(inline=False)
def digamma(x: Value) -> Value:
    """Near its roots below zero the error is small only in absolute terms."""
    y = where(x < 0, 1.0 - x, x)
    inverse = 1.0 / y
    square = inverse * inverse
    root, root_rest = coefficients.DIGAMMA_ROOT
    near = (y - root - root_rest) * rational(y, coefficients.DIGAMMA, coefficients.DIGAMMA_BELOW) / y
    far = log(y) - fma(square, polynomial(square, coefficients.FAR_DIGAMMA), 0.5 * inverse)
    result = x.code.variable(where(y < LARGE, near, far))
    with x.code.when(x < 0):
        r = _from_nearest_integer(x)
        result.value -= where(r.eq(0), math.nan, math.pi * sin_pi(0.5 - abs(r)) / sin_pi(r))
    return result.value


@routine(inline=False)
def lbeta_slope(a: Value, b: Value, digamma_of_total: Value) -> Value:
    """The derivative of `lbeta` in a. It keeps its digits where b is lost in a + b."""
    result = a.code.variable(digamma(a) - digamma_of_total)
    with a.code.when(a > _VERY_LARGE):
        inverse, other = 1.0 / a, 1.0 / (a + b)
        result.value = -_log1p(b * inverse) - b * other * inverse * fma(inverse + other, 1 / 12, 0.5)
    return result.value


@routine(inline=False)
def lbeta(a: Value, b: Value) -> Value:
    """log B(a, b), or NaN for a negative argument. Stirling's formula cancels the large terms on paper."""
    code = a.code
    p, q, total = minimum(a, b), maximum(a, b), a + b
    result = code.variable(lgamma(p))
    with code.when(q < LARGE):
        result.value += lgamma(q) - lgamma(total)
    with code.when(q >= LARGE):
        ratio, log_q = p / q, _log(q)
        common = fma(0.5 - q - p, _log1p(ratio), _stirling_error(q) - _stirling_error(total))
        both_large = fma(p - 0.5, _log(ratio), _stirling_error(p) + fma(log_q, -0.5, HALF_LOG_TAU))
        result.value = common + where(p < LARGE, fma(p, 1.0 - log_q, result.value), both_large)
    limit = where(p.eq(0), math.inf, -math.inf)
    return where((a >= 0) & (b >= 0), where((p > 0) & (q < math.inf), result.value, limit), math.nan)


def _log_ratio(a: Value, excess: Value, log_mean: Value) -> Value:
    """log(mean / a), where excess is mean - a."""
    relative = excess / a
    return where((relative > -0.9) & (relative < math.inf), _log1p(relative), log_mean - _log(a))


@routine(inline=False)
def deviance(a: Value, excess: Value, log_mean: Value) -> Value:
    """mean - a - a log(mean / a), where excess is mean - a."""
    relative = excess / a
    close = (relative > -0.29) & (relative < 0.41)
    return where(close, a * log1p_shortfall(relative), fma(-a, _log_ratio(a, excess, log_mean), excess))


@routine(inline=False)
def log_poisson(a: Value, excess: Value, log_mean: Value) -> Value:
    """log(mean**a exp(-mean) / Γ(a + 1)) for a >= 0, in Loader's (2000) form where the terms would cancel.

    The mean comes twice: as its excess over a, which holds the digits near a, and as a log, which holds them far away.
    """
    code = a.code
    result = code.variable(math.nan)
    with code.when(a < LARGE):
        result.value = where(a.eq(0), 0.0, a * log_mean) - (a + excess) - lgamma(a + 1.0)
    with code.when(a >= LARGE):
        result.value = fma(_log(a), -0.5, -HALF_LOG_TAU) - _stirling_error(a) - deviance(a, excess, log_mean)
    return where(excess.eq(math.inf), -math.inf, result.value)


@routine(inline=False)
def log_poisson_slope(a: Value, excess: Value, log_mean: Value) -> Value:
    """The derivative of `log_poisson` in a, at a fixed mean."""
    inverse = 1.0 / a
    square = inverse * inverse
    far = _log_ratio(a, excess, log_mean) + fma(square, polynomial(square, coefficients.FAR_DIGAMMA), -0.5 * inverse)
    return where(a < LARGE, log_mean - digamma(a + 1.0), far)


@routine(inline=False)
def log_gamma_kernel(a: Value, x: Value) -> Value:
    """log(x**a exp(-x) / Γ(a)) for positive finite arguments."""
    return log_poisson(a, x - a, _log(x)) + _log(a)


@routine(inline=False)
def log_beta_kernel_from(a: Value, b: Value, log_x: Value, log_y: Value, gap: Value) -> Value:
    """log(x**a y**b / B(a, b)) for positive finite a and b, where y = 1 - x and gap = a y - b x."""
    total = a + b
    log_total = _log(total)
    both = log_poisson(a, -gap, log_total + log_x) + log_poisson(b, gap, log_total + log_y)
    return both - log_poisson(total, 0.0, log_total) + _log(maximum(a, b) / total * minimum(a, b))


def log_beta_kernel(a: Value, b: Value, x: Value) -> Value:
    return log_beta_kernel_from(a, b, _log(x), _log1p(-x), fma(-b, x, fma(-a, x, a)))

"""The compiled functions that NumPy lacks, for arrays: the same names and values, with broadcasting and no warnings.

Importing SciPy takes as long as a small run, so the common ones use the fits of the compiled code instead.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.jit import coefficients
from mhcli.jit.maths import LN2, LN2_REST, SQUARABLE
from mhcli.jit.special.gamma import HALF_LOG_TAU, LARGE
from mhcli.jit.special.gaussian import FAR, PEAK_DENSITY
from mhcli.jit.special.incomplete import (
    CENTRE,
    HUGE_SHAPE,
    MOST_LEVELS,
    SERIES_TERMS,
    TINY_SHAPE,
    TOLERANCE,
    beta_level,
    upper_gamma_level,
)

# SciPy's incomplete functions underflow in the tails, and lose digits there for large shapes.
_THIN_TAIL = 1e-4


def _elementwise(function: Callable[..., Any]) -> Callable[..., Array]:
    """The function sees flat float arrays of one length."""

    @functools.wraps(function)
    def call(*operands: Array | float) -> Array:
        arrays = np.broadcast_arrays(*(np.asarray(operand, float) for operand in operands))
        with np.errstate(all="ignore"):
            return np.asarray(function(*(array.ravel() for array in arrays))).reshape(arrays[0].shape)

    return call


def _scipy() -> Any:
    import scipy.special

    return scipy.special


def _polynomial(x: Array, table: Sequence[float]) -> Array:
    return np.asarray(np.polyval(table[::-1], x))


@_elementwise
def softplus(x: Array) -> Array:
    return np.asarray(np.maximum(x, 0.0) + np.log1p(np.exp(-abs(x))))


@_elementwise
def log1p_square(x: Array) -> Array:
    return np.asarray(np.where(abs(x) < SQUARABLE, np.log1p(x * x), 2 * np.log(abs(x))))


@_elementwise
def expit(x: Array) -> Array:
    decay = np.exp(-abs(x))
    return np.asarray(np.where(x < 0, decay, 1.0) / (1 + decay))


@_elementwise
def logit(p: Array) -> Array:
    return np.asarray(np.where(abs(p - 0.5) < 0.25, 2 * np.arctanh(2 * p - 1), np.log(p / (1 - p))))


@_elementwise
def log1mexp(x: Array) -> Array:
    return np.where(x > -LN2, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def _stirling_error(x: Array) -> Array:
    return np.asarray(_polynomial(1 / (x * x), coefficients.STIRLING) / x)


def _lgamma1p(t: Array) -> Array:
    return np.asarray(t * (t - 1) * (_polynomial(t, coefficients.LGAMMA) / _polynomial(t, coefficients.LGAMMA_BELOW)))


@_elementwise
def lgamma(x: Array) -> Array:
    size = abs(x)
    log_size, near = np.log(size), _lgamma1p(np.where(size < 1, size, size - 1))
    far = (size - 0.5) * (log_size - 1) + (_stirling_error(size) + (HALF_LOG_TAU - 0.5))
    result: Array = np.where(size < LARGE, near - np.where(size < 1, log_size, 0.0), far)
    negative = (x < -(2.0**-60)) & (x > -np.inf)
    sine = abs(np.sin(np.pi * (x[negative] - np.rint(x[negative]))))
    result[negative] = np.where(sine > 0, np.log(np.pi / (sine * size[negative])) - result[negative], np.inf)
    return result


@_elementwise
def digamma(x: Array) -> Array:
    # SciPy's reflection loses digits just below an integer.
    r = x - np.rint(x)
    reflection = np.where(r == 0, np.nan, np.pi * np.sin(np.pi * (0.5 - abs(r))) / np.sin(np.pi * r))
    return np.asarray(np.where(x < 0, _scipy().digamma(1 - x) - reflection, _scipy().digamma(x)))


@_elementwise
def lbeta(a: Array, b: Array) -> Array:
    p, q = np.minimum(a, b), np.maximum(a, b)
    lgamma_p, log_q = lgamma(p), np.log(q)
    common = (0.5 - q - p) * np.log1p(p / q) + (_stirling_error(q) - _stirling_error(p + q))
    both_large = (p - 0.5) * np.log(p / q) + _stirling_error(p) + (HALF_LOG_TAU - 0.5 * log_q)
    return np.select(
        [~(p >= 0), p == 0, q == np.inf, q < LARGE, p < LARGE],
        [np.nan, np.inf, -np.inf, lgamma_p + (lgamma(q) - lgamma(p + q)), common + p * (1 - log_q) + lgamma_p],
        common + both_large,
    )


def _scaled_tail(x: Array) -> Array:
    a = np.minimum(abs(x), FAR)
    return _polynomial(a, coefficients.NORMAL_TAIL) / _polynomial(a, coefficients.NORMAL_TAIL_BELOW)


def _bell(x: Array, rate: float = 0.5) -> Array:
    """exp(-rate x²), by way of a nearby number whose square is exact."""
    a = np.minimum(abs(x), 40.0)
    short = np.floor(a * 2**20) / 2**20
    return np.asarray(np.exp(-rate * short * short) * np.exp(-rate * (a - short) * (a + short)))


@_elementwise
def erf(x: Array) -> Array:
    far = 1 - 2 * _bell(x, 1.0) * _scaled_tail(x * math.sqrt(2))
    return np.where(abs(x) < 1, x * _polynomial(x * x, coefficients.ERF), np.copysign(far, x))


@_elementwise
def ndtr(x: Array) -> Array:
    tail = _bell(x) * _scaled_tail(x)
    return np.where(x < 0, tail, 1 - tail)


@_elementwise
def log_ndtr(x: Array) -> Array:
    scaled = _scaled_tail(x)
    return np.where(x < 0, np.log(scaled) - 0.5 * x * x, np.log1p(-_bell(x) * scaled))


@_elementwise
def mills(x: Array) -> Array:
    scaled, bell = _scaled_tail(x), _bell(x)
    return np.select([x < -1e9, x < 0], [-x, PEAK_DENSITY / scaled], PEAK_DENSITY * bell / (1 - bell * scaled))


@_elementwise
def ndtri_exp(log_p: Array) -> Array:
    # SciPy loses digits next to the median, and in the far left tail, which one step of Newton's method repairs.
    centred = np.expm1(log_p + LN2 + LN2_REST)
    x: Array = np.where(abs(centred) < 0.5, math.sqrt(2) * _scipy().erfinv(centred), _scipy().ndtri_exp(log_p))
    return np.where((x < -3) & (x > -FAR), x - (log_ndtr(x) - log_p) / mills(x), x)


def _fraction(first: Array, level: Callable[..., tuple[Array, Array]], *arguments: Array) -> Array:
    numerator, denominator = level(np.ones(1), *arguments)
    ratio, step = 1 / denominator, numerator / denominator
    total: Array = first + step
    for m in range(2, MOST_LEVELS):
        pending = abs(step) > TOLERANCE * total
        if not pending.any():
            break
        numerator, denominator = level(np.full(1, float(m)), *arguments)
        carried = numerator * ratio
        ratio = 1 / (denominator + carried)
        step = np.where(pending, -step * carried * ratio, 0.0)
        total += step
    return total


def _deviance(a: Array, excess: Array, log_mean: Array | float) -> Array:
    relative = excess / a
    s = relative / (relative + 2)
    close = a * s * (relative - s * s * _polynomial(s * s, coefficients.LOG))
    log_ratio = np.where((relative > -0.9) & (relative < np.inf), np.log1p(relative), log_mean - np.log(a))
    return np.where((relative > -0.29) & (relative < 0.41), close, excess - a * log_ratio)


@_elementwise
def log_poisson(a: Array, excess: Array, log_mean: Array) -> Array:
    small = np.where(a == 0, 0.0, a * log_mean) - (a + excess) - lgamma(a + 1)
    large = -0.5 * np.log(a) - HALF_LOG_TAU - _stirling_error(a) - _deviance(a, excess, log_mean)
    return np.select([excess == np.inf, a < LARGE], [-np.inf, small], large)


def _log_gamma_kernel(a: Array, x: Array) -> Array:
    return np.asarray(log_poisson(a, x - a, np.log(x)) + np.log(a))


def _log_gamma_tails(a: Array, x: Array) -> tuple[Array, Array]:
    a, x = np.where((a > 0) & (a < np.inf), a, np.nan), np.maximum(x, 0.0)
    score = np.sign(x - a) * np.sqrt(2 * _deviance(a, x - a, np.log(x))) + 1 / (3 * np.sqrt(a))
    huge = (a > HUGE_SHAPE) & (x < np.inf)
    lower = np.where(huge, ndtr(score), _scipy().gammainc(a, x))
    upper = np.where(huge, ndtr(-score), _scipy().gammaincc(a, x))
    log_lower, log_upper = np.log(lower), np.log(upper)
    thin = (lower < _THIN_TAIL) & (x > 0)
    p, y = a[thin], x[thin]
    fraction = _fraction((p - y + 1) * (p / (p + 1)), beta_level, p, y, np.zeros(1), p - y)
    log_lower[thin] = _log_gamma_kernel(p, y) - np.log(fraction)
    thin = (upper < _THIN_TAIL) & (x >= 1) & (x < np.inf)
    p, y = a[thin], x[thin]
    log_upper[thin] = _log_gamma_kernel(p, y) - np.log(_fraction(y - p + 1, upper_gamma_level, p, y - p))
    return (
        np.where(upper < 0.5, log1mexp(log_upper), log_lower),
        np.where(upper < 0.5, log_upper, log1mexp(log_lower)),
    )


@_elementwise
def log_gammainc(a: Array, x: Array) -> Array:
    return _log_gamma_tails(a, x)[0]


@_elementwise
def log_gammaincc(a: Array, x: Array) -> Array:
    return _log_gamma_tails(a, x)[1]


def _log_beta_by_fraction(a: Array, b: Array, logit: Array, gap: Array) -> Array:
    x, total = expit(logit), a + b
    both = log_poisson(a, -gap, np.log(total) - softplus(-logit)) + log_poisson(b, gap, np.log(total) - softplus(logit))
    kernel = both - log_poisson(total, 0.0, np.log(total)) + np.log(np.maximum(a, b) / total * np.minimum(a, b))
    return np.asarray(kernel - np.log(_fraction((gap + 1) * (a / (a + 1)), beta_level, a, b * x, x, gap)))


def _log_beta_by_series(a: Array, b: Array, logit: Array, _: Array) -> Array:
    n = np.arange(1, SERIES_TERMS)[:, None]
    total = (np.cumprod((n - b) * expit(logit) / n, axis=0) / (a + n)).sum(axis=0)
    leading = a * (digamma(b + a / 2 + 1) - softplus(-logit))
    return np.asarray(leading + np.log1p(a * total) - np.log1p(a / b) - _lgamma1p(a))


def _log_beta_by_normal(a: Array, b: Array, _: Array, gap: Array) -> Array:
    root = np.sqrt(2 * (_deviance(a, -gap, 0.0) + _deviance(b, gap, 0.0)))
    return log_ndtr(-np.sign(gap) * root + (b - a) / (a + b) / (3 * np.sqrt(a / (a + b) * b)))


@_elementwise
def log_betainc(a: Array, b: Array, logit: Array) -> Array:
    valid = (np.minimum(a, b) > 0) & (np.maximum(a, b) < np.inf) & ~np.isnan(logit)
    upper = (a + 1) * expit(-logit) < (b + 1) * expit(logit)
    p, q, logit = np.where(upper, [b, a, -logit], [a, b, logit])
    gap, tail = p * expit(-logit) - q * expit(logit), np.where(valid, -np.inf, np.nan)
    central, tiny = (np.minimum(p, q) > HUGE_SHAPE) & (abs(gap) < CENTRE * np.sqrt(p / (p + q) * q)), p < TINY_SHAPE
    methods = {_log_beta_by_series: tiny, _log_beta_by_normal: central, _log_beta_by_fraction: ~tiny & ~central}
    for method, suits in methods.items():
        if (chosen := suits & valid & np.isfinite(logit)).any():
            tail[chosen] = np.minimum(method(p[chosen], q[chosen], logit[chosen], gap[chosen]), 0.0)
    return np.where(upper, log1mexp(tail), tail)

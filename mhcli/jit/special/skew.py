"""The distribution function of the skew normal, accurate in both far tails."""

import math

from mhcli.jit.maths import LN2, exp, log, log1mexp, log1p_square, logaddexp
from mhcli.jit.module import routine
from mhcli.jit.special.gaussian import erf, log_ndtr, mills
from mhcli.jit.values import Value, fma, where

# The trapezoidal rule's step and first point, in about the log of the distance from the integral's start.
_STEP, _FIRST, _MOST_POINTS = 0.125, -3.75, 400


def _log_scaled_wedge(h: Value, a: Value) -> Value:
    """The log of 2 (T(h, inf) - T(h, a)) for Owen's T and h, a >= 0, without its factor exp(-h² (1 + a²) / 2)."""
    code, unit = h.code, 1.0 / (1.0 + a)
    reach = 1.0 / (fma(h * h, a, h) + unit)
    total, term, count = code.variable(0.0), code.variable(1.0), code.variable(0, wide=False)
    with code.while_(lambda: (term.value > 1e-17 * total.value) & (count.value < _MOST_POINTS)):
        t = code.real(fma(count.value.to("real"), _STEP, _FIRST))
        squeeze = exp(-t)
        share = exp(t - squeeze)
        s = reach * share
        x = (a + s) * unit
        term.value = exp(-(h * s) * (h * fma(s, 0.5, a))) * share * (1.0 + squeeze) / fma(x, x, unit * unit)
        total.value, count.value = total.value + term.value, count.value + 1
    return log(total.value * (_STEP / math.pi)) + log(reach) + 2.0 * log(unit)


def _log_corner(z: Value, alpha: Value) -> Value:
    return -0.5 * fma(z * alpha, z * alpha, z * z)


@routine(inline=False)
def log_skew_ndtr(z: Value, alpha: Value) -> Value:
    """Each case is a sum, or a difference that keeps at least half."""
    wedge = where(
        (corner := _log_corner(z, alpha)) > -math.inf, corner + _log_scaled_wedge(abs(z), abs(alpha)), -math.inf
    )
    doubled = LN2 + log_ndtr(-abs(z))
    rest = where(wedge > -math.inf, doubled + log1mexp(where(wedge - doubled < -LN2, wedge - doubled, -LN2)), doubled)
    beyond = where((z < 0).eq(alpha < 0), rest, wedge)
    above = where((alpha >= 0) & (beyond > -LN2), logaddexp(log(erf(z * math.sqrt(0.5))), wedge), log1mexp(beyond))
    return where((z + alpha).is_nan(), math.nan, where(z < 0, beyond, above))


def skew_tail_slopes(log_tail: Value, z: Value, alpha: Value) -> tuple[Value, Value]:
    """Far out, where the logs would cancel, the density and the tail are both taken without their common factor."""
    is_light = (z < 0) & (alpha > 0)
    over_tail = where(is_light, -_log_scaled_wedge(abs(z), abs(alpha)), _log_corner(z, alpha) - log_tail)
    by_alpha = -exp(over_tail - log1p_square(alpha)) * (1 / math.pi)
    by_z = exp(log_ndtr(alpha * z) - fma(0.5 * z, z, log_tail)) * math.sqrt(2 / math.pi)
    # On the heavy side, the tail is twice the normal one but for a wedge.
    heavy = mills(z) * exp(log_ndtr(alpha * z)) * where(z > -40, exp(LN2 + log_ndtr(z) - log_tail), 1.0)
    is_heavy = (z < 0) & (alpha * z > 9)
    return where(is_light, exp(over_tail) / (math.pi * mills(alpha * z)), where(is_heavy, heavy, by_z)), by_alpha

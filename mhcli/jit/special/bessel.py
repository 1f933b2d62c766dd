"""The modified Bessel function of order 0, scaled: it normalises the von Mises density."""

import math

from mhcli.jit.maths import log
from mhcli.jit.module import routine
from mhcli.jit.values import Value, fma, where

# From here the asymptotic series is exact to rounding. Either series needs at most so many terms.
_LARGE, _TERMS = 20.0, 40


def _series(x: Value) -> tuple[Value, Value]:
    """The sum of the terms, and that of each times its number."""
    code, is_large = x.code, x >= _LARGE
    ratio = where(is_large, 0.125 / x, 0.25 * x * x)
    term, total, weighted = (code.variable(each) for each in (1.0, 1.0, 0.0))
    for done in code.loop(_TERMS):
        k = (done + 1).to("real")
        term.value *= ratio * where(is_large, (2.0 * k - 1.0) * (2.0 * k - 1.0) / k, 1.0 / (k * k))
        total.value, weighted.value = total.value + term.value, fma(term.value, k, weighted.value)
    return total.value, weighted.value


@routine(inline=False)
def log_i0e(x: Value) -> Value:
    """log I₀(x) - x, for x >= 0."""
    total = _series(x)[0]
    return where(x >= _LARGE, log(total) - 0.5 * (log(x) + math.log(2 * math.pi)), log(total) - x)


@routine(inline=False)
def log_i0e_slope(x: Value) -> Value:
    total, weighted = _series(x)
    return where(x >= _LARGE, -(weighted / total + 0.5) / x, where(x > 0, 2.0 * weighted / total / x, 0.0) - 1.0)

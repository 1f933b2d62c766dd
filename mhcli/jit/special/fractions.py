"""Terms of the continued fractions of the incomplete gamma and beta functions, for lane values and arrays alike.

Each function gives the numerator and denominator of level m >= 1 in d0 + n1 / (d1 + n2 / (d2 + ...)). These are the
contracted forms, which are written in the gap from the mean and so lose nothing to cancellation near it. There they
need some ten times the cube root of the smaller shape in levels, and far fewer elsewhere.
"""

from typing import TypeVar

from mhcli.arrays import Array
from mhcli.jit.values import Value

Number = TypeVar("Number", Value, Array)

# Enough at the mean for shapes up to 1e12.
MOST_LEVELS = 200_000
TOLERANCE = 2.0**-54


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

"""Normal and chi-square quantiles. Importing SciPy for them would take longer than most summaries."""

import math

import numpy as np

from mhcli.arrays import Array

# Wichura's algorithm AS 241 (PPND16): numerators and denominators, highest power first.
# fmt: off
_CENTRE = (
    (2.5090809287301226727e3, 3.3430575583588128105e4, 6.7265770927008700853e4, 4.5921953931549871457e4,
     1.3731693765509461125e4, 1.9715909503065514427e3, 1.3314166789178437745e2, 3.3871328727963666080),
    (5.2264952788528545610e3, 2.8729085735721942674e4, 3.9307895800092710610e4, 2.1213794301586595867e4,
     5.3941960214247511077e3, 6.8718700749205790830e2, 4.2313330701600911252e1, 1.0),
)
_TAIL = (
    (7.7454501427834140764e-4, 2.2723844989269184583e-2, 2.4178072517745061177e-1, 1.2704582524523683826,
     3.6478483247632046050, 5.7694972214606914055, 4.6303378461565452959, 1.4234371107496835773),
    (1.0507500716444168432e-9, 5.4759380849953449460e-4, 1.5198666563616457197e-2, 1.4810397642748007459e-1,
     6.8976733498510000455e-1, 1.6763848301838038494, 2.0531916266377588219, 1.0),
)
# fmt: on


def ndtri(p: Array) -> Array:
    """The standard normal quantiles of a vector, to full precision between 1e-11 and 1 - 1e-11."""
    offset = p - 0.5
    quantiles: Array = offset * _rational(_CENTRE, 0.180625 - offset * offset)
    far = np.abs(offset) > 0.425
    depth = np.sqrt(-np.log(np.minimum(p[far], 1 - p[far])))
    quantiles[far] = np.copysign(_rational(_TAIL, depth - 1.6), offset[far])
    return quantiles


def upper_normal_quantile(tail: float) -> float:
    return -float(ndtri(np.array([max(tail, 1e-11)]))[0])


def upper_mean_square_quantile(tail: float, df: int) -> float:
    """What chi-square(df) / df exceeds with probability `tail`, by Wilson and Hilferty's approximation."""
    variance = 2 / (9 * df)
    return (1 - variance + upper_normal_quantile(tail) * math.sqrt(variance)) ** 3


def _rational(coefficients: tuple[tuple[float, ...], ...], x: Array) -> Array:
    numerator, denominator = (np.full_like(x, row[0]) for row in coefficients)
    for total, row in zip((numerator, denominator), coefficients, strict=True):
        for coefficient in row[1:]:
            total *= x
            total += coefficient
    numerator /= denominator
    return numerator

"""Rising maps that give a normal number the skew and the tails of a sample.

On each side of 0 the map solves |y| + a y² = |z| + b z², with a or b zero: b makes the tail exponential, and a makes it
short.
"""

import math

import numpy as np

from mhcli.arrays import Array
from mhcli.jit.values import Value, fma, maximum, minimum, sqrt, where

# The normal scores at which a sample's quantiles are matched.
_SCORES = np.linspace(-3, 3, 25)
_ROUNDS, _MOST_BEND, _NUDGE = 8, 2.0, 1e-6
# In standard errors of a bend, which are about this over the root of the sample's size.
_SIGNIFICANT = 1.5
# No sample shows how far a long tail goes, and a chain sticks where it goes further than the fit. So beyond this score,
# a long side gets a second bend, of this many times the first.
_SEEN, _GUARD = 2.0, 8.0
# Shift, log scale, and the bend of each side: b where it is positive, and -a where it is not.
_PLAIN = np.zeros(4)


def bent(x: Value, left: Value, right: Value, inverse: bool = False) -> tuple[Value, Value]:
    """The map's value and its slope, for bends as in `_PLAIN`."""
    bend = where(x < 0, left, right)
    short, long = maximum(-bend, 0.0), maximum(bend, 0.0)
    guard = minimum(_GUARD * long, _MOST_BEND)

    def guarded(size: Value) -> tuple[Value, Value]:
        beyond = maximum(size - _SEEN, 0.0)
        value, slope = (_root if inverse else _square)(beyond, guard)
        return minimum(size, _SEEN) + value, slope

    def lengthened(size: Value) -> tuple[Value, Value]:
        return (_root if inverse else _square)(size, long)

    def shortened(size: Value) -> tuple[Value, Value]:
        return (_square if inverse else _root)(size, short)

    size, product = abs(x), x.code.real(1.0)
    for step in [guarded, lengthened, shortened][:: -1 if inverse else 1]:
        size, slope = step(size)
        product *= slope
    return where(x < 0, -size, size), product


def _square(x: Value, bend: Value) -> tuple[Value, Value]:
    """x + bend x², and its slope."""
    return x * fma(bend, x, 1.0), fma(2 * bend, x, 1.0)


def _root(x: Value, bend: Value) -> tuple[Value, Value]:
    """The inverse of `_square`, and its slope."""
    root = sqrt(fma(4 * bend, x, 1.0))
    both = 1 / fma(root, root, root)
    return 2 * x * root * both, fma(root, both, both)


def straightened(y: Array, warps: Array) -> Array:
    """The scores, but for the second bend, of samples along the last axis, each with its own row of `warps`."""
    shift, log_scale, left, right = np.moveaxis(warps, -1, 0)[..., None]
    x = (y - shift) * np.exp(-log_scale)
    bend = np.where(x < 0, left, right)
    level = x * (1 + np.maximum(-bend, 0) * abs(x))
    return np.asarray(2 * level / (1 + np.sqrt(1 + 4 * np.maximum(bend, 0) * abs(level))))


def fitted_warps(samples: Array) -> Array:
    """For standardised samples along the last axis, by Gauss-Newton steps on their quantiles."""
    count = samples.shape[-1]
    shares = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in _SCORES])
    quantiles = np.sort(samples)[..., (shares * count).astype(int)]
    # Wider than the normal's own weights, as a tail that is too light costs more than one that is too heavy.
    weights = np.exp(-(_SCORES**2) / 6) * (count * np.minimum(shares, 1 - shares) >= 2)
    low, middle, high = (quantiles[..., np.searchsorted(_SCORES, score)] for score in (-1, 0, 1))
    warps = np.stack(np.broadcast_arrays(middle, np.log((high - low) / 2), 0.0, 0.0), axis=-1)
    for _ in range(_ROUNDS):
        scores = straightened(quantiles, warps)
        slopes = np.stack([straightened(quantiles, warps + nudge) - scores for nudge in _NUDGE * np.eye(4)], axis=-2)
        slopes *= weights / _NUDGE
        squares = slopes @ slopes.swapaxes(-1, -2) + 1e-3 * np.eye(4)
        step = np.linalg.solve(squares, slopes @ ((_SCORES - scores) * weights)[..., None])[..., 0]
        warps += step / np.maximum(2 * abs(step).max(axis=-1, keepdims=True), 1)
        warps[..., 2:] = np.clip(warps[..., 2:], -_MOST_BEND, _MOST_BEND)
    is_bent = abs(warps[..., 2:]).max(axis=-1) > _SIGNIFICANT / math.sqrt(count)
    return np.where((is_bent & np.isfinite(warps).all(axis=-1))[..., None], warps, _PLAIN)

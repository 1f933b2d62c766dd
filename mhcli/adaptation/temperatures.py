"""The temperatures of parallel tempering."""

import math

import numpy as np

from mhcli.adaptation.adapter import typical_change
from mhcli.arrays import Array

# Near the best rate for a long ladder (Atchadé, Roberts and Rosenthal, 2011), with a margin for a short one.
_TARGET_RATE = 0.3
_WIDEST_GAP, _HOTTEST = math.log(20), math.log(1e12)


def initial_ladder(temperatures: int | list[float] | None) -> Array:
    """1 / T, from T = 1 on."""
    if isinstance(temperatures, list):
        return np.array([1 / each for each in sorted({1.0, *temperatures})])
    count = temperatures or 1
    return np.array([math.exp(-level * min(math.log(2), _HOTTEST / count)) for level in range(count)])


def respaced(inverse_temperatures: Array, rates: Array) -> tuple[Array, float]:
    """A ladder on which all neighbours would swap about equally often, and the factor by which its gaps changed."""
    gaps = -np.diff(np.log(inverse_temperatures))
    factors = np.clip((math.log(_TARGET_RATE) / np.log(np.clip(rates, 1e-6, 0.999))) ** 0.6, 0.5, 2)
    new = np.clip(gaps * factors, 1e-6, _WIDEST_GAP)
    new *= min(1, _HOTTEST / new.sum())
    return np.exp(-np.concatenate([[0], np.cumsum(new)])), typical_change(new / gaps)

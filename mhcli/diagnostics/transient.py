"""A start that was left in the draws. Ranks hide a few wild values, which may yet ruin the mean and the sd."""

import math

import numpy as np

from mhcli.arrays import Array

# The chance, in equilibrium, of first draws as odd as those that are looked into.
_ODD = 1e-3
# A start matters if it moves the mean or the variance by this many standard errors.
_BIAS = 3.0
_FEWEST_DRAWS = 20


def transients(series: Array, first_scores: Array, ess: Array) -> tuple[Array, Array]:
    """For each series: how many first draws bias it, and the chance of such a start. Both are NaN if none do.

    `first_scores` are the normal scores of each chain's first draw, of shape (k, chains).
    """
    count, chains, draws = series.shape
    lengths, chances = np.full((2, count), np.nan)
    if draws < _FEWEST_DRAWS:
        return lengths, chances
    # Many chains may all start a little to one side, or too far apart or too close together.
    z = np.maximum(abs(first_scores.mean(axis=1)), abs((first_scores**2).mean(axis=1) - 1) / 2) * math.sqrt(chains)
    late = series[:, :, draws // 2 :]
    lows, highs, firsts = late.min(axis=(1, 2)), late.max(axis=(1, 2)), series[:, :, 0]
    is_outside = (firsts < lows[:, None]) | (firsts > highs[:, None])
    for row in np.flatnonzero((is_outside.any(axis=1) | (z > 3)) & (lows < highs) & (ess > 0)):
        chance = math.erfc(z[row] / math.sqrt(2)) if chains >= 30 else 1.0
        if is_outside[row].any():
            chance = min(chance, _chance_outside(late[row], firsts[row][is_outside[row]], ess[row]))
        if chance < _ODD and (length := _biased_length(series[row], ess[row])):
            lengths[row], chances[row] = length, chance
    return lengths, chances


def _chance_outside(late: Array, firsts: Array, ess: float) -> float:
    """Of first draws so far beyond all the late ones, were the tail a power law as heavy as these allow."""
    distances = abs(late - (centre := late.mean())).ravel()
    top = np.partition(distances, -(many := min(20, len(distances) // 2)))[-many:]
    shape = max(np.log(top / top.min()).mean(), 0.2) if top.min() > 0 else math.inf
    beyond = np.maximum(abs(firsts - centre) / top.max(), 1) ** (-1 / shape)
    each = 4 * len(late) / min(ess, 2 * late.size) * np.sort(beyond) / (1 + np.arange(len(firsts)))
    return float(np.cumprod(each).min())


def _biased_length(chains: Array, ess: float) -> int:
    """The first draws that hold nearly all of a bias that matters, or 0."""
    half = chains.shape[1] // 2
    deviations = chains - chains[:, half:].mean()
    deviations = np.clip(deviations / abs(deviations[:, half:]).max(), -1e100, 1e100)
    length = 0
    for values in (deviations, deviations**2):
        late = values[:, half:]
        # In standard errors: what the draws up to each point add to the estimate.
        added = abs(np.cumsum(values[:, :half].mean(axis=0) - late.mean())) / chains.shape[1]
        added *= math.sqrt(min(ess, chains.size)) / late.std()
        if (most := added[: max(half // 2, 1)].max()) > _BIAS:
            length = max(length, int(np.argmax(added > max(most - 1, 0) * 0.999)) + 1)
    return length

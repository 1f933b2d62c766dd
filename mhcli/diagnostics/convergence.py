"""R-hat and effective sample sizes of Vehtari et al. (2021), as R's `posterior` computes them.

`rhat` and `ess_*` take draws of shape (chains, draws, k) and return k values: NaN for an element that is constant or
not finite, or where the chains are too short. The other functions take series of shape (k, chains, draws).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.ranks import folded_scores, normal_scores, quantile, sort_rows

BATCH_VALUES = 2**17
"""Series are taken so many values at a time, to stay in the cache."""
TAIL_PROBABILITIES = (0.05, 0.95)
_FFT_VALUES = 2**17


def rhat(draws: Array) -> Array:
    """The larger of the rank-normalised split R-hats of the draws and of their distances from the median."""

    def of(series: Array) -> Array:
        halves = split(series)
        ordered, origins = sort_rows(as_rows(halves))
        medians = quantile(ordered if halves.size == series.size else np.sort(as_rows(series)), 0.5)
        bulk, folded = normal_scores(ordered, origins), folded_scores(ordered, origins, medians)
        larger: Array = np.fmax(basic_rhat(bulk.reshape(halves.shape)), basic_rhat(folded.reshape(halves.shape)))
        return larger

    return _by_batch(of, draws)


def ess_bulk(draws: Array) -> Array:
    def of(series: Array) -> Array:
        halves = split(series)
        return mixing(normal_scores(*sort_rows(as_rows(halves))).reshape(halves.shape)).ess

    return _by_batch(of, draws)


def ess_tail(draws: Array) -> Array:
    """The smaller ESS of the 5% and 95% quantiles. Where a discrete variable leaves one undefined, the other."""

    def of(series: Array) -> Array:
        ordered, halves = np.sort(as_rows(series)), split(series)
        sizes = [mixing(halves <= quantile(ordered, p)[:, None, None]).ess for p in TAIL_PROBABILITIES]
        smaller: Array = np.fmin(*sizes)
        return smaller

    return _by_batch(of, draws)


def ess_mean(draws: Array) -> Array:
    return _by_batch(lambda series: mixing(split(standardise(series)[0])).ess, draws)


def split(series: Array) -> Array:
    """Each chain as two, side by side. An odd chain loses its middle draw."""
    count, chains, draws = series.shape
    if draws % 2:
        series = np.delete(series, draws // 2, axis=2)
    return series.reshape(count, 2 * chains, draws // 2)


def as_rows(series: Array) -> Array:
    return series.reshape(len(series), -1)


def standardise(series: Array) -> tuple[Array, Array, Array]:
    """(series - shift) / scale, shift and scale, such that fourth powers neither overflow nor vanish."""
    rows = as_rows(series)
    # A power of two divides exactly, and so does subtracting one of several close values.
    scale = np.ldexp(1.0, np.frexp(np.maximum(rows.max(axis=1), -rows.min(axis=1)))[1] - 1)
    shift = np.sort(rows[:, :: max(rows.shape[1] // 15, 1)])[:, min(7, rows.shape[1] // 2)]
    scaled = series / scale[:, None, None]
    scaled -= (shift / scale)[:, None, None]
    return scaled, shift, scale


def variance_components(series: Array) -> tuple[Array, Array]:
    """The mean of the chains' variances, and the variance of their means."""
    means = series.mean(axis=2)
    deviations = as_rows(series - means[..., None])
    chains, draws = series.shape[1:]
    return np.vecdot(deviations, deviations) / (chains * (draws - 1)), means.var(axis=1, ddof=1)


def basic_rhat(series: Array) -> Array:
    return rhat_from(*variance_components(series), series.shape[2])


def rhat_from(within: Array, between: Array, draws: int) -> Array:
    # Chains that never move have only rounding error for a variance.
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sqrt((draws - 1) / draws + between / np.where(within > 1e-24 * between, within, 0))


def _by_batch(statistic: Callable[[Array], Array], draws: Array) -> Array:
    chains, length, count = draws.shape
    values = np.full(count, np.nan)
    if length < 4:
        return values
    step = max(BATCH_VALUES // (chains * length), 1)
    for start in range(0, count, step):
        series = np.ascontiguousarray(np.moveaxis(draws[:, :, start : start + step], 2, 0), dtype=np.float64)
        low, high = as_rows(series).min(axis=1), as_rows(series).max(axis=1)
        varies = np.isfinite(low) & np.isfinite(high) & (low < high)
        if varies.any():
            values[start : start + step][varies] = statistic(series if varies.all() else series[varies])
    return values


class Mixing(NamedTuple):
    """How well each of k series mixes. A constant series has NaN for its sizes and times."""

    ess: Array
    """The effective sample size of Vehtari et al. (2021), which disagreement between chains lowers."""
    time_within: Array
    """The autocorrelation time of the chains about their own means, blind to any disagreement."""
    within: Array
    """The mean of the chains' variances."""
    between: Array
    """The variance of the chains' means."""


def mixing(series: Array) -> Mixing:
    count, chains, draws = series.shape
    if draws < 3:
        return Mixing(*np.full((4, count), np.nan))
    means = series.mean(axis=2)
    between = means.var(axis=1, ddof=1) if chains > 1 else np.zeros(count)
    time, time_within, within = np.full((3, count), np.nan)
    pending = np.arange(count)
    # Most sequences end early, and few lags need little padding: that nearly halves the transforms.
    for lags in (min(max(128, draws // 32), draws), draws):
        rows = slice(None) if len(pending) == count else pending
        covariances = autocovariance(series[rows], means[rows], lags)
        variance = covariances[:, :1]
        within[rows] = variance[:, 0] * draws / (draws - 1)
        with np.errstate(invalid="ignore", divide="ignore"):
            pooled = 1 - (within[rows, None] - covariances) / (variance + between[rows, None])
            time[rows], ended = _geyer_time(pooled, draws)
            time_within[rows], ended_within = _geyer_time(covariances / variance, draws)
        pending = pending[~(ended & ended_within)]
        if not len(pending):
            break
    shortest = 1 / math.log10(chains * draws)
    return Mixing(chains * draws / np.maximum(time, shortest), np.maximum(time_within, shortest), within, between)


def autocovariance(series: Array, means: Array, lags: int) -> Array:
    """The chains' mean autocovariance about `means` (k, chains), at `lags` lags from 0 or a few more."""
    count, chains, draws = series.shape
    size = _fast_length(draws + lags)
    step = min(max(_FFT_VALUES // (count * size), 1), chains)
    padded = np.zeros((count, step, size))
    power = np.zeros((count, 2 * (size // 2 + 1)))
    for start in range(0, chains, step):
        part = padded[:, : min(step, chains - start)]
        np.subtract(series[:, start : start + step], means[:, start : start + step, None], out=part[..., :draws])
        spectrum = np.fft.rfft(part).view(np.float64)
        power += np.einsum("kcf,kcf->kf", spectrum, spectrum)
    sums = np.fft.irfft(power[:, ::2] + power[:, 1::2], size)
    covariances: Array = sums[:, : min(size - draws, draws)] / (chains * draws)
    return covariances


def _geyer_time(correlations: Array, draws: int) -> tuple[Array, Array]:
    """The times as R's `posterior` sums them, and whether each sequence ended within the lags given."""
    last_pair = max((draws - 4) // 2, 0)
    count = min(correlations.shape[1] // 2, last_pair + 1)
    even = correlations[:, : 2 * count : 2].copy()
    is_defined = np.isfinite(even[:, 0])
    even[:, 0] = 1
    pairs = even + correlations[:, 1 : 2 * count : 2]
    stops = ~(pairs > 0)
    stops[:, -1] |= count > last_pair
    rows, end = np.arange(len(pairs)), stops.argmax(axis=1)
    sums = np.minimum.accumulate(pairs[:, : end.max() + 1], axis=1).cumsum(axis=1)
    total = np.where(end > 0, sums[rows, end - 1], 1)
    final = np.where(pairs[rows, end] >= 0, even[rows, end], np.maximum(even[rows, end], 0))
    return np.where(is_defined, 2 * total - 1 + final, np.nan), stops[rows, end]


def _fast_length(least: int) -> int:
    """A length of at least `least` with only small prime factors."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25))

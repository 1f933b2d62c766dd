"""Autocorrelation times by Geyer's initial monotone sequence, for series of shape (k, chains, draws)."""

import math
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array

_FFT_VALUES = 2**17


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

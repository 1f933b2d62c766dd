"""R-hat and effective sample sizes of Vehtari et al. (2021), as R's `posterior` computes them.

`rhat` and `ess_*` take draws of shape (chains, draws, k) and return k values: NaN for an element that is constant or
not finite, or where the chains are too short. The other functions take series of shape (k, chains, draws).
"""

from collections.abc import Callable

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.autocorrelation import mixing
from mhcli.diagnostics.ranks import folded_scores, normal_scores, quantile, sort_rows

BATCH_VALUES = 2**17
"""Series are taken so many values at a time, to stay in the cache."""
TAIL_PROBABILITIES = (0.05, 0.95)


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

"""Every statistic of a batch of elements, from series of shape (k, chains, draws).

Weights, of shape (chains, draws) and with mean 1, enter every estimate, error and effective size. R-hat and the
other statistics that describe the chains themselves do without them.
"""

import math
from typing import TypeAlias

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.convergence import (
    TAIL_PROBABILITIES,
    Mixing,
    as_rows,
    mixing,
    rhat_from,
    split,
    standardise,
    variance_components,
)
from mhcli.diagnostics.ranks import folded_scores, normal_scores, quantile, shortest_interval, sort_rows
from mhcli.diagnostics.tails import heavy_tail
from mhcli.diagnostics.transient import transients
from mhcli.draws.circles import Circle

Columns: TypeAlias = dict[str, Array]

ESTIMATES = ("mean", "sd", "median", "lower", "upper", "hpd_lower", "hpd_upper")
FIELDS = (
    *ESTIMATES,
    *("mcse_mean", "mcse_sd", "mcse_batch", "lag1", "ess_bulk", "ess_tail", "rhat"),
    *("scale_reduction", "r_squared", "geweke_z"),
)
"""What a summary reports."""
EVIDENCE = (
    "nonfinite",  # how many draws are NaN or infinite
    "constant",  # 1 where all draws are equal
    "rare",  # 1 for an integer that keeps one value in all but a few short spells
    "stuck_chains",  # how many chains stand still while they should move
    "first_stuck",  # the first of these
    "isolated_chains",  # how many chains keep to a range that the others never enter
    "ess_least",  # the least of the bulk ESS and of those tail ESS that are defined
    "ess_within",  # the same, were the chains to agree
    "time_within",  # the autocorrelation time within half-chains
    "disagreement",  # the variance between half-chains, over what their autocorrelation explains
    "shift",  # the second halves' mean normal score less the first halves'
    "shift_z",  # the same, in standard errors
    "transient",  # how many first draws bias the mean or the sd
    "transient_chance",  # the chance, in equilibrium, of a start as odd as theirs
    "tail_k",  # the Pareto k of a tail so heavy that the variance may not exist
)
"""What only the verdict looks at."""
HISTOGRAM_BINS = 8
SHORTEST_CHAIN = 4
_MANY_MOVES = 30


def measure(series: Array, weights: Array | None, prob: float) -> Columns:
    """A value of each of `FIELDS` and `EVIDENCE` for each series, NaN where undefined, and a small `histogram`."""
    count, rows = len(series), as_rows(series)
    columns = {name: np.full(count, np.nan) for name in (*FIELDS, *EVIDENCE)}
    columns["histogram"] = np.zeros((count, HISTOGRAM_BINS))
    low, high = rows.min(axis=1), rows.max(axis=1)
    finite = np.isfinite(low) & np.isfinite(high)
    constant = finite & (low == high)
    columns["constant"][:] = constant
    columns["nonfinite"][:] = 0
    columns["nonfinite"][~finite] = np.count_nonzero(~np.isfinite(rows[~finite]), axis=1)
    for name in ESTIMATES:
        columns[name][constant] = 0 if name == "sd" else low[constant]
    varies = finite & ~constant
    if varies.any():
        varying = series if varies.all() else series[varies]
        with np.errstate(all="ignore"):
            for name, values in (_from_order(varying, weights, prob) | _from_moments(varying, weights)).items():
                columns[name][varies] = values
    return columns


def measure_on_circle(values: Array, weights: Array | None, prob: float, circle: Circle) -> Columns:
    """`measure` for one series. Its quantiles lie within half a turn of the mean, and so maybe beyond an end."""
    centre = circle.centre(values, weights)
    columns = measure(circle.about(centre, values)[None], weights, prob)
    if columns["nonfinite"][0] or columns["constant"][0]:
        return columns
    unit = circle.period / (2 * math.pi)
    with np.errstate(all="ignore"):
        parts = _from_moments(np.stack([np.sin((values - centre) / unit), circle.shortfalls(centre, values)]), weights)
        strength, sd = 1 - parts["mean"][1], circle.sd(parts["mean"][1])
        columns["mean"][0], columns["sd"][0] = centre, sd
        if "mcse_mean" in parts:
            for name in ("mcse_mean", "mcse_batch"):
                columns[name][0] = unit * parts[name][0] / strength
            columns["mcse_sd"][0] = unit**2 * parts["mcse_mean"][1] / (strength * sd)
    return columns


def _from_order(series: Array, weights: Array | None, prob: float) -> Columns:
    """The statistics that need sorting."""
    ordered, origins = sort_rows(as_rows(series))
    cumulative = None if weights is None else weights.take(origins, mode="wrap").cumsum(axis=1)
    columns = {
        name: quantile(ordered, probability, cumulative)
        for name, probability in (("median", 0.5), ("lower", (1 - prob) / 2), ("upper", (1 + prob) / 2))
    }
    columns["hpd_lower"], columns["hpd_upper"] = shortest_interval(ordered, prob, cumulative)
    columns["histogram"] = _histogram(ordered, cumulative)
    if series.shape[2] < SHORTEST_CHAIN:
        return columns
    cuts = [quantile(ordered, probability, cumulative) for probability in TAIL_PROBABILITIES]
    medians = quantile(ordered, 0.5)
    halves = split(series)
    half_weights = None if weights is None else split(weights[None])[0]
    if halves.size < series.size:
        ordered, origins = sort_rows(as_rows(halves))
    columns |= _stillness(halves, ordered, medians)
    folded_rhat, folded_disagreement = _spread_agreement(folded_scores(ordered, origins, medians).reshape(halves.shape))
    scores = normal_scores(ordered, origins).reshape(halves.shape)
    del origins, cumulative

    bulk, length = mixing(scores), halves.shape[2]
    own_ess = halves[0].size / np.maximum(bulk.time_within, 1)
    if weights is None:
        columns["tail_k"] = heavy_tail(ordered, own_ess)
    del ordered
    columns["transient"], columns["transient_chance"] = transients(series, scores[:, ::2, 0], own_ess)
    columns["rhat"] = np.fmax(rhat_from(bulk.within, bulk.between, length), folded_rhat)
    columns["disagreement"] = np.fmax(_disagreement(bulk, length), folded_disagreement)
    columns["time_within"] = bulk.time_within
    half_means = scores.mean(axis=2)
    columns["shift"] = (half_means[:, 1::2] - half_means[:, ::2]).mean(axis=1)
    noise = 4 * bulk.within * np.maximum(bulk.time_within, 1) / halves[0].size
    columns["shift_z"] = columns["shift"] / np.sqrt(noise)

    sizes = [_effective_sizes(scores, half_weights, bulk)]
    sizes += [_effective_sizes(halves <= cut[:, None, None], half_weights) for cut in cuts]
    pooled, within = zip(*sizes, strict=True)
    columns["ess_bulk"], columns["ess_tail"] = pooled[0], np.minimum(pooled[1], pooled[2])
    columns["ess_least"], columns["ess_within"] = np.fmin.reduce(pooled), np.fmin.reduce(within)
    return columns


def _spread_agreement(folded: Array) -> tuple[Array, Array]:
    """R-hat of the folded scores and, where that is high enough to matter, their disagreement."""
    length = folded.shape[2]
    rhat = rhat_from(*variance_components(folded), length)
    disagreement = np.full(len(folded), np.nan)
    if (suspect := rhat > 1.005).any():
        disagreement[suspect] = _disagreement(mixing(folded if suspect.all() else folded[suspect]), length)
    return rhat, disagreement


def _disagreement(mixed: Mixing, length: int) -> Array:
    ratio: Array = mixed.between / (mixed.within * np.maximum(mixed.time_within, 1) / length)
    return np.where((mixed.between > 0) & np.isnan(ratio), np.inf, ratio)


def _effective_sizes(series: Array, weights: Array | None, unweighted: Mixing | None = None) -> tuple[Array, Array]:
    """The ESS of the series' mean: as it is, and as it would be if the chains agreed."""
    if weights is None:
        mixed = unweighted or mixing(series)
        return mixed.ess, series[0].size / mixed.time_within
    deviations = series - (as_rows(series) @ weights.ravel() / weights.sum())[:, None, None]
    influence = deviations * weights
    efficiency = _mean_product(influence, deviations) / _mean_product(influence, influence)
    efficiency[as_rows(series).min(axis=1) == as_rows(series).max(axis=1)] = np.nan
    mixed = mixing(influence)
    return efficiency * mixed.ess, efficiency * weights.size / mixed.time_within


def _stillness(halves: Array, ordered: Array, medians: Array) -> Columns:
    """Tell chains that are stuck from chains that rightly rest on a value with most of the mass."""
    rare, stuck_chains, first_stuck = np.zeros((3, len(halves)))
    lows, highs = halves.min(axis=2), halves.max(axis=2)
    still = lows == highs
    size = ordered.shape[1]
    mostly_one_value = ordered[:, size // 4] == ordered[:, 3 * size // 4]
    for row in np.flatnonzero(still.any(axis=1) | mostly_one_value):
        values, stuck = halves[row], still[row]
        at_rest = (values == medians[row]).mean(axis=1)
        moves = np.count_nonzero(values[:, 1:] != values[:, :-1], axis=1)
        others_are_busy = stuck.mean() <= 0.5 and (at_rest[~stuck].mean() <= 0.5 or moves[~stuck].min() >= _MANY_MOVES)
        if not others_are_busy:
            stuck = stuck & (values[:, 0] != medians[row])
        chains = np.flatnonzero(stuck.reshape(-1, 2).any(axis=1))
        stuck_chains[row], first_stuck[row] = len(chains), chains[0] if len(chains) else 0
        rare[row] = at_rest.mean() > 0.99 and at_rest.min() > 0.75 and np.array_equal(values, np.rint(values))
    isolated = _isolated(np.minimum(lows[:, ::2], lows[:, 1::2]), np.maximum(highs[:, ::2], highs[:, 1::2]))
    return {"rare": rare, "stuck_chains": stuck_chains, "first_stuck": first_stuck, "isolated_chains": isolated}


def _isolated(lows: Array, highs: Array) -> Array:
    """From each chain's range: the number of chains on the smaller side of a gap that no chain crosses."""
    chains = lows.shape[1]
    is_gap = np.sort(lows)[:, 1:] > np.sort(highs)[:, :-1]
    below = np.arange(1, chains)
    counts: Array = (is_gap * np.minimum(below, chains - below)).max(axis=1, initial=0)
    return counts


def _histogram(ordered: Array, cumulative: Array | None) -> Array:
    low, high = quantile(ordered, 0.005, cumulative), quantile(ordered, 0.995, cumulative)
    low, high = np.where(low < high, low, ordered[:, 0]), np.where(low < high, high, ordered[:, -1])
    shares = np.linspace(0, 1, HISTOGRAM_BINS + 1)
    edges = low[:, None] * (1 - shares) + high[:, None] * shares
    edges[:, -1] = np.nextafter(high, np.inf)
    below = np.array([np.searchsorted(row, cuts) for row, cuts in zip(ordered, edges, strict=True)])
    if cumulative is not None:
        below = np.where(below > 0, np.take_along_axis(cumulative, below - 1, axis=1), 0)
    masses: Array = np.maximum(np.diff(below, axis=1), 0) / ordered.shape[1]
    return masses


def _from_moments(series: Array, weights: Array | None) -> Columns:
    """The statistics of sums. An estimate's error is that of the mean of its influence on each draw."""
    chains, draws = series.shape[1:]
    size = chains * draws
    deviations, shift, scale = standardise(series)
    offset = as_rows(deviations).mean(axis=1)
    deviations -= offset[:, None, None]
    columns = _chain_statistics(deviations)
    influence, kish_size = deviations, float(size)
    if weights is not None:
        correction = as_rows(deviations) @ weights.ravel() / size
        deviations -= correction[:, None, None]
        offset += correction
        influence, kish_size = deviations * weights, size**2 / np.sum(weights**2)
    variance = _mean_product(influence, deviations)
    columns["mean"] = shift + scale * offset
    columns["sd"] = scale * np.sqrt(variance / (1 - 1 / kish_size))
    if draws < SHORTEST_CHAIN:
        return columns
    spread = _mean_product(influence, influence) * size / (size - 1)
    columns["mcse_mean"] = scale * np.sqrt(spread / mixing(split(influence)).ess)
    columns["mcse_batch"] = scale * _batch_means_error(influence)
    columns["geweke_z"] = _geweke(influence)
    squares = np.square(deviations, out=deviations)
    squares -= variance[:, None, None]
    if weights is not None:
        squares *= weights
    columns["mcse_sd"] = scale * np.sqrt(_mean_product(squares, squares) / mixing(split(squares)).ess / variance / 4)
    return columns


def _chain_statistics(deviations: Array) -> Columns:
    """The lag-1 autocorrelation, and Sawyer's (3.7.2) and (3.7.3) from the analysis of variance."""
    chains, draws = deviations.shape[1:]
    if draws < 2:
        return {}
    total = _mean_product(deviations, deviations)
    columns = {"lag1": np.vecdot(deviations[..., 1:], deviations[..., :-1]).mean(axis=1) / (draws - 1) / total}
    if chains > 1:
        within, between = variance_components(deviations)
        columns["scale_reduction"] = rhat_from(within, between, draws) ** 2
        columns["r_squared"] = between * (chains - 1) / chains / total
    return columns


def _batch_means_error(influence: Array) -> Array:
    count, chains, draws = influence.shape
    batches = max(draws // math.isqrt(chains * draws), 1)
    length = draws // batches
    means = influence[..., draws - batches * length :].reshape(count, chains, batches, length).mean(axis=3)
    error: Array = np.sqrt(as_rows(means).var(axis=1, ddof=1) * length / (chains * draws))
    return error


def _geweke(influence: Array) -> Array:
    """The mean of the first tenth of all chains against that of the last half, in standard errors."""
    draws = influence.shape[2]
    if draws < 30:
        return np.full(len(influence), np.nan)
    first, last = influence[..., : draws // 10], influence[..., draws - draws // 2 :]
    variance = np.zeros(len(influence))
    for part in (first, last):
        mixed = mixing(part)
        variance += np.nan_to_num(mixed.within * mixed.time_within) / part[0].size
    score: Array = (first.mean(axis=(1, 2)) - last.mean(axis=(1, 2))) / np.sqrt(variance)
    return score


def _mean_product(left: Array, right: Array) -> Array:
    product: Array = np.vecdot(as_rows(left), as_rows(right)) / left[0].size
    return product

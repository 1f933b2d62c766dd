"""Order statistics of many series at once: normal scores, quantiles and shortest intervals. A series is a row."""

from functools import lru_cache

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.normal import ndtri

_CACHED_BLOCK = 2**15


def sort_rows(rows: Array) -> tuple[Array, Array]:
    """Each row of finite floats sorted, and where in the flattened rows each sorted value came from."""
    # Two plain sorts are several times faster than one argsort. The second carries each value's place in its low bits.
    low_bits = (1 << rows.size.bit_length()) - 1
    ordered = np.sort(rows)
    origins = rows.view(np.int64) & ~low_bits
    origins |= np.arange(rows.size).reshape(rows.shape)
    origins.view(np.float64).sort()
    origins &= low_bits
    coarse = (ordered.view(np.int64) & ~low_bits).view(np.float64)
    clashes = (coarse[:, 1:] == coarse[:, :-1]) & (ordered[:, 1:] != ordered[:, :-1])
    # Values that differ only in those bits may be out of order, and are sorted again.
    for row in np.flatnonzero(clashes.any(axis=1)):
        shared = coarse[row, 1:][clashes[row]]
        shared = shared[np.diff(shared, prepend=-np.inf) > 0]
        starts, ends = np.searchsorted(coarse[row], shared), np.searchsorted(coarse[row], shared, side="right")
        lengths = ends - starts
        doubtful = np.repeat(ends - lengths.cumsum(), lengths) + np.arange(lengths.sum())
        places = origins[row, doubtful]
        origins[row, doubtful] = places[np.argsort(rows.take(places))]
    return ordered, origins


def normal_scores(ordered: Array, origins: Array) -> Array:
    """The normal score of each value's rank, in the order before `sort_rows`. Ties share their mean rank."""
    size = ordered.shape[1]
    table = _score_table(size)
    scores = np.empty(ordered.size)
    for values, places in zip(ordered, origins, strict=True):
        changes = values[1:] != values[:-1]
        if size - np.count_nonzero(changes) > size // 16:
            edges = np.concatenate(([0], np.flatnonzero(changes) + 1, [size]))
            scores[places] = np.repeat(table[edges[:-1] + edges[1:] - 1], np.diff(edges))
        else:
            scores[places] = table[::2]
            tied = np.flatnonzero(~changes)
            ranks = np.searchsorted(values, values[tied]) + np.searchsorted(values, values[tied], side="right") - 1
            scores[places[tied]] = scores[places[tied + 1]] = table[ranks]
    return scores.reshape(ordered.shape)


def folded_scores(ordered: Array, origins: Array, centres: Array) -> Array:
    """The normal scores of the distances from each row's centre."""
    half = ordered.shape[1] // 2

    def outward(rows: Array) -> Array:
        return np.concatenate((rows[:, :half][:, ::-1], rows[:, half:]), axis=1)

    # From the middle outward the distances are two sorted runs, which a stable sort merges in one pass.
    distances = outward(ordered)
    distances -= centres[:, None]
    np.abs(distances, out=distances)
    order = np.argsort(distances, axis=1, kind="stable")
    order += np.arange(len(order))[:, None] * order.shape[1]
    distances, places = distances.take(order), outward(origins).take(order)
    del order
    return normal_scores(distances, places)


def quantile(ordered: Array, probability: float, cumulative: Array | None = None) -> Array:
    """R's default quantile of sorted rows or, given their cumulative weights, the inverse of the distribution."""
    last = ordered.shape[1] - 1
    if cumulative is not None:
        places = [min(int(np.searchsorted(row, probability * row[-1])), last) for row in cumulative]
        return ordered[np.arange(len(ordered)), places]
    below, fraction = divmod(last * probability, 1)
    low, high = ordered[:, int(below)], ordered[:, min(int(below) + 1, last)]
    return np.where(low == high, low, (1 - fraction) * low + fraction * high)


def shortest_interval(ordered: Array, probability: float, cumulative: Array | None = None) -> tuple[Array, Array]:
    """The shortest interval that holds this share of each sorted row: the HPD interval of a unimodal density."""
    rows, size = np.arange(len(ordered)), ordered.shape[1]
    if cumulative is None:
        span = min(int(probability * size), size - 1)
        starts = np.argmin(ordered[:, span:] - ordered[:, : size - span], axis=1)
        return ordered[rows, starts], ordered[rows, starts + span]
    bounds = np.empty((2, len(ordered)))
    for row, (values, mass) in enumerate(zip(ordered, cumulative, strict=True)):
        ends = np.searchsorted(mass, np.concatenate(([0], mass[:-1])) + probability * mass[-1])
        ends = np.minimum(ends[: max(np.count_nonzero(ends < size), 1)], size - 1)
        start = np.argmin(values[ends] - values[: len(ends)])
        bounds[:, row] = values[start], values[ends[start]]
    return bounds[0], bounds[1]


@lru_cache(maxsize=1)
def _score_table(size: int) -> Array:
    """Blom's scores of the ranks 1, 1.5, 2, ..., size."""
    table = np.empty(2 * size - 1)
    for start in range(0, size, _CACHED_BLOCK):
        ranks = 1 + np.arange(start, min(start + _CACHED_BLOCK, size)) / 2
        table[start : start + len(ranks)] = ndtri((ranks - 3 / 8) / (size + 1 / 4))
    table[size:] = -table[: size - 1][::-1]
    return table

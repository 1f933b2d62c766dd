"""The tails of importance weights: Pareto smoothing and its k (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math

import numpy as np

from mhcli.arrays import Array

_SHORTEST_TAIL = 5
_SMALLEST_LOG = math.log(np.finfo(float).tiny)


def fit_generalised_pareto(exceedances: Array) -> tuple[float, float]:
    """The shape k and the scale of sorted positive values, by Zhang and Stephens (2009), with k drawn toward 0.5."""
    shapes, scales = _fits(exceedances[None], np.array([len(exceedances)]))
    return float(shapes[0]), float(scales[0])


def _fits(exceedances: Array, sizes: Array) -> tuple[Array, Array]:
    """The same for rows that have so many values, after zeros."""
    rows, points = np.arange(len(sizes)), 30 + np.sqrt(sizes).astype(int)[:, None]
    quartiles = exceedances[rows, (sizes / 4 + 0.5).astype(int) - 1 - sizes][:, None]
    places = np.arange(points.max()) + 0.5
    with np.errstate(all="ignore"):
        grid = 1 / exceedances[:, -1:] + (1 - np.sqrt(points / np.minimum(places, points - 0.5))) / (3 * quartiles)
        logs = -grid[..., None] * exceedances[:, None]
        shapes = np.log1p(logs, out=logs).sum(axis=2) / sizes[:, None]
        profile = np.nan_to_num(sizes[:, None] * (np.log(-grid / shapes) - shapes - 1), nan=-np.inf)
        weights = np.exp(profile - profile.max(axis=1, keepdims=True)) * (places < points)
        theta = np.vecdot(weights, grid) / weights.sum(axis=1)
        shape = np.log1p(-theta[:, None] * exceedances).sum(axis=1) / sizes
        is_fitted = np.isfinite(shape)
        return np.where(is_fitted, (sizes * shape + 5) / (sizes + 10), np.inf), np.where(
            is_fitted, -shape / theta, np.nan
        )


def tail_length(size: int, relative_ess: float = 1.0) -> int:
    return math.ceil(min(size / 5, 3 * math.sqrt(size / relative_ess)))


def smooth_log_weights(log_weights: Array, relative_ess: float = 1.0) -> tuple[Array, float]:
    """Pareto-smoothed log weights, of the same shape and normalised to sum to 1, and their k.

    Weights may be -inf. k is -inf where the largest weights are all equal, and inf where too few stand out to fit.
    """
    logs = np.array(log_weights, dtype=np.float64).ravel()
    logs -= logs.max()
    length = tail_length(len(logs), relative_ess)
    shape = math.inf
    if length >= _SHORTEST_TAIL:
        top = np.flatnonzero(logs >= np.partition(logs, -length - 1)[-length - 1])
        top = top[np.argsort(logs[top])][-length - 1 :]
        (logs[top],), (shape,) = smoothed_tails(logs[None, top], np.array([length]))
    logs -= logs.max()
    return (logs - math.log(np.exp(logs).sum())).reshape(np.shape(log_weights)), float(shape)


def pareto_k(log_weights: Array, relative_ess: float = 1.0) -> float:
    """The tail's shape: the weights have about 1/k moments, and above 0.7 their mean is not to be trusted."""
    return smooth_log_weights(log_weights, relative_ess)[1]


def smoothed_tails(logs: Array, lengths: Array) -> tuple[Array, Array]:
    """Rows of the largest log weights, which rise to 0, with the last `lengths` of each smoothed; and each row's k."""
    cutoffs = np.maximum(logs[np.arange(len(logs)), -lengths - 1], _SMALLEST_LOG)[:, None]
    sizes = np.count_nonzero(in_tail := logs > cutoffs, axis=1)
    is_even = cutoffs[:, 0] > -1e-10
    can_fit = (sizes >= _SHORTEST_TAIL) & ~is_even
    with np.errstate(all="ignore"):
        shapes, scales = _fits(np.where(in_tail, np.exp(logs) - np.exp(cutoffs), 0), np.maximum(sizes, 2))
        depths = -np.log((np.arange(logs.shape[1], 0, -1) - 0.5) / sizes[:, None])
        quantiles = np.where(shapes[:, None] == 0, depths, np.expm1(shapes[:, None] * depths) / shapes[:, None])
        smoothed = np.minimum(np.log(scales[:, None] * quantiles + np.exp(cutoffs)), 0)
    is_replaced = in_tail & (can_fit & np.isfinite(shapes))[:, None]
    return np.where(is_replaced, smoothed, logs), np.where(can_fit, shapes, np.where(is_even, -np.inf, np.inf))

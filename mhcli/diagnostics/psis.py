"""The tails of importance weights: Pareto smoothing and its k (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math

import numpy as np

from mhcli.arrays import Array

_SHORTEST_TAIL = 5
_SMALLEST_LOG = math.log(np.finfo(float).tiny)


def fit_generalised_pareto(exceedances: Array) -> tuple[float, float]:
    """The shape k and the scale of sorted positive values, by Zhang and Stephens (2009), with k drawn toward 0.5."""
    size = len(exceedances)
    points = 30 + int(math.sqrt(size))
    quartile = exceedances[int(size / 4 + 0.5) - 1]
    with np.errstate(all="ignore"):
        grid = 1 / exceedances[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
        shapes = np.log1p(-grid[:, None] * exceedances).mean(axis=1)
        profile = np.nan_to_num(size * (np.log(-grid / shapes) - shapes - 1), nan=-np.inf)
        weights = np.exp(profile - profile.max())
        theta = weights @ grid / weights.sum()
        shape = np.log1p(-theta * exceedances).mean()
        scale = -shape / theta
    if not np.isfinite(shape):
        return math.inf, math.nan
    return float((size * shape + 5) / (size + 10)), float(scale)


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
        cutoff = max(np.partition(logs, -length - 1)[-length - 1], _SMALLEST_LOG)
        tail = np.flatnonzero(logs > cutoff)
        if cutoff > -1e-10:
            shape = -math.inf
        elif len(tail) >= _SHORTEST_TAIL:
            tail = tail[np.argsort(logs[tail])]
            shape, scale = fit_generalised_pareto(np.exp(logs[tail]) - math.exp(cutoff))
            if math.isfinite(shape):
                logs[tail] = np.minimum(np.log(_expected_order(len(tail), shape, scale) + math.exp(cutoff)), 0)
    logs -= logs.max()
    return (logs - math.log(np.exp(logs).sum())).reshape(np.shape(log_weights)), shape


def pareto_k(log_weights: Array, relative_ess: float = 1.0) -> float:
    """The tail's shape: the weights have about 1/k moments, and above 0.7 their mean is not to be trusted."""
    return smooth_log_weights(log_weights, relative_ess)[1]


def _expected_order(size: int, shape: float, scale: float) -> Array:
    depths = -np.log1p(-(np.arange(size) + 0.5) / size)
    with np.errstate(over="ignore"):
        quantiles: Array = scale * (np.expm1(shape * depths) / shape if shape else depths)
    return quantiles

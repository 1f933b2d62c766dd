"""The importance weights of a tilted run."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mhcli.arrays import Array
from mhcli.draws import Draws
from mhcli.draws.pieces import load, pieces
from mhcli.errors import InputError


@dataclass(frozen=True)
class WeightScale:
    log_mean: float
    ess: float
    """Kish's effective size, which takes no account of autocorrelation."""


def weight_scale(log_weights: Array) -> WeightScale:
    largest = float(np.max([piece.max() for _, _, piece in pieces(log_weights)]))
    if not math.isfinite(largest):
        cause = "all are zero" if largest < 0 else "some are NaN or infinite"
        raise InputError(f"the draws' weights cannot be used: {cause}")
    total = squares = 0.0
    for _, _, piece in pieces(log_weights):
        with np.errstate(over="ignore"):
            weights = np.exp(piece.astype(np.float64) - largest)
        total, squares = total + weights.sum(), squares + np.square(weights).sum()
    return WeightScale(largest + math.log(total / math.prod(log_weights.shape)), float(total**2 / squares))


def load_weights(draws: Draws) -> Array | None:
    """Weights of shape (chains, draws) with mean 1, or None for draws that have none."""
    if "log_weight" not in draws.stats:
        return None
    log_weights = load(draws.stats["log_weight"]).astype(np.float64)
    with np.errstate(over="ignore"):
        weights: Array = np.exp(log_weights - weight_scale(log_weights).log_mean)
    return weights


def resampled(draws: Draws) -> Draws:
    """Equally weighted draws, for tools that know nothing of weights: each chain resampled in its own order."""
    if "log_weight" not in draws.stats:
        raise InputError("these draws have no weights, so there is nothing to resample")
    picks = np.empty((draws.chains, draws.draws), dtype=np.intp)
    for chain in range(draws.chains):
        logs = load(draws.stats["log_weight"][chain : chain + 1])
        mass = np.cumsum(np.exp(logs - weight_scale(logs).log_mean))
        picks[chain] = np.searchsorted(mass, (np.arange(draws.draws) + 0.5) / draws.draws * mass[-1])
    rows = np.arange(draws.chains)[:, None]
    return replace(
        draws,
        variables={name: load(array)[rows, picks] for name, array in draws.variables.items()},
        stats={
            name: load(array)[rows, picks] if name == "logp" else array
            for name, array in draws.stats.items()
            if name != "log_weight"
        },
        # Analyses that read the spec would take these for draws of the tilted target.
        meta={key: value for key, value in draws.meta.items() if key != "spec"},
        extras={},
    )

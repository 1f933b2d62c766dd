"""Sums over every state of the discrete parameters."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from mhcli.arrays import Array
from mhcli.density.log_density import LogDensity
from mhcli.errors import InputError

_NUMBERS_AT_ONCE = 2**19


@dataclass
class Integral:
    """A moment that does not exist is NaN."""

    log_evidence: float
    means: Array
    sds: Array
    # Of the log evidence; and of each element's mean and sd, whichever is larger, as a share of its sd.
    error: float
    errors: Array
    evaluations: int
    # Batches of the tracked elements' values and of weights, which together stand for the normalised target.
    weighted: Callable[[], Iterator[tuple[Array, Array]]]
    warnings: list[str] = field(default_factory=list)


def count_states(lower: Array, upper: Array) -> int:
    sizes, repeats = np.unique(upper - lower + 1, return_counts=True)
    return math.prod(int(size) ** int(repeat) for size, repeat in zip(sizes, repeats, strict=True))


def grid(lower: Array, upper: Array, numbers: Array) -> Array:
    """The states with these numbers, where the first coordinate runs fastest."""
    sizes = (upper - lower + 1).astype(np.int64)
    return np.asarray(lower[:, None] + numbers // (np.cumprod(sizes) // sizes)[:, None] % sizes[:, None])


def all_states(density: LogDensity, lower: Array, upper: Array) -> Iterator[Array]:
    """Every state, in batches. Each batch is overwritten by the next."""
    total, most = count_states(lower, upper), max(_NUMBERS_AT_ONCE // (density.size + len(density.tracked)), 8)
    periods = np.cumprod(upper - lower + 1)
    # The fastest coordinates are the same in every batch.
    fast = int((periods <= most).sum())
    period = int(periods[fast - 1]) if fast else 1
    rounds = min(most // period, total // period)
    points = grid(lower, upper, np.arange(rounds * period))
    for first in range(0, total // period, rounds):
        slow = grid(lower[fast:], upper[fast:], np.arange(first, min(first + rounds, total // period)))
        points.reshape(len(points), rounds, period)[fast:, : slow.shape[1]] = slow[:, :, None]
        yield points[:, : slow.shape[1] * period]


def enumerate_states(density: LogDensity, lower: Array, upper: Array) -> Integral:
    def batches() -> Iterator[tuple[Array, Array]]:
        for points in all_states(density, lower, upper):
            logp, values = density.evaluate(points)
            if (logp == math.inf).any():
                raise InputError("the density is infinite at some state", density.model.loaded.place("target"))
            possible = logp > -math.inf
            yield (values, logp) if possible.all() else (values[:, possible], logp[possible])

    log_total, means, variances = -math.inf, np.zeros(len(density.tracked)), np.zeros(len(density.tracked))
    with np.errstate(all="ignore"):
        for values, logp in batches():
            if not len(logp):
                continue
            weights, origin = np.exp(logp - logp.max()), values[:, logp.argmax()].copy()
            log_mass = logp.max() + math.log(weights.sum())
            weights /= weights.sum()
            values -= origin[:, None]
            mean = values @ weights
            variance = np.square(values, out=values) @ weights - mean**2
            log_before, log_total = log_total, float(np.logaddexp(log_total, log_mass))
            old, new, gap = math.exp(log_before - log_total), math.exp(log_mass - log_total), origin + mean - means
            means, variances = means + new * gap, old * variances + new * variance + old * new * gap**2

    def weighted() -> Iterator[tuple[Array, Array]]:
        return ((values, np.exp(logp - log_total)) for values, logp in batches())

    means, sds = (np.where(np.isfinite(each), each, math.nan) for each in (means, np.sqrt(np.maximum(variances, 0))))
    rounding = 1e-14 * (1 + abs(log_total))
    return Integral(log_total, means, sds, rounding, np.full(len(sds), rounding), count_states(lower, upper), weighted)

"""What one window of warm-up says about the chains."""

from dataclasses import dataclass

import numpy as np

from mhcli.adaptation.adapter import median
from mhcli.arrays import Array

# A chain is given up when its surroundings seem to hold less than e to the minus this of the best chain's mass.
_HOPELESS = 60.0
_MONITORED = 100
# The variance between chains that mix is seldom this many times what their own halves predict.
_APART = 25.0
# Two modes show as a gap between neighbouring quantiles. The lower one counts if it is within this many nats.
_QUANTILES, _COMPARABLE = 32, 10.0


@dataclass(frozen=True)
class Assessment:
    """`logp` is chains by records, and `draws` has the parameters on a further axis."""

    logp: Array
    draws: Array

    @property
    def levels(self) -> Array:
        return np.asarray(self.logp[:, self.logp.shape[1] // 2 :].mean(axis=1))

    @property
    def best(self) -> int:
        return int(np.argmax(self.levels))

    @property
    def _spread(self) -> float:
        return float(median(self.logp[:, self.logp.shape[1] // 2 :].std(axis=1)))

    @property
    def _rises(self) -> Array:
        third = max(self.logp.shape[1] // 3, 1)
        return np.asarray(self.logp[:, -third:].mean(axis=1) - self.logp[:, :third].mean(axis=1))

    @property
    def good(self) -> Array:
        """The chains to learn from: the better half, and all that are about as high as the best."""
        levels = self.levels
        return np.asarray(~(levels < min(median(levels), levels.max() - 10 - 5 * self._spread)))

    @property
    def is_drifting(self) -> bool:
        rises, spread = self._rises, self._spread
        noise = 3 * rises.std() / np.sqrt(len(rises)) if len(rises) > 3 else spread
        return bool(
            abs(median(rises)) > max(0.5 * spread, min(noise, 2 * spread)) + 1e-9 or rises.max() > 10 + 5 * spread
        )

    @property
    def is_mixing(self) -> bool:
        """Whether half a chain is worth about ten independent draws of nearly every parameter."""
        if (half := self.draws.shape[1] // 2) < 2:
            return False
        ratios = np.sort(_slowness(self.draws))
        return bool(ratios[int(0.99 * len(ratios))] < 0.1 + 2 / half)

    @property
    def are_apart(self) -> bool:
        """Whether in some parameter the chains lie far further from each other than from their own earlier halves."""
        half = self.draws.shape[1] // 2
        if half < 2 or len(self.draws) < 2:
            return False
        draws = self.draws[:, :, :: 1 + self.draws.shape[2] // (10 * _MONITORED)]
        between, within = draws.mean(axis=1).var(axis=0, ddof=1), draws.var(axis=1).mean(axis=0)
        shifts = ((draws[:, :half].mean(axis=1) - draws[:, -half:].mean(axis=1)) ** 2).mean(axis=0) / 4
        return bool(((between > _APART * shifts) & (between > within / 4)).any())

    @property
    def at_rest(self) -> Array:
        """The chains whose log density no longer rises."""
        return np.asarray(self._rises < self.logp.std(axis=1))

    @property
    def stuck(self) -> Array:
        """Chains so far below the best, even allowing for the room that they roam, that they will never matter."""
        levels, best = self.levels, self.best
        gaps = levels[best] - levels
        # The best may only be on a visit to the neck of a funnel, from where the others are.
        if not (is_apart := levels < self.logp[best].min()).any():
            return np.asarray(is_apart)
        sizes = np.log(self.draws.std(axis=1) + 1e-300)
        room = np.clip(sizes - sizes[best], 0, 10).sum(axis=1)
        return np.asarray(is_apart & (gaps - room > _HOPELESS + 5 * self._spread) & (gaps > 3 * self._rises))

    @property
    def lost_mode(self) -> Array | None:
        """A draw from a mode, about as high as the rest, that the chains visited and have all left."""
        draws, logp = self.draws.reshape(-1, self.draws.shape[2]), self.logp.ravel()
        ordered = np.sort(draws[:: 1 + len(draws) // 1000, :_MONITORED], axis=0)
        quantiles = ordered[((np.arange(_QUANTILES) + 0.5) / _QUANTILES * len(ordered)).astype(int)]
        gaps = np.diff(quantiles, axis=0)
        for axis in np.flatnonzero(gaps.max(axis=0) > gaps.sum(axis=0) / 2):
            widest = np.argmax(gaps[:, axis])
            is_above = self.draws[..., axis] > quantiles[widest : widest + 2, axis].mean()
            beyond = np.flatnonzero(is_above != is_above[0, -1])
            if (is_above[:, -1] == is_above[0, -1]).all() and logp[beyond].mean() > logp.mean() - _COMPARABLE:
                return np.asarray(draws[beyond[len(beyond) // 2]])
        return None


def _slowness(draws: Array) -> Array:
    """For each parameter, the variance between the halves of the chains over that within them."""
    half = max(draws.shape[1] // 2, 1)
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    within, between = halves.var(axis=1).mean(axis=0), halves.mean(axis=1).var(axis=0, ddof=1)
    return np.where(between > 0, between / np.maximum(within, 1e-300), 0)


def least_effective_size(draws: Array, first: Array) -> float:
    """Over some of the parameters: an even sample of `first`, its slowest, and a smaller sample of all."""
    from mhcli.diagnostics.convergence import ess_bulk, ess_mean

    rest = np.linspace(0, draws.shape[2] - 1, min(draws.shape[2], _MONITORED // 4)).astype(int)
    chosen = draws[:64, :, sorted({*first[:: 1 + len(first) // _MONITORED].tolist(), *rest.tolist()})]
    # A row for each parameter, since sorts and sums across memory are several times slower.
    series = np.ascontiguousarray(np.moveaxis(chosen, 2, 0))
    rows = series.reshape(len(series), -1)
    if not (rows := rows[rows.max(axis=1) > rows.min(axis=1)]).size:
        return 0.0
    # Antithetic moves flatter the mean, so the spread is judged too.
    distances = np.abs(rows - median(rows.T)[:, None])
    spreads = np.log1p(distances / distances.mean(axis=1, keepdims=True))
    varying, spread = (np.moveaxis(each.reshape(-1, *series.shape[1:]), 0, 2) for each in (rows, spreads))
    sizes = np.fmin(ess_bulk(varying), 2 * ess_mean(spread))
    if len(first) > _MONITORED:
        slowest = first[np.argsort(_slowness(draws[:64])[first], kind="stable")[-_MONITORED // 10 :]]
        # The worst of many looks worse than it is.
        sizes = np.append(sizes, 2 * ess_bulk(draws[:64, :, slowest]))
    return float(np.nan_to_num(sizes, nan=np.inf).min()) * len(draws) / len(chosen)

"""A sampler on its real target, watched over windows that double in length."""

from dataclasses import dataclass

import numpy as np

from mhcli.analysis.convergence import rhat
from mhcli.arrays import Array
from mhcli.checks.lanes import STATE_NUMBERS, Lanes
from mhcli.sampling.engine import LocalEngine
from mhcli.sampling.sampler import Sampler
from mhcli.sampling.starts import find_starts

_TUNING_CHAINS, _FEWEST_CHAINS, _MOST_CHAINS = 8, 32, 2048
_FIRST_LENGTH, _MOST_RECORDS, _RECORDED_NUMBERS = 100, 400, 2**22
# In multiply-adds: the first window, where that buys enough chains, and all windows together.
_FIRST_WORK, _MOST_WORK = 2e8, 3e10
_MIXED_RHAT = 1.1


@dataclass(frozen=True)
class Window:
    # Chains by records by the watched slots and then logp.
    values: Array
    # Chains by records, with mean 1.
    weights: Array

    def means(self, features: Array) -> tuple[Array, Array]:
        """Weighted means of features of the values, with errors from the spread between the chains."""
        sums, mass = np.einsum("cr,crk->ck", self.weights, features) / self.weights.shape[1], self.weights.mean(axis=1)
        means = sums.mean(axis=0)
        return means, (sums - mass[:, None] * means).std(axis=0, ddof=1) / np.sqrt(len(sums))

    @property
    def is_mixed(self) -> bool:
        return not (rhat(self.values[:64]) > _MIXED_RHAT).any()


class Watched:
    """With `together`, all chains start at one point, so that none finds by its start what the kernels cannot reach."""

    def __init__(self, sampler: Sampler, watched: Array, threads: int | None, together: bool) -> None:
        self.sampler, self.watched = sampler, watched
        at = np.repeat(find_starts(sampler.model, 1, sampler.seed), _TUNING_CHAINS, axis=1) if together else None
        self.lanes = lanes = Lanes(sampler, LocalEngine(threads), sampler.start(_TUNING_CHAINS, at))
        self.length = _FIRST_LENGTH * sampler.assembly.rounds(lanes.state.progress.scheme)
        self.iterations = 0

    def _widen(self) -> None:
        lanes = self.lanes
        room = min(STATE_NUMBERS / lanes.state.values[0].size, _RECORDED_NUMBERS / _FIRST_LENGTH / len(self.watched))
        chains = int(np.clip(min(_FIRST_WORK / lanes.cost / self.length, room), _FEWEST_CHAINS, _MOST_CHAINS))
        lanes.multiply(chains // 16 * 16, np.random.default_rng([self.sampler.seed, 2]))
        # The copies need a while to part.
        lanes.advance(self.length)
        self.iterations = self.length

    @property
    def may_go_on(self) -> bool:
        return (self.iterations + self.length) * self.lanes.chains * self.lanes.cost <= _MOST_WORK

    @property
    def has_diverged(self) -> bool:
        return any(block.get("divergences") for block in self.sampler.blocks(self.lanes.state))

    def next_window(self) -> Window:
        if not self.iterations:
            self._widen()
        lanes, stats = self.lanes, {each.name: each.slots for each in self.sampler.assembly.outputs.stats}
        columns = np.append(self.watched, stats["logp"])
        most = max(min(_MOST_RECORDS, _RECORDED_NUMBERS // (lanes.chains * len(columns))), 20)
        # An odd spacing sees both phases of a chain that alternates.
        thin = -(-self.length // most) | 1
        tilt = [stats["log_weight"]] if "log_weight" in stats else []
        values, *logs = lanes.record(self.length // thin, thin, [columns, *tilt], derive=bool(tilt))
        weights = np.exp(logs[0] - logs[0].max()) if logs else np.ones(values.shape[:2])
        self.iterations += self.length
        self.length *= 2
        return Window(values, weights / weights.mean())

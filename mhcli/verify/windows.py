"""A sampler on its real target, watched over windows that double in length."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.convergence import rhat
from mhcli.sampling.engine import LocalEngine
from mhcli.sampling.initial_values import find_starts
from mhcli.sampling.population import STATE_NUMBERS, Population
from mhcli.sampling.sampler import Sampler

_TUNING_CHAINS, _FEWEST_CHAINS, _MOST_CHAINS = 8, 32, 2048
_FIRST_LENGTH, _FEWEST_RECORDS, _MOST_RECORDS, _RECORDED_NUMBERS = 100, 20, 400, 2**22
# In multiply-adds: the first window, where that buys enough chains, and all windows together.
_FIRST_OPS, _MOST_OPS = 2e8, 3e10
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

    @cached_property
    def rhat(self) -> float:
        return float(np.nan_to_num(rhat(self.values[:64]), nan=1.0).max())

    @property
    def is_mixed(self) -> bool:
        return self.rhat <= _MIXED_RHAT


class Watched:
    """The chains under test all start at one point, so that none is handed what its kernels cannot reach.

    Those of a reference start apart, and their burn-in is given up if it takes too long.
    """

    def __init__(self, sampler: Sampler, watched: Array, threads: int | None, is_reference: bool = False) -> None:
        self.sampler, self.watched = sampler, watched
        at = None if is_reference else np.repeat(find_starts(sampler.model, 1, sampler.seed), _TUNING_CHAINS, axis=1)
        state, most_ops = sampler.start(_TUNING_CHAINS, at), _MOST_OPS / 2 if is_reference else math.inf
        self.population = population = Population(sampler, LocalEngine(threads), state, most_ops)
        affordable = int(np.clip(_MOST_OPS / 2 / _FEWEST_CHAINS / population.cost, _FEWEST_RECORDS, _FIRST_LENGTH))
        self.length = affordable * sampler.schemes.rounds(population.state.progress.scheme)
        self.iterations = 0
        self.latest: Window | None = None

    def _widen(self) -> None:
        population = self.population
        records = _RECORDED_NUMBERS / _FIRST_LENGTH / len(self.watched)
        room = min(STATE_NUMBERS / population.state.values[0].size, records)
        chains = int(np.clip(min(_FIRST_OPS / population.cost / self.length, room), _FEWEST_CHAINS, _MOST_CHAINS))
        population.multiply(chains // 16 * 16, np.random.default_rng([self.sampler.seed, 2]))
        # The copies need a while to part.
        population.advance(self.length)
        self.iterations = self.length

    @property
    def may_go_on(self) -> bool:
        return (self.iterations + self.length) * self.population.chains * self.population.cost <= _MOST_OPS

    @property
    def divergent_share(self) -> float:
        count = sum(block.get("divergences", 0) for block in self.sampler.blocks(self.population.state))
        return float(count / (self.iterations * self.population.chains))

    def next_window(self) -> Window:
        if not self.iterations:
            self._widen()
        population, stats = self.population, {each.name: each.slots for each in self.sampler.program.outputs.stats}
        columns = np.append(self.watched, stats["logp"])
        most = max(min(_MOST_RECORDS, _RECORDED_NUMBERS // (population.chains * len(columns))), _FEWEST_RECORDS)
        # An odd spacing sees both phases of a chain that alternates.
        thin = -(-self.length // most) | 1
        tilt = [stats["log_weight"]] if "log_weight" in stats else []
        values, *logs = population.record(self.length // thin, thin, [columns, *tilt], derive=bool(tilt))
        weights = np.exp(logs[0] - logs[0].max()) if logs else np.ones(values.shape[:2])
        self.iterations += self.length
        self.length *= 2
        self.latest = Window(values, weights / weights.mean())
        return self.latest

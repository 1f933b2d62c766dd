"""Geweke's (2004) joint-distribution test, on independent chains.

Each chain starts at an exact draw of parameters and data. In each round the user's blocks move the parameters, and
the data is then drawn again. If the blocks are right the chain stays an exact draw, so the change that they make in
any function of it has mean zero, however slowly they mix.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.auto import AutoSchemes
from mhcli.density.stored_draws import points_at_once
from mhcli.errors import InputError, MhcliError
from mhcli.graph.interpreter import interpreted
from mhcli.graph.nodes import slots
from mhcli.graph.schedule import steps_for
from mhcli.model.model import Model
from mhcli.model.selection import describe
from mhcli.prediction.observed import observations, written_terms
from mhcli.prediction.simulation import (
    PriorSimulation,
    Simulation,
    blanked,
    slots_of_columns,
    with_fixed_summaries,
    with_values,
)
from mhcli.sampling.engine import LocalEngine
from mhcli.sampling.population import STATE_NUMBERS, Population
from mhcli.sampling.sampler import Sampler
from mhcli.verify.outcomes import Statistic, Test, adjusted_p, ranked, ratio, suspects, watched_slots

DESCRIPTION = "Geweke's joint-distribution test"
_MOST_CHAINS, _FEWEST_CHAINS, _TUNING_CHAINS, _BURN_IN = 4096, 256, 8, 600
_MOST_ROUNDS, _FEWEST_ROUNDS, _MOST_STEPS = 12, 3, 10
# Multiply-adds for the chains, and numbers for NumPy to evaluate between rounds.
_OPS, _EVALUATED = 1e9, 1.5e7
_CROSSED, _KNOTS = 10, 65
# Past these, rounding error is larger than the noise in the data.
_LARGEST, _SMALLEST, _MOST_EXTREME = 1e9, 1e-30, 0.002
_LEAST_ORDINARY, _TOO_VAGUE = 0.1, "the priors are so vague that draws from them overflow or vanish"
_NUDGE, _NOTICED = 1e-14, 0.01
# A test in which chains move less than this has little power.
_LEAST_MOVED = 0.1


def joint_test(
    model: Model, blocks: Sequence[dict[str, Any]], alpha: float, seed: int, allow_code: bool, threads: int | None
) -> Test:
    """`blocks` cover all the parameters, with `auto` resolved."""
    try:
        _refuse_unsuitable(model, blocks)
        joint = _Joint(model, blocks, seed, allow_code, threads)
        statistics, moved = joint.statistics()
        failed = statistics[0].p < alpha
        names, reason = joint.culprits(statistics, alpha) if failed else ([], "")
    except MhcliError as error:
        return Test("joint", "skipped", DESCRIPTION, error.message)
    sizes = joint.population.chains, joint.rounds * joint.steps
    if failed:
        return Test("joint", "failed", DESCRIPTION, reason, *sizes, statistics, names)
    if moved < _LEAST_MOVED:
        reason = "the chains hardly move on data drawn from the prior, so it has little power"
        return Test("joint", "inconclusive", DESCRIPTION, reason, *sizes, statistics)
    return Test("joint", "passed", DESCRIPTION, "", *sizes, statistics)


def _refuse_unsuitable(model: Model, blocks: Sequence[dict[str, Any]]) -> None:
    if terms := written_terms(model):
        raise InputError(f"{terms[0].title} cannot be drawn from")
    if model.tilt is not None:
        raise InputError("a tilted target cannot be drawn from")
    seen = observations(model)
    if computed := [each for each in seen if each.column is None]:
        raise InputError(f"the left side of {computed[0].factor.title} is computed from the data")
    if seen and any(_rejects(block.get("proposal")) for block in blocks):
        raise InputError("the constant of a rejection kernel suits only the real data")


def _rejects(proposal: Any) -> bool:
    if isinstance(proposal, dict | list):
        return any(map(_rejects, proposal.values() if isinstance(proposal, dict) else proposal))
    return proposal in ("accept_reject", "pseudo_rejection")


def _is_ordinary(values: Array) -> Array:
    sizes = np.abs(values)
    return np.asarray(((sizes < _LARGEST) & ((sizes > _SMALLEST) | (sizes == 0))).all(axis=0))


class _Joint:
    def __init__(
        self, real: Model, blocks: Sequence[dict[str, Any]], seed: int, allow_code: bool, threads: int | None
    ) -> None:
        self.generator = np.random.default_rng([seed, 1])
        columns = {each.column for each in observations(real) if each.column}
        loaded = with_values(with_fixed_summaries(real), blanked(real, columns))
        # A model of its own, or the chains would carry all the slots that drawing needs.
        self.model = model = Model(loaded, allow_code)
        self.data = slots_of_columns(model, columns)
        for name, variable in real.variables.items():
            if variable.role == "missing" and variable.free.any():
                self.data = np.setdiff1d(self.data, model.variables[name].free[variable.free != 0])
        self.free = np.setdiff1d(model.parameters, self.data)
        self.watched = watched_slots(model, self.free)
        self.size, self.densities = model.graph.size, [each for each in model.factors if each.distribution]
        self.prior = PriorSimulation(model, [slots(model.parameters)])
        self.redraw = Simulation(model, self.data, [slots(self.data)])
        self.step = points_at_once(model)
        affordable = min(_EVALUATED / _FEWEST_ROUNDS, STATE_NUMBERS / 4) / model.graph.size
        starts = self._exact_draws(int(np.clip(affordable, _FEWEST_CHAINS, _MOST_CHAINS)) // 16 * 16)

        keys: dict[str, Any] = {"proposal": "auto", "init": {}, "temperatures": None, "burn_in": _BURN_IN}
        loaded = loaded.replace(blocks=list(blocks), seed=seed, chains=_TUNING_CHAINS, **keys)
        sampler = Sampler(Model(loaded, allow_code), partial(AutoSchemes, fixed=self.data))
        state = sampler.start(at=self._exact_draws(_TUNING_CHAINS, False))
        self.population = Population(sampler, LocalEngine(threads), state)
        chains = int(np.clip(_OPS / self.population.cost / _FEWEST_ROUNDS, _FEWEST_CHAINS, starts.shape[1]))
        self.population.multiply(chains, self.generator)
        self.starts, iterations = starts[:, :chains], _OPS / self.population.cost / chains
        self.rounds = int(
            np.clip(min(_EVALUATED / model.graph.size / chains, iterations), _FEWEST_ROUNDS, _MOST_ROUNDS)
        )
        self.steps = int(np.clip(iterations / self.rounds, 1, _MOST_STEPS)) * sampler.schemes.rounds(0)
        self.scales = [_Scale(row) for row in self._quantities(self._exact_draws(min(chains, 1024), False))]
        crossed = min(len(self.watched), _CROSSED)
        self.pairs = [*combinations(range(crossed), 2)]
        self.pairs += [(i, j) for i in range(crossed) for j in range(len(self.watched), len(self.scales))]

    def _completed(self, parameters: Array) -> tuple[Array, Array]:
        """The model's slots at these points, and which of them floating point can represent well."""
        memory, logp = self.model.states_at(parameters)
        return memory[: self.size], _is_ordinary(parameters) & np.isfinite(logp)

    def _exact_draws(self, count: int, checked: bool = True) -> Array:
        """Draws with extreme data are left out. That choice rests on the data alone, so it changes no posterior."""
        pieces: list[Array] = []
        is_data, kept, size = np.isin(self.model.parameters, self.data), 0, min(self.step, max(count, 256))
        while kept < count:
            (piece,) = self.prior.run(size, self.generator)
            pieces.append(piece[:, _is_ordinary(piece[is_data])])
            kept += pieces[-1].shape[1]
            if kept < _LEAST_ORDINARY * size * len(pieces):
                raise InputError(_TOO_VAGUE)
        memory, fine = self._completed(np.hstack(pieces)[:, :count])
        if not fine.any() or (checked and 1 - fine.mean() > _MOST_EXTREME):
            raise InputError(_TOO_VAGUE)
        if checked and self._sensitive_share(memory[:, fine][:, : self.step]) > _MOST_EXTREME:
            raise InputError("the priors allow values at which rounding error decides the density")
        return memory[:, np.resize(np.flatnonzero(fine), count)]

    def _sensitive_share(self, memory: Array) -> float:
        """How often a change in the last digits moves the density, as it does in an unstable recurrence."""
        model, parameters = self.model, memory[self.model.parameters]
        nudges = _NUDGE * self.generator.uniform(-1, 1, len(parameters)) * ~model.is_discrete(model.parameters)
        densities = [model.states_at(each)[1] for each in (parameters, parameters * (1 + nudges[:, None]))]
        return float(np.mean(~(np.abs(densities[1] - densities[0]) < _NOTICED)))

    def _quantities(self, memory: Array) -> Array:
        """The watched parameters, the log density of each statement, and the data's mean and spread."""
        model, nodes, data = self.model, [factor.log_density for factor in self.densities], memory[self.data]
        parts = interpreted(model.graph, steps_for(model.graph, *nodes), memory[model.parameters], model.parameters)
        with np.errstate(all="ignore"):
            sums = np.hstack([[part.value(node).sum(axis=0) for node in nodes] for part in parts])
            moments = [data.mean(axis=0), data.std(axis=0)] if len(data) else []
        return np.vstack([memory[self.watched], *sums, *moments])

    def _features(self, memory: Array) -> Array:
        ranks = np.stack([scale(row) for scale, row in zip(self.scales, self._quantities(memory), strict=True)])
        first, second = np.array(self.pairs, np.int64).reshape(-1, 2).T
        return np.vstack([ranks, np.square(ranks), ranks[first] * ranks[second]])

    def _labels(self) -> list[tuple[tuple[str, ...], str]]:
        names = [self.model.element_at(int(slot)) for slot in self.watched]
        quantities: list[tuple[tuple[str, ...], str]] = [((name,), name) for name in names]
        quantities += [((), f"the log density of {factor.title}") for factor in self.densities]
        quantities += [((), "the data's mean"), ((), "the data's spread")] * bool(len(self.data))
        pairs = [(quantities[i], quantities[j]) for i, j in self.pairs]
        return [
            *((own, f"the location of {text}") for own, text in quantities),
            *((own, f"the spread of {text}") for own, text in quantities),
            *((a[0] + b[0], f"the correlation of {a[1]} with {b[1]}") for a, b in pairs),
        ]

    def statistics(self, block: int | None = None) -> tuple[list[Statistic], float]:
        """For the whole scheme or one block; and the share of rounds in which the least mobile variable moved."""
        population, model, memory = self.population, self.model, self.starts
        change, moved = np.zeros(()), np.zeros(len(self.free))
        for _ in range(self.rounds):
            population.place(memory)
            population.advance(self.steps, block)
            after = np.ascontiguousarray(population.state.values[:, 0, : self.size].T)
            change = change + self._features(after) - self._features(memory)
            moved += (after[self.free] != memory[self.free]).mean(axis=1) / self.rounds
            memory = self._with_new_data(after) if len(self.data) else after
        z = ratio(change.mean(axis=1), change.std(axis=1, ddof=1) / np.sqrt(population.chains))
        columns = zip(self._labels(), z.tolist(), adjusted_p(z, population.chains - 1).tolist(), strict=True)
        shares = [
            moved[own].mean() for each in model.variables.values() if (own := np.isin(self.free, each.free)).any()
        ]
        return ranked([Statistic(*label, z, p) for label, z, p in columns]), float(min(shares))

    def _with_new_data(self, memory: Array) -> Array:
        new = memory.copy()
        for start in range(0, memory.shape[1], self.step):
            points = slice(start, start + self.step)
            new[self.data, points] = self.redraw.run(memory[self.redraw.inputs, points], self.generator)[0]
        new, fine = self._completed(new[self.model.parameters])
        return np.where(fine, new, memory)

    def culprits(self, statistics: list[Statistic], alpha: float) -> tuple[list[str], str]:
        """Each block must leave the target invariant by itself, so the faulty ones can be found one at a time."""
        entries, names, faulty = self.population.sampler.schemes.own, [], []
        for position, entry in enumerate(entries):
            own = statistics if len(entries) == 1 else self.statistics(position)[0]
            if own[0].p < alpha:
                members = {self.model.element_at(int(slot)) for slot in np.intersect1d(entry.slots, self.watched)}
                names += [name for name in suspects(own, alpha) if name in members] or entry.spec.update
                faulty.append(f"{entry.kind} on {entry.update}")
        if not faulty:
            names = suspects(statistics, alpha) or describe(self.model, self.free)
        reason = f"{' and '.join(faulty) or 'the scheme'} does not leave the target invariant"
        return list(dict.fromkeys(names)), f"{reason}: it changes {statistics[0].description}"


class _Scale:
    """A continuous map to [-1, 1] by the ranks of a sample, so that every moment exists."""

    def __init__(self, sample: Array) -> None:
        ordered = np.sort(np.nan_to_num(sample))
        knots = ordered[np.linspace(0, len(ordered) - 1, _KNOTS).round().astype(np.int64)]
        # Values that differ only by rounding must not fall on both sides of a step.
        self.knots = knots[np.append(True, np.diff(knots) > 1e-9 * np.abs(knots[1:]))]
        self.ranks = (np.searchsorted(ordered, self.knots) + np.searchsorted(ordered, self.knots, "right")) / len(
            ordered
        )

    def __call__(self, values: Array) -> Array:
        return np.asarray(np.interp(np.nan_to_num(values), self.knots, self.ranks) - 1)

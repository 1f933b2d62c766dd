"""Start many chains from exact draws of a target, step, and ask whether their distribution has moved.

The draws come from rejection sampling with the NumPy interpreter, so they owe nothing to the kernels. Each feature of
the state is compared with itself before the steps. Chains are independent, so the mean change has a plain z-score.
"""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import yaml

from mhcli.auto import build_sampler
from mhcli.graph.graph import assignment
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.schedule import schedule
from mhcli.model.model import Model
from mhcli.sampling.engine import LocalEngine
from mhcli.sampling.sampler import Sampler
from mhcli.sampling.state import State
from mhcli.spec import load_spec

CHAINS, STEPS = 4000, 10
# A right sampler passes this in all of the suite's 10,000 or so features, for about 99 seeds in 100.
LARGEST_Z = 5.0
_BATCH, _HELD_OUT, _FLAT_REACH = 40_000, 500, 8.0


@dataclass(frozen=True)
class Target:
    statements: str
    data: str = "{}"
    # Other keys of the spec that change what is sampled.
    extra: str = "{}"

    def spec(self, scheme: str = "{}") -> dict[str, Any]:
        lines = [line.strip() for line in self.statements.replace(";", "\n").splitlines() if line.strip()]
        data = {"data": yaml.safe_load(self.data)} if self.data != "{}" else {}
        usual = {"target": lines, "seed": 1, "burn_in": 300}
        return usual | data | yaml.safe_load(self.extra) | yaml.safe_load(scheme)

    def sampler(self, scheme: str = "{}") -> Sampler:
        return build_sampler(load_spec(self.spec(scheme)))


def evaluated(model: Model, parameters: np.ndarray) -> Interpreter:
    return Interpreter(model.graph, parameters, model.parameters).run(model.steps)


def log_density(model: Model, parameters: np.ndarray) -> np.ndarray:
    interpreter = evaluated(model, parameters)
    return sum(interpreter.compute(factor.log_density).sum(axis=0) for factor in model.factors)


@functools.cache
def exact_draws(target: Target, inverse_temperature: float = 1.0) -> np.ndarray:
    """Parameters by draws. Candidates come from the priors, and are uniform where a prior has no draws."""
    model, generator = Model(load_spec(target.spec())), np.random.default_rng(round(1000 * inverse_temperature))
    drawn = [factor for factor in model.priors if factor.can_draw]
    overrides = [assignment(factor.slots, factor.draw()) for factor in drawn]
    steps, points, weights, top = schedule(model.graph, overrides, overrides), [], [], -np.inf
    for _ in range(60):
        interpreter = Interpreter(model.graph, np.zeros((0, _BATCH)), rng=generator)
        for factor in model.priors:
            if not factor.can_draw:
                free = factor.slots > 0
                low, high = (np.clip(end.array[free], -_FLAT_REACH, _FLAT_REACH)[:, None] for end in factor.bounds)
                interpreter.memory[factor.slots[free]] = generator.uniform(low, high, (free.sum(), _BATCH))
        interpreter.run(steps)
        weight = np.zeros(_BATCH) if model.tilt is None else interpreter.compute(model.tilt).copy()
        for factor in model.factors:
            if factor not in drawn:
                weight += interpreter.compute(factor.log_density).sum(axis=0) * (
                    inverse_temperature if factor.role != "prior" else 1
                )
        points.append(interpreter.memory[model.parameters])
        weights.append(np.where(np.isnan(weight), -np.inf, weight) + generator.exponential(size=_BATCH))
        top = max(np.nanmax(weight), top)
        if (kept := np.concatenate(weights) > top).sum() >= CHAINS + _HELD_OUT:
            return np.hstack(points)[:, kept][:, : CHAINS + _HELD_OUT]
    raise AssertionError("the data are too informative for rejection sampling from the prior")


def burnt_in(sampler: Sampler, engine: LocalEngine, draws: np.ndarray) -> State:
    state = sampler.start(16, at=evaluated(sampler.model, draws[:, :16]).memory)
    while sampler.is_burning(state):
        sampler.burn(engine, state)
    return state


def started(sampler: Sampler, tuned: State, starts: list[np.ndarray]) -> State:
    """Chains at these parameters, one array a temperature, that all have the tuning of one burnt-in chain."""
    model, own = sampler.model, sampler.program.model_slots
    state = sampler.start(starts[0].shape[1], at=evaluated(model, starts[0]).memory)
    state.values[:], state.shared, state.progress = tuned.values[0], tuned.shared, tuned.progress
    for replica, parameters in enumerate(starts):
        state.values[:, replica, :own] = evaluated(model, parameters).memory[:own].T
    return state


def features(model: Model, points: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Bounded functions of the state: ranks, tails and products of ranks, of the parameters and the density."""
    points, reference = (np.vstack([each, log_density(model, each).round(9)]) for each in (points, reference))
    ranks = np.array([np.searchsorted(np.sort(row), own) for row, own in zip(reference, points, strict=True)])
    ranks = ranks / reference.shape[1] - 0.5
    rows, columns = np.triu_indices(len(ranks))
    return np.vstack([ranks, ranks < -0.4, ranks > 0.4, ranks[rows] * ranks[columns]])


@dataclass
class Outcome:
    largest_z: float = 0.0
    # The least share of chains in which a parameter changed.
    moved: float = 1.0
    blocks: list[dict[str, Any]] = field(default_factory=list)
    kernels: list[str] = field(default_factory=list)


def step_from_exact_draws(target: Target, scheme: str, steps: int = STEPS) -> Outcome:
    sampler, engine = target.sampler(scheme), LocalEngine(threads=1)
    model, draws = (
        sampler.model,
        [exact_draws(target, inverse_temperature) for inverse_temperature in sampler.program.inverse_temperatures],
    )
    state = started(sampler, burnt_in(sampler, engine, draws[0]), [each[:, :CHAINS] for each in draws])
    names = [each.name for each in sampler.variables + sampler.stats(state)]
    stored = dict(zip(names, sampler.sample(engine, state, steps), strict=True))
    outcome = Outcome(blocks=sampler.blocks(state))
    outcome.kernels = [kernel.describe() for entry in sampler.entries(state) for kernel in entry.kernels]
    for replica, exact in enumerate(draws):
        before, reference, after = exact[:, :CHAINS], exact[:, CHAINS:], state.values[:, replica, model.parameters].T
        assert np.isfinite(log_density(model, after)).all(), "a chain has left the support"
        if replica == 0:
            np.testing.assert_allclose(stored["logp"][:, -1], log_density(model, after), 1e-7, 1e-7)
        change = features(model, after, reference) - features(model, before, reference)
        z = change.sum(axis=1) / np.sqrt(np.maximum((change**2).sum(axis=1), 1e-12))
        changed = ~np.isclose(after, before, 1e-9, 0)[np.ptp(before, axis=1) > 1e-9 * abs(before).max(axis=1)]
        outcome.largest_z = max(outcome.largest_z, float(abs(z).max()))
        outcome.moved = min(outcome.moved, float(changed.mean(axis=1).min()))
    return outcome


def assert_invariant(target: Target, scheme: str, steps: int = STEPS) -> Outcome:
    outcome = step_from_exact_draws(target, scheme, steps)
    assert outcome.largest_z < LARGEST_Z, f"the distribution has moved: {outcome}"
    assert outcome.moved > 0.1, f"the chains have not moved: {outcome}"
    return outcome


# Skewed, bounded and correlated at once, with a bound that moves, and with data for temperatures to act on.
AWKWARD = Target(
    "a ~ gamma(3, 2); p ~ beta(2, 4); b ~ normal(2 * a, 1, lower=p); y ~ normal(b - a, 1.5)", data="{y: [0.5, 2]}"
)

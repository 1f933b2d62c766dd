"""What a run is compared with: independent draws, the exact answer, or a run of an unrelated kernel."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from mhcli.arrays import Array
from mhcli.auto import build_sampler
from mhcli.density.log_density import kept_elements
from mhcli.density.stored_draws import points_at_once
from mhcli.errors import MhcliError
from mhcli.exact import TooLarge, exact_answer
from mhcli.graph.nodes import slots
from mhcli.model.model import Model
from mhcli.model.selection import describe
from mhcli.prediction.observed import observations, written_terms
from mhcli.prediction.simulation import PriorSimulation
from mhcli.sampling.sampler import Sampler
from mhcli.verify.windows import Watched, Window

_PROBABILITIES = np.array([0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97])
_GROUPS, _MOST_DRAWS, _SIMULATED_NUMBERS = 256, 2**18, 2**23
_QUANTILE_SAMPLE, _ROUGH = 20_000, 1e-3
_MOVED_TOGETHER, _MOST_DIVERGENT = 8, 1e-3
# The standard error, as a share of the standard deviation, at which an estimate is precise enough.
PRECISION = 0.02


@dataclass(frozen=True)
class Reference:
    """Known probabilities that a column of a window is at most a threshold."""

    method: Literal["simulation", "exact", "kernel"]
    description: str
    columns: Array
    thresholds: Array
    probabilities: Array
    errors: Array
    degrees: float = np.inf
    # A run with divergences may have missed some of the mass, so to differ from it proves nothing.
    is_doubtful: bool = False

    def estimates(self, window: Window) -> tuple[Array, Array]:
        return _shares(window, self.columns, self.thresholds)

    @property
    def spreads(self) -> Array:
        return np.asarray(np.sqrt(np.maximum(self.probabilities * (1 - self.probabilities), 1e-3)))


def _shares(window: Window, columns: Array, thresholds: Array) -> tuple[Array, Array]:
    means, errors = np.empty((2, len(columns)))
    for column in np.unique(columns):
        own = columns == column
        means[own], errors[own] = window.means(window.values[:, :, column, None] <= thresholds[own])
    return means, errors


def _from_draws(method: Literal["simulation", "kernel"], description: str, window: Window) -> Reference:
    sample = window.values.reshape(-1, window.values.shape[2])
    quantiles = np.quantile(sample[:: 1 + len(sample) // _QUANTILE_SAMPLE], _PROBABILITIES, axis=0, method="lower")
    columns, thresholds = _distinct(list(quantiles.T))
    shares = _shares(window, columns, thresholds)
    return Reference(method, description, columns, thresholds, *shares, len(window.values) - 1)


def _distinct(quantiles: list[Array]) -> tuple[Array, Array]:
    """Each threshold is raised a hair, so that rounding cannot split a discrete value."""
    distinct = [np.unique(each) for each in quantiles]
    thresholds = np.concatenate(distinct)
    return np.repeat(np.arange(len(distinct)), [len(each) for each in distinct]), thresholds + 1e-12 * abs(thresholds)


def references(
    sampler: Sampler, watched: Array, kinds: set[str], allow_code: bool, threads: int | None
) -> Iterator[Reference]:
    """One that is exact, or else each run of other kernels that converges. `kinds` are the kernels under test."""
    sampled = [name for name, each in sampler.model.variables.items() if each.free.any()]
    seed = sampler.seed ^ 1
    loaded = sampler.loaded.replace(log_tilt=None, keep=sampled, seed=seed)
    model = Model(loaded, allow_code)
    found = _simulated(model, watched, seed) or _exact(model, watched)
    if found is not None:
        yield found
        return
    for blocks in _other_schemes(model, kinds, may_be_auto=bool(sampler.spec.blocks) or not sampler.schemes.is_auto):
        try:
            other = build_sampler(
                loaded.replace(blocks=blocks, proposal="auto", scan="systematic", burn_in="auto"), allow_code
            )
            found = _sampled(Watched(other, watched, threads, is_reference=True), kinds)
        except MhcliError:  # This kernel does not suit the model; the next may.
            continue
        if found is not None:
            yield found


def _simulated(model: Model, watched: Array, seed: int) -> Reference | None:
    if observations(model) or written_terms(model):
        return None
    generator = np.random.default_rng(seed)
    try:
        with model.graph.temporarily():
            prior = PriorSimulation(model, [slots(watched), *(factor.log_density for factor in model.factors)])
            count = max(min(_MOST_DRAWS, _SIMULATED_NUMBERS // model.graph.size) // _GROUPS, 16) * _GROUPS
            step, parts = points_at_once(model), []
            for done in range(0, count, step):
                values, *densities = prior.run(min(step, count - done), generator)
                parts.append(np.vstack([values, sum(each.sum(axis=0) for each in densities)]))
    except MhcliError:
        return None
    values = np.hstack(parts).T.reshape(_GROUPS, count // _GROUPS, -1)
    if not np.isfinite(values).all():
        return None
    description = f"{count:,} independent draws from the target"
    return _from_draws("simulation", description, Window(values, np.ones(values.shape[:2])))


def _exact(model: Model, watched: Array) -> Reference | None:
    try:
        answer = exact_answer(model)
    except TooLarge:
        return None
    if answer.error > _ROUGH:
        return None
    rows = {name: row for row, name in enumerate(answer.variables)}
    chosen = np.array([rows[model.element_at(int(slot))] for slot in watched])
    circles = {rows[name]: circle for name, circle in kept_elements(model).circles.items()}

    def weighted() -> Iterator[tuple[Array, Array]]:
        """A chain's angles lie between the declared ends, where the answer's are unrolled about their mean."""
        for values, weights in answer.weighted():
            for row, circle in circles.items():
                values[row] = circle.about((circle.lower + circle.upper) / 2, values[row])
            yield values, weights

    sample, generator = [], np.random.default_rng(0)
    for values, weights in weighted():
        sample.append(np.repeat(values[chosen], generator.poisson(weights * _QUANTILE_SAMPLE), axis=1))
    columns, thresholds = _distinct(list(np.quantile(np.hstack(sample), _PROBABILITIES, axis=1, method="lower").T))
    shares = np.zeros(len(columns))
    for values, weights in weighted():
        shares += [weights @ (values[row] <= at) for row, at in zip(chosen[columns], thresholds, strict=True)]
    description = f"the exact answer, by {answer.method}"
    return Reference("exact", description, columns, thresholds, shares, np.zeros(len(columns)))


def _other_schemes(model: Model, kinds: set[str], may_be_auto: bool) -> Iterator[list[dict[str, Any]]]:
    """In order of promise. The empty one is `auto`, which may turn out to choose the kernels under test."""
    discrete = model.is_discrete(model.parameters)
    counts, real = (describe(model, model.parameters[chosen]) for chosen in (discrete, ~discrete))
    steps = [kind for kind in ("gibbs", "random_walk") if kind not in kinds] or ["slice"]
    related = kinds | ({"nuts"} if "hmc" in kinds else set())
    apart = len(model.parameters) > _MOVED_TOGETHER
    moves: list[dict[str, Any]] = [
        {"proposal": {"kind": kind, "target_acceptance": 0.9}} if kind == "nuts" else {"proposal": kind, "each": apart}
        for kind in ("nuts", "slice", "random_walk")
        if kind not in related
    ]
    schemes = [
        [{"update": counts, "each": True, "proposal": step}] * bool(counts) + [{"update": real, **move}] * bool(real)
        for move in (moves if real else [{}])
        for step in (steps if counts else [""])
    ]
    yield from schemes[:1]
    if may_be_auto:
        yield []
    yield from schemes[1:2]


def _sampled(run: Watched, tested: set[str]) -> Reference | None:
    """None unless the run converges."""
    kinds = list(dict.fromkeys(entry.kind for entry in run.sampler.entries(run.population.state)))
    if set(kinds) <= tested:
        return None
    shared = [kind for kind in kinds if kind in tested]
    description = f"a run of {', '.join(kinds)}" + f" (which shares {', '.join(shared)} with it)" * bool(shared)
    while True:
        window = run.next_window()
        if run.divergent_share > _MOST_DIVERGENT:
            return None
        found = _from_draws("kernel", description, window)
        is_last, is_precise = not run.may_go_on, (found.errors <= PRECISION * found.spreads).all()
        if (is_last or is_precise) and window.is_mixed:
            return replace(found, is_doubtful=run.divergent_share > 0)
        if is_last:
            return None

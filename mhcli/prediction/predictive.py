"""Prior and posterior predictive draws."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.density.stored_draws import Spool, StoredParameters, points_at_once
from mhcli.diagnostics.weights import load_weights
from mhcli.distributions.censored import Censored
from mhcli.draws import Draws
from mhcli.draws.circles import Circle
from mhcli.errors import InputError, Place
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.nodes import slots
from mhcli.language.values import label_text
from mhcli.model.model import Model
from mhcli.model.variables import Factor, sampled_slots
from mhcli.prediction.censoring import true_ranges
from mhcli.prediction.extension import Fit
from mhcli.prediction.new_data import new_rows
from mhcli.prediction.observed import observations, written_terms
from mhcli.prediction.plan import Plan, planned
from mhcli.prediction.rows import fitted_rows
from mhcli.prediction.simulation import PriorSimulation, Simulation
from mhcli.prediction.written import how_to_observe, misnormalised
from mhcli.spec import Data

# The states at which readings of the spec are compared.
_POINTS = 4
_MOST, _FEWEST, _NUMBERS = 1000, 40, 4_000_000


@dataclass(frozen=True)
class Prediction:
    draws: Draws
    # The data beside which each predicted variable belongs, where there is any. NaN where a value is not known.
    observed: dict[str, Array]
    notes: list[str]


def prior_predictive(
    model: Model, count: int, seed: int, *, new: Data | None = None, new_origin: str = "data"
) -> Prediction:
    """One chain of independent draws: the responses, and the variables that they were drawn from."""
    plan = _plan(model, None, "", new, new_origin)
    plan.show(plan.model.variables.values())
    if not plan.results:
        raise InputError("there is no variable to draw", model.loaded.place("target"))
    simulation, generator = PriorSimulation(plan.model, list(plan.results.values())), np.random.default_rng(seed)
    step = points_at_once(plan.model)
    pieces = (simulation.run(min(step, count - done), generator) for done in range(0, count, step))
    return _collected(plan, pieces, (1, count), {"predictive": "prior", "seed": seed}, {})


def posterior_predictive(
    fitted: Model, draws: Draws, origin: str, seed: int, *, new: Data | None = None, new_origin: str = "data"
) -> Prediction:
    """One replicate of the responses for each draw, which keeps its weight."""
    if not observations(fitted):
        problem = "the model observes nothing with ~, so there is nothing to predict"
        raise InputError(problem, Place(origin), how_to_observe(fitted))
    plan = _plan(fitted, draws, origin, new, new_origin)
    plan.check_new_elements()
    if new is not None:
        plan.show_beside(_stored(plan.rows.fit.model, draws))
    simulation, generator = Simulation(plan.model, plan.drawn, list(plan.results.values())), np.random.default_rng(seed)
    stored = StoredParameters(plan.rows.fit.model, draws, plan.in_fit[simulation.inputs], origin)
    pieces = (simulation.run(piece, generator) for piece in stored.pieces(points_at_once(plan.model)))
    weights = {key: array for key, array in draws.stats.items() if key == "log_weight"}
    return _collected(plan, pieces, (draws.chains, draws.draws), {"predictive": "posterior", "seed": seed}, weights)


def _plan(model: Model, draws: Draws | None, origin: str, new: Data | None, new_origin: str) -> Plan:
    fit = Fit.of(model, lambda traced: _from_prior(traced) if draws is None else _from_run(traced, draws, origin))
    plan = planned(fitted_rows(fit) if new is None else new_rows(fit, new, new_origin, from_prior=draws is None))
    for each in written_terms(model):
        plan.notes.append(
            f"{each.title} gives no way to draw data, and is left out. {how_to_observe(model, each) or ''}".strip()
        )
    if any(each.distribution and each.distribution.is_written for each in fit.model.factors):
        plan.notes += misnormalised(fit.model, fit.points).values()
    censored = (each.name for each in observations(model) if isinstance(each.factor.distribution, Censored))
    plan.notes += [
        f"The draws of '{name}' are true values, where the data has censored ones." for name in dict.fromkeys(censored)
    ]
    return plan


def unnormalised_at_draws(model: Model, draws: Draws, origin: str) -> dict[Factor, str]:
    is_written = any(each.distribution and each.distribution.is_written for each in model.factors)
    return misnormalised(model, _from_run(model, draws, origin)) if is_written else {}


def _stored(model: Model, draws: Draws) -> Array:
    """The slots of the parameters that the run kept whole."""
    names = {
        name
        for name, each in model.variables.items()
        if name in draws.variables and draws.variables[name].shape[2:] == each.shape
    }
    names |= {name for name in model.variables if f"{name}_missing" in draws.variables}
    return np.setdiff1d(
        np.concatenate([[ZERO_SLOT], *(model.variables[name].free.ravel() for name in names)]), ZERO_SLOT
    )


def _from_run(model: Model, draws: Draws, origin: str) -> Array:
    """A parameter that was not kept gets values that suit most supports. Nothing that is predicted can depend on it."""
    points = np.random.default_rng(0).uniform(0.3, 0.7, (len(model.parameters), _POINTS))
    is_kept = np.isin(model.parameters, _stored(model, draws))
    picked = _picked(draws, np.linspace(0, draws.chains * draws.draws - 1, _POINTS).astype(np.int64))
    points[is_kept] = next(StoredParameters(model, picked, model.parameters[is_kept], origin).pieces(_POINTS))
    return points


def _from_prior(model: Model) -> Array:
    """A missing value need not be drawn for this, and may not be drawable."""
    points = np.ones((len(model.parameters), _POINTS))
    declared = [each.free.ravel() for each in model.variables.values() if each.role == "parameter"]
    is_declared = np.isin(model.parameters, np.concatenate([[ZERO_SLOT], *declared]))
    simulation = Simulation(model, model.parameters[is_declared], [slots(model.parameters[is_declared])])
    (points[is_declared],) = simulation.run(np.ones((len(simulation.inputs), _POINTS)), np.random.default_rng(0))
    return points


def _picked(draws: Draws, positions: Array) -> Draws:
    """Some of the draws, as one chain."""
    chains, steps = np.divmod(positions, draws.draws)
    variables = {name: np.asarray(array[chains, steps])[None] for name, array in draws.variables.items()}
    return replace(draws, variables=variables, stats={})


def _collected(
    plan: Plan, pieces: Iterable[list[Array]], shape: tuple[int, int], meta: dict[str, object], stats: dict[str, Array]
) -> Prediction:
    spools = {name: Spool((*shape, *node.shape)) for name, node in plan.results.items()}
    undefined, notes = dict.fromkeys(spools, 0), plan.notes
    for piece in pieces:
        for (name, spool), values in zip(spools.items(), piece, strict=True):
            spool.append(values)
            undefined[name] += int((~np.isfinite(values)).sum())
    notes += [f"{count:,} draws of '{name}' are infinite or undefined." for name, count in undefined.items() if count]
    variables = {name: spool.finish() for name, spool in spools.items()}
    labels, circular = {}, {}
    for name, array in variables.items():
        exact = not undefined[name] and not isinstance(array, np.memmap) and np.abs(array).max() < 2**53
        if plan.results[name].is_integer and exact:
            variables[name] = array.astype(np.int64)
        if (variable := plan.model.variables.get(name)) is None:
            continue
        if circles := plan.model.circles.among(sampled_slots(plan.results[name])):
            circular[name] = circles
        if any(axis is not None for axis in variable.labels):
            labels[name] = [None if axis is None else list(map(label_text, axis.tolist())) for axis in variable.labels]
    meta = {**meta, "constant": plan.constant} | ({"circular": circular} if circular else {})
    return Prediction(Draws(variables, stats, labels, meta=meta), plan.observed, notes)


class Replicated(NamedTuple):
    """The ends between which each observed value lies, and a replicate of them all in each row."""

    lower: Array
    upper: Array
    replicates: Array


def replicates(model: Model, draws: Draws, origin: str, seed: int) -> tuple[dict[str, Replicated], list[str]]:
    """For each response; and the notes on drawing them."""
    size = sum(factor.log_density.size for factor in model.factors if factor.role == "likelihood")
    count = max(min(_MOST, _NUMBERS // max(size, 1)), _FEWEST)
    weights = load_weights(draws)
    mass = np.arange(1, draws.chains * draws.draws + 1) if weights is None else np.cumsum(weights)
    picked = _picked(draws, np.searchsorted(mass, (np.arange(count) + 0.5) / count * mass[-1]))
    found = posterior_predictive(model, picked, origin, seed)
    pairs = {}
    for name, observed in found.observed.items():
        known = np.isfinite(observed.ravel())
        known[found.draws.meta["constant"].get(name, [])] = False
        arrays = [each.ravel()[known] for each in true_ranges(model, name, observed)]
        arrays.append(found.draws.variables[name].reshape(count, -1)[:, known])
        for _, *ends in found.draws.meta.get("circular", {}).get(name, [])[:1]:
            circle = Circle(*ends)
            arrays = [circle.about(circle.centre(arrays[0]), each) for each in arrays]
        pairs[name] = Replicated(*arrays)
    return pairs, found.notes

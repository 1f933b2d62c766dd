"""Prior and posterior predictive draws."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mhcli.arrays import Array
from mhcli.density.stored_draws import Spool, StoredParameters, points_at_once
from mhcli.diagnostics.weights import load_weights
from mhcli.distributions.censored import Censored
from mhcli.draws import Draws
from mhcli.errors import InputError, Place
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.nodes import Node, slots
from mhcli.language.values import label_text, numbered_from
from mhcli.model.model import Model
from mhcli.model.variables import Factor, sampled_slots
from mhcli.prediction.centres import category_codes
from mhcli.prediction.extension import Fit
from mhcli.prediction.groups import Population, columns_behind, group_effects
from mhcli.prediction.new_data import new_rows
from mhcli.prediction.observed import observations, observed_columns, own_labels, written_terms
from mhcli.prediction.plan import Plan, planned
from mhcli.prediction.rows import fitted_rows
from mhcli.prediction.simulation import PriorSimulation, Simulation
from mhcli.prediction.written import how_to_observe, misnormalised
from mhcli.spec import Data

# The states at which readings of the spec are compared.
_POINTS = 4


@dataclass(frozen=True)
class Prediction:
    draws: Draws
    # The data beside which each predicted variable belongs, where there is any. NaN where a value is not known.
    observed: dict[str, Array]
    notes: list[str]
    # The variables that the model observes, and for each that is a category the names of its outcomes.
    responses: list[str]
    categories: dict[str, dict[int, str]]
    # For each variable whose first axis is the rows of a table: how many rows the fit had there.
    tables: dict[str, int]
    # The data that the responses depend on. What only says which values are censored is not among it.
    predictors: list[str]


def prior_predictive(
    model: Model,
    count: int,
    seed: int,
    *,
    new: Data | None = None,
    new_origin: str = "data",
    population: bool = False,
    named: Collection[str] = (),
) -> Prediction:
    """One chain of independent draws: the responses, and the variables that they were drawn from."""
    plan = _plan(model, None, "", new, new_origin, population)
    plan.show(plan.model.variables.values(), named)
    if not plan.results:
        raise InputError("there is no variable to draw", model.loaded.place("target"))
    simulation = PriorSimulation(plan.model, list(plan.results.values()), fixed=plan.fixed)
    step, generator = points_at_once(plan.model), np.random.default_rng(seed)
    pieces = (simulation.run(min(step, count - done), generator) for done in range(0, count, step))
    return _collected(plan, pieces, (1, count), {"predictive": "prior", "seed": seed}, {})


def posterior_predictive(
    fitted: Model,
    draws: Draws,
    origin: str,
    seed: int,
    *,
    new: Data | None = None,
    new_origin: str = "data",
    population: bool = False,
    named: Collection[str] = (),
) -> Prediction:
    """One replicate of the responses for each draw, which keeps its weight.

    Definitions come with new data, or if any variable is `named`.
    """
    require_responses(fitted, origin)
    plan = _plan(fitted, draws, origin, new, new_origin, population)
    plan.check_new_elements()
    if new is not None or named:
        plan.show_beside(_stored(plan.rows.fit.model, draws), named)
    pieces = simulated(plan, list(plan.results.values()), draws, origin, seed)
    weights = {key: array for key, array in draws.stats.items() if key == "log_weight"}
    return _collected(plan, pieces, (draws.chains, draws.draws), {"predictive": "posterior", "seed": seed}, weights)


def require_responses(model: Model, origin: str) -> None:
    if not observations(model):
        problem = "the model observes nothing with ~, so there is nothing to predict"
        raise InputError(problem, Place(origin), how_to_observe(model))


def simulated(plan: Plan, results: Sequence[Node], draws: Draws, origin: str, seed: int) -> Iterable[list[Array]]:
    """Some expressions of the plan's model, for a few draws at a time."""
    simulation, generator = Simulation(plan.model, plan.drawn, results, plan.fixed), np.random.default_rng(seed)
    stored = StoredParameters(plan.rows.fit.model, draws, plan.in_fit[simulation.inputs], origin)
    return (simulation.run(piece, generator) for piece in stored.pieces(points_at_once(plan.model)))


def fit_of(model: Model, draws: Draws | None, origin: str) -> Fit:
    return Fit.of(model, lambda traced: _from_prior(traced) if draws is None else _from_run(traced, draws, origin))


def _plan(model: Model, draws: Draws | None, origin: str, new: Data | None, new_origin: str, is_typical: bool) -> Plan:
    fit = fit_of(model, draws, origin)
    population = Population.of(fit, group_effects(fit) if is_typical else ())
    rows = fitted_rows(fit, population) if new is None else new_rows(fit, new, new_origin, population, draws is None)
    plan = planned(rows)
    plan.notes += [population.note()] * is_typical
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


def evenly_weighted(draws: Draws, count: int) -> Draws:
    """This many, spread over the run in proportion to its weights."""
    weights = load_weights(draws)
    mass = np.arange(1, draws.chains * draws.draws + 1) if weights is None else np.cumsum(weights)
    return _picked(draws, np.searchsorted(mass, (np.arange(count) + 0.5) / count * mass[-1]))


def categories_of(model: Model) -> dict[str, dict[int, str]]:
    """For each response whose outcomes are categories, the name that goes with each number."""
    found: dict[str, dict[int, str]] = {}
    for each in observations(model):
        codes = category_codes(each.factor.distribution) if each.factor.distribution else range(0)
        if len(codes) > len(found.get(each.name, ())):
            levels = model.columns.levels.get(each.column or "", np.array(codes))
            found[each.name] = dict(zip(codes, map(label_text, levels.tolist()), strict=False))
    return found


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
        variable = plan.model.variables.get(name)
        if variable and (circles := plan.model.circles.among(sampled_slots(plan.results[name]))):
            circular[name] = circles
        own = own_labels(plan.model, variable) if variable else ()
        own = numbered_from(plan.model.names.first_index, array.shape[2:], own)
        if any(axis is not None for axis in own):
            labels[name] = [None if axis is None else list(map(label_text, axis.tolist())) for axis in own]
    meta = {**meta, "constant": plan.constant} | ({"circular": circular} if circular else {})
    found, categories = Draws(variables, stats, labels, meta=meta), categories_of(plan.rows.fit.model)
    return Prediction(found, plan.observed, notes, plan.responses, categories, plan.tables(), _predictors(plan))


def _predictors(plan: Plan) -> list[str]:
    model = plan.rows.fit.model
    seen = [each for each in observations(model) if each.name in plan.responses]
    read = columns_behind(model, [tree for each in seen for tree in each.statement.trees], ())
    own = {key for each in seen for key in observed_columns(model, each)}
    return [key for key, array in model.used_data.items() if array.ndim and key in read - own]

"""Prior and posterior predictive draws."""

import ast
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from mhcli.arrays import Array
from mhcli.density.stored_draws import Spool, StoredParameters, points_at_once
from mhcli.diagnostics.weights import load_weights
from mhcli.draws import Draws
from mhcli.errors import InputError, Place
from mhcli.graph import nodes
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.interpreter import constant_value
from mhcli.graph.nodes import Node
from mhcli.language.parser import shown
from mhcli.language.values import label_text
from mhcli.model.model import Model
from mhcli.model.variables import Variable
from mhcli.prediction.new_data import NewRows, fitted_slots, new_rows
from mhcli.prediction.observed import Observation, column_of, columns_read, observations, requirements, written_terms
from mhcli.prediction.simulation import (
    CircularError,
    PriorSimulation,
    Simulation,
    blanked,
    slots_of_columns,
    with_fixed_summaries,
    with_values,
)
from mhcli.spec import Data, LoadedSpec

_INVERSES: dict[str, Callable[..., Node]] = {"log": nodes.exp, "log1p": nodes.expm1, "logit": nodes.expit}
_MOST, _FEWEST, _NUMBERS = 1000, 40, 4_000_000


@dataclass(frozen=True)
class Prediction:
    draws: Draws
    # The data beside which each predicted variable belongs, where there is any. NaN where a value is not known.
    observed: dict[str, Array]
    notes: list[str]


@dataclass
class _Plan:
    """A model whose responses are unknowns, and what to store of it."""

    model: Model
    drawn: Array
    results: dict[str, Node] = field(default_factory=dict)
    observed: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def prior_predictive(
    model: Model, count: int, seed: int, *, new: Data | None = None, new_origin: str = "data", allow_code: bool = False
) -> Prediction:
    """One chain of independent draws: the responses, and the variables that they were drawn from."""
    plan = _plan(model, None if new is None else new_rows(model, new, new_origin, allow_code), allow_code)
    plan.results |= {each.name: each.value for each in _shown_variables(plan)}
    if not plan.results:
        raise InputError("there is no variable to draw", model.loaded.place("target"))
    simulation, generator = PriorSimulation(plan.model, list(plan.results.values())), np.random.default_rng(seed)
    step = points_at_once(plan.model)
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
    allow_code: bool = False,
) -> Prediction:
    """One replicate of the responses for each draw, which keeps its weight."""
    if not observations(fitted):
        raise InputError("the model observes nothing with ~, so there is nothing to predict", Place(origin))
    rows = None if new is None else new_rows(fitted, new, new_origin, allow_code)
    plan = _plan(fitted, rows, allow_code)
    model = plan.model
    missing = {name for name, each in model.variables.items() if each.role == "missing"}
    in_fit = fitted_slots(fitted, model, set() if rows is None else rows.by_row | missing)
    unseen = np.setdiff1d(model.parameters[in_fit[model.parameters] == ZERO_SLOT], plan.drawn)
    drawn = np.concatenate([plan.drawn, unseen])
    plan.notes += _unseen_notes(model, unseen, drawn)
    if rows is not None:
        plan.results |= _beside_new_rows(plan, draws, drawn)
    simulation, generator = Simulation(model, drawn, list(plan.results.values())), np.random.default_rng(seed)
    stored = StoredParameters(fitted, draws, in_fit[simulation.inputs], origin)
    pieces = (simulation.run(piece, generator) for piece in stored.pieces(points_at_once(model)))
    weights = {key: array for key, array in draws.stats.items() if key == "log_weight"}
    return _collected(plan, pieces, (draws.chains, draws.draws), {"predictive": "posterior", "seed": seed}, weights)


def _plan(fitted: Model, rows: NewRows | None, allow_code: bool) -> _Plan:
    base = fitted if rows is None else rows.model
    loaded = with_fixed_summaries(fitted) if rows is None else base.loaded
    seen = observations(base)
    columns, absent = {each.column for each in seen if each.column}, set() if rows is None else rows.absent
    gaps = set() if rows is None else rows.with_gaps
    if rows is not None:
        # What the new data gives is an input, unless nothing else would be predicted.
        inputs = {key for each in seen for key in columns_read(base, [each.statement.right]) - {each.column}}
        columns = columns & absent if absent or gaps else columns - inputs or columns
    try:
        plan = _blanked_plan(base, loaded, columns, gaps, allow_code)
    except InputError:
        # A response that also picks rows, say, or that is its own neighbour's predictor, cannot be an unknown.
        plan = _blanked_plan(base, loaded, set(), gaps, allow_code)
    plan.notes += rows.notes if rows else []
    for each in observations(plan.model):
        if each.column is None or (each.column in columns and each.name not in plan.observed):
            _add_conditional(plan, each, absent)
    for name in list(plan.observed):
        if column_of(base, name) in absent:
            del plan.observed[name]
    plan.notes += [f"{each.title} gives no way to draw data, and is left out." for each in written_terms(base)]
    return plan


def _blanked_plan(base: Model, loaded: LoadedSpec, columns: set[str], gaps: set[str], allow_code: bool) -> _Plan:
    model = Model(with_values(loaded, blanked(base, columns)), allow_code)
    plan = _Plan(model, slots_of_columns(model, columns | gaps))
    for name, variable in model.variables.items():
        if variable.role == "missing" and (key := column_of(model, name)) in columns | gaps:
            plan.results[name], plan.observed[name] = variable.value, base.loaded.data.values[key]
    with model.graph.temporarily():
        Simulation(model, plan.drawn, list(plan.results.values()))
    return plan


def _add_conditional(plan: _Plan, observation: Observation, absent: set[str]) -> None:
    """Draw what a statement observes from its distribution as it stands, with the data left in place."""
    model, factor, statement = plan.model, observation.factor, observation.statement
    assert factor.distribution is not None and factor.value is not None and statement.left is not None
    if not factor.distribution.proper:
        raise InputError(f"in {factor.title}: nothing can be drawn from a flat distribution", factor.place)
    own, read = columns_read(model, [statement.left]), columns_read(model, [statement.right, *statement.clauses])
    unknown = {column_of(model, name) for name in plan.results if name in model.variables}
    if needed := sorted(read & absent - unknown):
        raise CircularError(f"{factor.title} needs the values of '{needed[0]}', which the new data lacks", factor.place)
    name = shown(statement.left)
    name += f" ({len(plan.results)})" if name in plan.results else ""
    if own & read:
        plan.notes.append(f"Each value of {name} is drawn given the other observed values, not given simulated ones.")
    shape = factor.value.shape if statement.clauses else factor.value.shape[1:]
    drawn = factor.distribution.draw(factor.batch).with_shape(factor.value.shape).reshape(shape)
    plan.results[name] = drawn
    if factor.value.is_data and not own & absent:
        plan.observed[name] = constant_value(model.graph, factor.value).reshape(shape)
    match statement.left:
        case ast.Call(func=ast.Name(id=function), args=[ast.Name(id=inner)]) if function in _INVERSES:
            plan.results.setdefault(inner, _INVERSES[function](drawn))


def _shown_variables(plan: _Plan) -> list[Variable]:
    return [
        each
        for each in plan.model.variables.values()
        if each.role != "constant" and each.value.size and each.name[0] != "_" and each.name not in plan.results
    ]


def _beside_new_rows(plan: _Plan, draws: Draws, drawn: Array) -> dict[str, Node]:
    """The definitions, such as a mean for each row, and the parameters that gained elements."""
    model, known = plan.model, np.zeros(plan.model.graph.size, bool)
    known[drawn] = True
    for name in draws.variables.keys() & model.variables.keys():
        known[model.variables[name].free] = True
    return {
        each.name: each.value
        for each in _shown_variables(plan)
        if (each.role == "definition" or np.isin(each.free, drawn).any())
        and not model.graph.depends_on(each.value, model.parameters[~known[model.parameters]])
    }


def _unseen_notes(model: Model, unseen: Array, drawn: Array) -> list[str]:
    for factor in requirements(model):
        if model.graph.depends_on(factor.log_density, drawn):
            raise InputError(f"{factor.title} limits values that would have to be drawn anew", factor.place)
    notes = []
    for variable in model.variables.values():
        if len(positions := np.flatnonzero(np.isin(variable.free, unseen))):
            names = ", ".join(variable.element(int(each)) for each in positions[:3])
            more = f" and {len(positions) - 3:,} more" if len(positions) > 3 else ""
            notes.append(f"Not in the fit, so drawn from the prior given the fitted parameters: {names}{more}.")
    return notes


def _collected(
    plan: _Plan, pieces: Iterable[list[Array]], shape: tuple[int, int], meta: dict[str, object], stats: dict[str, Array]
) -> Prediction:
    spools = {name: Spool((*shape, *node.shape)) for name, node in plan.results.items()}
    undefined, notes = dict.fromkeys(spools, 0), plan.notes
    for piece in pieces:
        for (name, spool), values in zip(spools.items(), piece, strict=True):
            spool.append(values)
            undefined[name] += int((~np.isfinite(values)).sum())
    notes += [f"{count:,} draws of '{name}' are infinite or undefined." for name, count in undefined.items() if count]
    variables = {name: spool.finish() for name, spool in spools.items()}
    labels, constant = {}, {}
    for name, array in variables.items():
        exact = not undefined[name] and not isinstance(array, np.memmap) and np.abs(array).max() < 2**53
        if plan.results[name].is_integer and exact:
            variables[name] = array.astype(np.int64)
        if (variable := plan.model.variables.get(name)) is None:
            continue
        if any(axis is not None for axis in variable.labels):
            labels[name] = [None if axis is None else list(map(label_text, axis.tolist())) for axis in variable.labels]
        if variable.role == "missing" and not variable.free.all():
            constant[name] = np.flatnonzero(variable.free == ZERO_SLOT).tolist()
    return Prediction(Draws(variables, stats, labels, meta={**meta, "constant": constant}), plan.observed, notes)


def replicates(
    model: Model, draws: Draws, origin: str, seed: int, allow_code: bool = False
) -> tuple[dict[str, tuple[Array, Array]], list[str]]:
    """For each response, its observed values and a replicate of them in each row; and the notes on drawing them."""
    size = sum(factor.log_density.size for factor in model.factors if factor.role == "likelihood")
    count = max(min(_MOST, _NUMBERS // max(size, 1)), _FEWEST)
    weights = load_weights(draws)
    mass = np.arange(1, draws.chains * draws.draws + 1) if weights is None else np.cumsum(weights)
    chains, steps = np.divmod(np.searchsorted(mass, (np.arange(count) + 0.5) / count * mass[-1]), draws.draws)
    picked = {name: np.asarray(array[chains, steps])[None] for name, array in draws.variables.items()}
    found = posterior_predictive(model, replace(draws, variables=picked, stats={}), origin, seed, allow_code=allow_code)
    pairs = {}
    for name, observed in found.observed.items():
        known = np.isfinite(observed.ravel())
        known[found.draws.meta["constant"].get(name, [])] = False
        pairs[name] = observed.ravel()[known], found.draws.variables[name].reshape(count, -1)[:, known]
    return pairs, found.notes

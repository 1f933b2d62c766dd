"""Which parameters are group effects, and what the model needs once they stand at their prior's centre.

A group effect has elements for each group, and a spread or a centre that is itself fitted. A fixed factor has the first
but not the second, and the coefficients of a spline the second but not the first.
"""

import ast
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from mhcli.arrays import Array
from mhcli.distributions.multivariate import MvNormal
from mhcli.errors import InputError
from mhcli.graph.graph import ZERO_SLOT, assignment
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.stages import Stage
from mhcli.language.parser import called, quoted_column
from mhcli.model.model import Model
from mhcli.model.variables import Factor
from mhcli.prediction.centres import centre_of
from mhcli.prediction.extension import Fit, differ
from mhcli.prediction.observed import columns_read, observations
from mhcli.prediction.simulation import Simulation
from mhcli.prediction.tracing import TracedModel

# How many of a statement's values are asked which elements they read.
_SAMPLED = 12
_NO_SLOTS = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Population:
    """Effects that are set to their prior's centre. Without any, it changes nothing."""

    effects: tuple[str, ...] = ()
    # The subscripts that then give the same for every group, and so need no group.
    neutral: set[ast.expr] = field(default_factory=set)

    @staticmethod
    def of(fit: Fit, effects: Iterable[str]) -> "Population":
        if not (names := tuple(effects)):
            return Population()
        model, state = fit.model, _centred_state(fit, names)
        picks = (each for each in _picks(model) if parameters_in(model, [each.value]) & set(names))
        return Population(names, {each for each in picks if _is_neutral(model, each, state)})

    def stages(self, model: Model) -> list[Stage]:
        found: list[Stage] = []
        for factor in (each for each in model.priors if each.name in self.effects):
            assert factor.distribution is not None and factor.slots is not None
            if (centre := centre_of(factor.distribution, factor.batch)) is None:
                raise InputError(f"in {factor.title}: the centre of this prior is not known", factor.place)
            found.append(assignment(factor.slots, factor.by_event(centre)))
        return found

    def note(self) -> str:
        if not self.effects:
            return "The model has no group effects: no parameter by group has a spread or a centre that is fitted."
        return f"Group effects that stand at their prior's centre: {', '.join(self.effects)}."


def group_effects(fit: Fit) -> dict[str, set[str]]:
    """Each, with the data that picks its elements. An effect for each row has none."""
    model = fit.model
    seen = parameters_in(model, [each.statement.right for each in observations(model)])
    grouped = {name: _hyperparameters(model, name) for name in _grouped(model)}
    # A fixed effect's prior may be scaled by the response's own sd, or be shifted by other coefficients.
    centred = {name for name, above in grouped.items() if above - seen}
    found = centred | _scaled(fit, [name for name in grouped if name not in centred and _is_about_0(model, name)])
    columns: dict[str, set[str]] = {name: set() for name in model.variables if name in found}
    for pick in _picks(model):
        for name in parameters_in(model, [pick.value]) & found:
            columns[name] |= columns_read(model, [pick.slice])
    return columns


def non_centred(fit: Fit) -> set[str]:
    """The standard vectors that a fitted scale multiplies: of groups, of a series or of a process."""
    model = fit.model
    own = (name for name in _vectors(model) if not _hyperparameters(model, name) and _is_about_0(model, name))
    return _scaled(fit, list(own))


def parameters_in(model: TracedModel, trees: Iterable[ast.AST], ends: Collection[ast.expr] = ()) -> set[str]:
    """Those that these expressions read, directly or through definitions."""
    names = (each for each in model.reached_from(trees, set(ends)) if isinstance(each, ast.Name))
    found = {each.id for each in names if not model.traces[each].is_looped}
    return {name for name in found if name in model.variables and model.variables[name].role == "parameter"}


def columns_behind(model: TracedModel, trees: Iterable[ast.AST], skipped: Collection[ast.expr]) -> set[str]:
    """The data that these expressions read, and that the priors of their parameters do."""
    parts, known = list(trees), set[str]()
    while fresh := parameters_in(model, parts, skipped) - known:
        known |= fresh
        parts += [each.right for name in fresh for each in model.names.about[name]]
    return columns_read(model, parts, skipped)


def _hyperparameters(model: TracedModel, name: str) -> set[str]:
    return parameters_in(model, [each.right for each in model.names.about[name] if each.kind == "sample"])


def _priors(model: Model, name: str) -> list[Factor]:
    return [each for each in model.priors if each.name == name]


def _picks(model: TracedModel) -> Iterator[ast.Subscript]:
    """The subscripts whose index comes from a column."""
    for tree in model.traces:
        if isinstance(tree, ast.Subscript) and not quoted_column(tree) and _has_column(model, tree.slice):
            yield tree


def _has_column(model: Model, tree: ast.AST, skipped: Collection[ast.AST] = ()) -> bool:
    return any(model.used_data[key].ndim for key in columns_read(model, [tree], skipped))


def _vectors(model: Model) -> Iterator[str]:
    """The continuous parameters with more than one element."""
    for name, each in model.variables.items():
        is_discrete = any(prior.distribution and prior.distribution.discrete for prior in _priors(model, name))
        if each.role == "parameter" and each.value.size > 1 and not is_discrete:
            yield name


def _grouped(model: TracedModel) -> set[str]:
    """The parameters of which each group has its own elements. A series and a process tie theirs together."""
    candidates = {name for name in _vectors(model) if name not in _hyperparameters(model, name)}
    found = {name for pick in _picks(model) for name in _elementwise(model, pick.value, set())} & candidates
    for name in list(candidates):
        if any(isinstance(each.distribution, MvNormal) and len(each.events) == 1 for each in _priors(model, name)):
            candidates.remove(name)
    readers = [each.factor for each in observations(model)] + [each for name in found for each in _priors(model, name)]
    while readers and candidates - found:
        used = _reads_by_event(model, readers.pop())
        for name in candidates - found:
            free = model.variables[name].free
            if _are_parts([each[free[free != ZERO_SLOT]] for each in used]):
                found.add(name)
                readers += _priors(model, name)
    return found


def _elementwise(model: TracedModel, tree: ast.expr, seen: set[str]) -> Iterator[str]:
    """The variables of which an expression takes element for element."""
    if isinstance(tree, ast.Name) and tree.id not in seen:
        yield tree.id
        defining = [each for each in model.names.about.get(tree.id, ()) if each.kind == "define" and not each.clauses]
        yield from (name for each in defining for name in _elementwise(model, each.right, seen | {tree.id}))
    elif isinstance(tree, ast.BinOp) and not isinstance(tree.op, ast.MatMult) and tree in model.traces:
        shape = model.traces[tree].item.shape
        for side in (each for each in (tree.left, tree.right) if each in model.traces):
            yield from _elementwise(model, side, seen) if model.traces[side].item.shape == shape else ()


def _reads_by_event(model: Model, factor: Factor) -> list[Array]:
    """For a few of its values, a flag for each slot that their distribution reads."""
    assert factor.distribution is not None
    # The density of a value may read less than its distribution does: one of a category's probabilities, say.
    node = factor.draw() if factor.is_normalised else factor.log_density
    events = np.unique(np.linspace(0, len(factor.events) - 1, _SAMPLED).astype(np.int64))
    return [Simulation(model, _NO_SLOTS, [node[int(each) : int(each) + 1]]).used for each in events]


def _are_parts(flags: list[Array]) -> bool:
    """Whether the readers fall into groups that share no element."""
    own = [each for each in flags if each.any()]
    is_apart = [not (one & other).any() for one, other in combinations(own, 2) if (one != other).any()]
    return bool(is_apart) and all(is_apart)


def _is_about_0(model: Model, name: str) -> bool:
    centres = (centre_of(each.distribution, each.batch) for each in _priors(model, name) if each.distribution)
    return all(each is not None and each.equals(0) for each in centres)


def _scaled(fit: Fit, candidates: list[str]) -> set[str]:
    """Those that a fitted scale multiplies: it has an effect with them, and none while they are all 0."""
    model = fit.model
    if not candidates:
        return set()

    def terms(points: Array, without: str) -> Array:
        state = Interpreter(model.graph, points, model.parameters)
        return np.vstack([state.compute(each.log_density) for each in model.factors if each.name != without])

    def matters(scale: str, zeroed: Collection[str]) -> bool:
        points = np.where(_flags(model, zeroed)[:, None], 0.0, fit.points)
        other = np.roll(points, 1, axis=1)
        # A scale that is the same in all draws would seem to do nothing.
        moved = np.where(_flags(model, [scale])[:, None], np.where(other == points, 0.9 * points, other), points)
        fitted, before, after = np.hsplit(terms(np.hstack([fit.points, points, moved]), scale), 3)
        return bool((np.isfinite(fitted) & ~(np.isfinite(before) & (before == after))).any())

    bound = _bound_to_rows(model, candidates)
    others = [name for name, each in model.variables.items() if each.role == "parameter" and name not in candidates]
    scales = [name for name in others if name not in bound and not matters(name, candidates)]
    return {
        name
        for name in candidates
        for scale in scales
        if _is_shared(model, scale, name) and matters(scale, set(candidates) - {name})
    }


def _is_shared(model: Model, scale: str, name: str) -> bool:
    return model.variables[scale].value.size < model.variables[name].value.size


def _flags(model: Model, names: Iterable[str]) -> Array:
    return np.isin(model.parameters, np.concatenate([_NO_SLOTS, *(model.variables[n].free.ravel() for n in names)]))


def _bound_to_rows(model: TracedModel, candidates: Collection[str]) -> set[str]:
    """The parameters that shape a curve, as k does in top[g] * exp(-k * t). They are no scales of top."""
    found, indices = set[str](), {pick.slice for pick in _picks(model)}
    # The factor of a covariance is a scale, whatever it is made of.
    exempt = set(model.reached_from([each for each in model.traces if called(each) == "cholesky"], set()))
    for tree in model.traces.keys() - exempt:
        is_product = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Mult | ast.Div)
        if isinstance(tree, ast.BinOp | ast.Call | ast.Compare) and not is_product:
            read = parameters_in(model, [tree], exempt)
            found |= read if read.isdisjoint(candidates) and _varies_by_row(model, tree, indices) else set()
    return found


def _varies_by_row(model: TracedModel, tree: ast.expr, indices: Collection[ast.AST]) -> bool:
    return model.traces[tree].node.size > 1 and _has_column(model, tree, indices)


def _centred_state(fit: Fit, effects: tuple[str, ...]) -> Interpreter:
    model, values = fit.model, [fit.model.variables[name].value for name in effects]
    simulation = Simulation(model, _NO_SLOTS, values, Population(effects).stages(model))
    state = Interpreter(model.graph, fit.points, model.parameters).run(simulation.steps)
    return Interpreter(model.graph, state.memory[model.parameters], model.parameters)


def _is_neutral(model: TracedModel, pick: ast.Subscript, state: Interpreter) -> bool:
    indices = pick.slice.elts if isinstance(pick.slice, ast.Tuple) else [pick.slice]
    if pick.value not in model.traces or any(isinstance(each, ast.Constant) and each.value is None for each in indices):
        return False
    values = state.compute(model.traces[pick.value].node)
    for axis, index in enumerate(indices, 1):
        first = np.broadcast_to(values.take([0], axis), values.shape).reshape(-1, state.points)
        if _has_column(model, index) and differ(first, values.reshape(first.shape)):
            return False
    return True

"""A model run forwards: rebuilt with its observations unknown, and drawn from statement by statement."""

import ast
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.distributions.ordered import Ordered
from mhcli.errors import InputError
from mhcli.graph.dependencies import needed_for
from mhcli.graph.graph import ZERO_SLOT, assignment
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.nodes import Node, where
from mhcli.graph.schedule import CycleError
from mhcli.graph.stages import Stage, expression_reads
from mhcli.language.parser import Statement, copied, is_hidden_loop, loop_names, names_in, source
from mhcli.language.values import Scope
from mhcli.model.model import Model
from mhcli.model.variables import Factor
from mhcli.prediction.gaussian import Vectors, patterns
from mhcli.prediction.observed import column_of, observations, positions_in, requirements
from mhcli.spec import LoadedSpec
from mhcli.spec.statements import Statement as Written

_SUMMARIES = ("mean", "std", "min", "max", "sum", "median")
_LEAST_SHARE, _PATIENCE = 1e-3, 20_000


def with_values(loaded: LoadedSpec, values: Mapping[str, Array]) -> LoadedSpec:
    return replace(loaded, data=replace(loaded.data, values={**loaded.data.values, **values}))


def with_fixed_summaries(model: Model) -> LoadedSpec:
    """The spec with the usual summaries of the data, such as mean(x), written in as numbers, for a model to sample."""
    values: dict[str, Array] = {}
    # A function's definition stays as it is. A statement that was parted by length stands as its parts.
    statements = [Written(each.statement.text, each.statement.place) for each in model.names.functions.by_name.values()]
    for statement in model.statements:
        fixer = _Fixer(model, statement)
        text = fixer.text()
        statements.append(Written(text if fixer.values else statement.text, statement.place))
        values |= fixer.values
    return replace(with_values(model.loaded, values), statements=statements)


class _Fixer(ast.NodeTransformer):
    def __init__(self, model: Model, statement: Statement) -> None:
        self.model, self.statement = model, statement
        self.values: dict[str, Array] = {}
        self.loops = loop_names(statement.right, *statement.clauses)

    def text(self) -> str:
        def fixed(tree: ast.expr) -> str:
            return source(self.visit(copied(tree)), inlined=True)

        statement = self.statement
        sign = {"sample": " ~ ", "define": " = ", "logp": "logp += ", "require": "require "}[statement.kind]
        # A left side that is itself a summary is what the statement observes.
        left = "" if statement.left is None else (fixed if statement.name else source)(statement.left)
        text = f"{left}{sign}({fixed(statement.right)})"
        for clause in statement.clauses:
            if not (isinstance(clause.target, ast.Name) and is_hidden_loop(clause.target.id)):
                text += f" for {ast.unparse(clause.target)} in ({fixed(clause.iter)})"
            text += "".join(f" if ({fixed(test)})" for test in clause.ifs)
        return text

    def visit_Call(self, call: ast.Call) -> ast.AST:
        name = call.func.id if isinstance(call.func, ast.Name) else None
        if not call.args or name in self.model.names.extras or names_in(call) & self.loops:
            return self.generic_visit(call)
        axes = [*call.args[1:], *(each.value for each in call.keywords)]
        over_rows = all(isinstance(axis, ast.Constant) and axis.value == 0 for axis in axes)
        if name in _SUMMARIES and over_rows and (value := self._value(call)) is not None:
            return self._stored(ast.unparse(call), value)
        return self.generic_visit(call)

    def _stored(self, key: str, value: Array) -> ast.expr:
        self.values[key] = value
        return ast.Subscript(ast.Name("data"), ast.Constant(key))

    def _value(self, call: ast.Call) -> Array | None:
        model = self.model
        try:
            with model.graph.temporarily(), model.lowering(self.statement.place, self.statement.text) as lowering:
                item = lowering.number(call, Scope())
        except InputError:  # It stands in a branch that is never taken.
            return None
        if not item.node.is_data or any(each is not None for each in item.labels) or np.isnan(item.node.table).any():
            return None
        return np.array(item.node.array[0], np.int64 if item.node.is_integer else np.float64)


def blanked(model: Model, columns: Collection[str]) -> dict[str, Array]:
    """These data variables, with NaN for every element that the model observes."""
    values = {key: np.array(model.loaded.data.values[key], np.float64) for key in columns}
    for each in observations(model):
        if each.column in values:
            values[each.column].flat[positions_in(model, each.statement, each.column).ravel()] = np.nan
    return values


def slots_of_columns(model: Model, columns: Collection[str]) -> Array:
    """The slots of the unknown elements of some data variables."""
    tables = [
        each.free.ravel()
        for each in model.variables.values()
        if each.role == "missing" and column_of(model, each.name) in columns
    ]
    slots = np.concatenate([np.zeros(0, np.int64), *tables])
    return np.asarray(slots[slots != ZERO_SLOT])


def slots_set_by(stages: Sequence[Stage]) -> Array:
    return np.concatenate([np.zeros(0, np.int64), *(stage.out.ravel() for stage in stages)])


def is_cut_to_order(factor: Factor) -> bool:
    """Whether its vectors are drawn without their order, so that those which break it must be thrown away."""
    return isinstance(factor.distribution, Ordered) and not factor.is_normalised


def has_own_draws(factor: Factor) -> bool:
    family = factor.distribution
    assert family is not None
    return family.proper or (isinstance(family, Ordered) and family.base.proper)


def is_bounded(factor: Factor) -> bool:
    return all(end.is_data and np.isfinite(end.table).all() for end in factor.bounds)


class CircularError(InputError):
    """Statements need each other's values, so no order draws them."""


class Simulation:
    """Draws the slots `drawn` from their distributions, in the order in which they need each other.

    `fixed` gives others their values. `results` are then evaluated. `inputs` are the other parameters that all this
    reads, and `used` marks every slot.
    """

    def __init__(self, model: Model, drawn: Array, results: Sequence[Node], fixed: Sequence[Stage] = ()) -> None:
        self.model, self.results = model, results
        drawn = np.setdiff1d(drawn, slots_set_by(fixed))
        overrides = [*fixed, *(stage for factor in model.priors for stage in _drawing(model, factor, drawn))]
        read = [table.ravel() for node in results for _, table in expression_reads(node.flat())]
        wanted = np.concatenate([np.zeros(0, np.int64), *read])
        try:
            self.steps = [each.stage for each in needed_for(model.graph, wanted[None], (), (), overrides).pieces]
        except CycleError as error:
            circular = np.intersect1d(error.slots, model.parameters)
            name = model.element_at(int(circular[0])) if len(circular) else "a variable"
            message = f"the distribution of {name} depends on its own value, so it cannot be drawn"
            raise CircularError(message, model.loaded.place("target")) from None
        used = np.zeros(model.graph.size, bool)
        for table in [wanted, *(table for stage in self.steps for _, table in stage.reads)]:
            used[table] = True
        self.used = used
        is_given = ~np.isin(model.parameters, np.concatenate([drawn, slots_set_by(fixed)]))
        self.inputs = model.parameters[used[model.parameters] & is_given]

    def run(self, inputs: Array, generator: np.random.Generator) -> list[Array]:
        """Each result, with the points on the last axis, for inputs of shape (slots, points)."""
        interpreter = Interpreter(self.model.graph, inputs, self.inputs, generator).run(self.steps)
        return [interpreter.value(node) for node in self.results]


def _drawing(model: Model, factor: Factor, drawn: Array) -> Iterator[Stage]:
    assert factor.slots is not None
    chosen = np.isin(factor.slots, drawn)
    is_whole = np.asarray(chosen.all(axis=1))
    if len(partial := np.flatnonzero(chosen.any(axis=1) & ~is_whole)):
        for pattern, rows in patterns(chosen[partial]):
            yield assignment(factor.slots[partial[rows]][:, pattern], Vectors(factor, partial[rows], ~pattern).draw())
    if is_whole.any():
        yield _drawing_events(model, factor, chosen & is_whole[:, None])


def _drawing_events(model: Model, factor: Factor, chosen: Array) -> Stage:
    assert factor.slots is not None
    if has_own_draws(factor):
        return assignment(factor.slots[chosen], factor.draw()[chosen])
    if factor.structure == "zero_sum":
        hint = "That takes a normal prior."
        raise InputError(f"'{factor.name}' cannot be drawn so that it sums to 0", factor.place, hint)
    lower, upper = factor.bounds
    if not is_bounded(factor):
        hint = "Give it a proper prior."
        raise InputError(f"'{factor.name}' has a flat prior, from which nothing can be drawn", factor.place, hint)
    uniform = lower + (upper - lower) * model.graph.noise("uniform", factor.slots.shape)
    return assignment(factor.slots[chosen], uniform[chosen])


class PriorSimulation:
    """Independent draws of all that is unknown. Those that break a `require` or an order are thrown away."""

    def __init__(
        self, model: Model, results: Sequence[Node], drawn: Array | None = None, fixed: Sequence[Stage] = ()
    ) -> None:
        """If not all parameters are `drawn`, it can run only where `inputs` is empty."""
        drawn = model.parameters if drawn is None else drawn
        cut = [each for each in filter(is_cut_to_order, model.priors) if np.isin(np.asarray(each.slots), drawn).all()]
        self._required = [*requirements(model), *cut]
        densities = [where(factor.log_density > -np.inf, 0.0, -np.inf) for factor in self._required]
        self._simulation = Simulation(model, drawn, [*results, *densities], fixed)
        self._count, self.inputs = len(results), self._simulation.inputs

    def run(self, points: int, generator: np.random.Generator) -> list[Array]:
        parts, kept, tried = [], 0, 0
        while kept < points:
            values = self._simulation.run(np.zeros((0, points)), generator)
            holds = np.ones(points, bool)
            for density in values[self._count :]:
                holds &= (density == 0).all(axis=0)
            parts.append([each[..., holds] for each in values[: self._count]])
            kept, tried = kept + int(holds.sum()), tried + points
            if tried >= _PATIENCE and kept < _LEAST_SHARE * tried:
                message = f"only {kept} of {tried:,} draws from the prior meet the 'require' statements and orders"
                raise InputError(message, self._required[0].place, "State the limits with lower= and upper=.")
        return [np.concatenate(each, axis=-1)[..., :points] for each in zip(*parts, strict=True)]

"""The fitted model with more rows after its own, and how it differs from the fit."""

import ast
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.nodes import Node
from mhcli.language.parser import Statement, called, shown
from mhcli.model.model import Model
from mhcli.model.variables import Factor
from mhcli.prediction.censoring import uncensored
from mhcli.prediction.observed import column_of, columns_read, observations, observed_columns, unobserved
from mhcli.prediction.simulation import with_values
from mhcli.prediction.summaries import Reading
from mhcli.prediction.tracing import TracedModel, counterparts, fitted_slots, operands
from mhcli.spec import LoadedSpec

# A value counts as unchanged within these shares of its spread and of its size.
_OF_SPREAD, _OF_SIZE = 1e-8, 1e-14
# The factor of a nearly singular matrix is rounded differently once the matrix is larger, and a solver takes other
# steps once it has more times.
_OF_SPREAD_IF_INEXACT = 1e-3


@dataclass(frozen=True)
class Fit:
    model: TracedModel
    find_points: Callable[[Model], Array]

    @staticmethod
    def of(model: Model, find_points: Callable[[Model], Array]) -> "Fit":
        """Without censoring, and without the terms of `logp +=` on a response, which new rows do without."""
        responses = {each.column for each in observations(model)}
        terms = [
            each for each in model.statements if each.kind == "logp" and columns_read(model, [each.right]) & responses
        ]
        traced = TracedModel(
            model, model.loaded, statements=uncensored(model, [each for each in model.statements if each not in terms])
        )
        traced.trace_untaken()
        return Fit(traced, find_points)

    @cached_property
    def points(self) -> Array:
        """A few states of its parameters, slots by points, at which two readings are compared."""
        return self.find_points(self.model)

    @cached_property
    def responses(self) -> set[str]:
        """The data that statements observe, itself or in a function of it."""
        return {key for each in observations(self.model) for key in observed_columns(self.model, each)}

    @cached_property
    def computed_from(self) -> set[str]:
        computed = (each for each in observations(self.model) if each.column is None)
        return {key for each in computed for key in observed_columns(self.model, each)}

    @cached_property
    def tables(self) -> dict[int, list[str]]:
        """For the length of each response, the data that is as long."""
        data = {key: array for key, array in self.model.used_data.items() if array.ndim}
        lengths = sorted({len(data[key]) for key in self.responses & data.keys()})
        return {length: [key for key in data if len(data[key]) == length] for length in lengths}


class Extension:
    """One reading of the fit's statements on data that begins with the fit's own."""

    def __init__(self, fit: Fit, loaded: LoadedSpec, reading: Reading) -> None:
        self.fit, self.reading = fit, reading
        self.model = TracedModel(fit.model, loaded, reading)
        self.in_fit = fitted_slots(fit.model, self.model)

    @cached_property
    def _interpreter(self) -> Interpreter:
        """New elements borrow the values of old ones, which lie in their support, and try the extremes among them."""
        old, model, points = self.fit.model, self.model, self.fit.points.shape[1]
        state = Interpreter(model.graph, self.fit.points, old.parameters)
        state.memory[model.parameters] = state.memory[self.in_fit[model.parameters]]
        for name, variable in model.variables.items():
            is_new = (variable.free != ZERO_SLOT) & (self.in_fit[variable.free] == ZERO_SLOT)
            if not is_new.any():
                continue
            if name in old.variables:
                values = state.compute(old.variables[name].value)
            else:
                values = old.loaded.data.values[column_of(model, name) or name][..., None] * np.ones(points)
            values = np.nan_to_num(values, nan=1.0) if values.size else np.ones((1,) * variable.free.ndim + (points,))
            grid = [recycled(*sizes) for sizes in zip(values.shape, variable.shape, strict=False)]
            borrowed = np.array(values[np.ix_(*grid)])
            if variable.role == "missing" or all(each.structure is None for each in model.priors if each.name == name):
                borrowed[..., -2:] = values.min(), values.max()
            state.memory[variable.free[is_new]] = borrowed[is_new]
        return state

    def value(self, node: Node) -> Array:
        return self._interpreter.compute(node).reshape(node.size, -1)

    def changes(self, tree: ast.expr) -> bool:
        """Whether an expression has other values than in the fit, for the fit's own rows."""
        old, new = self.fit.model.traces.get(tree), self.model.traces[tree]
        if old is None or tree in self.reading.lengths or not old.node.size:
            return False
        if (positions := counterparts(old, new)) is None:
            return True
        if old.node.kind == "text":
            return not np.array_equal(old.node.array.ravel(), new.node.array.ravel()[positions])
        is_inexact = any(called(each) in ("cholesky", "ode") for each in self.reached([tree]))
        share = _OF_SPREAD_IF_INEXACT if is_inexact else _OF_SPREAD
        return differ(self.value(old.node), self.value(new.node)[positions], share)

    def is_undefined(self, tree: ast.expr) -> bool:
        old, new = (each.traces[tree].node for each in (self.fit.model, self.model))
        return old.kind != "text" and bool(np.isnan(self.value(new)).any() > np.isnan(self.value(old)).any())

    def arguments(self, statement: Statement) -> list[ast.expr]:
        traces = self.model.traces
        if statement.kind != "sample":
            return [statement.right] if statement.right in traces else []
        return [*operands(statement.right, traces), *([statement.left] if statement.left in traces else [])]

    def reached(self, trees: Collection[ast.AST]) -> list[ast.expr]:
        return self.model.reached_from(trees, self.reading.summaries)

    def unconfined(self) -> Iterator[ast.expr]:
        """The sums and products that have a value for each new row and could take in the others, innermost first."""
        roots = [tree for each in self.model.statements if each.kind != "logp" for tree in self.arguments(each)]
        known = self.fit.model.traces
        return (
            tree for tree in self.reached(roots) if tree in known and self.reading.can_confine(tree, self.model.traces)
        )

    def confining(self, tree: ast.expr) -> "Extension":
        reading = self.reading.copy()
        reading.confine(tree, self.model.traces)
        return Extension(self.fit, self.model.loaded, reading)

    def factors_of(self, statement: Statement) -> tuple[list[Factor], ...]:
        return tuple(
            [each for each in model.factors if each.text == statement.text] for model in (self.fit.model, self.model)
        )

    def grown(self) -> list[Statement]:
        """The ~ statements that are about more elements than in the fit."""
        sizes = {each: [_size(factors) for factors in self.factors_of(each)] for each in self.model.statements}
        return [each for each, (before, after) in sizes.items() if each.kind == "sample" and before != after]

    def compares(self, tree: ast.expr, *signs: type[ast.cmpop]) -> list[ast.Compare]:
        found = (each for each in self.reached([tree]) if isinstance(each, ast.Compare))
        return [each for each in found if any(isinstance(op, signs) for op in each.ops)]

    def picks_a_new_group(self, tree: ast.expr) -> bool:
        old, new = self.fit.model.loaded.data.values, self.model.loaded.data.values
        keys = columns_read(self.model, self.compares(tree, ast.Eq)) - self.fit.responses
        return any(not np.isin(new[key], old[key]).all() for key in keys)

    def refusal(self, tree: ast.expr, problem: str, hint: str) -> InputError:
        place = next(each.place for each in self.model.statements if tree in _trees(each))
        return InputError(f"'{shown(tree)}' {problem}", place, hint)


def _trees(statement: Statement) -> Iterator[ast.AST]:
    return (node for part in statement.trees for node in ast.walk(part))


def _size(factors: list[Factor]) -> int:
    return factors[0].value.size if factors and factors[0].value is not None else 0


def recycled(old: int, new: int) -> Array:
    """The old positions, and then the same again from the second on."""
    positions = np.arange(new)
    return np.asarray((positions + (positions >= old)) % old)


def differ(before: Array, after: Array, share: float = _OF_SPREAD) -> bool:
    finite = np.where(np.isfinite(before), before, 0)
    room = share * np.ptp(finite, axis=0) + _OF_SIZE * np.abs(finite).max(axis=0)
    with np.errstate(all="ignore"):
        return not ((np.abs(after - before) <= room) | (after == before) | np.isnan(before)).all()


def extended(fit: Fit, values: Mapping[str, Array], reading: Reading, loaded: LoadedSpec | None = None) -> Extension:
    """With these longer columns. A number in the data follows the count of the rows if it must, to cover them all."""
    loaded, old = with_values(loaded or fit.model.loaded, values), fit.model.used_data
    rows = {len(old[key]): len(array) for key, array in values.items() if array.ndim}
    counts = {
        key: np.array(rows[int(array)])
        for key, array in old.items()
        if not array.ndim
        and array.dtype.kind != "U"
        and array.item() in rows
        and reading.counts(key)
        and key not in values
    }
    try:
        found = Extension(fit, loaded, reading.copy())
        if not counts or _covers_the_rows(found):
            return found
    except InputError:
        if not counts:
            raise
    return Extension(fit, with_values(loaded, counts), reading.copy())


def _covers_the_rows(found: Extension) -> bool:
    computed = {each.statement for each in observations(found.fit.model) if each.column is None}
    return unobserved(found.model) == unobserved(found.fit.model) and (
        not computed or bool(computed & {*found.grown()})
    )


def spans_rows(old: Factor, new: Factor) -> bool:
    """Whether one vector of it runs along the rows, as in a Gaussian process."""
    return bool(old.distribution and new.distribution and old.distribution.event_shape != new.distribution.event_shape)

"""A model that remembers the value of each of its expressions, so that two readings of one spec can be compared."""

import ast
import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.errors import MhcliError
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.nodes import Node, data
from mhcli.graph.stages import ranges
from mhcli.language.data_names import Columns
from mhcli.language.distribution_calls import distribution_name
from mhcli.language.lowering import Lowering
from mhcli.language.parser import Statement, names_in, quoted_column
from mhcli.language.values import Item, Labels, Scope, nearest_positions
from mhcli.model.circles import Circles
from mhcli.model.declarations import Declarations
from mhcli.model.model import Model
from mhcli.prediction.observed import listed_response
from mhcli.spec import LoadedSpec


@dataclass(frozen=True)
class Trace:
    tree: ast.expr
    item: Item
    scope: Scope

    @property
    def is_looped(self) -> bool:
        """Whether it reads the variable of an enclosing loop."""
        return bool(self.scope.names) and not self.scope.names.keys().isdisjoint(names_in(self.tree))

    @property
    def node(self) -> Node:
        """With a row for each pass if it is looped, else with one row."""
        item, active = self.item, self.scope.active
        if item.counts is not None:
            return item.node.with_shape((int(item.counts.sum()), *item.shape))
        if self.is_looped:
            return item.node.with_shape((self.scope.rows, *item.shape))
        return item.take(np.array([np.argmax(active.array) if active.is_data else 0])).node


Traces = dict[ast.expr, Trace]
# Gives an expression its value in a scope.
Reader = Callable[["TracingLowering", ast.expr, Scope], Item]


class _Names(Declarations):
    traces: Traces
    reader: Reader | None

    def lowering(self, statement: Statement) -> Lowering:
        return TracingLowering(self.graph, self, statement.place, statement.text, self.extras)


class TracingLowering(Lowering):
    names: _Names

    def as_written(self, tree: ast.expr, scope: Scope) -> Item:
        if key := listed_response(self.names.columns, tree):
            levels = self.names.columns.levels[key]
            return Item(data(levels)[None], levels=levels)
        return super()._with_gaps(tree, scope)

    def _once(self, tree: ast.expr, scope: Scope) -> Item:
        """Each use of an argument needs a trace of its own."""
        return self._with_gaps(tree, scope)

    def _with_gaps(self, tree: ast.expr, scope: Scope) -> Item:
        if tree in scope.lowered:
            return scope.lowered[tree]
        item = (self.names.reader or TracingLowering.as_written)(self, tree, scope)
        self.names.traces[tree] = Trace(tree, item, scope)
        return item

    def _measured(self, tree: ast.expr, scope: Scope) -> Item:
        if isinstance(tree, ast.Subscript) and not scope.names.keys().isdisjoint(names_in(tree)):
            # Which rows are counted may have to be narrowed, like those that are summed.
            return self._with_gaps(tree, scope) if self._has_no_gaps(tree, scope) else super()._measured(tree, scope)
        return super()._measured(tree, scope)

    def _has_no_gaps(self, tree: ast.Subscript, scope: Scope) -> bool:
        return super()._measured(tree.value, scope).gaps is None


class TracedModel(Model):
    """The statements of `source` on other data. It has variables and factors to draw from, but no terms to sample.

    Given a `reader`, it grows out of a copy of the graph of `source`, whose values it can therefore use.
    """

    def __init__(
        self,
        source: Model,
        loaded: LoadedSpec,
        reader: Reader | None = None,
        statements: Sequence[Statement] | None = None,
    ) -> None:
        self.loaded, self.columns = loaded, Columns(loaded.data, loaded.levels, loaded.spec.read)
        self.statements = list(source.statements if statements is None else statements)
        self.graph = Graph() if reader is None else _forked(source.graph)
        self.traces: Traces = {}
        self.names = names = _Names(
            self.graph, self.statements, self.columns, source.names.extras, source.names.functions
        )
        names.traces, names.reader = self.traces, reader
        with self.lowering(loaded.place("target"), "target"):
            names.resolve_all()
        self.factors, self.variables = names.factors, names.variables
        self.circles = Circles(self.graph, self.priors)

    def trace_untaken(self) -> None:
        """Give values to the expressions of branches and loops that no row entered, since a new row may."""
        for statement in self.statements:
            trees = [node for part in (statement.right, *statement.clauses) for node in ast.walk(part)]
            bound = {each.id for each in trees if isinstance(each, ast.Name) and isinstance(each.ctx, ast.Store)}
            for tree in trees:
                is_whole = isinstance(tree, ast.Call | ast.Subscript | ast.BinOp) and not names_in(tree) & bound
                if isinstance(tree, ast.expr) and is_whole and tree not in self.traces and not distribution_name(tree):
                    with suppress(MhcliError), np.errstate(all="ignore"):
                        self.names.lowering(statement).lower(tree, Scope())

    def reached_from(self, trees: Iterable[ast.AST], ends: set[ast.expr]) -> list[ast.expr]:
        """The expressions that these need, through definitions too, each after its operands. `ends` have none."""
        found, seen = [], set[ast.AST]()
        pending: list[tuple[ast.AST, bool]] = [(tree, False) for tree in trees]
        while pending:
            tree, is_ready = pending.pop()
            if is_ready and isinstance(tree, ast.expr) and tree in self.traces:
                found.append(tree)
            elif not is_ready and tree not in seen:
                seen.add(tree)
                pending.append((tree, True))
                pending += [] if tree in ends else [(each, False) for each in self._needs(tree)]
        return found

    def _needs(self, tree: ast.AST) -> Iterable[ast.AST]:
        if not isinstance(tree, ast.Name) or tree not in self.traces or self.traces[tree].is_looped:
            return ast.iter_child_nodes(tree)
        defining = (each for each in self.names.about.get(tree.id, ()) if each.kind == "define")
        return [part for each in defining for part in (each.right, *each.clauses)]


def _forked(graph: Graph) -> Graph:
    fork = copy.copy(graph)
    vars(fork).update({key: value.copy() for key, value in vars(graph).items() if isinstance(value, list | dict)})
    return fork


def operands(tree: ast.AST, traces: Traces) -> Iterator[ast.expr]:
    """The nearest expressions inside it that have a value. A distribution or a slice has none of its own."""
    for child in () if quoted_column(tree) else ast.iter_child_nodes(tree):
        if isinstance(child, ast.expr) and child in traces:
            yield child
        else:
            yield from operands(child, traces)


def has_resized(old: Trace, new: Trace) -> bool:
    """Whether its own axes have other lengths, however many passes the loops around it make."""
    return old.item.shape != new.item.shape or old.item.counts is not None or new.item.counts is not None


def counterparts(old: Trace, new: Trace) -> Array | None:
    """For each element of `old.node`, the flat position of the same element in `new.node`, if all have one."""
    passes = same_passes(old.scope, new.scope) if old.is_looped else np.zeros(1, np.int64)
    if passes is None:
        return None
    table, shape, labels = np.arange(new.node.size).reshape(new.node.shape), old.item.shape, old.item.axis_labels
    if old.item.counts is None and new.item.counts is None:
        return _same_elements(table[passes], shape, labels, new.item.axis_labels)
    before, after = (each.item.counts for each in (old, new))
    if before is None:
        before, shape = np.full(len(passes), shape[0]), shape[1:]
    if after is None:
        after, table = np.full(len(table), table.shape[1]), table.reshape(-1, *table.shape[2:])
    if (after[passes] < before).any():
        return None
    unlabelled = (None,) * len(shape)
    return _same_elements(table[ranges((np.cumsum(after) - after)[passes], before)], shape, unlabelled, unlabelled)


def _same_elements(table: Array, shape: Shape, old: Labels, new: Labels) -> Array | None:
    """An axis keeps its labels, or else its first positions."""
    if table.ndim - 1 != len(shape):
        return None
    for axis, (size, before, after) in enumerate(zip(shape, old, new, strict=True), 1):
        at = np.arange(size) if before is None or after is None else nearest_positions(before, after)
        if size and at.max() >= table.shape[axis]:
            return None
        table = table.take(at, axis)
    return table.ravel()


def same_passes(old: Scope, new: Scope) -> Array | None:
    """For each pass of `old`, the pass of `new` with the same loop variables. Passes that are alike go in order."""
    codes = np.zeros(old.rows + new.rows, np.int64)
    for name, before in old.names.items():
        if name in new.names and before.node.is_data and new.names[name].node.is_data and not before.ndim:
            values = [np.broadcast_to(each.names[name].node.array, (each.rows,)) for each in (old, new)]
            own = np.unique(np.concatenate(values), return_inverse=True)[1]
            codes = np.unique(codes * len(codes) + own, return_inverse=True)[1]
    before_keys, after_keys = (part * len(codes) + occurrences(part) for part in np.split(codes, [old.rows]))
    return positions_among(before_keys, after_keys)


def occurrences(codes: Array) -> Array:
    """For each number, how often it has come before."""
    order, found = np.argsort(codes, kind="stable"), np.empty(len(codes), np.int64)
    found[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return found


def positions_among(wanted: Array, keys: Array) -> Array | None:
    found = nearest_positions(wanted, keys)
    return found if np.array_equal(keys[found], wanted) else None


def fitted_slots(fit: Model, model: Model) -> Array:
    """For each slot of `model`, the slot of the same element in the fit; ZERO_SLOT where there is none."""
    found = np.full(model.graph.size, ZERO_SLOT)
    for name, after in model.variables.items():
        before = fit.variables.get(name)
        if (
            before is None
            or not after.free.any()
            or len(before.shape) != len(after.shape)
            or not math.prod(before.shape)
        ):
            continue
        table = before.free
        labels = ((None,) * (table.ndim - len(each.labels)) + each.labels for each in (before, after))
        for axis, (size, old, new) in enumerate(zip(after.shape, *labels, strict=True)):
            if old is None or new is None:
                old, new = np.arange(table.shape[axis]), np.arange(size)
            at = nearest_positions(new, old)
            known = (old[at] == new).reshape(-1, *[1] * (table.ndim - axis - 1))
            table = np.where(known, table.take(at, axis), ZERO_SLOT)
        found[after.free] = table
    found[ZERO_SLOT] = ZERO_SLOT
    return found

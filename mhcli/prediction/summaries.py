"""What the fit computed from its own rows, and how it keeps that meaning when other rows join them.

No function is known by name to be a summary. An expression is one if an operand grows with the data and it does not.
"""

import ast
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.graph import tensors
from mhcli.graph.nodes import Node, data, exp, where
from mhcli.language import ragged
from mhcli.language.forms import KNOTS
from mhcli.language.functions import REDUCTIONS
from mhcli.language.parser import Statement, called, names_in, quoted_column
from mhcli.language.values import Item, Scope
from mhcli.prediction.observed import columns_read, observations
from mhcli.prediction.tracing import (
    Trace,
    TracedModel,
    Traces,
    TracingLowering,
    counterparts,
    has_resized,
    operands,
    same_passes,
)

# The functions whose arguments are lengths.
_SIZED = ("range", "arange", "zeros", "ones", "eye")


def _is_product(tree: ast.AST) -> bool:
    return isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.MatMult)


def _is_elementwise(tree: ast.expr) -> bool:
    return bool(ragged.operands(tree)) or isinstance(tree, ast.BoolOp | ast.IfExp | ast.List | ast.Tuple)


def lengths_in(statements: Sequence[Statement]) -> set[ast.expr]:
    """The expressions that say how long something is. A count grows there, and is the fit's anywhere else."""
    pending: list[ast.AST] = []
    for tree in (node for each in statements for part in each.trees for node in ast.walk(part)):
        if isinstance(tree, ast.Call):
            is_sized = called(tree) in _SIZED
            pending += tree.args[:2] if is_sized else []
            pending += [
                each.value for each in tree.keywords if each.arg == "shape" or (is_sized and each.arg != "step")
            ]
        elif isinstance(tree, ast.Slice):
            pending += [end for end in (tree.lower, tree.upper) if end is not None]
    found: set[ast.expr] = set()
    while pending:
        if isinstance(tree := pending.pop(), ast.expr) and tree not in found:
            found.add(tree)
            if isinstance(tree, ast.Name):
                pending += [each.right for each in statements if each.kind == "define" and each.name == tree.id]
            elif _is_elementwise(tree):
                pending += [each for each in ast.iter_child_nodes(tree) if each is not getattr(tree, "func", None)]
    return found


def _counts_back(tree: ast.Subscript) -> bool:
    return any(isinstance(each, ast.USub) for each in ast.walk(tree.slice)) and not names_in(tree.slice)


def _elements_named(statement: Statement) -> Iterator[ast.expr]:
    """The left side, and in a statement about elements the others that it names, as a step of a recurrence does."""
    left = statement.left if statement.name else None
    while left is not None:
        yield left
        left = left.value if isinstance(left, ast.Subscript) else None
    for tree in ast.walk(statement.right):
        if not isinstance(tree, ast.Subscript) or quoted_column(tree) or _counts_back(tree):
            continue
        if isinstance(tree.value, ast.Name) and (statement.is_indexed or tree.value.id == statement.name):
            yield tree


@dataclass
class Reading:
    """How to lower the fit's statements on other data. It is a `Reader`, and finds the summaries as it goes."""

    fit: TracedModel
    # The data that does not run along the rows and has other values now.
    replaced: Collection[str] = ()
    # These have the fit's value in every element that the fit has.
    summaries: set[ast.expr] = field(default_factory=set)
    # These have a value for each new row too, but take in the fit's rows alone, as K @ w does.
    confined: set[ast.expr] = field(default_factory=set)
    # Calls of the user's functions that treat each row by itself, with the lengths of the fit's tables. They get the
    # new rows alone, as they may need them in order: the times at which to solve an equation, say.
    apart: dict[ast.expr, Collection[int]] = field(default_factory=dict)
    # The operands that are cut back for that: along one axis, or for None along all.
    _cuts: dict[ast.expr, int | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.lengths = lengths_in(self.fit.statements)
        self._counts = {name for tree in self.lengths if (name := self._name_of(tree))} - set(self.replaced)
        self._responses = {each.column for each in observations(self.fit)}
        self._as_written = {tree for each in self.fit.statements for tree in _elements_named(each)}

    def _name_of(self, tree: ast.expr) -> str | None:
        if tree not in self.fit.traces or self.fit.traces[tree].is_looped:
            return None
        if isinstance(tree, ast.Name) or quoted_column(tree):
            return self.fit.traces[tree].item.column or ast.unparse(tree)
        return None

    def counts(self, column: str) -> bool:
        """Whether a number in the data gives the length of something."""
        return column in self._counts

    def copy(self, replaced: Collection[str] = ()) -> "Reading":
        return Reading(self.fit, replaced, set(self.summaries), set(self.confined), self.apart, dict(self._cuts))

    def __call__(self, lowering: TracingLowering, tree: ast.expr, scope: Scope) -> Item:
        traces, as_written = lowering.names.traces, partial(lowering.as_written, tree, scope)
        if (old := self.fit.traces.get(tree)) is None:
            return as_written()
        if tree in self._cuts:
            return self._cut(old, as_written)
        if tree in self.summaries and (not old.item.ndim or tree in self.apart) and _has_no_new_pass(old, scope):
            return replace(old.item, node=old.node)
        if tree in self.apart and (item := self._on_new_rows_alone(lowering, old, scope)):
            return item
        new = Trace(tree, as_written(), scope)
        if called(tree) == "isnan" and columns_read(self.fit, [tree]) & self._responses:
            # A value that is left out in order to be drawn is not one of the response's gaps.
            return _merged(old, replace(new, item=replace(new.item, node=data(False).with_shape(new.item.node.shape))))
        if tree in self.summaries or self._is_summary(old, new, traces):
            self.summaries.add(tree)
            return _merged(old, new)
        is_shares = tree in self.confined and called(tree) == "softmax" and new.item.ndim == 1 and not old.is_looped
        if is_shares and (positions := counterparts(old, new)) is not None:
            # One row's share in the fit gives the divisor.
            x = traces[next(operands(tree, traces))].node
            return replace(new.item, node=old.node[:, :1] * exp(x - x[:, positions[:1]]))
        return new.item

    def _on_new_rows_alone(self, lowering: TracingLowering, old: Trace, scope: Scope) -> Item | None:
        """The fit's values, and then the function's for the rest of each argument that runs along the rows."""
        given = {each: lowering.lower(each, scope) for each in operands(old.tree, self.fit.traces)}
        rests, length = {}, 0
        for each, item in given.items():
            for axis, (before, now) in enumerate(zip(self.fit.traces[each].item.shape, item.shape, strict=True), 1):
                if before in self.apart[old.tree] and now > before:
                    item, length = Item(item.node[(*[slice(None)] * axis, slice(before, None))]), before
                    rests[each] = item
        if not rests:
            return None
        result = Trace(old.tree, lowering.as_written(old.tree, replace(scope, lowered=given | rests)), scope).node
        shape = old.node.shape
        axes = [axis for axis, size in enumerate(shape) if size == length and result.ndim == len(shape)]
        axes = [axis for axis in axes if result.shape[axis] != length] or axes
        if not axes or np.delete(result.shape, axes[0]).tolist() != np.delete(shape, axes[0]).tolist():
            self.summaries.add(old.tree)
            return replace(old.item, node=old.node)
        return Item(tensors.concatenate(lowering.graph, [old.node, result], axes[0]))

    def _is_summary(self, old: Trace, new: Trace, traces: Traces) -> bool:
        tree = old.tree
        if tree in self.lengths or tree in self._as_written or _is_elementwise(tree) or called(tree) == "levels":
            return False
        if has_resized(old, new) or old.node.shape != new.node.shape:
            return False
        if (name := self._name_of(tree)) is not None:
            return name in self._counts
        if isinstance(tree, ast.Subscript) and names_in(tree.slice):
            return False
        if called(tree) == "len":
            return True
        pairs = [(self.fit.traces[each], traces[each]) for each in operands(tree, traces) if each in self.fit.traces]
        if any(before.node.shape != after.node.shape for before, after in pairs):
            return True
        return bool(self.replaced) and self._condenses(new) and any(_has_other_values(*pair) for pair in pairs)

    def _condenses(self, new: Trace) -> bool:
        """For data that was replaced by as much again, where no shape can tell a summary."""
        tree = new.tree
        if new.is_looped or not new.item.node.is_data:
            return False
        if isinstance(tree, ast.Subscript):
            sizes = {size for each in observations(self.fit) for size in each.factor.batch}
            return not new.item.ndim and self.fit.traces[tree.value].item.shape[0] in sizes
        if called(tree) in (KNOTS, "quantile", "median"):
            return True
        return not new.item.ndim or (called(tree) in REDUCTIONS and self._axis(tree) == 0)

    def can_confine(self, tree: ast.expr, traces: Traces) -> bool:
        folds = _is_product(tree) or called(tree) in (*REDUCTIONS, "len", "softmax")
        if not folds or tree in self.confined or tree in self.summaries or tree in self.lengths:
            return False
        inner = [each for each in operands(tree, traces) if each in self.fit.traces]
        is_generator = any(isinstance(each, ast.GeneratorExp) for each in ast.iter_child_nodes(tree))
        return is_generator or any(
            has_resized(self.fit.traces[each], traces[each]) or self._is_spread(each) for each in inner
        )

    def _is_spread(self, tree: ast.expr) -> bool:
        return self.fit.traces[tree].scope.counts is not None

    def confine(self, tree: ast.expr, traces: Traces) -> None:
        self.confined.add(tree)
        inner = [each for each in operands(tree, traces) if each in self.fit.traces]
        if isinstance(tree, ast.BinOp) and max(self.fit.traces[each].item.ndim for each in inner) > 1:
            self._cuts[tree.left] = self.fit.traces[tree.left].item.ndim - 1
            self._cuts[tree.right] = max(self.fit.traces[tree.right].item.ndim - 2, 0)
        elif called(tree) in REDUCTIONS and (axis := self._axis(tree)) is not None and self._is_whole(inner[0]):
            self._cuts[inner[0]] = axis
        elif called(tree) != "softmax":
            for each in inner:
                self._narrow(each, traces)

    def _is_whole(self, tree: ast.expr) -> bool:
        return self.fit.traces[tree].item.ndim > 1 and not self.fit.traces[tree].is_looped

    def _axis(self, call: ast.expr) -> int | None:
        assert isinstance(call, ast.Call)
        named = {each.arg: each.value for each in call.keywords} | dict(zip(("x", "axis"), call.args, strict=False))
        if "axis" not in named:
            return None
        return self.fit.traces[named["axis"]].item.integer("axis") % max(self.fit.traces[named["x"]].item.ndim, 1)

    def _narrow(self, tree: ast.expr, traces: Traces) -> None:
        """Cut back each whole array in it. An element that a loop picks, as g[i], is still the new row's."""
        old, new = self.fit.traces[tree], traces[tree]
        inner = [each for each in operands(tree, traces) if each in self.fit.traces]
        if not old.is_looped:
            if has_resized(old, new) or tree in self.lengths:
                self._cuts[tree] = None
        elif isinstance(tree, ast.Subscript) and not any(self.fit.traces[each].item.ndim for each in inner[1:]):
            if old.item.counts is None and new.item.counts is None and has_resized(old, new):
                self._cuts[tree] = None
        elif _is_elementwise(tree) or isinstance(tree, ast.Subscript | ast.ListComp):
            for each in inner:
                self._narrow(each, traces)

    def _cut(self, old: Trace, as_written: Callable[[], Item]) -> Item:
        axis = self._cuts[old.tree]
        if not old.is_looped and (axis is None or old.item.ndim == 1):
            return replace(old.item, node=old.node)
        item = as_written()
        shape: Shape = tuple(size if axis in (None, i) else item.shape[i] for i, size in enumerate(old.item.shape))
        return Item(item.node[(slice(None), *map(slice, shape))])


def _has_no_new_pass(old: Trace, scope: Scope) -> bool:
    if not old.is_looped:
        return True
    return scope.rows == old.scope.rows and same_passes(old.scope, scope) is not None


def _has_other_values(old: Trace, new: Trace) -> bool:
    before, after = old.node, new.node
    return before.is_data and after.is_data and before.size > 1 and not np.array_equal(before.array, after.array)


def _merged(old: Trace, new: Trace) -> Item:
    """The fit's values, but for the groups that it never saw, which have only their own rows to go by."""
    if (positions := counterparts(old, new)) is None:
        return new.item
    source: Array = np.full(new.node.size, -1)
    source[positions] = np.arange(len(positions))
    source = source.reshape(new.node.shape)
    if not len(positions):
        return new.item
    fitted: Node = old.node.reshape((old.node.size,))[np.maximum(source, 0)]
    return replace(new.item, node=fitted if (source >= 0).all() else where(source >= 0, fitted, new.node))

"""The shape and the labels of a variable that is declared piece by piece."""

import ast
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.errors import InputError
from mhcli.graph.nodes import Kind, Node, checked_size, data
from mhcli.language import ragged
from mhcli.language.distribution_calls import Draft
from mhcli.language.lowering import Lowering
from mhcli.language.parser import Statement, located
from mhcli.language.subscripts import Index, Position, Span
from mhcli.language.values import (
    Item,
    Labels,
    Scope,
    as_integers,
    broadcast_shape,
    describe_shape,
    joined_labels,
    padded,
)


@dataclass(eq=False)
class Part:
    """One statement about a variable. Its right side is None while that waits for the variable itself."""

    statement: Statement
    lowering: Lowering
    scope: Scope
    indices: list[Index]
    right: Item | Draft | None = None
    # Where the left side is ragged: the scope of the statement's loops, from which `scope` is spread.
    loops: Scope | None = None

    @staticmethod
    def begin(statement: Statement, lowering: Lowering) -> "Part":
        scope, left = lowering.enter(statement.clauses), statement.left
        trees: list[ast.expr] = []
        while isinstance(left, ast.Subscript):
            trees, left = [left.slice, *trees], left.value
        indices = [index for tree in trees for index in lowering.indices(tree, scope, 0)] if scope.rows else []
        written = [each for tree in trees for each in (tree.elts if isinstance(tree, ast.Tuple) else [tree])]
        if any(isinstance(each, ast.Constant) and each.value in (None, ...) for each in written):
            raise InputError("None and ... cannot stand in an index on the left")
        if len(trees) > 1 and any(not isinstance(index, Position) or index.item.ndim for index in indices[:-1]):
            raise InputError("write all the indices on the left in one pair of brackets")
        if any(isinstance(index, Position) and not index.item.node.is_data for index in indices):
            raise InputError("an index on the left must be computed from data alone")
        return Part(statement, lowering, scope, indices)

    def by_element(self) -> "Part":
        """With a row for each element of a ragged left side, so that it can declare them."""
        inner, indices = self.lowering.indexer(self.scope, f"'{self.statement.name}'").spread(self.indices)
        return self if inner is None else replace(self, scope=inner, indices=indices, loops=self.scope)

    def lower_right(self) -> Item | Draft:
        if self.right is None:
            tree, scope, is_sample = self.statement.right, self.scope, self.statement.kind == "sample"
            if self.loops is not None:
                scope = self.lowering.meeting(
                    ragged.arguments(tree) if is_sample else {tree: 0}, self.loops, scope.counts
                )
            self.right = self.lowering.draft(tree, scope, True) if is_sample else self.lowering.lower(tree, scope)
        return self.right

    @property
    def right_shape(self) -> Shape:
        if self.right is None:
            return ()
        return self.right.shape if isinstance(self.right, Item) else self.right.value_shape

    def select(self, variable: Item) -> Array:
        """The elements of `variable` that the left side names, with the rows first."""
        indexer = self.lowering.indexer(self.scope, f"'{self.statement.name}'")
        chosen = indexer.apply(variable, self.indices)
        rows = self.scope.rows if chosen.counts is None else chosen.node.shape[0]
        return np.broadcast_to(chosen.node.table, (rows, *chosen.shape)).astype(np.int64)


def layout(parts: Sequence[Part]) -> tuple[Shape, Labels]:
    extents, label_sets = [], []
    for part in parts:
        with located(part.statement.place, part.statement.text):
            extents.append(_extents(part))
        label_sets.append([index.item.levels if isinstance(index, Position) else None for index in part.indices])
    ndim = max(map(len, extents))
    shape: list[int] = []
    labels: list[Array | None] = []
    for axis in range(ndim):
        sets = [found for each in label_sets if axis < len(each) and (found := each[axis]) is not None]
        if len({each.dtype.kind == "U" for each in sets}) > 1:
            raise InputError("its labels are text in one statement and numbers in another")
        own = joined_labels(sets) if sets else None
        labels.append(own)
        shape.append(max(each[axis] for each in extents if axis < len(each)) if own is None else len(own))
    return checked_size(tuple(shape), has_rows=False), tuple(labels)


def _extents(part: Part) -> list[int]:
    """The least size of each axis that this statement implies."""
    arrays = max((index.item.ndim for index in part.indices if isinstance(index, Position)), default=0)
    selected = arrays + sum(isinstance(index, Span) for index in part.indices)
    right = [1] * (selected - len(part.right_shape)) + list(part.right_shape)
    lengths, trailing = iter(right[:selected]), right[selected:]
    extents, arrays_seen = [], False
    for index in part.indices:
        if isinstance(index, Span):
            extents.append(_span_extent(index, next(lengths)))
        elif index is not None:
            node = index.item.node
            if not arrays_seen and index.item.ndim:
                arrays_seen = True
                for _ in range(arrays):
                    next(lengths)
            if node.kind == "bool" and index.item.ndim:
                extents.append(node.shape[-1])
            elif node.kind == "text" or index.item.levels is not None or not node.size:
                extents.append(0)
            else:
                extents.append(int(as_integers(node.table, "an index").max()) + 1)
    return [max(extent, 0) for extent in extents] + trailing


def _span_extent(span: Span, length: int) -> int:
    start, stop = (None if end is None else end.item.integers("the end of a slice") for end in (span.start, span.stop))
    if stop is not None and stop.min() >= 0:
        return int(stop.max())
    if start is not None and start.min() != start.max():
        raise InputError("a slice on the left whose start varies needs its end, as in x[i, i:n]")
    first = 0 if start is None else int(start.max())
    return 0 if first < 0 else first + (length - 1) * abs(span.step) + 1 - (0 if stop is None else int(stop.min()))


def fitted_right(part: Part, shape: Shape) -> Node:
    """A definition's right side, at the shape of its left."""
    right = part.right
    assert isinstance(right, Item)
    if right.node.kind == "text":
        raise InputError("elements cannot be defined as text")
    if broadcast_shape([right.shape, shape[1:]], "the two sides") != shape[1:]:
        raise InputError(
            f"the right side has {describe_shape(right.shape)}, but the left has {describe_shape(shape[1:])}"
        )
    return padded(right.node, len(shape) - 1).with_shape(shape)


def joined_parts(positions: dict[Part, Array], shape: Shape) -> Node:
    """A variable from the definitions of its elements. One that none defines repeats another."""
    values, order = [], np.zeros(math.prod(shape), np.int64)
    for part, chosen in positions.items():
        with located(part.statement.place, part.statement.text):
            values.append(fitted_right(part, chosen.shape).reshape((chosen.size,)))
    declared = np.concatenate([chosen.ravel() for chosen in positions.values()])
    order[declared] = np.arange(len(declared))
    kind: Kind = "int" if all(value.is_integer for value in values) else "real"
    joined = values[0] if len(values) == 1 else data(np.concatenate([value.array for value in values]), kind)
    return joined[order].reshape(shape)

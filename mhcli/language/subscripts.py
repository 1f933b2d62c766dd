"""`x[...]` with NumPy's meaning in each row, but for two things: labels, and no wrapping of computed indices."""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError, suggest
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, checked_size, common_shape, data, where
from mhcli.graph.stages import ranges
from mhcli.graph.tensors import gather, in_range, silenced
from mhcli.language.functions import within_limit
from mhcli.language.values import (
    Item,
    Labels,
    Scope,
    broadcast_shape,
    describe_shape,
    label_text,
    misused_ragged,
    nearest_positions,
    padded,
)


@dataclass(frozen=True)
class Position:
    """An index, or an end of a slice. Only a literal counts from the end when it is negative."""

    item: Item
    literal: bool
    # Whether it comes from a mask or a slice, and so is a position even on an axis with labels.
    masked: bool = False
    # Where indices count from 1: the index before 1 was taken off, which is what a label is looked up by.
    written: Item | None = None


@dataclass(frozen=True)
class Span:
    start: Position | None = None
    stop: Position | None = None
    step: int = 1

    @property
    def is_integer(self) -> bool:
        return self.start is None and self.stop is None and self.step == 1


Index: TypeAlias = Position | Span | None
_LITERAL_PARTS = (ast.Constant, ast.UnaryOp, ast.USub, ast.UAdd, ast.List, ast.Load)


def _from_one(position: Position, is_stop: bool) -> Position:
    """No index then counts from the end. A stop that is included, counted from 1, is one that is not, from 0."""
    item = position.item
    is_mask = item.node.kind == "bool" and not _is_scalar(position)
    if is_stop or is_mask or item.node.kind == "text":
        return replace(position, literal=False)
    return Position(replace(item, node=item.node - 1), literal=False, written=item)


def read_indices(tree: ast.expr, ndim: int, lower: Callable[[ast.expr], Item], first_index: int) -> list[Index]:
    """What stands in the brackets after an array with this many axes."""

    def position(each: ast.expr, is_stop: bool = False) -> Position:
        found = Position(lower(each), all(isinstance(part, _LITERAL_PARTS) for part in ast.walk(each)))
        return _from_one(found, is_stop) if first_index else found

    def span(each: ast.Slice) -> Span:
        step = 1 if each.step is None else lower(each.step).integer("the step of a slice")
        if not step:
            raise InputError("the step of a slice must not be 0")
        if first_index and step < 0 and (each.lower or each.upper):
            raise InputError("a slice that runs backwards can have no ends here", hint="Write x[a:b][::-1].")
        start = position(each.lower) if each.lower else None
        return Span(start, position(each.upper, is_stop=True) if each.upper else None, step)

    trees = tree.elts if isinstance(tree, ast.Tuple) else [tree]
    axes_used = sum(not (isinstance(each, ast.Constant) and each.value in (None, ...)) for each in trees)
    found: list[Index] = []
    for each in trees:
        if isinstance(each, ast.Constant) and each.value is ...:
            found += [Span()] * (ndim - axes_used)
        elif isinstance(each, ast.Constant) and each.value is None:
            found.append(None)
        else:
            found.append(span(each) if isinstance(each, ast.Slice) else position(each))
    return found


@dataclass(frozen=True)
class Indexer:
    """Indexes one array, which errors call `what`. `guard` receives what can be checked only during the run."""

    graph: Graph
    scope: Scope
    what: str
    guard: Callable[[Node, Scope, str], None]
    first_index: int = 0

    def apply(self, base: Item, indices: Sequence[Index]) -> Item:
        indices = _completed(base, self.with_masks_opened(base, indices), self.what)
        inner, indices = self.spread(indices, base)
        if inner is None:
            return self._apply(base, indices)
        assert inner.counts is not None
        item = replace(self, scope=inner)._apply(base.spread(inner.counts), indices)
        return replace(item, node=item.node.with_shape((inner.rows, *item.shape)), counts=inner.counts)

    def first_marked(self, marks: Array, labels: Labels, indices: Sequence[Index]) -> int | None:
        """The flat position of a marked element that these indices read, or could read at some state."""
        numbered, entries, axis = np.where(marks, np.arange(marks.size).reshape(marks.shape) + 1, 0), [], 0
        for index in indices:
            if isinstance(index, Position) and not index.item.node.is_data and axis < marks.ndim:
                numbered = np.broadcast_to(numbered.max(axis=axis, keepdims=True, initial=0), marks.shape)
                index = Position(replace(index.item, node=data(0).with_shape(index.item.node.shape)), False, True)
            entries.append(index)
            axis += index is not None
        read = self.apply(Item.of(numbered, labels), entries)
        active = (self.scope if read.counts is None else self.scope.spread(read.counts)).active
        hit = (where(padded(active, read.ndim), read.node, 0) if active.is_data else read.node).table
        return int(hit[hit > 0].flat[0]) - 1 if hit.any() else None

    def spread(self, indices: Sequence[Index], base: Item | None = None) -> tuple[Scope | None, list[Index]]:
        """If the first axis that is selected is ragged: a scope with a row for each element, and the indices there."""
        indices = list(indices) if base is not None else self.with_masks_opened(None, indices)
        axis = next((i for i, index in enumerate(indices) if not _is_scalar(index)), None)
        first = None if axis is None else indices[axis]
        if axis is not None and isinstance(first, Span) and (base is None or base.axis_labels[axis] is None):
            first = self._ragged_slice(first, None if base is None else base.shape[axis]) or first
        counts = first.item.counts if isinstance(first, Position) else None
        if axis is None or counts is None:
            return None, indices

        def moved(position: Position) -> Position:
            written = position.written and position.written.spread(counts)
            return replace(position, item=position.item.spread(counts), written=written)

        is_slice, indices[axis] = isinstance(indices[axis], Span), first
        for i, index in enumerate(indices):
            if isinstance(index, Span):
                indices[i] = Span(index.start and moved(index.start), index.stop and moved(index.stop), index.step)
            elif index is not None:
                # Arrays of positions are paired off, but a slice is crossed with them.
                is_paired = not is_slice and index.item.counts is not None and np.array_equal(index.item.counts, counts)
                if not (i == axis or is_paired or _is_scalar(index)):
                    raise misused_ragged(f"an index of {self.what} that stands beside another array")
                indices[i] = moved(index)
        return self.scope.spread(counts), indices

    def _apply(self, base: Item, indices: Sequence[Index]) -> Item:
        # Each entry is an axis of the source, or a new one; a vector of positions stands for a slice.
        entries: list[Node | Array | None] = []
        labels: list[Array | None] = []
        axes = iter(zip(base.shape, base.axis_labels, strict=True))
        for index in indices:
            size, axis_labels = (1, None) if index is None else next(axes)
            if isinstance(index, Position):
                entries.append(self._positions(index, size, axis_labels))
                continue
            if index is not None and axis_labels is not None and not index.is_integer:
                raise InputError(f"{self.what} is indexed by label, so only ':' can slice that axis")
            entries.append(None if index is None else self._slice(index, size))
            labels.append(axis_labels)
        advanced = [entry for entry in entries if isinstance(entry, Node)]
        chosen = broadcast_shape([node.shape[1:] for node in advanced], "the indices")
        places = [i for i, entry in enumerate(entries) if isinstance(entry, Node)]
        together = places and places[-1] - places[0] == len(places) - 1
        first = places[0] if together else 0
        labels[first:first] = [None] * len(chosen)
        ndim, axis = len(labels), 0
        checked_size((1,) * ndim, has_rows=False)
        grid = [data(np.arange(base.node.shape[0]).reshape(-1, *[1] * ndim))]
        for entry in entries:
            if isinstance(entry, Node):
                grid.append(padded(entry, first + len(chosen))[(..., *[None] * (ndim - first - len(chosen)))])
                continue
            position = axis + len(chosen) * (axis >= first)
            axis += 1
            if entry is not None:
                lengths = [entry.shape[1] if i == position else 1 for i in range(ndim)]
                grid.append(data(entry.reshape(len(entry), *lengths)))
        common_shape(node.shape for node in grid)
        if base.node.kind == "text" and not all(node.is_data for node in grid):
            raise InputError("text cannot be indexed by a parameter")
        if 0 in base.shape and all(node.size for node in grid):
            raise InputError(f"{self.what} is empty")
        result = gather(self.graph, base.node, grid)
        if self.scope.active.is_data:
            result = silenced(result, padded(self.scope.active, ndim).array != 0)
        if len(indices) == 1 and isinstance(only := indices[0], Position) and only.item.ndim == 1:
            labels[0] = only.item.axis_labels[0]
        return Item(result, tuple(labels), base.levels)

    def _positions(self, index: Position, size: int, labels: Array | None) -> Node:
        item, node = index.item, index.item.node
        if item.counts is not None:
            raise misused_ragged(f"an index of {self.what} that comes after another array")
        if index.masked:
            return node
        if labels is not None:
            return self._look_up(index.written or item, labels)
        if node.kind == "text":
            hint = "Declare it by label, as in 'a[c] ~ ... for c in levels(column)'."
            raise InputError(f"the index is text, but {self.what} is not indexed by label", hint=hint)
        is_flags = item.shape == (size,) and size > 2 and node.is_data and np.isin(node.table, (0, 1)).all()
        if item.column and is_flags and index.written is None:
            hint = f"To select rows, write {item.column} == 1."
            raise InputError(f"an index of 0s and 1s picks only the first two elements of {self.what}", hint=hint)
        if index.literal:
            node = where(node < 0, node + size, node)
        problem = f"is not a position in {self.what}, which has {size} there"
        self._check(index.written or item, in_range(node, size), problem, size)
        return node

    def _look_up(self, item: Item, labels: Array) -> Node:
        node, problem = item.node, f"is not a label of {self.what}"
        if (node.kind == "text") != (labels.dtype.kind == "U"):
            kind = "text" if labels.dtype.kind == "U" else "numbers"
            raise InputError(f"{self.what} is indexed by label, never by position, and its labels are {kind}")
        if not len(labels):
            raise InputError(f"{self.what} is empty")
        if node.is_data:
            positions = nearest_positions(node.table, labels)
            self._check(item, data(labels[positions] == node.table).with_shape(node.shape), problem, labels=labels)
            return data(positions).with_shape(node.shape)
        if (np.diff(labels) != 1).any():
            raise InputError(f"a parameter can index {self.what} only if its labels are consecutive numbers")
        self._check(item, in_range(node - float(labels[0]), len(labels)), problem)
        return node - float(labels[0])

    def _check(self, item: Item, valid: Node, problem: str, size: int = -1, labels: Array | None = None) -> None:
        valid = valid | ~padded(self.scope.active, item.ndim)
        if not valid.is_data:
            self.guard(valid, self.scope, f"an index {problem}")
        elif not valid.table.all():
            position = np.argwhere(valid.array == 0)[0]
            value = np.broadcast_to(item.node.table, valid.shape)[tuple(position)].item()
            hint = None
            if labels is not None:
                hint = suggest(value, labels.tolist()) if isinstance(value, str) else None
            elif self.first_index:
                hint = "Indices start at 1 in this target." if value < 1 else None
            elif value == size:
                hint = "Indices start at 0. For codes that start at 1, subtract 1 or declare by levels(...)."
            elif value < 0:
                hint = "Only a negative number written out counts from the end."
            raise InputError(
                f"the index {label_text(value)}{self.scope.describe_position(position)} {problem}", hint=hint
            )

    def _runs(self, span: Span, size: int) -> tuple[Array, Array]:
        """The first position and the length, as one row or one for each row of the scope."""

        def end(position: Position | None, which: int) -> Array:
            if position is None or position.literal:
                written = None if position is None else position.item.integer("the end of a slice")
                alone = slice(written, None, span.step) if which == 0 else slice(None, written, span.step)
                return np.array([alone.indices(size)[which]])
            values = position.item.integers("the end of a slice")
            problem = f"is outside {self.what}, which has {size} there"
            self._check(position.written or position.item, data((values >= 0) & (values <= size)), problem)
            return np.minimum(values, size - (span.step < 0))

        start, stop = end(span.start, 0), end(span.stop, 1)
        return start, np.maximum(-((start - stop) // span.step), 0)

    def _where_active(self, lengths: Array) -> Array:
        active = self.scope.active
        if len(lengths) == 1 or not active.is_data or not active.table.any():
            return np.ones(len(lengths), bool)
        return np.broadcast_to(active.array != 0, lengths.shape)

    def _slice(self, span: Span, size: int) -> Array:
        start, lengths = self._runs(span, size)
        lengths = lengths[self._where_active(lengths)]
        if (lengths != lengths[0]).any():
            raise misused_ragged(f"a slice of {self.what} that comes after another")
        checked_size((len(start), int(lengths[0])))
        return np.asarray(start[:, None] + span.step * np.arange(lengths[0]))

    def _ragged_slice(self, span: Span, size: int | None) -> Position | None:
        """Its positions, if its length varies. Without the size, that is known only of ends that do not count back."""
        if size is None:
            ends = [end.item.integers("the end of a slice") for end in (span.start, span.stop) if end is not None]
            if span.stop is None or any(each.min() < 0 for each in ends):
                return None
            size = max(int(each.max()) for each in ends) + 1
        start, lengths = self._runs(span, size)
        active = self._where_active(lengths)
        if (lengths[active] == lengths[active][0]).all():
            return None
        counts = within_limit(np.where(active, lengths, 0))
        positions = np.repeat(np.broadcast_to(start, counts.shape), counts) + span.step * ranges(0 * counts, counts)
        return Position(Item(data(positions), counts=counts), literal=False, masked=True)

    def with_masks_opened(self, base: Item | None, indices: Sequence[Index]) -> list[Index]:
        """Each mask of true and false as the positions that it selects, one index for each of its axes."""
        opened: list[Index] = []
        for index in indices:
            if not isinstance(index, Position) or index.item.node.kind != "bool" or _is_scalar(index):
                opened.append(index)
                continue
            mask, axis = index.item, sum(each is not None for each in opened)
            if mask.counts is not None:
                raise misused_ragged("the mask")
            if not mask.node.is_data:
                raise InputError("a mask of true and false must be computed from data alone", hint="Use where(...).")
            if base is not None and mask.shape != base.shape[axis : axis + mask.ndim]:
                sizes = f"{describe_shape(mask.shape)}, but {self.what} has {describe_shape(base.shape)}"
                raise InputError(f"the mask has {sizes}")
            table = mask.node.array if (mask.node.array != mask.node.array[:1]).any() else mask.node.array[:1]
            if base is None and len(table) == 1:
                opened.append(index)
                continue
            rows, *axes = np.nonzero(table)
            counts = np.bincount(rows, minlength=len(table))
            opened += [Position(Item.in_runs(data(each), counts), literal=False, masked=True) for each in axes]
        return opened


def _is_scalar(index: Index) -> bool:
    return isinstance(index, Position) and not index.item.ndim and index.item.counts is None


def _completed(base: Item, indices: Sequence[Index], what: str) -> list[Index]:
    used = sum(index is not None for index in indices)
    if used > base.ndim:
        axes = "is a single number" if not base.ndim else f"has {base.ndim} ax{'i' if base.ndim == 1 else 'e'}s"
        raise InputError(f"{what} {axes}, but {used} ind{'ex is' if used == 1 else 'ices are'} given")
    return [*indices, *[Span()] * (base.ndim - used)]

"""The values that expressions have while they are lowered, and the loops that they are in.

A statement in a loop is lowered once, for all its rows together. So the first axis of every item counts rows: its
length is the scope's, or 1 where the value is the same in all. The axes after it are the ones that the user sees.
The exception is a ragged item, which `ragged.py` describes.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.errors import InputError
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Like, Node, data
from mhcli.language.parser import BOUND, is_hidden_loop

Labels = tuple[Array | None, ...]


@dataclass(frozen=True, eq=False)
class Item:
    node: Node
    # For the last axes: the labels that index each, if any do.
    labels: Labels = ()
    # The set that these values were drawn from by `levels`.
    levels: Array | None = None
    # The data variable that this is, and which of its elements are missing with nothing to stand in for them.
    column: str | None = None
    gaps: Array | None = None
    # If it is ragged: the length of its first axis in each row. That axis is then laid end to end along the rows.
    counts: Array | None = None
    # Of a variable under the conventions of BUGS: the elements that no statement declares, which must not be read.
    undeclared: Array | None = None

    @staticmethod
    def in_runs(node: Node, counts: Array) -> Item:
        """From elements that lie end to end, `counts` for each row. It is ragged only if those differ."""
        node = node.with_shape((int(counts.sum()), *node.shape[1:]))
        if (counts != counts[0]).any():
            return Item(node, counts=counts)
        return Item(node.reshape((len(counts), int(counts[0]), *node.shape[1:])))

    @staticmethod
    def of(value: Like, labels: Labels = ()) -> Item:
        """A value that is the same in all rows."""
        return Item(data(value)[None], labels)

    @property
    def shape(self) -> Shape:
        return self.node.shape[1:]

    @property
    def ndim(self) -> int:
        return self.node.ndim - 1

    @property
    def axis_labels(self) -> Labels:
        return (None,) * (self.ndim - len(self.labels)) + self.labels

    def take(self, rows: Array) -> Item:
        return replace(self, node=_taken(self.node, rows))

    def spread(self, counts: Array) -> Item:
        """As it is in a scope that is spread by these counts."""
        return self.take(owners_of(counts)) if self.counts is None else replace(self, counts=None)

    def constant(self, what: str) -> Array:
        """The value, which must be data and the same in all rows."""
        if not self.node.is_data:
            raise InputError(f"{what} must be computed from data alone")
        array = self.node.array
        if len(array) > 1 and (array != array[:1]).any():
            raise Uneven(f"{what} must be the same for every row of the loop")
        return np.asarray(array[0])

    def integers(self, what: str) -> Array:
        """A scalar of data in each row, as integers."""
        if not self.node.is_data or self.ndim or self.counts is not None or self.node.kind == "text":
            raise InputError(f"{what} must be a single number, computed from data alone")
        return as_integers(self.node.array, what)

    def integer(self, what: str) -> int:
        self.integers(what)
        return int(self.constant(what))

    def flag(self, what: str) -> bool:
        if not self.node.is_data or self.ndim or not np.isin(self.node.table, (0, 1)).all():
            raise InputError(f"{what} must be True or False")
        return bool(self.constant(what))


def _taken(node: Node, rows: Array) -> Node:
    return node if node.shape[0] == 1 else node[rows]


def owners_of(counts: Array) -> Array:
    return np.repeat(np.arange(len(counts)), counts)


class Uneven(InputError):
    """What has one shape in all rows of a loop is asked to have several."""


def misused_ragged(what: str) -> InputError:
    hint = "Such an array can be combined element by element with its like, and reduced, as in sum(w[:t] * x[:t])."
    return Uneven(f"{what} has another length in each row of the loop", hint=hint)


def as_integers(values: Array, what: str) -> Array:
    wrong = ~(np.abs(values) < 2**53) | (values != np.floor(values))
    if wrong.any():
        raise InputError(f"{what} must be an integer, but it is {values[wrong].flat[0]:g}")
    return values.astype(np.int64)


def label_text(label: object) -> str:
    if isinstance(label, float) and label.is_integer() and abs(label) < 2**53:
        return str(int(label))
    return str(label)


def nearest_positions(wanted: Array, labels: Array) -> Array:
    """Where each is among the labels, which may be in any order. One that is not among them gets some position."""
    order = np.argsort(labels)
    return np.asarray(order[np.minimum(np.searchsorted(labels[order], wanted), len(labels) - 1)])


def joined_labels(sets: Sequence[Array]) -> Array:
    """All of them: in the order of one that has all, or else sorted if each is, or else as they come."""
    every, firsts = np.unique(joined := np.concatenate(sets), return_index=True)
    if whole := [each for each in sets if len(each) == len(every)]:
        return whole[0]
    return every if all((each[1:] > each[:-1]).all() for each in sets) else joined[np.sort(firsts)]


def numbered_from(first_index: int, shape: Shape, labels: Labels = ()) -> Labels:
    """The labels by which results name the elements."""
    if not first_index:
        return labels
    axes = zip(shape, (None,) * (len(shape) - len(labels)) + labels, strict=True)
    return tuple(np.arange(size) + first_index if own is None else own for size, own in axes)


def element_name(name: str, shape: Shape, labels: Labels, position: int) -> str:
    if not shape:
        return name
    labels = (None,) * (len(shape) - len(labels)) + labels
    indices = zip(np.unravel_index(position, shape), labels, strict=True)
    return f"{name}[{','.join(str(i) if each is None else label_text(each[i].item()) for i, each in indices)}]"


def describe_shape(shape: Shape) -> str:
    return "a scalar" if not shape else f"shape ({', '.join(map(str, shape))})"


def padded(node: Node, ndim: int) -> Node:
    """With axes of length 1 after the rows, until the user would see `ndim` of them."""
    missing = ndim + 1 - node.ndim
    return node[(slice(None), *[None] * missing)] if missing > 0 else node


def broadcast_shape(shapes: Sequence[Shape], what: str = "the shapes") -> Shape:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(dict.fromkeys(describe_shape(shape) for shape in shapes if shape))
        raise InputError(f"{what} do not broadcast together: {listed}") from None


def aligned(items: Sequence[Item]) -> list[Node]:
    ndim = len(broadcast_shape([item.shape for item in items]))
    return [padded(item.node, ndim) for item in items]


def merged_labels(items: Sequence[Item]) -> Labels:
    """The labels of an elementwise result."""
    merged: list[Array | None] = []
    shape = broadcast_shape([item.shape for item in items])
    for back in range(max(len(item.labels) for item in items), 0, -1):
        sets = [each for item in items if len(item.labels) >= back and (each := item.labels[-back]) is not None]
        sets = [each for each in sets if len(each) == shape[-back]]
        if any(not np.array_equal(each, sets[0]) for each in sets[1:]):
            raise InputError("the arrays are indexed by different labels", hint="Index each by the same column first.")
        merged.append(sets[0] if sets else None)
    return tuple(merged)


@dataclass(frozen=True)
class Scope:
    rows: int = 1
    names: dict[str, Item] = field(default_factory=dict)
    # The rows in which the enclosing `a if c else b` branches are taken. An index matters only there.
    active: Node = field(default_factory=lambda: data(np.ones(1, bool)))
    # If the scope is spread: how many of its rows each row of the enclosing one became.
    counts: Array | None = None
    # Expressions that were lowered before it was known whether to spread it.
    lowered: Mapping[ast.expr, Item] = field(default_factory=dict)
    # Whether the data's missing values are read as NaN, and neither refused nor imputed.
    reads_gaps: bool = False

    def take(self, rows: Array) -> Scope:
        names = {name: item.take(rows) for name, item in self.names.items()}
        return Scope(len(rows), names, _taken(self.active, rows), reads_gaps=self.reads_gaps)

    def spread(self, counts: Array) -> Scope:
        """With each row repeated as often as its count says."""
        return replace(self.take(owners_of(counts)), counts=counts)

    def describe(self, row: int) -> str:
        """The loop variables in one row, such as " at t = 3"."""
        values = [
            f"{name} = {label_text(item.node.array[row % item.node.shape[0]].item())}"
            for name, item in self.names.items()
            if item.node.is_data and not item.ndim and not is_hidden_loop(name) and not name.endswith(BOUND)
        ]
        return f" at {', '.join(values)}" if values else ""

    def describe_position(self, position: Sequence[int]) -> str:
        """A row and, within it, an element."""
        inner = ", ".join(str(int(index)) for index in position[1:])
        return self.describe(int(position[0])) + (f" in row {inner} (counted from 0)" if inner else "")


class Lowers(Protocol):
    """What a call that lowers its own arguments needs of a `Lowering`."""

    @property
    def graph(self) -> Graph: ...
    @property
    def place(self) -> object: ...
    @property
    def first_index(self) -> int: ...
    def maybe_ragged(self, tree: ast.expr, scope: Scope) -> Item: ...
    def number(self, tree: ast.expr, scope: Scope, may_be_ragged: bool = False) -> Item: ...
    def lower(self, tree: ast.expr, scope: Scope) -> Item: ...
    def applied(self, function: ast.Lambda, arguments: Sequence[Item], scope: Scope) -> Item: ...
    def inlined(self, tree: ast.expr, scope: Scope) -> ast.expr: ...

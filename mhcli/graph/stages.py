"""The loops that a model is made of. Each row of a stage reads some slots and writes others."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.array_operations import ARRAY_OPERATIONS, ArrayOperation
from mhcli.graph.nodes import Node, checked_size, walk

Fold = Literal["sum", "prod", "max"]
# The elementwise operation of each, its NumPy form, and its value on no elements.
PAIRWISE = {"sum": "add", "prod": "mul", "max": "maximum"}
UFUNCS = {"sum": np.add, "prod": np.multiply, "max": np.maximum}
EMPTY = {"sum": 0.0, "prod": 1.0, "max": -math.inf}
# Rows and slots, side by side. Rows of None mean that every row has all these slots.
Edges: TypeAlias = tuple[Array | None, Array]
Role: TypeAlias = Literal["prior", "likelihood", "adjustment", "constraint", "guard"]
_FEWEST_PRODUCTS = 8


def fold_runs(op: Fold, values: Array, counts: Array) -> Array:
    """Fold consecutive runs, of these lengths, along the first axis."""
    result = np.full((len(counts), *values.shape[1:]), EMPTY[op])
    if values.size:
        with np.errstate(all="ignore"):
            result[counts > 0] = UFUNCS[op].reduceat(values, (np.cumsum(counts) - counts)[counts > 0], axis=0)
    return result


def ranges(first: Array, count: Array) -> Array:
    """`range(first[i], first[i] + count[i])` for each i, end to end."""
    ends = np.cumsum(count)
    return np.asarray(np.repeat(first - (ends - count), count) + np.arange(ends[-1] if len(ends) else 0))


def expression_reads(expr: Node) -> Iterator[Edges]:
    """What the elements of a flat expression read."""
    every = None
    for node in walk(expr):
        if node.op == "slot":
            table = node.table
        elif node.choices and node.choices.of_slots:
            checked_size((node.args[0].table.size, len(node.choices.offsets)))
            table = node.choices.table[node.args[0].table.astype(np.int64)[..., None] + node.choices.offsets]
        else:
            continue
        if not (node if node.op == "slot" else node.args[0]).varies:
            yield None, table.ravel()
            continue
        every = np.arange(expr.size) if every is None else every
        yield (every if table.ndim == 1 else np.repeat(every, table.shape[1])), table.ravel()


def _table_edges(table: Array) -> tuple[Array, Array]:
    return np.repeat(np.arange(len(table)), table.size // max(len(table), 1)), table.ravel()


@dataclass(frozen=True, eq=False)
class Stage:
    out: Array

    @property
    def rows(self) -> int:
        return len(self.out)

    @cached_property
    def writes(self) -> tuple[Array, Array]:
        return _table_edges(self.out)

    @cached_property
    def reads(self) -> list[Edges]:
        return list(self._reads())

    def _reads(self) -> Iterator[Edges]:
        raise NotImplementedError

    def take(self, rows: Array) -> Self:
        """The stage of just these rows, in this order."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Assign(Stage):
    expr: Node

    def _reads(self) -> Iterator[Edges]:
        return expression_reads(self.expr)

    def take(self, rows: Array) -> Self:
        return replace(self, out=self.out[rows], expr=self.expr[rows].flat())


@dataclass(frozen=True, eq=False)
class Search(Assign):
    """The least double at which `expr`, which reads `out` and rises with it, is true.

    `start` is kept instead wherever it is not NaN.
    """

    start: Node

    def _reads(self) -> Iterator[Edges]:
        for rows, read in expression_reads(self.expr):
            if not np.array_equal(read, self.out):
                yield rows, read
        yield from expression_reads(self.start)

    def take(self, rows: Array) -> Self:
        return replace(super().take(rows), start=self.start[rows].flat())


@dataclass(frozen=True, eq=False)
class Term(Stage):
    """A share of the log density: the sum over rows of the sum of `parts`.

    A constraint's parts are truth values instead. A guard's are 0, or the code of the fault that it has found.
    """

    parts: tuple[Node, ...]
    role: Role
    # The position of the factor that it comes from, in the model's list.
    factor: int | None = None
    # A constraint that only keeps chains out of rounding noise, and is no part of the target as written.
    is_safeguard: bool = False

    @staticmethod
    def of(parts: list[Node], role: Role, factor: int | None = None) -> Term:
        return Term(np.empty((parts[0].size, 0), np.int64), tuple(part.flat() for part in parts), role, factor)

    @cached_property
    def expr(self) -> Node:
        total = self.parts[0]
        for part in self.parts[1:]:
            total = total & part if self.role == "constraint" else total + part
        return total

    def _reads(self) -> Iterator[Edges]:
        return expression_reads(self.expr)

    def take(self, rows: Array) -> Self:
        return replace(self, out=self.out[rows], parts=(self.expr[rows].flat(),))


@dataclass(frozen=True, eq=False)
class Reduce(Stage):
    """Row i folds `count[i]` elements of `expr`, from `first[i]` on."""

    op: Fold
    expr: Node
    first: Array
    count: Array

    @cached_property
    def product(self) -> tuple[Array, Array] | None:
        """If it is X @ b, for a matrix of data and a vector of slots: those two."""
        if self.op != "sum" or self.expr.op != "mul" or self.rows < _FEWEST_PRODUCTS or np.ptp(self.count):
            return None
        coefficients, factors = sorted(self.expr.args, key=lambda arg: not arg.is_data)
        if not (coefficients.is_data and factors.op == "slot" and factors.varies and coefficients.varies):
            return None
        length = int(self.count[0])
        if self.expr.size == self.rows * length and (self.first == np.arange(self.rows) * length).all():
            matrix, vectors = (each.table.reshape(self.rows, length) for each in (coefficients, factors))
        else:
            matrix, vectors = (each.table[self.first[:, None] + np.arange(length)] for each in (coefficients, factors))
        return (matrix, vectors[0]) if (vectors == vectors[0]).all() and np.isfinite(matrix).all() else None

    def _reads(self) -> Iterator[Edges]:
        if self.product is not None:
            yield None, self.product[1]
            return
        owner = np.repeat(np.arange(self.rows), self.count)
        inner = ranges(self.first, self.count)
        is_complete = len(inner) == self.expr.size and np.array_equal(inner, np.arange(len(inner)))
        for rows, read in expression_reads(self.expr if is_complete else self.expr[inner].flat()):
            yield (None if rows is None else owner[rows]), read

    def take(self, rows: Array) -> Self:
        return replace(self, out=self.out[rows], first=self.first[rows], count=self.count[rows])


@dataclass(frozen=True, eq=False)
class Opaque(Stage):
    """Each row turns whole arrays into one. The inputs and `out` are tables of slots, with the rows first."""

    # Its name in `ARRAY_OPERATIONS`.
    op: str
    inputs: tuple[Array, ...]
    # In place of that, for an operation that is made for this stage.
    own: ArrayOperation | None = field(default=None, kw_only=True)

    @property
    def operation(self) -> ArrayOperation:
        return self.own or ARRAY_OPERATIONS[self.op]

    def _reads(self) -> Iterator[Edges]:
        return map(_table_edges, self.inputs)

    def take(self, rows: Array) -> Self:
        return replace(self, out=self.out[rows], inputs=tuple(table[rows] for table in self.inputs))


@dataclass(frozen=True, eq=False)
class PythonCall(Opaque):
    """A user's function, which has no gradient, and is called only at states that no constraint has ruled out."""

    # From one list of arguments a point to one result a point.
    function: Callable[..., list[Array]]


@dataclass(frozen=True, eq=False)
class Solve(Opaque):
    """Of a differential equation. Each row ends in the share of its allowed steps that it took, or NaN if it failed."""

    # The slot that counts a chain's failures, and the call as messages name it.
    failures: int
    title: str


@dataclass(frozen=True, eq=False)
class Piece:
    """Rows `starts[i]:starts[i + 1]` of a stage for each i, or all of its rows for every i."""

    stage: Stage
    starts: Array | None = None

    def groups_of(self, rows: Array) -> Array:
        assert self.starts is not None
        return np.searchsorted(self.starts, rows, side="right") - 1


@dataclass(frozen=True, eq=False)
class Recurrence(Stage):
    """Stages that read their own results, run a level at a time.

    Row i is one independent strand: `count[i]` levels, from `first[i]` on.
    """

    members: tuple[Piece, ...]
    first: Array
    count: Array

    def _by_strand(self, member: Piece, rows: Array, table: Array) -> tuple[Array, Array]:
        strand, position = join(ranges(self.first, self.count), member.groups_of(rows))
        return np.repeat(np.arange(self.rows), self.count)[strand], table[position]

    @cached_property
    def writes(self) -> tuple[Array, Array]:
        rows, written = zip(*(self._by_strand(member, *member.stage.writes) for member in self.members), strict=True)
        return np.concatenate(rows), np.concatenate(written)

    def _reads(self) -> Iterator[Edges]:
        for member in self.members:
            for rows, read in member.stage.reads:
                yield (None, read) if rows is None else self._by_strand(member, rows, read)

    def take(self, rows: Array) -> Self:
        return replace(self, out=self.out[rows], first=self.first[rows], count=self.count[rows])


def calls_python(stages: Iterable[Stage]) -> bool:
    groups = ([each.stage for each in stage.members] if isinstance(stage, Recurrence) else [stage] for stage in stages)
    return any(isinstance(stage, PythonCall) for group in groups for stage in group)


def distinct_pairs(keys: Array, size: int) -> tuple[Array, Array]:
    """The pairs (i, j), each once and in order, from keys that are i * size + j."""
    keys = np.sort(keys)
    return np.divmod(keys[np.diff(keys, prepend=-1) > 0], size)


def join(left: Array, right: Array) -> tuple[Array, Array]:
    """All pairs of positions (i, j) at which `left[i] == right[j]`, for keys that are small integers."""
    size = 1 + int(max(left.max(initial=0), right.max(initial=0)))
    counts = np.bincount(left, minlength=size)
    matches = counts[right]
    order = np.argsort(left, kind="stable")
    return order[ranges((np.cumsum(counts) - counts)[right], matches)], np.repeat(np.arange(len(right)), matches)

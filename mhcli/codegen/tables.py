"""How generated code reads the tables that were worked out beforehand."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.dependencies import Sweep
from mhcli.graph.nodes import Node
from mhcli.graph.stages import Piece, distinct_pairs
from mhcli.jit.code import Code
from mhcli.jit.values import Operand, Value

_FEW_ROWS = 4


class _Entry(Value):
    """An element of a table, at another index in each lane. A table read at it is read at that index in one step."""

    __slots__ = ("index", "shifts", "table")

    def __init__(self, table: Array, index: Value, shifts: Mapping[Node, int] | None = None) -> None:
        code = index.code
        super().__init__(code, code.ints.part(code.module.storage.ints.add(table))[index].name, "int", True)
        # Where the entry is a row: the leaves whose slot in it is always so much beyond the index.
        self.table, self.index, self.shifts = table, index, shifts or {}


def int_at(code: Code, table: Array, index: Operand) -> Operand:
    """An element of a table of integers. An arithmetic progression needs no table."""
    table = table.ravel()
    if not isinstance(index, Value):
        return int(table[int(index)])
    if isinstance(index, _Entry):
        table, index = table[index.table], index.index
    step = int(table[1] - table[0]) if len(table) > 1 else 0
    if (np.diff(table) == step).all():
        return index * step + int(table[0]) if step else int(table[0])
    return _Entry(table, index) if index.wide else code.ints[index + code.module.storage.ints.add(table)]


def slot_at(code: Code, leaf: Node, table: Array, row: Operand) -> Operand:
    if isinstance(row, _Entry) and leaf in row.shifts:
        return row.index + row.shifts[leaf]
    return int_at(code, table, row)


def real_at(code: Code, table: Array, index: Operand) -> Value:
    table = table.ravel()
    if isinstance(index, _Entry) and len(table) > 1:
        table, index = table[index.table], index.index
    if not isinstance(index, Value) or len(table) == 1:
        return code.value(float(table[0 if isinstance(index, Value) else int(index)]))
    start = code.module.storage.reals.add(table)
    return code.reals.part(start)[index] if index.wide else code.reals[index + start]


def span(
    code: Code, starts: Array, group: Operand, write_out: bool = True, leaves: Sequence[Node] = ()
) -> Iterator[Operand]:
    """The positions from `starts[group]` up to `starts[group + 1]`. `leaves` are slots that will be read at them."""
    counts = np.diff(starts)
    first = int_at(code, starts, group)
    if (counts == counts[0]).all():
        for offset in (code.each if write_out or counts[0] == 1 else code.loop)(int(counts[0])):
            yield first + offset
    elif write_out and isinstance(group, Value) and group.wide and counts.max() <= _FEW_ROWS:
        yield from _padded_span(code, starts, group, leaves)
    else:
        yield from code.loop(first, int_at(code, starts, group + 1))


def _padded_span(code: Code, starts: Array, group: Value, leaves: Sequence[Node]) -> Iterator[Operand]:
    """With no branch, where each lane has a group of its own. A lane that lacks a row is masked, at one that exists.

    On a lattice, the rows are taken by their direction. A leaf that is then the group's own slot needs no table.
    """
    count, rows = len(starts) - 1, np.arange(starts[-1])
    groups = np.repeat(np.arange(count), np.diff(starts))
    columns, shifts = rows - starts[groups], list[dict[Node, int]]()
    if leaves:
        slots = np.column_stack([leaf.table for leaf in leaves])
        kinds, directions = np.unique(slots - groups[:, None], axis=0, return_inverse=True)
        if len(kinds) <= _FEW_ROWS and np.bincount(groups * len(kinds) + directions.ravel()).max() == 1:
            columns, possible = directions.ravel(), range(slots.min(), slots.max() - count + 2)
            shifts = [{k: d for k, d in zip(leaves, kind, strict=True) if d in possible} for kind in kinds.tolist()]
    has_row = code.value(int_at(code, np.bincount(groups, 2.0**columns, count).astype(np.int64), group))
    for column in range(columns.max() + 1):
        positions, own = np.zeros(count, np.int64), columns == column
        positions[groups[own]] = rows[own]
        with nullcontext() if own.sum() == count else code.masked((has_row & (1 << column)).ne(0)):
            yield _Entry(positions, group, shifts[column] if shifts else None)


def rows_of(code: Code, piece: Piece, unit: Operand, write_out: bool, leaves: Sequence[Node] = ()) -> Iterator[Operand]:
    if piece.starts is None:
        return span(code, np.array([0, piece.stage.rows]), 0, write_out)
    return span(code, piece.starts, unit, write_out, leaves)


class SlotSet:
    """The slots that each unit alters: its own, and those that a sweep computes from them."""

    def __init__(self, own: Array, sweep: Sweep) -> None:
        units, written, common = [np.repeat(np.arange(len(own)), own.shape[1])], [own.ravel()], [np.zeros(0, np.int64)]
        for piece in sweep.pieces:
            rows, table = piece.stage.writes
            if piece.starts is None:
                common.append(table)
            else:
                units.append(piece.groups_of(rows))
                written.append(table)
        size = len(sweep.changed)
        unit, self._slots = distinct_pairs(np.concatenate(units) * size + np.concatenate(written), size)
        self._starts = np.searchsorted(unit, np.arange(len(own) + 1))
        self._common = np.concatenate(common)
        if len(own) == 1:
            self._common = np.flatnonzero(np.bincount(np.concatenate([self._common, self._slots])))
            self._starts = np.zeros(2, np.int64)

    def each(self, code: Code, unit: Operand) -> Iterator[Operand]:
        for position in span(code, self._starts, unit):
            yield int_at(code, self._slots, position)
        for position in code.each(len(self._common)):
            yield int_at(code, self._common, position)

    def listed(self, code: Code, unit: Operand) -> list[Operand] | None:
        """The same without a loop, if all units have the same few."""
        counts = np.diff(self._starts)
        if np.ptp(counts) or counts[0] + len(self._common) > _FEW_ROWS:
            return None
        own = self._slots[: self._starts[-1]].reshape(len(counts), -1)
        return [*(int_at(code, column, unit) for column in own.T), *self._common.tolist()]

"""How generated code reads the tables that were worked out beforehand."""

from collections.abc import Iterator

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.dependencies import Sweep
from mhcli.graph.stages import Piece, distinct_pairs
from mhcli.jit.code import Code
from mhcli.jit.values import Operand, Value


def int_at(code: Code, table: Array, index: Operand) -> Operand:
    """An element of a table of integers. An arithmetic progression needs no table."""
    table = table.ravel()
    if not isinstance(index, Value):
        return int(table[int(index)])
    step = int(table[1] - table[0]) if len(table) > 1 else 0
    if (np.diff(table) == step).all():
        return index * step + int(table[0]) if step else int(table[0])
    return code.ints[index + code.module.storage.ints.add(table)]


def real_at(code: Code, table: Array, index: Operand) -> Value:
    table = table.ravel()
    if not isinstance(index, Value) or len(table) == 1:
        return code.value(float(table[0 if isinstance(index, Value) else int(index)]))
    return code.reals[index + code.module.storage.reals.add(table)]


def span(code: Code, starts: Array, group: Operand, write_out: bool = True) -> Iterator[Operand]:
    """The positions from `starts[group]` up to `starts[group + 1]`."""
    counts = np.diff(starts)
    first = int_at(code, starts, group)
    if (counts == counts[0]).all():
        for offset in (code.each if write_out or counts[0] == 1 else code.loop)(int(counts[0])):
            yield first + offset
    else:
        yield from code.loop(first, int_at(code, starts, group + 1))


def rows_of(code: Code, piece: Piece, unit: Operand, write_out: bool) -> Iterator[Operand]:
    if piece.starts is None:
        return span(code, np.array([0, piece.stage.rows]), 0, write_out)
    return span(code, piece.starts, unit, write_out)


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

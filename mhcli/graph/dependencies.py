"""Dependency analysis: the rows that a change touches, and the rows that a value needs.

A block is updated in *units*: one for a joint block, one an element under `each`. The answers are tables from unit to
rows, found once with NumPy, so an update costs only what it touches.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.schedule import producers, schedule
from mhcli.graph.stages import Edges, Piece, Reduce, Stage, Term, distinct_pairs, expression_reads, join

# Past this many (unit, row) pairs, every unit takes the rows of all: more work a step, but no huge table.
_MOST_PAIRS = 20_000_000


@dataclass(frozen=True)
class Sweep:
    """Pieces to run in order for one unit. `changed` marks the slots that any unit alters."""

    pieces: list[Piece]
    units: int
    changed: Array

    @property
    def terms(self) -> list[Term]:
        return [piece.stage for piece in self.pieces if isinstance(piece.stage, Term)]


class _Marks:
    """For each slot, the units that have marked it."""

    def __init__(self, size: int, units: int) -> None:
        self.units = units
        self.by_all = np.zeros(size, bool)
        self.counts = np.zeros(size, np.int64)
        self._unit, self._slot = np.zeros(0, np.int64), np.zeros(0, np.int64)

    def mark(self, unit: Array | None, marked: Array) -> None:
        if unit is None or self.units == 1:
            self.by_all[marked] = True
        else:
            self._unit, self._slot = np.concatenate([self._unit, unit]), np.concatenate([self._slot, marked])
            self.counts += np.bincount(marked, minlength=len(self.counts))
        self.by_all[ZERO_SLOT] = self.counts[ZERO_SLOT] = 0

    def any(self, table: Array) -> Array:
        return self.by_all[table] if self.units == 1 else self.by_all[table] | (self.counts[table] > 0)

    def meet(self, table: Array) -> bool:
        """Whether any unit has marked a slot in its own row of a table."""
        own = np.arange(len(table))[:, None] * len(self.counts) + table
        return bool(self.by_all[table].any() or np.isin(own, self._unit * len(self.counts) + self._slot).any())

    def is_dense(self, stage: Stage, edges: Sequence[Edges]) -> bool:
        """Whether the units are not to be told apart in this stage."""
        pairs = sum(int(self.counts[table].sum()) * (stage.rows if rows is None else 1) for rows, table in edges)
        return pairs > _MOST_PAIRS or any(self.by_all[table].any() for _, table in edges)

    def pairs(self, stage: Stage, edges: Sequence[Edges]) -> tuple[Array, Array]:
        """Each unit and row of a stage such that the row has an edge to a slot that the unit has marked, in order."""
        keys = [np.zeros(0, np.int64)]
        for rows, table in edges:
            mark, edge = join(self._slot, np.where(self.counts[table] > 0, table, len(self.counts)))
            first = self._unit[mark] * stage.rows
            keys.append((first[:, None] + np.arange(stage.rows)).ravel() if rows is None else first + rows[edge])
        return distinct_pairs(np.concatenate(keys), stage.rows)

    def select(self, stage: Stage, edges: Sequence[Edges]) -> Piece | None:
        """The rows of a stage that have an edge to a marked slot."""
        edges = [(rows, table) for rows, table in edges if self.any(table).any()]
        if not edges:
            return None
        if self.is_dense(stage, edges):
            touched = np.zeros(stage.rows, bool)
            for rows, table in edges:
                touched[slice(None) if rows is None else rows[self.any(table)]] = True
            return Piece(stage if touched.all() else stage.take(np.flatnonzero(touched)))
        unit, row = self.pairs(stage, edges)
        if len(row) == self.units * stage.rows:
            return Piece(stage)
        return Piece(stage.take(row), np.searchsorted(unit, np.arange(self.units + 1)))

    def mark_edges(self, piece: Piece, edges: Sequence[Edges]) -> None:
        for rows, table in edges:
            self.mark(None if rows is None or piece.starts is None else piece.groups_of(rows), table)


def _marked(graph: Graph, table: Array) -> _Marks:
    marks = _Marks(graph.size, len(table))
    marks.mark(np.repeat(np.arange(len(table)), table.shape[1]), table.ravel())
    return marks


def touched_by(graph: Graph, steps: Sequence[Stage], sources: Array, unsplit_terms: bool = False) -> Sweep:
    """The rows of `steps` that depend on each unit's row of `sources`.

    The parts of a term that do not depend on them cancel in every ratio, and are dropped unless `unsplit_terms`.
    """
    marks, pieces = _marked(graph, sources), []
    for stage in steps:
        if isinstance(stage, Term) and len(stage.parts) > 1 and not unsplit_terms:
            parts = [part for part in stage.parts if any(marks.any(read).any() for _, read in expression_reads(part))]
            if not parts:
                continue
            stage = stage if len(parts) == len(stage.parts) else replace(stage, parts=tuple(parts))
        if piece := marks.select(stage, stage.reads):
            pieces.append(piece)
            marks.mark_edges(piece, [piece.stage.writes])
    return Sweep(pieces, len(sources), marks.any(np.arange(graph.size)))


def reaches_own_row(graph: Graph, sources: Array, results: Array) -> bool:
    """Whether some unit's row of `results` may depend on that same unit's row of `sources`."""
    marks = _marked(graph, sources)
    for stage in schedule(graph, producers(graph, results)):
        if piece := marks.select(stage, stage.reads):
            marks.mark_edges(piece, [piece.stage.writes])
    return marks.meet(results)


def interacting_pairs(graph: Graph, steps: Sequence[Stage], table: Array, most: int) -> Array | None:
    """The pairs of positions in `table` that meet in a summand of the density; None if more than `most` meet in one."""
    size = len(table)
    marks, keys = _marked(graph, table[:, None]), [np.zeros(0, np.int64)]
    for stage in steps:
        if isinstance(stage, Reduce) and stage.product and np.isin(table, stage.product[1]).sum() > most:
            return None
        if not isinstance(stage, Term):
            if piece := marks.select(stage, stage.reads):
                marks.mark_edges(piece, [piece.stage.writes])
            continue
        for part in stage.parts if stage.role not in ("constraint", "guard") else ():
            edges = [(rows, read) for rows, read in expression_reads(part) if marks.any(read).any()]
            if marks.is_dense(stage, edges):
                return np.argwhere(np.ones((size, size))) if size <= most else None
            unit, row = marks.pairs(stage, edges)
            if (meeting := np.bincount(row)).max(initial=0) > most or (meeting**2).sum() > _MOST_PAIRS:
                return None
            first, second = join(row, row)
            keys.append((unit[first] * size + unit[second])[unit[first] < unit[second]])
    return np.column_stack(distinct_pairs(np.concatenate(keys), size))


def needed_for(
    graph: Graph,
    wanted: Array,
    known: Collection[Stage],
    readers: Sequence[Piece] = (),
    overrides: Sequence[Stage] = (),
) -> Sweep:
    """The rows that compute each unit's row of `wanted`, and what `readers` read, from the `known` stages."""
    marks, pieces = _marked(graph, wanted), []
    for reader in readers:
        marks.mark_edges(reader, reader.stage.reads)
    targets = producers(graph, np.flatnonzero(marks.any(np.arange(graph.size))), overrides)
    for stage in reversed(schedule(graph, [stage for stage in targets if stage not in known], overrides, known)):
        if piece := marks.select(stage, [stage.writes]):
            pieces.append(piece)
            marks.mark_edges(piece, piece.stage.reads)
    changed = np.zeros(graph.size, bool)
    for piece in pieces:
        changed[piece.stage.writes[1]] = True
    return Sweep(pieces[::-1], len(wanted), changed)


def full_sweep(graph: Graph, steps: Sequence[Stage]) -> Sweep:
    return Sweep([Piece(stage) for stage in steps], 1, np.ones(graph.size, bool))

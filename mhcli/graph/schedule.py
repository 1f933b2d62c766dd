"""The order in which stages run."""

from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, checked_size
from mhcli.graph.stages import Piece, Recurrence, Stage, expression_reads


class CycleError(Exception):
    """Some elements are computed from themselves."""

    def __init__(self, slots: Array) -> None:
        super().__init__()
        self.slots = slots


def schedule(
    graph: Graph, targets: Iterable[Stage], overrides: Sequence[Stage] = (), known: Collection[Stage] = ()
) -> list[Stage]:
    """The targets and all that they need, each after what it reads.

    `overrides` are stages that write parameters, or take rows over from the graph's own stages. Stages in `known` hold
    their results already, and are left out.
    """
    stages, writer = graph.writers(overrides)

    def needs(stage: Stage) -> list[Stage]:
        needed = np.zeros(len(stages) + 1, bool)
        for _, read in stage.reads:
            needed[writer[read]] = True
        return [stages[i] for i in np.flatnonzero(needed[:-1]) if stages[i] not in known]

    needed: dict[Stage, list[Stage]] = {}
    pending = list(targets := list(targets))
    while pending:
        if (stage := pending.pop()) not in needed:
            needed[stage] = needs(stage)
            pending.extend(needed[stage])
    overridden = writer >= len(graph.stages)

    def remaining(stage: Stage) -> Stage:
        if not overrides or stage in overrides or stage.out.ndim > 1 or not overridden[stage.out].any():
            return stage
        return stage.take(np.flatnonzero(~overridden[stage.out]))

    groups = _strong_components(targets, needed)
    return [
        _unwind(graph, list(map(remaining, group)))
        if group[1:] or group[0] in needed[group[0]]
        else remaining(group[0])
        for group in groups
    ]


def producers(graph: Graph, wanted: Array, overrides: Sequence[Stage] = ()) -> list[Stage]:
    stages, writer = graph.writers(overrides)
    return [stages[i] for i in np.flatnonzero(np.bincount(writer[wanted.ravel()] + 1)[1:])]


def steps_for(graph: Graph, *nodes: Node) -> list[Stage]:
    """The stages that some expressions need, in order."""
    reads = (read for node in nodes for _, read in expression_reads(node.flat()))
    return schedule(graph, producers(graph, np.concatenate([np.zeros(0, np.int64), *reads])))


def _strong_components(roots: list[Stage], needed: dict[Stage, list[Stage]]) -> list[list[Stage]]:
    """Tarjan's algorithm, which finishes a component only after those that it needs."""
    lowest: dict[Stage, float] = {}
    open_stages: list[Stage] = []
    groups: list[list[Stage]] = []
    path: list[tuple[Stage | None, int, Iterator[Stage]]] = [(None, -1, iter(roots))]
    while path:
        stage, depth, rest = path[-1]
        child = next(rest, None)
        if child is None:
            path.pop()
            if stage is not None:
                lowest[stage] = min([lowest[stage], *(lowest[other] for other in needed[stage])])
                if lowest[stage] == depth:
                    groups.append(open_stages[depth:])
                    lowest.update(dict.fromkeys(open_stages[depth:], np.inf))
                    del open_stages[depth:]
        elif child not in lowest:
            lowest[child] = len(open_stages)
            path.append((child, len(open_stages), iter(needed[child])))
            open_stages.append(child)
    return groups


def _unwind(graph: Graph, group: list[Stage]) -> Recurrence:
    """Order the rows of stages that need each other."""
    offsets = np.cumsum([0, *(stage.rows for stage in group)])
    row_of = np.full(graph.size, -1)
    for stage, offset in zip(group, offsets, strict=False):
        row_of[stage.writes[1]] = stage.writes[0] + offset
    before, after = [], []
    for stage, offset in zip(group, offsets, strict=False):
        for rows, read in stage.reads:
            if rows is None:
                read = read[row_of[read] >= 0]
                checked_size((stage.rows, len(read)))
                rows, read = np.repeat(np.arange(stage.rows), len(read)), np.tile(read, stage.rows)
            own = row_of[read] >= 0
            before.append(row_of[read[own]])
            after.append(rows[own] + offset)
    sources, sinks = np.concatenate(before), np.concatenate(after)
    count = int(offsets[-1])
    if len(group) == 1 and (sources < sinks).all():
        spans = np.cumsum(np.bincount(sources + 1, minlength=count + 1) - np.bincount(sinks + 1, minlength=count + 1))
        strand, level = np.cumsum(spans[:count] == 0) - 1, np.arange(count)
    else:
        strand, depth = _strands_and_depths(count, sources, sinks)
        if (depth < 0).any():
            raise CycleError(np.flatnonzero(np.isin(row_of, np.flatnonzero(depth < 0))))
        level = np.unique(strand * count + depth, return_inverse=True)[1]
    levels = int(level.max()) + 1
    strand_of_level = np.zeros(levels, np.int64)
    strand_of_level[level] = strand
    lengths = np.unique(strand_of_level, return_counts=True)[1]
    members = []
    for stage, offset in zip(group, offsets, strict=False):
        own_levels = level[offset : offset + stage.rows]
        order = np.argsort(own_levels, kind="stable")
        members.append(Piece(stage.take(order), np.searchsorted(own_levels[order], np.arange(levels + 1))))
    return Recurrence(np.empty((len(lengths), 0), np.int64), tuple(members), np.cumsum(lengths) - lengths, lengths)


def _strands_and_depths(count: int, sources: Array, sinks: Array) -> tuple[Array, Array]:
    """For each row, a label of the rows linked to it, and the longest path that ends at it: -1 on or after a cycle."""
    order = np.argsort(sources, kind="stable")
    starts = np.searchsorted(sources[order], np.arange(count + 1)).tolist()
    followers = sinks[order].tolist()
    waiting = np.bincount(sinks, minlength=count).tolist()
    parent, depth = list(range(count)), [0] * count

    def root(row: int) -> int:
        while parent[row] != row:
            parent[row] = parent[parent[row]]
            row = parent[row]
        return row

    ready = [row for row in range(count) if not waiting[row]]
    for row in ready:
        for follower in followers[starts[row] : starts[row + 1]]:
            parent[root(follower)] = root(row)
            depth[follower] = max(depth[follower], depth[row] + 1)
            waiting[follower] -= 1
            if not waiting[follower]:
                ready.append(follower)
    return np.array([root(row) for row in range(count)]), np.where(np.array(waiting) > 0, -1, depth)

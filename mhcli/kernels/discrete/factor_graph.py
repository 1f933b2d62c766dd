"""The density as tables over a few discrete parameters each, at given values of the other parameters."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.dependencies import touched_by
from mhcli.graph.graph import assignment
from mhcli.graph.interpreter import interpreted
from mhcli.graph.nodes import Node
from mhcli.graph.schedule import schedule
from mhcli.graph.stages import Stage, Term, calls_python, distinct_pairs
from mhcli.kernels.discrete.domains import Domains, positions_in
from mhcli.model.model import Model

# The cells of one table; and for one point, the numbers that tabulating a term may compute.
MOST_CELLS, _MOST_NUMBERS = 20_000, 8_000_000
_MOST_PAIRS, _AT_ONCE = 2_000_000, 4_000_000
Scope = tuple[int, ...]


def readers(model: Model, slots: Array, nodes: Sequence[Node]) -> list[tuple[Array, Array] | None]:
    """For each flat expression, its rows and the positions in `slots` that they depend on; None if too many pairs."""
    graph, found = model.graph, list[tuple[Array, Array] | None]()
    with graph.temporarily():
        stages = [assignment(graph.allocate(node.shape), node) for node in nodes]
        pieces = touched_by(graph, schedule(graph, stages), slots[:, None]).pieces
    written = [piece for piece in pieces if piece.stage.out.size]
    for stage in stages:
        first = stage.out[0]
        piece = next((each for each in written if first <= each.stage.out.flat[0] <= stage.out[-1]), None)
        if piece is None:
            found.append((slots[:0], slots[:0]))
        elif piece.starts is not None:
            units = piece.groups_of(np.arange(piece.stage.rows))
            found.append(distinct_pairs((piece.stage.out - first) * len(slots) + units, len(slots)))
        elif piece.stage.rows * len(slots) <= _MOST_PAIRS:
            rows = np.sort(piece.stage.out - first)
            found.append((np.repeat(rows, len(slots)), np.tile(np.arange(len(slots)), len(rows))))
        else:
            found.append(None)
    return found


@dataclass
class Tables:
    """Log densities, with the points on the last axis. What was left out can only rule out more states."""

    domains: Domains
    # For each value of each parameter; and for sets of them, with an axis for each in order.
    single: Array
    joint: dict[Scope, Array]
    # The parameters of rows that were too large to tabulate.
    is_loose: Array


class FactorGraph:
    """Which of some discrete parameters meet in each row of each term."""

    def __init__(self, model: Model, slots: Array) -> None:
        self.model, self.slots = model, slots
        terms = [term for term in model.terms if term.role != "guard" and term.rows]
        found = zip(terms, readers(model, slots, [term.expr for term in terms]), strict=True)
        self._terms = [(term, pairs) for term, pairs in found if pairs is None or pairs[0].size]

    def has_links(self) -> bool:
        """Whether some row holds several of the parameters, yet few enough that it might be tabulated."""
        counts = [np.bincount(pairs[0]) for _, pairs in self._terms if pairs is not None]
        return any(((each > 1) & (each <= math.log2(MOST_CELLS))).any() for each in counts)

    def reads_others(self) -> bool:
        """Whether the tables may depend on parameters that they do not list."""
        others = np.setdiff1d(self.model.parameters, self.slots)
        return any(self.model.graph.depends_on(term.expr, others) for term, _ in self._terms)

    def tabulate(self, domains: Domains, states: Array) -> Tables:
        """`states` is the model's parameters by points."""
        single = np.zeros((len(domains.values), states.shape[1]))
        tables = Tables(domains, single, {}, np.zeros(len(self.slots), bool))
        for term, pairs in self._terms:
            if pairs is None:
                tables.is_loose[:] = True
                continue
            rows, members = pairs
            steps = schedule(self.model.graph, [term])
            small = _are_small(rows, domains.sizes[members]) & (not calls_python(steps))
            if small.any() and not self._add(tables, term, steps, rows[small], members[small], states):
                small[:] = False
            tables.is_loose[members[~small]] = True
        return tables

    def _add(self, tables: Tables, term: Term, steps: list[Stage], rows: Array, members: Array, states: Array) -> bool:
        """Parameters that never meet share an axis of the grid, so that one pass over it fills every row's table."""
        domains, is_alone = tables.domains, np.bincount(rows)[rows] == 1
        by_scope: dict[Scope, list[int]] = defaultdict(list)
        shared, firsts = np.unique(rows[~is_alone], return_index=True)
        for row, together in zip(shared.tolist(), np.split(members[~is_alone], firsts[1:]), strict=False):
            by_scope[tuple(together.tolist())].append(row)
        axis = _colours(list(by_scope), len(self.slots))
        shape = np.zeros(axis.max() + 1, np.int64)
        np.maximum.at(shape, axis[members], domains.sizes[members])
        if len(shape) > 20 or math.prod(shape.tolist()) * (len(states) + term.rows) > _MOST_NUMBERS:
            return False
        grid = np.indices(tuple(shape)).reshape(len(shape), -1)
        cells = domains.starts[:, None] + np.minimum(grid[axis], domains.sizes[:, None] - 1)
        values = self._evaluate(term, steps, cells, domains, states).reshape(term.rows, *shape, -1)
        for own in range(len(shape)):
            chosen = is_alone & (axis[members] == own)
            line = values[(rows[chosen], *(slice(None) if each == own else 0 for each in range(len(shape))))]
            pair, rank = np.nonzero(np.arange(shape[own]) < domains.sizes[members[chosen], None])
            np.add.at(tables.single, domains.starts[members[chosen]][pair] + rank, line[pair, rank])
        for scope, own_rows in by_scope.items():
            axes = axis[list(scope)].tolist()
            ends = dict(zip(axes, domains.sizes[list(scope)].tolist(), strict=True))
            cut = tuple(slice(ends[each]) if each in ends else 0 for each in range(len(shape)))
            table = sum(values[row][cut] for row in own_rows)
            table = np.transpose(table, [*(sorted(axes).index(each) for each in axes), len(axes)])
            tables.joint[scope] = tables.joint.get(scope, 0) + table
        return True

    def _evaluate(self, term: Term, steps: list[Stage], cells: Array, domains: Domains, states: Array) -> Array:
        """Rows by cells of the grid by points."""
        model, points, positions = self.model, states.shape[1], positions_in(self.model, self.slots)
        listed, found = np.broadcast_to(domains.values, (len(domains.values), points)), []
        for part in np.array_split(np.arange(points), min(points, 1 + states.size * cells.shape[1] // _AT_ONCE)):
            tried = np.repeat(states[:, None, part], cells.shape[1], axis=1)
            tried[positions] = listed[:, part][cells]
            runs = interpreted(model.graph, steps, tried.reshape(len(states), -1), model.parameters)
            found.append(np.hstack([run.value(term.expr) for run in runs]).reshape(term.rows, -1, len(part)))
        values = np.concatenate(found, axis=-1)
        if term.role == "constraint":
            return np.where(values != 0, 0.0, -np.inf)
        return np.where(np.isfinite(values), values, -np.inf)


def _are_small(rows: Array, sizes: Array) -> Array:
    cells = np.bincount(rows, np.log(np.maximum(sizes, 2)))
    return np.asarray(cells[rows] <= math.log(MOST_CELLS))


def _colours(scopes: list[Scope], count: int) -> Array:
    """A small number for each parameter that differs from those of all that it meets."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for scope in scopes:
        for member in scope:
            neighbours[member].update(scope)
    colours: dict[int, int] = {}
    for member in sorted(neighbours):
        taken = {colours.get(other) for other in neighbours[member]}
        colours[member] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    found = np.zeros(count, np.int64)
    found[list(colours)] = list(colours.values())
    return found


def components(scopes: Sequence[Scope], count: int) -> Array:
    """A label for each parameter, shared by all that a path of scopes links."""
    parent = list(range(count))

    def root(member: int) -> int:
        while parent[member] != member:
            parent[member] = parent[parent[member]]
            member = parent[member]
        return member

    for scope in scopes:
        for member in scope[1:]:
            parent[root(member)] = root(scope[0])
    return np.array([root(member) for member in range(count)])

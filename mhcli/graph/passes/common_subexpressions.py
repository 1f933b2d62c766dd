"""Common subexpressions: costly parts of a formula that many rows repeat, computed once each.

Broadcasting and indexing copy a formula into every row. So a mixture would take the log of each weight again for each
observation, and the forward algorithm that of each transition at each time.
"""

from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.dependencies import Sweep
from mhcli.graph.graph import Graph, assignment
from mhcli.graph.nodes import Node, slots, walk
from mhcli.graph.operations import OPERATIONS
from mhcli.graph.passes.sufficient_statistics import equal_rows
from mhcli.graph.stages import Assign, Piece, Recurrence, Reduce, Stage, Term

# In multiply-adds: what reading a slot adds to a row, and the saving that repays a loop of its own.
_READING, _WORTHWHILE = 3, 500
_REPEATS, _SAMPLE = 3, 20_000


def without_repeats(graph: Graph, sweep: Sweep) -> Sweep:
    """The same sweep of a single unit, with a short stage before each that has such parts."""
    eliminator = _Eliminator(graph, sweep.changed)
    for piece in sweep.pieces:
        stage = eliminator.rewritten(piece.stage, np.zeros(0, np.int64))
        eliminator.pieces.append(Piece(stage))
    changed = np.pad(sweep.changed, (0, graph.size - len(sweep.changed)))
    for table in eliminator.changed:
        changed[table] = True
    return Sweep(eliminator.pieces, 1, changed)


class _Eliminator:
    def __init__(self, graph: Graph, changed: Array) -> None:
        self.graph, self._was_changed = graph, changed
        self.pieces: list[Piece] = []
        self.changed: list[Array] = []

    def rewritten(self, stage: Stage, volatile: Array) -> Stage:
        """`volatile` are the slots that are not yet known before the stage starts."""
        if isinstance(stage, Recurrence | Reduce) and not _is_complete(stage):
            return stage
        if isinstance(stage, Recurrence):
            own = np.concatenate([member.stage.writes[1] for member in stage.members])
            members = tuple(Piece(self.rewritten(member.stage, own), member.starts) for member in stage.members)
            return replace(stage, members=members)
        if isinstance(stage, Term):
            return replace(stage, parts=self._shortened(stage.parts, volatile, is_term=True))
        if type(stage) is Assign or type(stage) is Reduce:
            return replace(stage, expr=self._shortened((stage.expr,), volatile, is_term=False)[0])
        return stage

    def _shortened(self, roots: tuple[Node, ...], volatile: Array, is_term: bool) -> tuple[Node, ...]:
        rows, nodes = roots[0].size, walk(*roots)
        # A sum in which only the data varies is better off with rows in the lanes.
        if is_term and not any(node.op == "slot" and node.varies for node in nodes):
            return roots
        repeated = _repeated(nodes, rows, volatile) if rows * _cost(*roots) > 2 * _WORTHWHILE else set()
        new: dict[Node, Node] = {}
        for node in walk(*roots, into=lambda each: each not in repeated, computed=True):
            if node in repeated:
                if (leaf := self._computed_once(node.with_shape((rows,)))) is not None:
                    new[node] = leaf
            elif any(arg in new for arg in node.args):
                args = tuple(new.get(arg, arg) for arg in node.args)
                new[node] = Node(node.op, args, node.shape, node.kind, choices=node.choices)
        return tuple(new.get(root, root) for root in roots)

    def _computed_once(self, node: Node) -> Node | None:
        nodes = walk(node)
        if node.kind == "bool" or node.size * (_cost(node) - _READING) < _WORTHWHILE:
            return None
        first, group = equal_rows([node], node.size)
        if len(first) * _REPEATS > node.size:
            return None
        out = self.graph.allocate(first.shape)
        self.pieces.append(Piece(assignment(out, node[first])))
        if any(each.op == "slot" and self._was_changed[each.table].any() for each in nodes):
            self.changed.append(out)
        return slots(out[group], node.kind)


def _is_complete(stage: Recurrence | Reduce) -> bool:
    """These keep their whole formulas when only some of their rows are taken."""
    if isinstance(stage, Reduce):
        return bool(stage.count.sum() == stage.expr.size)
    assert stage.members[0].starts is not None
    return bool(stage.count.sum() == len(stage.members[0].starts) - 1)


def _cost(*roots: Node) -> float:
    """Of a row."""
    nodes = walk(*roots, computed=True)
    return sum(OPERATIONS[node.op].cost for node in nodes if node.varies and node.op in OPERATIONS)


def _repeated(nodes: list[Node], rows: int, volatile: Array) -> set[Node]:
    """Those that vary, but seem from the first rows to take few values."""
    sample, barred, found = min(rows, _SAMPLE), set[Node](), set[Node]()
    for node in nodes:
        is_plain = (
            node.op in OPERATIONS or node.is_data or (node.op == "slot" and not np.isin(node.table, volatile).any())
        )
        if not is_plain or any(arg in barred for arg in node.args):
            barred.add(node)
        elif node.varies:
            # Only a leaf, or a meeting of two that vary, can have more values than its arguments.
            may_grow = sum(arg.varies for arg in node.args) != 1
            is_many = may_grow and len(equal_rows([node.with_shape((rows,))[:sample]], sample)[0]) * _REPEATS > sample
            (barred if is_many else found).add(node)
    return found

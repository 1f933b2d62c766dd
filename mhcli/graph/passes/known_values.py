"""The elements of an expression that are the same at every state, such as the zeros of tau * (D - rho * W)."""

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.nodes import Node, walk
from mhcli.graph.operations import OPERATIONS
from mhcli.graph.stages import Assign

# How many stages deep it looks.
_DEPTH = 4


def known_values(graph: Graph, root: Node, depth: int = _DEPTH) -> tuple[Array, Array]:
    """Which elements are known, and their values. Zero times anything counts as zero."""
    found: dict[Node, tuple[Array, Array]] = {}
    with np.errstate(all="ignore"):
        for node in walk(root, computed=True):
            if node.is_data:
                found[node] = np.array(True), node.table
            elif node.op == "slot":
                found[node] = _read(graph, node.table, depth)
            elif node.op not in OPERATIONS or node.is_rare:
                found[node] = np.array(False), np.zeros(())
            else:
                known, values = zip(*(found[arg] for arg in node.operands), strict=True)
                found[node] = _applied(node.op, known, values)
    return np.broadcast_to(found[root][0], root.shape), np.broadcast_to(found[root][1], root.shape)


def _applied(op: str, known: tuple[Array, ...], values: tuple[Array, ...]) -> tuple[Array, Array]:
    value = np.asarray(OPERATIONS[op].numpy(*values), np.float64)
    if op == "where":
        return known[0] & np.where(values[0] != 0, known[1], known[2]), value
    is_known, is_zero = np.array(True), np.array(False)
    for position, (flag, each) in enumerate(zip(known, values, strict=True)):
        is_known = is_known & flag
        if op in ("mul", "weigh", "and") or (op == "div" and not position):
            is_zero = is_zero | (flag & (each == 0))
    return is_known | is_zero, np.where(is_zero, 0.0, value)


def _read(graph: Graph, table: Array, depth: int) -> tuple[Array, Array]:
    known, values = np.array(table == ZERO_SLOT), np.zeros(table.shape)
    stages, writer = graph.writers()
    for position in np.unique(writer[table]) if depth else ():
        if position >= 0 and type(stage := stages[position]) is Assign:
            own, row_of = writer[table] == position, np.zeros(graph.size, np.int64)
            row_of[stage.out] = np.arange(stage.rows)
            known[own], values[own] = known_values(graph, stage.expr[row_of[table[own]].ravel()], depth - 1)
    return known, values

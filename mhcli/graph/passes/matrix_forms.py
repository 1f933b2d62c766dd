"""Whether a matrix in the model is a multiple of a matrix parameter, or of its inverse."""

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, slots
from mhcli.graph.stages import Assign, Opaque


def matrix_power(graph: Graph, matrix: Node, table: Array) -> int:
    """1 if the matrices are multiples of the block's own, -1 if of their inverses, and 0 if neither."""
    args = [arg.with_shape(matrix.shape) for arg in matrix.args]
    if matrix.op in ("mul", "div"):
        for inner, scalar in [args] if matrix.op == "div" else [args, args[::-1]]:
            if scalar.is_constant_along_last(2) and not graph.depends_on(scalar, table):
                return matrix_power(graph, inner, table)
        return 0
    if matrix.choices and matrix.choices.of_slots and args[1].is_constant_along_last(2):
        starts = args[0].array.astype(np.int64)[..., None, :, :]
        found = matrix.choices.table[starts + matrix.choices.offsets[:, None, None]]
    elif matrix.op == "slot":
        found = matrix.array
    else:
        return 0
    rows = found.reshape(-1, table.shape[1]) if found.shape[-1] ** 2 == table.shape[1] else np.zeros((1, 1), int)
    mine = np.isin(rows, table).any(axis=1)
    if mine.any():
        return int(all(any(np.array_equal(row, own) for own in table) for row in np.unique(rows[mine], axis=0)))
    written = graph.writer_of(found)
    if written is None or not isinstance(stage := written[0], Opaque) or stage.op != "solve":
        return 0
    is_inverse = np.array_equal(stage.out[written[1][..., 0, 0]], found) and _is_identity(graph, stage.inputs[1])
    return -matrix_power(graph, slots(stage.inputs[0]), table) if is_inverse else 0


def _is_identity(graph: Graph, table: Array) -> bool:
    written = graph.writer_of(table)
    if written is None or not isinstance(stage := written[0], Assign) or not stage.expr.is_data:
        return False
    return bool((stage.expr.array[written[1]] == np.eye(table.shape[-1])).all())

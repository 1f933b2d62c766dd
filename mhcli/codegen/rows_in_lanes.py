"""Long sums with rows in the lanes, one chain at a time.

The work is then in proportion to the chains that need it, so a few chains fill the vector units and can be split among
threads. The row lanes are always 8, which keeps the order of the sum, and so its bits, the same everywhere.
"""

import numpy as np

from mhcli.arrays import Array
from mhcli.codegen.expression import Frame, Level
from mhcli.codegen.row_sums import RowSum
from mhcli.graph.nodes import Node, slots, walk
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, minimum, where

_LANES, _FEWEST_ROWS, _MOST_SLOTS = 8, 1024, 64
# All chains go through this many rows while they are in the cache.
_TILE = 512


def goes_across(expr: Node) -> bool:
    """Whether a flat expression is long, and only its data changes from row to row."""
    nodes = walk(expr) if expr.size >= _FEWEST_ROWS else []
    leaves = [node for node in nodes if node.op == "slot"]
    plain = not any(node.choices for node in nodes) and not any(leaf.varies for leaf in leaves)
    return plain and 0 < len({int(leaf.table) for leaf in leaves}) <= _MOST_SLOTS


class _RowFrame(Frame):
    def _compute(self, node: Node, index: Operand) -> Value:
        if not (node.is_data and node.varies):
            return super()._compute(node, index)
        padded = np.pad(node.table, (0, -len(node.table) % _LANES), mode="edge")
        first = self.code.reals.part(index + self.code.module.storage.reals.add(padded))
        return Vector(self.code, first.pointer, "real", True)[0]


def sum_across(code: Code, expr: Node, changed: Array, finite: Array, adjoint: Vector, seed: Operand | None) -> Value:
    """The sum of the rows. With a seed, that multiple of its gradient is added to the adjoints of the changed slots."""
    read = sorted({int(node.table) for node in walk(expr) if node.op == "slot"})
    wanted = [] if seed is None else np.flatnonzero(changed[read]).tolist()

    def renumbered(leaf: Node) -> Node:
        return slots(np.array(read.index(int(leaf.table))), leaf.kind) if leaf.op == "slot" else leaf

    local = expr.rebuilt(renumbered, expr.shape, lambda node: node.varies or not node.is_data)

    def body(inner: Code, start: Value, *values: Value) -> list[Value]:
        return _tile_sums(inner, local, start, values, wanted, finite[read])

    inputs = [code.state[slot] for slot in read]
    sums = [code.variable(0.0) for _ in range(1 + len(wanted))]
    for tile in code.loop(-(-expr.size // _TILE)):
        last = [code.variable(float("nan"), wide=False) for _ in inputs]
        found = [code.variable(0.0, wide=False) for _ in sums]
        for lane in code.loop(code.lanes):
            with code.when(code.active.lane(lane)):
                own, is_new = [value.lane(lane) for value in inputs], code.value(False)
                for value, before in zip(own, last, strict=True):
                    is_new |= value.ne(before.value)
                # Spare lanes repeat a chain, and so cost nothing.
                with code.when(is_new):
                    results = code.module.call_at_width(code, _LANES, (expr, *wanted), body, [tile * _TILE, *own])
                    for variable, value in zip([*found, *last], [*results, *own], strict=True):
                        variable.value = value
                for total, part in zip(sums, found, strict=True):
                    total.value += where(code.lane_numbers().eq(lane), part.value, 0.0)
    for position, total in zip(wanted, sums[1:], strict=True):
        adjoint[read[position]] += total.value * (1.0 if seed is None else seed)
    return sums[0].value


def _tile_sums(
    code: Code, expr: Node, start: Value, values: tuple[Value, ...], wanted: list[int], finite: Array
) -> list[Value]:
    def on_stack() -> Vector:
        return Vector(code, code.stack(f"[{len(values)} x {code.real(0.0).type}]"), "real", True)

    code.state, adjoint, total = on_stack(), on_stack(), RowSum(code, expr, _TILE // _LANES)
    frame = _RowFrame(code, total.expr)
    for position, value in enumerate(values):
        code.state[position], adjoint[position] = value, 0.0
    if wanted:
        frame.differentiate(np.isin(np.arange(len(values)), wanted), finite, is_term=True)
    frame.evaluate(Level.FIXED)
    for step in code.loop((minimum(expr.size - start, _TILE) + _LANES - 1) // _LANES):
        row = start + step * _LANES
        frame.evaluate(Level.ROW, row)
        is_real = code.lane_numbers() < expr.size - row
        total.add(frame, is_real)
        if wanted:
            frame.backward(Level.ROW, adjoint, where(is_real, 1.0, 0.0))
    if wanted:
        frame.backward(Level.FIXED, adjoint)
    vectors = [total.total(), *(adjoint[position] for position in wanted)]
    return [sum((vector.lane(lane) for lane in range(1, _LANES)), vector.lane(0)) for vector in vectors]

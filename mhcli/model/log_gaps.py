"""The logs of parameters' distances from their bounds, kept in a chain's state beside the parameters.

Half of gamma(0.001, 0.001) lies below the least double, and a third of beta(0.01, 0.01) within rounding of 1. There the
parameter stays just inside its bound, and the density reads the true log of the gap from a slot of its own. A stage
computes that slot from the parameter; a transform or a Gibbs draw that knows the log better overrides the stage.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.distributions.positive import TINY
from mhcli.graph.graph import ZERO_SLOT, Graph, assignment
from mhcli.graph.nodes import Node, apply, data, exp, log, log1p, maximum, minimum, slots, walk
from mhcli.graph.stages import Assign, Reduce, Stage

LOWER, UPPER = 0, 1
PRODUCTS = frozenset({"mul", "div", "sqrt", "square", "power"})
# A higher power of the least gap is as good as 0.
_SMALL_POWER = 0.25


def innermost(bound: Array, side: int) -> Array:
    """The value that stands for all those within rounding of a bound."""
    inward = 1 - 2 * side
    return np.asarray(np.where(bound == 0, inward * TINY, np.nextafter(bound, inward * np.inf)))


def logged_by(node: Node) -> list[Node]:
    """What a node takes the logs of, as a log, a logit or a small power does."""
    if node.op not in ("log", "log1p", "logit", "power"):
        return []
    inner = node.args[0]
    if node.op == "power":
        return [] if node.args[1].is_data and (abs(node.args[1].table) >= _SMALL_POWER).all() else [inner]
    if node.op == "log1p":
        return [Node("sub", (data(1.0), inner.args[0]), inner.shape, "real")] if inner.op == "neg" else []
    return [inner] if node.op == "log" else [inner, Node("sub", (data(1.0), inner), inner.shape, "real")]


def table_of(x: Node) -> Array:
    """The slots that a leaf or a pick may read."""
    return x.choices.table if x.choices else x.table


class LogGaps:
    """`bounds` and `slots` are sides by parameters' slots. A bound that is not fixed is NaN, and a log that is not kept
    has ZERO_SLOT.
    """

    def __init__(self, graph: Graph, bounds: Array) -> None:
        self.graph, self.bounds, self.slots = graph, bounds, np.full(bounds.shape, ZERO_SLOT)
        self.stages: list[Stage] = []

    @property
    def kept(self) -> Array:
        return np.asarray(self.slots[self.slots != ZERO_SLOT])

    def has(self, table: Array, side: int) -> bool:
        return bool((self.slots[side, table] != ZERO_SLOT).all())

    def sides(self, table: Array) -> list[int]:
        return [side for side in (LOWER, UPPER) if self.has(table, side)]

    def clipped(self, table: Array, side: int, value: Node) -> Node:
        return (maximum, minimum)[side](value, innermost(self.bounds[side, table], side))

    def keep(self, table: Array, side: int) -> None:
        x, bound = slots(table), data(self.bounds[side, table])
        plain = log(x - bound) if side == LOWER else log1p(-x) if bound.equals(1) else log(bound - x)
        self.slots[side, table] = self.graph.allocate(table.shape)
        self.stages.append(self.graph.add(assignment(self.slots[side, table], plain)))

    def gap(self, node: Node) -> tuple[int, Node] | None:
        """The side and the parameters, if this is their distance from a bound."""
        side, x, bound = LOWER, node, data(0.0)
        if node.op == "neg":
            side, x = UPPER, node.args[0]
        elif node.op == "sub":
            side = UPPER if node.args[0].is_data else LOWER
            x, bound = node.args[::-1] if side == UPPER else node.args
        if not bound.is_data or not (x.op == "slot" or (x.choices and x.choices.of_slots and not bound.varies)):
            return None
        table = table_of(x)
        if not table.size or table.max() >= self.bounds.shape[1] or (self.bounds[side, table] != bound.table).any():
            return None
        return side, x

    def rewritten(self, root: Node, barred: Array | None = None) -> Node:
        """The expression, reading the logs that are kept; but for those of the parameters that `barred` marks."""
        kept = self.slots if barred is None else np.where(barred, ZERO_SLOT, self.slots)
        new: dict[Node, Node] = {}
        for node in walk(root):
            args = tuple(new[arg] for arg in node.args)
            is_same = all(a is b for a, b in zip(args, node.args, strict=True))
            new[node] = node if is_same else Node(node.op, args, node.shape, node.kind, choices=node.choices)
            if logged_by(node):
                # Below the root, shapes are not kept up to date.
                shaped = new[node].rebuilt(lambda leaf: leaf.with_shape(leaf.table.shape), root.shape, lambda _: True)
                new[node] = next(self._from_logs(shaped, kept), new[node])
        return new[root].with_shape(root.shape)

    def rewrite(self, position: int, barred: Array | None = None) -> None:
        """The same for one of the graph's stages."""
        stage = self.graph.stages[position]
        if isinstance(stage, Assign | Reduce) and stage not in self.stages:
            expr = self.rewritten(stage.expr, barred)
            self.graph.stages[position] = stage if expr is stage.expr else replace(stage, expr=expr)

    def _from_logs(self, node: Node, kept: Array) -> Iterator[Node]:
        """The node's value from the kept logs, if it needs any."""
        found = [self._factors(each, kept) for each in logged_by(node)]
        if all(logged.is_data for logged, _ in found):
            return
        if node.op == "power":
            logged, rest = self._factors(node, kept)
            yield exp(logged) * rest
        else:
            logs = [logged + log(rest) for logged, rest in found]
            yield logs[0] - logs[1] if node.op == "logit" else logs[0]

    def _factors(self, node: Node, kept: Array) -> tuple[Node, Node]:
        """A product as the log of its gaps, and the rest of it."""
        if (gap := self.gap(node)) and ((table := kept[gap[0], table_of(x := gap[1])]) != ZERO_SLOT).all():
            if x.choices is None:
                return slots(table), data(1.0)
            return Node("pick", x.args, x.shape, "real", choices=replace(x.choices, table=table)), data(1.0)
        if node.op not in PRODUCTS:
            return data(0.0), node
        a, a_rest = self._factors(node.args[0], kept)
        b, b_rest = self._factors(node.args[1], kept) if node.op in ("mul", "div") else (data(0.0), node.args[-1])
        if a.is_data and b.is_data:
            return a, node
        if node.op in ("mul", "div"):
            return (a + b if node.op == "mul" else a - b), apply(node.op, a_rest, b_rest)
        if node.op == "power":
            return a * b_rest, a_rest if a_rest.equals(1) else a_rest**b_rest
        return a * (0.5 if node.op == "sqrt" else 2.0), apply(node.op, a_rest)

"""A factor's log density taken apart: constraints, constants, and sums opened into their terms."""

import math
from collections import defaultdict

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, data
from mhcli.graph.passes.sufficient_statistics import compressed, distinct_rows, factored
from mhcli.graph.stages import Reduce, Role, Term, ranges


def split(graph: Graph, density: Node, role: Role, factor: int | None = None) -> tuple[list[Term], float]:
    """Terms and a constant that add up to the sum of the expression's elements."""
    splitter = _Splitter(graph)
    splitter.pending.append((density.flat(), data(1.0), 0))
    while splitter.pending:
        splitter.open(*splitter.pending.pop())
    terms = [Term.of([check], "constraint", factor) for check in splitter.checks]
    return terms + [Term.of(parts, role, factor) for parts in splitter.parts.values()], splitter.constant


def is_validity_check(part: Node) -> bool:
    """Whether a part is only there to be NaN where a distribution's arguments are wrong."""
    return (
        part.op == "where"
        and part.args[1].equals(0)
        and part.args[2].is_data
        and bool(np.isnan(part.args[2].table).all())
    )


class _Splitter:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.constant = 0.0
        self.checks: list[Node] = []
        # Parts whose rows mean the same thing share one loop, and so share work.
        self.parts: dict[object, list[Node]] = defaultdict(list)
        self.pending: list[tuple[Node, Node, int]] = []
        self._loops = 0

    def open(self, node: Node, weight: Node, loop: int) -> None:
        if not node.size:
            return
        args = [arg.with_shape(node.shape) for arg in node.args]
        is_sum = node.op in ("add", "sub") and (weight.is_data or self._holds_sum(node))
        if is_sum:
            self.pending += [(args[1], weight if node.op == "add" else -weight, loop), (args[0], weight, loop)]
        elif node.op == "neg":
            self.pending.append((args[0], -weight, loop))
        elif node.op in ("mul", "div") and (side := self._weighted_side(node)) is not None:
            other = args[1 - side]
            self.pending.append((args[side], weight * other if node.op == "mul" else weight / other, loop))
        elif node.op == "where" and args[2].equals(-math.inf) and weight.is_data and (weight.table > 0).all():
            self._constrain(args[0])
            self.pending.append((args[1], weight, loop))
        elif node.op == "where" and args[0].is_data:
            # Each row then pays for its own branch alone, as a censored one does for its tail.
            for branch, rows in ((args[1], args[0].array != 0), (args[2], args[0].array == 0)):
                self._loops += 1
                self.pending.append((branch[rows].flat(), weight.with_shape(node.shape)[rows].flat(), self._loops))
        elif (found := self._sum_behind(node)) is not None:
            stage, rows = found
            self._loops += 1
            inner = stage.expr[ranges(stage.first[rows], stage.count[rows])].flat()
            spread = weight.with_shape(node.shape)[np.repeat(np.arange(node.size), stage.count[rows])].flat()
            self.pending.append((inner, spread, self._loops))
        else:
            self._add(node if is_validity_check(node) else (weight * node).with_shape(node.shape), loop)

    def _weighted_side(self, node: Node) -> int | None:
        for side in (0,) if node.op == "div" else (0, 1):
            inner, other = node.args[side], node.args[1 - side]
            finite_data = other.is_data and not other.varies and np.isfinite(other.table) and other.table != 0
            if finite_data or self._holds_sum(inner.with_shape(node.shape)):
                return side
        return None

    def _holds_sum(self, node: Node) -> bool:
        if node.op in ("add", "sub", "neg", "mul", "div"):
            sides = node.args[:1] if node.op == "div" else node.args
            return any(self._holds_sum(arg.with_shape(node.shape)) for arg in sides)
        return self._sum_behind(node) is not None

    def _sum_behind(self, node: Node) -> tuple[Reduce, Array] | None:
        """The sum that a leaf reads, unless the leaf repeats its rows: opening it would then repeat the work."""
        found = self.graph.writer_of(node.array) if node.op == "slot" and node.table.size == node.size else None
        if found and isinstance(found[0], Reduce) and found[0].op == "sum" and np.bincount(found[1]).max() == 1:
            return found[0], found[1]
        return None

    def _constrain(self, holds: Node) -> None:
        if holds.op == "and":
            for arg in holds.args:
                self._constrain(arg.with_shape(holds.shape))
        elif not (holds.is_data and holds.table.all()):
            self.checks.append(distinct_rows(holds) if holds.varies else holds.with_shape((1,)))

    def _add(self, part: Node, loop: object) -> None:
        if part.is_data:
            with np.errstate(all="ignore"):
                self.constant += float(part.array.sum())
        elif not part.varies:
            self.parts["scalar"].append((part if is_validity_check(part) else part * part.size).with_shape((1,)))
        elif is_validity_check(part):
            self._keep(distinct_rows(part), loop)
        else:
            # In a loop of its own, a rare part can be skipped whole.
            is_rare = any(each.is_rare and not each.args[0].varies for each in factored(part)[1])
            for each in compressed(self.graph, part) or [part]:
                # A constant left among the terms would swamp them, if it were large.
                (self._add if each.is_data else self._keep)(each, part if is_rare else loop)

    def _keep(self, part: Node, loop: object) -> None:
        self.parts["scalar" if part.size == 1 else (loop, part.size)].append(part)

"""The logs of parameters' distances from their bounds, kept in a chain's state beside the parameters.

Half of gamma(0.001, 0.001) lies below the least double, and a third of beta(0.01, 0.01) within rounding of 1. There the
parameter stays just inside its bound, and the density reads the true log of the gap from a slot of its own. A stage
computes that slot from the parameter; a transform or a Gibbs draw that knows the log better overrides the stage.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.distributions.positive import TINY
from mhcli.graph.graph import ZERO_SLOT, Graph, assignment
from mhcli.graph.nodes import Node, apply, data, exp, log, log1p, maximum, minimum, slots, walk
from mhcli.graph.passes.sufficient_statistics import factored
from mhcli.graph.schedule import steps_for
from mhcli.graph.stages import Assign, Recurrence, Reduce, Stage, Term
from mhcli.model.variables import Factor

LOWER, UPPER = 0, 1
# A higher power of the least gap is as good as 0.
_SMALL_POWER = 0.25


def innermost(bound: Array, side: int) -> Array:
    """The value that stands for all those within rounding of a bound."""
    inward = 1 - 2 * side
    return np.asarray(np.where(bound == 0, inward * TINY, np.nextafter(bound, inward * np.inf)))


class LogGaps:
    """`bounds` and `slots` are sides by parameters' slots. A gap whose log is not kept has ZERO_SLOT."""

    def __init__(self, graph: Graph, priors: Sequence[Factor]) -> None:
        self.graph, self._priors = graph, priors
        self.bounds, self.slots = np.full((2, graph.size), np.nan), np.full((2, graph.size), ZERO_SLOT)
        for factor in priors:
            assert factor.distribution is not None
            if not factor.distribution.discrete and factor.structure in (None, "simplex"):
                for side, end in enumerate(factor.bounds):
                    if end.is_data and not (factor.structure and side == UPPER):
                        self.bounds[side, factor.slots] = np.where(np.isfinite(end.array), end.array, np.nan)
        self.bounds[:, ZERO_SLOT] = np.nan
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

    def keep_where_needed(self, terms: Sequence[Term], factors: Sequence[Factor]) -> None:
        """Only a prior or a written density can pile mass against a bound, and only by a negative power of the gap."""
        wanted = np.zeros(self.slots.shape, bool)
        for term in terms if not np.isnan(self.bounds).all() else ():
            factor = None if term.factor is None else factors[term.factor]
            own = factor.slots if factor and factor.distribution else np.arange(wanted.shape[1])
            if own is None or term.role == "constraint" or np.isnan(self.bounds[:, own]).all():
                continue
            for side, table in self._logged_in([part for part in term.parts if not self._repels(part)]):
                wanted[side, np.intersect1d(table, own)] = True
        # Whole declarations, so that a table of parameters has all its logs or none.
        for factor in self._priors:
            assert factor.slots is not None
            for side in (LOWER, UPPER):
                own = factor.slots[~np.isnan(self.bounds[side, factor.slots])]
                if wanted[side, own].any():
                    self.slots[side, own] = self.graph.allocate(own.shape)
                    self.stages.append(self.graph.add(assignment(self.slots[side, own], self._plain_log(own, side))))

    def _plain_log(self, table: Array, side: int) -> Node:
        x, bound = slots(table), data(self.bounds[side, table])
        return log(x - bound) if side == LOWER else log1p(-x) if bound.equals(1) else log(bound - x)

    def _repels(self, part: Node) -> bool:
        coefficient, factors = factored(part)
        if len(factors) != 1 or factors[0].op not in ("log", "log1p") or (coefficient < 0).any():
            return False
        return self._gap(_logged(factors[0])) is not None

    def _logged_in(self, parts: list[Node]) -> Iterator[tuple[int, Array]]:
        """The gaps of which these expressions take a log or a power."""
        stages = [inner for stage in steps_for(self.graph, *parts) for inner in _members(stage)]
        for node in walk(*parts, *(stage.expr for stage in stages if isinstance(stage, Assign | Reduce))):
            pending = [_logged(node)] if node.op in ("log", "log1p") or _is_small_power(node) else []
            while pending:
                if gap := self._gap(each := pending.pop()):
                    yield gap[0], _table_of(gap[1])
                elif each.op in ("mul", "div", "sqrt", "square", "power"):
                    pending += each.args[: 1 if each.op == "power" else 2]

    def _gap(self, node: Node) -> tuple[int, Node] | None:
        """The side and the parameters, if this is their distance from a bound."""
        side, x, bound = LOWER, node, data(0.0)
        if node.op == "neg":
            side, x = UPPER, node.args[0]
        elif node.op == "sub":
            side = UPPER if node.args[0].is_data else LOWER
            x, bound = node.args[::-1] if side == UPPER else node.args
        if not bound.is_data or not (x.op == "slot" or (x.choices and x.choices.of_slots and not bound.varies)):
            return None
        table = _table_of(x)
        if not table.size or table.max() >= self.bounds.shape[1] or (self.bounds[side, table] != bound.table).any():
            return None
        return side, x

    def _kept_log(self, node: Node) -> Node | None:
        if (gap := self._gap(node)) is None or not self.has(_table_of(gap[1]), gap[0]):
            return None
        x, table = gap[1], self.slots[gap[0], _table_of(gap[1])]
        return (
            Node("pick", x.args, x.shape, "real", choices=replace(x.choices, table=table))
            if x.choices
            else slots(table)
        )

    def _factors(self, node: Node) -> tuple[Node, Node]:
        """A product as the log of its gaps, and the rest of it."""
        if (logged := self._kept_log(node)) is not None:
            return logged, data(1.0)
        if node.op not in ("mul", "div", "sqrt", "square", "power"):
            return data(0.0), node
        a, a_rest = self._factors(node.args[0])
        b, b_rest = self._factors(node.args[1]) if node.op in ("mul", "div") else (data(0.0), node.args[-1])
        if a.is_data and b.is_data:
            return a, node
        if node.op in ("mul", "div"):
            return (a + b if node.op == "mul" else a - b), apply(node.op, a_rest, b_rest)
        if node.op == "power":
            return a * b_rest, a_rest if a_rest.equals(1) else a_rest**b_rest
        return a * (0.5 if node.op == "sqrt" else 2.0), apply(node.op, a_rest)

    def _read_from_logs(self, node: Node) -> Node:
        if node.op == "logit":
            odds = [self._read_from_logs(log(each)) for each in (node.args[0], 1 - node.args[0])]
            return node if all(each.op == "log" for each in odds) else odds[0] - odds[1]
        if node.op not in ("log", "log1p") and not _is_small_power(node):
            return node
        logged, rest = self._factors(node if node.op == "power" else _logged(node))
        if logged.is_data:
            return node
        return exp(logged) * rest if node.op == "power" else logged + log(rest)

    def rewritten(self, root: Node) -> Node:
        """The expression, reading the logs that are kept."""
        new: dict[Node, Node] = {}
        for node in walk(root):
            # Below the root, shapes are not kept up to date.
            args = tuple(new[arg] for arg in node.args)
            same = all(a is b for a, b in zip(args, node.args, strict=True))
            each = node if same else Node(node.op, args, node.shape, node.kind, choices=node.choices)
            if node.op in ("log", "log1p", "logit", "power"):
                shaped = each.with_shape(root.shape).rebuilt(_as_tabled, root.shape, lambda _: True)
                each = each if (read := self._read_from_logs(shaped)) is shaped else read
            new[node] = each
        return new[root].with_shape(root.shape)

    def rewrite_stages(self, first: int = 0) -> None:
        for position, stage in enumerate(self.graph.stages[first:], first):
            if not isinstance(stage, Assign | Reduce) or stage in self.stages:
                continue
            if (expr := self.rewritten(stage.expr)) is not stage.expr:
                self.graph.stages[position] = replace(stage, expr=expr)


def _as_tabled(leaf: Node) -> Node:
    return leaf.with_shape(leaf.table.shape)


def _members(stage: Stage) -> list[Stage]:
    return [each.stage for each in stage.members] if isinstance(stage, Recurrence) else [stage]


def _table_of(x: Node) -> Array:
    return x.choices.table if x.choices else x.table


def _logged(node: Node) -> Node:
    """The argument of a log or the base of a power."""
    inner = node.args[0]
    if node.op != "log1p":
        return inner
    return Node("sub", (data(1.0), inner.args[0]), inner.shape, "real") if inner.op == "neg" else data(np.nan)


def _is_small_power(node: Node) -> bool:
    return node.op == "power" and not (node.args[1].is_data and (abs(node.args[1].table) >= _SMALL_POWER).all())

"""One expression inside its loops. Each node is computed in the outermost loop that it can be."""

from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from mhcli.arrays import Array
from mhcli.codegen.singularities import finite_with_the_root, singular_nodes
from mhcli.codegen.tables import int_at, real_at, slot_at
from mhcli.graph.nodes import Node, walk
from mhcli.graph.operations import OPERATIONS
from mhcli.jit import random
from mhcli.jit.code import Code
from mhcli.jit.memory import Variable, Vector
from mhcli.jit.values import Operand, Value, finite_or_zero, fma, where

# Among this few choices, loading all and selecting beats a gather.
_FEW_CHOICES = 4
_LOGICAL = frozenset({"and", "or", "not"})


class Level(IntEnum):
    FIXED = 0
    UNIT = 1
    ROW = 2


def _reads_any(node: Node, marked: Array) -> bool:
    """Whether a leaf or a rare branch reads marked slots."""
    if node.is_rare:
        return any(_reads_any(each, marked) for each in walk(node.args[1], computed=True))
    if node.choices:
        return node.choices.of_slots and bool(marked[node.choices.table].any())
    return node.op == "slot" and bool(marked[node.table].any())


class Frame:
    """`starts` splits the rows into units. `volatile` marks slots that the loop itself writes."""

    def __init__(self, code: Code, root: Node, starts: Array | None = None, volatile: Array | None = None) -> None:
        self.code, self.root = code, root
        self.nodes = walk(root, computed=True)
        # The row that is being evaluated, and what `differentiate` was given: a rare branch needs them again.
        self._row: Operand = 0
        self._marks: tuple[Array, Array] | None = None
        self._levels: dict[Node, Level] = {}
        self._tables: dict[Node, Array] = {}
        self._values: dict[Node, Value] = {}
        self._addresses: dict[Node, Operand] = {}
        self._active: set[Node] = set()
        self._singular: set[Node] = set()
        self._crossing: set[Node] = set()
        self._sums: dict[Node, Variable] = {}
        several = starts is not None and starts[-1] > np.count_nonzero(np.diff(starts))
        for node in self.nodes:
            level = max((self._levels[arg] for arg in node.operands), default=Level.FIXED)
            is_volatile = volatile is not None and _reads_any(node, volatile)
            if node.op.startswith("random_") or is_volatile or (node.is_rare and node.varies):
                level = Level.ROW
            elif node.table.ndim:
                level = Level.ROW
                if starts is not None and several:
                    firsts = node.table[np.minimum(starts[:-1], len(node.table) - 1)]
                    if np.array_equal(np.repeat(firsts, np.diff(starts)), node.table):
                        level, self._tables[node] = Level.UNIT, firsts
            self._levels[node] = level

    @property
    def value(self) -> Value:
        return self._values[self.root]

    @property
    def slots_by_row(self) -> list[Node]:
        return [node for node in self.nodes if node.op == "slot" and node.varies and self._levels[node] == Level.ROW]

    def value_of(self, node: Node) -> Value:
        return self._values[node]

    def evaluate(self, level: Level, index: Operand = 0) -> None:
        self._row = index if level == Level.ROW else 0
        for node in self.nodes:
            if self._levels[node] == level:
                self._values[node] = self._compute(node, index)
                if node in self._crossing:
                    self._sums[node] = self.code.variable(0.0)

    def _compute(self, node: Node, index: Operand) -> Value:
        code = self.code
        if not node.args and not node.op.startswith("random_"):
            table = self._tables.get(node, node.table)
            if node.op == "data":
                return real_at(code, table, index if table.ndim else 0)
            self._addresses[node] = slot_at(code, node, table, index if table.ndim else 0)
            return code.state[self._addresses[node]]
        args = self._arguments(node)
        if node.choices:
            return self._pick(node)
        if node.is_rare:
            result = code.variable(0.0)
            with code.when(args[0]):
                result.value = self._branch(node).value
            return result.value
        if node.op.startswith("random_"):
            name = {"random_log_gamma": "log_gamma_variate"}.get(node.op, node.op.removeprefix("random_"))
            drawn: Value = getattr(random, name)(*([code.real(arg) for arg in args] if args else (code,)))
            return drawn
        if node.op in ("add", "sub"):
            for position in (1, 0):
                product = node.args[position]
                if product.op in ("mul", "square") and self._levels[product] == self._levels[node]:
                    factors, other = self._arguments(product), args[1 - position]
                    if node.op == "add":
                        return fma(factors[0], factors[-1], other)
                    return fma(-factors[0], factors[-1], other) if position else fma(factors[0], factors[-1], -other)
        return OPERATIONS[node.op].compiled(*args)

    def _arguments(self, node: Node) -> list[Value]:
        truths = len(node.args) if node.op in _LOGICAL else int(node.op == "where")
        return [self._values[arg].to("bool" if i < truths else "real") for i, arg in enumerate(node.operands)]

    def _branch(self, node: Node, to_differentiate: bool = False) -> "Frame":
        """A rare branch, evaluated from its leaves at the current row."""
        frame = type(self)(self.code, node.args[1])
        if to_differentiate:
            assert self._marks is not None
            frame.differentiate(*self._marks)
        frame.evaluate(Level.FIXED)
        frame.evaluate(Level.ROW, self._row)
        return frame

    def _alternatives(self, node: Node) -> list[tuple[Value | None, Operand]]:
        """Positions in a pick's table, each with the lanes that it holds for."""
        assert node.choices
        base, offset = self._arguments(node)
        if len(node.choices.offsets) > _FEW_CHOICES:
            return [(None, (base + offset).to("int"))]
        start = base.to("int") if node.args[0].varies else int(node.args[0].table)
        return [(offset.eq(float(each)), start + int(each)) for each in node.choices.offsets]

    def _pick(self, node: Node) -> Value:
        code, choices, result = self.code, node.choices, None
        assert choices
        for chosen, position in self._alternatives(node):
            if choices.of_slots:
                value = code.state[int_at(code, choices.table, position)]
            else:
                value = real_at(code, choices.table, position)
            result = value if result is None or chosen is None else where(chosen, value, result)
        assert result is not None
        return result

    def differentiate(self, changed: Array, finite: Array, is_term: bool = False) -> None:
        """Prepare for `backward`, with respect to the `changed` slots. Call it before `evaluate`."""
        self._marks = changed, finite
        for node in self.nodes:
            smooth = node.op in OPERATIONS and OPERATIONS[node.op].partials is not None
            valued = node.operands[1:] if node.op == "where" else node.operands
            if _reads_any(node, changed) or (smooth and any(arg in self._active for arg in valued)):
                self._active.add(node)
        self._singular = singular_nodes(self.nodes, finite) - (finite_with_the_root(self.nodes) if is_term else set())
        if self._levels[self.root] != Level.ROW:
            self._crossing.add(self.root)
        for node in reversed(self.nodes):
            for arg in node.operands:
                if node in self._active and arg in self._active and self._levels[arg] != self._levels[node]:
                    self._crossing.add(arg)

    def backward(self, level: Level, adjoint: Vector, seed: Operand | None = None) -> None:
        """Add this level's share of the gradient to `adjoint`. The rows are seeded; outer levels follow their loops."""
        sums: dict[Node, Value] = {
            node: total.value for node, total in self._sums.items() if self._levels[node] == level
        }

        def add(node: Node, amount: Value, factor: Value | None = None) -> None:
            outer = self._levels[node] != level
            before = self._sums[node].value if outer else sums.get(node)
            if before is None:
                after = amount if factor is None else amount * factor
            else:
                after = before + amount if factor is None else fma(amount, factor, before)
            if outer:
                self._sums[node].value = after
            else:
                sums[node] = after

        if seed is not None:
            add(self.root, self.code.value(seed, "real"))
        for node in reversed(self.nodes):
            if node not in sums or node not in self._active:
                continue
            total = sums[node]
            if node.op == "slot":
                adjoint[self._addresses[node]] += total
            elif node.is_rare:
                with self.code.when(self._arguments(node)[0]):
                    branch = self._branch(node, to_differentiate=True)
                    branch.backward(Level.ROW, adjoint, total)
                    branch.backward(Level.FIXED, adjoint)
            elif node.choices:
                for chosen, position in self._alternatives(node):
                    share = total if chosen is None else where(chosen, total, 0.0)
                    adjoint[int_at(self.code, node.choices.table, position)] += share
            else:
                for arg, amount, factor in self._shares(node, total):
                    add(arg, amount, factor)

    def _shares(self, node: Node, total: Value) -> Iterator[tuple[Node, Value, Value | None]]:
        """What each argument gets of an operation's adjoint: an amount, and maybe a factor for it."""
        partials = OPERATIONS[node.op].partials
        assert partials is not None
        for position, partial in enumerate(partials(self._values[node], *self._arguments(node))):
            if partial is None or (arg := node.operands[position]) not in self._active:
                continue
            if isinstance(partial, tuple):
                yield arg, total * finite_or_zero(partial[0]), finite_or_zero(partial[1])
            elif not isinstance(partial, Value):
                yield arg, total if partial == 1 else -total, None
            elif partial.kind == "bool":
                yield arg, where(partial, total, 0.0), None
            else:
                source = node.args[1 - position] if node.op in ("mul", "weigh") else node
                yield arg, total, finite_or_zero(partial) if source in self._singular else partial

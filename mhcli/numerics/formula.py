"""Expressions of a few unknowns, written out as scalar code that is the same for every row, with its Jacobian.

A solver calls it many times on values in registers, so it cannot go through the slots and loops of a sweep.
"""

import math
from collections.abc import Collection, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.nodes import Node, data, slots, walk
from mhcli.graph.operations import OPERATIONS
from mhcli.graph.stages import EMPTY, PAIRWISE, Assign, PythonCall, Reduce, Stage, Term
from mhcli.jit.code import Code
from mhcli.jit.values import Operand, Value, finite_or_zero, fma, where

# The derivatives of one result, by the position of the argument. Those that are always 0 are absent.
Derivatives = dict[int, Value]
_ALWAYS_FINITE = frozenset({"add", "sub", "mul", "neg", "square"})


class _Step(NamedTuple):
    """An operation on earlier steps; or an "argument", a "number" or an entry of a "table", which `detail` tells."""

    op: str
    operands: tuple[int, ...] = ()
    detail: float = 0


class Formula:
    """`results` and `unknowns` have a row each, and `stages` are those that stand between them.

    Its arguments are the unknowns, and then the `inputs`: the other slots that it reads, and the data that varies by
    row. Where a guard among the stages fails, all results are NaN.
    """

    def __init__(self, graph: Graph, results: Node, unknowns: Array, stages: Sequence[Stage]) -> None:
        self.inputs: list[Node] = []
        self._rows, self._unknowns, self._stages = len(unknowns), unknowns, stages
        self._steps: dict[_Step, int] = {}
        self._tables: list[Array] = []
        self._known: dict[tuple[str, bytes], int] = {}
        # For each slot: the position of the stage that writes it, and the row; or -2 and the unknown that it is.
        self._writer, self._row = np.full(graph.size, -1), np.zeros(graph.size, np.int64)
        for position, stage in enumerate(stages):
            self._writer[stage.writes[1]], self._row[stage.writes[1]] = position, stage.writes[0]
        self._writer[unknowns], self._row[unknowns] = -2, np.arange(unknowns.shape[1])
        self._results = self._columns(results)
        for guard in (each.expr for each in stages if isinstance(each, Term)):
            if guard.size % self._rows:
                guard = guard[None].with_shape((self._rows, guard.size))
            for fault in self._columns(guard):
                self._results = [self._step("where", fault, self._number(math.nan), each) for each in self._results]

    @property
    def cost(self) -> float:
        return sum(OPERATIONS[step.op].cost for step in self._steps if step.op in OPERATIONS)

    def _step(self, op: str, *operands: int, detail: float = 0) -> int:
        if len(self._steps) > limits.FORMULA_OPERATIONS:
            raise InputError(f"the function takes more operations than the limit of {limits.FORMULA_OPERATIONS:,}")
        return self._steps.setdefault(_Step(op, operands, detail), len(self._steps))

    def _number(self, number: float) -> int:
        return self._step("number", detail=number)

    def _columns(self, node: Node) -> list[int]:
        flat = node.flat()
        return [self._expression(flat[column]) for column in np.arange(node.size).reshape(self._rows, -1).T]

    def _expression(self, root: Node) -> int:
        found: dict[Node, int] = {}
        for node in walk(root):
            operands = [found[arg] for arg in node.args]
            if not node.args:
                found[node] = self._leaf(node.op, node.table)
            elif node.choices and node.choices.of_slots:
                base = node.args[0].table.astype(np.int64)
                offsets = [self._step("eq", operands[1], self._number(each)) for each in node.choices.offsets.tolist()]
                options = [self._leaf("slot", node.choices.table[base + each]) for each in node.choices.offsets]
                found[node] = self._chosen(offsets, options)
            elif node.choices:
                self._tables.append(node.choices.table)
                found[node] = self._step("table", self._step("add", *operands), detail=len(self._tables) - 1)
            else:
                found[node] = operands[1] if node.op == "restated" else self._step(node.op, *operands)
        return found[root]

    def _chosen(self, conditions: list[int], options: list[int]) -> int:
        result = options[0]
        for condition, option in zip(conditions[1:], options[1:], strict=True):
            result = self._step("where", condition, option, result)
        return result

    def _leaf(self, op: str, table: Array) -> int:
        table = np.broadcast_to(table, (self._rows,))
        if (key := (op, table.tobytes())) not in self._known:
            self._known[key] = self._data(table) if op == "data" else self._slots(table)
        return self._known[key]

    def _data(self, table: Array) -> int:
        return self._number(float(table[0])) if (table == table[0]).all() else self._input(data(table))

    def _input(self, node: Node) -> int:
        self.inputs.append(node)
        return self._step("argument", detail=self._unknowns.shape[1] + len(self.inputs) - 1)

    def _slots(self, table: Array) -> int:
        writers, rows = self._writer[table], self._row[table]
        is_unknown = writers == -2
        if (self._unknowns[np.flatnonzero(is_unknown), rows[is_unknown]] != table[is_unknown]).any():
            raise InputError("the function does not treat each value by itself")
        return self._read(table)

    def _read(self, table: Array) -> int:
        """Rows that get their value in different ways each take their own way."""
        writers, rows = self._writer[table], self._row[table]
        ways = np.where(writers == -2, -2 - rows, writers)
        if (ways != ways[0]).any():
            masks = [ways == way for way in np.unique(ways)]
            options = [self._read(np.where(mask, table, table[mask][0])) for mask in masks]
            return self._chosen([self._leaf("data", 1.0 * mask) for mask in masks], options)
        if writers[0] == -2:
            return self._step("argument", detail=int(rows[0]))
        if writers[0] == -1:
            return self._number(0.0) if (table == ZERO_SLOT).all() else self._input(slots(table))
        stage = self._stages[writers[0]]
        if isinstance(stage, Assign):
            return self._expression(stage.expr[rows])
        if not isinstance(stage, Reduce):
            what = "a Python function" if isinstance(stage, PythonCall) else "a matrix routine, sort or ode"
            raise InputError(
                f"the function cannot pass its unknowns to {what}", hint="Write solve(A, z) as inv(A) @ z."
            )
        first, count, empty = stage.first[rows], stage.count[rows], self._number(EMPTY[stage.op])
        terms = []
        for k in range(count.max()):
            term = self._expression(stage.expr[np.where(k < count, first + k, first[count.argmax()] + k)])
            terms.append(
                term if k < count.min() else self._step("where", self._leaf("data", 1.0 * (k < count)), term, empty)
            )
        return reduce(lambda a, b: self._step(PAIRWISE[stage.op], a, b), terms) if terms else empty

    def evaluate(self, arguments: Sequence[Value], by: Collection[int] = ()) -> tuple[list[Value], list[Derivatives]]:
        """The results, and their derivatives by the arguments at these positions. It is written once in a module."""
        code, by = arguments[0].code, frozenset(by)
        places = [(i, j) for i, result in enumerate(self._results) for j in sorted(self._reach[result] & by)]

        def body(inner: Code, *values: Value) -> list[Value]:
            results, derivatives = self._written(inner, values, by)
            return [*results, *(derivatives[i].get(j, inner.real(0.0)) for i, j in places)]

        mask, code.mask = code.mask, None
        found = code.module.call(code, (self, by), body, list(arguments), "within" if self.cost < 200 else "apart")
        code.mask = mask
        jacobian: list[Derivatives] = [{} for _ in self._results]
        for (i, j), value in zip(places, found[len(self._results) :], strict=True):
            jacobian[i][j] = value
        return found[: len(self._results)], jacobian

    @cached_property
    def _reach(self) -> list[frozenset[int]]:
        """For each step, the arguments that it rests on."""
        found: list[frozenset[int]] = []
        for step in self._steps:
            own = frozenset([int(step.detail)] if step.op == "argument" else [])
            found.append(own.union(*(found[each] for each in step.operands)))
        return found

    def _written(
        self, code: Code, arguments: Sequence[Value], by: Collection[int]
    ) -> tuple[list[Value], list[Derivatives]]:
        values: list[Value] = []
        derivatives: list[Derivatives] = []
        for op, operands, detail in self._steps:
            given, own = [code.real(values[each]) for each in operands], Derivatives()
            if op == "argument":
                value, own = arguments[int(detail)], {int(detail): code.real(1.0)} if detail in by else {}
            elif op == "number":
                value = code.real(float(detail))
            elif op == "table":
                value = code.reals.part(code.module.storage.reals.add(self._tables[int(detail)]))[given[0].to("int")]
            else:
                value = OPERATIONS[op].compiled(*given)
                if (partials := OPERATIONS[op].partials) and any(derivatives[each] for each in operands):
                    for partial, operand in zip(partials(value, *given), operands, strict=True):
                        _chain(own, partial, derivatives[operand], op in _ALWAYS_FINITE)
            values.append(value)
            derivatives.append(own)
        return [code.real(values[each]) for each in self._results], [derivatives[each] for each in self._results]


def _chain(
    into: Derivatives, partial: Operand | tuple[Value, Value] | None, inner: Derivatives, is_finite: bool
) -> None:
    """At a singular point, such as a power of 0, the derivative counts as 0."""
    if partial is None or not inner:
        return
    if isinstance(partial, tuple):
        partial = finite_or_zero(partial[0]) * finite_or_zero(partial[1])
    elif isinstance(partial, Value) and partial.kind == "real" and not is_finite:
        partial = finite_or_zero(partial)
    for position, derivative in inner.items():
        if isinstance(partial, Value) and partial.kind == "bool":
            share = where(partial, derivative, 0.0)
            into[position] = into[position] + share if position in into else share
        else:
            into[position] = fma(derivative, partial, into[position]) if position in into else derivative * partial

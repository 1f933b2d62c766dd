"""Stages evaluated with NumPy, at many points at once.

It folds constants, finds starting points and is the oracle for the compiled code. It never runs a chain.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, walk
from mhcli.graph.operations import OPERATIONS
from mhcli.graph.schedule import steps_for
from mhcli.graph.stages import (
    Assign,
    Opaque,
    PythonCall,
    Recurrence,
    Reduce,
    Search,
    Stage,
    Term,
    expression_reads,
    fold_runs,
    ranges,
)

if TYPE_CHECKING:
    from numpy.random import Generator

SEARCH_STEPS = 64
# A long term is summed in pieces of about this many numbers.
_IN_CACHE = 2**16
_NUMBERS_AT_ONCE = 4_000_000
# NumPy's own draws of counts lose their shape to rounding soon after this.
_HUGE_COUNT = 1e12


class Interpreter:
    """`memory[slot, point]` holds the state of each point. It starts with `values` in these slots, or in the first."""

    def __init__(self, graph: Graph, values: Array, slots: Array | None = None, rng: Generator | None = None) -> None:
        self.graph, self.points, self.rng = graph, values.shape[-1], rng
        self._memory = np.zeros((graph.size, self.points))
        self._memory[slice(len(values)) if slots is None else slots] = values
        # A user's function is called only at points that no constraint has ruled out yet.
        self._called = np.ones(self.points, bool)

    @property
    def memory(self) -> Array:
        if len(self._memory) < self.graph.size:
            self._memory = np.vstack([self._memory, np.zeros((self.graph.size - len(self._memory), self.points))])
        return self._memory

    def compute(self, node: Node) -> Array:
        """An expression's value, with the points on the last axis, after running the stages that it needs."""
        return self.run(steps_for(self.graph, node)).value(node)

    def value(self, node: Node, rows: Array | slice | None = None) -> Array:
        """An expression's value from memory as it stands: whole, or just some rows of a flat one."""
        shape = node.shape if rows is None else np.broadcast_to(0, node.shape)[rows].shape
        memory, full = self.memory, (*shape, self.points)
        values: dict[Node, Array] = {}
        with np.errstate(all="ignore"):
            for each in walk(node, computed=True):
                args = [values[arg] for arg in each.operands]
                table = each.table if rows is None or not each.table.ndim else each.table[rows]
                if each.op == "data":
                    values[each] = table[..., None]
                elif each.op == "slot":
                    values[each] = memory[table]
                elif each.choices:
                    picked = each.choices.table[(args[0] + args[1]).astype(np.int64)]
                    values[each] = memory[picked, np.arange(self.points)] if each.choices.of_slots else picked
                elif each.is_rare:
                    branch = self.value(each.args[1].with_shape(node.shape), rows) if args[0].any() else 0.0
                    values[each] = np.where(args[0], branch, 0.0)
                elif each.op in OPERATIONS:
                    values[each] = np.asarray(OPERATIONS[each.op].numpy(*args), np.float64)
                else:
                    values[each] = self._random(each.op, full, *args)
        return np.broadcast_to(values[node], full)

    def run(self, stages: Iterable[Stage]) -> Self:
        constraints = []
        for stage in stages:
            if isinstance(stage, Term) and stage.role == "constraint":
                constraints.append(stage)
            elif isinstance(stage, PythonCall):
                self._called = self.totals(constraints) == 0
            self._run(stage, slice(None))
        self._called = np.ones(self.points, bool)
        return self

    def totals(self, terms: Iterable[Stage]) -> Array:
        """The sum of the terms among some stages that have been run: -inf where a constraint or a guard fails."""
        total, possible = np.zeros(self.points), np.ones(self.points, bool)
        step = max(_IN_CACHE // self.points, 1024)
        for term in (each for each in terms if isinstance(each, Term)):
            for start in range(0, term.rows, step):
                values = self.value(term.expr, slice(start, start + step))
                if term.role in ("constraint", "guard"):
                    possible &= ((values != 0) == (term.role == "constraint")).all(axis=0)
                else:
                    with np.errstate(all="ignore"):
                        total += values.sum(axis=0)
        return np.where(possible, total, -np.inf)

    def _run(self, stage: Stage, rows: slice) -> None:
        out = stage.out[rows]
        if isinstance(stage, Search):
            self._search(stage, rows)
        elif isinstance(stage, Assign):
            self.memory[out] = self.value(stage.expr, rows)
        elif isinstance(stage, Reduce) and stage.product:
            with np.errstate(all="ignore"):
                self.memory[out] = stage.product[0][rows] @ self.memory[stage.product[1]]
        elif isinstance(stage, Reduce):
            count = stage.count[rows]
            self.memory[out] = fold_runs(stage.op, self.value(stage.expr, ranges(stage.first[rows], count)), count)
        elif isinstance(stage, Opaque):
            inputs = [np.moveaxis(self.memory[table[rows]], -1, 1) for table in stage.inputs]
            if isinstance(stage, PythonCall):
                result = np.full((len(out), self.points, *out.shape[1:]), np.nan)
                indices = [index for index in np.ndindex(len(out), self.points) if self._called[index[1]]]
                found = stage.function([[each[(*index, ...)] for each in inputs] for index in indices])
                for index, value in zip(indices, found, strict=True):
                    result[index] = value
            else:
                result = stage.operation.numpy(*inputs)
            self.memory[out] = np.moveaxis(result, 1, -1)
        elif isinstance(stage, Recurrence):
            for level in ranges(stage.first, stage.count):
                for member in stage.members:
                    assert member.starts is not None
                    if member.starts[level] < member.starts[level + 1]:
                        self._run(member.stage, slice(member.starts[level], member.starts[level + 1]))

    def _search(self, stage: Search, rows: slice) -> None:
        def as_double(rank: Array) -> Array:
            return np.where(rank < 0, -(np.abs(rank).view(np.float64)), rank.view(np.float64))

        out, start = stage.out[rows], self.value(stage.start, rows).copy()
        if np.isnan(start).any():
            high = np.full(start.shape, np.inf).view(np.int64)
            low = -high
            for _ in range(SEARCH_STEPS):
                middle = (low >> 1) + (high >> 1) + (low & high & 1)
                self.memory[out] = as_double(middle)
                reached = self.value(stage.expr, rows) != 0
                low, high = np.where(reached, low, middle), np.where(reached, middle, high)
            start = np.where(np.isnan(start), as_double(high), start)
        self.memory[out] = start

    def _random(self, op: str, shape: tuple[int, ...], *args: Array) -> Array:
        generator = self.rng
        assert generator is not None

        def uniform() -> Array:
            return np.maximum(generator.random(shape), 2.0**-54)

        def checked(valid: Array, draw: Callable[..., Array]) -> Array:
            return np.where(valid, draw(*(np.where(valid, arg, 1) for arg in args)), np.nan)

        match op.removeprefix("random_"):
            case "uniform":
                return uniform()
            case "normal":
                return generator.standard_normal(shape)
            case "gamma":
                return checked(args[0] > 0, lambda a: np.maximum(generator.gamma(a, size=shape), 5e-324))
            case "log_gamma":
                return checked(
                    args[0] > 0, lambda a: np.log(generator.gamma(a + 1, size=shape)) + np.log(uniform()) / a
                )
            case "von_mises":
                return checked((args[0] >= 0) & (args[0] < np.inf), lambda kappa: generator.vonmises(0, kappa, shape))
            case "poisson":
                return checked((args[0] >= 0) & (args[0] < np.inf), partial(_poisson, generator, shape))
        valid = (args[0] >= 0) & (args[0] < np.inf) & (args[1] >= 0) & (args[1] <= 1)
        return checked(valid, partial(_binomial, generator, shape))


class _Rows:
    """A memory in which only some slots have a row."""

    def __init__(self, row_of: Array, numbers: Array) -> None:
        self._row_of, self._numbers = row_of, numbers

    def __getitem__(self, index: Any) -> Array:
        slots, *points = index if isinstance(index, tuple) else (index,)
        return np.asarray(self._numbers[self._row_of[slots], *points])

    def __setitem__(self, slots: Array, values: Array) -> None:
        self._numbers[self._row_of[slots]] = values


class CompactInterpreter(Interpreter):
    """One that has run these steps, with memory only for what they and these expressions use."""

    def __init__(
        self,
        graph: Graph,
        values: Array,
        slots: Array,
        steps: Sequence[Stage],
        nodes: Sequence[Node],
        rng: Generator | None = None,
    ) -> None:
        self.graph, self.points, self.rng = graph, values.shape[1], rng
        is_used = np.zeros(graph.size, bool)
        for edges in (
            *(expression_reads(node.flat()) for node in nodes),
            *((each.writes, *each.reads) for each in steps),
        ):
            for _, table in edges:
                is_used[table] = True
        self._rows = _Rows(np.cumsum(is_used) * is_used, np.zeros((1 + int(is_used.sum()), self.points)))
        self._rows[slots[is_used[slots]]] = values[is_used[slots]]
        self._called = np.ones(self.points, bool)
        self.run(steps)

    @property
    def memory(self) -> Any:
        return self._rows


def _poisson(generator: Generator, shape: Shape, rate: Array) -> Array:
    huge = rate > _HUGE_COUNT
    counts = generator.poisson(np.where(huge, 0, rate), shape)
    return np.where(huge, np.rint(generator.normal(rate, np.sqrt(rate), shape)), counts) if huge.any() else counts


def _binomial(generator: Generator, shape: Shape, n: Array, p: Array) -> Array:
    huge = n > _HUGE_COUNT
    counts = generator.binomial(np.where(huge, 0, n).astype(np.int64), p, shape)
    if not huge.any():
        return counts
    # Among so many trials, the rarer outcome is either Poisson or normal.
    share = np.minimum(p, 1 - p)
    normal = np.rint(generator.normal(n * share, np.sqrt(n * share * (1 - share)), shape))
    rarer = np.where(n * share * share < 1, _poisson(generator, shape, n * share), normal)
    return np.where(huge, np.where(p > 0.5, n - rarer, rarer), counts)


def interpreted(
    graph: Graph, steps: Sequence[Stage], values: Array, slots: Array, only: Node | None = None
) -> Iterator[Interpreter]:
    """Interpreters that have run the steps from these values, on as many points each as keeps memory bounded.

    They need less if they will `only` be asked for one expression.
    """
    rows = (stage.expr.size if isinstance(stage, Reduce) and not stage.product else stage.rows for stage in steps)
    numbers, points = graph.size + sum(rows), values.shape[1]
    for part in np.array_split(values, max(min(points, 1 + points * numbers // _NUMBERS_AT_ONCE), 1), axis=1):
        yield (
            Interpreter(graph, part, slots).run(steps)
            if only is None
            else CompactInterpreter(graph, part, slots, steps, [only])
        )


def constant_value(graph: Graph, node: Node) -> Array:
    """Of an expression that stages compute from data alone."""
    return Interpreter(graph, np.zeros((0, 1))).compute(node)[..., 0]

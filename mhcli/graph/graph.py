"""A chain's memory, and the stages that fill it."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from mhcli import limits
from mhcli.arrays import Array, Shape
from mhcli.errors import InputError, MhcliError
from mhcli.graph.nodes import Kind, Like, Node, checked_size, common_shape, data, slots, walk, where
from mhcli.graph.stages import Assign, Stage, Term, expression_reads

# Always holds 0: where a row that must not read anything is pointed.
ZERO_SLOT = 0
# Holds the code of the first fault that a chain has met, and then its operation count, in multiply-adds.
FAULT_SLOT, OPS_SLOT = 1, 2
FAULT_ROWS = 2**30

# From the position at fault to the error.
Fault = Callable[[int], MhcliError]
AnyStage = TypeVar("AnyStage", bound=Stage)


class Graph:
    def __init__(self) -> None:
        self.size = OPS_SLOT + 1
        self.stages: list[Stage] = []
        self.guards: list[Term] = []
        self.faults: list[Fault] = []
        # Rows of slots: the values of parameters that lie on a simplex, and lists written as [p, 1 - p].
        self.simplexes: list[Array] = []
        self.complements: list[Array] = []

    def allocate(self, shape: Shape) -> Array:
        count = math.prod(checked_size(shape))
        if self.size + count > limits.ARRAY_ELEMENTS:
            raise InputError(f"a chain's state is past the limit of {limits.ARRAY_ELEMENTS:,} numbers")
        self.size += count
        return np.arange(self.size - count, self.size).reshape(shape)

    @contextmanager
    def temporarily(self) -> Iterator[None]:
        """Forget afterwards the slots and stages that the body adds."""
        size, stages, faults = self.size, len(self.stages), len(self.faults)
        simplexes, complements = list(self.simplexes), list(self.complements)
        try:
            yield
        finally:
            self.size, self.guards, self.simplexes, self.complements = size, [], simplexes, complements
            del self.stages[stages:], self.faults[faults:]

    @contextmanager
    def set_aside(self) -> Iterator[list[Stage]]:
        """The stages and guards that the body adds go to this list instead, once it has run."""
        stages, guards, aside = len(self.stages), len(self.guards), list[Stage]()
        try:
            yield aside
        finally:
            aside += [*self.stages[stages:], *self.guards[guards:]]
            del self.stages[stages:], self.guards[guards:]

    def add(self, stage: AnyStage) -> AnyStage:
        if stage.out.size:
            self.stages.append(stage)
        return stage

    def assign(self, out: Array, value: Like) -> None:
        if out.size:
            self.add(assignment(out, value))

    def copy(self, node: Node) -> Node:
        """The value in fresh slots."""
        out = self.allocate(node.shape)
        self.assign(out, node)
        return slots(out, node.kind)

    def stored(self, node: Node) -> Node:
        """The value as a leaf, so that using it many times computes it once."""
        if not node.args:
            return node
        tables = [leaf.table.shape for leaf in walk(node) if not leaf.args] if node.size else [node.shape]
        return self.copy(node.with_shape(common_shape(tables))).with_shape(node.shape)

    def in_slots(self, node: Node) -> Array:
        return (node if node.op == "slot" else self.copy(node)).array

    def noise(self, name: str, shape: Shape, *parameters: Like) -> Node:
        """Fresh random numbers. They are stored at once, so that each use sees the same ones."""
        kind: Kind = "int" if name in ("poisson", "binomial") else "real"
        return self.copy(Node(f"random_{name}", tuple(data(parameter) for parameter in parameters), shape, kind))

    @staticmethod
    def sorted_runs(table: Array) -> Array:
        runs = np.sort(table.reshape(-1, table.shape[-1]))
        return np.asarray(runs[np.argsort(runs[:, 0])])

    def sums_to_one(self, node: Node, and_positive: bool = False) -> bool:
        """Whether each run along the last axis does so by construction."""
        if node.op == "slot":
            runs = node.array
        elif node.choices and node.choices.of_slots and node.args[1].with_shape(node.shape).is_constant_along_last():
            starts = node.args[0].with_shape(node.shape).array.astype(np.int64)
            runs = node.choices.table[starts[..., None, :] + node.choices.offsets[:, None]]
        else:
            return False
        runs = np.sort(runs.reshape(-1, node.shape[-1]))
        for known in self.simplexes if and_positive else self.simplexes + self.complements:
            if known.shape[1] == runs.shape[1]:
                position = np.minimum(np.searchsorted(known[:, 0], runs[:, 0]), len(known) - 1)
                runs = runs[(known[position] != runs).any(axis=1)]
        return not len(runs)

    def fault_code(self, fault: Fault) -> int:
        self.faults.append(fault)
        return len(self.faults) * FAULT_ROWS

    def guard(self, holds: Node, fault: Fault) -> None:
        """Stop the run where an element of `holds` fails at a state that is otherwise possible."""
        rows = np.arange(holds.size).reshape(holds.shape)
        self.guards.append(Term.of([where(holds, 0, self.fault_code(fault) + rows)], "guard"))

    def take_guards(self) -> list[Term]:
        """The guards that have been made since the last call."""
        guards, self.guards = self.guards, []
        return guards

    def describe_fault(self, code: float) -> MhcliError:
        number, row = divmod(int(code), FAULT_ROWS)
        return self.faults[number - 1](row)

    def writers(self, overrides: Iterable[Stage] = ()) -> tuple[list[Stage], Array]:
        """All stages, and for each slot the position of the one that writes it, or -1."""
        stages = [*self.stages, *overrides]
        writer = np.full(self.size, -1)
        for position, stage in enumerate(stages):
            writer[stage.writes[1]] = position
        return stages, writer

    def members(self, steps: Iterable[Stage]) -> set[Stage]:
        """The graph's stages that these steps run, alone or inside a recurrence."""
        written = np.zeros(self.size, bool)
        for step in steps:
            written[step.writes[1]] = True
        return {stage for stage in self.stages if written[stage.writes[1][0]]}

    def sources(self, node: Node) -> Array:
        """Marks the slots that an expression reads, directly or through the stages that compute what it reads."""
        stages, writer = self.writers()
        marked, seen = np.zeros(self.size, bool), {-1}
        pending = [read for _, read in expression_reads(node.flat())]
        while pending:
            marked[read := pending.pop()] = True
            for position in set((np.flatnonzero(np.bincount(writer[read] + 1)) - 1).tolist()) - seen:
                seen.add(position)
                pending += [table for _, table in stages[position].reads]
        marked[ZERO_SLOT] = False
        return marked

    def depends_on(self, node: Node, table: Array) -> bool:
        return not node.is_data and bool(self.sources(node)[table].any())

    def writer_of(self, table: Array) -> tuple[Stage, Array] | None:
        """The one stage that writes all these slots, if there is one, and the row of each."""
        for stage in self.stages:
            rows, written = stage.writes
            if table.size and written[0] <= table.min() and table.max() <= written[-1]:
                positions = np.minimum(table - written[0], len(written) - 1)
                if np.array_equal(written[positions], table):
                    return stage, rows[positions]
        return None


def assignment(out: Array, value: Like) -> Assign:
    return Assign(out.ravel(), data(value).with_shape(out.shape).flat())

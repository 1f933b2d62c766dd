"""A symmetric matrix that is mostly zeros at every state: its quadratic forms and its log determinant."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mhcli.arrays import Array
from mhcli.graph import tensors
from mhcli.graph.array_operations import ArrayOperation
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, data, slots
from mhcli.graph.passes.hessian_sparsity import Pattern, pattern_of
from mhcli.graph.passes.known_values import known_values
from mhcli.graph.stages import Opaque
from mhcli.jit import maths
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, fma, where

# It must be this large, and its factorisation at most this share of a dense one's work.
_LEAST_ORDER, _SHARE_OF_DENSE, _MOST_UPDATES = 16, 0.2, 3_000_000


@dataclass(frozen=True)
class SparseMatrix:
    """Only the lower triangle is read. `rows` and `columns` are the places in it that may not be zero."""

    graph: Graph
    matrix: Node
    rows: Array
    columns: Array
    pattern: Pattern

    @staticmethod
    def of(graph: Graph, matrix: Node) -> "SparseMatrix | None":
        if matrix.ndim != 2 or (order := matrix.shape[0]) < _LEAST_ORDER:
            return None
        is_known, values = known_values(graph, matrix)
        rows, columns = np.nonzero(np.tril(~is_known | (values != 0)) | np.eye(order, dtype=bool))
        if len(rows) > _SHARE_OF_DENSE * order**2:
            return None
        most = min(int(_SHARE_OF_DENSE * order**3 / 6), _MOST_UPDATES)
        pattern = pattern_of(order, np.column_stack([rows, columns]), order, most)
        return None if pattern is None else SparseMatrix(graph, matrix, rows, columns, pattern)

    def quadratic_form(self, x: Node) -> Node:
        """For each vector along the last axis."""
        x, counted = self.graph.stored(x), np.where(self.rows == self.columns, 1.0, 2.0)
        products = x[..., self.rows] * x[..., self.columns] * counted
        return tensors.total(self.graph, self.matrix[self.rows, self.columns] * products)

    def log_determinant(self) -> Node:
        """NaN unless it is positive definite."""
        pattern, diagonal = self.pattern, np.arange(self.pattern.size)
        places = np.vstack([np.column_stack([diagonal, diagonal]), np.sort(pattern.below.table, axis=1)[:, ::-1]])
        entries = self.matrix[places[:, 0], places[:, 1]]
        if entries.is_data:
            return data(_numpy_log_determinant(pattern, entries.array))
        operation = ArrayOperation(
            shape=lambda _: (),
            numpy=partial(_numpy_log_determinant, pattern),
            forward=lambda _, values: _log_determinant(pattern, values),
            reverse=partial(_reverse, pattern),
            cost=lambda _: 4.0 * len(pattern.updates.table) + 30.0 * pattern.size,
            degree="log",
        )
        out = self.graph.allocate((1,))
        self.graph.add(Opaque(out, "sparse_logdet", (self.graph.in_slots(entries)[None],), own=operation))
        return slots(out.reshape(()))


def _numpy_log_determinant(pattern: Pattern, entries: Array) -> Array:
    values, starts = np.moveaxis(entries, -1, 0).copy(), pattern.updates.starts
    with np.errstate(all="ignore"):
        for turn, column in enumerate(pattern.order):
            reduced, first, second = pattern.updates.table[starts[turn] : starts[turn + 1]].T
            values[reduced] -= values[first] * values[second] / values[column]
        pivots = values[: pattern.size]
        return np.asarray(np.log(np.where(pivots > 0, pivots, np.nan)).sum(axis=0))


def _columns(pattern: Pattern, entries: Vector, backwards: bool) -> Iterator[tuple[Value, Iterator[list[Value]]]]:
    """Each column in the order of elimination, with its updates."""
    code = entries.code

    def at(table: Array, index: Value) -> Value:
        return code.ints[index + code.module.storage.ints.add(np.append(table, 0))]

    for step in code.loop(pattern.size):
        turn = pattern.size - 1 - step if backwards else step
        updates = code.loop(at(pattern.updates.starts, turn), at(pattern.updates.starts, turn + 1))
        yield at(pattern.order, turn), ([at(each, update) for each in pattern.updates.table.T] for update in updates)


def _log_determinant(pattern: Pattern, entries: Vector) -> Vector:
    """By Gaussian elimination in place, which leaves each column as it was when its turn came."""
    total = entries.code.variable(0.0)
    for column, updates in _columns(pattern, entries, backwards=False):
        pivot = entries[column]
        inverse = 1 / pivot
        total.value += where(pivot > 0, maths.log(pivot), math.nan)
        for reduced, first, second in updates:
            entries[reduced] = fma(-entries[first] * entries[second], inverse, entries[reduced])
    return entries.code.vector(1).fill(lambda _: total.value)


def _reverse(pattern: Pattern, _: int, __: Vector, seed: Vector, load: Callable[[int], Vector]) -> list[Vector]:
    code, entries = seed.code, load(0)
    _log_determinant(pattern, entries)
    adjoint = code.vector(entries.size).fill(lambda _: 0.0)
    for column, updates in _columns(pattern, entries, backwards=True):
        inverse = 1 / entries[column]
        own = code.variable(seed[0])
        for reduced, first, second in updates:
            share = adjoint[reduced] * inverse
            adjoint[first] -= share * entries[second]
            adjoint[second] -= share * entries[first]
            own.value = fma(share * entries[first], entries[second], own.value)
        adjoint[column] = own.value * inverse
    return [adjoint]

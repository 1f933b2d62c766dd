"""A run's stored parameters, read a piece at a time, and results too large for memory."""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.draws import Draws
from mhcli.draws.pieces import load, spans
from mhcli.errors import InputError, Place
from mhcli.graph.graph import ZERO_SLOT
from mhcli.model.model import Model

NUMBERS_AT_ONCE = 2**21
# A recurrence costs the same for few points as for many.
_FEWEST_POINTS = 16
_HELD_NUMBERS = 2**23


def points_at_once(model: Model) -> int:
    largest = max((factor.log_density.size for factor in model.factors), default=1)
    longest = max((stage.rows for stage in model.graph.stages), default=1)
    reads = max((len(table) for stage in model.graph.stages for _, table in stage.reads), default=1)
    size = model.graph.size + max(largest, longest, reads)
    return max(NUMBERS_AT_ONCE // size, min(_FEWEST_POINTS, _FEWEST_POINTS * NUMBERS_AT_ONCE // size), 1)


@dataclass(frozen=True)
class _Source:
    array: Array
    positions: Array
    rows: Array


class StoredParameters:
    """The draws of some of a model's slots. A parameter that the run dropped is refused, by name."""

    def __init__(self, model: Model, draws: Draws, slots: Array, origin: str) -> None:
        self.draws, self.count = draws, len(slots)
        self._sources: list[_Source] = []
        row_of = np.full(model.graph.size, -1)
        row_of[slots] = np.arange(len(slots))
        dropped = []
        for name, variable in model.variables.items():
            free = variable.free.ravel()
            if not (row_of[free] >= 0).any():
                continue
            shape = variable.shape
            if variable.role == "missing" and name not in draws.variables:
                name, free = f"{name}_missing", free[free != ZERO_SLOT]
                shape = free.shape
            if name not in draws.variables:
                dropped.append(variable.name)
            elif draws.variables[name].shape[2:] != shape:
                raise InputError(f"only part of '{name}' is stored, and all of it is needed", Place(origin))
            else:
                positions = np.flatnonzero(row_of[free] >= 0)
                self._sources.append(_Source(draws.variables[name], positions, row_of[free[positions]]))
        if dropped:
            names = ", ".join(f"'{name}'" for name in dropped)
            raise InputError(f"this needs {names}, which the run did not store", Place(origin), "Add it to 'keep'.")

    def pieces(self, points: int) -> Iterator[Array]:
        """Slots by draws, chain after chain."""
        for chains, draws in spans(self.draws.chains, self.draws.draws, points):
            piece = np.empty((self.count, (chains.stop - chains.start) * (draws.stop - draws.start)))
            for source in self._sources:
                piece[source.rows] = load(source.array[chains, draws]).reshape(piece.shape[1], -1).T[source.positions]
            yield piece


class Spool:
    """An array of (chains, draws, ...) that is filled in order. A large one goes to a temporary file."""

    def __init__(self, shape: Shape, dtype: type = np.float64) -> None:
        self.shape, self._dtype, self._filled = shape, dtype, 0
        self._file = tempfile.TemporaryFile() if math.prod(shape) > _HELD_NUMBERS else None  # noqa: SIM115
        self._held: Array = np.empty(0 if self._file else math.prod(shape), dtype)

    def append(self, values: Array) -> None:
        """Add draws, which lie along the last axis."""
        flat: Array = np.ascontiguousarray(np.moveaxis(values, -1, 0), dtype=self._dtype).ravel()
        if self._file:
            self._file.write(flat.data)
        else:
            self._held[self._filled : self._filled + flat.size] = flat
        self._filled += flat.size

    def finish(self) -> Array:
        if self._file is None:
            return self._held.reshape(self.shape)
        with self._file as file:
            file.flush()
            return np.memmap(file, self._dtype, "r", shape=self.shape)

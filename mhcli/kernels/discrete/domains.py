"""The values that discrete parameters may take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.support import declared_bounds
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.schedule import schedule
from mhcli.model.model import Model
from mhcli.model.transforms import coordinates

_TRIED, _NEAR = 32, 8


@dataclass(frozen=True)
class Domains:
    """Some values for each slot, end to end. `values` has a column for each point, or one for all."""

    sizes: Array
    values: Array

    @cached_property
    def starts(self) -> Array:
        return np.asarray(np.cumsum(self.sizes) - self.sizes)

    @cached_property
    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)


def discrete_slots(model: Model) -> Array:
    return np.asarray(model.parameters[model.is_discrete(model.parameters)])


class Supports:
    """The ends of each discrete parameter's values, and their count, which may be infinite."""

    def __init__(self, model: Model, slots: Array) -> None:
        self.model, self.slots = model, slots
        self.lower, self.upper = declared_bounds(model, slots)
        self._owners = model.declared_by[slots, 0]
        # For the priors whose values are not a range of integers.
        self._lists = {
            position: values
            for position, factor in enumerate(model.priors)
            if factor.distribution and (values := factor.distribution.values) is not None
        }
        self.is_listed = np.isin(self._owners, list(self._lists))

    @property
    def sizes(self) -> Array:
        sizes = np.maximum(self.upper - self.lower + 1, 1)
        for position, values in self._lists.items():
            sizes[self._owners == position] = len(values)
        return np.asarray(sizes)

    def at(self, elements: Array, ranks: Array) -> Array:
        """The values with these ranks. The arguments broadcast."""
        elements, ranks = np.broadcast_arrays(elements, ranks)
        found = self.lower[elements] + ranks
        for position, values in self._lists.items():
            own = self._owners[elements] == position
            found[own] = values[ranks[own].astype(np.int64)]
        return np.asarray(found)

    def ranks(self, elements: Array, values: Array) -> Array:
        """Of values whose last axis goes with the elements."""
        found = values - self.lower[elements]
        for position, listed in self._lists.items():
            own = self._owners[elements] == position
            found[..., own] = np.searchsorted(listed, values[..., own])
        return np.asarray(found, np.int64)

    def domains(self, chosen: Array | slice = slice(None)) -> Domains:
        sizes = self.sizes[chosen].astype(np.int64)
        ranks = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return Domains(sizes, self.at(np.repeat(np.arange(len(self.slots))[chosen], sizes), ranks)[:, None])

    def random(self, count: int, generator: np.random.Generator) -> Array:
        """Slots by points: uniform over each support, or over a few values of one that has no end."""
        is_open = ~np.isfinite(self.sizes)
        ranks = np.floor(np.where(is_open, _NEAR, self.sizes)[:, None] * generator.random((len(self.slots), count)))
        values = self.at(np.arange(len(self.slots))[:, None], ranks)
        return np.where(np.isfinite(values), values, np.minimum(self.upper, _NEAR)[:, None] - ranks)

    def follow_bounds(self) -> "Supports":
        """Narrow an end that other finite parameters set, as n does a binomial's, to the furthest that it is seen."""
        model, generator = self.model, np.random.default_rng(0)
        for _ in model.priors:
            before, others = (
                np.isfinite(self.sizes),
                np.setdiff1d(model.parameters, self.slots[np.isfinite(self.sizes)]),
            )
            for position in np.flatnonzero(np.bincount(self._owners[~before])):
                own = np.flatnonzero(self._owners == position)
                _, events, places = model.declared_by[self.slots[own]].T
                for ends, bound, furthest in zip(
                    (self.lower, self.upper), model.priors[position].bounds, (np.min, np.max), strict=True
                ):
                    if not bound.is_data and not model.graph.depends_on(bound, others):
                        values = np.column_stack([self.lower, self.upper, self.random(_TRIED, generator)])
                        seen = furthest(Interpreter(model.graph, values, self.slots).compute(bound), axis=-1)
                        ends[own] = np.where(np.isfinite(ends[own]), ends[own], np.floor(seen[events, places]))
                        ends[np.isnan(ends)] = np.inf if ends is self.upper else -np.inf
            if np.array_equal(before, np.isfinite(self.sizes)):
                break
        return self


def scattered_states(model: Model, count: int, generator: np.random.Generator, reach: float = 0) -> Array:
    """Parameters by points, each within its own bounds. They need not agree, so the density may be zero.

    `reach` is how many powers of ten the range of the free coordinates grows by, from the first point to the last.
    """
    slots, others = discrete_slots(model), model.parameters[~model.is_discrete(model.parameters)]
    values = Supports(model, slots).random(count, generator)
    if not others.size:
        return values
    with model.graph.temporarily():
        found = coordinates(model, others[None], True)
        values = np.vstack([values, generator.uniform(-2, 2, (found.free.size, count)) * np.logspace(0, reach, count)])
        interpreter = Interpreter(model.graph, values, np.concatenate([slots, found.free[0]]))
        return np.asarray(
            interpreter.run(schedule(model.graph, found.overrides, found.overrides)).memory[model.parameters]
        )


def positions_in(model: Model, slots: Array) -> Array:
    """Where some slots stand in `model.parameters`."""
    positions = np.zeros(len(model.declared_by), np.int64)
    positions[model.parameters] = np.arange(len(model.parameters))
    return np.asarray(positions[slots])

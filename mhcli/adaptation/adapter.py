"""What an adapter is: something that the warm-up shows each window of draws to, so that it can tune a kernel."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space
from mhcli.blocks.context import Site

# "adopted" is a window of another scheme's draws, from which a kernel that has not run yet takes its first tuning.
Phase = Literal["fast", "slow", "final", "adopted"]
LARGEST_STEP, SMALLEST_STEP = 1e100, 1e-100


@dataclass
class Window:
    """A window of warm-up at one temperature. Adapters write to `values` (chains by slots) and `shared`."""

    phase: Phase
    values: Array
    shared: Array
    # The chains that are not far below the others in density.
    good: Array
    # Good chains by records by columns; and for each parameter's or watched slot, its column.
    records: Array
    column_of: Array
    _coordinates: dict[Space, Array] = field(default_factory=dict)

    def recorded(self, table: Array) -> Array:
        return np.asarray(self.records[:, :, self.column_of[table]])

    def coordinates(self, space: Space) -> Array:
        """The draws in a space's coordinates: chains, records, units, size."""
        if space not in self._coordinates:
            model, current = space.block.model, space.coordinates.current
            if current.op == "slot" and np.isin(current.table, model.state_slots).all():
                found = self.recorded(current.array)
            else:
                draws = self.recorded(model.state_slots)
                points = draws.reshape(-1, draws.shape[-1]).T
                cuts = np.repeat(self.values[0, model.circles.cuts, None], points.shape[1], axis=1)
                found = model.evaluate(current, np.vstack([points, cuts]) if len(cuts) else points)
                found = np.moveaxis(found, -1, 0).reshape(*draws.shape[:2], *current.shape)
            self._coordinates[space] = np.nan_to_num(found, nan=0.0, posinf=745.0, neginf=-745.0)
        return self._coordinates[space]


@dataclass(frozen=True)
class Tuning:
    """What the warm-up has left at the lowest temperature: `values` is chains by slots."""

    values: Array
    shared: Array


class Adapter:
    """The warm-up calls those that a kernel lists in its `adapters`, in that order."""

    # Slots, other than parameters, that the windows must record.
    watched = np.zeros(0, np.int64)
    calibrates = False
    # Whether one calibration is enough.
    is_final = False
    # The fewest iterations in which a window can tell it something.
    shortest_window = 0
    # How many draws, over all chains, the last window should have; and how many of them it can put to use.
    wanted_draws = most_records = 0

    def __init__(self, block: Block) -> None:
        self.block = block

    def adapt(self, window: Window) -> float:
        """Learn from a window, and say by what factor, at least 1, the steps have changed."""
        return 1.0

    def calibrate(self, site: Site) -> None:
        """Code that runs once before each window, if `calibrates`. It must leave the chain where it was."""

    def collect(self, values: Array, shared: Array) -> bool | None:
        """Pool what `calibrate` found. True asks for it to run again."""
        return None

    def economise(self, shared: Array, factor: float) -> None:
        """Make an iteration up to this many times cheaper, at a loss of no more than as many effective draws."""

    def has_failed(self, shared: Array) -> bool:
        """Whether it knows that its kernel would miss part of the target."""
        return False


def learns(adapters: Iterable[Adapter]) -> bool:
    """Whether some need a burn-in. Those that calibrate do their work before it."""
    return any(not adapter.calibrates for adapter in adapters)


def present(*adapters: Adapter | None) -> list[Adapter]:
    return [adapter for adapter in adapters if adapter is not None]


def median(values: Array) -> Array:
    """The median along the first axis, without the import that numpy.median makes."""
    ordered = np.sort(values, axis=0)
    return np.asarray((ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2)


def typical_change(ratios: Array) -> float:
    """The largest of some factors or their inverses, but for the few that are large by chance among many."""
    sizes = np.sort(np.abs(np.log(np.maximum(ratios, 1e-300))), axis=None)
    return float(np.exp(min(sizes[int(0.97 * len(sizes))], 50)))

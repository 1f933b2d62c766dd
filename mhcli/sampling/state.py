"""All that a run needs to go on, as plain arrays and numbers."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mhcli.arrays import Array

Phase = Literal["fast", "slow", "final", "trial", "sampling"]
# What a trial has found wrong, from the least to the worst: a recipe whose bet is lost, too few
# effective draws to judge by, divergences, chains that disagree; a scheme that has been dropped, or is not exact.
Trouble = Literal["", "misfit", "unmeasured", "divergent", "apart", "dropped", "inexact"]


@dataclass(frozen=True)
class Standing:
    """What one trial of a scheme has shown."""

    scheme: int
    # An iteration's effective draws, at a lower confidence bound, and its work.
    ess_rate: float
    cost: float
    trouble: Trouble
    # Whether the chains disagree, whatever else is wrong.
    are_apart: bool
    # The work of the trial and of the tuning before it, and whether the burn-in then had room for another.
    work: float
    has_room: bool


@dataclass
class Progress:
    """Where the burn-in and the sampling stand. Every field can be written as JSON."""

    phase: Phase = "fast"
    burned: int = 0
    sampled: int = 0
    # The current window's length, how much of it has run, and the length of the next.
    length: int = 0
    done: int = 0
    planned: int = 0
    # The scheme in use. Its windows, its iterations and each chain's work so far, and the work of one iteration.
    scheme: int = 0
    windows: int = 0
    spent: int = 0
    work: float = 0.0
    cost: float = 0.0
    # The work that a race allows its tuning, or 0 for the usual.
    allowance: float = 0.0
    standings: list[Standing] = field(default_factory=list)
    chosen: bool = False
    settled: bool = False
    # How many times an iteration goes through the scheme.
    sweeps: int = 1
    # Chains that were restarted from others, though they had come to rest.
    restarted: int = 0
    # The factors whose rounding noise held chains that were restarted. One past the last is the tilt.
    noisy_factors: list[int] = field(default_factory=list)


@dataclass
class State:
    # Chains by temperatures by slots.
    values: Array
    # Each chain's random generator.
    streams: Array
    # Temperatures by settings.
    shared: Array
    progress: Progress = field(default_factory=Progress)
    # What the current window of burn-in has recorded: chains by records by columns.
    window: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))

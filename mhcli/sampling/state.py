"""All that a run needs to go on, as plain arrays and numbers."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mhcli.arrays import Array


@dataclass
class Progress:
    """Where the burn-in and the sampling stand. Every field can be written as JSON."""

    phase: Literal["approaching", "fast", "slow", "final", "trial", "sampling"] = "fast"
    burned: int = 0
    sampled: int = 0
    # The current window's length, how much of it has run, and the length of the next.
    length: int = 0
    done: int = 0
    planned: int = 0
    # The windows, the iterations and each chain's operation count under this scheme so far.
    windows: int = 0
    spent: int = 0
    ops: float = 0.0
    # The scheme in use, and how many have been built.
    scheme: int = 0
    built: int = 1
    # For each scheme tried: whether it diverged, its score, and an iteration's operation count and ESS.
    diverged: list[bool] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    ess_rates: list[float] = field(default_factory=list)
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

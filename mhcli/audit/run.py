"""What a check is given, and what it gives back."""

from dataclasses import dataclass

from mhcli.draws import Draws
from mhcli.sampling.engine import Engine
from mhcli.sampling.sampler import Sampler
from mhcli.sampling.state import State


@dataclass(frozen=True)
class FinishedRun:
    """`draws` has only the variables that are kept. `state` is saved afterwards, so a check moves only a copy."""

    sampler: Sampler
    engine: Engine
    state: State
    draws: Draws


@dataclass(frozen=True)
class Remark:
    code: str
    variable: str | None
    message: str
    # Whether it fails the verdict, or is a warning.
    fails: bool = True

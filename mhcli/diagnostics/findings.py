"""What a verdict is made of, and the limits it is held to."""

import math
from dataclasses import dataclass, field

from mhcli.errors import InputError

DEFAULT_MAX_RHAT = 1.01
DEFAULT_MIN_ESS = 400.0


@dataclass(frozen=True)
class Finding:
    code: str
    variable: str | None
    """The element concerned, or None for the run as a whole."""
    message: str
    """What is wrong, and what to try."""

    @property
    def text(self) -> str:
        return f"{self.variable}: {self.message}" if self.variable else self.message


class Routine(Finding):
    """A warning that asks nothing of anyone. It is on record in JSON, and is not put before a reader."""


@dataclass
class Verdict:
    problems: list[Finding] = field(default_factory=list)
    """Any of these fails the run."""
    warnings: list[Finding] = field(default_factory=list)


@dataclass(frozen=True)
class Limits:
    max_rhat: float = DEFAULT_MAX_RHAT
    min_ess: float = DEFAULT_MIN_ESS

    def __post_init__(self) -> None:
        if not self.max_rhat >= 1:
            raise InputError(f"the limit on R-hat must be at least 1, not {self.max_rhat:g}")
        if not 0 <= self.min_ess < math.inf:
            raise InputError(f"the least ESS must be a number from 0 up, not {self.min_ess:g}")


def listing(names: list[str], most: int = 4) -> str:
    """'a, b, c, d and 12 more'."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")

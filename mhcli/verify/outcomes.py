"""What one of `verify`'s tests finds, and the rule that turns its statistics into a verdict."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mhcli.arrays import Array
from mhcli.model.model import Model

Outcome = Literal["passed", "failed", "inconclusive", "skipped"]
_WATCHED = 120


@dataclass(frozen=True)
class Statistic:
    # The elements that it is a function of; none for one of the whole state.
    parameters: tuple[str, ...]
    description: str
    z: float
    p: float


@dataclass(frozen=True)
class Test:
    method: Literal["joint", "simulation", "exact", "kernel"]
    outcome: Outcome
    # What was compared with what, and why the outcome is what it is.
    description: str
    reason: str = ""
    chains: int = 0
    iterations: int = 0
    # The least likely first. Their p-values are already multiplied by their number.
    statistics: list[Statistic] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)


def adjusted_p(z: Array, degrees: Array | float) -> Array:
    """Two-sided, from Student's t, and with Bonferroni's correction, which allows any dependence between them."""
    from scipy.special import stdtr

    return np.asarray(np.minimum(2 * stdtr(degrees, -np.abs(z)) * z.size, 1.0))


def ratio(difference: Array, error: Array) -> Array:
    """0 where neither differs from 0 by more than rounding."""
    return np.asarray(difference / np.maximum(error, 1e-9))


def ranked(statistics: list[Statistic]) -> list[Statistic]:
    return sorted(statistics, key=lambda each: (each.p, -abs(each.z)))


def suspects(statistics: list[Statistic], alpha: float) -> list[str]:
    """The elements that fail by themselves, or else those that fail together."""
    failing = [each.parameters for each in statistics if each.p < alpha]
    alone = [names for names in failing if len(names) == 1]
    return list(dict.fromkeys(name for names in alone or failing for name in names))


def watched_slots(model: Model, among: Array) -> Array:
    """All of a small variable, and evenly spaced elements of a large one."""
    tables = [table for each in model.variables.values() if len(table := np.intersect1d(each.free, among))]
    left, chosen = _WATCHED, []
    for position, table in enumerate(sorted(tables, key=len)):
        count = min(len(table), max(left // (len(tables) - position), 1))
        chosen.append(table[np.linspace(0, len(table) - 1, count).round().astype(np.int64)])
        left -= count
    return np.concatenate(chosen)

"""The windows of a warm-up: how long each is, and which follows which. Nothing here touches a chain."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mhcli.sampling.state import Phase, Progress


@dataclass(frozen=True)
class Policy:
    """Work is one chain's, in multiply-adds. A thousand million take about a third of a second."""

    # A window needs about this many iterations to show a scale, but a costly one may stop at the fewest and this work.
    usual_window: int = 100
    fewest_iterations: int = 30
    window_work: float = 1.5e8
    # The first windows are alike. Later ones grow: slowly while the steps still jump about, and then by doubling.
    first_windows: int = 4
    slow_growth: float = 1.25
    most_fast_windows: int = 14
    # Steps that change by less than these factors have found their scale, and have settled.
    found: float = 3.0
    settled: float = 1.5
    # So little work, over all chains, is too little to notice, so tuning goes on for it, up to windows this long.
    unnoticed_work: float = 1e8
    polished_window: int = 3200
    # A scheme that mixes well gets this much work for the draws that its fit still wants.
    fitting_work: float = 4e9
    # Tuning gives up at this work or these iterations; but never before the fewest, nor so many of a walk's windows.
    most_work: float = 3e9
    most_iterations: int = 200_000
    patient_iterations: int = 1500
    patient_windows: int = 12
    # Of a burn-in that is given: the most for each first window, for all fast ones, and for the final one.
    first_share: float = 1 / 8
    fast_share: float = 0.4
    final_share: float = 0.2
    longest_final: int = 1000
    # Where an iteration costs this much, a race ends a window early once it has taken so many times the work foreseen.
    watched_cost: float = 2e5
    overrun: float = 2.0
    # The iterations in which another scheme could still be tuned and tried.
    room_for_a_scheme: int = 3000
    # A trial is as long as this work affords, over all chains, within limits.
    trial_work: float = 3e9
    trial_lengths: tuple[int, int] = (300, 2000)


POLICY = Policy()
# How fast step sizes follow the acceptance.
ADAPTATION_RATES: dict[Phase, float] = {"fast": 0.7, "slow": 0.12, "final": 0.04, "trial": 0.0, "sampling": 0.0}


class Needs(NamedTuple):
    """Of a scheme's adapters, and of its scan, which may take so many `rounds` to visit every element."""

    is_tuned: bool
    shortest_window: int
    wanted_draws: int
    rounds: int


class Outcome(NamedTuple):
    """Of one window. `change` is the factor by which it moved the steps."""

    change: float
    is_drifting: bool
    is_mixing: bool
    has_laggards: bool


@dataclass(frozen=True)
class Windows:
    """`limit` is a burn-in that is given. While `is_racing`, a scheme is tuned only until it can be tried."""

    needs: Needs
    chains: int
    limit: int | None
    is_racing: bool

    def left(self, progress: Progress) -> float:
        return math.inf if self.limit is None else self.limit - progress.burned

    def opened(self, progress: Progress) -> tuple[Phase, int]:
        """The window that was planned, made to fit what is left."""
        phase, length, left = progress.phase, max(progress.planned, 1), self.left(progress)
        if phase not in ("fast", "slow"):
            return phase, int(min(length, left))
        length = max(length, max(self._shortest(progress), self.needs.shortest_window) * self.needs.rounds)
        if self.limit is None:
            return phase, length
        if progress.windows < POLICY.first_windows:
            length = min(length, max(int(POLICY.first_share * self.limit), 20))
        closing = min(int(POLICY.final_share * self.limit), POLICY.longest_final * self.needs.rounds)
        closing *= self.needs.is_tuned
        if left <= closing:
            return "final", int(left)
        return phase, int(left - closing if left - closing < 2 * length else length)

    def following(self, progress: Progress, outcome: Outcome) -> tuple[Phase, int]:
        """After a fast or a slow window."""
        length, slowly = progress.length, int(progress.length * POLICY.slow_growth)
        if progress.phase == "fast":
            planned = length if progress.windows < POLICY.first_windows else slowly
            return "fast" if self._is_searching(progress, outcome) else "slow", planned
        if self._goes_on(progress, outcome):
            return "slow", 2 * length if outcome.change < POLICY.found else slowly
        rounds = self.needs.rounds
        passes = min(max(length // (4 * rounds), self._shortest(progress)), 2 * POLICY.longest_final)
        return "final", passes * rounds * self.needs.is_tuned

    def stride(self, progress: Progress) -> int:
        """The iterations between looks at what a window has cost. A race's costly windows get a few."""
        is_watched = self.is_racing and progress.phase == "slow" and progress.cost > POLICY.watched_cost
        return max(progress.length // 4, POLICY.fewest_iterations // 2) if is_watched else progress.length

    def has_overrun(self, progress: Progress, work: float) -> bool:
        """A step that has shrunk, on paths that have grown, can make an iteration cost a hundred times what it did."""
        is_early = progress.done < progress.length
        return is_early and work > max(POLICY.overrun * progress.cost * progress.length, progress.allowance / 2)

    def trial_length(self, progress: Progress) -> int:
        least, most = POLICY.trial_lengths
        return int(min(max(POLICY.trial_work / (max(progress.cost, 1) * self.chains), least), most))

    def has_settled(self, progress: Progress, outcome: Outcome) -> bool:
        is_lagging = outcome.has_laggards and progress.windows < POLICY.most_fast_windows
        return outcome.change < POLICY.settled and outcome.is_mixing and not (outcome.is_drifting or is_lagging)

    def _shortest(self, progress: Progress) -> int:
        affordable = POLICY.window_work / max(progress.cost * self.needs.rounds, 1)
        return int(min(max(affordable, POLICY.fewest_iterations), POLICY.usual_window))

    def _is_searching(self, progress: Progress, outcome: Outcome) -> bool:
        """Whether the chains are still looking for the mass, or the steps for their scale."""
        is_late = self.limit is not None and progress.burned > POLICY.fast_share * self.limit
        if is_late or not self.needs.is_tuned or self._is_spent(progress):
            return False
        is_lost = outcome.change > POLICY.found or outcome.is_drifting or progress.windows < 2 - bool(progress.scheme)
        return is_lost and progress.windows < POLICY.most_fast_windows

    def _goes_on(self, progress: Progress, outcome: Outcome) -> bool:
        has_room = self.left(progress) >= POLICY.room_for_a_scheme + 2 * progress.length
        if self.limit is not None and not (self.is_racing and has_room):
            return True
        is_short = progress.length * self.chains < self.needs.wanted_draws
        if is_short and outcome.is_mixing and self._work(progress) < POLICY.fitting_work:
            return True
        if self._is_spent(progress):
            return outcome.is_drifting and progress.spent < POLICY.patient_iterations * self.needs.rounds
        is_cheap = progress.work * self.chains < POLICY.unnoticed_work and progress.length < POLICY.polished_window
        return not self.has_settled(progress, outcome) or (is_cheap and self.needs.is_tuned)

    def _work(self, progress: Progress) -> float:
        """More, where the chains are too many to run side by side."""
        return progress.work * max(1, self.chains / 64)

    def _is_spent(self, progress: Progress) -> bool:
        """A race gives a scheme its `allowance` of work, and a share of the usual patience."""
        share, most = (0.2, progress.allowance) if progress.allowance else (1.0, POLICY.most_work)
        fewest = max(share * POLICY.patient_iterations, POLICY.patient_windows * self.needs.shortest_window)
        passes = progress.spent / self.needs.rounds
        return (self._work(progress) > most or passes > share**1.5 * POLICY.most_iterations) and passes >= fewest

"""The race among recipes. Each is tuned on an allowance of work and then tried, and another enters while it may pay.

Work is one chain's, in multiply-adds. A thousand million take about a third of a second.
"""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import get_args

import numpy as np

from mhcli.auto.recipes import RECIPES, Recipe
from mhcli.auto.structure import Structure
from mhcli.errors import InputError
from mhcli.sampling.assessment import Assessment, least_effective_size
from mhcli.sampling.engine import Engine
from mhcli.sampling.gibbs_check import inexact_conditional
from mhcli.sampling.scheme import Candidate, Scheme, Schemes
from mhcli.sampling.state import Progress, Standing, Trouble
from mhcli.sampling.warmup import Warmup
from mhcli.sampling.windows import POLICY

# Effective draws a draw. The first passes the verdict with room to spare; the second is had where a draw stays cheap.
_ENOUGH, _PLENTY, _CHEAP_DRAW = 0.05, 0.3, 4e5
# A costly scheme keeps this many times what is enough.
_SURPLUS = 2.5
# The verdict holds up to this many variables to the letter of its limit on R-hat, which takes so many times as much.
_FEW_VARIABLES, _TO_THE_LETTER = 10, 4
# The most sweeps and work for a draw; and the most work where thinning is no cure.
_MOST_SWEEPS, _MOST_A_DRAW, _MOST_IN_VAIN = 256, 3e7, 2e6
# An entrant must repay its compiling within a chain's first so many effective draws. Its tuning takes about as many,
# and its recipe's cost is a hope, so it must also promise to be this many times cheaper than the leader.
_COMPILING, _HORIZON, _PROMISE = 1.5e9, 150, 10
# The least allowance, and the work after which no other recipe enters.
_LEAST_ALLOWANCE, _BUDGET = 6e8, 5e10
# The effective draws of one chain from which a trial can be believed.
_MEASURED = 5
_TOLERATED_DIVERGENCES = 3e-4
# A fit with fewer effective draws an iteration misses some corner, where a chain will one day stick.
_GOOD_FIT, _USABLE_FIT = 0.25, 0.03


class Race:
    """What it decides follows from the standings alone, so a saved run can be taken up."""

    def __init__(self, schemes: Schemes, structure: Structure) -> None:
        self.schemes, self.structure, self.thin = schemes, structure, structure.spec.thin
        # For each candidate: its recipe and its blocks.
        self.entrants: list[tuple[Recipe, Scheme]] = []
        self._enough = _ENOUGH * (_TO_THE_LETTER if len(structure.model.parameters) <= _FEW_VARIABLES else 1)
        self._waiting, self._replayed, refusal = list(RECIPES), 0, None
        for recipe in (each for each in RECIPES if not each.remedies and each.suits(structure)):
            try:
                self._enter(recipe)
                return
            except InputError as error:
                refusal = refusal or error
        assert refusal is not None
        raise refusal

    def _enter(self, recipe: Recipe) -> bool:
        self._waiting.remove(recipe)
        schemes, blocks = self.schemes, recipe.blocks(self.structure)
        alike = (k for k, (other, own) in enumerate(self.entrants) if own == blocks and not other.temperatures)
        if not recipe.temperatures and (known := next(alike, None)) is not None:
            if not recipe.restarts:
                return False
            schemes.candidates.append(schemes.candidates[known])
        else:
            context = schemes.context.with_temperatures() if recipe.temperatures else None
            schemes.candidates.append(Candidate(schemes.built(blocks, schemes.model, context), recipe.temperatures))
        self.entrants.append((recipe, blocks))
        return True

    def _expected(self, recipe: Recipe) -> float:
        """The work of an effective draw."""
        return recipe.cost(self.structure) * self.structure.cost

    def sweeps(self, standing: Standing) -> int:
        """How often an iteration goes through the scheme. The spec's own blocks are counted as they are written."""
        rate, cost = standing.ess_rate * self.thin, standing.cost * self.thin
        wanted = max(math.ceil(self._enough / rate), min(math.ceil(_PLENTY / rate), int(_CHEAP_DRAW / cost)))
        affordable = (_MOST_IN_VAIN if standing.trouble == "apart" else _MOST_A_DRAW) / cost
        return max(1, min(wanted, math.ceil(affordable), _MOST_SWEEPS)) if self.structure.is_whole else 1

    def _price(self, standing: Standing) -> float:
        """The work of an effective draw; more, where the draws cannot be thinned enough."""
        shortfall = self._enough / (standing.ess_rate * self.thin * self.sweeps(standing))
        return standing.cost / standing.ess_rate * max(shortfall, 1) ** 2

    def leader(self, standings: Sequence[Standing]) -> Standing:
        latest = {each.scheme: each for each in standings}
        return min(latest.values(), key=lambda each: (get_args(Trouble).index(each.trouble), self._price(each)))

    def _to_beat(self, leader: Standing) -> float:
        """The work of an effective draw, if the leader's can be relied on."""
        return leader.cost / leader.ess_rate if leader.trouble in ("", "misfit") else math.inf

    def drops(self, progress: Progress) -> bool:
        """Whether the entrant will have cost, by the end of its trial, what the leader's draws would."""
        price = self._to_beat(self.leader(progress.standings)) if progress.standings else math.inf
        work = progress.work + POLICY.trial_lengths[0] * progress.cost
        return progress.work > _LEAST_ALLOWANCE and work > _HORIZON * price

    def _next(self, standings: Sequence[Standing]) -> int | None:
        """The scheme to tune next: the leader once more, or a new entrant. None if the race is over."""
        self._replayed, leader, last = len(standings), self.leader(standings), standings[-1]
        if not last.has_room:
            return None
        price = self._to_beat(leader)
        # However large the model, a lost bet must be followed by a recipe that makes none.
        has_budget = sum(each.work for each in standings) < _BUDGET or all(own.is_bet for own, _ in self.entrants)
        goes_on = has_budget and (leader.trouble or _HORIZON * price > _COMPILING)
        for recipe in list(self._waiting) if goes_on else ():
            if recipe.remedies and not (leader.trouble and recipe.remedies(last)):
                continue
            # Whatever has made the leader miss its hope may well hold back a recipe of its kind.
            promise = _PROMISE ** (2 if recipe.cost is self.entrants[leader.scheme][0].cost else 1)
            if (leader.trouble or price > promise * self._expected(recipe)) and recipe.suits(self.structure):
                with suppress(InputError):
                    if self._enter(recipe):
                        return len(self.entrants) - 1
        was_tried_once = sum(each.scheme == leader.scheme for each in standings) == 1
        return leader.scheme if leader.trouble == "unmeasured" and was_tried_once else None

    def replay(self, standings: Sequence[Standing]) -> None:
        for count in range(self._replayed, len(standings)):
            self.entrants[standings[count].scheme]  # A damaged file may name any.
            self._next(standings[: count + 1])

    def begin(self, warmup: Warmup) -> None:
        s, progress = self.structure, warmup.progress
        progress.allowance = self._allowance(recipe := self.entrants[0][0], math.inf)
        progress.cost = _PLENTY * self._expected(recipe)
        if s.wants_pathfinder:
            self._find_starts(warmup, widely=False)

    def _find_starts(self, warmup: Warmup, widely: bool) -> None:
        from mhcli.auto.pathfinder import better_starts

        model, state = warmup.program.model, warmup.state
        generator = np.random.default_rng(state.streams[0])
        starts = better_starts(model, state.values[:, 0, model.parameters].T, generator, widely)
        warmup.program.place(state.values, model.states_at(starts)[0])

    def _allowance(self, recipe: Recipe, price: float) -> float:
        """Of work for tuning, after which an entrant is tried as it stands."""
        return max(_LEAST_ALLOWANCE, min(2 * _HORIZON * _PROMISE * self._expected(recipe), _HORIZON * price))

    def judge(self, warmup: Warmup, engine: Engine, seen: Assessment) -> None:
        progress, known = warmup.progress, len(self.entrants)
        progress.standings.append(self._standing(warmup, engine, seen))
        leader, scheme = self.leader(progress.standings), self._next(progress.standings)
        if scheme is None:
            warmup.tune(leader.scheme)
            progress.chosen, progress.settled, progress.sweeps = True, not leader.trouble, self.sweeps(leader)
            self._economise(warmup, leader)
            if warmup.windows.limit is None:
                warmup.finish()
        elif scheme < known:
            warmup.tune(scheme)
        else:
            recipe = self.entrants[scheme][0]
            warmup.tune(scheme, self._allowance(recipe, self._to_beat(leader)), True)
            if recipe.restarts:
                self._find_starts(warmup, widely=True)

    def _economise(self, warmup: Warmup, leader: Standing) -> None:
        """A costly scheme that has proved far better than it need be."""
        factor = min(leader.ess_rate * self.thin / (_SURPLUS * self._enough), leader.cost / _MOST_IN_VAIN)
        if factor > 1 and not leader.trouble and self.structure.is_whole:
            adapters = (adapter for entry in self.schemes.entries(leader.scheme) for adapter in entry.adapters)
            for adapter, shared in itertools.product(adapters, warmup.state.shared):
                adapter.economise(shared, factor)

    def _standing(self, warmup: Warmup, engine: Engine, seen: Assessment) -> Standing:
        state, progress, chains = warmup.state, warmup.progress, len(warmup.state.values)
        transitions = chains * progress.length
        size = min(least_effective_size(seen.draws, warmup.program.kept_positions), transitions)
        # A chain that never moves counts as one draw, and the estimate's own error is about its root.
        bound = max(size - 2 * chains - 2 * math.sqrt(size), size / 10, 0.1)
        entries = self.schemes.entries(progress.scheme)
        counters = [entry.stats.counters["judged_divergences"] for entry in entries]
        has_failed = any(adapter.has_failed(state.shared[0]) for entry in entries for adapter in entry.adapters)
        recipe = self.entrants[progress.scheme][0]
        is_unusable = recipe.is_fitted and size < _USABLE_FIT * transitions
        signs: dict[Trouble, bool] = {
            "dropped": progress.phase != "trial" or has_failed or is_unusable,
            "inexact": inexact_conditional(warmup.program, engine, state) is not None,
            "apart": (are_apart := size < _MEASURED * chains and seen.are_apart),
            "divergent": state.values[:, 0, counters].sum() > _TOLERATED_DIVERGENCES * transitions + 1,
            "unmeasured": size < _MEASURED * chains,
            "misfit": recipe.is_bet and size < (_GOOD_FIT if recipe.is_fitted else _ENOUGH) * transitions,
        }
        trouble: Trouble = next((name for name, is_seen in signs.items() if is_seen), "")
        has_room = warmup.windows.left(progress) >= POLICY.room_for_a_scheme
        return Standing(
            progress.scheme, bound / transitions, max(progress.cost, 1.0), trouble, are_apart, progress.work, has_room
        )

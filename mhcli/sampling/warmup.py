"""The warm-up: fast, slow and final windows that tune a scheme, and the trials by which `auto` chooses one.

Every decision rests on draws and on operation counts, never on the clock, so the seed fixes them all.
"""

import math

import numpy as np

from mhcli.adaptation.adapter import Adapter, Phase, Window
from mhcli.adaptation.temperatures import respaced
from mhcli.arrays import Array
from mhcli.blocks.context import Setting
from mhcli.graph.graph import OPS_SLOT
from mhcli.model.rounding import NOISY, inputs, rounding_errors
from mhcli.sampling.assessment import Assessment, least_effective_size
from mhcli.sampling.engine import Engine
from mhcli.sampling.gibbs_check import inexact_conditional
from mhcli.sampling.program import Program
from mhcli.sampling.scheme import is_fitted
from mhcli.sampling.state import State

_ADAPTATION_RATES = {"approaching": 0.0, "fast": 0.7, "slow": 0.12, "final": 0.04, "trial": 0.0, "sampling": 0.0}
_SHORTEST, _MOST_FAST_WINDOWS, _APPROACH = 100, 14, 20
# Steps that change by less than these factors have found their scale, and have settled.
_FOUND, _SETTLED = 3.0, 1.5
# In multiply-adds. Tuning goes on for the least, over all chains, since that is too little to notice; and it gives up
# at the most, for one chain, though never before the fewest iterations, nor the fewest of a walk's windows.
_LEAST_OPS, _MOST_OPS, _FEWEST, _FEWEST_WINDOWS, _MOST_ITERATIONS = 1e8, 3e9, 1500, 12, 200_000
_RECORDED_NUMBERS, _USUAL_RECORDS = 4_000_000, 4000
# ESS per iteration. A fair rate ends the search, and is repeated until it is good.
_GOOD_ESS_RATE, _FAIR_ESS_RATE, _GOOD_FIT = 0.2, 0.05, 0.25
_MOST_SWEEPS, _MOST_OPS_A_DRAW, _MOST_SEARCH = 64, 3e7, 5e10
# The effective draws of one chain from which a trial can be believed.
_TRUSTED_SIZE, _TOLERATED_DIVERGENCES = 8, 3e-4
_TRIAL_OPS, _FITTING_OPS, _ROOM_FOR_A_SCHEME = 3e9, 1.5e9, 3000
# How many times its estimate the rounding error of a density may be, where a chain has sought out the luckiest.
_ERRORS = 10


class Warmup:
    """Works on a state, which holds all that it knows, so that it can be stopped and taken up at any iteration."""

    def __init__(self, program: Program, state: State) -> None:
        self.program, self.schemes, self.state, self.progress = program, program.schemes, state, state.progress
        limit = program.model.loaded.spec.burn_in
        self.limit = None if limit == "auto" else limit

    @property
    def _adapters(self) -> list[Adapter]:
        return [adapter for entry in self.schemes.entries(self.progress.scheme) for adapter in entry.adapters]

    @property
    def _left(self) -> float:
        return math.inf if self.limit is None else self.limit - self.progress.burned

    @property
    def _watched(self) -> Array:
        """The slots to record at each temperature, after logp."""
        return np.concatenate([self.program.model.state_slots, *(adapter.watched for adapter in self._adapters)])

    def window_shape(self) -> tuple[int, int, int]:
        chains, replicas, _ = self.state.values.shape
        columns, length = 1 + replicas * len(self._watched), self.progress.length
        budget = _RECORDED_NUMBERS * (4 if self.progress.phase == "trial" else 1) // (chains * columns)
        most = max([_USUAL_RECORDS, *(adapter.most_records for adapter in self._adapters)])
        wanted = length if self.progress.phase == "trial" else max(most // chains, 20)
        return chains, length // -(-length // max(min(length, wanted, budget), min(length, 10))), columns

    def advance(self, engine: Engine, most: int) -> int:
        """Run up to `most` iterations, and say how many that was."""
        state, progress, program = self.state, self.progress, self.program
        if not progress.length:
            self._open(engine)
            if progress.phase == "sampling":
                return 0
        records, slot_count = state.window.shape[1], state.values.shape[2]
        thin = progress.length // records
        start = progress.length - (records - 1) * thin
        count, made = min(most, progress.length - progress.done), max(0, (progress.done - start) // thin + 1)
        watched = np.arange(state.values.shape[1])[:, None] * slot_count + self._watched
        columns = np.concatenate([[program.context.logp], watched.ravel()])
        task = program.task(state, count, first=start + made * thin - progress.done, thin=thin, columns=[columns])
        program.advance(engine, task, state, [state.window[:, made : made + task.records]])
        progress.done += count
        progress.burned += count
        if progress.done == progress.length:
            if progress.phase == "approaching":
                progress.phase = "fast"
            else:
                with np.errstate(all="ignore"):
                    self._close(engine)
            progress.length, progress.done, state.window = 0, 0, np.zeros((0, 0, 0))
        return count

    def _open(self, engine: Engine) -> None:
        state, progress, adapters = self.state, self.progress, self._adapters
        self._calibrate(engine)
        if not self._left:
            self._finish()
            return
        shortest = max([_SHORTEST, *(adapter.shortest_window for adapter in adapters)])
        shortest *= self.schemes.rounds(progress.scheme)
        length = max(progress.planned, shortest if progress.phase in ("fast", "slow") else 1)
        if progress.phase == "approaching":
            length = _APPROACH
        if self.limit is not None:
            closing = min(self.limit // 5, 1000) if adapters else 0
            if progress.phase in ("fast", "slow"):
                length = min(length, max(self.limit // 8, 20)) if progress.windows < 4 else length
                if self._left <= closing:
                    progress.phase, length = "final", closing
                elif self._left - closing < 2 * length:
                    length = int(self._left) - closing
            length = min(length, int(self._left))
        progress.length, progress.done = length, 0
        state.shared[:, Setting.ADAPTATION_RATE] = _ADAPTATION_RATES[progress.phase]
        state.shared[:, Setting.FAST_WINDOW] = progress.phase == "fast"
        self.program.reset_stats(state)
        self.program.context.cache.invalidate(state.values)
        state.window = np.zeros(self.window_shape())

    def _calibrate(self, engine: Engine) -> None:
        state, progress = self.state, self.progress
        adapters = [adapter for adapter in self._adapters if adapter.calibrates]
        is_stale = progress.phase == "slow" and not all(adapter.is_final for adapter in adapters)
        if not adapters or (progress.windows and not is_stale):
            return
        state.shared[:, Setting.CALIBRATING] = 1
        self.program.advance(engine, self.program.task(state, 1, first=2, in_order=True), state, [])
        state.shared[:, Setting.CALIBRATING] = 0
        for replica, shared in enumerate(state.shared):
            for adapter in adapters:
                adapter.collect(state.values[:, replica], shared)

    def _close(self, engine: Engine) -> None:
        state, progress, parameters = self.state, self.progress, len(self.program.model.parameters)
        length, ops = progress.length, float(state.values[:, :, OPS_SLOT].sum(axis=1).mean())
        progress.windows += 1
        progress.spent += length
        progress.ops += ops
        seen = Assessment(state.window[:, :, 0], state.window[:, :, 1 : 1 + parameters])
        phase, is_believed = progress.phase, self._may_restart and self._leave_noise(seen)
        if phase == "trial":
            self._judge(engine, seen, max(ops / length, 1.0))
        elif phase == "final":
            self._adapt("final", seen.good, self._adapters)
            self._after_tuning()
        elif phase == "fast" or phase == "slow":
            change = self._adapt(phase, seen.good, self._adapters) if length >= 10 else 1.0
            if is_believed and progress.windows >= 4:
                self._restart_stuck(seen)
            self._learn(seen, length, change)
        if phase != "fast" and self._is_searching:
            self._restore_lost_mode(seen)
        if not self._left:
            self._finish()

    def _adapt(self, phase: Phase, good: Array, adapters: list[Adapter], watched: Array | None = None) -> float:
        state, change = self.state, 1.0
        watched = self._watched if watched is None else watched
        column = np.zeros(state.values.shape[2], np.int64)
        column[watched] = np.arange(len(watched))
        good = good & (np.cumsum(good) <= 512)
        # The first part of a window still carries the last one's mistakes.
        records = state.window[good, state.window.shape[1] // 4 :, 1:]
        for replica, own in enumerate(np.split(records, len(state.shared), axis=2)):
            window = Window(phase, state.values[:, replica], state.shared[replica], good, own, column)
            changes = [adapter.adapt(window) for adapter in adapters]
            change = change if replica else max([1.0, *changes])
        is_counted = isinstance(self.program.model.loaded.spec.temperatures, int)
        if is_counted and len(state.shared) > 1 and phase in ("fast", "slow"):
            betas = state.shared[:, Setting.INVERSE_TEMPERATURE]
            betas[:], moved = respaced(betas, self.program.swap_rates(state))
            change = max(change, moved)
        return change

    def _learn(self, seen: Assessment, length: int, change: float) -> None:
        progress, tuned = self.progress, bool(self._adapters)
        if progress.phase == "fast":
            late = self.limit is not None and progress.burned > 0.4 * self.limit
            lost = change > _FOUND or seen.is_drifting or progress.windows < (1 if progress.scheme else 2)
            if late or self._is_exhausted or not tuned or not lost or progress.windows >= _MOST_FAST_WINDOWS:
                progress.phase = "slow"
            progress.planned = length if progress.windows < 4 else length * 5 // 4
            return
        lagging = not seen.good.all() and progress.windows < _MOST_FAST_WINDOWS
        progress.settled = change < _SETTLED and not seen.is_drifting and not lagging and seen.is_mixing
        progress.planned = length * 2 if change < _FOUND else length * 5 // 4
        polished = not tuned or progress.ops * len(self.state.values) >= _LEAST_OPS or length >= 3200
        may_stop = self.limit is None or (self._is_searching and self._left >= _ROOM_FOR_A_SCHEME + 2 * length)
        gives_up = self._is_exhausted and (progress.spent >= _FEWEST or not seen.is_drifting)
        # A scheme that mixes well is worth the draws that its fit still wants.
        is_short = any(length * len(self.state.values) < adapter.wanted_draws for adapter in self._adapters)
        goes_on = is_short and seen.is_mixing and self._ops < _FITTING_OPS
        if may_stop and not goes_on and ((progress.settled and polished) or gives_up):
            progress.phase, progress.planned = "final", min(max(length // 4, _SHORTEST), 2000)
            if not tuned:
                self._after_tuning()

    @property
    def _is_searching(self) -> bool:
        return self.schemes.is_auto and not self.progress.chosen

    @property
    def _ops(self) -> float:
        """One chain's under this scheme; more, where the chains are many."""
        return self.progress.ops * max(1, len(self.state.values) / 64)

    @property
    def _is_exhausted(self) -> bool:
        """While other schemes are waiting, a slow one gets less patience."""
        progress, share = self.progress, 0.2 if self._is_searching else 1.0
        too_much = self._ops > share * _MOST_OPS
        # A walk's windows are long because its iterations are cheap.
        window = max([0, *(adapter.shortest_window for adapter in self._adapters)])
        fewest = max(share * _FEWEST, _FEWEST_WINDOWS * window)
        return progress.spent >= fewest and (too_much or progress.spent > share**1.5 * _MOST_ITERATIONS)

    @property
    def _may_restart(self) -> bool:
        return (bool(self._adapters) or self.limit is None) and len(self.state.shared) == 1

    def _leave_noise(self, seen: Assessment) -> bool:
        """Take chains off a false peak, where terms have cancelled. Says whether the best one can then be believed."""
        if seen.good.all() and not seen.stuck.any():
            return True
        model, state = self.program.model, self.state
        points = state.values[:, 0, inputs(model)].T
        if not rounding_errors(model, points[:, [seen.best]]).sizes[0] > NOISY:
            return True
        errors = rounding_errors(model, points)
        if not (is_sound := errors.sizes <= NOISY).any():
            return False
        # A lead that rounding cannot explain may be a true mode. Its chains stay, and the verdict will see them.
        is_false = ~is_sound & (seen.levels - _ERRORS * errors.sizes < seen.levels[is_sound].max())
        donors = self._restart(is_false, is_sound)
        state.window[is_false] = state.window[donors]
        self.progress.noisy_factors = sorted({*self.progress.noisy_factors, *errors.factors[is_false].tolist()})
        return bool((is_sound | is_false).all())

    def _restart_stuck(self, seen: Assessment) -> None:
        if (stuck := seen.stuck).any():
            self._restart(stuck, seen.good & ~stuck)
            self.progress.restarted += int((stuck & seen.at_rest).sum())

    def _restart(self, chains: Array, among: Array) -> Array:
        donors = np.resize(np.flatnonzero(among), chains.sum())
        self.state.values[chains] = self.state.values[donors]
        return donors

    def _restore_lost_mode(self, seen: Assessment) -> None:
        """Chains that hop between modes may all leave one by chance, and the next fit or scheme would never return."""
        if len(self.state.values) > 1 and (point := seen.lost_mode) is not None:
            own = self.program.model_slots
            self.state.values[-1, 0, :own] = self.program.model.states_at(point[:, None])[0][:own, 0]

    def _after_tuning(self) -> None:
        progress = self.progress
        # A scheme that was chosen before it had settled may no longer need its repeats.
        if (self._is_searching or progress.sweeps > 1) and self._left:
            affordable = _TRIAL_OPS * progress.spent / (max(progress.ops, 1) * len(self.state.values))
            progress.phase, progress.planned = "trial", int(min(max(affordable, 2 * _SHORTEST), 2000))
        else:
            self._finish()

    def _judge(self, engine: Engine, seen: Assessment, ops: float) -> None:
        """Score the scheme by its ESS per operation, and go on to the next or choose."""
        state, progress, program = self.state, self.progress, self.program
        entries, transitions = self.schemes.entries(progress.scheme), len(state.values) * progress.length
        ess_rate = min(least_effective_size(seen.draws, program.kept_positions) / transitions, 1.0)
        if progress.chosen:
            self._repeat(ess_rate, ops)
            self._finish()
            return
        divergences = sum(state.values[:, 0, entry.stats.counters["judged_divergences"]].sum() for entry in entries)
        diverged = bool(divergences > _TOLERATED_DIVERGENCES * transitions + 1)
        # A fit that is only fair misses some corner, where a chain will one day stick.
        is_fit = any(is_fitted(entry.spec.proposal) for entry in entries[len(self.schemes.own) :])
        misfit = is_fit and ess_rate < _GOOD_FIT
        # A short trial flatters a chain that has hardly moved.
        trust = min(1.0, ess_rate * progress.length / _TRUSTED_SIZE) ** 2
        trust *= 1e-4 if misfit else 0.02 if diverged else 1
        trust *= inexact_conditional(program, engine, state) is None
        progress.diverged.append(diverged)
        progress.ess_rates.append(ess_rate)
        progress.costs.append(ops)
        progress.scores.append(trust * ess_rate / ops)
        best = int(np.argmax(progress.scores))
        sound = progress.scores[best] * progress.costs[best] > progress.ess_rates[best] / 2
        satisfied = sound and progress.ess_rates[best] >= (_FAIR_ESS_RATE if progress.built > 1 else _GOOD_ESS_RATE / 3)
        satisfied |= sum(progress.costs) * progress.burned / progress.built > _MOST_SEARCH
        watched = self._watched
        if not satisfied and self._left >= _ROOM_FOR_A_SCHEME and program.build_next(diverged, state):
            progress.scheme, progress.built = progress.built, progress.built + 1
            progress.phase, progress.planned, progress.settled = "fast", 0, False
            progress.windows, progress.spent, progress.ops = 0, 0, 0.0
            adapters = [adapter for entry in self.schemes.candidates[-1] for adapter in entry.adapters]
            self._adapt("adopted", seen.good, adapters, watched)
        else:
            self._choose(best)

    def _choose(self, best: int) -> None:
        progress = self.progress
        progress.scheme, progress.chosen = best, True
        progress.settled = progress.ess_rates[best] * progress.length >= _TRUSTED_SIZE
        self._repeat(progress.ess_rates[best], progress.costs[best])
        if self.limit is None and progress.settled:
            self._finish()
        else:
            progress.phase, progress.planned, progress.spent, progress.ops = "slow", progress.length, 0, 0.0

    def _repeat(self, ess_rate: float, ops: float) -> None:
        """Set how often an iteration goes through a scheme that has this ESS per iteration and cost."""
        thin = self.program.model.loaded.spec.thin
        wanted, affordable = _GOOD_ESS_RATE / max(ess_rate * thin, 1e-9), _MOST_OPS_A_DRAW / (ops * thin)
        # The spec's own blocks are counted as they are written.
        if not self.schemes.own:
            self.progress.sweeps = max(1, math.ceil(min(wanted, affordable, _MOST_SWEEPS)))

    def _finish(self) -> None:
        self.progress.phase, self.progress.chosen = "sampling", True
        self.state.shared[:, Setting.ADAPTATION_RATE] = self.state.shared[:, Setting.FAST_WINDOW] = 0
        self.program.reset_stats(self.state)
        self.program.context.cache.invalidate(self.state.values)

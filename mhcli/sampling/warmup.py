"""The warm-up: it runs the windows that tune one scheme. Under `auto`, it then hands a trial of it to the race.

Every decision rests on draws and on operation counts, never on the clock, so the seed fixes them all.
"""

import numpy as np

from mhcli.adaptation.adapter import Adapter, Phase, Window
from mhcli.adaptation.temperatures import respaced
from mhcli.arrays import Array, keep_freed_memory
from mhcli.blocks.context import Setting
from mhcli.graph.graph import OPS_SLOT
from mhcli.sampling.assessment import Assessment
from mhcli.sampling.burn_in_record import BurnInRecord
from mhcli.sampling.engine import Engine
from mhcli.sampling.program import Program
from mhcli.sampling.restarts import leave_noise, restart_stuck, restore_lost_mode
from mhcli.sampling.state import State
from mhcli.sampling.windows import ADAPTATION_RATES, POLICY, Needs, Outcome, Windows

# What one window may record: numbers in all, and draws for the adapters, from at most so many chains.
_RECORDED_NUMBERS, _USUAL_RECORDS, _MOST_CHAINS = 4_000_000, 4000, 512
_FEWEST_RECORDS = 10


class Referee:
    """Says what follows a scheme's tuning. This one has nothing to choose."""

    def begin(self, warmup: "Warmup") -> None:
        """Before the first window."""

    def drops(self, warmup: "Warmup") -> bool:
        """After a window of tuning: whether to judge the scheme at once, as beaten."""
        return False

    def judge(self, warmup: "Warmup", engine: Engine, seen: Assessment) -> None:
        """After a trial. It calls `Warmup.tune` or `Warmup.finish`."""
        warmup.finish()


class Warmup:
    """Works on a state, which holds all that it knows, so that it can be stopped and taken up at any iteration."""

    def __init__(self, program: Program, state: State) -> None:
        self.program, self.schemes, self.state, self.progress = program, program.schemes, state, state.progress
        self.referee = self.schemes if isinstance(self.schemes, Referee) else Referee()

    @property
    def _adapters(self) -> list[Adapter]:
        return [adapter for entry in self.schemes.entries(self.progress.scheme) for adapter in entry.adapters]

    @property
    def windows(self) -> Windows:
        adapters, limit = self._adapters, self.program.model.loaded.spec.burn_in
        shortest = max([0, *(adapter.shortest_window for adapter in adapters)])
        wanted = max([0, *(adapter.wanted_draws for adapter in adapters)])
        needs = Needs(bool(adapters), shortest, wanted, self.schemes.rounds(self.progress.scheme))
        is_racing = self.schemes.is_auto and not self.progress.chosen
        return Windows(needs, len(self.state.values), None if limit == "auto" else limit, is_racing)

    @property
    def _watched(self) -> Array:
        """The slots to record at each temperature, after logp. A trial needs the cold parameters alone."""
        own = [] if self.progress.phase == "trial" else [adapter.watched for adapter in self._adapters]
        return np.concatenate([self.program.model.state_slots, *own])

    @property
    def _recorded_levels(self) -> int:
        return 1 if self.progress.phase == "trial" else len(self.state.shared)

    def window_shape(self) -> tuple[int, int, int]:
        chains, length, is_trial = len(self.state.values), self.progress.length, self.progress.phase == "trial"
        columns = 1 + self._recorded_levels * len(self._watched)
        budget = _RECORDED_NUMBERS * (4 if is_trial else 1) // (chains * columns)
        most = max([_USUAL_RECORDS, *(adapter.most_records for adapter in self._adapters)])
        wanted = length if is_trial else max(most // chains, 2 * _FEWEST_RECORDS)
        return chains, length // -(-length // max(min(length, wanted, budget), min(length, _FEWEST_RECORDS))), columns

    def advance(self, engine: Engine, most: int, record: BurnInRecord | None = None) -> int:
        """Run up to `most` iterations, and say how many that was."""
        state, progress, program = self.state, self.progress, self.program
        if record is not None and not record.length:
            # An iteration of no sweeps moves nothing.
            self._run_recorded(engine, record, np.zeros(0, np.int64), 1, sweeps=0)
        if not progress.length:
            self._open(engine)
            if progress.phase == "sampling":
                return 0
        records, slot_count = state.window.shape[1], state.values.shape[2]
        thin = progress.length // records
        start = progress.length - (records - 1) * thin
        stride = self.windows.stride(progress)
        count = min(most, progress.length - progress.done, stride - progress.done % stride)
        made = max(0, (progress.done - start) // thin + 1)
        watched = np.arange(self._recorded_levels)[:, None] * slot_count + self._watched
        columns = np.concatenate([[program.context.logp], watched.ravel()])
        if record is not None:
            count = min(count, max(_RECORDED_NUMBERS // (len(state.values) * len(columns)), 1))
        task = program.task(state, count, first=start + made * thin - progress.done, thin=thin, columns=[columns])
        into = state.window[:, made : made + task.records]
        if record is None:
            program.advance(engine, task, state, [into])
        else:
            into[:] = self._run_recorded(engine, record, columns, count)[:, task.first - 1 :: thin]
        progress.done += count
        progress.burned += count
        if progress.done % stride == 0 and self.windows.has_overrun(progress, self._window_work):
            state.window, progress.length = state.window[:, : made + task.records], progress.done
        if progress.done == progress.length:
            with np.errstate(all="ignore"):
                self._close(engine)
            progress.length, progress.done, state.window = 0, 0, np.zeros((0, 0, 0))
        return count

    def _run_recorded(self, engine: Engine, record: BurnInRecord, columns: Array, count: int, sweeps: int = 1) -> Array:
        """Gives these columns too, at every iteration."""
        program, chains = self.program, len(self.state.values)
        derive, found = bool(program.outputs.sweep.pieces), np.empty((chains, count, len(columns)))
        task = program.task(self.state, count, sweeps=sweeps, derive=derive, columns=[columns, *record.tables])
        program.advance(engine, task, self.state, [found, *record.extended(chains, count)])
        return found

    def tune(self, scheme: int, allowance: float = 0.0, is_new: bool = False) -> None:
        """Go on with this scheme. One that is new first learns what it can from the draws of the last trial."""
        state, progress, before = self.state, self.progress, self.progress.scheme
        progress.scheme, progress.allowance, progress.phase = scheme, allowance, "trial"
        # The window holds other columns than this scheme's own would.
        state.window = state.window[:, :, : 1 + len(self.program.model.state_slots)]
        self.program.fit_state(state, before)
        if is_new:
            adapters = [adapter for entry in self.schemes.candidates[scheme].entries for adapter in entry.adapters]
            self._adapt("adopted", self._assessment().good, adapters)
        progress.phase, progress.planned = ("fast", 0) if is_new else ("slow", progress.length)
        progress.windows = 0 if is_new else POLICY.first_windows
        progress.spent, progress.work, progress.settled = 0, 0.0, progress.settled and not is_new

    def finish(self) -> None:
        self.progress.phase, self.progress.chosen = "sampling", True
        self._reset()

    def _reset(self) -> None:
        self.state.shared[:, Setting.ADAPTATION_RATE] = ADAPTATION_RATES[self.progress.phase]
        self.state.shared[:, Setting.FAST_WINDOW] = self.progress.phase == "fast"
        self.program.reset_stats(self.state)
        self.program.context.forget(self.state.values)

    def _open(self, engine: Engine) -> None:
        if not self.progress.burned:
            keep_freed_memory()
            self.referee.begin(self)
            self._move_cuts(self.state.values[:, 0, self.program.model.parameters])
        self._calibrate(engine)
        if not self.windows.left(self.progress):
            self.finish()
            return
        self.progress.phase, self.progress.length = self.windows.opened(self.progress)
        self._reset()
        self.state.window = np.zeros(self.window_shape())

    def _calibrate(self, engine: Engine) -> None:
        state, progress = self.state, self.progress
        adapters = [adapter for adapter in self._adapters if adapter.calibrates]
        is_stale = progress.phase == "slow" and not all(adapter.is_final for adapter in adapters)
        if not adapters or (progress.windows and not is_stale):
            return
        while adapters:
            state.shared[:, Setting.CALIBRATING] = 1
            self.program.advance(engine, self.program.task(state, 1, first=2, in_order=True), state, [])
            state.shared[:, Setting.CALIBRATING] = 0
            asked = [[each.collect(state.values[:, k], own) for k, own in enumerate(state.shared)] for each in adapters]
            adapters = [each for each, again in zip(adapters, asked, strict=True) if any(again)]

    @property
    def _window_work(self) -> float:
        return float(self.state.values[:, :, OPS_SLOT].sum(axis=1).mean())

    def _assessment(self) -> Assessment:
        window = self.state.window
        return Assessment(window[:, :, 0], window[:, :, 1 : 1 + len(self.program.model.parameters)])

    def _close(self, engine: Engine) -> None:
        state, progress, windows, seen = self.state, self.progress, self.windows, self._assessment()
        work, phase = self._window_work, progress.phase
        progress.windows += 1
        progress.spent += progress.length
        progress.work, progress.cost = progress.work + work, work / progress.length
        may_restart = (windows.needs.is_tuned or windows.limit is None) and len(state.shared) == 1
        is_believed = may_restart and leave_noise(self.program.model, state, seen)
        if phase != "fast" and windows.is_racing:
            restore_lost_mode(self.program, state, seen)
        if phase in ("fast", "slow") or not self._adapters:
            self._move_cuts(state.window[:, state.window.shape[1] // 4 :, 1:])
        if phase == "trial" or (windows.is_racing and self.referee.drops(self)):
            self.referee.judge(self, engine, seen)
        elif phase == "final":
            self._adapt("final", seen.good, self._adapters)
            self._after_tuning()
        elif phase == "fast" or phase == "slow":
            change = self._adapt(phase, seen.good, self._adapters) if progress.length >= _FEWEST_RECORDS else 1.0
            if is_believed and progress.windows >= POLICY.first_windows:
                restart_stuck(state, seen)
            outcome = Outcome(change, seen.is_drifting, phase == "slow" and seen.is_mixing, not seen.good.all())
            progress.settled = windows.has_settled(progress, outcome)
            progress.phase, progress.planned = windows.following(progress, outcome)
            if not progress.planned:
                self._after_tuning()
        if not windows.left(progress):
            self.finish()

    def _move_cuts(self, draws: Array) -> None:
        """The last axis begins with the parameters."""
        model = self.program.model
        if len(table := model.circles.table):
            order = np.argsort(model.parameters)
            own = draws[..., order[np.searchsorted(model.parameters[order], table)]]
            model.circles.move_cuts(self.state.values, own.reshape(-1, len(table)))

    def _after_tuning(self) -> None:
        if self.windows.is_racing:
            self.progress.phase, self.progress.planned = "trial", self.windows.trial_length(self.progress)
        else:
            self.finish()

    def _adapt(self, phase: Phase, good: Array, adapters: list[Adapter]) -> float:
        state, watched, change = self.state, self._watched, 1.0
        column = np.zeros(state.values.shape[2], np.int64)
        column[watched] = np.arange(len(watched))
        good = good & (np.cumsum(good) <= _MOST_CHAINS)
        # The first part of a window still carries the last one's mistakes.
        levels = np.split(state.window[good, state.window.shape[1] // 4 :, 1:], self._recorded_levels, axis=2)
        for replica, shared in enumerate(state.shared):
            window = Window(phase, state.values[:, replica], shared, good, levels[replica % len(levels)], column)
            changes = [adapter.adapt(window) for adapter in adapters]
            change = change if replica else max([1.0, *changes])
        is_counted = isinstance(self.schemes.temperatures(self.progress.scheme), int)
        if is_counted and len(state.shared) > 1 and phase in ("fast", "slow"):
            betas = state.shared[:, Setting.INVERSE_TEMPERATURE]
            betas[:], moved = respaced(betas, self.program.swap_rates(state))
            change = max(change, moved)
        return change

"""The run loop: burn in, sample, check the goals and save, a chunk at a time."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mhcli.audit import audit
from mhcli.audit.run import FinishedRun
from mhcli.draws import Draws
from mhcli.draws.checkpoint import Column, Layout, from_keyed
from mhcli.draws.identity import DATA, data_checksums
from mhcli.draws.value import keyed_arrays
from mhcli.errors import MhcliError, RunError
from mhcli.running.checkpoints import Checkpoints
from mhcli.running.destination import Destination
from mhcli.running.goals import Standing, report, standing_of
from mhcli.running.listener import Listener
from mhcli.running.pacing import Pace, uninterrupted
from mhcli.running.resuming import Earlier, columns_of, function_digests
from mhcli.running.saved_state import state_arrays
from mhcli.running.store import Store, buffered_draws
from mhcli.sampling.burn_in_record import BurnInRecord
from mhcli.sampling.engine import Engine
from mhcli.sampling.sampler import Sampler
from mhcli.sampling.state import State

# A run against the clock makes room for this many times the draws that it expects.
_SPARE_ROOM = 1.5


def meta_of(sampler: Sampler, state: State) -> dict[str, Any]:
    return sampler.meta(state) | ({"warnings": sampler.model.warnings} if sampler.model.warnings else {})


class Run:
    """`most_draws` is how many of each chain the output has room for."""

    def __init__(
        self, sampler: Sampler, state: State, destination: Destination, listener: Listener, most_draws: int
    ) -> None:
        self.sampler, self.spec, self.state = sampler, sampler.spec, state
        self.destination, self.listener, self.most_draws = destination, listener, most_draws
        self.checkpoints = Checkpoints(destination.folder) if destination.folder else None
        self.store: Store | None = None
        self.burn_in = BurnInRecord(sampler.program.outputs) if self.spec.save_burn_in else None
        # The draws to have before the goals are next looked at.
        self.goal = self.spec.draws
        self.standing: Standing | None = None
        self._started, self._earlier_seconds = time.monotonic(), 0.0
        self._functions = function_digests(sampler.loaded)
        # Whether the state and the store agree, whether they have moved on, and whether this run has a checkpoint.
        self._is_consistent, self._is_unsaved, self._has_checkpoint = True, False, False
        # Whether a chunk may have to be given up, and then the snapshot and the count of draws from before it.
        self._keeps_fallback = False
        self._fallback: tuple[Draws, int] | None = None

    def go_on_from(self, earlier: Earlier) -> None:
        draws, saved, folder = earlier.draws, earlier.saved, self.destination.folder
        self._has_checkpoint = not earlier.is_finished
        # Chains that another version saved are tuned afresh. Without draws, their burn-in begins again.
        if self.burn_in and (draws.draws or self.state.progress.burned) and not self.burn_in.restore(draws.extras):
            raise saved.damaged("its burn-in is missing or has another shape")
        if saved.record.get("asked") == self._asked:
            self.goal = max(self.goal, min(int(saved.number("goal")), self.most_draws))
            self._earlier_seconds = 0.0 if earlier.is_finished else saved.number("seconds")
            if not self._seconds_left:
                self._earlier_seconds = 0.0
        self.goal = max(self.goal, draws.draws) if self.spec.until else self.spec.draws
        if earlier.spool is not None and folder is not None:
            self.store = Store.reopened(earlier.spool, folder)
        elif draws.draws:
            arrays = keyed_arrays(draws)
            kinds = {key: "float64" if array.dtype.kind == "f" else "int64" for key, array in arrays.items()}
            columns = [Column(key, kinds[key], array.shape[2:]) for key, array in arrays.items()]
            self.store = self._new_store(columns, draws.draws if self._is_timed else self.goal)
            self.store.copy_from(arrays, draws.draws)

    @property
    def _asked(self) -> list[Any]:
        return [self.spec.draws, self.spec.until and self.spec.until.model_dump()]

    @property
    def count(self) -> int:
        return self.store.count if self.store else 0

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started

    @property
    def _is_timed(self) -> bool:
        return self._seconds_left < math.inf

    @property
    def _seconds_left(self) -> float:
        until = self.spec.until
        return math.inf if until is None or until.seconds is None else max(until.seconds - self.seconds, 0.0)

    def expect_broken_chunks(self) -> None:
        """Keep what is needed to save the run as it was before a chunk, for an engine that may never end one."""
        self._keeps_fallback = self.checkpoints is not None

    def finish(self, engine: Engine, pace: Pace) -> Draws:
        """Run to the end and write the output."""
        self._burn(engine, pace)
        outcome = self._sample_to_goals(engine, pace)
        draws = self._draws()
        if findings := audit(FinishedRun(self.sampler, engine, self.state, draws)):
            draws.meta["findings"] = findings
        draws.meta["data_checksums"] = data_checksums(self.sampler.model.given_data)
        draws.extras = self._extras() | self.sampler.tuned_arrays(self.state)
        if self.spec.until is not None:
            draws.meta["until"] = report(self.spec, self.standing, outcome, self.count, round(self.seconds, 3))
            draws.meta["timed_out"] = outcome == "time" and not draws.meta["until"]["met"]
        assert self.store is not None
        if self.checkpoints:
            self.checkpoints.wait()
        self.destination.write(draws, self.store, self._forget_checkpoints)
        return draws

    def _forget_checkpoints(self) -> None:
        self._is_unsaved = self._has_checkpoint = False
        if self.checkpoints:
            self.checkpoints.discard()

    def _burn(self, engine: Engine, pace: Pace) -> None:
        progress, total = self.state.progress, None if self.spec.burn_in == "auto" else self.spec.burn_in
        record = None if self.count else self.burn_in
        while self.sampler.is_burning(self.state):
            if not self._seconds_left and progress.burned:
                message = f"the time ran out during burn-in, after {progress.burned:,} iterations: there are no draws"
                hint = "Allow more seconds, or set a shorter burn_in."
                raise RunError(message, self.sampler.loaded.place("until", "seconds"), hint)
            most = pace.chunk(progress.scheme, self._seconds_left)
            with self._chunk():
                started = time.monotonic()
                pace.record(self.sampler.burn(engine, self.state, most, record), time.monotonic() - started)
            self.listener.progress("burn-in", progress.burned, total)

    def _sample_to_goals(self, engine: Engine, pace: Pace) -> str:
        """Say what ended the run: "goals", "time" or "space"."""
        until = self.spec.until
        has_goals = until is not None and (until.ess or until.rhat) is not None
        if until is not None and not has_goals:
            self.goal = max(self.most_draws, self.count)
        while True:
            self._sample(engine, pace)
            if until is None:
                return "goals"
            if has_goals:
                self.standing = standing_of(self._draws(), until)
                if self.count >= self.spec.draws and self.standing.meets(until):
                    return "goals"
            if not self._seconds_left or self.count >= self.most_draws:
                return "space" if self._seconds_left else "time"
            assert self.standing is not None
            self.goal = min(self.standing.next_check(until), self.most_draws)

    def _sample(self, engine: Engine, pace: Pace) -> None:
        """Up to the goal or the end of the time, but at least one draw."""
        state, thin = self.state, self.spec.thin
        columns = columns_of(self.sampler.variables, self.sampler.stats(state))
        while True:
            store = self._store_with_room(columns, pace)
            if store.count >= self.goal or (store.count and not self._seconds_left):
                return
            most = pace.chunk(("sampling", state.progress.sweeps), self._seconds_left)
            with self._chunk():
                wanted = min(store.room(), self.goal - store.count) * thin - state.progress.sampled % thin
                iterations, started = min(most, wanted), time.monotonic()
                records = self.sampler.records_in(state, iterations)
                self.sampler.sample(engine, state, iterations, store.next(records))
                store.count += records
                pace.record(iterations, time.monotonic() - started)
            expected = store.count + pace.rate / thin * self._seconds_left if self._is_timed else math.inf
            self.listener.progress("sampling", store.count, int(min(self.goal, expected)))

    def _store_with_room(self, columns: list[Column], pace: Pace) -> Store:
        old, capacity = self.store, self.goal
        if old and old.layout.columns == columns and (old.count < old.layout.capacity or old.count >= self.goal):
            return old
        if self._is_timed:
            expected = self.count + int(_SPARE_ROOM * pace.rate / self.spec.thin * self._seconds_left)
            capacity = min(capacity, max(buffered_draws(columns, self.spec.chains), 2 * self.count, expected))
        if self.checkpoints:
            self.checkpoints.wait()
        store = self._new_store(columns, capacity)
        if old:
            store.copy_from(old.arrays(), old.count)
        self.store = store
        if old:
            old.close()
        return store

    def _new_store(self, columns: list[Column], capacity: int) -> Store:
        store = Store(
            Layout.of(columns, self.spec.chains, capacity), self.destination.folder, self.destination.reads_back
        )
        if self.checkpoints:
            self.checkpoints.spools.add(store.name)
        return store

    @contextmanager
    def _chunk(self) -> Iterator[None]:
        with uninterrupted():
            if self._keeps_fallback and self._is_unsaved:
                self._fallback = self._snapshot(), self.count
            self._is_consistent = False
            yield
            self._is_consistent, self._is_unsaved, self._fallback = True, True, None
            if self.checkpoints and self.checkpoints.is_due():
                self.checkpoints.save(self._snapshot, self.store)
                self._has_checkpoint = True

    def _described(self) -> Draws:
        """All but the arrays."""
        sampler, state = self.sampler, self.state
        meta = meta_of(sampler, state)
        labels = {each.name: each.labels for each in sampler.variables if each.labels}
        return Draws({}, {}, labels, [] if sampler.is_burning(state) else sampler.blocks(state), meta)

    def _draws(self) -> Draws:
        assert self.store is not None
        with uninterrupted():
            return from_keyed(self.store.arrays(), self._described())

    def _extras(self) -> dict[str, Any]:
        facts = {"asked": self._asked, "goal": self.goal, "seconds": self.seconds, "functions": self._functions}
        facts["iterations"] = self.state.progress.burned + self.count * self.spec.thin
        data = {DATA + name: array for name, array in self.sampler.model.given_data.items()}
        return data | state_arrays(self.sampler, self.state, facts) | (self.burn_in.arrays() if self.burn_in else {})

    def _snapshot(self) -> Draws:
        snapshot = self._described()
        snapshot.extras = self._extras()
        return snapshot

    def save(self) -> None:
        """Save the chunks that have ended, if that can be done."""
        fallback = self._fallback
        if not self.checkpoints or not self._is_unsaved or not (self._is_consistent or fallback):
            return
        with uninterrupted():
            if fallback and self.store:
                self.store.count = fallback[1]
            with suppress(OSError, MhcliError):
                self.checkpoints.wait()
            with suppress(OSError, MhcliError):
                self.checkpoints.save((lambda: fallback[0]) if fallback else self._snapshot, self.store)
                self._has_checkpoint = True
                self.checkpoints.wait()

    def close(self) -> None:
        """Save what an unfinished run has, and let go of its files."""
        with uninterrupted():
            self.save()
            if self.checkpoints:
                self.checkpoints.close()
            if self.store:
                self.store.close()
            if self.checkpoints and self._has_checkpoint and self.checkpoints.exists:
                self.listener.stopped(self.checkpoints.folder)

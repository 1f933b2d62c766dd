"""Which of a cluster's workers can be used, as they come and go, and what to do while none can."""

import math
import time
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Future
from typing import Any

from mhcli.errors import InputError, MhcliError, RunError
from mhcli.running import worker
from mhcli.running.link import FLAG, TICK_SECONDS, Link
from mhcli.running.listener import Listener
from mhcli.running.pacing import allow_interruption

POLL_SECONDS = 0.25
# How long a scheduler may be silent before that is said, and before it counts as lost.
SLOW_SECONDS, SILENT_SECONDS = 10.0, 60.0
# Time for a worker to restart, or to answer its check.
GRACE_SECONDS = 10.0
_NO_WORKERS_TIMEOUT = "distributed.scheduler.no-workers-timeout"
_REMEDY = "Give every worker the Python and mhcli of this machine, or stop those that differ."


class Roster:
    """It learns only in `wait`, on the caller's thread. `on_idle` is called when the last worker has gone."""

    def __init__(self, link: Link, listener: Listener) -> None:
        self._link, self._listener = link, listener
        self.on_idle: Callable[[], None] = lambda: None
        # The threads of each worker that suits, and what is wrong with each other.
        self.fit: dict[str, int] = {}
        self.unfit: dict[str, str] = {}
        self._listed: dict[str, int] = {}
        self._checks: dict[str, Future[Any]] = {}
        self._told: set[str] = set()
        self._patience, self._has_begun = _patience(), False
        # Seconds spent waiting. A pause of this process, as by Ctrl-Z, must not count against the cluster.
        self._clock = self._asked_at = self._busy_at = 0.0
        self._idle_since: float | None = None
        self._listing: Future[dict[str, int]] | None = None
        self._next_poll, self._is_known, self.is_slow = 0.0, False, False

    def begin(self) -> None:
        """Wait for a first worker. One that does not suit is refused now, while that costs nothing."""
        while not self.fit and not self.unfit:
            self.wait()
        limit = self._clock + GRACE_SECONDS
        while self._checks and not self.unfit and self._clock < limit:
            self.wait()
        if self.unfit:
            raise self._refusal(InputError)
        self._has_begun = True

    def doubt(self) -> None:
        """Check every worker again, as another may have taken the address of one."""
        self.fit.clear()
        self._next_poll = 0.0

    def wait(self, work: Future[Any] | None = None) -> None:
        """For a moment, or until there is news. It raises if the run is stopped or cannot go on."""
        started = time.monotonic()
        if self._listing is None and started >= self._next_poll:
            self._listing, self._asked_at = self._link.start(self._link.client.nthreads), self._clock
        if awaited := [each for each in (work, self._listing, *self._checks.values()) if each is not None]:
            futures.wait(awaited, TICK_SECONDS, futures.FIRST_COMPLETED)
        else:
            time.sleep(TICK_SECONDS)
        self._clock += min(time.monotonic() - started, 2 * TICK_SECONDS)
        # The signal that stops the run may have stopped the cluster too, which is then no news.
        if allow_interruption():
            time.sleep(TICK_SECONDS / 10)
            return
        self._hear_scheduler()
        self._hear_workers()
        self._mind_idleness()

    def _hear_scheduler(self) -> None:
        if self._link.is_broken:
            raise self._link.lost()
        if self._listing is None:
            return
        if not self._listing.done():
            if (silence := self._clock - self._asked_at) > SILENT_SECONDS:
                raise self._link.lost(f"had no answer for {SILENT_SECONDS:g} s from")
            if silence > SLOW_SECONDS and not self.is_slow:
                self.is_slow = True
                self.on_idle()
                self._listener.warn(f"The scheduler does not answer. The run gives it {SILENT_SECONDS:g} s in all.")
            return
        try:
            self._listed = self._listing.result()
        except Exception as error:
            raise self._link.lost() from error
        self._listing, self._next_poll = None, time.monotonic() + POLL_SECONDS
        self._is_known, self.is_slow = True, False
        self.fit = {address: self._listed[address] for address in self.fit if address in self._listed}
        self.unfit = {address: fault for address, fault in self.unfit.items() if address in self._listed}
        for address in self._checks.keys() - self._listed:
            self._checks.pop(address).cancel()
        for address in self._listed.keys() - self.fit - self.unfit.keys() - self._checks.keys():
            self._checks[address] = self._check(address)

    def _check(self, address: str) -> Future[Any]:
        """Each on its own, so that one which hangs holds up no other."""
        return self._link.start(lambda: self._link.client.run(eval, worker.ENTRY, worker.errand(), workers=[address]))

    def _hear_workers(self) -> None:
        for address in [address for address, check in self._checks.items() if check.done()]:
            try:
                answer = self._checks.pop(address).result()[address]
            except Exception:
                # It is asked again for as long as the scheduler lists it.
                continue
            if isinstance(answer, str):
                self.unfit[address] = answer
                if self._has_begun:
                    self._warn_once(address, f"{answer}. The run leaves out all such workers.")
                continue
            self.fit[address] = self._listed[address]
            # Releases of Dask that are close work together, so this is no ground for refusal.
            if (theirs := answer["dask"]) != (ours := self._link.version):
                self._warn_once(address, f"has Dask {theirs}, and this machine {ours}. That can make it crash.")

    def _warn_once(self, address: str, fault: str) -> None:
        """Workers come in batches that share their faults."""
        if fault not in self._told:
            self._told.add(fault)
            self._listener.warn(f"The worker at {address} {fault}")

    def _mind_idleness(self) -> None:
        if self.fit:
            if self._idle_since is not None and self._has_begun:
                self._listener.note("The cluster has a worker again, and the run goes on.")
            self._idle_since, self._busy_at = None, self._clock
        elif self._idle_since is None:
            # Workers that are being checked get time to answer.
            is_checking = self._listed.keys() - self.unfit.keys() and self._clock < self._busy_at + GRACE_SECONDS
            if self._is_known and not is_checking and (self._has_begun or not self.unfit):
                self._idle_since = self._clock
                self._announce_idleness()
        elif self._clock - self._idle_since > GRACE_SECONDS and self.unfit and not self._checks and self._has_begun:
            raise self._refusal(RunError)
        elif self._clock - self._idle_since > self._patience:
            hint = f"Start some, or raise Dask's {_NO_WORKERS_TIMEOUT}."
            raise RunError(f"the cluster has had no worker for {self._patience:g} s", FLAG, hint)

    def _announce_idleness(self) -> None:
        if not self._has_begun:
            which = "workers to answer" if self._listed else "first worker"
            self._listener.note(f"Waiting for the cluster's {which}.")
            return
        self.on_idle()
        self._listener.warn(
            "The cluster has no usable worker left. The run waits for one; if you stop it, it can be resumed."
        )

    def _refusal(self, kind: type[MhcliError]) -> MhcliError:
        address, fault = min(self.unfit.items())
        return kind(f"the worker at {address} {fault}", FLAG, _REMEDY)


def _patience() -> float:
    """How long to wait for a worker. By default without end, as they may stand in a queue of jobs."""
    import dask.config
    from dask.utils import parse_timedelta

    setting = dask.config.get(_NO_WORKERS_TIMEOUT, None)
    try:
        return float(parse_timedelta(setting) or math.inf)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError):
        raise InputError(f"Dask's {_NO_WORKERS_TIMEOUT} is {setting!r}, not a time such as '10m'", FLAG) from None

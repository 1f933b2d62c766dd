"""An engine that spreads groups of chains over a Dask cluster.

A task is one group for one chunk, and carries that group's state. Workers keep nothing but the program, so they need
no shared disk, and one that is lost costs only its chunk.
"""

import asyncio
import logging
import os
import pickle
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from mhcli.arrays import Array
from mhcli.cores import available_threads
from mhcli.errors import InputError, MhcliError, RunError
from mhcli.jit.native import register_lanes
from mhcli.running import worker
from mhcli.running.link import FLAG, Link, first_line
from mhcli.running.listener import Listener
from mhcli.running.roster import Roster
from mhcli.sampling.engine import IR, Task

# Longer than on one machine, to cover the trip to the workers.
CHUNK_SECONDS = 0.5
# A chunk that lasts this long is remarked on, as Dask takes minutes to give up on a worker that has gone silent.
OVERDUE_SECONDS = 30.0
_LOOPBACK_SECONDS = 5


class DaskEngine:
    """The draws are those of a `LocalEngine`, however the chains are grouped."""

    def __init__(self, link: Link, roster: Roster, listener: Listener) -> None:
        self._link, self.roster, self._listener, self._run = link, roster, listener, os.urandom(8).hex()
        self._shipped: Any = None
        self._shipped_for: object = None
        # Tasks name their workers only once one has proved unfit, as that costs the scheduler time.
        self._is_choosy = False
        self.overdue_seconds = OVERDUE_SECONDS

    def advance(self, ir: IR, task: Task, values: Array, streams: Array, into: Sequence[Array]) -> None:
        edition, results = (len(ir.modules), ir.ints.size, ir.reals.size), None
        while results is None:
            while not self.roster.fit:
                self.roster.wait()
            groups = self._groups(len(values))
            moves = [worker.Move(self._run, edition, groups[0].stop, task, values[at], streams[at]) for at in groups]
            results = self._attempt(ir, moves)
        for group in groups:
            if isinstance(result := pickle.loads(results.pop(0)), MhcliError):
                raise result
            for target, part in zip([values, streams, *into], result, strict=True):
                target[group] = part

    def _groups(self, chains: int) -> list[slice]:
        """A group for each of the cluster's threads as it now stands, in whole registers."""
        lanes, threads = register_lanes(), max(sum(self.roster.fit.values()), 1)
        size = -(-chains // (threads * lanes)) * lanes if chains > threads * lanes else -(-chains // threads)
        return [slice(first, first + size) for first in range(0, chains, size)]

    def _attempt(self, ir: IR, moves: list[worker.Move]) -> list[bytes] | None:
        """None if the moves must be sent again, to other workers."""
        roster = self.roster
        self._is_choosy |= bool(roster.unfit)
        chosen = set(roster.fit) if self._is_choosy else None
        work, started = self._link.start(partial(self._submit, ir, moves, chosen)), time.monotonic()
        try:
            while not work.done():
                roster.wait(work)
                if roster.unfit if chosen is None else not chosen & roster.fit.keys():
                    return None
                if not roster.fit or roster.is_slow:
                    started = time.monotonic()
                elif time.monotonic() - started > self.overdue_seconds:
                    taken = f"A chunk has taken over {self.overdue_seconds:g} s"
                    self._listener.note(f"{taken}: a worker is slow, busy or stuck.")
                    self.overdue_seconds *= 4
            if (error := CancelledError() if work.cancelled() else work.exception()) is not None:
                raise self._explained(error) from error
        finally:
            work.cancel()
        # A worker can join and be given a task before it has been checked.
        if any(isinstance(result, str) for result in work.result()):
            self._is_choosy = True
            roster.doubt()
            return None
        return work.result()

    async def _submit(self, ir: IR, moves: list[worker.Move], chosen: set[str] | None) -> list[bytes]:
        client, where = self._link.client, chosen and sorted(chosen)
        if self._shipped_for != (wanted := (moves[0].edition, chosen)):
            # A task, unlike scattered data, is made again by the scheduler if every worker that held it is lost.
            self._shipped = client.submit(bytes, pickle.dumps(ir), key=_key("program"), workers=where)
            self._shipped_for = wanted
        errands = [worker.errand(self._shipped, move) for move in moves]
        made = client.map(eval, [worker.ENTRY] * len(moves), errands, key=[_key("move") for _ in moves], workers=where)
        try:
            # Dask shares one request among gathers, so a cancelled one could fail the next. Releasing ends it.
            return list(await asyncio.shield(client.gather(made)))
        finally:
            for each in made:
                each.release()

    def _explained(self, error: BaseException) -> RunError:
        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        if isinstance(error, KilledWorker):
            hint = "Look in their logs: they may be short of memory."
            return RunError("several workers in turn died on the same chains", FLAG, hint)
        if self._link.is_broken or isinstance(error, CancelledError | ConnectionError | CommClosedError):
            return self._link.lost()
        hint = "Look in the logs of the scheduler and the workers, and check that they have this machine's Dask."
        return RunError(f"the cluster failed: {type(error).__name__}: {first_line(error)}", FLAG, hint)


def _key(kind: str) -> str:
    return f"mhcli_{kind}-{os.urandom(16).hex()}"


@contextmanager
def connected(address: str, threads: int | None, listener: Listener) -> Iterator[DaskEngine]:
    """`address` is a scheduler's, or "local" to start one here with `threads` workers."""
    if threads is not None and address != "local":
        hint = "Give the workers their threads when you start them."
        raise InputError("--threads has no effect on a cluster that is already running", hint=hint)
    try:
        import dask
        import distributed  # noqa: F401
    except ImportError:
        hint = "Install the extra mhcli[dask], or: pip install distributed"
        raise InputError("this needs Dask", FLAG, hint) from None
    # The program holds the data, and is meant to be sent with a task.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}), ExitStack() as stack:
        if address == "local":
            address = stack.enter_context(local_cluster(threads or available_threads()))
        stack.enter_context((link := Link(address)).opened())
        (roster := Roster(link, listener)).begin()
        yield DaskEngine(link, roster, listener)


@contextmanager
def local_cluster(workers: int) -> Iterator[str]:
    """The address of a scheduler with worker processes, all listening on loopback only."""
    import dask
    from distributed import LocalCluster

    options: dict[str, Any] = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
        "memory_limit": 0,
        "silence_logs": logging.CRITICAL,
        "preload": [worker.__name__],
    }
    # On loopback, a worker that does not answer soon is dead.
    with (
        dask.config.set({"distributed.comm.timeouts.connect": f"{_LOOPBACK_SECONDS}s"}),
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as running,  # type: ignore[no-untyped-call]
    ):
        yield running.scheduler_address

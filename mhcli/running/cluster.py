"""An engine that spreads groups of chains over a Dask cluster.

A task is one group for one chunk, and carries that group's state. Workers keep nothing but compiled code, so they need
no shared disk, and one that is lost costs only its chunk.
"""

from __future__ import annotations

import copy
import logging
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.cores import available_threads
from mhcli.errors import InputError, MhcliError, Place, RunError
from mhcli.jit.native import register_lanes
from mhcli.running.listener import Listener
from mhcli.sampling.engine import IR, LocalEngine, Task
from mhcli.version import VERSION

# Longer than on one machine, to cover the trip to the workers.
CHUNK_SECONDS = 0.5
CONNECT_SECONDS, _LOOPBACK_SECONDS = 10, 5
_FLAG = Place("--scheduler")
_on_this_thread = threading.local()


class DaskEngine:
    """The draws are those of a `LocalEngine`, however the chains are grouped."""

    def __init__(self, client: Any) -> None:
        self._client, self._run = client, os.urandom(8).hex()
        self._shipped: Any = None
        self._version: tuple[int, ...] = ()

    def _ir_on_cluster(self, ir: IR) -> Any:
        # A task, unlike scattered data, is made again by the scheduler if every worker that held it is lost.
        if (version := (len(ir.modules), ir.ints.size, ir.reals.size)) != self._version:
            self._shipped = self._client.submit(_Parcel(ir).unpack, pure=False)
            self._version = version
        return self._shipped

    def _groups(self, chains: int) -> list[slice]:
        """A group for each of the cluster's threads as it now stands, in whole registers."""
        lanes, threads = register_lanes(), max(sum(self._client.nthreads().values()), 1)
        size = -(-chains // (threads * lanes)) * lanes if chains > threads * lanes else -(-chains // threads)
        return [slice(first, first + size) for first in range(0, chains, size)]

    def advance(self, ir: IR, task: Task, values: Array, streams: Array, into: Sequence[Array]) -> None:
        from distributed import KilledWorker

        try:
            shipped, groups = self._ir_on_cluster(ir), self._groups(len(values))
            moves = [_Move(self._run, groups[0].stop, task, values[group], streams[group]) for group in groups]
            results = self._client.gather(self._client.map(_Move.make, moves, ir=shipped, pure=False))
        except KilledWorker:
            hint = "Look in their logs: they may be short of memory."
            raise RunError("several workers in turn died on the same chains", _FLAG, hint) from None
        except (CancelledError, OSError) as error:
            raise RunError("lost the connection to the cluster", _FLAG) from error
        for group, result in zip(groups, results, strict=True):
            if isinstance(result, MhcliError):
                raise result
            for target, part in zip([values, streams, *into], result, strict=True):
                target[group] = part


class _Parcel:
    """Keeps Dask from looking inside a program, and from seeing it grow while it waits to be sent."""

    def __init__(self, ir: IR) -> None:
        self.ir = copy.copy(ir)
        self.ir.modules, self.ir.functions = dict(ir.modules), list(ir.functions)

    def unpack(self) -> IR:
        return self.ir


class _Move:
    def __init__(self, run: str, widest: int, task: Task, values: Array, streams: Array) -> None:
        self.run, self.widest, self.task, self.values, self.streams = run, widest, task, values, streams

    def make(self, ir: IR) -> list[Array] | MhcliError:
        """Runs on a worker. It changes copies, as the scheduler may have it run again."""
        values, streams = self.values.copy(), self.streams.copy()
        # The lanes suit the widest group, so that a thread compiles once whichever groups it gets.
        lanes = min(register_lanes(), 1 << (self.widest - 1).bit_length())
        if getattr(_on_this_thread, "key", None) != (self.run, lanes):
            _on_this_thread.key, _on_this_thread.engine = (self.run, lanes), LocalEngine(1, lanes)
        into = [np.empty((len(values), self.task.records, *table.shape)) for table in self.task.columns]
        try:
            _on_this_thread.engine.advance(ir, self.task, values, streams, into)
        except MhcliError as error:
            return error
        return [values, streams, *into]


@contextmanager
def connected(address: str, threads: int | None, listener: Listener) -> Iterator[DaskEngine]:
    """`address` is a scheduler's, or "local" to start one here with `threads` workers."""
    if threads is not None and address != "local":
        hint = "Give the workers their threads when you start them."
        raise InputError("--threads has no effect on a cluster that is already running", hint=hint)
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError(
            "this needs Dask", _FLAG, "Install the extra mhcli[dask], or: pip install distributed"
        ) from None
    # The program holds the data, and is meant to be sent with a task.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}), ExitStack() as stack:
        is_local = address == "local"
        if is_local:
            address = stack.enter_context(local_cluster(threads or available_threads()))
        stack.callback(_close, client := _client(distributed, address))
        if is_local:
            client.run(_ignore_ctrl_c)
        _check_workers(client, listener)
        yield DaskEngine(client)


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
    }
    # On loopback, a worker that does not answer soon is dead.
    with (
        dask.config.set({"distributed.comm.timeouts.connect": f"{_LOOPBACK_SECONDS}s"}),
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as running,  # type: ignore[no-untyped-call]
    ):
        yield running.scheduler_address


def _client(distributed: Any, address: str) -> Any:
    try:
        # A client that meets a malformed address cannot be closed.
        distributed.comm.resolve_address(address)
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        hint = "Give its address, as in tcp://host:8786, or 'local'."
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}", _FLAG, hint) from None


def _ignore_ctrl_c() -> None:
    """It reaches the whole process group, and the workers must finish their chunk."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _close(client: Any) -> None:
    with suppress(OSError):
        client.close(timeout=2)


def _check_workers(client: Any, listener: Listener) -> None:
    def installed() -> str:
        # Being local, this is sent as code, and runs even where mhcli is missing.
        try:
            from mhcli import version
        except ImportError:
            return "no mhcli"
        return f"mhcli {version.VERSION}"

    if not client.nthreads():
        listener.note("Waiting for the cluster's first worker.")
        client.wait_for_workers(1)
    for worker, found in client.run(installed, on_error="ignore").items():
        if found != f"mhcli {VERSION}":
            raise InputError(f"the worker at {worker} has {found}, and needs mhcli {VERSION}", _FLAG)

"""The connection to a Dask scheduler. Its client lives on a thread of its own, so that no call to it blocks the run."""

import asyncio
import logging
import threading
import warnings
from collections.abc import Awaitable, Callable, Iterator
from concurrent import futures
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, TypeVar

from mhcli.errors import InputError, Place, RunError

FLAG = Place("--scheduler")
CONNECT_SECONDS, _CLOSE_SECONDS = 10, 1
# Waits are cut this short, also because on Windows a signal does not end one.
TICK_SECONDS = 0.1
_T = TypeVar("_T")


class Link:
    def __init__(self, address: str) -> None:
        self._dask: Any = import_module("distributed")
        self.address, self.version = address, str(self._dask.__version__)
        self.client: Any = None
        # Tornado cannot use the default loop of Windows.
        self._loop = asyncio.SelectorEventLoop()
        # Calls that were given up fail later, with nobody waiting for them.
        self._loop.set_exception_handler(lambda loop, context: None)
        self._thread = threading.Thread(target=self._loop.run_forever, name="mhcli-dask", daemon=True)

    def start(self, call: Callable[[], Awaitable[_T]]) -> Future[_T]:
        """Make a call on the client's thread. Cancelling the future gives it up."""

        async def awaited() -> _T:
            return await call()

        return asyncio.run_coroutine_threadsafe(awaited(), self._loop)

    @property
    def is_broken(self) -> bool:
        stream = self.client.scheduler_comm
        return bool(self.client.status != "running" or stream is None or stream.closed())

    def lost(self, how: str = "lost the connection to") -> RunError:
        hint = "Start it again, or go on with another scheduler or with none."
        return RunError(f"{how} the scheduler at {self.address}", FLAG, hint)

    @contextmanager
    def opened(self) -> Iterator[None]:
        with _unlogged(self._thread):
            self._thread.start()
            try:
                self._connect()
                yield
            finally:
                futures.wait([self.start(self._close)], 3 * _CLOSE_SECONDS)
                self._loop.call_soon_threadsafe(self._loop.stop)
                self._thread.join(_CLOSE_SECONDS)
                if not self._thread.is_alive():
                    self._loop.close()

    def _connect(self) -> None:
        from distributed.versions import VersionMismatchWarning

        dask = self._dask

        async def connect() -> None:
            # A client that meets a malformed address cannot be closed.
            dask.comm.resolve_address(self.address)
            self.client = dask.Client(self.address, timeout=CONNECT_SECONDS, set_as_default=False, asynchronous=True)
            await self.client

        with warnings.catch_warnings():
            # Its table lists packages that play no part. Those that do are checked for each worker.
            warnings.simplefilter("ignore", VersionMismatchWarning)
            connecting = self.start(connect)
            while not connecting.done():
                futures.wait([connecting], TICK_SECONDS)
        if (error := connecting.exception()) is not None:
            message = f"cannot reach a Dask scheduler at {self.address}: {first_line(error)}"
            hint = "Give its address, as in tcp://host:8786, or 'local'."
            if self.client is not None and not isinstance(error, OSError | ValueError):
                hint = f"Check that it has this machine's Dask, {self.version}."
            raise InputError(message, FLAG, hint) from error

    async def _close(self) -> None:
        if self.client is not None:
            with suppress(Exception, asyncio.CancelledError):
                await self.client.close(timeout=_CLOSE_SECONDS)
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others, timeout=_CLOSE_SECONDS)


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


@contextmanager
def _unlogged(thread: threading.Thread) -> Iterator[None]:
    """Dask logs a traceback for each failure that the run reports itself. Other clients of the process keep theirs."""

    def is_foreign(record: logging.LogRecord) -> bool:
        return threading.current_thread() is not thread

    names = list(logging.root.manager.loggerDict)
    loggers = [logging.getLogger(name) for name in names if name.startswith(("distributed", "tornado", "asyncio"))]
    for logger in loggers:
        logger.addFilter(is_foreign)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_foreign)

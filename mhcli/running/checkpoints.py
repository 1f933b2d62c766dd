"""Writing checkpoints, in the background and seldom enough not to be noticed."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from mhcli import system
from mhcli.draws import Draws, atomic_write
from mhcli.draws.checkpoint import SPOOL_NAME, STATE_FILE, Spool, as_state_file, has_checkpoint
from mhcli.draws.formats.npz import write_npz
from mhcli.errors import InputError, RunError
from mhcli.running.store import Store

if TYPE_CHECKING:
    from concurrent.futures import Future, ThreadPoolExecutor

INTERVAL_SECONDS = 3.0
# A large state is saved less often, so that saving takes at most this share of the time.
TIME_SHARE = 0.02


class Checkpoints:
    def __init__(self, folder: str) -> None:
        self.folder, self._due = folder, time.monotonic() + INTERVAL_SECONDS
        self._saver: ThreadPoolExecutor | None = None
        self._saving: Future[float] | None = None
        # The spools of this run. One that an earlier run left is needed until a checkpoint takes the place of its own.
        self.spools: set[str] = set()
        self._saved_spool: str | None = None

    def is_due(self) -> bool:
        if self._saving is not None and self._saving.done():
            self.wait()
        return self._saving is None and time.monotonic() >= self._due

    def save(self, snapshot: Callable[[], Draws], store: Store | None) -> None:
        """Start to save. `snapshot` gives a copy of all but the arrays of the draws."""
        from concurrent.futures import ThreadPoolExecutor

        self.wait()
        started, writing, spool = time.monotonic(), None, None
        if store is not None and store.count:
            writing, spool = store.flush(), Spool(store.name, store.layout, store.count)
        content = as_state_file(snapshot(), spool)
        paused = time.monotonic() - started

        def write() -> float:
            before = time.thread_time()
            if writing is not None and store is not None and store.spool is not None:
                # The draws must be on the disk before anything says that they are.
                writing.result()
                store.spool.sync()
            os.makedirs(self.folder, exist_ok=True)
            try:
                with atomic_write(os.path.join(self.folder, STATE_FILE)) as file:
                    write_npz(content, file)
            except InputError as error:
                raise RunError(error.message, error.place) from None
            self._saved_spool = spool.name if spool else None
            self._remove(lambda name: name != STATE_FILE and name not in (self._saved_spool, store and store.name))
            return paused + time.thread_time() - before

        self._saver = self._saver or ThreadPoolExecutor(1)
        self._saving = self._saver.submit(write)

    def wait(self) -> None:
        if self._saving is not None:
            try:
                cost = self._saving.result()
            finally:
                if self._saving.done():
                    self._saving = None
            self._due = time.monotonic() + max(INTERVAL_SECONDS, cost / TIME_SHARE)

    @property
    def exists(self) -> bool:
        return has_checkpoint(self.folder)

    def discard(self) -> None:
        """The run is finished. The state goes first, so that no checkpoint is ever without its draws."""
        self._remove(lambda name: name == STATE_FILE)
        self._remove(lambda name: True)

    def close(self) -> None:
        """Leave nothing behind that no checkpoint needs."""
        if self._saver is not None:
            self._saver.shutdown()
        self._remove(lambda name: name in self.spools and name != self._saved_spool)
        with suppress(OSError):
            os.rmdir(self.folder)

    def _remove(self, is_unwanted: Callable[[str], bool]) -> None:
        with suppress(OSError):
            for name in os.listdir(self.folder):
                is_ours = name == STATE_FILE or SPOOL_NAME.fullmatch(name) or name.startswith(f".{STATE_FILE}.")
                if is_ours and is_unwanted(name):
                    system.remove(os.path.join(self.folder, name), os.path.dirname(os.path.abspath(self.folder)))

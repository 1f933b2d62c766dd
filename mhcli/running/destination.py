"""A run's output: checked before any sampling, locked while the run lasts, and written at its end."""

import errno
import fcntl
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from mhcli import guard
from mhcli.draws import Draws, output_format, write_draws
from mhcli.draws.atomic import move_into_place
from mhcli.draws.checkpoint import checkpoint_folder, has_checkpoint
from mhcli.draws.formats.npz import write_npz
from mhcli.errors import InputError, Place
from mhcli.running.pacing import uninterrupted
from mhcli.running.store import Store

# About how much a number of 8 bytes grows in the finished file, beside its place in the spool.
_GROWTH = {"npz": 0.0, "nc": 1.0, "csv": 2.5}
# The system's locks belong to a process, so they do not keep its own threads apart.
_held: set[str] = set()
_holding = threading.Lock()


class Destination:
    """`path` is None for draws that are only returned. These, and those sent down a pipe, have no checkpoints."""

    def __init__(self, path: str | None, is_read: bool = True) -> None:
        self.path, self.place = path, Place(path or "the draws")
        self.format = None if path is None else output_format(path)
        # Whether the draws are read again once they are made: by the caller, or to be put in another format.
        self.reads_back = is_read or self.format != "npz"
        self.folder: str | None = None
        self.summary_path: str | None = None
        if path is None or path == "-":
            return
        if "\0" in path:
            raise InputError("a file cannot have this name", self.place)
        if os.path.isdir(path):
            raise InputError("this is a folder; name a file to write", self.place)
        if os.path.isfile(path) or not os.path.exists(path):
            self.folder, self.summary_path = checkpoint_folder(path), os.path.splitext(path)[0] + ".summary.csv"
            if os.path.lexists(self.folder) and not os.path.isdir(self.folder):
                raise InputError("this file is in the way of the run's checkpoints", Place(self.folder))
        guard.writing(path, resumes=True)
        if self.summary_path:
            guard.writing(self.summary_path, "the run's summary")
        for written in filter(os.path.exists, filter(None, (path, self.summary_path))):
            if os.path.isdir(written) or not os.access(written, os.W_OK):
                cause = "it is a folder" if os.path.isdir(written) else "it is read-only"
                raise InputError(f"cannot write this file: {cause}", Place(written))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Making the lock's file also shows that the output's folder can be written to."""
        if self.folder is None:
            yield
            return
        parent, name = os.path.split(os.path.realpath(self.folder.removesuffix(".checkpoint")))
        path = os.path.join(parent, f".{name}.lock")
        with _holding:
            descriptor = None if path in _held else self._lock(path)
            if descriptor is None:
                raise InputError("another run is writing this file", self.place, "Wait for it, or choose another -o.")
            _held.add(path)
        try:
            yield
        finally:
            with _holding:
                with suppress(OSError):
                    os.unlink(path)
                os.close(descriptor)
                _held.remove(path)

    def _lock(self, path: str) -> int | None:
        while True:
            try:
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            except OSError as error:
                cause = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
                raise InputError(f"cannot write this file: {cause}", self.place) from None
            try:
                # Unlike flock, this is not handed on to workers, which could outlive a run that was killed.
                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                # Any other error is from a file system that has no locks.
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    os.close(descriptor)
                    return None
            # The run that held it may have removed the file meanwhile.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                    return descriptor
            os.close(descriptor)

    @property
    def disk_share(self) -> float:
        """The bytes of disk that a byte of draws needs."""
        return 1 + (_GROWTH[self.format] if self.format and self.folder else 0)

    def free_bytes(self) -> int:
        if self.folder is None:
            from tempfile import gettempdir

            disk = os.statvfs(gettempdir())
        else:
            disk = os.statvfs(os.path.dirname(os.path.abspath(self.folder)))
        # Some network file systems give no size at all.
        return disk.f_bavail * disk.f_frsize if disk.f_blocks else 2**62

    def write(self, draws: Draws, store: Store, then: Callable[[], None]) -> None:
        """`then` is called once the output is in place."""
        is_full = not store.in_memory and store.count == store.layout.capacity
        if self.path and self.format == "npz" and self.folder and store.spool and is_full and store.layout.is_npz:
            # The spool is the file, but for its headers.
            store.spool.file.seek(0)
            write_npz(draws, store.spool.file, in_place=store.spool.checksums())
            store.spool.file.truncate()
            # The disk is waited for only if a power cut could take more than a few seconds' work.
            if os.path.exists(self.path) or has_checkpoint(self.folder):
                store.spool.sync()
            with uninterrupted():
                move_into_place(os.path.join(self.folder, store.name), os.path.realpath(self.path))
                then()
        else:
            if self.path:
                write_draws(draws, self.path)
            with uninterrupted():
                then()
        if self.summary_path:
            # An earlier run's summary would pass for that of these draws.
            with suppress(OSError):
                os.unlink(self.summary_path)

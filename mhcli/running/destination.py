"""A run's output: checked before any sampling, locked while the run lasts, and written at its end."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from mhcli import guard, system
from mhcli.draws import Draws, output_format, write_draws
from mhcli.draws.atomic import atomic_write, check_name, move_into_place, unwritable
from mhcli.draws.checkpoint import checkpoint_folder, has_checkpoint
from mhcli.draws.formats.npz import write_npz
from mhcli.errors import InputError, Place, RunError
from mhcli.running.pacing import uninterrupted
from mhcli.running.store import Store

# About how much a number of 8 bytes grows in the finished file, beside its place in the spool.
_GROWTH = {"npz": 0.0, "nc": 1.0, "csv": 2.5}


class Destination:
    """`path` is None for draws that are only returned. These, and those sent down a pipe, have no checkpoints."""

    def __init__(self, path: str | None, is_read: bool = True) -> None:
        self.path, self.place = path, Place(path or "the draws")
        self.format = None if path is None else output_format(path)
        # Whether the draws are read again once they are made: by the caller, or to be put in another format.
        self.reads_back = is_read or self.format != "npz"
        self.folder: str | None = None
        self.summary_path: str | None = None
        self._old_summary: os.stat_result | None = None
        if path is None or path == "-":
            return
        if "\0" in path:
            raise InputError("a file cannot have this name", self.place)
        check_name(path)
        if os.path.isdir(path):
            raise InputError("this is a folder; name a file to write", self.place)
        if os.path.isfile(path) or not os.path.exists(path):
            self.folder, self.summary_path = checkpoint_folder(path), os.path.splitext(path)[0] + ".summary.csv"
            if os.path.lexists(self.folder) and not os.path.isdir(self.folder):
                raise InputError("this file is in the way of the run's checkpoints", Place(self.folder))
        guard.writing(path, resumes=True)
        if self.summary_path:
            guard.writing(self.summary_path, "the run's summary")
        for written in filter(None, (path, self.summary_path)):
            _check_writable(written)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Making the lock's file also shows that the output's folder can be written to."""
        if self.folder is None:
            yield
            return
        parent, name = os.path.split(os.path.realpath(self.folder.removesuffix(".checkpoint")))
        with ExitStack() as stack:
            try:
                stack.enter_context(system.locked(os.path.join(parent, f".{name}.lock")))
            except BlockingIOError:
                hint = "Wait for it, or choose another -o."
                raise InputError("another run is writing this file", self.place, hint) from None
            except OSError as error:
                raise unwritable(error, self.place) from None
            yield

    @property
    def disk_share(self) -> float:
        """The bytes of disk that a byte of draws needs."""
        return 1 + (_GROWTH[self.format] if self.format and self.folder else 0)

    def free_bytes(self) -> int:
        if self.folder is None:
            from tempfile import gettempdir

            disk = shutil.disk_usage(gettempdir())
        else:
            disk = shutil.disk_usage(os.path.dirname(os.path.abspath(self.folder)))
        # Some network file systems give no size at all.
        return disk.free if disk.total else 2**62

    def write(self, draws: Draws, store: Store, then: Callable[[], None]) -> None:
        """`then` is called once the output is in place."""
        if self.path and self.folder and store.spool and self.format == "npz" and _completed_in_place(draws, store):
            # The disk is waited for only if a power cut could take more than a few seconds' work.
            if os.path.exists(self.path) or has_checkpoint(self.folder):
                store.spool.sync()
            with uninterrupted():
                spool = os.path.join(self.folder, store.name)
                move_into_place(spool, os.path.realpath(self.path), self._remove_summary)
                then()
        else:
            if self.path:
                write_draws(draws, self.path, self._remove_summary)
            with uninterrupted():
                then()

    def _remove_summary(self) -> None:
        """An earlier run's summary would pass for that of the new draws. A link to it stays, for the next one."""
        if self.summary_path and os.path.isfile(self.summary_path):
            try:
                self._old_summary = os.stat(self.summary_path)
                system.remove(os.path.realpath(self.summary_path))
            except OSError as error:
                raise RunError(f"cannot replace this file: {error.strerror}", Place(self.summary_path)) from None

    def write_summary(self, text: str) -> None:
        if self.summary_path:
            with atomic_write(self.summary_path) as file:
                if self._old_summary:
                    system.inherit_permissions(file.name, self._old_summary)
                file.write(text.encode())


def _check_writable(path: str) -> None:
    cause, target = None, os.path.realpath(path)
    if os.path.isdir(path):
        cause = "it is a folder"
    elif os.path.exists(path) and not os.access(path, os.W_OK):
        cause = "it is read-only"
    elif os.path.islink(path) and (os.path.isfile(path) or not os.path.exists(path)):
        cause = None if os.access(os.path.dirname(target), os.W_OK) else "it links into a missing or read-only folder"
    if cause:
        raise InputError(f"cannot write this file: {cause}", Place(path))
    try:
        system.check_replaceable(target)
    except OSError as error:
        raise unwritable(error, Place(path)) from None


def _completed_in_place(draws: Draws, store: Store) -> bool:
    """A full spool is the .npz, but for its headers. Add them, if that can be done."""
    if not store.spool or store.in_memory or store.count < store.layout.capacity or not store.layout.is_npz:
        return False
    file = store.spool.file
    file.seek(0)
    write_npz(draws, file, in_place=store.spool.checksums())
    file.flush()
    try:
        # An earlier attempt may have left a longer end, which Windows will not cut off while the file is mapped.
        if os.fstat(file.fileno()).st_size > file.tell():
            file.truncate()
    except PermissionError:
        return False
    return True

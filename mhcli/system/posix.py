"""Files on Linux and macOS."""

import errno
import fcntl
import os
import stat
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, Literal

assert sys.platform != "win32"

# The system's locks belong to a process, so they do not keep its own threads apart.
_held: set[str] = set()
_holding = threading.Lock()


def open_shared(path: str, mode: Literal["rb", "r+b", "w+b"] = "rb") -> BinaryIO:
    """A file that may be renamed, replaced or removed while it is open or mapped. No link is followed to write."""
    extra = 0 if mode == "rb" else os.O_NOFOLLOW
    return open(path, mode, opener=lambda name, flags: os.open(name, flags | extra, 0o666))


def read_whole(path: str) -> bytes:
    """Of a file that another process may be replacing just now."""
    with open(path, "rb") as file:
        return file.read()


def extend(file: BinaryIO, size: int) -> None:
    """Give an empty file a size, without writing all of it."""
    file.truncate(size)


def write_at(descriptor: int, content: memoryview, offset: int) -> int:
    """How many bytes were written. It may move the file's position, so only one thread may use the file."""
    return os.pwrite(descriptor, content, offset)


def sync(descriptor: int) -> None:
    """Wait until what was written would survive a power cut."""
    # On macOS, fsync leaves the data in the drive's own cache.
    if (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
        try:
            fcntl.fcntl(descriptor, full_sync)
            return
        except OSError as error:
            # Network drives and some others do not know the request.
            if error.errno not in (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY):
                raise
    os.fsync(descriptor)


def check_name(path: str) -> None:
    """Raise OSError for a name under which this system would write something else than a file."""


def check_replaceable(path: str) -> None:
    """Raise now what `replace` would raise for a reason that only this system has."""


def inherit_permissions(path: str, earlier: os.stat_result) -> None:
    """As far as the user and the file system may."""
    with suppress(OSError):
        os.chown(path, -1, earlier.st_gid)
    with suppress(OSError):
        os.chmod(path, stat.S_IMODE(earlier.st_mode))


def replace(source: str, target: str) -> None:
    """Rename, so that it survives a power cut where the system allows that."""
    os.replace(source, target)
    with suppress(OSError):
        descriptor = os.open(os.path.dirname(target), os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)


def remove(path: str, waiting_room: str | None = None) -> None:
    """Free a name at once. A system that keeps a name while the file is mapped puts it in the folder `waiting_room`."""
    os.unlink(path)


@contextmanager
def locked(path: str) -> Iterator[None]:
    """Hold a lock that ends with the process, however that ends. BlockingIOError says that another holds it."""
    with _holding:
        if path in _held:
            raise BlockingIOError
        descriptor = _lock(path)
        _held.add(path)
    try:
        yield
    finally:
        with _holding:
            with suppress(OSError):
                os.unlink(path)
            os.close(descriptor)
            _held.remove(path)


def _lock(path: str) -> int:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            # Unlike flock, which filelock uses, this is not handed on to workers, which could outlive a killed run.
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Any other error is from a file system that has no locks.
            if error.errno in (errno.EACCES, errno.EAGAIN):
                os.close(descriptor)
                raise BlockingIOError from None
        # The run that held it may have removed the file meanwhile.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
        os.close(descriptor)

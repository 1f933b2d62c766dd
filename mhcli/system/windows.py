"""Files on Windows. `posix` says what each function does.

An open or mapped file can be renamed only if all who opened it allowed that. Even then it keeps a name until the last
of them lets go. So such a file is moved aside, and left for the system to delete.
"""

import ctypes
import errno
import msvcrt
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ctypes.wintypes import DWORD, HANDLE, LPCWSTR, LPVOID
from typing import BinaryIO, Literal, TypeVar

assert sys.platform == "win32"

_T = TypeVar("_T")
_GENERIC_READ, _GENERIC_WRITE, _DELETE = 0x8000_0000, 0x4000_0000, 0x1_0000
_SHARE_ALL, _CREATE_ALWAYS, _OPEN_EXISTING = 7, 2, 3
_DELETE_ON_CLOSE, _OPEN_REPARSE_POINT = 0x400_0000, 0x20_0000
_SET_SPARSE = 0x9_00C4
_ACCESS_DENIED, _SHARING_VIOLATION = 5, 32
# Virus scanners, indexers and readers of a checkpoint each hold a file for a moment.
PATIENCE_SECONDS = 3.0

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.CreateFileW.argtypes = [LPCWSTR, DWORD, DWORD, LPVOID, DWORD, DWORD, HANDLE]
_kernel.CreateFileW.restype = HANDLE
_kernel.DeviceIoControl.argtypes = [HANDLE, DWORD, LPVOID, DWORD, LPVOID, DWORD, LPVOID, LPVOID]


def _open(path: str, access: int, creation: int = _OPEN_EXISTING, flags: int = 0) -> int:
    handle = _kernel.CreateFileW(path, access, _SHARE_ALL, None, creation, flags, None)
    if handle == HANDLE(-1).value:
        error = ctypes.WinError(ctypes.get_last_error())
        error.filename = path
        raise error
    return msvcrt.open_osfhandle(handle, os.O_NOINHERIT)


def _patiently(action: Callable[[], _T]) -> _T:
    deadline, pause = time.monotonic() + PATIENCE_SECONDS, 0.001
    while True:
        try:
            return action()
        except PermissionError as error:
            if time.monotonic() >= deadline:
                if error.winerror == _SHARING_VIOLATION:
                    error.strerror = "another program has it open"
                raise
        time.sleep(pause := min(2 * pause, 0.05))


def open_shared(path: str, mode: Literal["rb", "r+b", "w+b"] = "rb") -> BinaryIO:
    if mode != "rb" and os.path.islink(path):
        raise OSError(errno.ELOOP, "it is a link", path)
    access = _GENERIC_READ | (0 if mode == "rb" else _GENERIC_WRITE)
    creation = _CREATE_ALWAYS if mode == "w+b" else _OPEN_EXISTING
    return open(path, mode, opener=lambda name, _: _open(name, access, creation))


def read_whole(path: str) -> bytes:
    # Not shared: `replace` then waits for the reader, and never has to move the file aside.
    with _patiently(lambda: open(path, "rb")) as file:
        return file.read()


def extend(file: BinaryIO, size: int) -> None:
    # `truncate` writes every zero, and so does NTFS unless the file is sparse.
    handle = msvcrt.get_osfhandle(file.fileno())
    _kernel.DeviceIoControl(handle, _SET_SPARSE, None, 0, None, 0, ctypes.byref(DWORD()), None)
    if size:
        write_at(file.fileno(), memoryview(b"\0"), size - 1)


def write_at(descriptor: int, content: memoryview, offset: int) -> int:
    os.lseek(descriptor, offset, os.SEEK_SET)
    return os.write(descriptor, content)


def sync(descriptor: int) -> None:
    os.fsync(descriptor)


def check_name(path: str) -> None:
    name = os.path.basename(path)
    # After a colon, the content would go to a hidden stream of another file.
    if found := re.search(r'[<>:"|?*]', name):
        raise OSError(errno.EINVAL, f"Windows allows no '{found[0]}' in a name", path)
    # Whoever writes NUL means the device, but not whoever writes aux.npz.
    if "." in name and (device := re.fullmatch(r"\\\\\.\\(\w+)", os.path.abspath(path))):
        raise OSError(errno.EINVAL, f"Windows keeps the name {device[1].upper()} for a device", path)


def check_replaceable(path: str) -> None:
    if os.path.isfile(path):
        if not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, "it is read-only", path)
        os.close(_patiently(lambda: _open(path, _DELETE)))


def inherit_permissions(path: str, earlier: os.stat_result) -> None:
    """A new file has those of its folder."""


def replace(source: str, target: str) -> None:
    check_replaceable(target)
    _patiently(lambda: _replace(source, target))


def _replace(source: str, target: str) -> None:
    try:
        os.replace(source, target)
        return
    except PermissionError as error:
        if error.winerror != _ACCESS_DENIED or not os.path.isfile(target):
            raise
    os.rename(target, aside := _unused_name(os.path.dirname(target)))
    try:
        os.rename(source, target)
    except BaseException:
        os.rename(aside, target)
        raise
    with suppress(OSError):
        _delete_once_closed(aside)


def remove(path: str, waiting_room: str | None = None) -> None:
    aside = _unused_name(waiting_room or os.path.dirname(path))
    try:
        _patiently(lambda: os.rename(path, aside))
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        aside = path
    _delete_once_closed(aside)


def _delete_once_closed(path: str) -> None:
    """`unlink` can refuse a file that is mapped."""
    os.close(_patiently(lambda: _open(path, _DELETE, flags=_DELETE_ON_CLOSE | _OPEN_REPARSE_POINT)))


def _unused_name(folder: str) -> str:
    return os.path.join(folder, f".{os.urandom(6).hex()}.old")


@contextmanager
def locked(path: str) -> Iterator[None]:
    from filelock import FileLock, Timeout

    # filelock would make a folder that is missing, and take one that cannot be written for a lock that is held.
    with suppress(FileExistsError):
        open(path, "xb").close()
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise BlockingIOError from None
    try:
        yield
    finally:
        lock.release()
        # This fails, as it must, once another run has opened the file.
        with suppress(OSError):
            os.unlink(path)

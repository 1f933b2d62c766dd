"""The one guard against destroying users' files.

Readers say what they read and commands what they will write, in any order. Whichever comes second is refused.
"""

import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import PurePath, PureWindowsPath
from typing import TypeAlias

from mhcli.errors import InputError, Place

FileName: TypeAlias = str | os.PathLike[str]
_Identity: TypeAlias = tuple[int, int] | str

_READ = "the command reads this file"
# Archives, arrays, HDF5 and classic NetCDF, and compressed files. No page, plot, summary or spec starts so.
_BINARY_DRAWS = (b"PK\x03\x04", b"\x93NUMPY", b"\x89HDF", b"CDF\x01", b"CDF\x02", b"\x1f\x8b", b"BZh", b"\xfd7zXZ")
_CELL = re.compile(rb"[^\s,;\"]+")
_NUMBER = re.compile(rb"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity|nan?|true|false)", re.IGNORECASE)
_TAIL_BYTES = 2**14


@dataclass
class _Files:
    """Each input with the reason why it is one, each output that exists with its name, and those that are resumed."""

    inputs: dict[_Identity, str] = field(default_factory=dict)
    outputs: dict[_Identity, str] = field(default_factory=dict)
    resumed: set[_Identity] = field(default_factory=set)


_current: ContextVar[_Files | None] = ContextVar("files", default=None)


@contextmanager
def command() -> Iterator[None]:
    """The span within which a file cannot be both read and replaced."""
    token = _current.set(_Files())
    try:
        yield
    finally:
        _current.reset(token)


def reading(path: FileName, reason: str = _READ) -> None:
    """Record an input. "-" is standard input, which may come from a file."""
    files, identity = _current.get(), _identity(0 if path == "-" else path)
    if files is None or identity is None or identity in files.resumed:
        return
    if identity in files.outputs:
        raise _refusal(files.outputs[identity], reason)
    if reason == _READ or identity not in files.inputs:
        files.inputs[identity] = reason


def has_outputs() -> bool:
    """Whether the command has said that it will replace a file."""
    return bool((files := _current.get()) and files.outputs)


def named_by_run(written: Iterable[str], origin: str) -> None:
    """Record the inputs of a finished run. Its spec gave their paths from a folder that the draws do not record."""
    files, reason = _current.get(), f"the run in {origin} names this file as its input"
    for name in written:
        for folder in ("", os.path.dirname(origin)):
            reading(os.path.join(folder, os.path.expanduser(name)) if "\0" not in name else name, reason)
        ending = tuple(part for part in PureWindowsPath(name).parts if part != "..")
        for output in files.outputs.values() if files and ending else ():
            if PurePath(os.path.abspath(output)).parts[-len(ending) :] == ending and not _is_own_draws(output):
                raise _refusal(output, reason)


def writing(path: FileName, kind: str | None = None, *, resumes: bool = False) -> None:
    """Record an output. All but draws give a `kind`, such as "a plot". One that `resumes` may be read from now on."""
    if path == "-" or (identity := _identity(path)) is None:
        return
    name, files = os.fspath(path), _current.get() or _Files()
    if identity in files.inputs:
        raise _refusal(name, files.inputs[identity])
    if kind and _holds_numbers(name):
        hint = "Name another output, or remove this file first."
        raise InputError(f"this file holds draws or data, and {kind} would overwrite it", Place(name), hint)
    files.outputs[identity] = name
    if resumes:
        files.resumed.add(identity)


def _refusal(name: str, reason: str) -> InputError:
    return InputError(f"{reason}, and the output would overwrite it", Place(name), "Name another output.")


def _identity(file: FileName | int) -> _Identity | None:
    """The same for every name of a regular file. Pipes and devices are written to, and not replaced."""
    with suppress(OSError, ValueError):
        status = os.stat(file)
        if stat.S_ISREG(status.st_mode) and status.st_ino:
            return status.st_dev, status.st_ino
        if stat.S_ISREG(status.st_mode) and not isinstance(file, int):
            return os.path.normcase(os.path.realpath(file))  # some network drives do not number their files
    return None


def _ends(path: str) -> tuple[bytes, bytes]:
    with suppress(OSError), open(path, "rb") as file:
        head = file.read(64)
        file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        return head, file.read()
    return b"", b""


def _holds_numbers(path: str) -> bool:
    """Every sampler's text ends in rows of numbers, however long its header is."""
    head, tail = _ends(path)
    rows = [line for line in tail.splitlines() if line.strip() and not line.startswith(b"#")]
    cells = _CELL.findall(b"\n".join(rows[-2:]))[len(tail) == _TAIL_BYTES :]  # the first may be cut short
    return head.startswith(_BINARY_DRAWS) or (len(cells) > 1 and all(map(_NUMBER.fullmatch, cells)))


def _is_own_draws(path: str) -> bool:
    """An earlier output may share its name with a data file in another folder."""
    head, tail = _ends(path)
    return head.startswith(b"chain,draw,") or (head.startswith(b"PK") and b"_meta.npy" in tail)

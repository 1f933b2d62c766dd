"""Writing a file so that it appears whole or not at all."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from mhcli import guard, system
from mhcli.errors import InputError, Place, RunError


@contextmanager
def atomic_write(path: str | os.PathLike[str], first: Callable[[], None] = lambda: None) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` when the block ends well. Until then, what was at `path` is untouched.

    `first` is called once the new file is whole, just before it takes the place of the old one.
    """
    place = Place(os.fspath(path))
    check_name(place.file)
    guard.writing(path)
    if os.path.isdir(path):
        raise InputError("this is a folder; name a file to write", place)
    if os.path.exists(path) and not os.path.isfile(path):
        import shutil
        import tempfile

        # A device or a pipe must be written to, never replaced, and writers expect a file in which they can seek.
        with tempfile.TemporaryFile() as spool, open(path, "wb") as stream:
            yield spool
            spool.seek(0)
            shutil.copyfileobj(spool, stream)
        return
    target = os.path.realpath(path)
    folder, name = os.path.split(target)
    temporary = os.path.join(folder, f".{name[:50]}.{os.urandom(6).hex()}.tmp")
    try:
        system.check_replaceable(target)
        file = open(temporary, "x+b")  # noqa: SIM115
    except OSError as error:
        raise unwritable(error, place) from None
    try:
        with file:
            yield file
            file.flush()
            system.sync(file.fileno())
        move_into_place(temporary, target, first)
    except OSError as error:
        raise RunError(f"cannot write this file: {error.strerror or error}", place) from error
    finally:
        with suppress(OSError):
            os.unlink(temporary)


def check_name(path: str) -> None:
    try:
        system.check_name(path)
    except OSError as error:
        raise unwritable(error, Place(path)) from None


def unwritable(error: OSError, place: Place) -> InputError:
    cause = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
    return InputError(f"cannot write this file: {cause}", place)


def move_into_place(source: str, target: str, first: Callable[[], None]) -> None:
    """Rename a finished file, which takes the permissions of the one that it replaces."""
    with suppress(OSError):
        system.inherit_permissions(source, os.stat(target))
    system.check_replaceable(target)
    first()
    system.replace(source, target)

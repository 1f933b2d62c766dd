"""The files that a sampler writes beside its chains. Any of them may have been compressed since."""

import os

from mhcli.tables import decode, read_bytes
from mhcli.tables.compression import ENDINGS


def plain_name(path: str) -> str:
    """The name that the file had before it was compressed."""
    stem, ending = os.path.splitext(path)
    return stem if ending.lower() in ENDINGS else path


def find(path: str) -> str | None:
    """This file, or its compressed form."""
    return next(filter(os.path.isfile, (path + ending for ending in ("", *ENDINGS))), None)


def neighbours(path: str) -> dict[str, str]:
    """The paths of the files in the same folder, by their plain names. A file wins over its compressed copy."""
    folder = os.path.dirname(path)
    try:
        names = sorted(os.listdir(folder or "."))
    except OSError:
        return {}
    found: dict[str, str] = {}
    for name in names:
        found.setdefault(plain_name(name), os.path.join(folder, name))
    return found


def text_of(path: str) -> str:
    return decode(read_bytes(path), path)

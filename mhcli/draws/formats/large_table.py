"""A large file of plain numbers, read in pieces so that its text is never all in memory."""

import array
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.tables.cells import EXACT_INTEGERS, narrow

LARGE_BYTES, _PIECE_BYTES = 2**23, 2**21
_COMMENTS = ("", "#", "# ", "##")


@dataclass(frozen=True)
class LargeTable:
    # The text of its first piece; its columns, which share one array; and the line of each row.
    head: str
    columns: list[Array]
    lines: Sequence[int]
    # All its lines, but with "0" for each row.
    outline: list[str]


def read_large_table(path: str) -> LargeTable | None:
    """None for a small file, and for anything irregular, which the general reader copes with or places."""
    try:
        if not os.path.isfile(path) or not LARGE_BYTES <= os.path.getsize(path) <= limits.FILE_BYTES:
            return None
        with warnings.catch_warnings(action="ignore"):
            return _read(path)
    except (OSError, ValueError, StopIteration):
        return None


def _pieces(path: str) -> Iterator[list[str]]:
    with open(path, encoding="utf-8-sig") as file:
        while text := file.read(_PIECE_BYTES) + file.readline(16 * _PIECE_BYTES):
            if not text.endswith("\n"):
                raise ValueError("the last line may be cut off")
            yield text[:-1].split("\n")


def _read(path: str) -> LargeTable:
    head = next(_pieces(path))
    header = next(number for number, line in enumerate(head) if line[:2] not in _COMMENTS)
    delimiter = next(mark for mark in "\t," if mark in head[header])
    count = sum(map(len, _pieces(path)))
    columns, outline, filled = np.empty((0, 0)), head[: header + 1], 0
    for number, piece in enumerate(_pieces(path)):
        lines = piece if number else piece[header + 1 :]
        outline += [line if line[:2] in _COMMENTS else "0" for line in lines]
        if not (rows := [line for line in lines if line[:2] not in _COMMENTS]):
            continue
        numbers = np.loadtxt(rows, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
        if not filled and (width := numbers.shape[1]) * (count - header) <= os.path.getsize(path):
            columns = np.empty((width, count - header))
        if numbers.shape != (len(rows), len(columns)) or (abs(numbers) >= EXACT_INTEGERS).all(axis=0).any():
            raise ValueError("the rows differ in length, or hold long identifiers")
        columns[:, filled : filled + len(rows)] = numbers.T
        filled += len(rows)
    row_lines = array.array("q", (number for number, line in enumerate(outline, 1) if line == "0"))
    return LargeTable("\n".join([*head, ""]), list(map(_narrowed, columns[:, :filled])), row_lines, [*outline, ""])


def _narrowed(column: Array) -> Array:
    """In its own memory."""
    own = narrow(column)
    (result := column.view(own.dtype))[:] = own
    return result

"""A large file of plain numbers, read in pieces so that its text is never all in memory."""

import array
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.draws.formats.cmdstan import is_cmdstan, plain_names
from mhcli.draws.formats.spilling import spilled_columns
from mhcli.tables.cells import EXACT_INTEGERS, narrow

LARGE_BYTES, _PIECE_BYTES = 2**23, 2**21
_COMMENTS = ("", "#", "# ", "##")


@dataclass(frozen=True)
class LargeTable:
    # The text of its first piece; its columns, which share one array or one mapped file; and the line of each row.
    head: str
    columns: list[Array]
    lines: Sequence[int]
    # All its lines, but with "0" for each row.
    outline: list[str]


def is_large(path: str) -> bool:
    return os.path.isfile(path) and LARGE_BYTES <= os.path.getsize(path) <= limits.FILE_BYTES


def read_large_table(path: str) -> LargeTable | None:
    """None for a small file, and for anything irregular, which the general reader copes with or places."""
    try:
        if not is_large(path):
            return None
        with warnings.catch_warnings(action="ignore"):
            return _read(path)
    except (OSError, ValueError, StopIteration):
        return None


def pieces_of_lines(path: str) -> Iterator[list[str]]:
    with open(path, encoding="utf-8-sig") as file:
        while text := file.read(_PIECE_BYTES) + file.readline(16 * _PIECE_BYTES):
            if not text.endswith("\n"):
                raise ValueError("the last line may be cut off")
            yield text[:-1].split("\n")


def _read(path: str) -> LargeTable:
    head = next(pieces_of_lines(path))
    header = next(number for number, line in enumerate(head) if line[:2] not in _COMMENTS)
    delimiter = next(mark for mark in "\t," if mark in head[header])
    outline = head[: header + 1]

    def pieces_of_rows(width: int | None) -> Iterator[Array]:
        for number, piece in enumerate(pieces_of_lines(path)):
            lines = piece if number else piece[header + 1 :]
            outline.extend(line if line[:2] in _COMMENTS else "0" for line in lines)
            if rows := [line for line in lines if line[:2] not in _COMMENTS]:
                numbers = np.loadtxt(rows, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
                width = width or numbers.shape[1]
                if numbers.shape != (len(rows), width) or (abs(numbers) >= EXACT_INTEGERS).all(axis=0).any():
                    raise ValueError("the rows differ in length, or hold long identifiers")
                yield numbers

    text = "\n".join([*head, ""])
    # The rows of any other table may have to be put in order.
    if is_cmdstan(text) and (names := plain_names(head)):
        columns = spilled_columns(names, pieces_of_rows(len(names)))
    else:
        columns = _held_columns(pieces_of_rows(None), sum(map(len, pieces_of_lines(path))) - header, path)
    row_lines = array.array("q", (number for number, line in enumerate(outline, 1) if line == "0"))
    return LargeTable(text, columns, row_lines, [*outline, ""])


def _held_columns(pieces: Iterator[Array], most: int, path: str) -> list[Array]:
    columns, filled = np.empty((0, 0)), 0
    for numbers in pieces:
        if not filled:
            if numbers.shape[1] * most > os.path.getsize(path):
                raise ValueError("the rows differ in length")
            columns = np.empty((numbers.shape[1], most))
        columns[:, filled : filled + len(numbers)] = numbers.T
        filled += len(numbers)
    return list(map(_narrowed, columns[:, :filled]))


def _narrowed(column: Array) -> Array:
    """In its own memory."""
    own = narrow(column)
    (result := column.view(own.dtype))[:] = own
    return result

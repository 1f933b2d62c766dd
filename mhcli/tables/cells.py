"""Columns of text cells to arrays: missing values, booleans, and the ways people write numbers."""

import re
from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError, Place

DecimalMark: TypeAlias = Literal[".", ","]

EXACT_INTEGERS = 2**53
# Among text, only these spellings are missing: "Na" and "None" may well be labels.
MISSING_TEXT = frozenset({"", "NA", "NaN", "nan", "null", "NULL", "N/A", "#N/A", "<NA>"})
_AS_NAN = dict.fromkeys(MISSING_TEXT, "nan")
_WORDS = dict.fromkeys(("", "na", "null", "none", "n/a", "#n/a", "<na>"), "nan") | {"true": "1", "false": "0"}
_TYPOGRAPHY = str.maketrans("−–－．０１２３４５６７８９\u00a0\u202f\u2009'’", "---.0123456789     ")
_PLAIN = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity|nan)", re.IGNORECASE)
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_WRITTEN_WITH = {
    ".": re.compile(r"[+-]?([0-9]*|[1-9][0-9]{0,2}([, ][0-9]{3})+)(\.[0-9]*)?([eE][+-]?[0-9]+)?"),
    ",": re.compile(r"[+-]?([0-9]*|[1-9][0-9]{0,2}([. ][0-9]{3})+)(,[0-9]+)?([eE][+-]?[0-9]+)?"),
}


class AmbiguousNumber(Exception):
    """A cell such as 1,234, where nothing settles whether the mark is decimal."""

    def __init__(self, row: int, cell: str) -> None:
        self.row = row
        decimal, integer = cell.replace(",", "."), re.sub("[.,]", "", cell)
        self.reason = f"'{cell}' may mean {decimal} or {integer}; write numbers without thousands separators"


def is_plain_number(cell: str) -> bool:
    """Whether every program reads this cell as the same number."""
    return len(cell) < 400 and _PLAIN.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any notation."""
    return _to_plain(cell, ".") is not None or _to_plain(cell, ",") is not None


def is_value(cell: str) -> bool:
    """Whether a cell can stand in a numeric column."""
    return cell.lower() in _WORDS or is_number(cell)


def _to_plain(cell: str, mark: DecimalMark) -> str | None:
    if len(cell) >= 400:
        return None
    cell = cell.translate(_TYPOGRAPHY)
    if _WRITTEN_WITH[mark].fullmatch(cell):
        cell = cell.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", ".")
    elif "." in cell:
        return None
    return cell if _PLAIN.fullmatch(cell) else None


def decimal_mark(cells: Iterable[str]) -> DecimalMark | None:
    """The decimal mark that these cells prove, if they prove exactly one."""
    proven: set[DecimalMark] = set()
    for cell in cells:
        if "," in cell or "." in cell:
            point, comma = _to_plain(cell, "."), _to_plain(cell, ",")
            if (point is None) != (comma is None):
                proven.add("," if point is None else ".")
    return proven.pop() if len(proven) == 1 else None


def narrow(values: Array) -> Array:
    """Floats as int64 where all are integers."""
    if np.all(np.abs(values) < EXACT_INTEGERS) and np.all(values == np.rint(values)):
        return values.astype(np.int64)
    return values


def text_array(cells: Sequence[str], place: Place) -> Array:
    """Text as an array, with "" for what is missing."""
    width = max(map(len, cells), default=1)
    if 4 * width * len(cells) > limits.TEXT_ARRAY_BYTES:
        raise InputError(
            f"{len(cells):,} cells of up to {width:,} characters pass the limit of "
            f"{limits.TEXT_ARRAY_BYTES // 2**20:,} MB for a column of text",
            place,
            "Remove the columns of long text.",
        )
    if not MISSING_TEXT.isdisjoint(cells):
        cells = ["" if cell in MISSING_TEXT else cell for cell in cells]
    return np.array(cells, dtype=f"U{max(width, 1)}")


def first_text(cells: Iterable[str]) -> tuple[int, str] | None:
    """The position and content of the first cell that keeps a column from being numeric."""
    marked: tuple[int, str] | None = None
    for row, cell in enumerate(cells):
        if not is_value(cell):
            return row, cell
        if marked is None and "," in cell:
            marked = row, cell
    return marked


def parse_numbers(cells: Sequence[str], file_mark: DecimalMark | None) -> Array | None:
    """Trimmed cells as numbers, or None where they are text. `file_mark` is what the rest of the file uses."""
    if not all(map(is_value, cells[:20])):
        return None
    if file_mark != "," and (values := _parse_plain(cells)) is not None:
        return values
    distinct = set(cells)
    mark = decimal_mark(distinct)
    if mark is None:
        mark = "," if file_mark == "," else "."
        doubtful = {cell for cell in distinct if _is_doubtful(cell, file_mark)}
        if doubtful and all(map(is_value, distinct)):
            raise AmbiguousNumber(*next((row, cell) for row, cell in enumerate(cells) if cell in doubtful))
    plain: dict[str, str] = {}
    for cell in distinct:
        if (spelling := _WORDS.get(cell.lower()) or _to_plain(cell, mark)) is None:
            return None
        plain[cell] = spelling
    return _parse_plain([plain[cell] for cell in cells])


def _is_doubtful(cell: str, file_mark: DecimalMark | None) -> bool:
    foreign_mark = "." if file_mark == "," else ","
    return foreign_mark in cell and _EITHER_WAY.fullmatch(cell.translate(_TYPOGRAPHY)) is not None


def _parse_plain(cells: Sequence[str]) -> Array | None:
    joined = "".join(cells)
    # float() would also take 1_2, and digits of other scripts.
    if "_" in joined or not joined.isascii():
        return None
    try:
        values = np.fromiter(map(float, map(_AS_NAN.get, cells, cells)), np.float64, len(cells))
    except ValueError:
        return None
    if np.any(np.abs(values) >= EXACT_INTEGERS):
        try:
            return np.array([int(cell) for cell in cells], dtype=np.int64)
        except (ValueError, OverflowError):
            return values
    return narrow(values)

"""Columns of text cells to arrays: missing values, booleans, and the ways people write numbers."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError, Place
from mhcli.tables.settings import DecimalMark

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


class Stored(str):
    """A number that a workbook or JSON holds as one, so that its point is decimal whatever the text around it uses."""

    def unmarked(self) -> str:
        """1.25 as 125e-2."""
        mantissa, _, exponent = self.partition("e")
        whole, _, fraction = mantissa.partition(".")
        return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}" if fraction else self


def unmarked(cells: Sequence[str]) -> list[str]:
    return [cell.unmarked() if isinstance(cell, Stored) else cell for cell in cells]


class AmbiguousNumber(Exception):
    """A cell such as 1,234, where nothing settles whether the mark is decimal; or one with the wrong mark."""

    def __init__(self, row: int, cell: str, declared: DecimalMark | None = None) -> None:
        self.row = row
        self.reason = f"'{cell}' is no number where read.decimal is '{declared}'" if declared else either_way(cell)


def either_way(cell: str) -> str:
    decimal, integer = cell.replace(",", "."), re.sub("[.,]", "", cell)
    own, other = ",." if "," in cell else ".,"
    return f"'{cell}' may mean {decimal} or {integer}. Set read.decimal to '{own}', or to '{other}' for thousands"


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


def text_array(cells: Sequence[str], place: Place, missing: frozenset[str] = MISSING_TEXT) -> Array:
    """Text as an array, with "" for what is missing."""
    width = max(map(len, cells), default=1)
    if 4 * width * len(cells) > limits.TEXT_ARRAY_BYTES:
        raise InputError(
            f"{len(cells):,} cells of up to {width:,} characters pass the limit of "
            f"{limits.TEXT_ARRAY_BYTES // 2**20:,} MB for a column of text",
            place,
            "Remove the columns of long text.",
        )
    return np.array(blanked(cells, missing), dtype=f"U{max(width, 1)}")


def blanked(cells: Sequence[str], marks: frozenset[str]) -> Sequence[str]:
    return cells if not marks or marks.isdisjoint(cells) else ["" if cell in marks else cell for cell in cells]


def first_text(cells: Iterable[str]) -> tuple[int, str] | None:
    """The position and content of the first cell that keeps a column from being numeric."""
    marked: tuple[int, str] | None = None
    for row, cell in enumerate(cells):
        if not is_value(cell):
            return row, cell
        if marked is None and "," in cell:
            marked = row, cell
    return marked


def parse_numbers(cells: Sequence[str], file_mark: DecimalMark | None, is_declared: bool = False) -> Array | None:
    """Trimmed cells as numbers, or None where they are text. `file_mark` is what the rest of the file uses."""
    if not all(map(is_value, cells[:20])):
        return None
    if file_mark != "," and (values := _parse_plain(cells)) is not None:
        return values
    distinct = set(cells)
    mark = file_mark if is_declared else decimal_mark(distinct)
    if mark is None:
        mark = "," if file_mark == "," else "."
        doubtful = {cell for cell in distinct if _is_doubtful(cell, file_mark)}
        if doubtful and all(map(is_value, distinct)):
            raise AmbiguousNumber(*next((row, cell) for row, cell in enumerate(cells) if cell in doubtful))
    plain: dict[str, str] = {}
    for cell in distinct:
        if (spelling := _WORDS.get(cell.lower()) or _to_plain(cell, mark)) is None:
            if is_declared and all(map(is_value, distinct)):
                wrong = (row for row, each in enumerate(cells) if is_number(each) and not _to_plain(each, mark))
                raise AmbiguousNumber(row := next(wrong), cells[row], mark)
            return None
        plain[cell] = spelling
    return _parse_plain([plain[cell] for cell in cells])


def thousands_points(cells: Sequence[str]) -> tuple[int, bool, bool] | None:
    """In numbers whose every point may mark thousands: the first such row, and two signs that it does.

    They are a number with no point, and a final zero: a program that writes 1.200 for 1.2 does not write 560.
    """
    distinct = set(cells)
    pointed = {cell for cell in distinct if "." in cell}
    if not pointed or not all(_EITHER_WAY.fullmatch(cell.translate(_TYPOGRAPHY)) for cell in pointed):
        return None
    has_bare = any(cell.lstrip("+-0").isdigit() for cell in distinct - pointed)
    return next(row for row, cell in enumerate(cells) if "." in cell), has_bare, any(c[-1] == "0" for c in pointed)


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

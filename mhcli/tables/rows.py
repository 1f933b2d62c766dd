"""Delimited text to rows of trimmed cells, with the separator found from the text itself."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from mhcli import limits
from mhcli.errors import InputError, Place
from mhcli.tables.cells import is_number

SAMPLE_ROWS = 200
# On a tie the earlier wins: beside any other separator, commas are probably decimal marks.
_DELIMITERS = "\t;|,"
_DECLARED = re.compile(r'"?sep=([^\w\n"])"?[,;\t]*\n', re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+−-]?[0-9][0-9.]*(,[0-9]+)?([eE][+-]?[0-9]+)?|NA|NaN|")
_NO_DELIMITER = "\x1f"


class Row(NamedTuple):
    """The cells of one row, and the line where it starts. An empty line has no cells."""

    line: int
    cells: list[str]

    def place(self, origin: str) -> Place:
        """Line 0 stands for a row that has none."""
        return Place(origin, self.line or None)


def split_rows(text: str, delimiter: str, origin: str, is_complete: bool = True) -> Iterator[Row]:
    """Every row of the text, blank ones too. Only the `is_complete` of a file must close its last quotation."""
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        for line in io.StringIO(text):
            if delimiter == " ":
                line = line.replace("\t", " ").strip() + "\n"
            yield "\n" if line.lstrip(" ") in ("\n", "") else line
        ended = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if len(cells) > limits.TABLE_COLUMNS:
                raise InputError(f"more than the limit of {limits.TABLE_COLUMNS:,} columns", Place(origin, line))
            if ended and is_complete:  # the reader asked for another line to finish this row
                raise InputError("a quotation mark is never closed", Place(origin, line))
            yield Row(line, list(map(str.strip, cells)))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError("a cell is too long, or a quotation mark is never closed", Place(origin, line)) from None


def head_of(text: str) -> str:
    """Enough of a text to judge its layout by: a sample of rows, fewer if they are very long."""
    end = rows = 0
    while rows < SAMPLE_ROWS and (rows < 10 or end < 100_000):
        rows += text[end : end + 1] not in ("#", "\n")
        end = text.find("\n", end) + 1
        if end == 0:
            return text
    return text[:end]


def find_delimiter(text: str) -> tuple[str, str]:
    """The separator, and the text with Excel's `sep=` line blanked."""
    if declared := _DECLARED.match(text):
        return declared[1], text[declared.end() - 1 :]
    lines = [line for line in head_of(text).split("\n") if line.strip() and not line.startswith("#")]
    shapes = {delimiter: _usual_width(lines, delimiter) for delimiter in _DELIMITERS}
    splitting = [delimiter for delimiter in _DELIMITERS if shapes[delimiter][0] > 1]
    if splitting:
        best = max(splitting, key=lambda delimiter: shapes[delimiter][1])
        return _NO_DELIMITER if best == "," and _is_one_column_of_decimals(lines) else best, text
    if _is_aligned_with_spaces(lines):
        return " ", text
    # A header that splits, over rows that mostly don't, is a broken table and must not pass as one column.
    in_header = [delimiter for delimiter in _DELIMITERS if lines and _usual_width(lines[:1], delimiter)[0] > 1]
    if in_header and " " not in lines[0].strip():
        return in_header[0], text
    return _NO_DELIMITER, text


def _cells(lines: list[str], delimiter: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line.split(delimiter) for line in lines]


def _usual_width(lines: list[str], delimiter: str) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    counts = Counter(map(len, _cells(lines, delimiter)))
    return max(counts.items(), key=lambda item: (item[1], item[0]), default=(1, 0))


def _is_one_column_of_decimals(lines: list[str]) -> bool:
    numeric = [_DECIMAL_COMMA.fullmatch(line.strip()) is not None for line in lines]
    first = numeric.index(True) if True in numeric else 0
    return first > 0 and all(numeric[first:]) and _usual_width([lines[first - 1]], ",")[0] == 1


def _is_aligned_with_spaces(lines: list[str]) -> bool:
    rows = _cells([line.replace("\t", " ").strip() for line in lines], " ")
    if len(rows) < 2 or len(rows[-1]) < 2:
        return False
    if len(rows[0]) == 1 and all(is_number(line.strip()) for line in lines[1:]):
        return False  # one column, with spaces between the thousands
    numbers = sum(is_number(cell) or "/" in cell for cell in rows[-1])
    body = rows[len(rows) // 2 :]
    if numbers > 1 and all(len(row) == len(rows[-1]) for row in body):
        return True
    same_width = all(len(row) == len(rows[-1]) for row in rows[1:])
    return same_width and (lines[1].startswith('"') or (numbers > 0 and len(rows[0]) == len(rows[-1])))

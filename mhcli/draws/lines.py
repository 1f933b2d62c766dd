"""Lines of numbers, as samplers write them."""

import csv
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError, Place
from mhcli.text import counted

_COMPARED_LINES = 200
_SPREADSHEET_ERRORS = ("#DIV/0!", "#N/A", "#NAME?", "#NUM!", "#REF!", "#VALUE!")


def content(lines: Sequence[str], first_line: int = 1) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor comments, with their numbers."""
    return ((number, line) for number, line in enumerate(lines, first_line) if line.strip() and not is_comment(line))


def is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not line.startswith(_SPREADSHEET_ERRORS)


def delimiter_of(line: str) -> str | None:
    """None stands for any run of blanks."""
    return next((mark for mark in ";\t," if mark in line.strip() and (mark != "\t" or "," in line)), None)


def is_float(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return cell.isascii() and "_" not in cell


def numeric_rows(lines: Sequence[str], origin: str, delimiter: str | None = None, first_line: int = 1) -> Array:
    """A matrix with a row for each line of content."""
    numbered = list(content(lines, first_line))
    if not numbered:
        raise InputError("this file holds no draws", Place(origin))
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.loadtxt([line for _, line in numbered], delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        pass
    rows: list[list[float]] = []
    for number, line in numbered:
        cells = ["nan" if cell.strip() == "NA" else cell.strip() for cell in line.split(delimiter)]
        if rows and len(cells) != len(rows[0]):
            message = f"this line has {counted(len(cells), 'value')}, and those above have {len(rows[0])}"
            raise InputError(message, Place(origin, number))
        if (bad := next((cell for cell in cells if not is_float(cell)), None)) is not None:
            raise InputError(f"'{bad[:40]}' is not a number", Place(origin, number))
        rows.append(list(map(float, cells)))
    return np.array(rows)


def without_cut_line(text: str, origin: str, notes: list[str]) -> str:
    """The text without its last line, if a killed run left that unfinished."""
    end = len(text) - text.endswith("\n")
    start = text.rfind("\n", 0, end) + 1
    last = text[start:end]
    above = [line for _, line in content(_lines_before(text, start))]
    if len(above) < 2 or not last.strip() or last.lstrip()[0] not in "+-.0123456789":
        return text
    delimiter = delimiter_of(above[-1])
    cells, usual = _cells(last, delimiter), _cells(above[-1], delimiter)
    is_cut = len(cells) < len(usual) == len(_cells(above[-2], delimiter))
    if end == len(text) and len(cells) == len(usual) and is_float(usual[-1]):
        # Many editors leave out the final line break, so that alone proves nothing. A stunted last number does.
        widths = [len(line.rsplit(delimiter, 1)[-1].strip()) for line in above[1:]]
        is_stunted = len(widths) >= 20 and len(cells[-1]) < min(widths)
        is_cut = is_stunted or (not is_float(cells[-1]) and cells[-1][-1:] in ("", "e", "E", "+", "-", "."))
    if not is_cut:
        return text
    notes.append(f"{Place(origin, text.count(chr(10), 0, start) + 1)}: left out the last line, which is cut off")
    return text[:start]


def _lines_before(text: str, end: int) -> list[str]:
    start = end
    for _ in range(_COMPARED_LINES):
        start = text.rfind("\n", 0, max(start - 1, 0)) + 1
    return text[start:end].split("\n")


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None and "\t" in line.strip():
        return [cell.strip() for cell in line.split("\t")]
    if delimiter is None or '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        return next(csv.reader([line], delimiter=delimiter))
    except csv.Error:
        return [line]

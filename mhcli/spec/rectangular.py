"""The rectangular form of data in BUGS: a header such as `x[] y[,1] y[,2]`, rows of numbers, and END."""

import math
import re
from typing import Any

import numpy as np

from mhcli.errors import InputError, Place
from mhcli.spec.document import Marks
from mhcli.spec.rdump import read_rdump
from mhcli.spec.values import check_size
from mhcli.tables.cells import is_plain_number

_COLUMN = re.compile(r"([^\W\d][\w.]*)\[ *((?:, *\d{1,9} *)*)\]")

_Column = tuple[str, tuple[int, ...]]


def read_rectangular(text: str, start: int, origin: str, notes: list[str]) -> tuple[dict[str, Any], Marks]:
    """Any number of tables from `start` on. A `list(...)` may come before them."""
    values, marks = read_rdump(text[:start], origin, notes) if "(" in re.sub("#.*", "", text[:start]) else ({}, None)
    parts = dict(marks.parts or {}) if marks else {}
    columns: dict[_Column, list[tuple[int, float]]] = {}
    header: list[_Column] = []
    cells: list[tuple[int, float]] = []

    def close(line: int) -> None:
        if not cells or len(cells) % len(header):
            problem = f"{len(cells):,} values do not fill rows of {len(header)} columns"
            raise InputError(problem, Place(origin, line), "Write NA for a missing value.")
        columns.update({column: cells[k :: len(header)] for k, column in enumerate(header)})
        del header[:], cells[:]

    line = 0
    for line, content in enumerate(text[start:].rstrip().split("\n"), start=text.count("\n", 0, start) + 1):
        content, place = content.partition("#")[0].replace("−", "-").strip(), Place(origin, line)
        if content and not cells and not _COLUMN.sub("", content).strip():
            for name, indices in _COLUMN.findall(content):
                column = name, tuple(int(index) - 1 for index in indices.split(",")[1:])
                if column in columns or column in header or name in values:
                    raise InputError(f"'{name}[{indices}]' is given twice", place)
                header.append(column)
            continue
        for word in content.split():
            if word == "END" and header:
                close(line)
            elif header and (word == "NA" or is_plain_number(word)):
                cells.append((line, math.nan if word == "NA" else float(word)))
            else:
                expected = "a number, NA or END" if header else "a header such as x[] y[,1]"
                raise InputError(f"expected {expected}, but found {word[:30]!r}", place)
    if header:
        close(line)
        notes.append(f"{origin}:{line}: the table has no END, so it may be cut short")
    for name in dict.fromkeys(name for name, _ in columns):
        own = {indices: column for (other, indices), column in columns.items() if other == name}
        lines = [line for line, _ in next(iter(own.values()))]
        values[name] = _array(name, own, Place(origin, lines[0]))
        parts[name] = Marks(origin, lines[0], {row: Marks(origin, line) for row, line in enumerate(lines)})
    return values, Marks(origin, None, parts)


def _array(name: str, columns: dict[tuple[int, ...], list[tuple[int, float]]], place: Place) -> list[Any]:
    """As in BUGS, what no column gives is missing."""
    if len({(len(indices), len(column)) for indices, column in columns.items()}) > 1:
        raise InputError(f"the columns of '{name}' differ in their numbers of indices or of rows", place)
    if any(index < 0 for indices in columns for index in indices) or len(next(iter(columns))) > 30:
        raise InputError(f"the indices of '{name}' must count from 1, and be at most 30", place)
    shape = (len(next(iter(columns.values()))), *(max(axis) + 1 for axis in zip(*columns, strict=True)))
    check_size(math.prod(shape), name, place)
    array = np.full(shape, np.nan)
    for indices, column in columns.items():
        array.T[indices[::-1]] = [value for _, value in column]
    return list(array.tolist())

"""Aligned tables of plain text. Importing a table library would take longer than a short run's sampling."""

import math
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TextIO

from mhcli.cli.output import emit, styled, wants_colour
from mhcli.text import plain, printable

GAP = 2


class Cell(NamedTuple):
    """Text with a style of `output.styled`."""

    text: str
    style: str = ""


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], file: TextIO | None = None, *, align: str | None = None
) -> None:
    """Print a table. See `table_text`."""
    emit(table_text(header, rows, align=align, colour=wants_colour(file)), file)


def table_text(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, align: str | None = None, colour: bool = False
) -> str:
    """Lay out cells that are text, numbers (shown to 6 digits), None or `Cell`.

    `align` has a '<' or '>' for each column. Without it, columns that hold numbers go right and the rest left.
    """
    body = list(rows)
    if align is None:
        numeric = (any(isinstance(plain(row[k]), int | float) for row in body) for k in range(len(header)))
        align = "".join(">" if flag else "<" for flag in numeric)
    cells = [[Cell(printable(name), "bold") for name in header], *([_cell(value) for value in row] for row in body)]
    widths = [max(width_of(cell.text) for cell in column) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        parts = []
        for cell, width, side in zip(row, widths, align, strict=True):
            text, padding = styled(cell.text, cell.style, colour), " " * (width - width_of(cell.text))
            parts.append(text + padding if side == "<" else padding + text)
        lines.append((" " * GAP).join(parts).rstrip() + "\n")
    return "".join(lines)


def width_of(text: str) -> int:
    """The columns that printable text takes in a terminal."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _cell(value: object) -> Cell:
    if isinstance(value, Cell):
        return Cell(printable(value.text), value.style)
    if isinstance(value, float):
        return Cell("-" if math.isnan(value) else f"{value:.6g}")
    if isinstance(value, bool):
        return Cell("yes" if value else "no")
    return Cell("-" if value is None else printable(str(value)))

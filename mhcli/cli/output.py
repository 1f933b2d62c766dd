"""What every command prints with: results to standard output, notes to standard error."""

import math
import os
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from enum import StrEnum
from typing import Annotated, NamedTuple, TextIO

import typer

from mhcli.text import csv_text, json_text, plain, printable, printable_lines

_STYLES = {"bold": 1, "dim": 2, "red": 31, "green": 32, "yellow": 33, "cyan": 36}
GAP = 2


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


FormatOption = Annotated[Format, typer.Option("--format", help="How to print the results.", case_sensitive=False)]


def emit(text: str, file: TextIO | None = None) -> None:
    """Write text as it is. A closed pipe drops it, so that `| head` can't change a command's verdict."""
    stream = file or sys.stdout
    with suppress(BrokenPipeError):
        stream.write(text)
        stream.flush()


def note(text: str) -> None:
    """Tell the user something on standard error."""
    with suppress(OSError):
        emit(printable_lines(text) + "\n", sys.stderr)


def print_json(value: object, file: TextIO | None = None) -> None:
    """Print strict JSON. NumPy values are welcome; NaN and infinities become null."""
    emit(json_text(value), file)


def print_csv(header: Sequence[str], rows: Iterable[Sequence[object]], file: TextIO | None = None) -> None:
    """Print CSV whose cells no spreadsheet takes for formulas."""
    emit(csv_text(header, rows), file)


def wants_colour(file: TextIO | None = None) -> bool:
    """Colour goes only to a terminal, and not where NO_COLOR is set."""
    return (file or sys.stdout).isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def styled(text: str, style: str, colour: bool) -> str:
    """The text in a style such as 'bold red', if colour is on."""
    if not (colour and style and text):
        return text
    return f"\x1b[{';'.join(str(_STYLES[word]) for word in style.split())}m{text}\x1b[0m"


class Cell(NamedTuple):
    """Text with a style of `output.styled`."""

    text: str
    style: str = ""


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], file: TextIO | None = None, *, align: str | None = None
) -> None:
    """Print a table. See `table_text`."""
    emit(table_text(header, rows, align=align, colour=wants_colour(file)), file)


# Importing a table library would take longer than a short run's sampling.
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
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf") or c == "\u00ad")
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in spacing)


def _cell(value: object) -> Cell:
    if isinstance(value, Cell):
        return Cell(printable(value.text), value.style)
    if isinstance(value, float):
        return Cell("-" if math.isnan(value) else f"{value:.6g}")
    if isinstance(value, bool):
        return Cell("yes" if value else "no")
    return Cell("-" if value is None else printable(str(value)))

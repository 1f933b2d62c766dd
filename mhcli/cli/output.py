"""What every command prints with: results to standard output, notes to standard error."""

import os
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from enum import StrEnum
from typing import Annotated, TextIO

import typer

from mhcli.layout import table_text
from mhcli.text import csv_text, json_text, printable_lines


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


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], file: TextIO | None = None, *, align: str | None = None
) -> None:
    """Print a table. See `table_text`."""
    emit(table_text(header, rows, align=align, colour=wants_colour(file)), file)

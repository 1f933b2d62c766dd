"""A table, and how each column of cells becomes an array."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError, Place
from mhcli.tables import cells
from mhcli.tables.layout import Header
from mhcli.tables.rows import Row
from mhcli.tables.settings import DecimalMark, Settings
from mhcli.tables.workbook import Uncalculated

_RECALCULATE = "Recalculate the workbook in a spreadsheet program, and save it again"


@dataclass
class Table:
    """Columns of int64, of float64 with NaN for missing, or of text with "" for missing."""

    columns: dict[str, Array]
    notes: list[str]
    header_line: int
    lines: Sequence[int]
    # Columns left as text because their numbers can be read in two ways, each with the reason.
    ambiguous: dict[str, str] = field(default_factory=dict)
    # What to tell whoever uses a column that was read in the likelier of two ways.
    doubts: dict[str, str] = field(default_factory=dict)
    # Each column's cells as they were written. Few are ever asked for.
    written: dict[str, Callable[[], list[str]]] = field(default_factory=dict)

    def line(self, row: int) -> int:
        """The line of the file that holds a row, counted from 0."""
        return self.lines[row]


@dataclass(frozen=True)
class Notation:
    """How a file writes its numbers. A workbook has no delimiter."""

    mark: DecimalMark | None
    delimiter: str | None
    settings: Settings

    @staticmethod
    def of(sample: list[Row], delimiter: str | None, settings: Settings) -> "Notation":
        texts = (cell for row in sample for cell in row.cells if not isinstance(cell, cells.Stored))
        marked = [cell for cell in texts if "," in cell or "." in cell]
        mark = settings.decimal or cells.decimal_mark(marked)
        # Semicolons are what spreadsheets use where the comma is the decimal mark.
        if mark is None and delimiter == ";" and any("," in cell and cells.is_number(cell) for cell in marked):
            mark = ","
        return Notation(mark, delimiter, settings)


def fill(table: Table, header: Header, columns: list[list[str] | Array], notation: Notation, origin: str) -> Table:
    place = Place(origin, header.line)
    if not table.lines:
        raise InputError("the table has a header but no rows", place)
    if len(table.lines) > limits.ARRAY_ELEMENTS:
        raise InputError(f"the table has more than the limit of {limits.ARRAY_ELEMENTS:,} rows", place)
    for index, (name, column) in enumerate(zip(header.names, columns, strict=True)):
        if not name:
            if index and (not isinstance(column, list) or any(column)):
                table.notes.append(f"{place}: skipped column {index + 1}, which has no name")
        elif isinstance(column, list):
            table.written[name] = partial(str.split, "\0".join(column), "\0")  # far smaller than the list
            table.columns[name] = _convert(table, name, column, notation, origin)
        else:
            table.columns[name] = column
    if notation.mark == "," and not notation.settings.decimal:
        table.notes.append(f"{origin}: read commas in numbers as decimal marks; read.decimal can say otherwise")
    return table


def _convert(table: Table, name: str, column: Sequence[str], notation: Notation, origin: str) -> Array:
    numbers = column = cells.blanked(column, notation.settings.missing(name))
    if notation.delimiter is None:
        _check_formulas(table, name, column, origin)
        numbers = cells.unmarked(column)
    try:
        values = cells.parse_numbers(numbers, notation.mark, notation.settings.decimal is not None)
    except cells.AmbiguousNumber as doubt:
        table.ambiguous[name] = f"{origin}:{table.line(doubt.row)}: {doubt.reason}"
        values = None
    if values is not None and notation.mark is None and (found := cells.thousands_points(numbers)):
        row, has_bare, has_zero = found
        reason = f"{origin}:{table.line(row)}: {cells.either_way(numbers[row])}"
        if has_bare and has_zero and notation.delimiter != ",":
            table.ambiguous[name] = reason
        elif has_bare or notation.delimiter in (";", None):
            table.doubts[name] = f"{reason}. It is read as the first."
    if values is None or name in table.ambiguous:
        return cells.text_array(column, Place(origin, table.header_line))
    return values


def _check_formulas(table: Table, name: str, column: Sequence[str], origin: str) -> None:
    for row, cell in enumerate(column):
        if isinstance(cell, Uncalculated):
            at = f"{origin}:{table.line(row)}"
            if cell.is_certain:
                table.ambiguous[name] = f"{at}: its formulas were never calculated, and are stored as 0. {_RECALCULATE}"
            else:
                table.doubts[name] = f"{at}: every formula in '{name}' is stored as 0. {_RECALCULATE} if that is wrong."
            return

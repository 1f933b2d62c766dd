"""A table's named columns, from delimited text or a workbook."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError, Place
from mhcli.tables import cells
from mhcli.tables.files import ZIP_SIGNATURE, decode
from mhcli.tables.layout import Header, body_rows, find_header, has_units_row, is_comment, is_total
from mhcli.tables.rows import SAMPLE_ROWS, Row, find_delimiter, head_of, split_rows

# The decimal mark of a file as a whole, where it shows one.
Mark: TypeAlias = cells.DecimalMark | None


@dataclass
class Table:
    """Columns of int64, of float64 with NaN for missing, or of text with "" for missing."""

    columns: dict[str, Array]
    notes: list[str]
    header_line: int
    lines: Sequence[int]
    # Columns left as text because their numbers can be read in two ways, each with the reason.
    ambiguous: dict[str, str] = field(default_factory=dict)

    def line(self, row: int) -> int:
        """The line of the file that holds a row, counted from 0."""
        return self.lines[row]


def read_table(raw: bytes, origin: str) -> Table:
    """Read CSV, TSV and their kin, or an .xlsx workbook."""
    notes: list[str] = []
    if raw.startswith(ZIP_SIGNATURE):
        from mhcli.tables.workbook import read_sheet

        rows = read_sheet(raw, origin, notes)
        return _from_rows(rows, find_header(rows[:SAMPLE_ROWS], origin, notes), ".", origin, notes)
    return parse_table(decode(raw, origin, notes), origin, notes)


def read_rows(raw: bytes, origin: str, notes: list[str]) -> list[Row]:
    """The rows of a file that need not have a header, without comments."""
    if raw.startswith(ZIP_SIGNATURE):
        from mhcli.tables.workbook import read_sheet

        rows = read_sheet(raw, origin, notes)
    else:
        delimiter, text = find_delimiter(decode(raw, origin, notes))
        rows = list(split_rows(text, delimiter, origin))
    return [row for row in rows if not is_comment(row)]


def parse_table(text: str, origin: str, notes: list[str]) -> Table:
    """Read delimited text that is already decoded."""
    delimiter, text = find_delimiter(text)
    head = head_of(text)
    sample = list(split_rows(head, delimiter, origin, is_complete=len(head) == len(text)))
    if not any(any(row.cells) and not is_comment(row) for row in sample):
        sample = list(split_rows(text, delimiter, origin))
    header = find_header(sample, origin, notes)
    below = sample[header.index + 1 :]
    mark = _file_mark([row for row in below if not is_comment(row)], delimiter)
    table = _from_regular_text(text, delimiter, header, below, mark, origin, notes)
    return table or _from_rows(list(split_rows(text, delimiter, origin)), header, mark, origin, notes)


def _from_rows(rows: list[Row], header: Header, mark: Mark, origin: str, notes: list[str]) -> Table:
    body = body_rows(rows, header, origin, notes)
    columns: list[list[str] | Array] = [[row.cells[index] for row in body] for index in range(len(header.names))]
    table = Table({}, notes, header.line, [row.line for row in body])
    return _fill(table, header, columns, mark, origin)


def _from_regular_text(
    text: str, delimiter: str, header: Header, sample: list[Row], mark: Mark, origin: str, notes: list[str]
) -> Table | None:
    """NumPy's reader, several times faster than the general one, for a text whose rows are full and one to a line."""
    width = len(header.names)
    sample = [row for row in sample if row.cells and not is_comment(row)]
    if not sample or delimiter == " " or any(len(row.cells) != width for row in sample) or has_units_row(sample[:20]):
        return None
    start = 0
    for _ in range(header.line):
        start = text.index("\n", start) + 1
    body = text[start:].rstrip("\n")
    lines: Sequence[int] = range(header.line + 1, header.line + body.count("\n") + 2)
    has_gaps = body.startswith(("\n", "#")) or "\n\n" in body or ("#" in body and "\n#" in body)
    if has_gaps and sum(map(bool, header.names)) > 1:
        texts = body.split("\n")
        kept = [index for index, line in enumerate(texts) if line[:2] not in ("", "#", "# ", "##")]
        body, lines = "\n".join([texts[index] for index in kept]), [lines[index] for index in kept]
        has_gaps = body.startswith("#") or "\n#" in body
    if has_gaps or ('"' in body and ' "' in body) or is_total(body[body.rfind("\n") + 1 :].partition(delimiter)[0]):
        return None
    numeric = [mark != "," and all(cells.is_plain_number(row.cells[k]) for row in sample) for k in range(width)]
    columns = _load_columns(body, delimiter, numeric, len(lines))
    if columns is None and any(numeric):
        columns = _load_columns(body, delimiter, [False] * width, len(lines))
    if columns is None or _has_row_to_skip(columns, header):
        return None
    return _fill(Table({}, notes, header.line, lines), header, columns, mark, origin)


def _load_columns(body: str, delimiter: str, numeric: list[bool], count: int) -> list[list[str] | Array] | None:
    layout = np.dtype([(f"f{index}", "f8" if number else "O") for index, number in enumerate(numeric)])
    if not body.strip() or count * len(numeric) > len(body) + 1:
        return None
    try:
        records = np.loadtxt(io.StringIO(body), layout, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
    except ValueError:
        return None
    if len(records) != count or body.count('"') % 2:
        return None
    columns: list[list[str] | Array] = []
    for index, number in enumerate(numeric):
        values = np.ascontiguousarray(records[f"f{index}"])
        if number and np.all(values == np.rint(values)) and np.any(np.abs(values) >= cells.EXACT_INTEGERS):
            return None  # long identifiers, whose last digits a float has lost
        columns.append(cells.narrow(values) if number else list(map(str.strip, values.tolist())))
    return columns


def _has_row_to_skip(columns: list[list[str] | Array], header: Header) -> bool:
    """Whether there may be a row of empty cells or a second header."""
    texts = [(name, column) for name, column in zip(header.names, columns, strict=True) if isinstance(column, list)]
    if len(texts) == len(columns) and all("" in column for _, column in texts):
        return True
    return bool(texts) and all(name in column for name, column in texts)


def _file_mark(sample: list[Row], delimiter: str) -> Mark:
    marked = [cell for row in sample for cell in row.cells if "," in cell or "." in cell]
    if not any("," in cell and cells.is_number(cell) for cell in marked):
        return None
    # Semicolons are what spreadsheets use where the comma is the decimal mark.
    return cells.decimal_mark(marked) or ("," if delimiter == ";" else None)


def _fill(table: Table, header: Header, columns: list[list[str] | Array], mark: Mark, origin: str) -> Table:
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
            table.columns[name] = _convert(table, name, column, mark, origin)
        else:
            table.columns[name] = column
    if mark == ",":
        table.notes.append(f"{origin}: read commas in numbers as decimal marks")
    return table


def _convert(table: Table, name: str, column: list[str], mark: Mark, origin: str) -> Array:
    try:
        values = cells.parse_numbers(column, mark)
    except cells.AmbiguousNumber as doubt:
        table.ambiguous[name] = f"{origin}:{table.line(doubt.row)}: {doubt.reason}"
        values = None
    return cells.text_array(column, Place(origin, table.header_line)) if values is None else values

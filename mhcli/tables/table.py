"""A table's named columns, from delimited text or a workbook."""

import io
import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from mhcli.arrays import Array
from mhcli.tables import cells
from mhcli.tables.columns import Notation, Table, fill
from mhcli.tables.files import ZIP_SIGNATURE, decode
from mhcli.tables.layout import Header, body_rows, find_header, has_units_row, is_comment, is_total
from mhcli.tables.rows import SAMPLE_ROWS, Row, find_delimiter, head_of, split_rows
from mhcli.tables.settings import UNSAID, Settings
from mhcli.tables.workbook import read_sheet, refuse_uncalculated

_THREE_DECIMALS = re.compile(r"\.[0-9]{3}(?![0-9])")


def read_table(raw: bytes, origin: str, settings: Settings = UNSAID) -> Table:
    """Read CSV, TSV and their kin, or an .xlsx workbook."""
    notes: list[str] = []
    if raw.startswith(ZIP_SIGNATURE):
        rows = read_sheet(raw, origin, notes, settings.sheet)
        header = find_header(rows[:SAMPLE_ROWS], origin, notes)
        notation = Notation.of(rows[header.index + 1 : SAMPLE_ROWS], None, settings)
        return _from_rows(rows, header, notation, origin, notes)
    return parse_table(decode(raw, origin, notes, settings.encoding), origin, notes, settings)


def read_rows(raw: bytes, origin: str, notes: list[str]) -> list[Row]:
    """The rows of a file that need not have a header, without comments."""
    if raw.startswith(ZIP_SIGNATURE):
        rows = read_sheet(raw, origin, notes)
        refuse_uncalculated(rows, origin)
    else:
        delimiter, text = find_delimiter(decode(raw, origin, notes))
        rows = list(split_rows(text, delimiter, origin))
    return [row for row in rows if not is_comment(row)]


def parse_table(text: str, origin: str, notes: list[str], settings: Settings = UNSAID) -> Table:
    """Read delimited text that is already decoded."""
    delimiter, text = find_delimiter(text)
    head = head_of(text)
    sample = list(split_rows(head, delimiter, origin, is_complete=len(head) == len(text)))
    if not any(any(row.cells) and not is_comment(row) for row in sample):
        sample = list(split_rows(text, delimiter, origin))
    header = find_header(sample, origin, notes)
    below = sample[header.index + 1 :]
    notation = Notation.of([row for row in below if not is_comment(row)], delimiter, settings)
    table = _from_regular_text(text, delimiter, header, below, notation, origin, notes)
    return table or _from_rows(list(split_rows(text, delimiter, origin)), header, notation, origin, notes)


def _from_rows(rows: list[Row], header: Header, notation: Notation, origin: str, notes: list[str]) -> Table:
    body = body_rows(rows, header, origin, notes, notation.settings.missing(None))
    columns: list[list[str] | Array] = [[row.cells[index] for row in body] for index in range(len(header.names))]
    return fill(Table({}, notes, header.line, [row.line for row in body]), header, columns, notation, origin)


def _from_regular_text(
    text: str, delimiter: str, header: Header, sample: list[Row], notation: Notation, origin: str, notes: list[str]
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
    # Points that may mark thousands are judged from the cells' text.
    is_plain = notation.mark == "." or (notation.mark is None and not _THREE_DECIMALS.search(body))
    numeric = [is_plain and all(cells.is_plain_number(row.cells[k]) for row in sample) for k in range(width)]
    columns = _load_columns(body, delimiter, numeric, len(lines))
    if columns is None and any(numeric):
        columns = _load_columns(body, delimiter, [False] * width, len(lines))
    if columns is None or _has_row_to_skip(columns, header):
        return None
    written = {name: partial(_column_text, body, delimiter, k) for k, name in enumerate(header.names) if name}
    return fill(Table({}, notes, header.line, lines, written=dict(written)), header, columns, notation, origin)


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


def _column_text(body: str, delimiter: str, index: int) -> list[str]:
    column = np.loadtxt(io.StringIO(body), "O", None, delimiter, usecols=index, ndmin=1, quotechar='"')
    return list(map(str.strip, column.tolist()))


def _has_row_to_skip(columns: list[list[str] | Array], header: Header) -> bool:
    """Whether there may be a row of empty cells or a second header."""
    texts = [(name, column) for name, column in zip(header.names, columns, strict=True) if isinstance(column, list)]
    if len(texts) == len(columns) and all("" in column for _, column in texts):
        return True
    return bool(texts) and all(name in column for name, column in texts)

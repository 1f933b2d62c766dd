"""Where a table lies among its rows: titles, the header, comments, blank rows and footers."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mhcli.errors import InputError, Place
from mhcli.tables.cells import AmbiguousNumber, blanked, is_number, is_value, parse_numbers
from mhcli.tables.rows import Row
from mhcli.text import shortened

_TITLE_ROWS = 20
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
# What stands among measurements without being a number: a bound, a flagged figure, or a word for no result.
_READING = re.compile(
    r"[<>≤≥~≈]=? ?(.*[0-9].*|[a-z]{2,4})|[(+-]?[0-9][0-9.,]* ?[%*?+)a-c]+|[-–—.?*_]+"
    r"|n[./]?[ads]\.?|b[dq]l|b?lo[dq]|tntc|trace|neg(ative)?|missing|unknown|absent|refused|not [a-z]+",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Header:
    """The names of the columns, with "" for one that has none, and the header's position among the rows."""

    names: list[str]
    index: int
    line: int


def is_comment(row: Row) -> bool:
    """Whether a row is a `#` remark. `#1,5` and `#N/A,5` are data."""
    first = row.cells[0] if row.cells else ""
    if not first.startswith("#") or first[1:2].isdigit() or first.endswith(("N/A", "!", "?")):
        return False
    return first[1:2] in (" ", "#", "") or (not any(row.cells[1:]) and " " in first)


def _filled(row: Row) -> int:
    """How many names a row would give. An empty corner counts, as it heads the row names."""
    filled = sum(map(bool, row.cells))
    return filled + (filled > 0 and not row.cells[0])


def find_header(rows: list[Row], origin: str, notes: list[str]) -> Header:
    """Find the header among the first rows of a table."""
    content = [index for index, row in enumerate(rows) if any(row.cells) and not is_comment(row)]
    if not content:
        raise InputError("the file is empty", Place(origin))
    position = _header_position([rows[index] for index in content])
    index = content[position]
    names = rows[index].cells
    below = [rows[other] for other in content[position + 1 :]]
    is_numbers = all(map(is_value, names)) and any(map(is_number, names))
    if behind_hash := _header_behind_hash(rows, content):
        index, names = behind_hash
        below = [rows[other] for other in content]
        if not all(map(is_value, below[0].cells)):
            notes.append(f"{origin}:{rows[index].line}: took this line as the header, though it starts with #")
    elif is_numbers:
        hint = "Add a first line that names the columns."
        raise InputError("the table has no header: its first row is numbers", Place(origin, rows[index].line), hint)
    elif position:
        notes.append(f"{origin}:{rows[index].line}: took this line as the header, and skipped the text above it")
    if _has_unnamed_row_names(names, below):
        names = ["", *names]
    names = [" ".join(name.split()) for name in names]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise InputError(f"two columns are named '{repeated[0]}'", Place(origin, rows[index].line), "Rename one.")
    return Header(names, index, rows[index].line)


def _header_behind_hash(rows: list[Row], content: list[int]) -> tuple[int, list[str]] | None:
    """The position and names of a seeming comment that heads the columns, where the next row is plainly data."""
    first, *rest = (rows[index].cells for index in content[:_TITLE_ROWS])
    is_numbers = all(map(is_value, first)) and any(map(is_number, first))
    remarks = [index for index in range(content[0]) if is_comment(rows[index])]
    if not remarks:
        return None
    above = rows[remarks[-1]].cells
    if len(above) == len(first) + 1 and above[0] == "#":
        above = above[1:]
    if len(above) != len(first) or (len(first) == 1 and not is_numbers):
        return None
    # numpy.savetxt puts "# " before the first name, but in "# of cases" it is part of that.
    own = above[0] if above[0] == "#" or above[0].startswith("# of ") else above[0].lstrip("# ")
    if is_numbers:
        return remarks[-1], [own, *above[1:]]
    # A header may have numbers, such as years, but its comment does not have a name for each.
    same_width = [row for row in rest if len(row) == len(first)]
    if not all(above) or any(map(is_number, above)) or len(same_width) < len(rest) / 2:
        return None
    measured = [k for k in range(len(first)) if same_width and all(_is_measurement(row[k]) for row in same_width)]
    if measured:
        is_data = all(_is_measurement(first[k]) for k in measured) and any(first[k] for k in measured)
    else:
        is_data = above[0] == "#" or any(first[k] == row[k] != "" for row in same_width for k in range(len(first)))
    return (remarks[-1], [own, *above[1:]]) if is_data else None


def _is_measurement(cell: str) -> bool:
    return is_value(cell) or (len(cell) < 40 and _READING.fullmatch(cell) is not None)


def _header_position(rows: list[Row]) -> int:
    top = rows[:_TITLE_ROWS]
    usual = Counter(sum(map(bool, row.cells)) for row in rows[len(rows) // 2 :]).most_common(1)[0][0]
    numeric = [
        any(map(is_number, row.cells[:50])) and (2 * _filled(row) > usual or all(map(is_value, row.cells)))
        for row in top
    ]
    if numeric[0] and all(map(is_value, top[0].cells)):
        return 0
    # A title may hold a number too, so the data start where rows with numbers follow one another.
    start = next((i for i in range(1, len(top)) if all(numeric[i : i + 2]) and _is_below_header(top, i)), None)
    candidates = top[:start]
    width = min(max(map(_filled, candidates)), usual)
    widest = [position for position, row in enumerate(candidates) if _filled(row) >= width]
    if start is None or not all(any(map(is_value, row.cells[:50])) for row in rows[start : start + _TITLE_ROWS]):
        return widest[0]
    # Of several rows of text above the numbers, the header is the one that reads most like names.
    named = [position for position in widest if not any(map(is_value, filter(None, top[position].cells)))] or widest
    named = [position for position in named if not _is_data_like(top[position], top[start])] or widest[:1]
    after_gap = [position for position in named if position and top[position].line > top[position - 1].line + 1]
    named = [position for position in named if position >= max(after_gap, default=0)]
    return min(named, key=lambda position: _likeness_to_prose(top[position]))


def _is_data_like(row: Row, model: Row) -> bool:
    """Whether it has such as <0.5 wherever a row of data has a number, and in no place a plain number."""
    cells = [cell for cell, other in zip(row.cells, model.cells, strict=False) if is_number(other)]
    return all(map(_is_measurement, cells)) and not any(map(is_number, cells))


def _is_below_header(rows: list[Row], position: int) -> bool:
    return _filled(rows[position - 1]) >= _filled(rows[position]) - 1 or position > 1


def _likeness_to_prose(row: Row) -> int:
    """Zero for cells as short as names are."""
    return sum(max(len(cell.split()) - 3, 0) + (":" in cell) for cell in row.cells)


def _has_unnamed_row_names(names: list[str], below: list[Row]) -> bool:
    """R's write.table leaves the header one cell short."""
    if not below or any(len(row.cells) != len(names) + 1 for row in below) or not any(r.cells[-1] for r in below):
        return False
    firsts = [row.cells[0] for row in below]
    if len(set(firsts)) < len(firsts):
        return False
    return not any(map(is_number, firsts)) or firsts == [str(number + 1) for number in range(len(firsts))]


def body_rows(rows: list[Row], header: Header, origin: str, notes: list[str], missing: frozenset[str]) -> list[Row]:
    """The rows of data below the header, each as wide as it. `missing` are further words for a missing value."""
    width = len(header.names)
    below = _without_footer(rows[header.index + 1 :], header, origin, notes)
    body = []
    for row in below:
        cells = row.cells
        if len(cells) == width and cells[0] and cells[0][0] != "#" and cells != header.names:
            body.append(row)
        elif is_comment(row):
            continue
        elif not any(cells):
            if width == 1 and cells:
                body.append(Row(row.line, [""]))
            elif sum(map(bool, header.names)) == 1:
                hint = "Write NA there if a value is missing, or else delete the line."
                message = "a blank line in a table of one column may be a missing value"
                raise InputError(message, Place(origin, row.line), hint)
            elif len(cells) == width:
                notes.append(f"{origin}:{row.line}: skipped a row of empty cells")
        elif cells == header.names and width > 1:
            notes.append(f"{origin}:{row.line}: skipped a repeat of the header")
        else:
            body.append(_fitted(row, header, origin))
    if body and is_total(body[-1].cells[0]):
        if _sums_the_others(body):
            notes.append(f"{origin}:{body.pop().line}: skipped a row of totals")
        else:
            notes.append(f"{origin}:{body[-1].line}: the row '{body[-1].cells[0]}' is read as data; delete it if not")
    if has_units_row([Row(line, list(blanked(cells, missing))) for line, cells in body[:_TITLE_ROWS]]):
        line, units = body.pop(0)
        listed = shortened(", ".join(filter(None, units)), 40)
        notes.append(f"{origin}:{line}: skipped a row of units ({listed}); if they mark gaps, set read.missing")
    return body


def is_total(label: str) -> bool:
    """Whether the first cell of a last row marks it as a summary of the others."""
    return label.strip('" :').lower() in _TOTALS


def _sums_the_others(body: list[Row]) -> bool:
    for column in list(zip(*(row.cells for row in body), strict=True))[1:]:
        with suppress(AmbiguousNumber), np.errstate(all="ignore"):
            values = parse_numbers(column, None)
            if (
                values is not None
                and len(body) > 2
                and values[-1] != 0
                and np.isclose(np.nansum(values[:-1]), values[-1])
            ):
                return True
    return False


def has_units_row(body: list[Row]) -> bool:
    """Whether the first row has words where all the others have numbers: in two columns, or in brackets."""
    if len(body) < 3 or any(map(is_number, body[0].cells)):
        return False
    columns = zip(*(row.cells for row in body), strict=False)
    units = [top for top, *rest in columns if not _is_measurement(top) and all(map(is_value, rest)) and any(rest)]
    # "Bern,-,-" is more likely a row of missing values.
    several = len(set(units)) > 1 or len(units) == sum(map(bool, body[0].cells)) > 1
    return several or any(unit[0] + unit[-1] in ("()", "[]") for unit in units)


def _fitted(row: Row, header: Header, origin: str) -> Row:
    width, cells = len(header.names), row.cells
    if any(cells[width:]):
        hint = "Put quotes around a cell that holds the separator, such as a number with a decimal comma."
    elif any(header.names[len(cells) :]):
        hint = "Write NA for a missing value."
    else:
        return Row(row.line, cells[:width] + [""] * (width - len(cells)))
    count = f"{len(cells)} cell{'s' * (len(cells) != 1)}"
    message = f"this row has {count}, but the header on line {header.line} has {width}"
    raise InputError(message, Place(origin, row.line), hint)


def _without_footer(rows: list[Row], header: Header, origin: str, notes: list[str]) -> list[Row]:
    """Drop blank rows at the end, and remarks such as "Source: ..." that a blank row sets apart from the data."""
    end = len(rows)
    # A quoted empty cell is how programs write a missing value in a single column.
    while end and not any(rows[end - 1].cells) and not (len(header.names) == len(rows[end - 1].cells) == 1):
        end -= 1
    start = end
    while start and end - start < _TITLE_ROWS and _is_remark(rows[start - 1]):
        start -= 1
    set_apart = 1 < start < end and not any(rows[start - 1].cells)
    if set_apart and (len(header.names) > 1 or all(map(is_number, rows[0].cells))):
        notes.append(f"{origin}:{rows[start].line}: skipped the text below the table")
        end = start
        while end and not any(rows[end - 1].cells):
            end -= 1
    return rows[:end]


def _is_remark(row: Row) -> bool:
    return bool(row.cells) and not is_value(row.cells[0]) and not any(row.cells[1:])

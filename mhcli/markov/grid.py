"""A square table of numbers with its states, out of rows that may have labels, a title and totals."""

import re
from dataclasses import dataclass

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError, Place
from mhcli.tables import Row, cells

_FRACTION = re.compile(r"([+−-]?[0-9]{1,30}) ?[/⁄] ?(0*[1-9][0-9]{0,30})")
_TOTAL = re.compile(r"((row|column|grand) )?(totals?|sums?|all):?", re.IGNORECASE)
SEQUENCE_HINT = "For a sequence of states in one column of a table, give --column NAME."


@dataclass(frozen=True)
class Grid:
    """Non-negative numbers, from the state of each row to the state of each column."""

    states: list[str]
    numbers: Array
    rows: list[Row]


def check_order(states: int, place: Place) -> None:
    if states > limits.MATRIX_ORDER:
        raise InputError(f"{states:,} states are more than the limit of {limits.MATRIX_ORDER:,}", place)


def is_quantity(cell: str) -> bool:
    """Whether a cell is a number, a fraction or a percentage."""
    return cells.is_number(cell.removesuffix("%").rstrip()) or _FRACTION.fullmatch(cell) is not None


def read_quantities(texts: list[str], places: list[Place]) -> Array:
    """Cells as finite, non-negative floats. Each place serves an equal share of the cells."""

    def refuse(position: int, cause: str) -> InputError:
        return InputError(cause, places[position * len(places) // len(texts)])

    fractions = {
        index: match for index, text in enumerate(texts) if len(text) > 2 and (match := _FRACTION.fullmatch(text))
    }
    numerators = [
        fractions[i][1] if i in fractions else text.removesuffix("%").rstrip() for i, text in enumerate(texts)
    ]
    try:
        parsed = cells.parse_numbers(numerators, None)
    except cells.AmbiguousNumber as doubt:
        raise refuse(doubt.row, doubt.reason) from None
    if parsed is None:
        position, text = cells.first_text(numerators) or (0, texts[0])
        raise refuse(position, f"{text[:40]!r} is not a number or a fraction such as 3/4")
    numbers = parsed.astype(np.float64)
    for index, match in fractions.items():
        numbers[index] /= int(match[2])
    numbers[[text.endswith("%") for text in texts]] /= 100
    wrong = np.flatnonzero(~((numbers >= 0) & (numbers < 1e300)))
    if wrong.size:
        raise refuse(int(wrong[0]), f"{texts[wrong[0]][:40]!r} is not a finite number of at least 0")
    return numbers


def read_grid(rows: list[Row], origin: str, notes: list[str]) -> Grid:
    """Split rows that are not blank into labels and numbers."""
    rows = _trimmed(rows, origin, notes)
    header, row_labels, body = _split_labels(rows)
    width = len(header or body[0].cells)
    check_order(width - 1, Place(origin))
    for row in body:
        if len(row.cells) != width:
            raise InputError(f"this row has {len(row.cells)} entries, not {width}", row.place(origin))
    if abs(len(body) - width) > 1 or not width:
        raise _not_square(len(body), width, origin)
    texts = [cell for row in body for cell in row.cells]
    if "" in texts:
        notes.append(f"{body[texts.index('') // width].place(origin)}: read empty cells as 0")
    numbers = read_quantities([text or "0" for text in texts], [row.place(origin) for row in body])
    numbers = _without_totals(numbers.reshape(len(body), width), row_labels, header, origin, notes)
    size = len(numbers)
    if numbers.shape != (size, size):
        raise _not_square(size, numbers.shape[1], origin)
    states, order = _match_labels(row_labels[:size], header[:size], rows[0].place(origin), notes)
    return Grid(states or [str(state) for state in range(size)], numbers[:, order or slice(None)], body[:size])


def _not_square(rows: int, columns: int, origin: str) -> InputError:
    return InputError(f"the table is not square: its numbers are {rows} × {columns}", Place(origin), SEQUENCE_HINT)


def _trimmed(rows: list[Row], origin: str, notes: list[str]) -> list[Row]:
    """Without the title, the footer and empty columns at the edges."""
    kept = [index for index, row in enumerate(rows) if any(map(is_quantity, row.cells)) and any(row.cells[1:])]
    if not kept:
        raise InputError("found no matrix of numbers", Place(origin), SEQUENCE_HINT)
    first, last = kept[0], kept[-1]
    while last + 1 < len(rows) and is_quantity(rows[last + 1].cells[0]):
        last += 1
    while first and is_quantity(rows[first - 1].cells[0]):
        first -= 1
    if first and sum(map(bool, rows[first - 1].cells)) >= max(2, len(rows[last].cells) - 3):
        first -= 1
    for skipped in rows[:first][:1] + rows[last + 1 :][:1]:
        notes.append(f"{skipped.place(origin)}: skipped text outside the table")
    rows = rows[first : last + 1]
    used = {index for row in rows for index, cell in enumerate(row.cells) if cell}
    # A column of empty cells may be one of zeros, so it goes only where the table is too wide with it.
    end = max(max(used) + 1, min(len(rows[-1].cells), len(rows) - (not all(map(is_quantity, rows[0].cells[1:2])))))
    return [Row(row.line, row.cells[:end]) for row in rows]


def _split_labels(rows: list[Row]) -> tuple[list[str], list[str], list[Row]]:
    """The labels of the columns and of the rows, either of which may be empty, and the rows without them."""
    top, below = rows[0].cells, rows[1:]
    width = len(rows[-1].cells)
    named_rows = bool(below) and all(row.cells[0] and not is_quantity(row.cells[0]) for row in below[:-1] or below)
    named_columns = all(cell and not is_quantity(cell) for cell in top[1:]) and len(top) > 1
    # Labels that are numbers show by the corner above them, or by the shape.
    across, down = ({*filter(is_quantity, labels)} for labels in (top[1:], [row.cells[0] for row in below]))
    corner = not is_quantity(top[0]) and across == down and len(across) > 1
    short = len(top) == width - 1 and len(below) == len(top) and all(len(row.cells) == width for row in below)
    counting = top in ([str(k) for k in range(width)], [str(k + 1) for k in range(width)]) and len(below) == width
    has_header = bool(below) and (named_columns or corner or short or counting or (named_rows and not top[0]))
    body = below if has_header else rows
    if not (named_rows or (has_header and (short or not top[0] or width > len(body)))):
        return top if has_header else [], [], body
    header = (top if len(top) == width - 1 else top[1:]) if has_header else []
    return header, [row.cells[0] for row in body], [Row(row.line, row.cells[1:]) for row in body]


def _without_totals(numbers: Array, row_labels: list[str], header: list[str], origin: str, notes: list[str]) -> Array:
    def is_margin(labels: list[str], last: Array, sums: Array) -> bool:
        if len(labels) > 1 and (not labels[-1] or _TOTAL.fullmatch(labels[-1])):
            return bool(np.allclose(last, sums, rtol=0.025, atol=0))
        return False

    drop_row = is_margin(row_labels, numbers[-1], numbers[:-1].sum(axis=0))
    drop_column = is_margin(header, numbers[:, -1], numbers[:, :-1].sum(axis=1))
    for labels, dropped in ((row_labels, drop_row), (header, drop_column)):
        if labels and not dropped and "total" in labels[-1].lower() and _TOTAL.fullmatch(labels[-1]):
            raise InputError(f"the numbers under '{labels[-1]}' are not the sums of the others", Place(origin))
    rows, columns = numbers.shape
    if not row_labels and drop_column and rows == columns:
        drop_row = np.array_equal(numbers[-1], numbers[:-1].sum(axis=0))
    if drop_row or drop_column:
        notes.append(f"{origin}: left out the totals")
    elif not row_labels and not header and rows > 2 and np.array_equal(numbers[-1], numbers[:-1].sum(axis=0)):
        notes.append(f"{origin}: the last row looks like totals, but is read as a state; remove it or label it 'Total'")
    return numbers[: rows - drop_row, : columns - drop_column]


def _match_labels(rows: list[str], columns: list[str], place: Place, notes: list[str]) -> tuple[list[str], list[int]]:
    """The states, and the order of the columns that follows the rows."""
    if rows and columns and sorted(rows) != sorted(columns):
        rows, columns = _without_shared_words(rows), _without_shared_words(columns)
    for labels in (rows, columns):
        if "" in labels or len(set(labels)) < len(labels):
            raise InputError("each state needs a label of its own", place, SEQUENCE_HINT)
    if not rows or not columns:
        return rows or columns, []
    for spell in (str, str.casefold):
        positions = {spell(label): index for index, label in enumerate(columns)}
        if len(positions) == len(rows) and positions.keys() == set(map(spell, rows)):
            return rows, [positions[spell(label)] for label in rows]
    strays = [label for label in rows if label.casefold() not in positions]
    if 0 < len(strays) < len(rows):
        raise InputError(f"the row {strays[0]!r} has no column of that name", place)
    notes.append(f"{place}: the rows and columns have different labels, so they are matched by position")
    return columns if all(map(is_quantity, rows)) else rows, []


def _without_shared_words(labels: list[str]) -> list[str]:
    """'Wet today' and 'Dry today' are the states Wet and Dry."""
    words = [re.split(r"[\s_]+", label) for label in labels]
    shared = set.intersection(*map(set, words))
    short = [" ".join(word for word in parts if word not in shared) for parts in words]
    return short if shared and all(short) and len(set(short)) == len(short) else labels

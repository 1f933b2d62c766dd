"""A finite chain from a file (a transition matrix, counts or a sequence), and distributions over its states."""

import os
import re
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError, Place, suggest
from mhcli.markov.grid import Grid, check_order, is_quantity, read_grid, read_quantities
from mhcli.spec.document import parse_yaml
from mhcli.spec.formats import parse_json, text_format
from mhcli.tables import Row, cells, decode, origin_of, read_bytes, read_rows, read_table
from mhcli.tables.files import ZIP_SIGNATURE

# The most that a row's sum may miss 1 by, however few its decimals: six times 0.17 must pass, and 0.5 + 0.4 must not.
_LARGEST_ROUNDING = 0.025


class Kind(StrEnum):
    MATRIX = "matrix"
    COUNTS = "counts"
    SEQUENCE = "sequence"


_KEYS = {"transition": Kind.MATRIX, "matrix": Kind.MATRIX, "counts": Kind.COUNTS, "sequence": Kind.SEQUENCE}


@dataclass(frozen=True)
class Chain:
    """Labelled states and a row-stochastic matrix, with the counts that it was estimated from, if any."""

    states: list[str]
    transition: Array
    kind: Kind
    counts: Array | None = None


def read_chain(
    path: str, notes: list[str], kind: Kind | None = None, column: str | None = None, header: bool | None = None
) -> Chain:
    """Read a chain. Where `kind` or a sequence's `header` is None it is found from the content, with a note."""
    raw, origin = read_bytes(path), origin_of(path)
    if column is not None:
        if kind not in (None, Kind.SEQUENCE) or header is False:
            raise InputError("--column names a sequence by its header, so it conflicts with the other options")
        return _from_sequence(_column(raw, origin, column, notes), origin, notes)
    form = "table" if raw.startswith(ZIP_SIGNATURE) else text_format(decode(raw, origin), origin)
    if form in ("json", "yaml"):
        content, _ = (parse_json if form == "json" else parse_yaml)(decode(raw, origin, notes), origin)
        rows, named_kind = _rows_of_document(content, Place(origin))
        kind = kind or named_kind
    else:
        rows = read_rows(raw, origin, notes)
    filled = [row for row in rows if any(row.cells)]
    if not filled:
        raise InputError("the file is empty", Place(origin))
    is_line = len(filled) == 1 or not any(any(row.cells[1:]) for row in filled[len(filled) > 2 :])
    if kind == Kind.SEQUENCE or (kind is None and is_line):
        if kind is None:
            notes.append(f"{origin}: read as a sequence of states, since it is one row or column (--as overrides)")
        has_header = bool(header) if form in ("json", "yaml") else header
        return _from_sequence(_observations(rows, has_header, origin, notes), origin, notes)
    if header is not None:
        raise InputError("--header and --no-header are for a sequence; a matrix's labels show by themselves")
    if is_line and len(filled) == 1 and len(filled[0].cells) == 1:
        grid = Grid(["0"], read_quantities(filled[0].cells, [Place(origin)]).reshape(1, 1), filled)
    else:
        grid = read_grid(filled, origin, notes)
    check_order(len(grid.states), Place(origin))
    return _from_grid(grid, kind, origin, notes)


def _rows_of_document(content: Any, place: Place) -> tuple[list[Row], Kind | None]:
    """JSON or YAML as the rows that a table would have had. They have no lines."""
    kind, states = None, None
    if isinstance(content, dict):
        keys = [key for key in _KEYS if key in content] or [key for key in content if key != "states"]
        if len(keys) == 1 or (keys and keys[0] in _KEYS):
            kind, states, content = _KEYS.get(keys[0]), content.get("states"), content[keys[0]]
    if isinstance(content, dict) and all(isinstance(row, dict) for row in content.values()):
        states = list(dict.fromkeys([*content, *(state for row in content.values() for state in row)]))
        check_order(len(states), place)
        content = [[content.get(source, {}).get(target, 0) for target in states] for source in states]
    elif isinstance(content, dict):
        states, content = list(content), list(content.values())
    if not isinstance(content, list):
        raise InputError("expected a list of rows, or a list of states", place)
    nested = all(isinstance(row, list) for row in content)
    table = [[_text(cell, place) for cell in row] for row in (content if nested else [content])]
    if states is not None:
        if not nested or not isinstance(states, list) or len(states) != len(table):
            raise InputError("'states' must list one label for each row of a matrix", place)
        labels = [_text(state, place) for state in states]
        table = [["", *labels], *([label, *row] for label, row in zip(labels, table, strict=True))]
    return [Row(0, row) for row in table], kind


def _text(value: Any, place: Place) -> str:
    if isinstance(value, dict | list):
        raise InputError("expected a list of rows, or a list of states", place)
    return "NA" if value is None else str(value).strip().encode(errors="replace").decode()


def _from_grid(grid: Grid, kind: Kind | None, origin: str, notes: list[str]) -> Chain:
    numbers, sums = grid.numbers, grid.numbers.sum(axis=1)
    if kind is None:
        is_integer = bool(np.all(numbers == np.rint(numbers))) and bool(np.any(sums > 1))
        kind = Kind.COUNTS if is_integer else Kind.MATRIX
        reading = "counts, since all are integers" if is_integer else "a transition matrix, since its rows sum to 1"
        notes.append(f"{origin}: read as {reading} (--as overrides)")
    if kind == Kind.COUNTS:
        if not sums.all():
            row = int(np.argmin(sums))
            hint = "Its probabilities are unknown. If the state is absorbing, give it a count to itself."
            raise InputError(f"no move from '{grid.states[row]}' is counted", grid.rows[row].place(origin), hint)
        return Chain(grid.states, numbers / sums[:, None], kind, cells.narrow(numbers))
    inexact = np.flatnonzero(np.abs(sums - 1) > 1e-9)
    for row in inexact.tolist():
        if abs(sums[row] - 1) > _rounding(grid.rows[row].cells):
            transposed = np.allclose(numbers.sum(axis=0), 1, atol=_LARGEST_ROUNDING)
            hint = "To divide each row by its sum, give --as counts."
            hint = "The columns sum to 1: transpose it, so that a row is the state moved from." if transposed else hint
            place = grid.rows[row].place(origin)
            raise InputError(f"the row of '{grid.states[row]}' sums to {sums[row]:.6g}, not 1", place, hint)
    if inexact.size:
        worst = inexact[np.argmax(np.abs(sums[inexact] - 1))]
        place = grid.rows[worst].place(origin)
        notes.append(f"{place}: normalised the rows, which miss 1 by rounding; this one sums to {sums[worst]:.10g}")
    return Chain(grid.states, numbers / sums[:, None], kind)


def _rounding(row: list[str]) -> float:
    """How far a sum can be off if each cell was rounded or cut off at the most decimals that any has."""
    decimals = [len(re.sub(r"^[^.,]*[.,]?|\D.*", "", cell)) + 2 * cell.endswith("%") for cell in row]
    return min(_LARGEST_ROUNDING, len(row) * 10.0 ** -min(max(decimals), 6))


def _column(raw: bytes, origin: str, name: str, notes: list[str]) -> list[str]:
    table = read_table(raw, origin)
    notes.extend(table.notes)
    if name not in table.columns:
        hint = suggest(name, table.columns) or f"The columns are {', '.join(list(table.columns)[:20])}."
        raise InputError(f"no column is named '{name}'", Place(origin, table.header_line), hint)
    return [str(value) for value in table.columns[name].tolist()]


def _observations(rows: list[Row], header: bool | None, origin: str, notes: list[str]) -> list[str]:
    filled = [index for index, row in enumerate(rows) if any(row.cells)]
    rows = rows[filled[0] : filled[-1] + 1]
    if len(rows) == 1:
        words = rows[0].cells
        if not any(words[1:]):
            words = words[0].split() if " " in words[0] else list(words[0])
        return words[1:] if header else words
    words = [row.cells[0] if row.cells else "" for row in rows]
    skipped = int(bool(header))
    if header is None:
        # A title and a header never recur, which a real first state hardly fails to do.
        while skipped < min(3, len(rows) - 2) and _is_heading(words[skipped], words[skipped + 1 :]):
            skipped += 1
        if skipped:
            notes.append(
                f"{origin}: took '{words[skipped - 1]}' as a header, as it never recurs (--no-header keeps it)"
            )
    for row in rows[skipped:]:
        if any(row.cells[1:]):
            raise InputError("a sequence is one row or one column", row.place(origin), "Choose with --column.")
        if not row.cells:
            hint = "Write NA there for a gap in the sequence, or else delete the line."
            raise InputError("a blank line may be a missing state", row.place(origin), hint)
    return words[skipped:]


def _is_heading(word: str, rest: list[str]) -> bool:
    later = {state.casefold() for state in set(rest)}
    return not word or (not is_quantity(word) and word.casefold() not in later and len(later) < len(rest))


def _from_sequence(words: list[str], origin: str, notes: list[str]) -> Chain:
    seen = set(words) - cells.MISSING_TEXT
    check_order(len(seen), Place(origin))
    numeric = all(map(cells.is_plain_number, seen))
    labels = {word: _number_label(word) if numeric else word for word in seen}
    states = sorted(set(labels.values()), key=float) if numeric else sorted(seen)
    if len({state.casefold() for state in states}) < len(states):
        notes.append(f"{origin}: some states differ only in letter case, and are kept apart")
    positions = {state: index for index, state in enumerate(states)}
    codes = np.array([positions[labels[word]] if word in labels else -1 for word in words], dtype=np.int64)
    observed = (codes[:-1] >= 0) & (codes[1:] >= 0)
    if not observed.any():
        raise InputError("a sequence needs at least two states in a row", Place(origin))
    if not observed.all():
        notes.append(f"{origin}: no move is counted to or from a missing value, of which there are {np.sum(codes < 0)}")
    size = len(states)
    counts = np.bincount((codes[:-1] * size + codes[1:])[observed], minlength=size * size).reshape(size, size)
    if not counts.sum(axis=1).all():
        state = states[int(np.argmin(counts.sum(axis=1)))]
        hint = "Its probabilities are unknown. Remove it or, if it is absorbing, repeat it."
        raise InputError(f"the sequence never shows a move from '{state}'", Place(origin), hint)
    return Chain(states, counts / counts.sum(axis=1, keepdims=True), Kind.SEQUENCE, counts)


def _number_label(word: str) -> str:
    """1.0 and 1 are the same state."""
    return re.sub(r"(?<=\d)\.0*$", "", word.removeprefix("+"))


def read_weights(text: str, states: list[str], flag: str) -> Array:
    """A distribution over the states, from `uniform`, `1,2,3`, `wet=1,dry=3`, or a file of these."""
    place = Place(flag)
    if text == "uniform":
        return np.full(len(states), 1 / len(states))
    if os.path.isfile(text):
        place, entries = Place(text), _entries_in_file(text)
    else:
        text = text.strip("[]() ")
        entries = [entry.strip() for entry in re.split(";" if ";" in text else "," if "," in text else r"\s+", text)]
    if entries and all("=" in entry for entry in entries):
        pairs = [[part.strip() for part in entry.rsplit("=", 1)] for entry in entries]
        for name, _ in pairs:
            if name not in states:
                raise InputError(f"no state is named '{name}'", place, _states_hint(name, states))
        if len(dict(pairs)) < len(pairs):
            raise InputError("a state is given two weights", place)
        entries = [dict(pairs).get(state, "0") for state in states]
    if len(entries) != len(states):
        hint = _states_hint(text, states) + " Give a weight for each, as in 1,2,3, or name=weight."
        raise InputError(f"expected {len(states)} weights, but found {len(entries)} in {text[:40]!r}", place, hint)
    weights = read_quantities(entries, [place])
    if not weights.any():
        raise InputError("all the weights are 0", place)
    return np.asarray(weights / weights.sum())


def read_start(text: str, states: list[str]) -> Array:
    """The starting distribution: one state by its label, or weights."""
    if text in states:
        return np.array([float(state == text) for state in states])
    if re.fullmatch(r"[^,;=\s]*", text) and text != "uniform" and not os.path.isfile(text):
        raise InputError(f"no state is named '{text}'", Place("--start"), _states_hint(text, states))
    return read_weights(text, states, "--start")


def _states_hint(word: str, states: list[str]) -> str:
    return suggest(word, states) or f"The states are {', '.join(states[:20])}{', ...' * (len(states) > 20)}."


def _entries_in_file(path: str) -> list[str]:
    raw = read_bytes(path)
    if path.lower().endswith(".json"):
        content, _ = parse_json(decode(raw, path), path)
        if isinstance(content, dict):
            return [f"{state}={weight}" for state, weight in content.items()]
        return [str(weight) for weight in (content if isinstance(content, list) else [content])]
    rows = [row.cells for row in read_rows(raw, path, []) if any(row.cells)]
    if len(rows) > 1 and not is_quantity(rows[0][-1]):
        names, rows = rows[0], rows[1:]
        if len(rows) == 1 and len(names) == len(rows[0]) > 1:
            return [f"{name}={weight}" for name, weight in zip(names, rows[0], strict=True)]
    return rows[0] if len(rows) == 1 else ["=".join(row) for row in rows]

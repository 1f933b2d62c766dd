"""A table of named columns, with a row for each draw, as `Draws`."""

from collections.abc import Callable, Mapping

import numpy as np

from mhcli.arrays import Array
from mhcli.draws.combine import unequal_lengths
from mhcli.draws.names import CHAIN_COLUMNS, DRAW_COLUMNS, LIKELY_COUNTERS, STAT_COLUMNS, gather
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place
from mhcli.tables import Table
from mhcli.tables.cells import is_value
from mhcli.text import undefuse

_NAME_COLUMNS = ("parameter", "variable", ".variable")
_VALUE_COLUMNS = ("value", ".value")


def from_table(table: Table, origin: str) -> Draws:
    """Rows may come in any order if they are numbered, and with a row for each value rather than for each draw."""

    def place(row: int) -> Place:
        return Place(origin, table.line(row))

    for reason in table.ambiguous.values():
        raise InputError(reason)
    columns = {undefuse(name): values for name, values in table.columns.items()}
    chain = _take(columns, CHAIN_COLUMNS, place, "biufU")
    counter = _take(columns, DRAW_COLUMNS, place, "biuf")
    columns = {name: values for name, values in columns.items() if name.casefold() not in DRAW_COLUMNS[-2:]}
    if counter is not None and (names := _long_form(columns)):
        return _from_long_form(chain, counter, *names, place, table.notes)
    numeric = {name: values for name, values in columns.items() if _is_numeric(name, values, place, table.notes)}
    rows = _arrange(chain, counter, len(table.lines), place, table.notes)
    is_in_order = np.array_equal(rows.ravel(), np.arange(len(table.lines)))
    for name, values in numeric.items():
        numeric[name] = values.reshape(rows.shape) if is_in_order else values[rows]
    return from_columns(numeric, origin, table.notes)


def from_columns(columns: Mapping[str, Array], origin: str, notes: list[str]) -> Draws:
    """Columns of shape (chains, draws). Stan marks its own with a closing `__`."""
    stats, kept = {}, {}
    for name, values in columns.items():
        if name.casefold() in STAT_COLUMNS:
            stats[STAT_COLUMNS[name.casefold()]] = values
        elif not name.endswith("__"):
            kept[name] = values
    for name in [name for name in kept if name.casefold() in LIKELY_COUNTERS]:
        if kept[name].dtype.kind == "i" and np.all(np.diff(kept[name]) > 0):
            del kept[name]
    if "logp" not in stats and any(name.casefold() in ("weight", "weights") for name in kept):
        notes.append(f"{origin}: its weight column is read as a variable; to weight the draws, give `_log_weight`")
    variables, labels = gather(kept)
    return Draws(variables, stats, labels, notes=notes)


def _take(columns: dict[str, Array], names: tuple[str, ...], place: Callable[[int], Place], kinds: str) -> Array | None:
    """Remove and return the first column that has one of these names."""
    spelled = {name.casefold(): name for name in columns}
    name = next((spelled[name] for name in names if name in spelled), None)
    if name is None:
        return None
    values = columns.pop(name)
    if values.dtype.kind == "U":
        bad = values == "" if "U" in kinds else np.array([not cell.isdigit() for cell in values])
    else:
        bad = ~np.isfinite(values) | (values != np.rint(values))
    if bad.any():
        row = int(bad.argmax())
        found = "nothing" if str(values[row]) in ("", "nan") else f"'{str(values[row])[:40]}'"
        raise InputError(f"the column '{name}' should count rows or chains, but has {found} here", place(row))
    return values


def _is_numeric(name: str, values: Array, place: Callable[[int], Place], notes: list[str]) -> bool:
    """A column of text is left out. Text among numbers is an error, since the variable would go unjudged."""
    if values.dtype.kind != "U":
        return True
    cells = values.tolist()
    if any(cell and (is_value(cell) or is_value(cell.strip("(-)"))) for cell in cells[:1000]):
        row = next((row for row, cell in enumerate(cells) if not is_value(cell)), 0)
        raise InputError(f"'{cells[row][:40]}' in the column '{name}' is not a number", place(row))
    notes.append(f"{place(0).file}: left out the column '{name}', which is text")
    return False


def _arrange(
    chain: Array | None, counter: Array | None, count: int, place: Callable[[int], Place], notes: list[str]
) -> Array:
    """The row of each draw of each chain, of shape (chains, draws)."""
    origin = place(0).file
    if chain is None:
        chain = np.zeros(count, dtype=np.intp)
        if counter is not None and np.count_nonzero(counter == counter[0]) > 1:
            chain = np.cumsum(counter == counter[0])
            notes.append(f"{origin}: there is no chain column, so a new chain starts wherever the count starts again")
    _, codes, lengths = np.unique(chain, return_inverse=True, return_counts=True)
    order = np.argsort(codes, kind="stable") if counter is None else np.lexsort((counter, codes))
    if counter is not None:
        repeats = (np.diff(codes[order]) == 0) & (counter[order][1:] == counter[order][:-1])
        if repeats.any():
            first, again = order[repeats.argmax() :][:2]
            hint = "Give each run's chains their own numbers, or put each run in its own file."
            raise InputError(f"this row has the same chain and draw as line {place(first).line}", place(again), hint)
    if lengths.min() < lengths.max():
        notes.append(f"{origin}: {unequal_lengths(lengths.tolist())}")
    rows: Array = order[(np.cumsum(lengths) - lengths)[:, None] + np.arange(lengths.min())]
    return rows


def _long_form(columns: Mapping[str, Array]) -> tuple[Array, Array] | None:
    names = [a for name, a in columns.items() if name.casefold() in _NAME_COLUMNS and a.dtype.kind == "U"]
    values = [a for name, a in columns.items() if name.casefold() in _VALUE_COLUMNS]
    return (names[0], values[0]) if names and values else None


def _from_long_form(
    chain: Array | None, counter: Array, names: Array, values: Array, place: Callable[[int], Place], notes: list[str]
) -> Draws:
    origin = place(0).file
    if not _is_numeric("value", values, place, notes):
        raise InputError("the column of values holds no numbers", Place(origin))
    distinct, firsts, codes = np.unique(names, return_index=True, return_inverse=True)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    columns = {}
    for code in np.argsort(firsts):
        own = groups[code]
        rows = _arrange(
            None if chain is None else chain[own],
            counter[own],
            len(own),
            lambda row, own=own: place(own[row]),  # type: ignore[misc]
            notes,
        )
        columns[str(distinct[code])] = values[own[rows]]
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError("some variables are missing from some chains", Place(origin))
    lengths = [column.shape[1] for column in columns.values()]
    if min(lengths) < max(lengths):
        notes.append(f"{origin}: {unequal_lengths(lengths, 'variables')}")
    return from_columns({name: column[:, : min(lengths)] for name, column in columns.items()}, origin, notes)

"""A table of named columns, with a row for each draw, as `Draws`."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from mhcli.arrays import Array
from mhcli.draws import approximations
from mhcli.draws.combine import unequal_lengths
from mhcli.draws.counters import PlaceOfRow, arrange, chains_in_turns, take_chain, take_counter
from mhcli.draws.names import DRAW_COLUMNS, LIKELY_COUNTERS, STAT_COLUMNS, gather
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place
from mhcli.tables import Table
from mhcli.tables.cells import is_value
from mhcli.text import undefuse

_NAME_COLUMNS = ("parameter", "variable", ".variable")
_VALUE_COLUMNS = ("value", ".value")
_SPEC_ADVICE = re.compile(r"[;.] [^;.]*\bread\.(decimal|encoding|missing|sheet)\b.*")


def from_table(table: Table, origin: str, headers: Sequence[int] = ()) -> Draws:
    """Rows may come in any order if they are numbered, and with a row for each value rather than for each draw.

    `headers` are the lines on which the header comes again.
    """

    def place(row: int) -> Place:
        return Place(origin, table.line(row))

    _refuse_ambiguity(table)
    columns = {undefuse(name): values for name, values in table.columns.items()}
    chain = take_chain(columns, place, table.notes)
    counter = take_counter(columns, chain, place, table.notes)
    if chain is None and counter is None and headers:
        chain = np.searchsorted(headers, table.lines)
        table.notes.append(f"{origin}: there is no chain column, so a new chain starts at each repeat of the header")
    if names := _long_form(columns):
        return _from_long_form(chain, counter, *names, place, table.notes)
    if chain is None and counter is not None:
        chain = chains_in_turns(columns, counter, origin, table.notes)
    numeric = numeric_columns(columns, table, place)
    rows = arrange(chain, counter, len(table.lines), place, table.notes)
    is_in_order = np.array_equal(rows.ravel(), np.arange(len(table.lines)))
    for name, values in numeric.items():
        numeric[name] = values.reshape(rows.shape) if is_in_order else values[rows]
    return from_columns(numeric, origin, table.notes)


def from_columns(columns: Mapping[str, Array], origin: str, notes: list[str]) -> Draws:
    """Columns of shape (chains, draws). Stan marks its own with a closing `__`."""
    if all(name in columns and columns[name][:, :1].tolist() == [[0]] for name in ("log_p__", "log_g__")):
        notes.append(f"{origin}: left out the first row, which is the mean of the approximation")
        columns = {name: values[:, 1:] for name, values in columns.items()}
    stats, kept = {}, {}
    for name, values in columns.items():
        if name.casefold() in STAT_COLUMNS:
            stats[STAT_COLUMNS[name.casefold()]] = values
        elif not name.endswith("__"):
            kept[name] = values
    for name in [name for name in kept if name.casefold() in (*LIKELY_COUNTERS, *DRAW_COLUMNS)]:
        if kept[name].dtype.kind == "i" and np.all(np.diff(kept[name]) > 0):
            del kept[name]
    if "logp" not in stats and any(name.casefold() in ("weight", "weights") for name in kept):
        notes.append(f"{origin}: its weight column is read as a variable; to weight the draws, give `_log_weight`")
    variables, labels = gather(kept)
    method = approximations.method_of(name for name in columns if name.endswith("__"))
    return approximations.mark(Draws(variables, stats, labels, notes=notes), method)


def numeric_columns(columns: Mapping[str, Array], table: Table, place: PlaceOfRow) -> dict[str, Array]:
    _refuse_ambiguity(table)
    return {name: values for name, values in columns.items() if _is_numeric(name, values, place, table.notes)}


def without_spec_advice(text: str) -> str:
    """The table reader ends some remarks with a setting of a spec, which a file of draws does not have."""
    return _SPEC_ADVICE.sub("", text)


def _refuse_ambiguity(table: Table) -> None:
    for reason in table.ambiguous.values():
        raise InputError(without_spec_advice(reason), hint="Write the numbers without thousands separators.")


def _is_numeric(name: str, values: Array, place: PlaceOfRow, notes: list[str]) -> bool:
    """A column of text is left out. Text among numbers is an error, since the variable would go unjudged."""
    if values.dtype.kind != "U":
        return True
    cells = values.tolist()
    if any(cell and (is_value(cell) or is_value(cell.strip("(-)"))) for cell in cells[:1000]):
        row = next((row for row, cell in enumerate(cells) if not is_value(cell)), 0)
        raise InputError(f"'{cells[row][:40]}' in the column '{name}' is not a number", place(row))
    notes.append(f"{place(0).file}: left out the column '{name}', which is text")
    return False


def _long_form(columns: Mapping[str, Array]) -> tuple[Array, Array] | None:
    names = [a for name, a in columns.items() if name.casefold() in _NAME_COLUMNS and a.dtype.kind == "U"]
    values = [a for name, a in columns.items() if name.casefold() in _VALUE_COLUMNS]
    return (names[0], values[0]) if names and values else None


def _from_long_form(
    chain: Array | None, counter: Array | None, names: Array, values: Array, place: PlaceOfRow, notes: list[str]
) -> Draws:
    origin = place(0).file
    if not _is_numeric("value", values, place, notes):
        raise InputError("the column of values holds no numbers", Place(origin))
    distinct, firsts, codes = np.unique(names, return_index=True, return_inverse=True)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    columns = {}
    for code in np.argsort(firsts):
        own = groups[code]
        rows = arrange(
            None if chain is None else chain[own],
            None if counter is None else counter[own],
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

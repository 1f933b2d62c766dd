"""Which chain and which draw each row of a table is."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from mhcli.arrays import Array
from mhcli.draws.combine import unequal_lengths
from mhcli.draws.names import (
    CHAIN_COLUMNS,
    DRAW_COLUMNS,
    LIKELY_CHAINS,
    LIKELY_COUNTERS,
    OTHER_COUNTERS,
    REPLICATE_COLUMN,
)
from mhcli.errors import InputError, Place

PlaceOfRow: TypeAlias = Callable[[int], Place]

# No parameter rises by one and the same step so many times running.
_PROOF = 10


def take_chain(columns: dict[str, Array], place: PlaceOfRow, notes: list[str]) -> Array | None:
    """Remove and return the column that tells the chains apart."""
    if (chain := _take(columns, (*CHAIN_COLUMNS, REPLICATE_COLUMN), place, may_be_text=True)) is not None:
        return chain
    for name, values in columns.items():
        if _folded(name) in LIKELY_CHAINS and values.dtype.kind in "iU" and _labels_chains(values):
            notes.append(f"{place(0).file}: the column '{name}' is read as the chain")
            return columns.pop(name)
    return None


def take_counter(columns: dict[str, Array], chain: Array | None, place: PlaceOfRow, notes: list[str]) -> Array | None:
    """Remove the columns that count rows, and return the one that counts a chain's draws."""
    counter = _take(columns, DRAW_COLUMNS, place, may_be_text=False)
    for name in [name for name in columns if _folded(name) in DRAW_COLUMNS[-2:]]:
        del columns[name]
    if counter is not None:
        return counter
    found = []
    for position, (name, values) in enumerate(list(columns.items())):
        is_named = _folded(name) in (*LIKELY_COUNTERS, *OTHER_COUNTERS)
        if values.dtype.kind != "i" or not (is_named or position == 0):
            continue
        if all(_counts(own) or (is_named and _may_count(own)) for own in _by_chain(values, chain)):
            found.append(columns.pop(name))
            notes += [f"{place(0).file}: the column '{name}' only counts, so it is no variable"] * (not is_named)
    # Of a count of all rows and a count within each chain, only the second shows the chains.
    return min(found, key=lambda values: len(np.unique(values)), default=None)


def chains_in_turns(columns: Mapping[str, Array], counter: Array, origin: str, notes: list[str]) -> Array | None:
    """The chain of each row, where the rows that share a count can only be those of several chains."""
    if (turns := _turns(counter)) == 1:
        return None
    for name, values in columns.items():
        if np.array_equal(values[turns:], values[:-turns]) and np.any(values[:turns] != values[0]):
            hint = (
                "If it tells the chains apart, name it 'chain'. If it indexes a variable, give each element a column."
            )
            raise InputError(
                f"each draw has {turns:,} rows, which the column '{name}' tells apart", Place(origin), hint
            )
    notes.append(f"{origin}: there is no chain column, so the {turns:,} rows with one count are {turns:,} chains")
    return np.arange(len(counter)) % turns


def arrange(chain: Array | None, counter: Array | None, count: int, place: PlaceOfRow, notes: list[str]) -> Array:
    """The row of each draw of each chain, of shape (chains, draws)."""
    origin = place(0).file
    if chain is None:
        chain = np.zeros(count, dtype=np.intp) if counter is None else _chains_by_count(counter, origin, notes)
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


def _folded(name: str) -> str:
    """So that "Chain ID" is `chain_id`."""
    return re.sub(r"(?<=\w) ", "_", name.casefold())


def _take(columns: dict[str, Array], names: Sequence[str], place: PlaceOfRow, may_be_text: bool) -> Array | None:
    """Remove and return the first column that has one of these names."""
    spelled = {_folded(name): name for name in columns}
    name = next((spelled[name] for name in names if name in spelled), None)
    if name is None:
        return None
    values = columns.pop(name)
    if values.dtype.kind == "U":
        bad = values == "" if may_be_text else np.array([not (cell.isascii() and cell.isdigit()) for cell in values])
    else:
        bad = ~np.isfinite(values) | (values != np.rint(values))
    if bad.any():
        row = int(bad.argmax())
        found = "nothing" if str(values[row]) in ("", "nan") else f"'{str(values[row])[:40]}'"
        raise InputError(f"the column '{name}' should count rows or chains, but has {found} here", place(row))
    return values if may_be_text or values.dtype.kind != "U" else values.astype(np.float64)


def _chains_by_count(counter: Array, origin: str, notes: list[str]) -> Array:
    starts = counter == counter[0]
    if np.count_nonzero(starts) == 1:
        return np.zeros(len(counter), dtype=np.intp)
    notes.append(f"{origin}: there is no chain column, so a new chain starts wherever the count starts again")
    return np.cumsum(starts)


def _turns(counter: Array) -> int:
    """How many chains take turns, as in 1, 1, 2, 2, 3, 3."""
    turns = max(int(np.argmax(counter != counter[0])), 1)
    is_regular = len(counter) >= 2 * turns and np.array_equal(counter, counter[::turns].repeat(turns)[: len(counter)])
    return turns if is_regular else 1


def _labels_chains(values: Array) -> bool:
    """Whether each value has one block of rows, or the values take turns. A parameter's do neither."""
    distinct = len(np.unique(values))
    in_blocks = np.count_nonzero(values[1:] != values[:-1]) == distinct - 1
    return len(values) >= 2 * distinct and (in_blocks or np.array_equal(values[distinct:], values[:-distinct]))


def _by_chain(values: Array, chain: Array | None) -> list[Array]:
    if chain is None:
        return [values]
    ends = np.cumsum(np.unique(chain, return_counts=True)[1])
    return np.split(values[np.argsort(chain, kind="stable")], ends[:-1])


def _may_count(values: Array) -> bool:
    """Enough where the name says so too: they rise, or are evenly spaced once the rows are sorted."""
    gaps = np.diff(np.sort(values))
    return bool(np.all(values[1:] > values[:-1]) or (len(gaps) >= _PROOF and gaps[0] > 0 and np.all(gaps == gaps[0])))


def _counts(values: Array) -> bool:
    """Whether they rise in even steps, perhaps in turns, or with fresh starts that are far apart."""
    values = values[:: _turns(values)]
    if len(values) <= _PROOF:
        return False
    steps = np.diff(values)
    breaks = np.flatnonzero(steps <= 0)
    # A run may end between two of its regular draws.
    uneven = np.setdiff1d(np.flatnonzero(steps != steps[0]), [*breaks, *(breaks - 1), len(steps) - 1])
    return bool(steps[0] > 0 and not len(uneven) and np.all(np.diff(breaks, prepend=-1) > _PROOF))

"""CODA, from JAGS and BUGS: an index of `name first last` lines, and for each chain a file of `iteration value`.

JAGS writes a monitor that pools all chains, such as pD, as a chain 0 with an index of its own.
"""

import itertools
import os
import re
import tempfile
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress

import numpy as np

from mhcli import guard
from mhcli.arrays import Array
from mhcli.draws import beside
from mhcli.draws.columns import from_columns
from mhcli.draws.formats import large_table, spilling
from mhcli.draws.lines import content, is_float, numeric_rows, without_cut_line
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place
from mhcli.tables.cells import narrow

_INDEX_LINE = re.compile(r"\s*([^\W\d]\S*)\s+([0-9]{1,15})\s+([0-9]{1,15})\s*")
_JAGS_NAME = re.compile(r"(.*)(index|chain|table)([0-9]*)\.txt", re.IGNORECASE | re.DOTALL)


def is_index(head: list[str]) -> bool:
    """Whether these first lines of a file are those of an index."""
    lines = [line for _, line in content(head)]
    return bool(lines) and all(len(line) < 500 and _INDEX_LINE.fullmatch(line) for line in lines)


def is_chain(head: list[str]) -> bool:
    rows = [line.split() for _, line in content(head)][:2]
    if len(rows) < 2 or not all(len(row) == 2 and re.fullmatch("[0-9]{1,15}", row[0]) for row in rows):
        return False
    return int(rows[0][0]) < int(rows[1][0]) and all(is_float(row[1]) or row[1] == "NA" for row in rows)


def is_large_chain(path: str) -> bool:
    with suppress(OSError, ValueError, StopIteration):
        if large_table.is_large(path):
            return is_chain(next(large_table.pieces_of_lines(path))[:2])
    return False


def tables_among(paths: Collection[str]) -> list[str]:
    """JAGS's tables of means, which a pattern such as CODA* takes in along with the chains."""
    named = {path: found for path in paths if (found := _JAGS_NAME.fullmatch(beside.plain_name(path)))}
    stems = {found[1] for found in named.values() if found[2].lower() != "table"}
    return [path for path, found in named.items() if found[2].lower() == "table" and found[1] in stems]


def read_coda(indexes: Mapping[str, str], chains: Mapping[str, str]) -> list[tuple[str, Draws]]:
    """The chains, from the texts of the files given by name. Whichever kind is missing is looked for beside them.

    A large chain is given with no text, and is read in pieces if it is regular.
    """
    given = [*indexes, *chains]
    pooled = list(filter(_is_pooled, given))
    if len(pooled) < len(given):
        indexes, chains = ({path: texts[path] for path in texts if path not in pooled} for texts in (indexes, chains))
    pairs, spelled = [], {os.path.realpath(path): path for path in indexes}
    for origin in chains:
        index = next(iter(indexes)) if len(indexes) == 1 else _index_of(origin)
        pairs.append((origin, spelled.get(os.path.realpath(index), index)))
    claimed = {index for _, index in pairs}
    pairs += [(path, index) for index in indexes if index not in claimed for path in _chains_of(index)]
    parts = []
    for origin, index in pairs:
        index_text = indexes.get(index) or beside.text_of(index)
        draws = _read_large_chain(origin, index_text, index) if is_large_chain(origin) else None
        if draws is None:
            draws = _read_chain(chains.get(origin) or beside.text_of(origin), origin, index_text, index)
        parts.append((origin, draws))
        if not _is_pooled(index) and (other := _pooled_index(index)):
            draws.notes.append(f"{other}: left out, since its monitors pool all chains; name it alone to see them")
    return parts


def _name(path: str) -> str:
    return beside.plain_name(os.path.basename(path))


def _pooled_index(path: str) -> str | None:
    """The index of pooled monitors that lies beside a file of JAGS's."""
    found = _JAGS_NAME.fullmatch(_name(path))
    wanted = found and f"{found[1]}index0.txt".lower()
    return next((other for name, other in beside.neighbours(path).items() if name.lower() == wanted), None)


def _is_pooled(path: str) -> bool:
    found = _JAGS_NAME.fullmatch(_name(path))
    return found is not None and found[3] == "0" and _pooled_index(path) is not None


def _chain_number(index: str, path: str) -> int | None:
    """The chain that a file holds, if its name goes with the index's: CODAchain2.txt, coda2.txt or line2.out."""
    found = re.fullmatch(r"(.*)(?:index(.*)|\.ind)", _name(index), re.IGNORECASE | re.DOTALL)
    if found is None:
        return None
    ending = r"\.out" if found[2] is None else re.escape(found[2])
    chain = re.fullmatch(rf"{re.escape(found[1])}(?:chain)?[-_]?([0-9]*){ending}", _name(path), re.IGNORECASE)
    return None if chain is None or _is_pooled(index) != _is_pooled(path) else int(chain[1] or 0)


def _chains_of(index: str) -> list[str]:
    paths = beside.neighbours(index).values()
    numbered = [(number, path) for path in paths if (number := _chain_number(index, path)) is not None]
    if not numbered:
        raise InputError("this is a CODA index, but no chain files lie beside it", Place(index), "Name them after it.")
    return [path for _, path in sorted(numbered)]


def _index_of(chain: str) -> str:
    for path in beside.neighbours(chain).values():
        if _chain_number(path, chain) is not None:
            return path
    hint = "Name the index file too. If this is a plain table, give it a first line that names its columns."
    raise InputError("this looks like a CODA chain, but its index does not lie beside it", Place(chain), hint)


def _read_chain(text: str, origin: str, index_text: str, index: str) -> Draws:
    notes: list[str] = []
    rows = numeric_rows(without_cut_line(text, origin, notes).split("\n"), origin)
    if rows.shape[1] != 2:
        raise InputError("each line of a CODA chain should hold an iteration and a value", Place(origin))
    series = {}
    for name, first, last in _entries(index_text, index):
        series[name] = rows[first - 1 : last]
        if not len(series[name]):
            raise InputError(
                f"the file ends before the draws of '{name}', which {index} puts at line {first}", Place(origin)
            )
        if not np.all(series[name][1:, 0] > series[name][:-1, 0]):
            raise InputError(
                f"the iterations of '{name}' do not rise, so {index} is not this file's index", Place(origin)
            )
    common = next(iter(series.values()))[:, 0]
    if any(not np.array_equal(values[:, 0], common) for values in series.values()):
        for values in series.values():
            common = np.intersect1d(common, values[:, 0])
        notes.append(f"{origin}: the variables cover different iterations; the {len(common):,} they share are used")
        series = {name: values[np.isin(values[:, 0], common)] for name, values in series.items()}
    return from_columns({name: narrow(values[None, :, 1]) for name, values in series.items()}, origin, notes)


def _read_large_chain(path: str, index_text: str, index: str) -> Draws | None:
    """None for anything irregular, such as monitors of different lengths, which `_read_chain` copes with or places."""
    entries = _entries(index_text, index)
    if len({last - first for _, first, last in entries}) > 1:
        return None
    guard.reading(path)
    names = [name for name, _, _ in entries]
    try:
        with warnings.catch_warnings(action="ignore"):
            columns = spilling.spilled_columns(names, _by_iteration(path, entries))
    except (OSError, ValueError):
        return None
    return from_columns({name: column[None] for name, column in zip(names, columns, strict=True)}, path, [])


def _by_iteration(path: str, entries: list[tuple[str, int, int]]) -> Iterator[Array]:
    """Pieces with a row for each iteration. The text has one variable after another, so it goes through a file."""
    length, step = entries[0][2] - entries[0][1] + 1, max(spilling.NUMBERS_AT_ONCE // len(entries), 1)
    with tempfile.TemporaryFile() as file:
        for lines in large_table.pieces_of_lines(path):
            if (rows := np.loadtxt(lines, comments=None, ndmin=2)).shape[1] != 2:
                raise ValueError("a line is not an iteration and a value")
            file.write(rows.data)
        reached = -np.inf
        for start in range(0, length, step):
            piece = np.empty((len(entries), min(step, length - start), 2))
            for series, (_, first, _) in zip(piece, entries, strict=True):
                file.seek((first - 1 + start) * series[0].nbytes)
                if file.readinto(series.data) < series.nbytes:
                    raise ValueError("the file ends early")
            iterations = piece[0, :, 0]
            if (piece[..., 0] != iterations).any() or not (np.diff(iterations, prepend=reached) > 0).all():
                raise ValueError("the iterations differ, or do not rise")
            reached = iterations[-1]
            yield piece[..., 1].T


def _entries(text: str, index: str) -> list[tuple[str, int, int]]:
    entries = {}
    for number, line in content(text.split("\n")):
        found = _INDEX_LINE.fullmatch(line[:500])
        if found is None or not 0 < int(found[2]) <= int(found[3]) or found[1] in entries:
            raise InputError("a CODA index line is a new name, its first line and its last", Place(index, number))
        entries[found[1]] = (found[1], int(found[2]), int(found[3]))
    ranges = sorted(entry[1:] for entry in entries.values())
    if not ranges or any(before[1] >= after[0] for before, after in itertools.pairwise(ranges)):
        raise InputError("this CODA index is empty, or its ranges overlap", Place(index))
    return list(entries.values())

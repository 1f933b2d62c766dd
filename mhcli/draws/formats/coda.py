"""CODA, from JAGS and BUGS: an index of `name first last` lines, and for each chain a file of `iteration value`."""

import itertools
import os
import re
from collections.abc import Mapping

import numpy as np

from mhcli.draws.columns import from_columns
from mhcli.draws.lines import content, is_float, numeric_rows, without_cut_line
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place
from mhcli.tables import decode, read_bytes
from mhcli.tables.cells import narrow

_INDEX_LINE = re.compile(r"\s*([^\W\d]\S*)\s+([0-9]{1,15})\s+([0-9]{1,15})\s*")


def is_index(head: list[str]) -> bool:
    """Whether these first lines of a file are those of an index."""
    lines = [line for _, line in content(head)]
    return bool(lines) and all(len(line) < 500 and _INDEX_LINE.fullmatch(line) for line in lines)


def is_chain(head: list[str]) -> bool:
    rows = [line.split() for _, line in content(head)][:2]
    if len(rows) < 2 or not all(len(row) == 2 and re.fullmatch("[0-9]{1,15}", row[0]) for row in rows):
        return False
    return int(rows[0][0]) < int(rows[1][0]) and all(is_float(row[1]) or row[1] == "NA" for row in rows)


def read_coda(indexes: Mapping[str, str], chains: Mapping[str, str]) -> list[tuple[str, Draws]]:
    """The chains, from the texts of the files given by name. Whichever kind is missing is looked for beside them."""
    parts = []
    unclaimed = dict(indexes)
    for origin, text in chains.items():
        index = next(iter(indexes)) if len(indexes) == 1 else _index_of(origin)
        unclaimed.pop(index, None)
        parts.append((origin, _read_chain(text, origin, indexes.get(index) or _text_of(index), index)))
    for index, index_text in unclaimed.items():
        parts += [(path, _read_chain(_text_of(path), path, index_text, index)) for path in _chains_of(index)]
    return parts


def _text_of(path: str) -> str:
    return decode(read_bytes(path), path)


def _chain_number(index_name: str, name: str) -> int | None:
    """The chain that a file holds, if its name goes with the index's: CODAchain2.txt, coda2.txt or line2.out."""
    found = re.fullmatch(r"(.*)(?:index(.*)|\.ind)", index_name, re.IGNORECASE | re.DOTALL)
    if found is None:
        return None
    ending = r"\.out" if found[2] is None else re.escape(found[2])
    chain = re.fullmatch(rf"{re.escape(found[1])}(?:chain)?[-_]?([0-9]*){ending}", name, re.IGNORECASE)
    return None if chain is None else int(chain[1] or 0)


def _neighbours(path: str) -> list[str]:
    try:
        return sorted(os.listdir(os.path.dirname(path) or "."))
    except OSError:
        return []


def _chains_of(index: str) -> list[str]:
    folder, index_name = os.path.split(index)
    numbered = [(n, name) for name in _neighbours(index) if (n := _chain_number(index_name, name)) is not None]
    if not numbered:
        raise InputError("this is a CODA index, but no chain files lie beside it", Place(index), "Name them after it.")
    return [os.path.join(folder, name) for _, name in sorted(numbered)]


def _index_of(chain: str) -> str:
    folder, chain_name = os.path.split(chain)
    for name in _neighbours(chain):
        if _chain_number(name, chain_name) is not None:
            return os.path.join(folder, name)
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

"""Applying a spec's `read` section to the data that was loaded, and refusing a setting that applies to nothing."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mhcli.errors import InputError, Place, suggest
from mhcli.spec.data import Data
from mhcli.spec.document import Marks
from mhcli.spec.read_section import Read, folded_name
from mhcli.tables import dates
from mhcli.tables.cells import MISSING_TEXT
from mhcli.tables.workbook import NoSuchSheet


def load_data(sources: Sequence[str | Mapping[str, Any]], read: Read | None = None) -> Data:
    """Read data files, relative to the working directory; "-" is standard input, and a mapping gives the values.

    `read` was written for other files, such as a fit's, so only what suits these is applied.
    """
    data, read = Data(is_fresh=True), read or Read()
    for path in sources:
        if isinstance(path, Mapping):
            data.add_values(path, Marks("data"), read)
            continue
        try:
            data.add_file(path, read)
        except NoSuchSheet:
            if data.files.pop() != path:
                raise
            data.add_file(path, read.model_copy(update={"sheet": None}))
    apply(read, data)
    return data


def apply(read: Read, data: Data) -> None:
    for name, array in data.values.items() if read.missing else ():
        if array.dtype.kind != "U" and array.ndim and (marked := np.isin(array, read.missing_numbers(name))).any():
            data.values[name] = np.where(marked, np.nan, array)
    for written, name in _columns(read.levels, data):
        if words := {each for each in read.levels[written] if isinstance(each, str)}:
            _as_text(data, name, read, MISSING_TEXT - words)
    for _, name in _columns(read.dates, data):
        _as_text(data, name, read, MISSING_TEXT)
    for _, name in _columns(read.text, data):
        _as_text(data, name, read, frozenset())
        if kept := name in data.values and sorted(MISSING_TEXT.intersection(data.values[name].flat) - {""}):
            hint = "If it marks a gap, list it under read.missing."
            data.notes.append(f"'{kept[0]}' is a label of '{name}', which read.text keeps as it is spelt. {hint}")


def check(read: Read, data: Data, place_of: Callable[..., Place]) -> None:
    for key, needs in (("sheet", "an .xlsx workbook"), ("encoding", "a file with text in it")):
        if getattr(read, key) is not None and key not in data.applied:
            raise InputError(f"read.{key} is for {needs}, and the data has none", place_of(key))
    by_column = read.missing if isinstance(read.missing, dict) else ()
    for key, names in (("missing", by_column), ("text", read.text), ("levels", read.levels), ("dates", read.dates)):
        found = dict(_columns(names, data))
        for name in (each for each in names if each not in found):
            hint = suggest(name, [*data.values, *data.unusable])
            raise InputError(f"read.{key} has '{name}', which the data lacks", place_of(key, name), hint)
    for written, name in _columns(read.dates, data):
        cells, format = data.values[name].ravel().tolist() if name in data.values else [], read.dates[written]
        for cell in (each for each in dict.fromkeys(cells) if each and dates.moment(each, format) is None):
            problem = f"'{name}' has {cell[:40]!r}, which is no date in the form {format} that read.dates gives"
            raise InputError(problem, data.place_of_element(name, cells.index(cell)))


def _columns(names: Iterable[str], data: Data) -> Iterator[tuple[str, str]]:
    """Each name that stands for one of the data's, with that."""
    keys = [*data.values, *data.unusable]
    for name in names:
        alike = [name] if name in keys else [key for key in keys if folded_name(key) == folded_name(name)]
        if len(alike) == 1:
            yield name, alike[0]


def _as_text(data: Data, name: str, read: Read, missing: frozenset[str]) -> None:
    if (written := data.source(name).written) is not None:
        cells, array = written(), data.values.get(name)
        if array is not None and array.dtype.kind == "f":  # -999 is a mark also where it is spelt -999.0
            missing |= {cells[at] for at in np.flatnonzero(np.isnan(array))} - MISSING_TEXT
        data.set_text(name, cells, missing | read.missing_words(name))

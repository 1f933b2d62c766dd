"""The data of a model: named arrays, and where each came from."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mhcli.arrays import Array, gaps_in
from mhcli.errors import InputError, Place
from mhcli.spec.codes import Codes, as_codes
from mhcli.spec.document import Marks
from mhcli.spec.formats import read_data_file
from mhcli.spec.read_section import Read
from mhcli.spec.values import Unusable, as_text, as_written, to_array, with_order
from mhcli.tables import Table, origin_of, read_bytes
from mhcli.tables.cells import first_text, text_array


@dataclass(frozen=True)
class Source:
    """Where a variable came from, and what its file says of it besides its values."""

    place: Place
    row_lines: Sequence[int | None] = ()
    # The same for the variables of one file or mapping.
    group: int = 0
    # Its elements as text: as they were written or, if it `is_labelled`, the labels that its numbers stand for.
    written: Callable[[], list[str]] | None = None
    is_labelled: bool = False
    order: Sequence[str] = ()
    doubt: str | None = None


@dataclass
class Data:
    """Arrays by name: int64, float64 with NaN for missing, or text with "" for missing.

    A model settles how data that `is_fresh` is read: which numbers are codes, which text is dates, which rows go.
    """

    values: dict[str, Array] = field(default_factory=dict)
    # Names that no array holds, each with the reason. They are an error only for a model that uses them.
    unusable: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    _sources: dict[str, Source] = field(default_factory=dict, repr=False)
    is_fresh: bool = False
    # Those of the settings `sheet` and `encoding` that some file had a use for.
    applied: set[str] = field(default_factory=set, repr=False)

    def source(self, name: str) -> Source:
        return self._sources.get(name) or Source(Place("data"))

    def place(self, name: str, row: int | None = None) -> Place:
        """Where a variable was written, or one row of it, counted from 0 along its first axis."""
        source = self.source(name)
        if row is not None and 0 <= row < len(source.row_lines):
            return Place(source.place.file, source.row_lines[row])
        return source.place

    def place_of_element(self, name: str, position: int) -> Place:
        array = self.values[name]
        return self.place(name, position * len(array) // array.size if array.ndim else None)

    def why_text(self, name: str) -> tuple[Place, str] | None:
        """For a variable that is text, the place and content of its first cell that is not a number."""
        array = self.values.get(name)
        if array is None or array.dtype.kind != "U" or array.size == 0:
            return None
        position, cell = first_text(map(str, array.flat)) or (0, str(array.flat[0]))
        return self.place_of_element(name, position), cell

    def codes(self, name: str, even_plain: bool = False) -> Codes | None:
        """Numbers as the labels that they were written as or stand for, if those say more."""
        source, array = self.source(name), self.values.get(name)
        if source.written is None or array is None or array.dtype.kind == "U":
            return None
        cells = source.written()
        for position in np.flatnonzero(gaps_in(array)):
            cells[position] = ""
        return (None if source.is_labelled else as_codes(cells)) or (
            Codes(cells, None) if source.is_labelled or even_plain else None
        )

    def set_text(self, name: str, cells: Sequence[str], missing: frozenset[str] = frozenset()) -> None:
        array = text_array(cells, self.place(name), missing)
        self.values[name] = array.reshape(self.values[name].shape) if name in self.values else array
        self.unusable.pop(name, None)

    def copy(self) -> "Data":
        return replace(self, values=dict(self.values), unusable=dict(self.unusable), _sources=dict(self._sources))

    def settled(self) -> "Data":
        """With nothing left to decide, and without the text of the files."""
        sources = {name: Source(each.place, each.row_lines) for name, each in self._sources.items()}
        return replace(self, _sources=sources, is_fresh=False)

    def beside(self, name: str) -> list[str]:
        """The variables that came with this one and have as many rows, itself included."""
        rows, group = self.values[name].shape[:1], self.source(name).group
        return [
            key for key, array in self.values.items() if array.shape[:1] == rows and self.source(key).group == group
        ]

    def keep_rows(self, names: Iterable[str], rows: Array) -> None:
        lines: dict[int, list[int | None]] = {}
        for name in names:
            source, self.values[name] = self.source(name), self.values[name][rows]
            if (own := source.row_lines) and id(own) not in lines:
                lines[id(own)] = [own[row] for row in rows.tolist()]
            self._sources[name] = replace(source, row_lines=lines.get(id(own), ()), written=None)

    def add_file(self, path: str | Path, read: Read) -> None:
        """Add every variable of a file."""
        self.files.append(origin := origin_of(path))
        content = read_data_file(read_bytes(path), origin, self.notes, read.settings, self.applied)
        if isinstance(content, Table):
            self._add_table(content, origin)
        else:
            self.add_values(*content, read)

    def add_values(self, values: Mapping[str, Any], marks: Marks, read: Read) -> None:
        """Add numbers, text, nested lists or arrays."""
        group = len(self._sources)
        for name, value in values.items():
            at, given = marks.find(name), with_order(value)
            rows = at.parts if at is not marks and isinstance(value, list) else None
            source = Source(at.place, [row.line for row in (rows or {}).values()], group)
            self._claim(name, source)
            try:
                self.values[name] = to_array(given.values, name, at.place, read.settings)
            except Unusable as reason:
                self.unusable[name] = str(reason)
                continue
            is_labelled = given.labels is not None
            written = partial(as_written, given.labels if is_labelled else given.values, name, at.place)
            order = list(dict.fromkeys(map(as_text, given.order)))
            self._sources[name] = replace(source, written=written, is_labelled=is_labelled, order=order)

    def add_arrays(self, arrays: Mapping[str, Array], origin: str) -> None:
        """Add arrays that were loaded before, as they are."""
        for name, array in arrays.items():
            self._claim(name, Source(Place(origin)))
            self.values[name] = array

    def _add_table(self, table: Table, origin: str) -> None:
        source = Source(Place(origin, table.header_line), table.lines, len(self._sources))
        for name, column in table.columns.items():
            self._claim(name, replace(source, written=table.written.get(name), doubt=table.doubts.get(name)))
            if name in table.ambiguous:
                self.unusable[name] = table.ambiguous[name]
            else:
                self.values[name] = column

    def _claim(self, name: str, source: Source) -> None:
        if name in self._sources:
            hint = f"It is also in {self._sources[name].place}. Rename or remove one."
            raise InputError(f"the data gives '{name}' twice", source.place, hint)
        self._sources[name] = source

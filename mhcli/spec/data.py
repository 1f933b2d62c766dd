"""The data of a model: named arrays, and where each came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mhcli.arrays import Array
from mhcli.errors import InputError, Place
from mhcli.spec.document import Marks
from mhcli.spec.formats import read_data_file
from mhcli.spec.values import Unusable, to_array
from mhcli.tables import Table, origin_of, read_bytes
from mhcli.tables.cells import first_text


@dataclass(frozen=True)
class _Source:
    place: Place
    row_lines: Sequence[int | None] = ()


@dataclass
class Data:
    """Arrays by name: int64, float64 with NaN for missing, or text with "" for missing."""

    values: dict[str, Array] = field(default_factory=dict)
    # Names that no array holds, each with the reason. They are an error only for a model that uses them.
    unusable: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    _sources: dict[str, _Source] = field(default_factory=dict, repr=False)

    def place(self, name: str, row: int | None = None) -> Place:
        """Where a variable was written, or one row of it, counted from 0 along its first axis."""
        source = self._sources.get(name, _Source(Place("data")))
        if row is not None and 0 <= row < len(source.row_lines):
            return Place(source.place.file, source.row_lines[row])
        return source.place

    def why_text(self, name: str) -> tuple[Place, str] | None:
        """For a variable that is text, the place and content of its first cell that is not a number."""
        array = self.values.get(name)
        if array is None or array.dtype.kind != "U" or array.size == 0:
            return None
        position, cell = first_text(map(str, array.flat)) or (0, str(array.flat[0]))
        return self.place(name, position * len(array) // array.size if array.ndim else None), cell

    def add_file(self, path: str | Path) -> None:
        """Add every variable of a file."""
        self.files.append(origin := origin_of(path))
        content = read_data_file(read_bytes(path), origin, self.notes)
        if isinstance(content, Table):
            self._add_table(content, origin)
        else:
            self.add_values(*content)

    def add_values(self, values: Mapping[str, Any], marks: Marks) -> None:
        """Add numbers, text, nested lists or arrays."""
        for name, value in values.items():
            written = marks.find(name)
            rows = written.parts if written is not marks and isinstance(value, list) else None
            self._claim(name, _Source(written.place, [row.line for row in (rows or {}).values()]))
            try:
                self.values[name] = to_array(value, name, written.place)
            except Unusable as reason:
                self.unusable[name] = str(reason)

    def add_arrays(self, arrays: Mapping[str, Array], origin: str) -> None:
        """Add arrays that were loaded before, as they are."""
        for name, array in arrays.items():
            self._claim(name, _Source(Place(origin)))
            self.values[name] = array

    def _add_table(self, table: Table, origin: str) -> None:
        source = _Source(Place(origin, table.header_line), table.lines)
        for name, column in table.columns.items():
            self._claim(name, source)
            if name in table.ambiguous:
                self.unusable[name] = table.ambiguous[name]
            else:
                self.values[name] = column

    def _claim(self, name: str, source: _Source) -> None:
        if name in self._sources:
            hint = f"It is also in {self._sources[name].place}. Rename or remove one."
            raise InputError(f"the data gives '{name}' twice", source.place, hint)
        self._sources[name] = source


def load_data(paths: Sequence[str]) -> Data:
    """Read data files, relative to the working directory; "-" is standard input."""
    data = Data()
    for path in paths:
        data.add_file(path)
    return data

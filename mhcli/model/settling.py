"""What only a model can say about its data: which numbers are labels, and which columns `drop_missing` looks at.

Each finding makes the declarations begin again. All of them end up in the spec's `read` and in the data itself, so a
model that is built again, or from a run's file, decides nothing.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mhcli.arrays import gaps_in
from mhcli.errors import InputError, suggest
from mhcli.language.data_names import AreLabels, Columns, HasGaps, NotNumeric
from mhcli.model.declarations import Declarations
from mhcli.spec import Data, LoadedSpec
from mhcli.spec.codes import Codes
from mhcli.tables.cells import EXACT_INTEGERS
from mhcli.text import counted, first_few


def settled(
    loaded: LoadedSpec, declare: Callable[[Callable[[], Columns]], Declarations]
) -> tuple[Declarations, LoadedSpec]:
    """`declare` makes the declarations with columns from the function that it is given."""
    attempt = _Attempt(loaded)
    first_error: InputError | None = None
    while True:
        try:
            names = declare(attempt.columns)
            return names, attempt.finished(names.columns)
        except AreLabels as found:
            attempt.labels[found.key] = found.codes
        except HasGaps as found:
            attempt.with_gaps.append(found.key)
        except InputError as error:
            # The model may compute with the codes too, or name one as a number.
            if isinstance(error, NotNumeric) and error.column in attempt.labels:
                attempt.numbers[error.column] = attempt.labels.pop(error.column)
            elif attempt.labels:
                attempt.numbers, attempt.labels, first_error = (
                    attempt.numbers | attempt.labels,
                    {},
                    first_error or error,
                )
            else:
                raise first_error or error from None


class _Attempt:
    def __init__(self, loaded: LoadedSpec) -> None:
        self.loaded = loaded
        self.labels: dict[str, Codes] = {}
        # Columns that were tried as labels in vain.
        self.numbers: dict[str, Codes] = {}
        self.with_gaps: list[str] = []

    def columns(self) -> Columns:
        data, read = self.loaded.data, self.loaded.spec.read
        if self.labels or self.with_gaps:
            data, read = data.copy(), read.model_copy(update={"text": [*read.text, *self.labels]})
        for key, codes in self.labels.items():
            data.set_text(key, codes.cells)
        notes = [_drop_rows(data, keys) for keys in self._by_table()]
        columns = Columns(data, self.loaded.levels, read)
        columns.numbers.update(self.numbers)
        columns.notes += notes
        return columns

    def _by_table(self) -> list[list[str]]:
        tables: dict[str, list[str]] = {}
        for key in self.with_gaps:
            tables.setdefault(self.loaded.data.beside(key)[0], []).append(key)
        return list(tables.values())

    def finished(self, columns: Columns) -> LoadedSpec:
        loaded, read = self.loaded, columns.read
        for key in (each for each in read.levels if columns.meant_by(each) not in columns.grouping | {*columns.levels}):
            problem = f"read.levels has '{key}', which no distribution of categories observes and no levels() lists"
            raise InputError(problem, loaded.place("read", "levels", key), suggest(key, set(columns.keys) - {key}))
        if loaded.data.is_fresh:
            columns.warnings += self._warnings(columns)
            said = {columns.meant_by(name) for name in (*read.levels, *read.dates)}
            levels = read.levels | {key: listed for key, listed in columns.ordered.items() if key not in said}
            dates = read.dates | {key: format for key, format in columns.dates.items() if key not in said}
            read, columns.source = read.model_copy(update={"levels": levels, "dates": dates}), columns.source.settled()
        spec = loaded.spec.model_copy(update={"read": read})
        return replace(loaded, spec=spec, data=columns.source, levels=columns.levels)

    def _warnings(self, columns: Columns) -> list[str]:
        found, data = [], columns.source
        for key, codes in self.labels.items():
            if codes.clash and not _is_long(self.loaded.data, key):
                found.append(
                    f"{data.place(key)}: {codes.clash[0]!r} and {codes.clash[1]!r} are taken as two labels of '{key}'. "
                    "List it under read.text if they are, or its numbers under read.levels if they are one."
                )
        for key in columns.used:
            known = self.numbers.get(key) or (data.codes(key) if _is_long(data, key) else None)
            if known and known.clash:
                found.append(
                    f"{data.place(key)}: '{key}' is used as numbers, so {known.clash[0]!r} and {known.clash[1]!r} are "
                    "the same. If it holds labels, list it under read.text."
                )
        return found


def _is_long(data: Data, key: str) -> bool:
    """Whether it has integers with more digits than a model computes with."""
    array = data.values[key]
    return array.dtype.kind == "i" and bool((np.abs(array) >= EXACT_INTEGERS).any())


def _drop_rows(data: Data, keys: list[str]) -> str:
    length, place = len(data.values[keys[0]]), data.place(keys[0])
    has_gap = np.any([gaps_in(data.values[key]).reshape(length, -1).any(axis=1) for key in keys], axis=0)
    listed, kept = first_few([f"'{key}'" for key in keys]), np.flatnonzero(~has_gap)
    if not kept.size:
        raise InputError(f"read.drop_missing leaves no rows: each has a gap in {listed}", place)
    data.keep_rows(data.beside(keys[0]), kept)
    note = f"Dropped {length - len(kept):,} of the {counted(length, 'row')} in {place.file}, for gaps in {listed}."
    for key, array in data.values.items():
        is_beside = data.source(key).group == data.source(keys[0]).group
        if is_beside and not array.ndim and array.dtype.kind == "i" and array == length:
            data.values[key] = np.array(len(kept))
            note += f" '{key}' is taken to count them, and is now {len(kept):,}."
    return note

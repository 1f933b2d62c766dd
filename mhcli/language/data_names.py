"""The data as the language sees it: by name, forgiving letter case, spacing and the dots of R."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array, gaps_in
from mhcli.errors import InputError, suggest
from mhcli.graph.nodes import checked_size, data
from mhcli.language import label_order
from mhcli.language.parser import identifier
from mhcli.language.values import Item, label_text, nearest_positions
from mhcli.spec import Data, Read
from mhcli.spec.codes import Codes


class AreLabels(Exception):
    """A column that was read as numbers is used as labels, which are these. The model must begin again."""

    def __init__(self, key: str, codes: Codes) -> None:
        self.key, self.codes = key, codes


class HasGaps(Exception):
    """A column that is used has rows for `drop_missing` to drop. The model must begin again."""

    def __init__(self, key: str) -> None:
        self.key = key


class NotNumeric(InputError):
    column = ""


def folded(name: str) -> str:
    name = identifier(name)
    return "_" * name.startswith("_") + re.sub(r"[\s_]+", "", name.casefold())


def _only(keys: Iterable[str]) -> str | None:
    found = list(keys)
    return found[0] if len(found) == 1 else None


def _dotted_words(name: str) -> list[str]:
    return re.findall(r"^_|[^._]+", identifier(name).casefold())


def as_labels(numbers: Array) -> Array:
    return np.array([label_text(each) if each == each else "" for each in numbers.ravel().tolist()]).reshape(
        numbers.shape
    )


def coded(source: Data, key: str, levels: Array) -> Array:
    """The position of each value among the levels, or NaN where it is missing."""
    values = source.values[key]
    if "U" in (values.dtype.kind, levels.dtype.kind):
        values, levels = (each if each.dtype.kind == "U" else as_labels(each) for each in (values, levels))
    if (is_gap := gaps_in(values)).all():
        return np.full(values.shape, np.nan)
    codes = nearest_positions(values, levels)
    for position in np.argwhere(np.atleast_1d((levels[codes] != values) & ~is_gap))[:1]:
        value, known = label_text(np.atleast_1d(values)[tuple(position)].item()), map(label_text, levels.tolist())
        place = source.place(key, int(position[0]))
        raise InputError(f"'{key}' has {value[:40]!r}, which is not one of its levels", place, suggest(value, known))
    return np.where(is_gap, np.nan, codes) if is_gap.any() else np.asarray(codes)


class Columns:
    """A response that has `levels` is held as their numbers.

    `ordered` and `dates` start as the spec's `read` has them, and gain what is found in fresh data.
    """

    def __init__(self, source: Data, levels: Mapping[str, Array] | None = None, read: Read | None = None) -> None:
        self.source, self.levels, self.read = source, dict(levels or {}), read or Read()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        # The columns whose levels were asked for, and those that are to stay numbers even so.
        self.grouping: set[str] = set()
        self.numbers: set[str] = set()
        self.keys = [*source.values, *source.unusable]
        self.used: dict[str, Item] = {}
        self._exact = {identifier(key): key for key in self.keys} | {key: key for key in self.keys}
        self._dotted = [key for key in self.keys if "." in key]
        self.ordered = {self.meant_by(name): listed for name, listed in self.read.levels.items()}
        self.dates = {self.meant_by(name): format for name, format in self.read.dates.items()}
        self._spelt = set(map(self.meant_by, self.read.text))

    def meant_by(self, name: str) -> str:
        return self.exact(name) or self.alike(name) or name

    def exact(self, name: str) -> str | None:
        return self._exact.get(name)

    def alike(self, name: str) -> str | None:
        wanted = folded(name)
        matches = [key for key in self.keys if folded(key) == wanted]
        if len(matches) > 1:
            listed = " and ".join(f"'{key}'" for key in matches[:3])
            raise InputError(f"'{name}' could be {listed} in the data", hint=f'Write data["{matches[0]}"].')
        if matches:
            return matches[0]
        return self.dotted(name) or _only(key for key in self._dotted if folded(key.replace(".", "")) == wanted)

    def underscored(self, name: str) -> str | None:
        """The one key that is this name, but for dots in place of underscores."""
        return _only(key for key in self._dotted if identifier(key).replace(".", "_") == name)

    def dotted(self, name: str) -> str | None:
        """The one key that has the same words, with dots between them. No name can be written nearer to it."""
        return self.underscored(name) or _only(key for key in self._dotted if _dotted_words(key) == _dotted_words(name))

    def item(self, key: str) -> Item:
        if key in self.source.unusable:
            raise InputError(f"the data's '{key}' cannot be used: {self.source.unusable[key]}", self.source.place(key))
        if key not in self.source.values:
            raise InputError(f"the data has no '{key}'", hint=suggest(key, self.keys))
        if key not in self.used:
            array = self.source.values[key]
            checked_size(array.shape, has_rows=False)
            gaps = gaps_in(array)
            if self.read.drop_missing and self.source.is_fresh and array.ndim and gaps.any():
                raise HasGaps(key)
            self.warnings += filter(None, [self.source.source(key).doubt])
            self.used[key] = Item(data(array)[None], column=key, gaps=gaps if gaps.any() else None)
        return self.used[key]

    def wants_labels(self, item: Item, even_plain: bool = False) -> None:
        """`even_plain` is for an index into labels, which may have been numerals like these."""
        if item.column is not None and item.node.kind != "text":
            self.prefer_labels(item.column, even_plain and bool(self._spelt))

    def prefer_labels(self, key: str, even_plain: bool = False) -> None:
        if key not in self.numbers and key not in self.ordered:
            if codes := self.source.codes(key, even_plain):
                raise AreLabels(key, codes)
            self.numbers.update([key] if even_plain or not self._spelt else [])

    def levels_of(self, item: Item, present: Item) -> Item:
        """`levels(item)`, given the values that it has in sorted order."""
        if (key := item.column) is None or key not in self.source.values or present.levels is None:
            return present
        self.wants_labels(item)
        is_whole = item.shape == self.source.values[key].shape
        levels = self._in_order(key, present.levels, is_whole, is_open=not self.source.is_fresh)
        return Item(data(levels)[None], levels=levels) if levels is not present.levels else present

    def _in_order(self, key: str, present: Array, is_whole: bool, is_open: bool) -> Array:
        """Unless it `is_open`, a column may have no labels but those that are listed."""
        self.grouping.add(key)
        if key not in self.ordered and (order := self.source.source(key).order):
            values = self.source.values[key]
            occurring = set((values if values.dtype.kind == "U" else as_labels(np.unique(values))).flat) - {""}
            if len(own := [each for each in order if each in occurring]) == len(occurring) > 1:
                self.ordered[key] = list(own) if values.dtype.kind == "U" else list(map(float, own))
        if key in self.ordered:
            listed = label_order.listed_levels(self.ordered[key], present)
            if not is_open and key not in self.levels:
                coded(self.source, key, listed)
            return label_order.as_listed(present, listed, is_whole) if is_open or not is_whole else listed
        if present.dtype.kind != "U" or not present.size:
            return present
        if key in self._spelt and key not in self.dates:
            return label_order.by_number(present)
        if key not in self.dates and not self.source.is_fresh:
            return present
        values = self.given(key)
        return self._in_time(key, present, present if is_whole else np.unique(values[values != ""]))

    def _in_time(self, key: str, present: Array, every: Array) -> Array:
        if (found := label_order.in_time(key, every, self.dates.get(key))) is None:
            return present
        if found.warning and (warning := f"{self.source.place(key)}: {found.warning}") not in self.warnings:
            self.warnings.append(warning)
        if found.format and key not in self.dates:
            self.dates[key] = found.format
            if not np.array_equal(found.labels, every):
                self.notes.append(f"'{key}' holds dates as {found.format}, so its levels run in time order.")
        return label_order.as_listed(present, found.labels, is_whole=False)

    def code(self, key: str) -> None:
        values = self.source.values[key]
        self.levels[key] = self._in_order(key, np.unique(values[~gaps_in(values)]), is_whole=True, is_open=False)
        self.source = replace(
            self.source, values={**self.source.values, key: coded(self.source, key, self.levels[key])}
        )

    def given(self, key: str) -> Array:
        """With the levels of a response in place of their numbers."""
        return self._decoded(key, self.source.values[key]) if key in self.levels else self.source.values[key]

    def _decoded(self, key: str, codes: Array) -> Array:
        levels = self.levels[key]
        padded = np.append(levels, "" if levels.dtype.kind == "U" else np.nan) if np.isnan(codes).any() else levels
        return np.asarray(padded[np.nan_to_num(codes, nan=-1).astype(np.int64)])

    def as_text(self, item: Item) -> Item:
        """Anywhere but on the left of its ~, a coded response has its levels again."""
        if item.column not in self.levels or item.column is None:
            return item
        if not item.node.is_data:
            raise InputError(f"'{item.column}' has missing levels that are imputed, so no other statement can read it")
        return replace(item, node=data(self._decoded(item.column, item.node.array)))

    def as_given(self, item: Item) -> Item:
        """With its missing values as NaN, whether or not they are imputed."""
        if item.column is None or item.column not in self.source.values:
            return item
        return Item(data(self.source.values[item.column])[None], column=item.column)

    def missing_value(self, column: str, position: int) -> InputError:
        shape = self.source.values[column].shape
        row = int(np.unravel_index(position, shape)[0]) if shape else None
        at = "" if row is None else f" in row {row} (counted from 0)"
        hint = f"Set read.drop_missing, fill it in, or give '{column}' a distribution with ~ to have it imputed."
        return InputError(f"'{column}' has a missing value{at}", self.source.place(column, row), hint)

    def not_numeric(self, column: str) -> InputError:
        place, cell = self.source.why_text(column) or (self.source.place(column), "")
        hint = "Correct the cell, or list it under read.missing if it marks a gap. "
        hint += f"To group by '{column}', declare a variable 'for c in levels({column})'."
        error = NotNumeric(f"'{column}' is used as numbers, but it holds the text {cell[:40]!r}", place, hint)
        error.column = column
        return error

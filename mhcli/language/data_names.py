"""The data as the language sees it: by name, forgiving letter case, spacing and the dots of R."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError, suggest
from mhcli.graph.nodes import checked_size, data
from mhcli.language.parser import identifier
from mhcli.language.values import Item, label_text
from mhcli.spec import Data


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
    order, is_gap = np.argsort(levels), values == "" if values.dtype.kind == "U" else np.isnan(values)
    if is_gap.all():
        return np.full(values.shape, np.nan)
    codes = order[np.minimum(np.searchsorted(levels[order], values), len(levels) - 1)]
    for position in np.argwhere(np.atleast_1d((levels[codes] != values) & ~is_gap))[:1]:
        value, known = label_text(np.atleast_1d(values)[tuple(position)].item()), map(label_text, levels.tolist())
        place = source.place(key, int(position[0]))
        raise InputError(f"'{key}' has {value[:40]!r}, which is not one of its levels", place, suggest(value, known))
    return np.where(is_gap, np.nan, codes) if is_gap.any() else np.asarray(codes)


class Columns:
    """A response that has `levels` is held as their numbers. `ordered` are the levels that the spec lists."""

    def __init__(
        self,
        source: Data,
        levels: Mapping[str, Array] | None = None,
        ordered: Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        self.source, self.levels = source, dict(levels or {})
        self.keys = [*source.values, *source.unusable]
        self.used: dict[str, Item] = {}
        self._exact = {identifier(key): key for key in self.keys} | {key: key for key in self.keys}
        self._dotted = [key for key in self.keys if "." in key]
        self.ordered = {self.meant_by(name): listed for name, listed in (ordered or {}).items()}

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

    def dotted(self, name: str) -> str | None:
        """The one key that has the same words, with dots between them. No name can be written nearer to it."""
        spelt = _only(key for key in self._dotted if identifier(key).replace(".", "_") == name)
        return spelt or _only(key for key in self._dotted if _dotted_words(key) == _dotted_words(name))

    def item(self, key: str) -> Item:
        if key in self.source.unusable:
            raise InputError(f"the data's '{key}' cannot be used: {self.source.unusable[key]}", self.source.place(key))
        if key not in self.source.values:
            raise InputError(f"the data has no '{key}'", hint=suggest(key, self.keys))
        if key not in self.used:
            array = self.source.values[key]
            checked_size(array.shape, has_rows=False)
            gaps = array == "" if array.dtype.kind == "U" else np.isnan(array)
            self.used[key] = Item(data(array)[None], column=key, gaps=gaps if gaps.any() else None)
        return self.used[key]

    def code(self, key: str) -> None:
        values = self.source.values[key]
        if key in self.ordered:
            listed = self.ordered[key]
            is_text = values.dtype.kind == "U" or any(isinstance(each, str) for each in listed)
            self.levels[key] = np.array([label_text(each) for each in listed] if is_text else listed)
        else:
            self.levels[key] = np.unique(values[values != ""])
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
        hint = f"Drop that row, fill it in, or give '{column}' a distribution with ~ to have it imputed."
        return InputError(f"'{column}' has a missing value{at}", self.source.place(column, row), hint)

    def not_numeric(self, column: str) -> InputError:
        place, cell = self.source.why_text(column) or (self.source.place(column), "")
        hint = f"Correct the cell. To group by '{column}', declare a variable 'for c in levels({column})'."
        return InputError(f"'{column}' is used as numbers, but it holds the text {cell[:40]!r}", place, hint)

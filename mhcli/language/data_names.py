"""The data as the language sees it: by name, forgiving letter case, spacing and the dots of R."""

import re
from collections.abc import Iterable

import numpy as np

from mhcli.errors import InputError, suggest
from mhcli.graph.nodes import checked_size, data
from mhcli.language.parser import identifier
from mhcli.language.values import Item
from mhcli.spec import Data


def folded(name: str) -> str:
    name = identifier(name)
    return "_" * name.startswith("_") + re.sub(r"[\s_]+", "", name.casefold())


def _only(keys: Iterable[str]) -> str | None:
    found = list(keys)
    return found[0] if len(found) == 1 else None


def _dotted_words(name: str) -> list[str]:
    return re.findall(r"^_|[^._]+", identifier(name).casefold())


class Columns:
    def __init__(self, source: Data) -> None:
        self.source = source
        self.keys = [*source.values, *source.unusable]
        self.used: dict[str, Item] = {}
        self._exact = {identifier(key): key for key in self.keys} | {key: key for key in self.keys}
        self._dotted = [key for key in self.keys if "." in key]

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
            checked_size(array.shape)
            gaps = array == "" if array.dtype.kind == "U" else np.isnan(array)
            self.used[key] = Item(data(array)[None], column=key, gaps=gaps if gaps.any() else None)
        return self.used[key]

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

"""The data as a formula sees it: its columns by name, and expressions of them as a run will compute them."""

import keyword
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhcli.arrays import Array, gaps_in
from mhcli.errors import InputError, Place, suggest
from mhcli.formula.syntax import PLACE, refusal, spelt
from mhcli.language.parser import identifier
from mhcli.model.model import Model
from mhcli.spec import LoadedSpec, Statement, load_spec
from mhcli.spec.read_section import Mark, folded_name
from mhcli.spec.starter import quoted
from mhcli.text import first_few

_RESERVED = ("data", "logp", "require", "pi", "inf")


class Table:
    """`read` is the spec's section of that name, which gains what the formula implies."""

    def __init__(self, path: str, settings: Sequence[str] = ()) -> None:
        self.path = path
        self._loaded = load_spec({"target": "_ = 0"}, settings, data_files=[path])
        self.read: dict[str, Any] = self._loaded.spec.read.model_dump(exclude_defaults=True)
        self.data = self._loaded.data
        self.notes = list(self._loaded.notes)
        self.keys = [*self.data.values, *self.data.unusable]
        self.used: dict[str, None] = {}
        self._taken = {folded_name(identifier(key)) for key in self.keys if key.startswith("_")}
        self._taken |= set(map(identifier, self.keys))
        self._rows = self.data

    @property
    def columns(self) -> list[str]:
        """Those that run along the rows. A JSON file or an R dump may hold single numbers and matrices too."""
        lengths = [len(each) for each in self.data.values.values() if each.ndim == 1]
        shape = (max(lengths, key=lengths.count, default=0),)
        return [key for key in self.keys if key in self.data.unusable or self.data.values[key].shape == shape]

    def find(self, name: str) -> str | None:
        """As in a spec, letter case, spaces, dots and underscores need not match."""
        if name in self.keys:
            return name
        alike = [key for key in self.keys if folded_name(identifier(key)) == folded_name(identifier(name))]
        return alike[0] if len(alike) == 1 else None

    def key(self, name: str, place: Place = PLACE) -> str:
        if (key := self.find(name)) is None:
            longer = [each for each in self.keys if spelt(each) != each and name in re.split(r"[^\w.]+", each)]
            hint = f"Did you mean {spelt(longer[0])}, with the backticks?" if longer else suggest(name, self.keys)
            listed = f"It has {first_few(list(map(spelt, self.keys)), 12)}."
            raise InputError(f"{self.path} has no column '{name}'", place, hint or listed)
        if key in self.data.unusable:
            raise InputError(f"the column '{key}' cannot be used: {self.data.unusable[key]}", self.data.place(key))
        return key

    def reference(self, key: str) -> str:
        """The column in the spec's language."""
        self.used[key] = None
        is_plain = key.isidentifier() and identifier(key) == key and not keyword.iskeyword(key)
        return key if is_plain and key not in _RESERVED and re.fullmatch(r"\w+", key) else f"data[{quoted(key)}]"

    def fresh(self, wanted: str) -> str:
        """A name for a variable of the spec, which no column and no other variable has."""
        names = (
            f"{wanted}{'_' * wanted[-1].isdigit()}{n}" if n > 1 else wanted for n in range(1, len(self._taken) + 2)
        )
        self._taken.add(found := next(name for name in names if name not in self._taken))
        return found

    def is_ordered(self, key: str) -> bool:
        """Whether its file or `read` lists its levels."""
        return bool(self.data.source(key).order) or key in map(self.find, self.read.get("levels", ()))

    def order(self, key: str, levels: Sequence[Mark]) -> None:
        if self.read.setdefault("levels", {}).setdefault(key, list(levels)) != list(levels):
            raise refusal(f"the levels of '{key}' are given in two orders")

    def load(self, target: str) -> LoadedSpec:
        keys = {"target": target, "read": self.read}
        if self.read == self._loaded.spec.read.model_dump(exclude_defaults=True) and not target:
            return self._loaded
        return load_spec(keys | {"target": target or "_ = 0"}, data_files=[self.path])

    def evaluate(self, expressions: Sequence[str]) -> dict[str, Array]:
        """By the model that will run them, so that the rows, labels and levels are those of the run."""
        if any(gaps_in(self.data.values[key]).any() for key in self.used):
            self.read["drop_missing"] = True
        names = {each: f"_formula_{at}" for at, each in enumerate(dict.fromkeys(expressions))}
        statements = [Statement(f"{name} = {each}", PLACE) for each, name in names.items()]
        try:
            model = Model(replace(self.load(""), statements=statements))
        except InputError as error:
            message = re.sub(r"_formula_\d+ = ", "", error.message)
            raise InputError(message, error.place if error.place != Place("<spec>") else PLACE, error.hint) from None
        self.notes += [each for each in model.notes if each.startswith("Dropped")]
        self._rows = model.loaded.data
        return {each: np.asarray(model.variables[name].value.array) for each, name in names.items()}

    def place(self, row: int) -> Place:
        """Of a row among those that are kept."""
        return self._rows.place(next(iter(self.used)), row)

"""The data as a formula sees it: its columns by name, and expressions of them as a run will compute them."""

import keyword
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from mhcli.arrays import Array, gaps_in
from mhcli.errors import InputError, Place, suggest
from mhcli.formula.syntax import PLACE, refusal, spelt
from mhcli.language.data_names import Columns, NotNumeric
from mhcli.language.parser import identifier
from mhcli.model.model import Model
from mhcli.spec import LoadedSpec, Read, Statement, load_spec
from mhcli.spec.read_section import Mark, folded_name
from mhcli.spec.starter import quoted
from mhcli.text import first_few

_RESERVED = ("data", "logp", "require", "pi", "inf")
_NO_TARGET = "_ = 0"


class Table:
    """`read` is the spec's section of that name, which gains what the formula implies."""

    def __init__(self, path: str, settings: Sequence[str] = ()) -> None:
        self.path = path
        self._loaded = load_spec({"target": _NO_TARGET}, settings, data_files=[path])
        self.read: dict[str, Any] = self._loaded.spec.read.model_dump(exclude_defaults=True)
        self.data = self._loaded.data
        self.notes = list(self._loaded.notes)
        self.keys = [*self.data.values, *self.data.unusable]
        self.used: dict[str, None] = {}
        self._taken = set(map(identifier, self.keys))
        self._rows, self._names = self.data, Columns(self.data)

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

    def fresh(self, wanted: str, title: str | None = None) -> str:
        """A name for a variable of the spec, which no column and no other variable has.

        A number at its end could pass for another column's, so it gains underscores.
        """
        name = wanted
        # A spec would take b_x, and b_x_ too, for a column b.x.
        while (is_dotted := self._names.dotted(name)) or name in self._taken:
            name += "_0" if is_dotted else "_"
        self._taken.add(name)
        if title and name != wanted:
            self.notes.append(f"The name '{wanted}' is taken, so '{name}' stands for {title}.")
        return name

    def is_ordered(self, key: str) -> bool:
        """Whether its file or `read` lists its levels."""
        return bool(self.data.source(key).order) or key in map(self.find, self.read.get("levels", ()))

    def order(self, key: str, levels: Sequence[Mark]) -> None:
        name = next((each for each in self.read.get("levels", ()) if self.find(each) == key), key)
        if self.read.setdefault("levels", {}).setdefault(name, list(levels)) != list(levels):
            raise refusal(f"the levels of '{key}' are given in two orders")

    def load(self, target: str) -> LoadedSpec:
        return load_spec({"target": target, "read": self.read}, data_files=[self.path])

    def evaluate(self, expressions: Sequence[str]) -> dict[str, Array]:
        """By the model that will run them, so that the rows, labels and levels are those of the run."""
        # Listed levels change how a column is read.
        is_as_read = self.read == self._loaded.spec.read.model_dump(exclude_defaults=True)
        loaded = self._loaded if is_as_read else self.load(_NO_TARGET)
        is_stated = "drop_missing" in self._loaded.spec.read.model_fields_set
        if not is_stated and any(gaps_in(loaded.data.values[key]).any() for key in self.used):
            self.read["drop_missing"] = True
        spec = loaded.spec.model_copy(update={"read": Read(**self.read)})
        names = {each: self.fresh(f"_formula_{at}") for at, each in enumerate(dict.fromkeys(expressions))}
        statements = [Statement(f"{name} = {each}", PLACE) for each, name in names.items()]
        with _about_the_formula():
            model = Model(replace(loaded, spec=spec, statements=statements))
        self.notes += [each for each in model.notes if each.startswith("Dropped")]
        self._rows = model.loaded.data
        return {each: np.asarray(model.variables[name].value.array) for each, name in names.items()}

    def check(self, target: str) -> None:
        """So that a limit of the language is met now, and not by the run."""
        with _about_the_formula():
            model = Model(self.load(target))
        first = next(iter(self.used))
        if len(model.loaded.data.values[first]) != len(self._rows.values[first]):
            lost = [key for key in self.used if key not in model.used_data and gaps_in(self.data.values[key]).any()]
            raise refusal(
                f"'{lost[0]}' adds nothing in the rows where it has no gap", "Leave it out, or fill its gaps."
            )

    def place(self, row: int) -> Place:
        """Of a row among those that are kept."""
        return self._rows.place(next(iter(self.used)), row)


@contextmanager
def _about_the_formula() -> Iterator[None]:
    """The user has not seen the statements, so their errors are told of the formula."""
    try:
        yield
    except InputError as error:
        place = PLACE if error.place is None or error.place.file == "<spec>" else error.place
        hint = 'Compare labels, as in I(sex == "male").' if isinstance(error, NotNumeric) else error.hint
        raise InputError(re.sub(r"_formula_\d+_* = (1 \* )?", "", error.message), place, hint) from None

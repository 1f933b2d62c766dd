"""The variables of a BUGS model: their relations, their data, and their names in the spec."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import count

import numpy as np

from mhcli.arrays import Array
from mhcli.bugs.syntax import Program, Relation
from mhcli.errors import InputError, Place, suggest
from mhcli.language.parser import identifier
from mhcli.spec import Data

# Words of the language, and the constants that a translation writes.
_RESERVED = ("and", "or", "not", "if", "else", "None", "True", "False", "logp", "require", "inf")


class Symbols:
    def __init__(self, program: Program, data: Data) -> None:
        self.program, self.data = program, data
        self.relations: dict[str, list[Relation]] = defaultdict(list)
        # For the variables whose rank follows from the right of their relation; None while that is being worked out.
        self.ranks: dict[str, int | None] = {}
        self.renamed: dict[str, str] = {}
        self._spelt: dict[str, str] = {}
        for relation in program.relations:
            if any(loop.counter == relation.left.name for loop in relation.loops):
                raise InputError(f"'{relation.left.name}' is the counter of a loop around it", relation.place)
            self.relations[relation.left.name].append(relation)
        self.relations = dict(self.relations)
        self._owners = {identifier(key).replace(".", "_"): key for key in (*data.values, *data.unusable)}
        self._check_names()

    def _check_names(self) -> None:
        places: dict[str, Place] = {}
        for relation in self.program.relations:
            for name in relation.names_read():
                self.check_known(name, relation.place)
            for name in (relation.left.name, *relation.names_read(), *(each.counter for each in relation.loops)):
                places.setdefault(name, relation.place)
        for name in sorted(places, key=_RESERVED.__contains__):
            spelt, place = identifier(name).replace(".", "_"), places[name]
            if spelt in _RESERVED:
                spelt = self.renamed[name] = self.fresh(f"{spelt}_", is_kept=False)
            if not spelt.isidentifier():
                raise InputError(f"'{name[:40]}' cannot be a name", place)
            if (other := self._owners.setdefault(spelt, name)) != name:
                raise InputError(f"'{name}' and '{other}' would both become '{spelt}'", place, "Rename one.")
            self._spelt[name] = spelt
            if name in self.data.unusable:
                raise InputError(f"the data's '{name}' cannot be used: {self.data.unusable[name]}", place)
            if text := self.data.why_text(name):
                raise InputError(f"'{name}' must be numbers, but it holds the text {text[1][:40]!r}", text[0])

    def check_known(self, name: str, place: Place | None = None) -> None:
        if name not in self.relations and name not in self.data.values and name not in self.data.unusable:
            hint = suggest(name, [*self.relations, *self.data.values]) if self.data.files else None
            raise InputError(
                f"'{name[:40]}' is neither in the data nor on the left of a relation",
                place,
                hint or "Name the file that has it under --data.",
            )

    def spelt(self, name: str) -> str:
        return self._spelt.get(name) or identifier(name).replace(".", "_")

    def fresh(self, stem: str, is_kept: bool = True) -> str:
        """A name that nothing has. Unless it `is_kept`, it is for one statement's own loop."""
        name = next(each for each in self._candidates(stem) if each not in self._owners)
        if is_kept:
            self._owners[name] = ""
        return name

    @staticmethod
    def _candidates(stem: str) -> Iterator[str]:
        yield stem
        yield from (f"{stem}{number}" for number in count(2))

    def values(self, name: str) -> Array | None:
        """Its data, with NaN for what is missing."""
        values = self.data.values.get(name)
        return None if values is None else values.astype(np.float64)

    def definitions(self, name: str) -> list[Relation]:
        return [each for each in self.relations.get(name, ()) if not each.is_stochastic]

    def stochastic(self, name: str) -> list[Relation]:
        return [each for each in self.relations.get(name, ()) if each.is_stochastic]

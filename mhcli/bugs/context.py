"""What the translation of each relation draws on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mhcli.bugs.code import Code, Line
from mhcli.bugs.distributions import Family, family_of
from mhcli.bugs.expressions import Writer
from mhcli.bugs.facts import Facts
from mhcli.bugs.products import Products
from mhcli.bugs.symbols import Symbols
from mhcli.bugs.syntax import Reference, Relation
from mhcli.errors import InputError, Place


@contextmanager
def about(place: Place) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(error.message, error.place or place, error.hint) from None
    except RecursionError:
        raise InputError("it is nested too deeply", place) from None


@dataclass
class Context:
    symbols: Symbols
    facts: Facts
    notes: list[str] = field(default_factory=list)
    # The variables that the spec defines elements of, though the model does not. Such a definition hides their data.
    solved: set[str] = field(default_factory=set)

    @cached_property
    def _products(self) -> Products:
        return Products(self.facts)

    def writer(self, relation: Relation) -> Writer:
        return Writer(self.symbols, relation.loops, self._products)

    def hides_data(self, name: str) -> bool:
        return name in self.symbols.data.values and (name in self.solved or bool(self.symbols.definitions(name)))

    def data_of(self, tree: Reference, relation: Relation) -> Code:
        writer = self.writer(relation)
        return writer.given(tree) if self.hides_data(tree.name) else writer.left(tree)

    def is_observed(self, relation: Relation) -> bool:
        """At least in part."""
        given = self.facts.given(relation.left, relation.loops)
        return given is not None and not (given.size and np.isnan(given).all())

    def family(self, relation: Relation) -> tuple[Family, list[Code]]:
        distribution, writer = relation.distribution, self.writer(relation)
        family = family_of(distribution.name, len(distribution.arguments))
        return family, [writer.code(each) for each in distribution.arguments]

    def has_fixed_parameters(self, relation: Relation) -> bool:
        return all(self.facts.known(each, relation.loops) is not None for each in relation.distribution.arguments)

    def companion(self, relation: Relation, pattern: str, *more: str) -> str:
        """A new variable with an element for each pass, under the indices that tell the passes apart."""
        codes = [self.writer(relation).code(each) for each in relation.left.indices if each]
        indices = [*(each.text for each in codes if not each.rank), *more]
        name = self.symbols.fresh(pattern.format(self.symbols.spelt(relation.left.name)))
        return f"{name}[{', '.join(indices)}]" if indices else name

    def sampled(self, relation: Relation, distribution: str) -> Line:
        writer = self.writer(relation)
        return Line(writer.left(relation.left).text, "~", distribution, writer.clauses, subject=relation.left)

    def required(self, relation: Relation, lower: Code | None, value: Code, upper: Code | None, above: str) -> Line:
        """`above` is the comparison with the lower end."""
        condition = f"{lower:sum} {above} " if lower else ""
        condition += f"{value:sum} <= {upper:sum}" if upper else f"{value:sum}"
        return Line("", "require", condition, self.writer(relation).clauses)

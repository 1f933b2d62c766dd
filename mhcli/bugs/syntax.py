"""The trees of a model in the BUGS language."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from mhcli.errors import Place


@dataclass(frozen=True)
class Number:
    text: str


@dataclass(frozen=True)
class Reference:
    """A variable, some of its elements, or the counter of a loop. An empty index is None."""

    name: str
    indices: tuple[Tree | None, ...] = ()


@dataclass(frozen=True)
class Call:
    """Of a function, a distribution, or an operator by its symbol."""

    name: str
    arguments: tuple[Tree, ...]


Tree: TypeAlias = Number | Reference | Call
ONE = Number("1")


@dataclass(frozen=True)
class Loop:
    counter: str
    values: Tree


@dataclass(frozen=True)
class Bounds:
    kind: Literal["T", "I", "C"]
    lower: Tree | None
    upper: Tree | None

    @property
    def given(self) -> list[Tree]:
        return [each for each in (self.lower, self.upper) if each is not None]


@dataclass(frozen=True, eq=False)
class Relation:
    """A link function has been moved to the right already, as its inverse."""

    left: Reference
    right: Tree
    is_stochastic: bool
    bounds: Bounds | None
    loops: tuple[Loop, ...]
    place: Place
    last_line: int

    @property
    def distribution(self) -> Call:
        assert self.is_stochastic and isinstance(self.right, Call)
        return self.right

    def names_read(self) -> Iterator[str]:
        """The variables on its right, in its indices and in its loops."""
        counters: set[str] = set()
        for loop in self.loops:
            yield from (name for name in names_in(loop.values) if name not in counters)
            counters.add(loop.counter)
        trees = [*self.left.indices, self.right, *(self.bounds.given if self.bounds else ())]
        yield from (name for tree in trees for name in names_in(tree) if name not in counters)


@dataclass
class Program:
    """`comments` has the text on each line that has any. `dimensions` are those that `var` declares."""

    relations: list[Relation] = field(default_factory=list)
    dimensions: dict[str, tuple[Tree, ...]] = field(default_factory=dict)
    comments: dict[int, str] = field(default_factory=dict)
    blank_lines: set[int] = field(default_factory=set)
    # Ranges such as 1:n-1, which JAGS and WinBUGS read differently.
    loose_ranges: list[Place] = field(default_factory=list)


def parts_of(tree: Tree | None) -> Iterator[Tree]:
    pending = [tree]
    while pending:
        if (each := pending.pop()) is not None:
            yield each
            pending += each.arguments if isinstance(each, Call) else getattr(each, "indices", ())


def names_in(tree: Tree | None) -> Iterator[str]:
    return (each.name for each in parts_of(tree) if isinstance(each, Reference))


def ends_of(tree: Tree | None) -> tuple[Tree, ...] | None:
    """Of a range."""
    return tree.arguments if isinstance(tree, Call) and tree.name == ":" else None


def renamed(tree: Tree, counters: Mapping[str, str]) -> Tree:
    if isinstance(tree, Call):
        return Call(tree.name, tuple(renamed(each, counters) for each in tree.arguments))
    if isinstance(tree, Reference):
        indices = tuple(each and renamed(each, counters) for each in tree.indices)
        return Reference(counters.get(tree.name, tree.name), indices)
    return tree

"""Pieces of a target in mhcli's language: expressions that know when they need brackets, and statements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mhcli.bugs.syntax import Reference
from mhcli.errors import InputError

OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGNED, POWER, ATOM = range(9)
_LEAST = {"": OR, "sum": SUM, "product": PRODUCT, "signed": SIGNED, "atom": ATOM}


@dataclass(frozen=True)
class Code:
    """`rank` is its number of axes. A format such as {0:product} brackets whatever binds less tightly than that."""

    text: str
    binding: int = ATOM
    rank: int = 0

    def at_least(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    def __format__(self, need: str) -> str:
        if need == "vector":  # A number is a vector of one in BUGS.
            if self.rank > 1:
                raise InputError(f"a vector is needed, but '{self.text[:60]}' has {self.rank} dimensions")
            return self.text if self.rank else f"[{self.text}]"
        return self.at_least(_LEAST[need])


def operation(left: Code, symbol: str, right: Code, binding: int) -> Code:
    """Of an operator that groups to the left. Python would chain comparisons."""
    text = f"{left.at_least(binding + (binding == COMPARISON))} {symbol} {right.at_least(binding + 1)}"
    return Code(text, binding, max(left.rank, right.rank))


def call(name: str, *arguments: Code, rank: int | None = None) -> Code:
    rank = max(each.rank for each in arguments) if rank is None else rank
    return Code(f"{name}({', '.join(each.text for each in arguments)})", ATOM, rank)


def total(terms: Sequence[Code], symbol: str = "+") -> Code:
    result = terms[0]
    for term in terms[1:]:
        result = operation(result, symbol, term, PRODUCT if symbol == "*" else SUM)
    return result


@dataclass(frozen=True)
class Line:
    """A statement. `subject` is what stands on the left of its ~, if that is a variable of the model."""

    left: str
    sign: str
    right: str
    loops: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()
    subject: Reference | None = None
    remark: str = ""

    def only_if(self, *conditions: str) -> Line:
        return replace(self, conditions=(*self.conditions, *conditions))

    @property
    def clauses(self) -> list[str]:
        return [*self.loops, *([f"if {' and '.join(self.conditions)}"] if self.conditions else [])]

    @property
    def head(self) -> str:
        return " ".join(filter(None, [self.left, self.sign, self.right]))

    @property
    def text(self) -> str:
        return " ".join([self.head, *self.clauses])

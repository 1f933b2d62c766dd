"""From the expressions of BUGS to those of a target under `use bugs_conventions`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from mhcli.arrays import Array
from mhcli.bugs import functions
from mhcli.bugs.code import AND, ATOM, COMPARISON, NOT, OR, POWER, PRODUCT, SIGNED, SUM, Code, call, operation, total
from mhcli.bugs.distributions import FAMILIES, OBSERVABLE, canonical, check_arity
from mhcli.bugs.symbols import Symbols
from mhcli.bugs.syntax import ONE, Call, Loop, Number, Reference, Relation, Tree, ends_of
from mhcli.errors import InputError
from mhcli.spec.starter import quoted
from mhcli.text import counted

_OPERATORS = {"||": ("or", OR), "&&": ("and", AND), "+": ("+", SUM), "-": ("-", SUM), "/": ("/", PRODUCT)}
_OPERATORS |= {symbol: (symbol, COMPARISON) for symbol in ("<", "<=", ">", ">=", "==", "!=")}
_WHOLE_AXIS = Code(":", rank=1)


class Oracle(Protocol):
    def known(self, tree: Tree, loops: Sequence[Loop]) -> Array | None: ...
    def needs_care(self, weight: Tree, factor: Tree, loops: Sequence[Loop]) -> bool: ...


@dataclass(frozen=True)
class Writer:
    """For the expressions inside these loops. Without an oracle, nothing is known of their values."""

    symbols: Symbols
    loops: tuple[Loop, ...] = ()
    oracle: Oracle | None = None

    @property
    def clauses(self) -> tuple[str, ...]:
        found = []
        for position, loop in enumerate(self.loops):
            outer = replace(self, loops=self.loops[:position])
            if ends := ends_of(loop.values):
                values = outer._span(*ends)
            else:
                values = format(outer.code(Call("c", (loop.values,))), "vector")
            found.append(f"for {self.symbols.spelt(loop.counter)} in {values}")
        return tuple(found)

    def code(self, tree: Tree) -> Code:
        match tree:
            case Number(text):
                return Code(_number(text))
            case Reference():
                return self._reference(self._dropped(tree))
            case Call("-", (operand,)):
                inner = self.code(operand)
                return Code(f"-{inner.at_least(POWER)}", SIGNED, inner.rank)
            case Call("!", (operand,)):
                inner = self.code(operand)
                return Code(f"not {inner.at_least(NOT)}", NOT, inner.rank)
            case Call(":", (first, last)):
                stop = str(int(last.text) + 1) if _is_small_integer(last) and isinstance(last, Number) else None
                return Code(f"range({self.code(first)}, {stop or f'{self.code(last):sum} + 1'})", ATOM, 1)
            case Call("*", (left, right)):
                return self._product(left, right)
            case Call("length" | "dim" as name, arguments):
                check_arity(name, 1, len(arguments))
                array = self._reference(each) if isinstance(each := arguments[0], Reference) else self.code(each)
                sizes = self.sizes(array) or [Code("1")]
                return total(sizes, "*") if name == "length" else Code(f"[{', '.join(map(format, sizes))}]", ATOM, 1)
        return self._applied(tree.name, [self.code(each) for each in tree.arguments])

    def _applied(self, name: str, arguments: list[Code]) -> Code:
        if name in _OPERATORS:
            return operation(arguments[0], _OPERATORS[name][0], arguments[1], _OPERATORS[name][1])
        if name in ("^", "pow"):
            check_arity(name, 2, len(arguments))
            base, exponent = arguments
            return Code(f"{base:atom}**{exponent:signed}", POWER, max(base.rank, exponent.rank))
        if name == "%*%":
            a, b = arguments
            if not a.rank or not b.rank:
                return total(arguments, "*")
            return replace(operation(a, "@", b, PRODUCT), rank=a.rank + b.rank - 2)
        return functions.applied(name, arguments)

    @staticmethod
    def sizes(array: Code) -> list[Code]:
        return [Code(f"len({array:atom}{'[1]' * axis})" if axis else f"len({array})") for axis in range(array.rank)]

    def _span(self, first: Tree, last: Tree) -> str:
        return f"{self.code(first):signed}:{self.code(last):signed}"

    def _known(self, tree: Tree) -> Array | None:
        return self.oracle.known(tree, self.loops) if self.oracle else None

    def _product(self, left: Tree, right: Tree) -> Code:
        a, b = self.code(left), self.code(right)
        for weight, factor, code in ((left, right, a), (right, left, b)):
            if self.oracle and self.oracle.needs_care(weight, factor, self.loops):
                if isinstance(factor, Call) and factor.name == "log":
                    return call("xlogy", code, self.code(factor.arguments[0]))
                return call("where", operation(code, "==", Code("0"), COMPARISON), Code("0"), total([a, b], "*"))
        return total([a, b], "*")

    def rank_of(self, name: str) -> int:
        symbols = self.symbols
        relations = symbols.relations.get(name, [])
        if name in symbols.data.values and not symbols.definitions(name):
            return symbols.data.values[name].ndim
        if indexed := [each.left.indices for each in relations if each.left.indices]:
            return len(indexed[0])
        if name not in symbols.ranks:
            symbols.check_known(name)
            symbols.ranks[name] = None
            symbols.ranks[name] = Writer(symbols, relations[0].loops)._rank_of_right(relations[0])
        if (rank := symbols.ranks[name]) is None:
            raise InputError(f"'{name}' depends on itself")
        return rank

    def _rank_of_right(self, relation: Relation) -> int:
        if relation.is_stochastic and relation.distribution.name not in OBSERVABLE:
            family = FAMILIES.get(canonical(relation.distribution.name))
            return family.rank if family else 0
        return self.code(relation.right).rank

    def _variable(self, name: str, as_given: bool) -> Code:
        symbols = self.symbols
        is_hidden = name in symbols.renamed and not symbols.definitions(name)
        if name in symbols.data.values and (as_given or is_hidden):
            return Code(f"data[{quoted(name)}]", ATOM, symbols.data.values[name].ndim)
        return Code(symbols.spelt(name), ATOM, self.rank_of(name))

    def _dropped(self, tree: Reference) -> Reference:
        """In JAGS, data of one row or one column is a vector."""
        values = self.symbols.data.values.get(tree.name)
        if values is None or any(loop.counter == tree.name for loop in self.loops):
            return tree
        indices = tree.indices or (None,) * values.ndim
        axes = [axis for axis, index in enumerate(indices) if index is None or ends_of(index)]
        single = [axis for axis in axes if values.shape[axis : axis + 1] == (1,)]
        if len(single) in (0, len(axes)):
            return tree
        return Reference(tree.name, tuple(ONE if axis in single else index for axis, index in enumerate(indices)))

    def _reference(self, tree: Reference, as_given: bool = False) -> Code:
        if any(loop.counter == tree.name for loop in self.loops):
            if tree.indices:
                raise InputError(f"'{tree.name}' is the counter of a loop here, and takes no index")
            return Code(self.symbols.spelt(tree.name))
        whole, values = self._variable(tree.name, as_given), self.symbols.data.values.get(tree.name)
        if not tree.indices:
            # R writes a number and a vector of one alike, and JAGS does not tell them apart.
            is_single = values is not None and values.shape == (1,) and whole.rank == 1
            return Code(f"{whole}[1]") if is_single else whole
        if not whole.rank and len(tree.indices) == 1:
            if tree.indices[0] in (None, ONE):
                return whole
            whole = Code(f"[{whole}]", ATOM, 1)
        if len(tree.indices) != whole.rank:
            given = f"{len(tree.indices)} ind{'ex' if len(tree.indices) == 1 else 'ices'}"
            raise InputError(f"'{tree.name}' has {counted(whole.rank, 'dimension')}, but is given {given}")
        return whole if not any(tree.indices) else self._elements(whole, tree.indices)

    def _elements(self, whole: Code, indices: Sequence[Tree | None]) -> Code:
        codes, listed = [], []
        for axis, index in enumerate(indices):
            ends = ends_of(index)
            codes.append(Code(self._span(*ends), rank=1) if ends else self.code(index) if index else _WHOLE_AXIS)
            if codes[-1].rank > 1:
                raise InputError("an index must be a number or a vector")
            listed += [axis] * bool(index and not ends and codes[-1].rank)
        axes = [axis for axis, code in enumerate(codes) if code.rank]
        if listed and listed != axes[:1]:
            # BUGS crosses vectors of positions, where NumPy pairs them off and may move their axis to the front.
            for position, axis in enumerate(axes):
                index = indices[axis]
                positions = self.code(index) if index else Code(f"range(1, {self.sizes(whole)[axis]} + 1)")
                later = len(axes) - 1 - position
                codes[axis] = Code(f"{positions:atom}[:{', None' * later}]") if later else positions
        return Code(f"{whole}[{', '.join(each.text for each in codes)}]", ATOM, len(axes))

    def given(self, tree: Reference) -> Code:
        """The data of these elements, whatever the model makes of the name."""
        return self._reference(tree, as_given=True)

    def left(self, tree: Reference) -> Code:
        """Where a statement declares elements, an empty index takes the size that `var` gives it."""
        symbols, indices = self.symbols, tree.indices
        values, sizes = symbols.data.values.get(tree.name), symbols.program.dimensions.get(tree.name, ())
        if values is not None and not values.ndim and len(indices) == 1 and not symbols.definitions(tree.name):
            if indices[0] and self.oracle and ((known := self._known(indices[0])) is None or (known != 1).any()):
                raise InputError(f"'{tree.name}' is a single number in the data, so its index must be 1")
            return self._variable(tree.name, as_given=False)
        if None in indices and len(sizes) == len(indices) and len(symbols.relations[tree.name]) + any(indices) > 1:
            indices = tuple(index or Call(":", (ONE, size)) for index, size in zip(indices, sizes, strict=True))
        return self.code(Reference(tree.name, indices))


def _is_small_integer(tree: Tree) -> bool:
    return isinstance(tree, Number) and tree.text.isdigit() and len(tree.text) < 16


def _number(text: str) -> str:
    if not math.isfinite(value := float(text)):
        raise InputError(f"{text[:30]} is too large a number")
    return str(int(value)) if value.is_integer() and value < 1e15 else repr(value).replace("e-0", "e-")

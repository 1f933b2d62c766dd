"""In JAGS a factor of 0 makes a product 0, though the other be infinite, as in 0 * log(0). Here that is undefined.

Few products can meet the case, and only those are written out with care.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mhcli.bugs.distributions import FAMILIES, canonical
from mhcli.bugs.facts import Facts
from mhcli.bugs.syntax import Call, Loop, Reference, Relation, Tree

_STEPS = ("<", "<=", ">", ">=", "==", "!=", "&&", "||", "!", "step", "equals", "round", "trunc", "dround", "dinterval")
_CHOICES = ("ifelse", "max", "min")
# An infinite argument gives an infinite result.
_UNBOUNDED = ("+", "-", "*", "/", "^", "pow", "%*%", "sum", "prod", "mean", "inprod", "abs", "sqrt", "c", *_CHOICES)
_LOGS = ("log", "logit", "probit", "cloglog")

_Test = Callable[[Tree, Sequence[Loop]], bool]


class Products:
    def __init__(self, facts: Facts) -> None:
        self.facts, self.symbols, self.known = facts, facts.symbols, facts.known
        self._found: dict[tuple[_Test, str], bool] = {}

    def needs_care(self, weight: Tree, factor: Tree, loops: Sequence[Loop]) -> bool:
        return self._may_be_infinite(factor, loops) and self._may_be_zero(weight, loops)

    def _in_a_definition(self, test: _Test, name: str) -> bool:
        if (test, name) not in self._found:
            self._found[test, name] = False  # while a recurrence is followed
            self._found[test, name] = any(test(each.right, each.loops) for each in self.symbols.definitions(name))
        return self._found[test, name]

    def _may_be_infinite(self, tree: Tree, loops: Sequence[Loop]) -> bool:
        if (known := self.known(tree, loops)) is not None:
            return bool(np.isinf(known).any())
        if not isinstance(tree, Call):
            return isinstance(tree, Reference) and self._in_a_definition(self._may_be_infinite, tree.name)
        if tree.name in _LOGS or tree.name.startswith("logdensity."):
            return True
        if tree.name == "/" and self._may_be_zero(tree.arguments[1], loops):
            return True
        return tree.name in _UNBOUNDED and any(self._may_be_infinite(each, loops) for each in tree.arguments)

    def _may_be_zero(self, tree: Tree, loops: Sequence[Loop]) -> bool:
        known = self.known(tree, loops)
        return self._has_atom(tree, loops) if known is None else not known.all()

    def _has_atom(self, tree: Tree, loops: Sequence[Loop]) -> bool:
        """Whether it takes some one value with a probability above 0."""
        if isinstance(tree, Call):
            if tree.name in _STEPS:
                return True
            if tree.name == "*":
                # Of the two, only one that is known can have an atom and yet never be 0.
                known = [self.known(each, loops) for each in tree.arguments]
                unknown = [each for each, values in zip(tree.arguments, known, strict=True) if values is None]
                has_zero = any(values is not None and not values.all() for values in known)
                return has_zero or not unknown or any(self._has_atom(each, loops) for each in unknown)
            return (any if tree.name in _CHOICES else all)(self._has_atom(each, loops) for each in tree.arguments)
        if not isinstance(tree, Reference) or tree.name in self.symbols.data.values:
            return True
        is_counter = any(loop.counter == tree.name for loop in loops)
        is_discrete = any(map(_may_be_discrete, self.symbols.stochastic(tree.name)))
        return is_counter or is_discrete or self._in_a_definition(self._has_atom, tree.name)


def _may_be_discrete(relation: Relation) -> bool:
    """A Dirichlet may have structural zeros."""
    name = canonical(relation.distribution.name)
    return name not in FAMILIES or FAMILIES[name].is_discrete or name == "ddirch"

"""The right side of a formula as terms, by Wilkinson and Rogers's algebra as R and lme4 have it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from mhcli.errors import suggest
from mhcli.formula.syntax import Node, bound, refusal, shown

MOST_TERMS = 1000

# The variables of a main effect or an interaction, in the order in which the formula first names them.
Term = tuple[Node, ...]
_Set = frozenset[Node]


@dataclass
class Terms:
    """`terms` has the main effects first, then the interactions of two, and so on."""

    has_intercept: bool = True
    terms: list[Term] = field(default_factory=list)
    offsets: list[Node] = field(default_factory=list)
    groups: list["Group"] = field(default_factory=list)

    @property
    def variables(self) -> list[Node]:
        return list(dict.fromkeys(each for term in self.terms for each in term))


@dataclass
class Group:
    """`(effects | by)`, where `by` is one variable or a combination."""

    effects: Terms
    by: Term
    is_correlated: bool


def expand(right: Node, dot: Sequence[Node], canonical: Callable[[Node], Node]) -> Terms:
    """`dot` is what "." stands for. `canonical` gives one node for all the spellings of a variable."""
    algebra = _Algebra(dot, canonical)
    found = Terms()
    for members in sorted(algebra.terms(right, is_added=True), key=len):
        term = tuple(each for each in algebra.seen if each in members)
        special = next((each for each in term if each.is_call("offset", "|", "||")), None)
        if special is None:
            found.terms.append(term)
        elif len(term) > 1:
            raise refusal(f"{shown(special)} cannot be part of an interaction", "Add it with +.")
        elif special.is_call("offset"):
            found.offsets.append(bound(special, "x")["x"])
        else:
            found.groups += _groups(special, dot, canonical)
    found.has_intercept = algebra.has_intercept
    return found


def _groups(bar: Node, dot: Sequence[Node], canonical: Callable[[Node], Node]) -> list[Group]:
    effects, by = (expand(each, dot, canonical) for each in bar.args)
    if effects.groups or effects.offsets or by.groups or by.offsets:
        raise refusal(f"{shown(bar)} can have no offset and no second bar", "Write each as in (1 + x | g).")
    if not by.terms or not (effects.terms or effects.has_intercept):
        raise refusal(f"{shown(bar)} needs effects on the left of the bar and a column on its right")
    return [Group(effects, term, bar.word == "|") for term in by.terms]


class _Algebra:
    def __init__(self, dot: Sequence[Node], canonical: Callable[[Node], Node]) -> None:
        self.dot, self.canonical = dot, canonical
        self.seen: dict[Node, None] = {}
        self.has_intercept = True

    def terms(self, node: Node, is_added: bool) -> list[_Set]:
        """A 0 or 1 is no term: it sets the intercept, and means the reverse where it is subtracted."""
        if node.kind == "number":
            if node.word not in ("0", "1"):
                raise refusal(f"the number {node.word} is no term", "Put arithmetic inside I(), as in I(2 * x).")
            self.has_intercept = (node.word == "1") == is_added
            return []
        if node.kind == "name" and node.word == ".":
            return [self._variable(each) for each in self.dot]
        if node.is_call("(", "+"):
            return _distinct(term for each in node.args for term in self.terms(each, is_added))
        if node.is_call("-"):
            kept = self.terms(node.args[0], is_added) if len(node.args) > 1 else []
            removed = self.terms(node.args[-1], not is_added)
            if removed and not set(kept).intersection(removed):
                hint = suggest(str(node.args[-1]), map(str, set().union(*kept))) or "For a difference, write I(a - b)."
                raise refusal(f"{shown(node.args[-1])} is to be left out, but is not among the terms before it", hint)
            return [term for term in kept if term not in removed]
        if node.is_call("^"):
            return self._power(node, is_added)
        if node.is_call(":", "*", "/", "%in%"):
            return self._product(node, is_added)
        if node.is_call("~"):
            raise refusal("it has more than one ~")
        return [self._variable(node)]

    def _variable(self, node: Node) -> _Set:
        node = self.canonical(node)
        self.seen[node] = None
        return frozenset([node])

    def _product(self, node: Node, is_added: bool) -> list[_Set]:
        left, right = (self.terms(each, is_added) for each in node.args)
        if not left or not right:
            raise refusal(f"{shown(node)} needs a variable on each side", "Put arithmetic inside I().")
        if node.word == "/":
            return _distinct([*left, *_crossed([frozenset().union(*left)], right)])
        if node.word == "%in%":
            return _crossed(left, [frozenset().union(*right)])
        return _distinct([*(left + right) * (node.word == "*"), *_crossed(left, right)])

    def _power(self, node: Node, is_added: bool) -> list[_Set]:
        base, power = self.terms(node.args[0], is_added), node.args[1].bare
        # R reads x^2 as x, which nobody means.
        if len(base) < 2 or power.kind != "number" or not power.word.isdigit() or power.word == "0":
            problem = f"{shown(node)} is no power here: ^ gives the interactions of a sum, as in (a + b + c)^2"
            raise refusal(problem, f"For a power, write I({node}).")
        found = base
        for _ in range(min(int(power.word), len(base)) - 1):
            found = _crossed(base, found)
        return found


def _crossed(left: list[_Set], right: list[_Set]) -> list[_Set]:
    return _distinct(one | other for one in left for other in right)


def _distinct(terms: Iterable[_Set]) -> list[_Set]:
    found: dict[_Set, None] = {}
    for term in terms:
        found[term] = None
        if len(found) > MOST_TERMS:
            raise refusal(f"it has more terms than the limit of {MOST_TERMS:,}")
    return list(found)

"""Values that are known to lie between bounds: `dinterval` and `dround` in JAGS, `I(,)` and `C(,)` in BUGS.

Such a value is sampled from its distribution cut to the bounds, and the mass between them is the likelihood. Their
product is the uncut density with a `require`, which is written where the tails are not known; but no proposal is
wasted, and `compare` can score the row.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.bugs.code import COMPARISON, SUM, Code, Line, call, operation
from mhcli.bugs.context import Context, about
from mhcli.bugs.distributions import FAMILIES, canonical, check_arity
from mhcli.bugs.syntax import Reference, Relation, Tree, renamed
from mhcli.errors import InputError


class Ends(NamedTuple):
    """In the loops of the value's own relation. An end that is infinite wherever the value is missing is None."""

    lower: Code | None
    upper: Code | None


def can_be_cut(relation: Relation) -> bool:
    name = canonical(relation.distribution.name)
    return name in FAMILIES and FAMILIES[name].has_tails and not FAMILIES[name].is_discrete and name != "dflat"


def missing_in(context: Context, relation: Relation) -> Array:
    """Whether its left side is unobserved, in each pass or in all."""
    given = context.facts.given(relation.left, relation.loops)
    return np.array(True) if given is None else np.isnan(given)


def censored_lines(context: Context, relation: Relation, ends: Ends) -> list[Line]:
    family, arguments = context.family(relation)
    whole, missing = context.sampled(relation, family.call(arguments)), missing_in(context, relation)
    if not missing.any() or ends == (None, None):
        return [whole]
    latent = replace(whole, right=family.call(arguments, lower=ends.lower, upper=ends.upper))
    bound = ends.lower or ends.upper
    assert bound is not None
    if missing.all() and not (ends.lower and ends.upper):
        tail = f"{'logccdf' if ends.lower else 'logcdf'}({whole.right}, {bound})"
        remark = "The probability of lying beyond the bound, and then the value beyond it."
        return [Line("logp", "+=", tail, whole.loops, remark=remark), latent]
    setting, sort = ends.upper, "upto"
    if not missing.all():
        value = context.data_of(relation.left, relation)
        is_missing = call("isnan", value)
        bound, latent = call("where", is_missing, bound, value), latent.only_if(is_missing.text)
        if ends.lower and ends.upper:
            setting = call("where", is_missing, ends.upper, value)
        else:
            setting, sort = is_missing, "right_if" if ends.lower else "left_if"
    recorded = context.companion(relation, "{}_recorded")
    name = context.symbols.spelt(relation.left.name)
    remark = f"Where {name} is missing it is censored, and is imputed within its bounds."
    return [
        Line(recorded, "=", bound.text, whole.loops, remark=remark),
        Line(recorded, "~", f"censored({whole.right}, {sort}={setting})", whole.loops),
        latent,
    ]


class Intervals:
    """The observed `dinterval` and `dround` relations. `ends` has those that pass to the relation of their value."""

    def __init__(self, context: Context) -> None:
        self.context, self.facts = context, context.facts
        self.ends: dict[Relation, Ends] = {}
        self.passed_on: set[Relation] = set()

    def plan(self, relation: Relation) -> None:
        with about(relation.place):
            check_arity(relation.distribution.name, 2, len(relation.distribution.arguments))
            value, setting = relation.distribution.arguments
            if (owner := self._owner(value, relation)) is None:
                return
            if any(self.facts.known(each, relation.loops) is None for each in (relation.left, setting)):
                return
            counters = {a.counter: b.counter for a, b in zip(relation.loops, owner.loops, strict=True)}
            hidden = set(counters.values()) & {relation.left.name, *relation.names_read()}
            if hidden:
                return
            seen, setting = (renamed(each, counters) for each in (relation.left, setting))
            ends, missing = (
                self._ends(relation.distribution.name, seen, setting, owner),
                missing_in(self.context, owner),
            )
            limits = [self.facts.evaluated(each.text, self.context.writer(owner).clauses) for each in ends]
            if limits[0] is None or limits[1] is None or limits[0].ndim > 1:
                return
            self._check(relation, owner, limits[0], limits[1])
            missing = np.broadcast_to(missing, limits[0].shape)
            self.ends[owner] = self._simplest(ends, [limits[0][missing], limits[1][missing]], setting, owner)
            self.passed_on.add(relation)

    def _owner(self, value: Tree, relation: Relation) -> Relation | None:
        """The relation that gives these very elements their distribution, pass by pass."""
        if not isinstance(value, Reference) or value.name not in self.context.symbols.relations:
            return None
        if value.name in self.context.solved or (wanted := self.facts.elements(value, relation.loops)) is None:
            return None
        for owner in self.context.symbols.stochastic(value.name):
            if owner.bounds or owner in self.ends or not can_be_cut(owner) or len(owner.loops) != len(relation.loops):
                continue
            pairs = [
                [self.facts.known(Reference(loop.counter), each.loops) for loop in each.loops]
                for each in (relation, owner)
            ]
            own = self.facts.elements(owner.left, owner.loops)
            is_alike = all(
                a is not None and b is not None and np.array_equal(a, b) for a, b in zip(*pairs, strict=True)
            )
            if own is not None and is_alike and np.array_equal(own.indices, wanted.indices):
                return owner
        return None

    def _ends(self, name: str, seen: Tree, setting: Tree, relation: Relation) -> tuple[Code, Code]:
        y, other = map(self.context.writer(relation).code, (seen, setting))
        if name == "dround":
            half = f"0.5 * 10**-{other:atom}"
            return Code(f"{y:sum} - {half}", SUM), Code(f"{y:sum} + {half}", SUM)
        if not other.rank:
            is_above = operation(y, "==", Code("1"), COMPARISON)
            return call("where", is_above, other, Code("-inf")), call("where", is_above, Code("inf"), other)
        listed = f"concatenate([-inf, {other}, inf])"
        return Code(f"{listed}[{y:sum} + 1]"), Code(f"{listed}[{y:sum} + 2]")

    def _simplest(self, ends: tuple[Code, Code], limits: list[Array], setting: Tree, owner: Relation) -> Ends:
        cutpoint = self.context.writer(owner).code(setting)
        is_single = ends[0].text.startswith("where(")
        lower, upper = (
            None if np.isinf(values).all() else cutpoint if is_single and np.isfinite(values).all() else end
            for end, values in zip(ends, limits, strict=True)
        )
        return Ends(lower, upper)

    def _check(self, relation: Relation, owner: Relation, lower: Array, upper: Array) -> None:
        """JAGS refuses what is observed against the bounds that are stated for it."""
        seen, given = self.facts.known(relation.left, relation.loops), self.facts.given(owner.left, owner.loops)
        setting = self.context.writer(relation).code(relation.distribution.arguments[1])
        is_interval = relation.distribution.name == "dinterval"
        if seen is not None and is_interval and not setting.rank and not np.isin(seen, (0, 1)).all():
            raise InputError(f"with one cutpoint, '{relation.left.name}' must be 0 or 1")
        if not (lower < upper).all():
            raise InputError(f"'{relation.left.name}' names an empty interval: the cutpoints must rise")
        if given is not None and (wrong := (given < lower) | (given > upper) | ((given == lower) & is_interval)).any():
            problem = f"'{owner.left.name}' is observed as {given[wrong][0]:g}"
            raise InputError(f"{problem}, outside the interval that '{relation.left.name}' gives it")

    def lines(self, relation: Relation) -> list[Line]:
        if relation in self.passed_on:
            return []
        writer, given = self.context.writer(relation), self.facts.given(relation.left, relation.loops)
        seen = self.context.data_of(relation.left, relation)
        value, setting = map(writer.code, relation.distribution.arguments)
        if relation.distribution.name == "dround":
            condition = f"abs({value:sum} - {seen}) <= 0.5 * 10**-{setting:atom}"
        else:
            condition = operation(writer.code(relation.right), "==", seen, COMPARISON).text
        line = Line("", "require", condition, writer.clauses)
        return [line.only_if(f"not isnan({seen})") if given is not None and np.isnan(given).any() else line]


def order_constraints(context: Context) -> tuple[set[Relation], set[Relation]]:
    """The relations whose I(,) is bounded by a parameter that is bounded by them in turn: wholly, and only in part.

    That is how WinBUGS orders parameters. JAGS refuses it, as a cycle.
    """
    stated: dict[Relation, list[set[object]]] = {}
    for relation in context.symbols.program.relations:
        # A flat density is never scaled, so OpenBUGS's T(,) on it is the same.
        if relation.bounds is None or (relation.bounds.kind != "I" and relation.distribution.name != "dflat"):
            continue
        with about(relation.place):
            ends = (relation.bounds.lower, relation.bounds.upper)
            stated[relation] = [_pairs(context, relation, end, bool(side)) for side, end in enumerate(ends)]
    below, above = (set().union(*(each[side] for each in stated.values())) for side in (0, 1))
    mutual = below & above
    touched = {relation for relation, pairs in stated.items() if mutual & (pairs[0] | pairs[1])}
    whole = {relation for relation in touched if mutual >= stated[relation][0] | stated[relation][1]}
    return whole, touched - whole


def _pairs(context: Context, relation: Relation, end: Tree | None, is_upper: bool) -> set[object]:
    """Of a lesser element and a greater."""
    if end is None or context.facts.known(end, relation.loops) is not None:
        return set()
    if not isinstance(end, Reference) or end.name not in context.symbols.relations:
        return {(relation, is_upper)}
    own, other = (context.facts.elements(each, relation.loops) for each in (relation.left, end))
    if own is None or other is None or len(own.indices) != len(other.indices):
        return {(relation, is_upper)}
    pairs = (((relation.left.name, a), (end.name, b)) for a, b in zip(own.keys, other.keys, strict=True))
    return {pair if is_upper else pair[::-1] for pair in pairs}

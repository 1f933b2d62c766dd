"""Observed sums: `y ~ dsum(a, b)`.

No step of one term alone keeps a sum. So one term is solved for, `b = y - a`, and its own distribution becomes a term
of the density. The Jacobian is 1.
"""

from collections.abc import Iterator

import numpy as np

from mhcli.arrays import Array
from mhcli.bugs.code import Code, Line, total
from mhcli.bugs.context import Context, about
from mhcli.bugs.distributions import FAMILIES, canonical
from mhcli.bugs.syntax import ONE, Call, Reference, Relation, Tree, ends_of, names_in
from mhcli.errors import InputError

_MOST_LISTED = 8


class Sums:
    def __init__(self, context: Context) -> None:
        self.context, self.facts = context, context.facts
        self._solutions: dict[Relation, tuple[Reference, list[Tree]]] = {}
        # For each relation that has terms which are solved for: the passes in which it does.
        self.solved: dict[Relation, Array] = {}

    def plan(self, relation: Relation) -> None:
        with about(relation.place):
            if self.facts.known(relation.left, relation.loops) is None:
                raise InputError(f"'{relation.left.name}' is a sum that is observed only in part")
            if self.facts.known(relation.right, relation.loops) is not None:
                return
            for term, others in self._candidates(relation):
                if passes := self._passes(term, others, relation):
                    self._solutions[relation] = term, others
                    self.solved |= {owner: own | self.solved.get(owner, False) for owner, own in passes.items()}
                    self.context.solved.add(term.name)
                    return
            hint = "One term must be an unobserved node with a distribution of its own, which no other sum settles."
            raise InputError("no term of this sum can be solved for", hint=hint)

    def _candidates(self, relation: Relation) -> Iterator[tuple[Reference, list[Tree]]]:
        """A term, and those that it leaves."""
        terms, is_total = relation.distribution.arguments, relation.distribution.name == "sum"
        relations = (each for name in names_in(relation.right) for each in self.context.symbols.stochastic(name))
        parents = {name for each in relations for name in each.names_read()}
        # The last is tried first, but for a parent of another term, which would then depend on itself.
        for position, term in sorted(
            enumerate(terms), key=lambda each: (getattr(each[1], "name", "") in parents, -each[0])
        ):
            if not isinstance(term, Reference) or not self.context.symbols.stochastic(term.name):
                continue
            others, rank = [*terms[:position], *terms[position + 1 :]], self.context.writer(relation).code(term).rank
            if not is_total or not rank:
                if rank == self.context.writer(relation).left(relation.left).rank:
                    yield term, others
            elif rank == 1 and (whole := self.facts.spelt_out(term)):
                for axis, index in enumerate(whole.indices):
                    if ends := ends_of(index):
                        before, after = whole.indices[:axis], whole.indices[axis + 1 :]
                        rest = Call(":", (ends[0], Call("-", (ends[1], ONE))))
                        last, leading = (Reference(term.name, (*before, each, *after)) for each in (ends[1], rest))
                        yield last, [*others, leading]

    def _passes(self, term: Reference, others: list[Tree], relation: Relation) -> dict[Relation, Array] | None:
        """Those of the term's own relations, if it can be solved for."""
        elements, given = self.facts.elements(term, relation.loops), self.facts.given(term, relation.loops)
        if elements is None or (given is not None and not np.isnan(given).all()):
            return None
        if len(wanted := set(elements.keys)) < len(elements.keys):
            return None
        found, count = {}, 0
        for owner in self.context.symbols.stochastic(term.name):
            if (own := self.facts.elements(owner.left, owner.loops)) is None:
                return None
            if not (is_wanted := np.array([key in wanted for key in own.keys], bool)).any():
                continue
            passes, name = np.bincount(own.passes, is_wanted) > 0, canonical(owner.distribution.name)
            is_plain = name in FAMILIES and not FAMILIES[name].mixing and name not in ("dsample", "ddirch", "drw1")
            is_taken = (passes & self.solved.get(owner, False)).any()
            if not is_plain or is_taken or (owner.bounds and owner.bounds.kind != "T"):
                return None
            if (passes[own.passes] != is_wanted).any() or (FAMILIES[name].is_discrete and self._are_real(others)):
                return None
            found[owner], count = passes, count + int(is_wanted.sum())
        return found if count == len(wanted) else None

    def _are_real(self, terms: list[Tree]) -> bool:
        names = (each.name for each in terms if isinstance(each, Reference))
        relations = (each for name in names for each in self.context.symbols.stochastic(name))
        families = (FAMILIES.get(canonical(each.distribution.name)) for each in relations)
        return any(family and not family.is_discrete for family in families)

    def lines(self, relation: Relation) -> list[Line]:
        writer, seen = self.context.writer(relation), self.context.data_of(relation.left, relation)
        if relation not in self._solutions:
            return [Line("", "require", f"abs({seen} - {writer.code(relation.right):product}) < 1e-8", writer.clauses)]
        term, others = self._solutions[relation]
        terms = [writer.code(Call(relation.distribution.name, (each,))) for each in others]
        remark = f"The sum {seen} is observed, which settles this term."
        return [Line(writer.left(term).text, "=", total([seen, *terms], "-").text, writer.clauses, remark=remark)]

    def parted(self, relation: Relation, line: Line) -> list[Line]:
        """The statement of a relation, of which some passes no longer declare parameters."""
        passes, scored = self.solved[relation], Line("logp", "+=", f"logpdf({line.right}, {line.left})", line.loops)
        if passes.all():
            return [scored]
        condition = self._condition(relation, passes)
        return [line.only_if(f"not ({condition})"), scored.only_if(condition.text)]

    def _condition(self, relation: Relation, passes: Array) -> Code:
        counters = {}
        for loop in relation.loops:
            values = self.facts.known(Reference(loop.counter), relation.loops)
            assert values is not None
            counters[name := self.context.symbols.spelt(loop.counter)] = values
            last = (ends_of(loop.values) or [None])[-1]
            if (
                last
                and (ends := self.facts.known(last, relation.loops)) is not None
                and (passes == (values == ends)).all()
            ):
                return Code(f"{name} == {self.context.writer(relation).code(last):sum}")
        for name, values in counters.items():
            if len(chosen := np.unique(values[passes])) <= _MOST_LISTED and (passes == np.isin(values, chosen)).all():
                return Code(" or ".join(f"{name} == {each:.0f}" for each in chosen))
        if passes.sum() > _MOST_LISTED:
            hint = "Give the last term of each sum a relation of its own."
            raise InputError("the elements that observed sums settle follow no simple rule", hint=hint)
        tests = (
            [f"{name} == {values[row]:.0f}" for name, values in counters.items()] for row in np.flatnonzero(passes)
        )
        return Code(" or ".join(map(" and ".join, tests)))

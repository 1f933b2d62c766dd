"""From each relation of a BUGS model to the statements that mean the same."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mhcli.bugs.censoring import Ends, Intervals, can_be_cut, censored_lines, missing_in, order_constraints
from mhcli.bugs.code import Code, Line, call
from mhcli.bugs.context import Context, about
from mhcli.bugs.distributions import LOG_LIKELIHOOD, OBSERVABLE, canonical, check_arity
from mhcli.bugs.expressions import Writer
from mhcli.bugs.sums import Sums
from mhcli.bugs.syntax import ONE, Bounds, Loop, Reference, Relation, ends_of
from mhcli.errors import InputError


class Translator:
    def __init__(self, context: Context) -> None:
        self.context, self.symbols, self.facts = context, context.symbols, context.facts
        self.sums, self.intervals = Sums(context), Intervals(context)
        self._ordered, self._half_ordered = order_constraints(context)
        self._merged: set[str] = set()
        self._observing: dict[Relation, Sums | Intervals] = {}
        for relation in self.symbols.program.relations:
            if relation.is_stochastic and (name := relation.distribution.name) in OBSERVABLE:
                with about(relation.place):
                    if relation.bounds:
                        raise InputError(f"{name} cannot be bounded")
                    if context.is_observed(relation):
                        self._observing[relation] = self.sums if name.endswith("sum") else self.intervals
                    else:
                        context.solved.add(relation.left.name)
        for planner in (self.sums, self.intervals):
            for relation in (each for each, own in self._observing.items() if own is planner):
                planner.plan(relation)

    def lines(self, relation: Relation) -> list[Line]:
        with about(relation.place):
            return [each for line in self._lines(relation) for each in self._beside_data(line, relation)]

    def _lines(self, relation: Relation) -> list[Line]:
        writer = self.context.writer(relation)
        if relation in self._observing:
            return self._observing[relation].lines(relation)
        if not relation.is_stochastic or relation.distribution.name in OBSERVABLE:
            self._refuse_observed(relation)
            return [Line(writer.left(relation.left).text, "=", writer.code(relation.right).text, writer.clauses)]
        if relation.distribution.name == LOG_LIKELIHOOD and not relation.bounds:
            check_arity(LOG_LIKELIHOOD, 1, len(arguments := relation.distribution.arguments))
            return [Line("logp", "+=", writer.code(arguments[0]).text, writer.clauses)]
        if relation in self.intervals.ends:
            return censored_lines(self.context, relation, self.intervals.ends[relation])
        lines = self._bounded(relation, relation.bounds) if relation.bounds else self._unbounded(relation)
        if relation in self.sums.solved:
            return [*self.sums.parted(relation, lines[0]), *lines[1:]]
        return lines

    def _refuse_observed(self, relation: Relation) -> None:
        if relation.left.name in self.symbols.data.values:
            writer = self.context.writer(relation)
            given = self.facts.evaluated(writer.given(relation.left).text, writer.clauses)
            if given is None:
                raise InputError(f"these elements of '{relation.left.name}' do not fit its shape in the data")
            if not np.isnan(given).all():
                hint = "Remove it from the data, or write NA for these elements."
                raise InputError(f"'{relation.left.name}' is defined here, and the data gives it too", hint=hint)

    def _beside_data(self, line: Line, relation: Relation) -> Iterator[Line]:
        """In the language a definition hides data of the same name, where BUGS lets it fill the data's gaps."""
        name, values = relation.left.name, self.symbols.values(relation.left.name)
        if values is None or not self.context.hides_data(name) or np.isnan(values).all():
            yield line
            return
        if name not in self._merged:
            self._merged.add(name)
            yield self._from_data(name, values.ndim)
        if line.subject is None:
            yield line
            return
        given = self.context.writer(relation).given(line.subject)
        is_missing = call("isnan", call("sum", given) if given.rank else given).text
        if is_missing not in line.conditions:
            yield replace(line, left=given.text).only_if(f"not {is_missing}")
        yield line if is_missing in line.conditions else line.only_if(is_missing)

    def _from_data(self, name: str, rank: int) -> Line:
        counters = [self.symbols.fresh("ijklmnopqrst"[axis], is_kept=False) for axis in range(rank)]
        whole = Writer(self.symbols).given(Reference(name, (None,) * rank))
        loops = tuple(f"for {each} in 1:{size}" for each, size in zip(counters, Writer.sizes(whole), strict=True))
        given, left = (f"{each}[{', '.join(counters)}]" for each in (whole, self.symbols.spelt(name)))
        return Line(left, "=", given, loops, (f"not isnan({given})",), remark="The elements that the data gives.")

    def _unbounded(self, relation: Relation) -> list[Line]:
        family, arguments = self.context.family(relation)
        name, writer = canonical(relation.distribution.name), self.context.writer(relation)
        if family.mixing:
            latent = self.context.companion(relation, "_{}_mixing", *[":"] * (family.rank > 0))
            remark = f"{name} is a mixture over this latent value."
            mixing = Line(latent, "~", family.mixing.format(*arguments), writer.clauses, remark=remark)
            return [mixing, self.context.sampled(relation, family.call(arguments, latent))]
        line = self.context.sampled(relation, family.call(arguments))
        if name == "ddirch":
            return self._dirichlet(relation, line)
        if name == "dsample":
            return self._sample(relation, line, *arguments)
        if name == "car.normal":
            self._check_neighbours(relation)
        return [line]

    def _sample(self, relation: Relation, line: Line, weights: Code, size: Code) -> list[Line]:
        """The density of a subset is the product of its weights, over the sum of all such products."""
        left, missing = self.context.writer(relation).left(relation.left), missing_in(self.context, relation)
        is_subset = self.context.required(relation, None, left, Code("1"), "<=")
        known = self.facts.known(relation.distribution.arguments[0], relation.loops)
        if self.context.has_fixed_parameters(relation) and known is not None and (known == known.flat[:1]).all():
            return [line, is_subset]
        if missing.any():
            problem = "dsample with unequal weights can be translated only where it is observed"
            raise InputError(problem, hint="JAGS draws from another distribution than its own density gives.")
        sums = self.context.companion(relation, "_{}_sums", "{}", "{}").format
        j, m = (self.symbols.fresh(each, is_kept=False) for each in "jm")
        count, last = f"len({weights})", f"{size:sum} + 1"

        sizes, taken = f"for {m} in 1:({last})", f"{weights:atom}[{j}] * {sums(j, f'{m} - 1')} if {m} > 1 else 0"
        remark = "The sums of the products of the first weights, so many at a time, which normalise dsample."
        return [
            Line(sums("1", m), "=", f"{m} == 1", (*line.loops, sizes), remark=remark),
            Line(sums(f"{j} + 1", m), "=", f"{sums(j, m)} + ({taken})", (*line.loops, f"for {j} in 1:{count}", sizes)),
            Line("logp", "+=", f"sum(xlogy({left}, {weights})) - log({sums(f'{count} + 1', last)})", line.loops),
            Line("", "require", f"({left} == 0 or {left} == 1) and sum({left}) == {size:sum}", line.loops),
        ]

    def _dirichlet(self, relation: Relation, line: Line) -> list[Line]:
        """In JAGS a weight of 0 fixes its element at 0."""
        weights = self.facts.known(relation.distribution.arguments[0], relation.loops)
        if weights is None or weights.all():
            return [line]
        writer, left = self.context.writer(relation), self.facts.spelt_out(relation.left)
        spans = [] if left is None else [axis for axis, index in enumerate(left.indices) if ends_of(index)]
        if left is None or len(spans) != 1 or self.context.is_observed(relation):
            raise InputError("a weight of 0 in ddirch can be translated only for a parameter, over a range such as 1:K")
        alpha, span = writer.code(relation.distribution.arguments[0]), left.indices[spans[0]]
        assert span is not None
        k, first = self.symbols.fresh("k", is_kept=False), (ends_of(span) or [ONE])[0]
        inner = replace(writer, loops=(*relation.loops, Loop(k, span)))
        weight = f"{alpha:atom}[{k if first == ONE else f'{k} - {writer.code(first):product} + 1'}]"

        def at(index: str) -> str:
            texts = [
                index if axis in spans or not each else writer.code(each).text for axis, each in enumerate(left.indices)
            ]
            return f"{self.symbols.spelt(left.name)}[{', '.join(texts)}]"

        is_free = f"{alpha:sum} > 0"
        free = replace(line, left=at(f"{writer.code(span)}[{is_free}]"), right=f"dirichlet({alpha:atom}[{is_free}])")
        self.context.solved.add(left.name)
        fixed = Line(at(k), "=", f"{weight} > 0", inner.clauses, (f"{weight} == 0 or sum({is_free}) == 1",))
        remark = "A weight of 0 fixes its element at 0."
        return [replace(free.only_if(f"sum({is_free}) > 1"), remark=remark), fixed]

    def _check_neighbours(self, relation: Relation) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        adjacent, weights, counts = (
            self.facts.known(each, relation.loops) for each in relation.distribution.arguments[:3]
        )
        if adjacent is None or counts is None or weights is None or (weights != 1).any():
            raise InputError("car.normal can be translated only if its neighbours are data, with weights of 1")
        adjacent, counts = adjacent[:1].ravel() - 1, counts[:1].ravel()
        is_valid = counts.any() and (counts >= 0).all() and (counts % 1 == 0).all() and counts.sum() == len(adjacent)
        if not is_valid or not np.isin(adjacent, np.arange(len(counts))).all():
            raise InputError("the neighbours of car.normal do not fit their counts")
        ends = np.repeat(np.arange(len(counts)), counts.astype(np.int64)), adjacent.astype(np.int64)
        graph = coo_array((np.ones(len(adjacent)), ends), shape=(len(counts),) * 2).tocsr()
        if (graph != graph.T).nnz or graph.max() > 1 or connected_components(graph)[0] > 1:
            raise InputError(
                "car.normal can be translated only for a connected map that lists each pair both ways, once"
            )

    def _bounded(self, relation: Relation, bounds: Bounds) -> list[Line]:
        writer, is_fixed = self.context.writer(relation), self.context.has_fixed_parameters(relation)
        ends = Ends(*(writer.code(each) if each else None for each in (bounds.lower, bounds.upper)))
        missing = missing_in(self.context, relation)
        limits = [self.facts.values(each, relation.loops) for each in bounds.given]
        are_known = all(
            each is not None and not (np.isnan(each) & (missing if each.shape == missing.shape else True)).any()
            for each in limits
        )
        if relation in self._ordered:
            self.context.notes.append(
                f"{relation.place}: {bounds.kind}(,) is read as in BUGS, as a constraint on the order."
            )
            return self._constrained(relation, ends)
        if bounds.kind == "T" or (bounds.kind == "I" and is_fixed and relation not in self._half_ordered):
            if bounds.kind == "I" and not are_known:
                note = "I(,) is read as in JAGS, as truncation. WinBUGS would not scale the density up."
                self.context.notes.append(f"{relation.place}: {note}")
            return self._truncated(relation, ends, is_fixed and are_known)
        if not are_known:
            hint = "Write T(,) for truncation, or dinterval for censoring."
            raise InputError(f"{bounds.kind}(,) with such bounds on parameters gives no joint distribution", hint=hint)
        if bounds.kind == "I":
            note = "I(,) is read as in WinBUGS, as censoring; JAGS refuses it here. For truncation, write T(,)."
            self.context.notes.append(f"{relation.place}: {note}")
        return (
            censored_lines(self.context, relation, ends) if can_be_cut(relation) else self._constrained(relation, ends)
        )

    def _constrained(self, relation: Relation, ends: Ends) -> list[Line]:
        """The density is not scaled up, and what is observed is not held to the bounds."""
        value, missing = self.context.writer(relation).left(relation.left), missing_in(self.context, relation)
        line = self.context.required(relation, ends.lower, value, ends.upper, "<=")
        if not missing.all():
            given = self.context.data_of(relation.left, relation)
            if given.rank:
                raise InputError("bounds on a vector that is observed in part cannot be translated")
            line = line.only_if(call("isnan", given).text)
        return [*self._unbounded(relation), line]

    def _truncated(self, relation: Relation, ends: Ends, has_fixed_mass: bool) -> list[Line]:
        family, arguments = self.context.family(relation)
        if canonical(relation.distribution.name) == "dunif":
            for side, (function, end) in enumerate(zip(("maximum", "minimum"), ends, strict=True)):
                arguments[side] = call(function, arguments[side], end) if end else arguments[side]
            return [self.context.sampled(relation, family.call(arguments))]
        if family.has_tails:
            return [self.context.sampled(relation, family.call(arguments, lower=ends.lower, upper=ends.upper))]
        if not has_fixed_mass:
            name = relation.distribution.name
            raise InputError(f"{name} can be truncated only if its arguments and its bounds are data")
        value = self.context.writer(relation).left(relation.left)
        return [*self._unbounded(relation), self.context.required(relation, ends.lower, value, ends.upper, "<=")]

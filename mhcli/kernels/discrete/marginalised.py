import copy
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from mhcli.blocks.block import Block
from mhcli.blocks.conditional import without_terms
from mhcli.blocks.context import Setting, Site
from mhcli.codegen.passes import sweep_cost
from mhcli.codegen.tables import int_at, real_at, span
from mhcli.graph.dependencies import needed_for, touched_by
from mhcli.graph.graph import OPS_SLOT
from mhcli.graph.nodes import data, slots
from mhcli.graph.passes.common_subexpressions import without_repeats
from mhcli.graph.schedule import schedule
from mhcli.graph.stages import Term
from mhcli.jit import maths, random
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, where
from mhcli.kernels.base import Numeric, Options
from mhcli.kernels.discrete.domains import Domains, Supports
from mhcli.kernels.discrete.substitution import MOST_CELLS, NotSummable, Substitution
from mhcli.kernels.discrete.summation import NEVER, Summation, elimination_order, scopes_of
from mhcli.kernels.shared.composite import Composite
from mhcli.model.model import Model

# In multiply-adds: trying one choice in a draw.
_DRAW_COST = 30.0


class MarginalisedOptions(Options):
    latent: str | list[str] = Field(description="The discrete parameters to sum out.")
    step: str | dict[str, Any] | None = Field(None, description="The kernel that moves the others: hmc.")
    most: Numeric = Field(None, description="The largest value that is summed over, for counts without an upper bound.")


class Marginalised(Composite):
    """Moves parameters with discrete ones summed out, and then draws those back exactly (Liu, 1994).

    The sum is by variable elimination: the forward algorithm along a chain, with backward sampling (Chib, 1996).
    """

    Options = MarginalisedOptions

    def __init__(self, block: Block, options: MarginalisedOptions) -> None:
        if block.units > 1 or block.carry is not None:
            raise block.refuse("marginalised needs one joint block, and cannot be the step of another kernel")
        self.block, model, graph = block, block.model, block.context.graph
        is_latent = self.named(options.latent, "latent")
        self.latent, others = block.table[0, is_latent], block.regrouped(block.positions[:, ~is_latent])
        if not others.size and options.step is not None:
            raise block.refuse("step has no effect: all of the block is latent", "step")
        self.domains = self._domains(options.most)
        self._power = graph.allocate(())
        marginal = self._summed_out(model)
        wanted = np.concatenate([self._weights, self._sums])[None]
        self._refresh = without_repeats(graph, needed_for(graph, wanted, model.live))
        # Kept logs are left as the step has set them.
        steps = [stage for stage in model.steps if stage not in model.log_gaps.stages]
        kept = model.log_gaps.slots[:, block.table[0]].ravel()
        self._placing = without_terms(touched_by(graph, steps, np.concatenate([block.table[0], kept])[None]))
        if others.size:
            known = len(graph.stages)
            self.delegate(replace(others, model=marginal), "hmc" if options.step is None else options.step)
            bounds = [end for each in model.priors_of(others.table) for end in each.bounds]
            reads = [slots(table) for stage in graph.stages[known:] for _, table in stage.reads]
            if any(graph.depends_on(each, self.latent) for each in bounds + reads):
                raise block.refuse(
                    "the step's options, or its parameters' bounds, depend on what is summed out", "step"
                )

    def _domains(self, most: Any) -> Domains:
        block, model = self.block, self.block.model
        for factor in model.priors_of(self.latent):
            if factor.structure or factor.distribution is None or not factor.distribution.discrete:
                raise block.refuse(f"'{factor.name}' must be discrete, and no multinomial", "latent")
        supports = Supports(model, self.latent)
        self._is_cut = ~np.isfinite(supports.sizes)
        if (most is None) == self._is_cut.any():
            problem = "the latent values have no upper bound: give most" if most is None else "most has no effect"
            raise block.refuse(problem, "latent" if most is None else "most")
        self._most = 0 if most is None else block.integer(most, "most", MOST_CELLS)
        supports.upper = np.where(self._is_cut, self._most, supports.upper)
        if not supports.sizes.sum() <= MOST_CELLS:
            raise block.refuse(f"the latent parameters have over {MOST_CELLS:,} values in all", "latent")
        return supports.domains()

    def _summed_out(self, model: Model) -> Model:
        block, graph = self.block, model.graph
        try:
            substitution = Substitution(model, self.latent)
            tables = substitution.cells(self.domains)
        except NotSummable as failure:
            title = "log_tilt" if failure.term.factor is None else model.factors[failure.term.factor].title
            hint = "Each row must read only a few of them, and not through a long sum, a matrix or a function."
            raise block.refuse(f"the latent values cannot be summed out of {title}", "latent", hint=hint) from None
        order = elimination_order(scopes_of([scopes for _, _, scopes in substitution.rows]), self.domains.sizes)
        if order is None:
            raise block.refuse("the latent values are linked in too many ways to be summed out", "latent")
        try:
            self.summation = Summation.of(tables, self.domains, order)
        except ValueError as failure:
            name = model.element_at(int(self.latent[failure.args[0]]))
            raise block.refuse(f"none of the values of {name} that are summed over is possible", "latent") from None
        power = slots(self._power) if block.context.tempered else data(1.0)
        self._weights, self._sums = self.summation.stages(graph, power)
        roots = slots(self._sums[list(self.summation.roots)])
        marginal = copy.copy(model)
        marginal.terms = marginal.unsplit_terms = [
            *substitution.kept,
            Term.of([roots > NEVER / 2], "constraint"),
            Term.of([roots * np.array(list(self.summation.roots.values()), float)], "prior"),
        ]
        marginal.steps = schedule(graph, marginal.terms)
        return marginal

    def step(self, site: Site) -> None:
        code = site.code
        code.state[int(self._power)] = site.setting(Setting.INVERSE_TEMPERATURE)
        if not self._is_cut.any():
            self._move(site)
            return
        # Leaving the sum's range is another block's job, so a state beyond it stays as it is.
        is_within = code.variable(True)
        for i in code.each(len(cut := self.latent[self._is_cut])):
            is_within.value &= code.state[int_at(code, cut, i)] <= self._most
        with code.when(is_within.value):
            self._move(site)

    def _move(self, site: Site) -> None:
        code = site.code
        if self.inner is not None:
            self.inner.step(site)
        else:
            self.block.count(site, "proposed")
            self.block.count(site, "accepted")
        site.run(self._refresh).forward()
        ranks, buckets = code.vector(len(self.latent)), self.summation.buckets[::-1]
        # Where a parameter is drawn given no other, all lanes read the same sum.
        for own in ([each for each in buckets if not each[1]], [each for each in buckets if each[1]]):
            self._draw_all(site, own, ranks)
        site.run(self._placing).forward()
        site.context.cache.invalidate(code.state)
        code.state[OPS_SLOT] += (
            3 * sweep_cost(self._refresh) + sweep_cost(self._placing) + _DRAW_COST * self.domains.sizes.sum()
        )

    def _draw_all(self, site: Site, buckets: list[tuple[int, tuple[int, ...], list[int]]], ranks: Vector) -> None:
        code, sizes = site.code, self.domains.sizes
        members = np.array([member for member, _, _ in buckets], np.int64)
        given = np.array([k for _, own, _ in buckets for k in own], np.int64)
        numbers = np.array([k for _, _, own in buckets for k in own], np.int64)
        given_starts = np.cumsum([0, *(len(own) for _, own, _ in buckets)])
        number_starts = np.cumsum([0, *(len(own) for _, _, own in buckets)])
        for turn in code.loop(len(buckets)):
            position = code.value(int_at(code, number_starts[:-1], turn))
            if given.size:
                offset = code.variable(0.0)
                for k in span(code, given_starts, turn):
                    offset.value = offset.value * int_at(code, sizes[given], k) + ranks[int_at(code, given, k)]
                # Lanes that are masked off have drawn no ranks.
                position += where(code.active, offset.value, 0.0).to("int")
            rank, value = self._draw(site, int_at(code, numbers, position))
            ranks[int_at(code, members, turn)] = rank
            code.state[int_at(code, self.latent[members], turn)] = value

    def _draw(self, site: Site, number: Operand) -> tuple[Value, Value]:
        """One of a sum's choices, by its weight: the rank and the value."""
        code, sums = site.code, self.summation.sums
        choices, starts = np.array([k for each in sums for k in each]), np.cumsum([0, *map(len, sums)])
        is_wide = isinstance(number, Value) and number.wide
        entry, end = code.variable(int_at(code, starts[:-1], number), is_wide), int_at(code, starts[1:], number)
        total, left = code.state[int_at(code, self._sums, number)], code.variable(random.uniform(code))
        chosen = code.variable(entry.value)
        with code.while_(lambda: entry.value < end):
            at = where(entry.value < end, entry.value, 0)
            share = maths.exp(code.state[int_at(code, self._weights[choices], at)] - total)
            chosen.value = where((left.value > 0) & (share > 0), entry.value, chosen.value)
            left.value -= share
            entry.value += 1
        listed = np.array([each[:2] for each in self.summation.choices], np.float64)[choices]
        return real_at(code, listed[:, 0], chosen.value), real_at(code, listed[:, 1], chosen.value)

    def unreachable(self) -> dict[int, str]:
        cut = dict.fromkeys(self.latent[self._is_cut].tolist(), f"marginalised draws no value above {self._most}")
        return super().unreachable() | cut

    def describe(self) -> str:
        return f"{len(self.latent):,} summed out" + (f"; step: {self.step_kind}" if self.inner else "")

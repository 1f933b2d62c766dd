from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from mhcli.adaptation.visits import Visits
from mhcli.arrays import Array
from mhcli.blocks.block import Block, Carry
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.jit.code import Code
from mhcli.jit.values import Operand
from mhcli.kernels.base import Numeric, Options, Proposal
from mhcli.kernels.shared.composite import Composite
from mhcli.kernels.shared.coupled_map import CoupledMap, holding, zero_sum_parts
from mhcli.model.selection import select

_UNITS_TRIED = 4


class SkewOptions(Options):
    step: str | dict[str, Any] | None = Field(None, description="The proposal that moves the block, or 'slice'.")
    carry: str | list[str] | None = Field(None, description="The parameters that follow. Without a step: the block.")
    to: Numeric = Field(None, description="Where they go; new(mu) is the proposed value of mu.")
    hold: Numeric = Field(None, description="An expression, affine in them, that keeps its value.")
    visits: Numeric = Field(None, description="Under 'for': so many steps, mostly where what is carried is large.")


class Skew(Composite):
    """A skew move (Sawyer, 2010): steps the block, and carries other parameters along. The Jacobian is derived."""

    Options = SkewOptions

    def __init__(self, block: Block, options: SkewOptions) -> None:
        self.block, self.coupled_map, self.visits = block, None, None
        if options.visits is not None and (block.units == 1 or options.step is None):
            raise block.refuse("visits needs a step, and a block that has 'for' or 'each'", "visits")
        if block.carry is not None:
            raise block.refuse("a skew move cannot be the step of another")
        if (options.to is None) == (options.hold is None):
            raise block.refuse("skew needs exactly one of 'to' and 'hold'")
        if options.step is None and options.hold is not None:
            raise block.refuse("without a step, nothing moves while 'hold' keeps its value", "hold")
        if options.step is not None and options.carry is None:
            raise block.refuse("skew needs 'carry': the parameters that follow the step")
        carried = block.table
        if options.carry is not None:
            texts = [options.carry] if isinstance(options.carry, str) else options.carry
            table = select(block.model, texts, block.place("carry"), block.selection.scope).table
            carried = table.reshape(len(table), -1)[block.positions[:, 0] // block.selection.table[0].size]
        for factor in block.model.priors_of(carried):
            if factor.structure and (options.hold is None or zero_sum_parts(block, carried) is None):
                raise block.refuse(f"'{factor.name}' cannot be carried: its elements constrain each other", "carry")
        if options.step is None:
            if not np.isin(block.table, carried).all():
                raise block.refuse("without a step, 'carry' must hold the block, or nothing would move it", "carry")
            self.carried = np.setdiff1d(carried, block.table)
            self.coupled_map = CoupledMap(block, carried, options.to, stepped=False)
            self.space = Space(replace(block, carry=Carry(carried, follow=self.coupled_map.follow)), "raw")
            return
        if np.isin(carried, block.table).any():
            raise block.refuse("a parameter cannot both take the step and be carried", "carry")
        if options.hold is not None:
            carry = holding(block, carried, options.hold)
        else:
            self.coupled_map = CoupledMap(block, carried, options.to, stepped=True)
            carry = Carry(carried, follow=self.coupled_map.follow)
        self.delegate(replace(block, carry=carry), options.step)
        self.carried = carried.ravel()
        if options.visits is not None:
            self.visits, self._visit_count = Visits(block, carried), block.integer(options.visits, "visits", 10**7)
            self.adapters, self.picks_its_units = [*self.adapters, self.visits], True

    def swept_units(self, code: Code) -> Iterable[Operand]:
        if (visits := self.visits) is None:
            return super().swept_units(code)
        return (visits.unit(code, turn) for turn in code.loop(self._visit_count))

    def step(self, site: Site) -> None:
        if self.inner is not None:
            self.inner.step(site)
            return
        assert self.coupled_map is not None
        visit = Visit(self.space, site)
        carried, log_jacobian = self.coupled_map.apply(site)
        site.store(self.coupled_map.carried, carried)
        visit.decide(visit.here, self.space.evaluate(site, with_gradient=False)[0], log_jacobian)

    def check(self, states: Array) -> None:
        """The step back must bring the carried values back (Sawyer, 2010, equation 4.1.4)."""
        super().check(states)
        if self.coupled_map is None:
            return
        model, generator = self.block.model, np.random.default_rng(0)

        def shaken(table: Array, integer_step: int) -> Array:
            noise, values = 0.2 * generator.standard_normal(states[table].shape), states[table]
            scaled = np.where(values == 0, abs(noise), values * np.exp(noise))
            return np.asarray(np.where(model.is_discrete(table)[:, None], values + integer_step, scaled))

        states = states.copy()
        states[model.parameters] = shaken(model.parameters, 0)
        for unit in sorted(set(np.linspace(0, self.block.units - 1, _UNITS_TRIED).astype(int).tolist())):
            own = self.block.table[unit]
            self._check_unit(self.coupled_map, states, unit, shaken(own, 1), shaken(own, 2))

    def _check_unit(self, coupled_map: CoupledMap, states: Array, unit: int, first: Array, second: Array) -> None:
        block, carried = self.block, coupled_map.carried[unit]
        moved = coupled_map.ends(states, unit, [first])
        if np.isnan(moved).all(axis=1).any():
            raise block.refuse("'to' is undefined at all the states that were tried", "to")
        for slot, values in zip(carried, moved, strict=True) if block.model.is_discrete(carried).any() else ():
            law = block.model.priors[block.model.declared_by[slot, 0]].distribution
            if law is not None and law.is_integer and (values % 1 > 0).any():
                raise block.refuse(f"'to' must give {block.model.element_at(slot)} an integer", "to")
        if _differ(coupled_map.ends(states, unit, [first, states[block.table[unit]]]), states[carried]):
            problem = "is not its own inverse" if self.inner is None else "is not undone by the step back"
            raise block.refuse(f"'to' {problem}, so the move would not leave the target invariant", "to")
        if self.inner is None or isinstance(self.inner, Proposal):
            return
        if _differ(coupled_map.ends(states, unit, [first, second]), coupled_map.ends(states, unit, [second])):
            message = "this step needs a 'to' that depends only on where the block ends, not on its way there"
            raise block.refuse(message, "to", hint="Use 'hold', or a step that makes one proposal.")

    def unreachable(self) -> dict[int, str]:
        if self.inner is not None:
            return self.inner.unreachable()
        return dict.fromkeys(self.block.table.ravel().tolist(), "a skew move without a step only goes back and forth")

    def describe(self) -> str:
        return "deterministic" if self.inner is None else f"step: {self.step_kind}"


def _differ(a: Array, b: Array) -> bool:
    with np.errstate(invalid="ignore"):
        return bool((abs(a - b) > 1e-6 * (abs(b) + np.nan_to_num(abs(b)).mean())).any())

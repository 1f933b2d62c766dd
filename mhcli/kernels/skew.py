from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from mhcli.arrays import Array
from mhcli.kernels import registry
from mhcli.kernels.base import Kernel, Numeric, Options, Proposal
from mhcli.kernels.block import Block
from mhcli.kernels.carrying import Mapping, holding
from mhcli.kernels.context import Site
from mhcli.kernels.selection import select
from mhcli.kernels.space import Carry, Space, Visit

_UNITS_TRIED = 4


class SkewOptions(Options):
    step: str | dict[str, Any] | None = Field(None, description="The proposal that moves the block, or 'slice'.")
    carry: str | list[str] | None = Field(None, description="The parameters that follow. Without a step: the block.")
    to: Numeric = Field(None, description="Where they go; new(mu) is the proposed value of mu.")
    hold: Numeric = Field(None, description="An expression, affine in them, that keeps its value.")


class Skew(Kernel):
    """Moves the block, and carries other parameters along with it. The Jacobian is derived."""

    Options = SkewOptions

    def __init__(self, block: Block, options: SkewOptions) -> None:
        self.block, self.inner, self.mapping = block, None, None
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
            if factor.distribution and factor.distribution.structure:
                raise block.refuse(f"'{factor.name}' cannot be carried: its elements constrain each other", "carry")
        if options.step is None:
            self.mapping = Mapping(block, carried, options.to, stepped=False)
            self.space = Space(replace(block, carry=Carry(carried, follow=self.mapping.follow)), "raw")
            return
        if np.isin(carried, block.table).any():
            raise block.refuse("a parameter cannot both take the step and be carried", "carry")
        if options.hold is not None:
            carry = holding(block, carried, options.hold)
        else:
            self.mapping = Mapping(block, carried, options.to, stepped=True)
            carry = Carry(carried, follow=self.mapping.follow)
        self.inner = registry.build(replace(block, carry=carry), options.step, "step")
        self.carried, self.may_diverge = carried.ravel(), self.inner.may_diverge
        self.acceptance_range, self.needs_burn_in = self.inner.acceptance_range, self.inner.needs_burn_in

    def step(self, site: Site) -> None:
        if self.inner is not None:
            self.inner.step(site)
            return
        assert self.mapping is not None
        visit = Visit(self.space, site)
        carried, log_jacobian = self.mapping.apply(site)
        site.store(self.mapping.carried, carried)
        visit.decide(visit.here, self.space.evaluate(site, sloped=False)[0], log_jacobian)

    def check(self, states: Array) -> None:
        """Sawyer's condition (4.1.4): the step back must bring the carried values back."""
        if self.inner is not None:
            self.inner.check(states)
        if self.mapping is None:
            return
        model, generator = self.block.model, np.random.default_rng(0)

        def shaken(table: Array) -> Array:
            noise = 0.2 * generator.standard_normal(states[table].shape)
            return np.where(
                model.is_discrete(table)[:, None],
                states[table],
                np.where(states[table] == 0, abs(noise), states[table] * np.exp(noise)),
            )

        states = states.copy()
        states[model.parameters] = shaken(model.parameters)
        for unit in sorted(set(np.linspace(0, self.block.units - 1, _UNITS_TRIED).astype(int).tolist())):
            own, carried = self.block.table[unit], states[self.mapping.carried[unit]]
            first, second = (shaken(own) + k * model.is_discrete(own)[:, None] for k in (1, 2))
            if _differ(self.mapping.ends(states, unit, [first, states[own]]), carried):
                problem = "is not its own inverse" if self.inner is None else "is not undone by the step back"
                raise self.block.refuse(f"'to' {problem}, so the move would not leave the target invariant", "to")
            is_one_step = self.inner is None or isinstance(self.inner, Proposal)
            if not is_one_step and _differ(
                *(self.mapping.ends(states, unit, path) for path in ([first, second], [second]))
            ):
                message = "this step needs a 'to' that depends only on where the block ends, not on its way there"
                raise self.block.refuse(message, "to", hint="Use 'hold', or a step that makes one proposal.")

    def unreachable(self) -> dict[int, str]:
        if self.inner is not None:
            return self.inner.unreachable()
        return dict.fromkeys(self.block.table.ravel().tolist(), "a skew move without a step only goes back and forth")

    def describe(self) -> str:
        return "deterministic" if self.inner is None else f"step: {type(self.inner).__module__.rpartition('.')[2]}"


def _differ(a: Array, b: Array) -> bool:
    with np.errstate(invalid="ignore"):
        return bool((abs(a - b) > 1e-6 * (abs(b) + abs(b).mean())).any())

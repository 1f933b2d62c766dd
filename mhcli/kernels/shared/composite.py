"""A kernel that leaves part of its move to another, which its option `step` names."""

from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.kernels import registry
from mhcli.kernels.base import Kernel


class Composite(Kernel):
    inner: Kernel | None = None

    def delegate(self, block: Block, step: registry.RawProposal) -> None:
        self.inner = inner = registry.build(block, step, "step")
        self.step_kind = registry.kind_of(step, block.place("step"))
        self.acceptance_range, self.needs_burn_in = inner.acceptance_range, inner.needs_burn_in
        self.may_diverge, self.adapters = self.may_diverge or inner.may_diverge, [*self.adapters, *inner.adapters]

    def unreachable(self) -> dict[int, str]:
        return self.inner.unreachable() if self.inner else {}

    def check(self, states: Array) -> None:
        if self.inner is not None:
            self.inner.check(states)

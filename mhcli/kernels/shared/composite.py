"""A kernel that leaves part of its move to another, which its option `step` names."""

from typing import Any

import numpy as np

from mhcli.adaptation.adapter import Tuning, learns
from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.kernels import registry
from mhcli.kernels.base import Kernel
from mhcli.kernels.frozen import frozen_proposal
from mhcli.model.selection import select


class Composite(Kernel):
    inner: Kernel | None = None

    def named(self, texts: str | list[str], option: str) -> Array:
        """Marks the elements of the block that an option names."""
        block, listed = self.block, [texts] if isinstance(texts, str) else texts
        table = select(block.model, listed, block.place(option), block.selection.scope).table
        if (outside := np.setdiff1d(table, block.table)).size:
            raise block.refuse(f"{block.model.element_at(int(outside[0]))} is not in the block", option)
        return np.isin(block.table[0], table)

    def delegate(self, block: Block, step: registry.RawProposal) -> None:
        self.inner = inner = registry.build(block, step, "step")
        self._step, self.step_kind = step, registry.kind_of(step, block.place("step"))
        self.acceptance_range, self.needs_burn_in = inner.acceptance_range, inner.needs_burn_in
        self.may_diverge, self.adapters = self.may_diverge or inner.may_diverge, [*self.adapters, *inner.adapters]
        self.energy = inner.energy

    def frozen_options(self, tuning: Tuning) -> dict[str, Any] | None:
        if not learns(self.adapters):
            return {}
        if self.inner is None or len(self.adapters) > len(self.inner.adapters):
            return None
        return (step := frozen_proposal(self.inner, self._step, tuning)) and {"step": step}

    def unreachable(self) -> dict[int, str]:
        return self.inner.unreachable() if self.inner else {}

    def check(self, states: Array) -> None:
        if self.inner is not None:
            self.inner.check(states)

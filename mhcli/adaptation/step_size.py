"""Step sizes follow the acceptance in each chain, and each window ends by pooling all chains."""

import numpy as np

from mhcli.adaptation.adapter import LARGEST_STEP, SMALLEST_STEP, Adapter, Tuning, Window, median, typical_change
from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.context import Setting, Site
from mhcli.jit.values import Operand, Value, clamp, fma

_MOST_CHAINS = 64


class StepSize(Adapter):
    """A positive number for each unit, or `count` of them, that shrinks when candidates are rejected too often."""

    def __init__(self, block: Block, target: float, initial: Array | float = 1.0, count: int = 1) -> None:
        super().__init__(block)
        self.target, self.initial = target, np.broadcast_to(initial, (block.units, count))
        self.least, self.most = SMALLEST_STEP, LARGEST_STEP
        self.table = block.context.slots((block.units, count), self.initial)
        self._before = block.context.shared(self.initial)

    def value(self, site: Site, index: Operand = 0) -> Value:
        return site.code.state[self._slot(site, index)]

    def _slot(self, site: Site, index: Operand) -> Operand:
        return site.slot(self.table[:, 0]) + index

    def learn(self, site: Site, accept_prob: Value, index: Operand = 0) -> None:
        rate = site.setting(Setting.ADAPTATION_RATE)
        with site.code.when(rate > 0):
            change = rate * (accept_prob - self.target)
            changed = self.value(site, index) * fma(fma(change, 0.5, 1.0), change, 1.0)
            site.code.state[self._slot(site, index)] = clamp(changed, self.least, self.most)

    def pooled(self, window: Window) -> Array:
        logs = np.log(window.values[window.good][:, self.table])
        centre = median(logs)
        return np.asarray(np.exp(np.clip(logs, centre - 1, centre + 1).mean(axis=0)))

    def final(self, tuning: Tuning) -> Array:
        return median(tuning.values[:_MOST_CHAINS][:, self.table])

    def reset(self, window: Window) -> None:
        window.values[:, self.table] = self._before.view(window.shared)[:] = self.initial

    def adapt(self, window: Window) -> float:
        if window.phase == "adopted":
            return 1.0
        pooled, before = self.pooled(window), self._before.view(window.shared)
        # In the fast windows, the sizes jump about by design.
        change = typical_change(pooled / before) ** (0.5 if window.phase == "fast" else 1)
        before[:] = pooled
        if window.phase != "fast":
            window.values[np.ix_(window.good | (window.phase == "final"), self.table.ravel())] = pooled.ravel()
        return change

"""Acceptance counted apart: for each unit of a block, or each component of a mixture."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.codegen.tables import int_at
from mhcli.jit.code import Code
from mhcli.jit.values import Operand


class Tally:
    """It reads the block's own counters before and after a step, so it suits any kernel."""

    def __init__(self, block: Block, count: int) -> None:
        self._totals = [block.stats.counters[name] for name in ("proposed", "accepted")]
        self._table = block.context.graph.allocate((count, 2)).T
        block.stats.tallied.append(self._table.ravel())

    @contextmanager
    def counting(self, code: Code, index: Operand) -> Iterator[None]:
        before = [code.state[slot] for slot in self._totals]
        yield
        for table, slot, old in zip(self._table, self._totals, before, strict=True):
            code.state[int_at(code, table, index)] += code.state[slot] - old

    def counts(self, values: Array) -> Array:
        """A row of proposals and a row of acceptances, from a state of chains by slots."""
        return np.asarray(values[:, self._table].sum(axis=0))


def rates(counts: Array) -> list[float | None]:
    """None where nothing was proposed."""
    return [round(accepted / proposed, 6) if proposed else None for proposed, accepted in counts.T.tolist()]

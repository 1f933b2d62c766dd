"""What a check is given, and what it gives back."""

from dataclasses import dataclass, replace

import numpy as np

from mhcli.arrays import Array
from mhcli.draws import Draws
from mhcli.sampling.engine import Engine
from mhcli.sampling.sampler import Sampler
from mhcli.sampling.state import State


@dataclass(frozen=True)
class FinishedRun:
    """`draws` has only the variables that are kept. `state` is saved afterwards, so a check moves only a copy."""

    sampler: Sampler
    engine: Engine
    state: State
    draws: Draws

    def passes(self, draws: int, thin: int) -> float:
        """What so many draws are worth, where a random scan or order leaves most elements alone in an iteration."""
        return draws * min(1, thin / self._rounds)

    @property
    def stride(self) -> int:
        """The iterations between two draws, or of a pass over all elements if that is longer."""
        return max(self.sampler.spec.thin, self._rounds)

    @property
    def _rounds(self) -> int:
        return -(-self.sampler.schemes.rounds(self.state.progress.scheme) // self.state.progress.sweeps)

    def further_states(self, count: int, table: Array) -> Array:
        """These slots by about `count` points, from a copy of the chains: the draws may lack some of them."""
        program, state, thin = self.sampler.program, self.state, self.stride
        copy = replace(state, values=state.values[:count].copy(), streams=state.streams[:count].copy())
        records = max(min(count // len(copy.values), 1 + self.draws.draws * self.sampler.spec.thin // (4 * thin)), 1)
        task = program.task(copy, records * thin, first=thin, thin=thin, sweeps=state.progress.sweeps, columns=[table])
        program.advance(self.engine, task, copy, [recorded := np.empty((len(copy.values), records, len(table)))])
        return recorded.swapaxes(0, 1).reshape(-1, len(table)).T


@dataclass(frozen=True)
class Remark:
    code: str
    variable: str | None
    message: str
    # Whether it fails the verdict, or is a warning.
    fails: bool = True

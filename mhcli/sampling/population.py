"""Many independent chains of a sampler whose tuning is over."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import RunError
from mhcli.graph.graph import OPS_SLOT
from mhcli.jit.random import seed_words
from mhcli.sampling.engine import Engine
from mhcli.sampling.sampler import Sampler
from mhcli.sampling.state import State

STATE_NUMBERS = 2**24
_CHUNK = 200


class Population:
    """Cost is an operation count, never a time, so that a seed fixes how far a test goes."""

    def __init__(self, sampler: Sampler, engine: Engine, state: State, most_ops: float = math.inf) -> None:
        self.sampler, self.program, self.engine, self.state = sampler, sampler.program, engine, state
        while sampler.is_burning(state):
            sampler.burn(engine, state, _CHUNK)
            under_way = state.values[:, :, OPS_SLOT].sum() if state.progress.done else 0
            if state.progress.work * self.chains + under_way > most_ops:
                raise RunError("the burn-in takes too long")
        self.program.reset_stats(state)
        probe = 10 * sampler.schemes.rounds(state.progress.scheme)
        self.advance(probe)
        # What an iteration of one chain costs.
        self.cost = max(float(state.values[:, :, OPS_SLOT].sum(axis=1).mean()) / probe, 100.0)

    @property
    def chains(self) -> int:
        return len(self.state.values)

    def multiply(self, chains: int, generator: np.random.Generator) -> None:
        """Copy the chains, and give each copy random numbers of its own."""
        values = self.state.values[np.arange(chains) % self.chains]
        self.state = replace(self.state, values=values, streams=seed_words(int(generator.integers(2**62)), chains))
        self.program.context.forget(values)

    def place(self, memory: Array) -> None:
        """Put the chains at these values of the model's slots, which are slots by chains."""
        self.program.place(self.state.values, memory)

    def advance(self, iterations: int, block: int | None = None) -> None:
        """Run the whole scheme, or one block of it."""
        task = self.program.task(self.state, iterations, first=iterations + 1, sweeps=self.state.progress.sweeps)
        task = task if block is None else replace(task, blocks=[task.blocks[block]])
        self.program.advance(self.engine, task, self.state, [])

    def record(self, records: int, thin: int, tables: Sequence[Array], derive: bool = False) -> list[Array]:
        """For each table of slots: chains by records by its shape."""
        options = {"first": thin, "thin": thin, "sweeps": self.state.progress.sweeps, "derive": derive}
        task = self.program.task(self.state, records * thin, columns=tables, **options)
        arrays = [np.empty((self.chains, records, *table.shape)) for table in tables]
        self.program.advance(self.engine, task, self.state, arrays)
        return arrays

"""A model and its schemes as a sampler: the face of this package."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mhcli.adaptation.adapter import Tuning, learns
from mhcli.arrays import Array
from mhcli.blocks.context import Context, Setting
from mhcli.jit.random import seed_words
from mhcli.kernels.base import EnergyRecord
from mhcli.model.model import Model
from mhcli.sampling.burn_in_record import BurnInRecord
from mhcli.sampling.engine import Engine
from mhcli.sampling.entry import Entry
from mhcli.sampling.initial_values import find_starts
from mhcli.sampling.outputs import Output
from mhcli.sampling.program import Program
from mhcli.sampling.scheme import Schemes
from mhcli.sampling.state import State
from mhcli.sampling.warmup import Warmup
from mhcli.text import counted

_CHECKED_POINTS = 8


class Sampler:
    """Building one checks the spec. The same spec always builds the same sampler, so a state is all there is to save.

    However a run is cut into calls of `burn` and `sample`, it gives the same draws.
    """

    def __init__(self, model: Model, schemes: Callable[[Context], Schemes]) -> None:
        self.model, self.loaded, self.spec = model, model.loaded, model.loaded.spec
        self.program = Program(model, schemes)
        self.schemes = self.program.schemes
        self.seed = int.from_bytes(os.urandom(4)) if self.spec.seed is None else self.spec.seed

    def start(self, chains: int | None = None, at: Array | None = None) -> State:
        """`at` gives the starts in place of `init`: the model's slots, by chains."""
        chains = chains or self.spec.chains
        starts = find_starts(self.model, chains, self.seed) if at is None else at
        for entry in self.schemes.entries(0):
            for kernel in entry.kernels:
                kernel.check(starts[:, np.arange(_CHECKED_POINTS) % chains])
        streams = seed_words(self.seed, chains)
        key = float(int(streams[0, 0] ^ streams[0, 3]) >> 11)
        return self.program.new_state(starts, streams, key)

    def adopt(self, state: State) -> None:
        """Make ready to go on from a state that another sampler of this spec has left."""
        self.schemes.replay(state.progress.standings)

    def is_burning(self, state: State) -> bool:
        return state.progress.phase != "sampling"

    def burn(self, engine: Engine, state: State, most: int = 2**62, record: BurnInRecord | None = None) -> int:
        """Run up to `most` iterations of burn-in, and say how many that was. It may be fewer, with more to come."""
        return Warmup(self.program, state).advance(engine, most, record)

    def entries(self, state: State) -> list[Entry]:
        return self.schemes.entries(state.progress.scheme)

    @property
    def variables(self) -> list[Output]:
        return self.program.outputs.variables

    def stats(self, state: State) -> list[Output]:
        """What is stored beside the variables. It is known once the burn-in is over."""
        found, entries = list(self.program.outputs.stats), self.entries(state)
        if any(kernel.may_diverge for entry in entries for kernel in entry.kernels):
            found.append(Output("divergent", np.array(self.program.context.divergent)))
        if energy := self._energy(state):
            found.append(Output("energy", np.array(energy.slot)))
        if entries[0].stats.log_weight is not None:
            found.append(Output("proposal_log_weight", np.array(entries[0].stats.log_weight)))
        return found

    def _energy(self, state: State) -> EnergyRecord | None:
        """Under a random scan, many iterations would leave it as it was."""
        records = (kernel.energy for entry in self.entries(state) for kernel in entry.kernels)
        return None if self.spec.scan == "random" else next(filter(None, records), None)

    def records_in(self, state: State, iterations: int) -> int:
        """How many draws the next iterations will keep."""
        return (state.progress.sampled % self.spec.thin + iterations) // self.spec.thin

    def sample(self, engine: Engine, state: State, iterations: int, into: Sequence[Array] | None = None) -> list[Array]:
        """The draws kept in the next iterations, for each variable and then each stat: chains by draws by shape.

        They are written straight to `into`, if that is given. Its arrays may be views with any strides.
        """
        thin, tables = self.spec.thin, [each.slots for each in self.variables + self.stats(state)]
        task = self.program.task(
            state,
            iterations,
            first=thin - state.progress.sampled % thin,
            thin=thin,
            sweeps=state.progress.sweeps,
            derive=bool(self.program.outputs.sweep.pieces),
            columns=tables,
        )
        arrays = list(into or (np.empty((len(state.values), task.records, *table.shape)) for table in tables))
        self.program.advance(engine, task, state, arrays)
        state.progress.sampled += iterations
        return arrays

    def blocks(self, state: State) -> list[dict[str, Any]]:
        reports = []
        for entry, (options, _) in zip(self.entries(state), self._tuned(state), strict=True):
            report = entry.report(state.values[:, 0]) | ({"tuned": options} if options else {})
            reports.append(report | ({"untuned": True} if self.spec.burn_in == 0 and learns(entry.adapters) else {}))
        return reports

    def tuned_arrays(self, state: State) -> dict[str, Array]:
        """Those that are too large for `blocks`, by their keys in a file."""
        return {key: array for _, large in self._tuned(state) for key, array in large.items()}

    def _tuned(self, state: State) -> list[tuple[dict[str, Any] | None, dict[str, Array]]]:
        tuning, entries = Tuning(state.values[:, 0], state.shared[0]), self.entries(state)
        if self.spec.burn_in == 0 or self.is_burning(state):
            return [(None, {})] * len(entries)
        return [entry.tuned(tuning, f"_tuned/{position}") for position, entry in enumerate(entries)]

    def plan(self, state: State) -> str | None:
        """What `auto` chose, as lines to paste into the spec."""
        written = (block.proposal for block in self.spec.blocks)
        if not self.schemes.is_auto and all(
            entry.spec.proposal == own for entry, own in zip(self.schemes.own, written, strict=True)
        ):
            return None
        import yaml

        plan: dict[str, Any] = {"blocks": [entry.as_written() for entry in self.entries(state)]}
        if temperatures := self.schemes.candidates[state.progress.scheme].temperatures:
            plan["temperatures"] = temperatures
        if state.progress.sweeps > 1:
            plan["thin"] = self.spec.thin * state.progress.sweeps
        return yaml.safe_dump(plan, sort_keys=False, default_flow_style=None, allow_unicode=True, width=1000).rstrip()

    def meta(self, state: State) -> dict[str, Any]:
        """What a draws file records about the run."""
        outputs = self.program.outputs
        meta = {
            "spec": self.loaded.resolved() | {"seed": self.seed},
            "seed": self.seed,
            "burn_in": state.progress.burned,
            "parameters": outputs.parameters,
            "constant": outputs.constant,
        }
        if outputs.discrete:
            meta["discrete"] = outputs.discrete
        if outputs.circular:
            meta["circular"] = outputs.circular
        if plan := self.plan(state):
            meta["plan"] = plan
        energy = self._energy(state)
        if energy and energy.persistence and (kept := energy.persistence.view(state.shared[0]).item()):
            meta["momentum_renewed"] = 1 - kept ** (2 * self.spec.thin * state.progress.sweeps)
        if len(state.shared) > 1:
            meta["temperatures"] = (1 / state.shared[:, Setting.INVERSE_TEMPERATURE]).tolist()
            meta["swap_rates"] = self.program.swap_rates(state).tolist()
        return meta

    def burn_in_notes(self, state: State) -> list[str]:
        progress, notes = state.progress, []
        if progress.restarted:
            chains = counted(progress.restarted, "chain")
            notes.append(f"The burn-in restarted {chains} from others, as stuck where the target has next to no mass.")
        if self.spec.burn_in == "auto" and not progress.settled:
            notes.append(f"The burn-in had not settled when it was ended, after {progress.burned:,} iterations.")
        return notes

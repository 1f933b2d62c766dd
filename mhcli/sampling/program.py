"""A model and its schemes, put together as one program."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mhcli import limits
from mhcli.adaptation.temperatures import initial_ladder
from mhcli.arrays import Array
from mhcli.blocks.context import Context, Setting
from mhcli.codegen.passes import Linkage
from mhcli.errors import InputError
from mhcli.graph.graph import FAULT_SLOT, OPS_SLOT
from mhcli.jit.code import Code
from mhcli.jit.module import Module, Storage
from mhcli.model.model import Model
from mhcli.sampling import driver
from mhcli.sampling.engine import IR, Engine, Task
from mhcli.sampling.outputs import Outputs
from mhcli.sampling.scheme import Entry, Schemes
from mhcli.sampling.state import Progress, State

_FEW_CHAINS = 8


class Program:
    def __init__(self, model: Model, schemes: Callable[[Context], Schemes]) -> None:
        self.model = model
        if not len(model.parameters):
            hint = "Declare one with ~. A name on the left of ~ that is in the data is observed."
            raise InputError("the target has no parameter to sample", model.loaded.place("target"), hint)
        self.inverse_temperatures, self.model_slots = initial_ladder(model.loaded.spec.temperatures), model.graph.size
        self.replicas = len(self.inverse_temperatures)
        self.check_size()
        self.context = context = Context(model, tempered=self.replicas > 1)
        self.outputs, self.swaps = Outputs(context), model.graph.allocate((2,)).tolist()
        self.schemes = schemes(context)
        self.check_size()
        self._names: dict[Entry, str] = {}
        self.ir, self._storage, self._stale = IR(), Storage(), False
        entries = self.schemes.entries(0)
        is_alone = len(entries) == self.replicas == entries[0].kernels[0].block.units == 1
        if is_alone and not self.schemes.is_auto and entries[0].kind == "independence":
            # Its candidates' weights then say whether its tails are heavy enough.
            entries[0].stats.log_weight = int(model.graph.allocate(()))

    def check_size(self) -> None:
        needed = 8 * self.model.graph.size * self.replicas * self.model.loaded.spec.chains
        if needed > limits.STATE_BYTES:
            sizes = f"{needed / 2**30:,.0f} GiB, past the limit of {limits.STATE_BYTES // 2**30} GiB"
            raise InputError(f"the chains' state would take {sizes}", self.model.loaded.place("chains"))

    def build_next(self, diverged: bool, state: State | None = None) -> bool:
        """Build one more of auto's schemes, if there is one, and make room for it in the state."""
        slots, settings = len(self.context.slot_defaults), len(self.context.shared_defaults)
        if not self.schemes.build_next(diverged):
            return False
        self.check_size()
        if state is not None:
            state.values = np.pad(state.values, ((0, 0), (0, 0), (0, self.model.graph.size - state.values.shape[2])))
            for table, initial in self.context.slot_defaults[slots:]:
                state.values[:, :, table] = initial
            added = np.concatenate([np.zeros(0), *self.context.shared_defaults[settings:]])
            state.shared = np.hstack([state.shared, np.tile(added, (len(state.shared), 1))])
        return True

    @property
    def kept_positions(self) -> Array:
        """Some of the parameters that are stored: an even sample of each variable."""
        tables = [np.ravel(each.slots) for each in self.outputs.variables]
        sample = np.concatenate([table[:: 1 + len(table) // 20] for table in tables])
        return np.flatnonzero(np.isin(self.model.parameters, sample))

    def _write(self, name: str, write: Callable[[Code], None]) -> None:
        if name not in self.ir.modules:
            size, module = self.model.graph.size, Module(self._storage)
            if self.context.linkage.size < size:
                adjoint, saved = (self._storage.reserve_scratch(size) for _ in range(2))
                few_chains = self.model.loaded.spec.chains <= _FEW_CHAINS
                self.context.linkage = Linkage(adjoint, saved, size, self.ir.functions, few_chains)
            write(module.main)
            self.ir.modules[name] = module.text()
            self._stale = True

    def task(self, state: State, iterations: int, **options: Any) -> Task:
        """A task for the state's scheme, whose code is written on first use."""
        context, schemes, progress, blocks, self._stale = self.context, self.schemes, state.progress, [], False
        self._write(
            "driver", lambda code: driver.Driver(code, context, self.replicas, self.model_slots, self.swaps).write()
        )
        self._write("observe", lambda code: driver.write_observation(code, context, schemes.model))
        if options.get("derive"):
            self._write("derive", lambda code: driver.write_derivation(code, context, self.outputs.sweep))
        for entry in schemes.approach if progress.phase == "approaching" else schemes.entries(progress.scheme):
            name = self._names.setdefault(entry, f"block {len(self._names)}")
            self._write(name, partial(driver.write_entry, context=context, entry=entry))
            blocks.append((name, entry.spec.repeat, entry.spec.weight or 1.0))
        if self._stale:
            self.ir.ints, self.ir.reals = self._storage.ints.joined(), self._storage.reals.joined()
            self.ir.scratch_size = self._storage.scratch_size
            self.ir.by_rows = self._storage.has_own_widths
        return Task(blocks, state.shared, iterations, **options)

    def advance(self, engine: Engine, task: Task, state: State, into: Sequence[Array]) -> None:
        engine.advance(self.ir, task, state.values, state.streams, into)
        faults = state.values[:, :, FAULT_SLOT]
        if faults.any():
            raise self.model.graph.describe_fault(float(faults[faults != 0][0]))

    def reset_stats(self, state: State) -> None:
        entries = self.schemes.entries(state.progress.scheme)
        counters = [slot for entry in entries for slot in entry.stats.counters.values()]
        state.values[:, :, [*counters, *self.swaps, OPS_SLOT, self.context.divergent]] = 0

    def swap_rates(self, state: State) -> Array:
        tried, accepted = (state.values[:, :-1, slot].sum(axis=0) for slot in self.swaps)
        return np.asarray(accepted / np.maximum(tried, 1))

    def new_state(self, starts: Array, streams: Array, key: float) -> State:
        values = np.zeros((len(streams), self.replicas, self.model.graph.size))
        values[:, :, : self.model_slots] = starts[: self.model_slots].T[:, None]
        for table, initial in self.context.slot_defaults:
            values[:, :, table] = initial
        shared = np.tile(np.concatenate(self.context.shared_defaults), (self.replicas, 1))
        shared[:, Setting.INVERSE_TEMPERATURE], shared[:, Setting.KEY] = self.inverse_temperatures, key
        return State(values, streams, shared, Progress("approaching" if self.schemes.approach else "fast"))

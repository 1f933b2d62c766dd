"""A model and its schemes, put together as one program."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mhcli import limits
from mhcli.adaptation.temperatures import initial_ladder
from mhcli.arrays import Array
from mhcli.blocks.context import Context, Setting
from mhcli.errors import InputError
from mhcli.graph.graph import FAULT_SLOT, OPS_SLOT
from mhcli.jit.code import Code
from mhcli.jit.module import Module, Storage
from mhcli.model.model import Model
from mhcli.sampling import driver
from mhcli.sampling.engine import IR, Engine, Task
from mhcli.sampling.entry import Entry
from mhcli.sampling.outputs import Outputs
from mhcli.sampling.scheme import Schemes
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
        self.check_size(self.replicas)
        self.context = context = Context(model, tempered=self.replicas > 1)
        self.outputs, self.swaps = Outputs(context), model.graph.allocate((2,)).tolist()
        self.schemes = schemes(context)
        self.check_size(self.replicas)
        self._names: dict[tuple[Entry, bool], str] = {}
        self.ir, self._storage, self._stale = IR(), Storage(), False
        entries = self.schemes.entries(0)
        self.ir.diverges = context.is_due is not None or any(entry.spec.order != "systematic" for entry in entries)
        is_alone = len(entries) == self.replicas == entries[0].kernels[0].block.units == 1
        if is_alone and not self.schemes.is_auto and entries[0].kind == "independence":
            # Its candidates' weights then say whether its tails are heavy enough.
            entries[0].stats.log_weight = int(model.graph.allocate(()))

    def check_size(self, replicas: int) -> None:
        needed = 8 * self.model.graph.size * replicas * self.model.loaded.spec.chains
        if needed > limits.STATE_BYTES:
            sizes = f"{needed / 2**30:,.0f} GiB, past the limit of {limits.STATE_BYTES // 2**30} GiB"
            raise InputError(f"the chains' state would take {sizes}", self.model.loaded.place("chains"))

    def ladder(self, scheme: int) -> Array:
        return initial_ladder(self.schemes.temperatures(scheme))

    def fit_state(self, state: State, before: int) -> None:
        """Make room for the candidates that have been built since, and have the temperatures of the state's scheme."""
        context, known, settings = self.context, state.values.shape[2], state.shared.shape[1]
        if self.schemes.temperatures(state.progress.scheme) != self.schemes.temperatures(before):
            ladder = self.ladder(state.progress.scheme)
            state.values, state.shared = state.values[:, [0] * len(ladder)], state.shared[[0] * len(ladder)]
            state.shared[:, Setting.INVERSE_TEMPERATURE] = ladder
        self.check_size(len(state.shared))
        state.values = np.pad(state.values, ((0, 0), (0, 0), (0, self.model.graph.size - known)))
        for table, initial in context.slot_defaults:
            if table.size and table.flat[0] >= known:
                state.values[:, :, table] = initial
        added = np.concatenate(context.shared_defaults)[settings:]
        state.shared = np.hstack([state.shared, np.tile(added, (len(state.shared), 1))])

    def place(self, values: Array, memory: Array) -> None:
        """Put some chains, at all their temperatures, at these values of the model's slots: slots by chains."""
        own = slice(OPS_SLOT + 1, self.model_slots)
        values[:, :, own] = memory[own].T[:, None]
        self.context.forget(values)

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
                linkage = self.context.linkage
                linkage.adjoint_start, linkage.saved_start = (self._storage.reserve_scratch(size) for _ in range(2))
                linkage.size, linkage.functions = size, self.ir.functions
                linkage.few_chains = self.model.loaded.spec.chains <= _FEW_CHAINS
            write(module.main)
            self.ir.modules[name] = module.text()
            self._stale = True

    def task(self, state: State, iterations: int, **options: Any) -> Task:
        """A task for the state's scheme, whose code is written on first use."""
        context, schemes, progress, blocks, self._stale = self.context, self.schemes, state.progress, [], False
        replicas = len(state.shared)
        loop = f"driver {replicas}"
        self._write(loop, lambda code: driver.Driver(code, context, replicas, self.model_slots, self.swaps).write())
        self._write("observe", lambda code: driver.write_observation(code, context, schemes.model))
        # Even before it is needed, so that its compiling need not wait for that of the optimised code.
        if options.get("derive") or self.outputs.sweep.pieces:
            self._write("derive", lambda code: driver.write_derivation(code, context, self.outputs.sweep))
        for entry in schemes.entries(progress.scheme):
            in_order = entry.spec.order == "systematic" or options.get("in_order", False)
            name = self._names.setdefault((entry, in_order), f"block {len(self._names)}")
            self._write(name, partial(driver.write_entry, entry=entry, in_order=in_order))
            blocks.append((name, entry.spec.repeat, entry.spec.weight or 1.0))
        if self._stale:
            self.ir.ints, self.ir.reals = self._storage.ints.joined(), self._storage.reals.joined()
            self.ir.scratch_size = self._storage.scratch_size
            self.ir.by_rows = self._storage.has_own_widths
        spec = self.model.loaded.spec
        return Task(loop, blocks, state.shared, iterations, ahead=spec.draws * spec.thin - progress.sampled, **options)

    def advance(self, engine: Engine, task: Task, state: State, into: Sequence[Array]) -> None:
        engine.advance(self.ir, task, state.values, state.streams, into)
        faults = state.values[:, :, FAULT_SLOT]
        if faults.any():
            raise self.model.graph.describe_fault(float(faults[faults != 0][0]))

    def reset_stats(self, state: State) -> None:
        entries = self.schemes.entries(state.progress.scheme)
        counters = [slot for entry in entries for slot in entry.stats.counters.values()]
        counters += [stage.failures for stage in self.model.solves]
        state.values[:, :, [*counters, *self.swaps, OPS_SLOT, self.context.divergent]] = 0
        for table in (table for entry in entries for table in entry.stats.tallied):
            state.values[:, :, table] = 0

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
        return State(values, streams, shared, Progress())

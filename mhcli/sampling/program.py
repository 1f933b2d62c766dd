"""A model and its schemes, put together as one program."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from mhcli import limits
from mhcli.adaptation.step_size import Adapter
from mhcli.adaptation.temperatures import initial_ladder
from mhcli.arrays import Array
from mhcli.auto.structure import marginalised, unobserved_leaves
from mhcli.blocks.context import Context, Setting
from mhcli.codegen.passes import Linkage
from mhcli.errors import InputError
from mhcli.graph.graph import FAULT_SLOT, OPS_SLOT
from mhcli.jit.code import Code
from mhcli.jit.module import Module, Storage
from mhcli.kernels.registry import kind_of
from mhcli.model.model import Model
from mhcli.model.selection import describe
from mhcli.sampling import driver
from mhcli.sampling.engine import IR, Engine, Task
from mhcli.sampling.outputs import Outputs
from mhcli.sampling.scheme import Entry, Path, blocks_of, build_entry, check_irreducible
from mhcli.sampling.state import Progress, State
from mhcli.spec import BlockSpec

_FEW_CHAINS, _FITTING_BURN_IN = 8, 10_000


class Program:
    """A scheme is the spec's own blocks, and then those for the other parameters: `auto` has several to try."""

    def __init__(self, model: Model) -> None:
        self.model, spec = model, model.loaded.spec
        if not len(model.parameters):
            hint = "Declare one with ~. A name on the left of ~ that is in the data is observed."
            raise InputError("the target has no parameter to sample", model.loaded.place("target"), hint)
        self.inverse_temperatures, self.model_slots = initial_ladder(spec.temperatures), model.graph.size
        self.check_size()
        self.context = context = Context(model, tempered=len(self.inverse_temperatures) > 1)
        self.outputs, self.swaps = Outputs(context), model.graph.allocate((2,)).tolist()
        self.own = [self._entry(block, ("blocks", i)) for i, block in enumerate(spec.blocks)]
        covered = np.zeros(len(model.declared_by), bool)
        for entry in self.own:
            covered[entry.slots] = True
        rest = model.parameters[~covered[model.parameters]]
        self.is_auto = bool(len(rest)) and self._is_auto(spec.proposal, ("proposal",))
        if not len(rest) and spec.proposal != "auto":
            hint = "Remove it, or give it to a block."
            raise InputError(
                "'proposal' has no effect: the blocks update every parameter", model.loaded.place("proposal"), hint
            )
        self._last: list[Entry] = []
        self.approach: list[Entry] = []
        self._diverged, self._schemes = False, self._plan(rest)
        self._extra: list[list[Entry]] = []
        self._names: dict[Entry, str] = {}
        self.ir, self._storage, self._stale = IR(), Storage(), False
        self._build()
        entries = self.entries(0)
        is_alone = len(entries) == len(self.inverse_temperatures) == entries[0].kernels[0].block.units == 1
        if is_alone and not self.is_auto and entries[0].kind == "independence":
            # Its candidates' weights then say whether its tails are heavy enough.
            entries[0].stats.log_weight = int(model.graph.allocate(()))
        check_irreducible(model, entries)

    def _is_auto(self, proposal: Any, path: Path) -> bool:
        if kind_of(proposal, self.model.loaded.place(*path)) != "auto":
            return False
        if isinstance(proposal, dict) and (extra := [key for key in proposal if key != "kind"]):
            raise InputError(
                f"auto has no option '{extra[0]}'", self.model.loaded.place(*path), "Name a kernel that has."
            )
        return True

    def _entry(self, spec: BlockSpec, path: Path) -> Entry:
        blocks = blocks_of(self.context, spec, path)
        if self._is_auto(spec.proposal, (*path, "proposal")):
            from mhcli.auto.planner import kernel_for

            spec = spec.model_copy(update={"proposal": kernel_for(blocks)})
        entry = build_entry(spec, blocks)
        if self.model.loaded.spec.burn_in == 0 and any(kernel.needs_burn_in for kernel in entry.kernels):
            raise blocks[0].refuse(f"{entry.kind} learns its proposal during burn-in, and burn_in is 0")
        return entry

    def _plan(self, rest: Array) -> Iterator[list[dict[str, Any]]]:
        spec = self.model.loaded.spec
        if not self.is_auto:
            return iter([[{"update": describe(self.model, rest), "proposal": spec.proposal}] if len(rest) else []])
        from mhcli.auto.planner import Planner

        context, leaves = self.context, unobserved_leaves(self.context, rest)
        if leaves.size:
            # The spec's own blocks mean what they say, and so must see the whole model.
            may_skip = not self.own and spec.scan == "systematic"
            marginal, context.model = marginalised(self.model, leaves) if may_skip else (self.model, self.model)
            block = BlockSpec.model_construct(update=describe(self.model, leaves), proposal="gibbs")
            self._last, context.model = [self._entry(block, ())], marginal
        planner = Planner(context, rest[~np.isin(rest, leaves)], lambda: self._diverged)
        if spec.burn_in == "auto" and not self.own:
            self.approach = [self._entry(BlockSpec.model_construct(**block), ()) for block in planner.approach()]
        return planner.schemes(may_fit=spec.burn_in == "auto" or spec.burn_in >= _FITTING_BURN_IN)

    def _build(self) -> bool:
        """The next scheme that suits the model. Some of auto's may turn out not to."""
        refusal = None
        for scheme in self._schemes:
            try:
                self._extra.append([self._entry(BlockSpec.model_construct(**block), ()) for block in scheme])
            except InputError as error:
                refusal = refusal or error
                continue
            self.check_size()
            return True
        if refusal is not None and not self._extra:
            raise refusal
        return False

    def check_size(self) -> None:
        needed = 8 * self.model.graph.size * len(self.inverse_temperatures) * self.model.loaded.spec.chains
        if needed > limits.STATE_BYTES:
            sizes = f"{needed / 2**30:,.0f} GiB, past the limit of {limits.STATE_BYTES // 2**30} GiB"
            raise InputError(f"the chains' state would take {sizes}", self.model.loaded.place("chains"))

    def build_next(self, diverged: bool, state: State | None = None) -> bool:
        """Build one more of auto's schemes, if there is one, and make room for it in the state."""
        self._diverged = diverged
        slots, settings = len(self.context.slot_defaults), len(self.context.shared_defaults)
        if not self._build():
            return False
        if state is not None:
            state.values = np.pad(state.values, ((0, 0), (0, 0), (0, self.model.graph.size - state.values.shape[2])))
            for table, initial in self.context.slot_defaults[slots:]:
                state.values[:, :, table] = initial
            added = np.concatenate([np.zeros(0), *self.context.shared_defaults[settings:]])
            state.shared = np.hstack([state.shared, np.tile(added, (len(state.shared), 1))])
        return True

    @property
    def built(self) -> int:
        return len(self._extra)

    def entries(self, scheme: int) -> list[Entry]:
        return self.own + self._extra[scheme] + self._last

    def own_adapters(self, scheme: int) -> list[Adapter]:
        return [adapter for entry in self._extra[scheme] for adapter in entry.stats.adapters]

    def rounds(self, scheme: int) -> int:
        """About how many iterations it takes to visit every block."""
        weights = [entry.spec.weight or 1.0 for entry in self.entries(scheme)]
        return min(round(sum(weights) / min(weights)), 100) if self.model.loaded.spec.scan == "random" else 1

    @property
    def may_repeat(self) -> bool:
        """Whether an iteration may be several sweeps: not where the spec has blocks of its own to be counted."""
        return not self.own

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
        context, blocks, self._stale = self.context, [], False
        self._write(
            "driver",
            lambda code: driver.Driver(
                code, context, len(self.inverse_temperatures), self.model_slots, self.swaps
            ).write(),
        )
        self._write("observe", lambda code: driver.write_observation(code, context, self.model))
        if options.get("derive"):
            self._write("derive", lambda code: driver.write_derivation(code, context, self.outputs.sweep))
        for entry in self.approach if state.progress.phase == "approaching" else self.entries(state.progress.scheme):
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
        counters = [slot for entry in self.entries(state.progress.scheme) for slot in entry.stats.counters.values()]
        state.values[:, :, [*counters, *self.swaps, OPS_SLOT, self.context.divergent, self.context.owner]] = 0

    def swap_rates(self, state: State) -> Array:
        tried, accepted = (state.values[:, :-1, slot].sum(axis=0) for slot in self.swaps)
        return np.asarray(accepted / np.maximum(tried, 1))

    def new_state(self, starts: Array, streams: Array, key: float) -> State:
        values = np.zeros((len(streams), len(self.inverse_temperatures), self.model.graph.size))
        values[:, :, : self.model_slots] = starts[: self.model_slots].T[:, None]
        for table, initial in self.context.slot_defaults:
            values[:, :, table] = initial
        shared = np.tile(np.concatenate(self.context.shared_defaults), (len(self.inverse_temperatures), 1))
        shared[:, Setting.INVERSE_TEMPERATURE], shared[:, Setting.KEY] = self.inverse_temperatures, key
        return State(values, streams, shared, Progress("approaching" if self.approach else "fast"))

"""The schemes that a sampler may run, and how their entries are built from `blocks`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import COUNTERS, Block, SamplerStats
from mhcli.blocks.context import Context
from mhcli.errors import InputError
from mhcli.kernels import registry
from mhcli.kernels.base import Kernel
from mhcli.model.model import Model
from mhcli.model.selection import Selection, describe, select
from mhcli.sampling.entry import Entry
from mhcli.sampling.state import Standing
from mhcli.spec import BlockSpec

Path = tuple[str | int, ...]
# Blocks as a spec would have them.
Scheme = list[dict[str, Any]]


@dataclass(frozen=True)
class Candidate:
    """Blocks for the parameters that the spec's own leave; and a count of temperatures, where `auto` adds them."""

    entries: list[Entry]
    temperatures: int | None = None


class Schemes:
    """What a sampler may run: the spec's `own` blocks, one of the `candidates` for the other parameters, then `last`.

    Here the one candidate is the spec's `proposal`, and `auto` adds more. No block moves the `fixed` parameters.
    """

    is_auto = False

    def __init__(self, context: Context, fixed: Array | None = None) -> None:
        # `model` is what the candidates see.
        self.context, self.model, loaded = context, context.model, context.model.loaded
        self.own = [self.entry(block, self.model, ("blocks", i)) for i, block in enumerate(loaded.spec.blocks)]
        covered = np.zeros(len(self.model.declared_by), bool)
        for table in [entry.slots for entry in self.own] + ([] if fixed is None else [fixed]):
            covered[table] = True
        self.candidates: list[Candidate] = []
        self.last: list[Entry] = []
        self.plan(self.model.parameters[~covered[self.model.parameters]])
        _check_irreducible(context.model, entries := self.entries(0))
        is_alone = len(entries) == entries[0].kernels[0].block.units == 1 and not context.tempered if entries else False
        if is_alone and entries[0].kind == "pseudo_rejection":
            # Its candidates' weights then say whether its tails are heavy enough.
            entries[0].stats.log_weight = int(context.graph.allocate(()))

    def plan(self, rest: Array) -> None:
        """Build the first candidate for these parameters."""
        loaded = self.model.loaded
        if not len(rest) and loaded.spec.proposal != "auto":
            problem = "'proposal' has no effect: the blocks update every parameter"
            raise InputError(problem, loaded.place("proposal"), "Remove it, or give it to a block.")
        scheme = [{"update": describe(self.model, rest), "proposal": loaded.spec.proposal}] if len(rest) else []
        self.candidates.append(Candidate(self.built(scheme, self.model)))

    def replay(self, standings: Sequence[Standing]) -> None:
        """Build the candidates that these trials led another sampler of this spec to."""

    def resolved(self, spec: BlockSpec, blocks: list[Block]) -> BlockSpec:
        """The block with the name of a kernel as its proposal."""
        return spec

    def entry(self, spec: BlockSpec, model: Model, path: Path = (), context: Context | None = None) -> Entry:
        """`path` is where the block stands in the spec: empty for one that `proposal` makes."""
        selection = select(model, spec.update, model.loaded.place(*path, "update" if path else "proposal"))
        stats = SamplerStats({name: int(model.graph.allocate(())) for name in COUNTERS})
        tables = _units(model, selection, spec.each)
        blocks = [
            Block(context or self.context, model, selection, units, (*path, "proposal"), stats) for units in tables
        ]
        spec = self.resolved(spec, blocks)
        kind = registry.kind_of(spec.proposal, blocks[0].place())
        kernels = [registry.build(block, spec.proposal) for block in blocks]
        if model.loaded.spec.burn_in == 0 and any(kernel.needs_burn_in for kernel in kernels):
            raise blocks[0].refuse(f"{kind} learns its proposal during burn-in, and burn_in is 0")
        if spec.order != "systematic":
            place = model.loaded.place(*path, "order")
            if not (spec.each or selection.looped):
                hint = "Add 'each: true'. The key 'scan' sets the order of the blocks."
                raise InputError("order has no effect on a block that moves all its elements at once", place, hint)
            if kernels[0].picks_its_units:
                raise InputError(f"order has no effect: this {kind} chooses the elements that it visits", place)
        return Entry(spec, kind, kernels, stats)

    def built(self, scheme: Scheme, model: Model, context: Context | None = None) -> list[Entry]:
        return [self.entry(BlockSpec.model_construct(**block), model, (), context) for block in scheme]

    def entries(self, scheme: int) -> list[Entry]:
        return self.own + self.candidates[scheme].entries + self.last

    def temperatures(self, scheme: int) -> int | list[float] | None:
        return self.candidates[scheme].temperatures or self.model.loaded.spec.temperatures

    def rounds(self, scheme: int) -> int:
        """About how many iterations it takes to visit every block, and every element of each."""
        entries, is_random = self.entries(scheme), self.model.loaded.spec.scan == "random"
        weights = [entry.spec.weight or 1.0 for entry in entries]
        waits = [min(sum(weights) / weight, 100) if is_random else 1 for weight in weights]
        return round(max(wait * entry.visits_a_pass for wait, entry in zip(waits, entries, strict=True)))


def _units(model: Model, selection: Selection, each: bool) -> list[Array]:
    """Tables of positions, a unit a row. The units of one table are alike in size and in being discrete."""
    table = selection.table.reshape(len(selection.table), -1)
    positions = np.arange(table.size).reshape(table.shape)
    if not each:
        discrete = model.is_discrete(table)
        kinds = np.unique(discrete, axis=0, return_inverse=True)[1].ravel() if len(table) > 1 else np.zeros(1, int)
        return [positions[kinds == kind] for kind in range(kinds.max() + 1)]
    return _single_elements(model, table.ravel())


def _single_elements(model: Model, table: Array) -> list[Array]:
    """Elements that constrain each other, such as a simplex's, stay together."""
    owners, positions, found = model.declared_by[table], np.arange(table.size), []
    tied = np.array([bool(factor.structure) for factor in model.priors])
    discrete = model.is_discrete(table)
    for kind in (False, True):
        found.append(positions[~tied[owners[:, 0]] & (discrete == kind), None])
    for position in np.flatnonzero(tied):
        own, factor = owners[:, 0] == position, model.priors[position]
        assert factor.slots is not None
        if (np.bincount(owners[own, 1]) % factor.slots.shape[1]).any():
            message = f"the elements of '{factor.name}' constrain each other, so a block must move all of them"
            raise InputError(message, factor.place)
        found.append(positions[own][np.lexsort((owners[own, 2], owners[own, 1]))].reshape(-1, factor.slots.shape[1]))
    return [units for units in found if units.size]


def _check_irreducible(model: Model, entries: Sequence[Entry]) -> None:
    """Refuse a scheme in which some parameter has only kernels that plainly cannot cover its support."""
    free = np.zeros(len(model.declared_by), bool)
    blocked: dict[int, tuple[Kernel, str]] = {}
    for entry in entries:
        for kernel in entry.kernels:
            reasons = kernel.unreachable()
            blocked |= {slot: (kernel, reason) for slot, reason in reasons.items()}
            own = kernel.block.table.ravel()
            free[own[~np.isin(own, list(reasons))] if reasons else own] = True
            free[kernel.carried] = True
    for slot, (kernel, reason) in blocked.items():
        if not free[slot]:
            hint = "Add a block for it with another kernel, or use a mixture."
            raise kernel.block.refuse(
                f"no kernel can reach all values of {model.element_at(slot)}: {reason}", hint=hint
            )

"""The entries of `blocks`, built into kernels."""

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
from mhcli.model.selection import Selection, select
from mhcli.spec import BlockSpec

Path = tuple[str | int, ...]


@dataclass(eq=False)
class Entry:
    """One block of the spec. It has several kernels where `each` meets elements of different kinds."""

    spec: BlockSpec
    kind: str
    kernels: list[Kernel]
    stats: SamplerStats

    @property
    def update(self) -> str:
        return ", ".join(self.spec.update)

    @property
    def slots(self) -> Array:
        return self.kernels[0].block.selection.table.ravel()

    def report(self, values: Array) -> dict[str, Any]:
        """What happened since the counters were reset, from the cold chains' state."""
        counts = {name: float(values[:, slot].sum()) for name, slot in self.stats.counters.items()}
        proposed = counts["proposed"]
        report: dict[str, Any] = {"update": self.update, "kind": self.kind}
        report["acceptance"] = counts["accepted"] / proposed if proposed else None
        if counts["trials"]:
            report["trials"] = counts["trials"] / proposed
        if counts["divergences"] or self.kind in ("hmc", "nuts"):
            report["divergences"] = int(counts["divergences"])
        if counts["nan"]:
            report["nan_proposals"] = int(counts["nan"])
        if self.kernels[0].acceptance_range:
            report["acceptance_range"] = list(self.kernels[0].acceptance_range)
        return report

    def as_written(self) -> dict[str, Any]:
        written = self.spec.model_dump(exclude_defaults=True)
        return written | {"update": self.spec.update if self.spec.update[1:] else self.spec.update[0]}


def is_fitted(proposal: registry.RawProposal) -> bool:
    """Whether one of auto's proposals rests on a fit to the burn-in."""
    return not isinstance(proposal, str) and proposal["kind"] in ("independence", "collapsed")


def blocks_of(context: Context, spec: BlockSpec, path: Path) -> list[Block]:
    """`path` is where the block stands in the spec: empty for the one that `proposal` makes."""
    model = context.model
    selection = select(model, spec.update, model.loaded.place(*path, "update" if path else "proposal"))
    stats = SamplerStats({name: int(context.graph.allocate(())) for name in COUNTERS})
    return [
        Block(context, selection, units, (*path, "proposal"), stats) for units in _units(model, selection, spec.each)
    ]


def _units(model: Model, selection: Selection, each: bool) -> list[Array]:
    """Tables of positions, a unit a row. The units of one table are alike in size and in being discrete."""
    table = selection.table.reshape(len(selection.table), -1)
    positions = np.arange(table.size).reshape(table.shape)
    if not each:
        kinds = (
            np.unique(model.is_discrete(table), axis=0, return_inverse=True)[1].ravel()
            if len(table) > 1
            else np.zeros(1, int)
        )
        return [positions[kinds == kind] for kind in range(kinds.max() + 1)]
    return _single_elements(model, table.ravel())


def _single_elements(model: Model, table: Array) -> list[Array]:
    """Elements that constrain each other, such as a simplex's, stay together."""
    owners, positions, found = model.declared_by[table], np.arange(table.size), []
    tied = np.array([bool(factor.distribution and factor.distribution.structure) for factor in model.priors])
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


def build_entry(spec: BlockSpec, blocks: list[Block]) -> Entry:
    kind = registry.kind_of(spec.proposal, blocks[0].place())
    return Entry(spec, kind, [registry.build(block, spec.proposal) for block in blocks], blocks[0].stats)


def check_irreducible(model: Model, entries: Sequence[Entry]) -> None:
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

"""An entry of `blocks`, built: its kernels, the order in which a visit takes their units, and what they count."""

from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np

from mhcli.adaptation.adapter import Adapter, Tuning
from mhcli.arrays import Array
from mhcli.blocks.block import SamplerStats
from mhcli.blocks.context import Site
from mhcli.blocks.tally import Tally, rates
from mhcli.jit import random
from mhcli.jit.code import Code
from mhcli.jit.values import Operand, Value, where
from mhcli.kernels.base import Kernel
from mhcli.kernels.frozen import tuned_options
from mhcli.spec import BlockSpec

_MOST_LISTED = 10_000


@dataclass(eq=False)
class Entry:
    """It has several kernels where `each` meets elements of different kinds."""

    spec: BlockSpec
    kind: str
    kernels: list[Kernel]
    stats: SamplerStats
    _tallies: dict[Kernel, Tally] = field(init=False)

    def __post_init__(self) -> None:
        # A kernel with a sweep of its own is not stepped a unit at a time.
        stepped = [each for each in self.kernels if type(each).sweep is Kernel.sweep and self.units > 1]
        self._tallies = {kernel: Tally(kernel.block, kernel.block.units) for kernel in stepped}

    @property
    def update(self) -> str:
        return ", ".join(self.spec.update)

    @property
    def slots(self) -> Array:
        return self.kernels[0].block.selection.table.ravel()

    @property
    def adapters(self) -> list[Adapter]:
        return [adapter for kernel in self.kernels for adapter in kernel.adapters]

    @property
    def units(self) -> int:
        return sum(kernel.block.units for kernel in self.kernels)

    @property
    def is_elementwise(self) -> bool:
        return self.spec.each or self.kernels[0].block.selection.looped

    @property
    def visits_a_pass(self) -> float:
        """How many visits make as many steps as it has units."""
        return max(self.units / self.spec.repeat, 1) if self.spec.order == "random" else 1

    def write_visit(self, code: Code, in_order: bool) -> None:
        if in_order or self.units == 1:
            for kernel in self.kernels:
                if kernel in self._tallies:
                    for unit in kernel.swept_units(code):
                        self._step(code, kernel, unit)
                else:
                    kernel.sweep(code)
        elif self.spec.order == "random":
            self._step_at(code, random.below(code, self.units))
        else:
            order = random.fill_permutation(code.vector(self.units))
            for turn in code.loop(self.units):
                self._step_at(code, code.safe(order[turn]))

    def _step_at(self, code: Code, position: Value) -> None:
        """Each chain has its own position among the units of all the kernels."""
        if len(self.kernels) == 1:
            self._step(code, self.kernels[0], position)
            return
        for kernel, end in zip(self.kernels, accumulate(each.block.units for each in self.kernels), strict=True):
            unit = position - (end - kernel.block.units)
            with code.when(is_its := (unit >= 0) & (position < end)):
                self._step(code, kernel, where(is_its, unit, 0) if kernel.block.units > 1 else 0)

    def _step(self, code: Code, kernel: Kernel, unit: Operand) -> None:
        site = Site(kernel.block.context, code, unit)
        if kernel not in self._tallies:
            kernel.step(site)
            return
        with self._tallies[kernel].counting(code, unit):
            kernel.step(site)

    def report(self, values: Array) -> dict[str, Any]:
        """What happened since the counters were reset, from the cold chains' state."""
        counts = {name: float(values[:, slot].sum()) for name, slot in self.stats.counters.items()}
        proposed = counts["proposed"]
        report: dict[str, Any] = {"update": self.update, "kind": self.kind}
        report["acceptance"] = counts["accepted"] / proposed if proposed else None
        if self.is_elementwise and (by_unit := self._by_unit(values, report["acceptance"])):
            report["acceptances"] = by_unit
        if tallies := [kernel.component_tally for kernel in self.kernels if kernel.component_tally]:
            name = "component_acceptances" if self.is_elementwise else "acceptances"
            report[name] = rates(np.sum([tally.counts(values) for tally in tallies], axis=0))
        if counts["trials"]:
            report["trials"] = counts["trials"] / proposed
        if counts["divergences"] or self.kind in ("hmc", "nuts"):
            report["divergences"] = int(counts["divergences"])
        if counts["nan"]:
            report["nan_proposals"] = int(counts["nan"])
        if self.kernels[0].acceptance_range:
            report["acceptance_range"] = list(self.kernels[0].acceptance_range)
        return report

    def tuned(self, tuning: Tuning, prefix: str) -> tuple[dict[str, Any] | None, dict[str, Array]]:
        """The options that fix what tuning has found; and the large arrays among them, which they only name."""
        large: dict[str, Array] = {}

        def listed(path: str, array: Array) -> Any:
            if array.size > _MOST_LISTED:
                large[prefix + path] = array
                return prefix + path
            # A covariance matrix needs all its digits to stay positive definite.
            return (array if path.endswith("/cov") else np.char.mod("%.6g", array).astype(float)).tolist()

        options = tuned_options(self.kernels, self.spec.proposal, tuning, listed)
        return options, large if options else {}

    def _by_unit(self, values: Array, overall: float | None) -> list[float | None] | None:
        """In the order of the block's elements. Those that move together, as a simplex's do, have one rate."""
        if self.units == 1 or (self.kernels[0].always_accepts and overall == 1):
            return [overall] * self.units
        if len(self._tallies) < len(self.kernels):
            return None
        counts = np.hstack([tally.counts(values) for tally in self._tallies.values()])
        return rates(counts[:, np.argsort(np.concatenate([each.block.positions[:, 0] for each in self.kernels]))])

    def as_written(self) -> dict[str, Any]:
        written = self.spec.model_dump(exclude_defaults=True)
        return written | {"update": self.spec.update if self.spec.update[1:] else self.spec.update[0]}

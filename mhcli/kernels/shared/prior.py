"""Candidates from the block's own distributions."""

from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Block, Computed
from mhcli.blocks.conditional import without_terms
from mhcli.blocks.context import Site
from mhcli.graph import tensors
from mhcli.graph.dependencies import Sweep, needed_for, reaches_own_row, touched_by
from mhcli.graph.graph import assignment
from mhcli.graph.nodes import Node, slots
from mhcli.graph.schedule import CycleError
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value

_CIRCULAR = "the block's prior depends on the block itself in a circle, so nothing can be drawn from it"


class Prior:
    """Draws parents first, and may move the chain to do so. Its density is known only where the chain stands."""

    def __init__(self, block: Block) -> None:
        self.block, model, graph, table = block, block.model, block.context.graph, block.table
        drawn, density, sizes = (np.zeros(len(model.declared_by), np.int64) for _ in range(3))
        for factor in model.priors_of(table):
            assert factor.slots is not None
            if not factor.can_draw:
                raise block.refuse(f"nothing can be drawn from {factor.title}", "from", hint="It needs a proper prior.")
            drawn[factor.slots] = graph.copy(factor.draw()).array
            density[factor.slots] = graph.copy(factor.log_density).array[:, None]
            sizes[factor.slots] = factor.slots.shape[1]
        self.density = Computed(block.context, summed_once(block, density[table], sizes[table], "the prior"))
        # For each generation: its slots, its draws, and the stages that bring the definitions up to date with it.
        self._generations: list[tuple[Array, Computed, Sweep]] = []
        self._whole: Computed | None = None
        if not reaches_own_row(graph, table, drawn[table]):
            self._whole = Computed(block.context, slots(drawn[table]))
        elif block.units == 1:
            self._whole = Computed(block.context, slots(drawn[table]), self._in_order(drawn[table]))
        else:
            self._find_generations(drawn)

    def _in_order(self, drawn: Array) -> Sweep:
        model, table = self.block.model, self.block.table
        changed = touched_by(model.graph, model.steps, table).changed
        valid = {stage for stage in model.live if not changed[stage.writes[1]].any()}
        try:
            return needed_for(model.graph, drawn, valid, overrides=[assignment(table, slots(drawn))])
        except CycleError:
            raise self.block.refuse(_CIRCULAR, "from") from None

    def _find_generations(self, drawn: Array) -> None:
        """One schedule for all units would draw a unit's neighbours too, so each is drawn a few columns at a time."""
        model, left = self.block.model, self.block.table
        while left.size:
            waiting = np.array([reaches_own_row(model.graph, left, drawn[column, None]) for column in left.T])
            if waiting.all():
                raise self.block.refuse(_CIRCULAR, "from")
            own, left = left[:, ~waiting], left[:, waiting]
            definitions = without_terms(touched_by(model.graph, model.steps, own))
            self._generations.append((own, Computed(self.block.context, slots(drawn[own])), definitions))

    def draw(self, site: Site) -> Vector:
        if self._whole is not None:
            return self._whole(site)
        for table, draws, definitions in self._generations:
            site.store(table, draws(site))
            site.run(definitions).forward()
        return site.load(self.block.table)

    def at(self, site: Site) -> "_PriorCandidate":
        return _PriorCandidate(self, site)

    def unreachable(self) -> dict[int, str]:
        return {}


@dataclass
class _PriorCandidate:
    prior: Prior
    site: Site

    def draw(self) -> Vector:
        return self.prior.draw(self.site)

    def log_density(self, point: Vector) -> Value:
        return self.prior.density(self.site)[0]


def summed_once(block: Block, events: Array, sizes: Array, what: str) -> Node:
    """Each unit's sum of its events' log densities, given for each element its event's slot and size."""
    order = np.argsort(events, axis=1, kind="stable")
    events, sizes = np.take_along_axis(events, order, 1), np.take_along_axis(sizes, order, 1)
    first = np.diff(events, prepend=-1) != 0
    if (np.where(first, sizes, 0).sum(axis=1) != block.size).any():
        raise block.refuse(f"{what} is multivariate, so the block must move all of its elements together", "from")
    return tensors.total(block.context.graph, slots(events[first].reshape(block.units, -1)))

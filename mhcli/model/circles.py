"""Parameters on a circle, and where the sampler cuts it open.

Free coordinates must have ends, or the density in them would repeat for ever. So each chain's state holds a cut for
each such parameter, which the warm-up puts opposite the mass.
"""

from collections.abc import Sequence

import numpy as np

from mhcli.arrays import Array, circular_mean
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, slots
from mhcli.model.variables import Factor

# A cut moves only if the draws have a direction of this strength, and it is this share of a turn from facing them.
_DIRECTED, _ASKEW = 0.2, 1 / 16


class Circles:
    """`table` has the parameters' slots. A cut is a distance from the lower end, so 0 leaves the circle as declared."""

    def __init__(self, graph: Graph, priors: Sequence[Factor]) -> None:
        own = [each for each in priors if each.distribution and each.distribution.circular]
        columns = [[np.asarray(each.slots), *(end.array for end in each.bounds)] for each in own]
        table, self.lower, self.upper = (np.concatenate([[], *(each[k].ravel() for each in columns)]) for k in range(3))
        self.table, self.cuts = table.astype(np.int64), graph.allocate(table.shape)

    def positions(self, table: Array) -> Array:
        order = np.argsort(self.table)
        return np.asarray(order[np.searchsorted(self.table[order], table)])

    def cut_of(self, table: Array) -> Node:
        return slots(self.cuts[self.positions(table)])

    def among(self, table: Array) -> list[list[float]]:
        """For each of these slots that is on a circle: its flat position, and the circle's ends."""
        places = np.flatnonzero(np.isin(table, self.table))
        own = self.positions(table.ravel()[places])
        return [
            list(each) for each in zip(places.tolist(), self.lower[own].tolist(), self.upper[own].tolist(), strict=True)
        ]

    def move_cuts(self, values: Array, draws: Array) -> None:
        """`values` are states, with the slots last. `draws` has a column for each parameter."""
        period, before = self.upper - self.lower, values[..., self.cuts].reshape(-1, len(self.cuts))[0]
        direction, strength = circular_mean(draws.T - self.lower[:, None], period)
        shift = (direction - before) % period - period / 2
        moves = (strength > _DIRECTED) & (abs(shift) > _ASKEW * period)
        values[..., self.cuts] = np.where(moves, (before + shift) % period, before)

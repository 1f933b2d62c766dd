"""Vectors whose elements follow a distribution of one number, but for a constraint that ties them."""

import math
from functools import cached_property

import numpy as np

from mhcli.arrays import Shape
from mhcli.distributions.base import Condition, Distribution
from mhcli.distributions.multivariate import Multivariate
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.nodes import Like, Node, slots, walk


def is_alike_along_last(node: Node) -> bool:
    tables = (leaf.table for leaf in walk(node) if leaf.table.ndim)
    return all(bool((table == table[..., :1]).all()) for table in tables)


class Tied(Multivariate):
    """The last axis of the base's batch is the vector."""

    def __init__(self, base: Distribution, length: int, keyword: str) -> None:
        if base.event_shape or base.discrete or base.circular or base.has_atom:
            raise InputError(f"{keyword}= needs a continuous distribution of one number, and {base.title} is not one")
        super().__init__(base.graph, **base.args)
        self.base, self._length, self.is_written = base, length, base.is_written

    @property
    def title(self) -> str:
        return self.base.title

    @cached_property
    def batch_shape(self) -> Shape:
        return self.base.batch_shape[:-1]

    @property
    def event_shape(self) -> Shape:
        return (self._length,)

    @property
    def bounds(self) -> tuple[Like, Like]:
        return self.base.bounds

    @classmethod
    def rank_of(cls, argument: str) -> int:
        return 1

    def conditions(self) -> list[Condition]:
        """The base's density has them."""
        return []

    def log_density(self, x: Node) -> Node:
        return self.total(self.base.logpdf(x))


class Ordered(Tied):
    """Elements that are alike become their order statistics. Otherwise the density is only cut, not renormalised."""

    structure = "ordered"

    def __init__(self, base: Distribution, length: int) -> None:
        super().__init__(base, length, "ordered")
        with self.graph.set_aside():
            self.proper = base.proper and is_alike_along_last(base.logpdf(slots(np.array(ZERO_SLOT))))

    def contains(self, x: Node) -> Node:
        return self.everywhere(x[..., :-1] <= x[..., 1:])

    def log_density(self, x: Node) -> Node:
        return super().log_density(x) + (math.lgamma(self._length + 1) if self.proper else 0.0)

    def draw(self, batch: Shape) -> Node:
        """If it is not proper, only the draws that it contains follow it."""
        drawn = self.base.draw((*batch, self._length))
        return tensors.sort(self.graph, drawn) if self.proper else drawn

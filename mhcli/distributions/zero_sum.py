"""Vectors that sum to 0. The density is that of all elements but the last, which they fix."""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.distributions.base import LOG_2PI, Distribution
from mhcli.distributions.multivariate import Multivariate
from mhcli.distributions.ordered import Tied, is_alike_along_last
from mhcli.distributions.real import LocationScale, Normal
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.nodes import Node, checked_size, data, log, slots, sqrt, square
from mhcli.numerics.laplacian import Laplacian

# Room for the rounding in a start that was typed out, as a share of the sizes.
_TOLERANCE = 1e-6


class Parts:
    """The groups of a vector's elements that each sum to 0, from a number for each element."""

    def __init__(self, numbers: Array) -> None:
        self.of_element, self.sizes = numbers, np.bincount(numbers)
        self._order = np.argsort(numbers, kind="stable")
        self.last, self._roots = self._order[np.cumsum(self.sizes) - 1], np.sqrt(self.sizes)[numbers]
        self.is_last = np.isin(np.arange(len(numbers)), self.last)

    def sums(self, graph: Graph, x: Node) -> Node:
        if len(self.sizes) == 1:
            return graph.stored(tensors.total(graph, x))[..., None]
        runs = x[..., self._order].rearranged(lambda table: np.moveaxis(table, -1, 0))
        return tensors.reduce_runs(graph, "sum", runs, self.sizes).rearranged(lambda table: np.moveaxis(table, 0, -1))

    def coordinates(self, x: Node, reflected: bool) -> Node:
        """One for each element but the last of each part.

        `reflected` ones move the vector equally far in every direction. Otherwise they are the elements themselves.
        """
        return (x - x[..., self.last[self.of_element]] / (1 + self._roots) if reflected else x)[..., ~self.is_last]

    def elements(self, graph: Graph, coordinates: Array, reflected: bool) -> Node:
        """From the slots of the coordinates."""
        padded = np.full((*coordinates.shape[:-1], len(self.of_element)), ZERO_SLOT)
        padded[..., ~self.is_last] = coordinates
        shares = 1 / np.where(self.is_last, self._roots, self._roots * (1 + self._roots)) if reflected else self.is_last
        return slots(padded) - self.sums(graph, slots(padded))[..., self.of_element] * shares

    def centred(self, graph: Graph, x: Node) -> Node:
        x = graph.stored(x)
        return x - (self.sums(graph, x) / self.sizes)[..., self.of_element]


class ZeroSum(Multivariate):
    structure = "zero_sum"
    parts: Parts

    def contains(self, x: Node) -> Node:
        sums, sizes = (self.parts.sums(self.graph, each) for each in (x, abs(x)))
        return self.everywhere(abs(sums) <= _TOLERANCE * sizes)


class SumToZero(ZeroSum, Tied):
    """The base's elements, given that their sum is 0. Only for normal ones is that known in full."""

    def __init__(self, base: Distribution, length: int) -> None:
        super().__init__(base, length, "sum_to_zero")
        self.parts, self.proper = Parts(np.zeros(length, np.int64)), isinstance(base, Normal)
        if not all(data(end).equals(sign * math.inf) for end, sign in zip(base.bounds, (-1, 1), strict=True)):
            raise InputError(f"sum_to_zero= needs a distribution without bounds, and this {base.title} has some")

    def _spread(self, node: Node) -> Node:
        return node.with_shape((*self.batch_shape, self._length))

    def _log_density_of_sum(self) -> Node:
        """At 0, as far as it depends on parameters."""
        base = self.base
        if isinstance(base, Normal):
            is_common = is_alike_along_last(base.sd)
            sd = base.sd[..., 0] * math.sqrt(self._length) if is_common else sqrt(self.total(square(base.sd)))
            mean = data(0.0) if base["mean"].equals(0) else self.total(self._spread(base["mean"]))
            return (
                -log(sd) - LOG_2PI / 2
                if mean.equals(0)
                else Normal(self.graph, mean=mean, sd=sd).log_density(data(0.0))
            )
        if not (moving := {name for name, arg in base.args.items() if not arg.is_data}) and not _is_compound(base):
            return data(0.0)
        is_scaled = isinstance(base, LocationScale) and moving <= {"scale", "precision"} and base["loc"].equals(0)
        if not (is_scaled and isinstance(base, LocationScale) and is_alike_along_last(base.scale)):
            hint = "Use normal; or a centre of 0 and one scale, with the other arguments from data."
            raise InputError(f"sum_to_zero= cannot be normalised for this {base.title}", hint=hint)
        return -log(base.scale[..., 0])

    def log_density(self, x: Node) -> Node:
        return super().log_density(x) - self._log_density_of_sum()

    def draw(self, batch: Shape) -> Node:
        if not isinstance(self.base, Normal):
            return super().draw(batch)
        drawn, sd = self.graph.stored(self.base.draw((*batch, self._length))), self._spread(self.base.sd)
        # The variances themselves could underflow.
        shares = square(sd / self.graph.stored(tensors.reduce_last(self.graph, "max", sd))[..., None])
        return drawn - shares * self.graph.stored(self.total(drawn) / self.total(shares))[..., None]


def _is_compound(base: Distribution) -> bool:
    return base.is_written or hasattr(base, "components") or hasattr(base, "base")


class Icar(ZeroSum):
    """The intrinsic autoregression (Besag, York and Mollié, 1991). `size` is the number of nodes, if it is given."""

    name = "icar"
    parameters: ClassVar = {"node1": 1, "node2": 1, "sd": 0}
    positive = ("sd",)
    size: int | None = None

    @cached_property
    def _laplacian(self) -> Laplacian:
        ends = [self[name] for name in ("node1", "node2")]
        if not all(each.is_data and each.size == each.shape[-1] == ends[0].size for each in ends):
            raise InputError("node1 and node2 must be two lists of one length, from the data")
        nodes = np.stack([each.array.ravel() for each in ends]) - self.first
        size = self.size or int(np.nan_to_num(nodes).clip(0, 1e9).max()) + 1
        if len(wrong := nodes[~((nodes >= 0) & (nodes < size) & (nodes == np.floor(nodes)))]):
            hint = "Nodes are numbered from 0: write node1 - 1." if nodes.min() == 1 > self.first else None
            known = f"the nodes are {self.first} to {size - 1 + self.first:,}"
            raise InputError(f"an edge has the node {wrong[0] + self.first:g}, but {known}", hint=hint)
        if (loops := nodes[0] == nodes[1]).any():
            raise InputError(f"an edge joins the node {nodes[0, loops][0] + self.first:g} to itself")
        return Laplacian.of(nodes.astype(np.int64), checked_size((size,))[0])

    @cached_property
    def parts(self) -> Parts:  # type: ignore[override]
        return Parts(self._laplacian.parts)

    @property
    def event_shape(self) -> Shape:
        return (self._laplacian.size,)

    def log_density(self, x: Node) -> Node:
        (first, second), sizes, sd = self._laplacian.edges, self.parts.sizes, self["sd"]
        rank = int((sizes - 1).sum())
        constant = 0.5 * self._laplacian.log_trees + np.log(sizes).sum() - rank * LOG_2PI / 2
        return (
            self.total(square(x[..., first] - x[..., second])) * (-0.5 / square(sd)) - rank * log(sd) + float(constant)
        )

    def draw(self, batch: Shape) -> Node:
        noise = self.graph.noise("normal", (*batch, *self.event_shape))
        return self["sd"][..., None] * self.parts.centred(self.graph, self._laplacian.field(self.graph, noise))

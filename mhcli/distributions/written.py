"""A distribution whose log density is a function of the spec."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mhcli.arrays import Shape
from mhcli.distributions.base import Condition, Distribution
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.array_operations import ArrayOperation
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Like, Node, common_shape, data, slots
from mhcli.graph.stages import Opaque
from mhcli.jit.batches import Batched
from mhcli.numerics.formula import Formula
from mhcli.numerics.inversion import EVALUATIONS, quantile_and_mass


class Written(Distribution):
    """`lower` and `upper` only state the support. `function` takes a value with all its batch axes."""

    title = "density"
    is_written = True

    def __init__(
        self, graph: Graph, function: Callable[[Node], Node], batch: Shape, event: Shape, discrete: bool, **ends: Node
    ) -> None:
        super().__init__(graph, **ends)
        self._function, self.batch_shape, self._event, self.discrete = function, batch, event, discrete
        self.closed = True

    @property
    def event_shape(self) -> Shape:
        return self._event

    @property
    def bounds(self) -> tuple[Like, Like]:
        return self.args.get("lower", 0 if self.discrete else -math.inf), self.args.get("upper", math.inf)

    def conditions(self) -> list[Condition]:
        is_ordered = data(self.bounds[0]) <= data(self.bounds[1])
        return [(is_ordered, "lower must not be above upper")] * is_ordered.is_data

    def contains(self, x: Node) -> Node:
        inside = super().contains(x)
        if not self._event or inside.equals(1):
            return data(True) if self._event else inside
        batch = x.shape[: x.ndim - len(self._event)]
        return tensors.total(self.graph, ~inside.with_shape(x.shape).reshape((*batch, math.prod(self._event)))).eq(0)

    def log_density(self, x: Node) -> Node:
        return self._function(x.with_shape(common_shape([x.shape, (*[1] * len(self.batch_shape), *self._event)])))

    def draw(self, batch: Shape) -> Node:
        return self._by_quadrature(self.uniform(batch))[..., 0].with_kind("int" if self.discrete else "real")

    def mass(self, batch: Shape) -> Node:
        """Its integral or sum, which should be 1."""
        return self._by_quadrature(data(0.5).with_shape(batch))[..., 1]

    def _by_quadrature(self, share: Node) -> Node:
        graph, batch = self.graph, share.shape
        if self._event:
            raise InputError("a density of a whole vector has no random draws")
        unknowns = graph.allocate(batch)
        with graph.set_aside() as stages:
            density = self.log_density(slots(unknowns)).with_shape(batch)
        try:
            formula = Formula(graph, density.flat(), unknowns.reshape(-1, 1), stages)
        except InputError as error:
            raise InputError(f"this density has no random draws: {error.message}") from None
        columns = [*(data(each).with_shape(batch).flat() for each in (share, *self.bounds)), *formula.inputs]
        write, cost = partial(quantile_and_mass, formula, self.discrete), EVALUATIONS * (formula.cost + 150)
        operation = ArrayOperation(
            shape=lambda _: (2,),
            numpy=Batched(write, [(len(columns),)], (2,), cost),
            forward=lambda _, given: write(given),
            reverse=lambda _, __, ___, load: [load(0).fill(lambda _: 0.0)],
            cost=lambda _: cost,
        )
        out = graph.allocate((unknowns.size, 2))
        graph.add(
            Opaque(out, "quantile", (np.column_stack([graph.in_slots(each) for each in columns]),), own=operation)
        )
        return slots(out.reshape(*batch, 2))

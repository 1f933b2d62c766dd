"""Distributions with more zeros, or other zeros, than their base has."""

import math
from functools import cached_property

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.distributions.base import Condition, Distribution
from mhcli.distributions.compound import Mixture, Truncated
from mhcli.distributions.discrete import is_probability
from mhcli.distributions.enumerated import Choice
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.nodes import (
    Like,
    Node,
    common_shape,
    data,
    exp,
    log,
    log1mexp,
    log1p,
    logaddexp,
    maximum,
    minimum,
    where,
)


class ZeroInflated(Mixture):
    """0 with probability p, and else the base. It is a mixture, with a density that parts by row."""

    title = "zero_inflated"

    def __init__(self, p: Node, base: Distribution) -> None:
        if base.event_shape or base.circular or not base.proper or base.has_atom:
            raise InputError(f"{self.title} needs a normalised distribution of one number, and {base.title} is not one")
        Distribution.__init__(self, base.graph, p=p)
        self.base, self.discrete, self.has_atom, self.is_written = (
            base,
            base.discrete,
            not base.discrete,
            base.is_written,
        )

    @cached_property
    def components(self) -> list[Distribution]:  # type: ignore[override]
        return [Choice(self.graph, values=data(np.zeros(1, np.int64))), self._otherwise]

    @property
    def _otherwise(self) -> Distribution:
        return self.base

    @classmethod
    def rank_of(cls, argument: str) -> int:
        return 0

    @cached_property
    def batch_shape(self) -> Shape:
        return common_shape([self["p"].shape, self.base.batch_shape])

    @property
    def event_shape(self) -> Shape:
        return ()

    @cached_property
    def bounds(self) -> tuple[Like, Like]:
        return minimum(self.base.bounds[0], 0), maximum(self.base.bounds[1], 0)

    @cached_property
    def values(self) -> Array | None:
        return None if self.base.values is None else np.union1d(self.base.values, [0])

    def conditions(self) -> list[Condition]:
        return [*is_probability(self["p"]), *self.base.conditions()]

    def contains(self, x: Node) -> Node:
        return x.eq(0) | self.base.contains(x)

    @cached_property
    def _log_weights(self) -> Node:
        return tensors.stack(self.graph, [log(self["p"]), log1p(-self["p"])])

    @cached_property
    def _log_base_zero(self) -> Node:
        return self.base.logpdf(data(0), checked=False) if self.discrete else data(-math.inf)

    def log_density(self, x: Node) -> Node:
        log_p, log_q = log(self["p"]), log1p(-self["p"])
        at_zero = logaddexp(log_p, log_q + self._log_base_zero) if self.discrete else log_p
        return where(x.eq(0), at_zero, log_q + self.base.log_density(x))

    def draw(self, batch: Shape) -> Node:
        return where(self.uniform(batch) < self["p"], 0, self._otherwise.draw(batch))


class Hurdle(ZeroInflated):
    """0 with probability p, and else the base given that it is not 0."""

    title = "hurdle"

    @cached_property
    def _otherwise(self) -> Distribution:
        if not self.discrete:
            return self.base
        above = Truncated(self.base, data(1.0 if self.base.is_integer else 1e-9), None)
        if (data(self.base.bounds[0]) >= 0).equals(1):
            return above
        sides = [Truncated(self.base, None, data(-1e-9)), above]
        return Mixture(self.graph, exp(tensors.stack(self.graph, [each.log_mass for each in sides])), list(sides))

    def conditions(self) -> list[Condition]:
        is_possible = self._log_base_zero < 0
        return [
            *super().conditions(),
            *[(is_possible, "its distribution must be able to give more than 0")] * is_possible.is_data,
        ]

    def log_density(self, x: Node) -> Node:
        nonzero = self.base.log_density(x) - log1mexp(self._log_base_zero)
        return where(x.eq(0), log(self["p"]), log1p(-self["p"]) + nonzero)

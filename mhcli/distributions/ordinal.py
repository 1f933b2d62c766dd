"""Ordered categories: the interval between cutpoints in which a noisy score falls."""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np

from mhcli.arrays import Shape
from mhcli.distributions.base import LOG_2PI, Condition
from mhcli.distributions.compound import log_difference
from mhcli.distributions.enumerated import Enumerated
from mhcli.graph import tensors
from mhcli.graph.nodes import (
    Like,
    Node,
    data,
    log,
    log1mexp,
    log_ndtr,
    logit,
    maximum,
    minimum,
    rarely,
    softplus,
    square,
    where,
)

# An interval this narrow, beside the scale on which the density changes, has the density of its middle.
_NARROW = 1e-5


class Ordinal(Enumerated):
    parameters: ClassVar = {"eta": 0, "cutpoints": 1}

    def noise_log_cdf(self, z: Node) -> Node:
        """The noise is symmetric."""
        raise NotImplementedError

    def noise_log_between(self, low: Node, high: Node, width: Node) -> Node:
        raise NotImplementedError

    def noise(self, batch: Shape) -> Node:
        raise NotImplementedError

    @cached_property
    def _cutpoints(self) -> Node:
        return self.graph.stored(self["cutpoints"])

    @property
    def _last(self) -> int:
        return self["cutpoints"].shape[-1]

    @property
    def bounds(self) -> tuple[Like, Like]:
        return self.first, self._last + self.first

    def conditions(self) -> list[Condition]:
        falls = tensors.total(self.graph, ~(self._cutpoints[..., :-1] <= self._cutpoints[..., 1:]))
        return [(falls.eq(0), "the cutpoints must rise")]

    def _above(self, x: Node) -> Node:
        """The cutpoint above a category, or the nearest that there is."""
        return tensors.pick_last(self.graph, self._cutpoints, minimum(maximum(x, 0), self._last - 1))

    def log_density(self, x: Node) -> Node:
        x = self.rank(x)
        below, above = self._above(x - 1), self._above(x)
        low, high = below - self["eta"], above - self["eta"]
        outer = self.noise_log_cdf(where(x.eq(0), high, -low))
        return where(x.eq(0) | x.eq(self._last), outer, self.noise_log_between(low, high, above - below))

    def _log_cdf(self, x: Node) -> Node:
        return self.noise_log_cdf(self._above(self.rank(x)) - self["eta"])

    def _log_ccdf(self, x: Node) -> Node:
        return self.noise_log_cdf(self["eta"] - self._above(self.rank(x)))

    @cached_property
    def outcomes(self) -> tuple[Node, Node]:
        counts = data(np.arange(self._last + 1))
        listed = type(self)(self.graph, eta=self["eta"][..., None], cutpoints=self._cutpoints[..., None, :])
        return counts + self.first, listed.log_density(counts)

    def draw(self, batch: Shape) -> Node:
        score = self.graph.stored(self["eta"] + self.noise(batch))
        return tensors.total(self.graph, self._cutpoints < score[..., None]) + self.first


class OrderedLogistic(Ordinal):
    name = "ordered_logistic"

    def noise_log_cdf(self, z: Node) -> Node:
        return -softplus(-z)

    def noise_log_between(self, low: Node, high: Node, width: Node) -> Node:
        return log1mexp(-width) - softplus(-high) - softplus(low)

    def noise(self, batch: Shape) -> Node:
        return logit(self.uniform(batch))


class OrderedProbit(Ordinal):
    name = "ordered_probit"

    def noise_log_cdf(self, z: Node) -> Node:
        return log_ndtr(z)

    def noise_log_between(self, low: Node, high: Node, width: Node) -> Node:
        is_right = low + high > 0
        larger, smaller = log_ndtr(where(is_right, -low, high)), log_ndtr(where(is_right, -high, low))
        # An outer category has no width, and must not make the rare branch a usual one.
        middle = 0.5 * (low + high)
        is_narrow = (width > 0) & (width * (1 + abs(middle)) < _NARROW)
        by_tails = where(is_narrow, 0.0, where(width > 0, log_difference(larger, smaller), -math.inf))
        return by_tails + rarely(is_narrow, log(width) - 0.5 * square(middle) - LOG_2PI / 2)

    def noise(self, batch: Shape) -> Node:
        return self.graph.noise("normal", batch)

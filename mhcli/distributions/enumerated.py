"""Discrete distributions whose outcomes can be listed."""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.distributions.base import Condition, Distribution
from mhcli.distributions.discrete import Count, is_count, log_choose
from mhcli.distributions.positive import Beta
from mhcli.distributions.saddle_point import is_large, log_binomial, plain_unless
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.nodes import Like, Node, checked_size, data, exp, lbeta, log, maximum, minimum, weigh, where
from mhcli.graph.tensors import pick_last


class Enumerated(Count):
    """A distribution whose tails and draws come from listing all its outcomes."""

    @cached_property
    def outcomes(self) -> tuple[Node, Node]:
        """The outcomes and their log probabilities, along a last axis."""
        raise NotImplementedError

    def rank(self, x: Node) -> Node:
        """The position of an outcome, or of the one before a number that is none."""
        return x - self.first if self.first else x

    def _log_cdf(self, x: Node) -> Node:
        return pick_last(self.graph, self._running_from_below, self.rank(x))

    def _log_ccdf(self, x: Node) -> Node:
        return pick_last(self.graph, self._running_from_above, self.rank(x) + 1)

    @cached_property
    def _running_from_below(self) -> Node:
        return tensors.running_logsumexp(self.graph, self.outcomes[1])

    @cached_property
    def _running_from_above(self) -> Node:
        return tensors.running_logsumexp(self.graph, self.outcomes[1][..., ::-1])[..., ::-1]

    def draw(self, batch: Shape) -> Node:
        return self.draw_between(batch, data(-math.inf), data(math.inf))

    def draw_between(self, batch: Shape, lower: Node, upper: Node) -> Node:
        outcomes, log_masses = self.outcomes
        allowed = (lower[..., None] <= outcomes) & (outcomes <= upper[..., None])
        masses = exp(tensors.log_softmax(self.graph, where(allowed, log_masses, -math.inf)))
        running = tensors.cumsum(self.graph, masses)
        passed = running < (self.uniform(batch) * running[..., -1])[..., None]
        return pick_last(self.graph, outcomes, self.graph.stored(tensors.total(self.graph, passed)))


class BetaBinomial(Enumerated):
    name = "beta_binomial"
    parameters: ClassVar = {"n": 0, "a": 0, "b": 0}
    positive = ("a", "b")

    def rank(self, x: Node) -> Node:
        return x

    @property
    def bounds(self) -> tuple[Like, Like]:
        return 0, self["n"]

    def conditions(self) -> list[Condition]:
        return [*super().conditions(), is_count(self["n"], "n")]

    def log_density(self, x: Node) -> Node:
        n, a, b = self["n"], self["a"], self["b"]

        def plain(kept: Node) -> Node:
            return kept * log_choose(n, x) + weigh(kept, lbeta(x + a, n - x + b)) - weigh(kept, lbeta(a, b))

        def accurate() -> Node:
            # Likelihood times prior over posterior is the same at any p. At the posterior's mean, nothing cancels.
            hits, misses, total = x + a, n - x + b, n + (a + b)
            logs, excess = (log(hits) - log(total), log(misses) - log(total)), a / total * (n - x) - b / total * x
            prior = log_binomial(a, b, -excess, *logs) + log(a) + log(b) - log(a + b)
            posterior = log_binomial(hits, misses, data(0.0), *logs) + logs[0] + log(misses)
            return log_binomial(x, n - x, excess, *logs) + prior - posterior

        return plain_unless(is_large(n) | is_large(a + b), plain, accurate)

    @cached_property
    def outcomes(self) -> tuple[Node, Node]:
        if not self["n"].is_data:
            raise InputError("the tails of beta_binomial need an n that is data")
        most = np.nan_to_num(self["n"].table).max(initial=0)
        counts = data(np.arange(*checked_size((int(most) + 1,))))
        listed = BetaBinomial(self.graph, **{name: arg[..., None] for name, arg in self.args.items()})
        return counts, listed.logpdf(counts, checked=False)

    def draw(self, batch: Shape) -> Node:
        return self.graph.noise("binomial", batch, self["n"], Beta(self.graph, a=self["a"], b=self["b"]).draw(batch))


class Hypergeometric(Enumerated):
    """Fisher's noncentral form: the first of two binomial counts, given their sum."""

    name = "hypergeometric"
    parameters: ClassVar = {"good": 0, "bad": 0, "draws": 0, "odds": 0}
    optional = positive = ("odds",)

    @property
    def bounds(self) -> tuple[Like, Like]:
        return maximum(self["draws"] - self["bad"], 0), minimum(self["good"], self["draws"])

    def rank(self, x: Node) -> Node:
        return x

    def conditions(self) -> list[Condition]:
        counts = [is_count(self[name], name) for name in ("good", "bad", "draws")]
        is_possible = self["draws"] <= self["good"] + self["bad"]
        return [*super().conditions(), *counts, (is_possible, "draws must be at most good + bad")]

    def log_density(self, x: Node) -> Node:
        return pick_last(self.graph, self.outcomes[1], x)

    @cached_property
    def outcomes(self) -> tuple[Node, Node]:
        if not (known := [self[name] for name in ("good", "draws") if self[name].is_data]):
            raise InputError("hypergeometric needs good or draws to be data")
        most = min(np.nan_to_num(each.table).max(initial=0) for each in known)
        counts = data(np.arange(*checked_size((int(most) + 1,))))
        good, bad, draws, odds = (self.args.get(name, data(1.0))[..., None] for name in self.parameters)
        logs = log_choose(good, counts) + log_choose(bad, draws - counts) + counts * log(odds)
        lower, upper = (data(end)[..., None] for end in self.bounds)
        return counts, tensors.log_softmax(self.graph, where((lower <= counts) & (counts <= upper), logs, -math.inf))


def log_shares(distribution: Distribution, weights: Node) -> Node:
    """The logs of weights on the last axis, scaled to sum to 1."""
    graph = distribution.graph
    if graph.sums_to_one(weights):
        return log(weights)
    return log(weights) - graph.stored(log(tensors.total(graph, weights)))[..., None]


def are_weights(distribution: Distribution, weights: Node, name: str) -> list[Condition]:
    if distribution.graph.sums_to_one(weights, and_positive=True):
        return []
    least = -tensors.reduce_last(distribution.graph, "max", -weights)
    holds = (least >= 0) & (tensors.total(distribution.graph, weights) > 0)
    return [(holds, f"{name} must not be negative, nor all 0")]


class Categorical(Enumerated):
    """Outcomes from `first`. Weights that do not sum to 1 are scaled so that they do."""

    name = "categorical"
    parameters: ClassVar = {"p": 1}

    @cached_property
    def outcomes(self) -> tuple[Node, Node]:
        return data(np.arange(self["p"].shape[-1]) + self.first), log_shares(self, self["p"])

    @property
    def bounds(self) -> tuple[Like, Like]:
        return self.first, next(iter(self.args.values())).shape[-1] - 1 + self.first

    def conditions(self) -> list[Condition]:
        return are_weights(self, self["p"], "p") if "p" in self.args else []

    def log_density(self, x: Node) -> Node:
        if "p" in self.args and not self["p"].is_data and self.graph.sums_to_one(self["p"]):
            return log(pick_last(self.graph, self["p"], self.rank(x)))
        return pick_last(self.graph, self.outcomes[1], self.rank(x))


class CategoricalLogit(Categorical):
    name = "categorical_logit"
    parameters: ClassVar = {"logits": 1}

    @cached_property
    def outcomes(self) -> tuple[Node, Node]:
        return data(np.arange(self["logits"].shape[-1]) + self.first), tensors.log_softmax(self.graph, self["logits"])


class Choice(Enumerated):
    """One of the listed numbers, equally likely unless `p` says otherwise."""

    name = "choice"
    parameters: ClassVar = {"values": 1, "p": 1}
    optional = ("p",)

    @cached_property
    def values(self) -> Array:
        listed = self["values"]
        if not listed.is_data or listed.size != listed.shape[-1] or not np.isfinite(listed.table).all():
            raise InputError("the values of choice must be one list of finite numbers from the data")
        if len(set(listed.array.ravel().tolist())) != listed.size:
            raise InputError("the values of choice must all differ")
        return np.sort(listed.array.ravel())

    @cached_property
    def outcomes(self) -> tuple[Node, Node]:
        count = len(self.values)
        weights = self.args.get("p", data(np.ones(count)))
        if weights.shape[-1] != count:
            raise InputError(f"the values of choice have length {count}, but its p has length {weights.shape[-1]}")
        rising = np.argsort(self["values"].array.ravel())
        return data(self.values, "int" if self.is_integer else "real"), log_shares(self, weights)[..., rising]

    @property
    def bounds(self) -> tuple[Like, Like]:
        return self.values[0], self.values[-1]

    def conditions(self) -> list[Condition]:
        return are_weights(self, self["p"], "p") if "p" in self.args else []

    def contains(self, x: Node) -> Node:
        return tensors.total(self.graph, self.outcomes[0].eq(x[..., None])) > 0

    def log_density(self, x: Node) -> Node:
        if "p" not in self.args:
            return data(-math.log(len(self.values)))
        return pick_last(self.graph, self.outcomes[1], self.rank(x))

    def rank(self, x: Node) -> Node:
        return tensors.total(self.graph, self.outcomes[0] <= x[..., None]) - 1


class Neighbours(Distribution):
    """`choice` as a proposal. Its values may follow the state, so they have no order, and some may be equal."""

    parameters = Choice.parameters
    discrete, title = True, "choice"

    @property
    def is_integer(self) -> bool:
        return self["values"].is_integer

    @cached_property
    def _which(self) -> Categorical:
        count = self["values"].shape[-1]
        weights = self.args.get("p", data(np.ones(count)))
        if weights.shape[-1] != count:
            raise InputError(f"the values of choice have length {count}, but its p has length {weights.shape[-1]}")
        return Categorical(self.graph, p=weights)

    def conditions(self) -> list[Condition]:
        return self._which.conditions()

    def contains(self, x: Node) -> Node:
        return data(True)

    def log_density(self, x: Node) -> Node:
        is_it = self["values"].eq(x[..., None])
        return log(tensors.total(self.graph, where(is_it, exp(self._which.outcomes[1]), 0.0)))

    def draw(self, batch: Shape) -> Node:
        return pick_last(self.graph, self["values"], self._which.draw(batch))

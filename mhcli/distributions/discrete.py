"""Distributions on the integers."""

import math
from functools import cached_property
from typing import ClassVar

from mhcli.arrays import Shape
from mhcli.distributions.base import Condition, Distribution
from mhcli.distributions.saddle_point import is_large, log_binomial, plain_unless
from mhcli.graph.nodes import (
    Like,
    Node,
    apply,
    data,
    exp,
    expit,
    floor,
    lbeta,
    lgamma,
    log,
    log1p,
    log_poisson,
    logit,
    minimum,
    softplus,
    weigh,
    where,
)


def log_choose(n: Like, k: Node) -> Node:
    return -log1p(n) - lbeta(n - k + 1, k + 1)


def is_count(node: Node, name: str) -> Condition:
    holds = node >= 0 if node.is_integer else (node >= 0) & floor(node).eq(node)
    return holds, f"{name} must be an integer, at least 0"


def is_probability(p: Node) -> list[Condition]:
    return [] if p.op in ("expit", "ndtr") else [((p >= 0) & (p <= 1), "p must be between 0 and 1")]


class Count(Distribution):
    discrete = True

    @property
    def bounds(self) -> tuple[Like, Like]:
        return 0, math.inf


class Binomial(Count):
    name = "binomial"
    parameters: ClassVar = {"n": 0, "p": 0}

    @property
    def trials(self) -> Node:
        return self["n"]

    @cached_property
    def p(self) -> Node:
        return self["p"]

    @property
    def bounds(self) -> tuple[Like, Like]:
        return 0, self.trials

    def conditions(self) -> list[Condition]:
        return [is_count(self.trials, "n"), *is_probability(self.p)]

    def log_density(self, x: Node) -> Node:
        n, p, odds = self.trials, self.p, logit(self.p)

        def plain(kept: Node) -> Node:
            ways = weigh(kept, log_choose(n, x))
            if p.op != "expit":
                return weigh(kept * x, log(p)) + weigh(kept * (n - x), log1p(-p)) + ways
            # One softplus serves both outcomes: written around the size of the logit, nothing cancels.
            return ways - weigh(kept * where(odds < 0, x, n - x), abs(odds)) - kept * n * softplus(-abs(odds))

        def accurate() -> Node:
            q = apply(p.op, -p.args[0].with_shape(p.shape)) if p.op in ("expit", "ndtr") else 1 - p
            return log_binomial(x, n - x, (n - x) * p - x * q, log(p), log1p(-p))

        return plain_unless(is_large(n, x, n - x), plain, accurate)

    def _log_cdf(self, x: Node) -> Node:
        return apply("log_betainc", self.trials - x, x + 1, -logit(self.p))

    def _log_ccdf(self, x: Node) -> Node:
        return apply("log_betainc", x + 1, self.trials - x, logit(self.p))

    def draw(self, batch: Shape) -> Node:
        return self.graph.noise("binomial", batch, self.trials, self.p)


class BinomialLogit(Binomial):
    name = "binomial_logit"
    parameters: ClassVar = {"n": 0, "logit": 0}

    @cached_property
    def p(self) -> Node:
        # Left unfolded for data too, so that the density stays accurate in the tails.
        return Node("expit", (self["logit"],), self["logit"].shape, "real")


class Bernoulli(Binomial):
    name = "bernoulli"
    parameters: ClassVar = {"p": 0}

    @property
    def trials(self) -> Node:
        return data(1)

    def log_density(self, x: Node) -> Node:
        if self.p.op in ("expit", "ndtr"):
            signed = (2 * x - 1) * self.p.args[0].with_shape(self.p.shape)
            return -softplus(-signed) if self.p.op == "expit" else apply("log_ndtr", signed)
        return log(where(x, self.p, 1 - self.p))

    def _log_cdf(self, x: Node) -> Node:
        return self.log_density(data(0))

    def _log_ccdf(self, x: Node) -> Node:
        return self.log_density(data(1))

    def draw(self, batch: Shape) -> Node:
        return (self.uniform(batch) < self.p).with_kind("int")


class BernoulliLogit(Bernoulli):
    name = "bernoulli_logit"
    parameters: ClassVar = {"logit": 0}
    p = BinomialLogit.p


class BernoulliProbit(Bernoulli):
    name = "bernoulli_probit"
    parameters: ClassVar = {"probit": 0}

    @cached_property
    def p(self) -> Node:
        return Node("ndtr", (self["probit"],), self["probit"].shape, "real")


class Poisson(Count):
    name = "poisson"
    parameters: ClassVar = {"rate": 0}

    @cached_property
    def rate(self) -> Node:
        return self["rate"]

    def conditions(self) -> list[Condition]:
        return [] if self.rate.op == "exp" else [(self.rate >= 0, "rate must not be negative")]

    def log_density(self, x: Node) -> Node:
        rate, log_rate = self.rate, self["log_rate"] if "log_rate" in self.args else log(self.rate)

        def plain(kept: Node) -> Node:
            return weigh(kept * x, log_rate) - weigh(kept, rate) - weigh(kept, lgamma(x + 1))

        return plain_unless(is_large(x), plain, lambda: log_poisson(x, rate - x, log_rate))

    def _log_cdf(self, x: Node) -> Node:
        return apply("log_gammaincc", x + 1, self.rate)

    def _log_ccdf(self, x: Node) -> Node:
        return apply("log_gammainc", x + 1, self.rate)

    def draw(self, batch: Shape) -> Node:
        return self.graph.noise("poisson", batch, self.rate)


class PoissonLog(Poisson):
    name = "poisson_log"
    parameters: ClassVar = {"log_rate": 0}

    @cached_property
    def rate(self) -> Node:
        return exp(self["log_rate"])


class NegBinomial(Count):
    """Its variance is mean + mean² / size."""

    name = "neg_binomial"
    parameters: ClassVar = {"mean": 0, "size": 0}
    positive = ("size",)

    def conditions(self) -> list[Condition]:
        return [*super().conditions(), (self["mean"] >= 0, "mean must not be negative")]

    @cached_property
    def _logit(self) -> Node:
        """Of the chance that a trial adds to the count."""
        return log(self["mean"]) - log(self["size"])

    def log_density(self, x: Node) -> Node:
        mean, size, odds = self["mean"], self["size"], self._logit

        def plain(kept: Node) -> Node:
            ways = -weigh(kept, lbeta(size, x + 1)) - weigh(kept, log(size + x))
            return ways + weigh(x * kept, odds) - (size + x) * kept * softplus(odds)

        def accurate() -> Node:
            excess = (mean - x) * expit(-odds)
            return log_binomial(x, size, excess, -softplus(-odds), -softplus(odds)) + log(size) - log(size + x)

        return plain_unless(is_large(x), plain, accurate)

    def _log_cdf(self, x: Node) -> Node:
        return apply("log_betainc", self["size"], x + 1, -self._logit)

    def _log_ccdf(self, x: Node) -> Node:
        return apply("log_betainc", x + 1, self["size"], self._logit)

    def draw(self, batch: Shape) -> Node:
        rate = exp(self.graph.noise("log_gamma", batch, self["size"]) + self._logit)
        return self.graph.noise("poisson", batch, rate)


class Geometric(Count):
    """The failures before the first success."""

    name = "geometric"
    parameters: ClassVar = {"p": 0}

    def conditions(self) -> list[Condition]:
        return [((self["p"] > 0) & (self["p"] <= 1), "p must be above 0 and at most 1")]

    def log_density(self, x: Node) -> Node:
        return weigh(x, log1p(-self["p"])) + log(self["p"])

    def _log_ccdf(self, x: Node) -> Node:
        return (x + 1) * log1p(-self["p"])

    def draw(self, batch: Shape) -> Node:
        return floor(abs(log(self.uniform(batch)) / log1p(-self["p"])))


class DiscreteUniform(Count):
    name = "discrete_uniform"
    parameters: ClassVar = {"lower": 0, "upper": 0}

    @property
    def bounds(self) -> tuple[Like, Like]:
        return self["lower"], self["upper"]

    @cached_property
    def count(self) -> Node:
        return self["upper"] - self["lower"] + 1

    def conditions(self) -> list[Condition]:
        ends = [
            (floor(end).eq(end), f"{name} must be an integer") for name, end in self.args.items() if not end.is_integer
        ]
        return [*ends, ((self.count > 0) & (self.count < math.inf), "lower must not be above upper, and both finite")]

    def log_density(self, x: Node) -> Node:
        return -log(self.count)

    def _log_cdf(self, x: Node) -> Node:
        return log((x - self["lower"] + 1) / self.count)

    def _log_ccdf(self, x: Node) -> Node:
        return log((self["upper"] - x) / self.count)

    def draw(self, batch: Shape) -> Node:
        return floor(minimum(self["lower"] + self.count * self.uniform(batch), self["upper"]))

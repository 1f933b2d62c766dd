"""Distributions on the positive numbers, and on (0, 1)."""

import math
from functools import cached_property
from typing import ClassVar

from mhcli.arrays import Shape
from mhcli.distributions.base import LOG_2PI, Condition, Distribution
from mhcli.distributions.real import LOG_2, Normal, log_t_tail, normal_kernel
from mhcli.distributions.saddle_point import is_large, log_binomial, log_gamma_by_log, plain_unless
from mhcli.graph.nodes import (
    Like,
    Node,
    apply,
    data,
    exp,
    expit,
    lbeta,
    lgamma,
    log,
    log1mexp,
    log1p,
    log1p_square,
    log_ndtr,
    logit,
    maximum,
    minimum,
    softplus,
    weigh,
    where,
)

# A draw that underflows is kept this far inside the support, where its density is still finite.
TINY = 1e-300
_BELOW_ONE = 1 - 2**-53


class Positive(Distribution):
    @property
    def bounds(self) -> tuple[Like, Like]:
        return 0.0, math.inf


class HalfNormal(Positive):
    name = "half_normal"
    parameters: ClassVar = {"sd": 0}
    positive = ("sd",)
    closed = True

    def log_density(self, x: Node) -> Node:
        return normal_kernel(x, data(0.0), self["sd"]) + (LOG_2 - LOG_2PI / 2)

    def _log_cdf(self, x: Node) -> Node:
        z = x / self["sd"]
        return where(z < 1, log(apply("erf", z / math.sqrt(2))), super()._log_cdf(x))

    def _log_ccdf(self, x: Node) -> Node:
        return LOG_2 + log_ndtr(-x / self["sd"])

    def draw(self, batch: Shape) -> Node:
        return self["sd"] * abs(self.graph.noise("normal", batch))


class HalfCauchy(Positive):
    name = "half_cauchy"
    parameters: ClassVar = {"scale": 0}
    positive = ("scale",)
    closed = True

    def log_density(self, x: Node) -> Node:
        return -log1p_square(x * (1 / self["scale"])) - log(self["scale"]) + math.log(2 / math.pi)

    def _log_cdf(self, x: Node) -> Node:
        return LOG_2 + log_t_tail(1.0, -self["scale"] / x)

    def _log_ccdf(self, x: Node) -> Node:
        return LOG_2 + log_t_tail(1.0, -x / self["scale"])

    def draw(self, batch: Shape) -> Node:
        return self["scale"] * apply("tan", math.pi / 2 * self.uniform(batch))


class Exponential(Positive):
    name = "exponential"
    parameters: ClassVar = {"rate": 0}
    positive = ("rate",)
    closed = True

    def log_density(self, x: Node) -> Node:
        return log(self["rate"]) - self["rate"] * x

    def _log_ccdf(self, x: Node) -> Node:
        return -self["rate"] * x

    def draw(self, batch: Shape) -> Node:
        return self.exponential(batch) / self["rate"]


class Gamma(Positive):
    name = "gamma"
    parameters: ClassVar = {"alpha": 0, "rate": 0}
    alternatives: ClassVar = {"scale": "rate"}
    positive: ClassVar[tuple[str, ...]] = ("alpha", "rate")

    @cached_property
    def shape_and_rate(self) -> tuple[Node, Like]:
        return self["alpha"], self["rate"] if "rate" in self.args else 1 / self["scale"]

    def log_density(self, x: Node) -> Node:
        alpha, rate = self.shape_and_rate

        def plain(kept: Node) -> Node:
            own = weigh(kept * (alpha - 1), log(x)) - x * (kept * rate)
            return own + kept * alpha * log(rate) - weigh(kept, lgamma(alpha))

        return plain_unless(
            is_large(alpha), plain, lambda: log_gamma_by_log(alpha, x * rate, log(x) + log(rate)) - log(x)
        )

    def _log_cdf(self, x: Node) -> Node:
        return apply("log_gammainc", self.shape_and_rate[0], x * self.shape_and_rate[1])

    def _log_ccdf(self, x: Node) -> Node:
        return apply("log_gammaincc", self.shape_and_rate[0], x * self.shape_and_rate[1])

    def draw(self, batch: Shape) -> Node:
        alpha, rate = self.shape_and_rate
        return maximum(self.graph.noise("gamma", batch, alpha) / rate, TINY)


class ChiSquare(Gamma):
    name = "chi_square"
    parameters: ClassVar = {"df": 0}
    alternatives: ClassVar = {}
    positive = ("df",)

    @cached_property
    def shape_and_rate(self) -> tuple[Node, Like]:
        return self["df"] / 2, 0.5


class InvGamma(Positive):
    name = "inv_gamma"
    parameters: ClassVar = {"alpha": 0, "scale": 0}
    positive = ("alpha", "scale")

    def log_density(self, x: Node) -> Node:
        alpha, scale = self["alpha"], self["scale"]

        def plain(kept: Node) -> Node:
            own = -(kept * (alpha + 1)) * log(x) - kept * scale / x
            return own + kept * alpha * log(scale) - weigh(kept, lgamma(alpha))

        return plain_unless(
            is_large(alpha), plain, lambda: log_gamma_by_log(alpha, scale / x, log(scale) - log(x)) - log(x)
        )

    def _log_cdf(self, x: Node) -> Node:
        return apply("log_gammaincc", self["alpha"], self["scale"] / x)

    def _log_ccdf(self, x: Node) -> Node:
        return apply("log_gammainc", self["alpha"], self["scale"] / x)

    def draw(self, batch: Shape) -> Node:
        return minimum(self["scale"] / self.graph.noise("gamma", batch, self["alpha"]), 1 / TINY)


class Lognormal(Positive):
    name = "lognormal"
    parameters: ClassVar = {"meanlog": 0, "sdlog": 0}
    alternatives: ClassVar = {"precision": "sdlog"}
    positive = ("sdlog",)

    @cached_property
    def _of_log(self) -> Normal:
        names = {"meanlog": "mean", "sdlog": "sd"}
        return Normal(self.graph, **{names.get(name, name): arg for name, arg in self.args.items()})

    def log_density(self, x: Node) -> Node:
        return self._of_log.log_density(logged := log(x)) - logged

    def _log_cdf(self, x: Node) -> Node:
        return self._of_log._log_cdf(log(x))

    def _log_ccdf(self, x: Node) -> Node:
        return self._of_log._log_ccdf(log(x))

    def draw(self, batch: Shape) -> Node:
        return exp(self._of_log.draw(batch))


def _log_ratio(larger: Node, smaller: Node) -> Node:
    return where(larger < 2 * smaller, log1p((larger - smaller) / smaller), log(larger) - log(smaller))


class Loguniform(Positive):
    name = "loguniform"
    parameters: ClassVar = {"lower": 0, "upper": 0}
    positive = ("lower",)
    closed = True

    @property
    def bounds(self) -> tuple[Like, Like]:
        return self["lower"], self["upper"]

    @cached_property
    def _width(self) -> Node:
        return _log_ratio(self["upper"], self["lower"])

    def conditions(self) -> list[Condition]:
        is_ordered = (self["lower"] < self["upper"]) & (self["upper"] < math.inf)
        return [*super().conditions(), (is_ordered, "lower must be below upper, and both finite")]

    def log_density(self, x: Node) -> Node:
        return -log(x) - log(self._width)

    def _log_cdf(self, x: Node) -> Node:
        return log(_log_ratio(x, self["lower"]) / self._width)

    def _log_ccdf(self, x: Node) -> Node:
        return log(_log_ratio(self["upper"], x) / self._width)

    def draw(self, batch: Shape) -> Node:
        drawn = exp(log(self["lower"]) + self._width * self.uniform(batch))
        return minimum(maximum(drawn, self["lower"]), self["upper"])


class Weibull(Positive):
    name = "weibull"
    parameters: ClassVar = {"alpha": 0, "scale": 0}
    alternatives: ClassVar = {"rate": "scale"}
    positive = ("alpha", "scale")

    def log_density(self, x: Node) -> Node:
        if "rate" in self.args:
            alpha, rate = self["alpha"], self["rate"]
            return (alpha - 1) * log(x) - exp(self._log_hazard(x)) + log(alpha) + log(rate)
        alpha, logged = self["alpha"], log(x) - log(self["scale"])
        return (alpha - 1) * logged - exp(alpha * logged) + log(alpha) - log(self["scale"])

    @property
    def scale(self) -> Node:
        return self["scale"] if "scale" in self.args else self["rate"] ** (-1 / self["alpha"])

    def _log_hazard(self, x: Node) -> Node:
        """The log of the cumulative hazard."""
        if "rate" in self.args:
            return self["alpha"] * log(x) + log(self["rate"])
        return self["alpha"] * (log(x) - log(self["scale"]))

    def _log_cdf(self, x: Node) -> Node:
        logged = self._log_hazard(x)
        return where(logged < -40, logged, log1mexp(-exp(logged)))

    def _log_ccdf(self, x: Node) -> Node:
        return -exp(self._log_hazard(x))

    def draw(self, batch: Shape) -> Node:
        if "rate" in self.args:
            return minimum(maximum((self.exponential(batch) / self["rate"]) ** (1 / self["alpha"]), TINY), 1 / TINY)
        return maximum(self["scale"] * self.exponential(batch) ** (1 / self["alpha"]), TINY)


class GenGamma(Positive):
    """Stacy's: (rate x)**power has the standard gamma distribution."""

    name = "gen_gamma"
    parameters: ClassVar = {"alpha": 0, "rate": 0, "power": 0}
    positive = ("alpha", "rate", "power")

    def _logged(self, x: Node) -> Node:
        return self["power"] * (log(x) + log(self["rate"]))

    def log_density(self, x: Node) -> Node:
        alpha, logged = self["alpha"], self._logged(x)
        of_log = plain_unless(
            is_large(alpha),
            lambda kept: kept * alpha * logged - weigh(kept, exp(logged)) - weigh(kept, lgamma(alpha)),
            lambda: log_gamma_by_log(alpha, exp(logged), logged),
        )
        return of_log + log(self["power"]) - log(x)

    def _log_cdf(self, x: Node) -> Node:
        alpha, logged = self["alpha"], self._logged(x)
        # Where the variate underflows, the first term of the series is all of it.
        return where(logged < -600, alpha * logged - lgamma(alpha + 1), apply("log_gammainc", alpha, exp(logged)))

    def _log_ccdf(self, x: Node) -> Node:
        logged = self._logged(x)
        return where(logged < -600, log1mexp(self._log_cdf(x)), apply("log_gammaincc", self["alpha"], exp(logged)))

    def draw(self, batch: Shape) -> Node:
        logged = self.graph.noise("log_gamma", batch, self["alpha"]) / self["power"]
        return minimum(maximum(exp(logged) / self["rate"], TINY), 1 / TINY)


class FisherF(Positive):
    """df1 x / df2 is the odds of a beta variate."""

    name = "fisher_f"
    parameters: ClassVar = {"df1": 0, "df2": 0}
    positive = ("df1", "df2")

    def _logit(self, x: Node) -> Node:
        return log(x) + (log(self["df1"]) - log(self["df2"]))

    def log_density(self, x: Node) -> Node:
        a, b, odds = self["df1"] / 2, self["df2"] / 2, self._logit(x)
        logs = -softplus(-odds), -softplus(odds)
        of_log = plain_unless(
            is_large(a, b),
            lambda kept: kept * a * logs[0] + kept * b * logs[1] - weigh(kept, lbeta(a, b)),
            lambda: log_binomial(a, b, (x - 1) * a * expit(-odds), *logs) + log(a) + log(b) - log(a + b),
        )
        return of_log - log(x)

    def _log_cdf(self, x: Node) -> Node:
        return apply("log_betainc", self["df1"] / 2, self["df2"] / 2, self._logit(x))

    def _log_ccdf(self, x: Node) -> Node:
        return apply("log_betainc", self["df2"] / 2, self["df1"] / 2, -self._logit(x))

    def draw(self, batch: Shape) -> Node:
        a, b = (self.graph.noise("log_gamma", batch, self[name] / 2) - log(self[name]) for name in self.parameters)
        return minimum(maximum(exp(a - b), TINY), 1 / TINY)


class Pareto(Distribution):
    name = "pareto"
    parameters: ClassVar = {"minimum": 0, "alpha": 0}
    positive = ("minimum", "alpha")
    closed = True

    @property
    def bounds(self) -> tuple[Like, Like]:
        return self["minimum"], math.inf

    def log_density(self, x: Node) -> Node:
        return log(self["alpha"]) + self["alpha"] * log(self["minimum"]) - (self["alpha"] + 1) * log(x)

    def _log_ccdf(self, x: Node) -> Node:
        return self["alpha"] * log(self["minimum"] / x)

    def draw(self, batch: Shape) -> Node:
        return self["minimum"] * exp(self.exponential(batch) / self["alpha"])


class Beta(Distribution):
    name = "beta"
    parameters: ClassVar = {"a": 0, "b": 0}
    positive = ("a", "b")

    @property
    def bounds(self) -> tuple[Like, Like]:
        return 0.0, 1.0

    def log_density(self, x: Node) -> Node:
        a, b, logs = self["a"], self["b"], (log(x), log1p(-x))

        def plain(kept: Node) -> Node:
            return weigh(kept * (a - 1), logs[0]) + weigh(kept * (b - 1), logs[1]) - weigh(kept, lbeta(a, b))

        def accurate() -> Node:
            return log_binomial(a, b, b * x - a * (1 - x), *logs) + log(a) + log(b) - log(a + b) - logs[0] - logs[1]

        return plain_unless(is_large(a, b), plain, accurate)

    def _log_cdf(self, x: Node) -> Node:
        return apply("log_betainc", self["a"], self["b"], logit(x))

    def _log_ccdf(self, x: Node) -> Node:
        return apply("log_betainc", self["b"], self["a"], -logit(x))

    def draw(self, batch: Shape) -> Node:
        a, b = (self.graph.noise("log_gamma", batch, self[name]) for name in "ab")
        return minimum(maximum(expit(a - b), TINY), _BELOW_ONE)

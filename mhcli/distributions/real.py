"""Distributions on the real line, or on an interval of it."""

import math
from functools import cached_property
from typing import ClassVar

from mhcli.arrays import Shape
from mhcli.distributions.base import LOG_2PI, Condition, Distribution
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import (
    Like,
    Node,
    apply,
    data,
    exp,
    lbeta,
    log,
    log1mexp,
    log1p,
    log1p_square,
    log_ndtr,
    minimum,
    softplus,
    sqrt,
    square,
    where,
)

LOG_2 = math.log(2)
_EXTREME = 1e130


def log_t_tail(df: Like, z: Node) -> Node:
    """log P(T <= z) for Student's t."""
    df = data(df)
    smaller = apply("log_betainc", df / 2, 0.5, log(df) - 2 * log(abs(z))) - LOG_2
    # At zero itself, only the linear form has a usable derivative.
    linear = 2 * z * exp(-lbeta(df / 2, 0.5)) / sqrt(df)
    near = square(z) < 1e-12 * minimum(df, 1.0)
    return where(near, log1p(linear) - LOG_2, where(z < 0, smaller, log1mexp(smaller)))


def normal_kernel(x: Node, mean: Node, sd: Node) -> Node:
    """The squared residual stands alone, so that its sum over rows can become sufficient statistics.

    Data in extreme units gives the unit in which to square.
    """
    unit = data(1.0)
    if sd.is_data:
        unit = where((sd < 1 / _EXTREME) | (sd > _EXTREME), sd, 1.0)
    elif size := max((float(abs(each.table).max(initial=0)) for each in (x, mean) if each.is_data), default=0):
        unit = data(1.0 if 1 / _EXTREME < size < _EXTREME else math.sqrt(size))
    return square((x - mean) / unit) * (-0.5 * square(unit / sd)) - log(sd)


def t_scale(graph: Graph, df: Node, batch: Shape) -> Node:
    """A draw of what turns a normal variate into Student's. For a small df, its square is past the range of doubles."""
    return exp(0.5 * (log(df / 2) - graph.noise("log_gamma", batch, df / 2)))


class Flat(Distribution):
    """Density 1 between its bounds. It is the one distribution that is not normalised."""

    name = "flat"
    parameters: ClassVar = {"lower": 0, "upper": 0}
    optional = ("lower", "upper")
    proper = False
    closed = True

    @property
    def bounds(self) -> tuple[Like, Like]:
        return self.args.get("lower", -math.inf), self.args.get("upper", math.inf)

    def conditions(self) -> list[Condition]:
        ordered = data(self.bounds[0]) < data(self.bounds[1])
        return [(ordered, "lower must be below upper")] if ordered.is_data else []

    def log_density(self, x: Node) -> Node:
        return data(0.0)


class Uniform(Distribution):
    name = "uniform"
    parameters: ClassVar = {"lower": 0, "upper": 0}
    closed = True

    @property
    def bounds(self) -> tuple[Like, Like]:
        return self["lower"], self["upper"]

    @cached_property
    def width(self) -> Node:
        return self["upper"] - self["lower"]

    def conditions(self) -> list[Condition]:
        return [((self.width > 0) & (self.width < math.inf), "lower must be below upper, and both finite")]

    def log_density(self, x: Node) -> Node:
        return -log(self.width)

    def _log_cdf(self, x: Node) -> Node:
        return log((x - self["lower"]) / self.width)

    def _log_ccdf(self, x: Node) -> Node:
        return log((self["upper"] - x) / self.width)

    def draw(self, batch: Shape) -> Node:
        return self["lower"] + self.width * self.uniform(batch)


class Normal(Distribution):
    name = "normal"
    parameters: ClassVar = {"mean": 0, "sd": 0}
    alternatives: ClassVar = {"var": "sd", "precision": "sd"}
    positive = ("sd",)

    @cached_property
    def sd(self) -> Node:
        if "sd" in self.args:
            return self["sd"]
        return sqrt(self["var"]) if "var" in self.args else 1 / sqrt(self["precision"])

    def log_density(self, x: Node) -> Node:
        if "sd" in self.args:
            return normal_kernel(x, self["mean"], self["sd"]) - LOG_2PI / 2
        squared = square(x - self["mean"])
        if "var" in self.args:
            return squared * (-0.5 / self["var"]) - 0.5 * log(self["var"]) - LOG_2PI / 2
        return squared * (-0.5 * self["precision"]) + 0.5 * log(self["precision"]) - LOG_2PI / 2

    def _log_cdf(self, x: Node) -> Node:
        return log_ndtr((x - self["mean"]) / self.sd)

    def _log_ccdf(self, x: Node) -> Node:
        return log_ndtr((self["mean"] - x) / self.sd)

    def quantile(self, log_p: Node, upper: Node, known: Node) -> Node:
        return where(known.eq(known), known, self["mean"] + where(upper, -self.sd, self.sd) * apply("ndtri_exp", log_p))

    def draw(self, batch: Shape) -> Node:
        return self["mean"] + self.sd * self.graph.noise("normal", batch)


class LocationScale(Distribution):
    """A standard shape, shifted and stretched. Unless it says otherwise, the shape is symmetric."""

    parameters: ClassVar = {"loc": 0, "scale": 0}
    positive: ClassVar[tuple[str, ...]] = ("scale",)

    def standard_log_density(self, z: Node) -> Node:
        raise NotImplementedError

    def standard_log_cdf(self, z: Node) -> Node:
        raise NotImplementedError

    def standard_draw(self, batch: Shape) -> Node:
        raise NotImplementedError

    @cached_property
    def scale(self) -> Node:
        return self["scale"] if "scale" in self.args else 1 / sqrt(self["precision"])

    def standardised(self, x: Node) -> Node:
        return (x - self["loc"]) * (1 / self["scale"] if "scale" in self.args else sqrt(self["precision"]))

    def log_density(self, x: Node) -> Node:
        return self.standard_log_density(self.standardised(x)) - log(self.scale)

    def _log_cdf(self, x: Node) -> Node:
        return self.standard_log_cdf(self.standardised(x))

    def _log_ccdf(self, x: Node) -> Node:
        return self.standard_log_cdf(-self.standardised(x))

    def draw(self, batch: Shape) -> Node:
        return self["loc"] + self.scale * self.standard_draw(batch)


class StudentT(LocationScale):
    name = "student_t"
    parameters: ClassVar = {"df": 0, "loc": 0, "scale": 0}
    alternatives: ClassVar = {"precision": "scale"}
    positive = ("df", "scale")

    def standard_log_density(self, z: Node) -> Node:
        df = self["df"]
        return -0.5 * (df + 1) * log1p_square(z * (1 / sqrt(df))) - lbeta(df / 2, 0.5) - 0.5 * log(df)

    def standard_log_cdf(self, z: Node) -> Node:
        return log_t_tail(self["df"], z)

    def standard_draw(self, batch: Shape) -> Node:
        return self.graph.noise("normal", batch) * t_scale(self.graph, self["df"], batch)


class Cauchy(LocationScale):
    name = "cauchy"

    def standard_log_density(self, z: Node) -> Node:
        return -log1p_square(z) - math.log(math.pi)

    def standard_log_cdf(self, z: Node) -> Node:
        return log_t_tail(1.0, z)

    def standard_draw(self, batch: Shape) -> Node:
        return apply("tan", math.pi * (self.uniform(batch) - 0.5))


class Laplace(LocationScale):
    name = "laplace"

    def standard_log_density(self, z: Node) -> Node:
        return -abs(z) - LOG_2

    def standard_log_cdf(self, z: Node) -> Node:
        return where(z < 0, z - LOG_2, log1p(-0.5 * exp(-z)))

    def standard_draw(self, batch: Shape) -> Node:
        return log(self.uniform(batch) / self.uniform(batch))


class Logistic(LocationScale):
    name = "logistic"

    def standard_log_density(self, z: Node) -> Node:
        return -abs(z) - 2 * softplus(-abs(z))

    def standard_log_cdf(self, z: Node) -> Node:
        return -softplus(-z)

    def standard_draw(self, batch: Shape) -> Node:
        return apply("logit", self.uniform(batch))


class Gumbel(LocationScale):
    name = "gumbel"

    def standard_log_density(self, z: Node) -> Node:
        return -z - exp(-z)

    def standard_log_cdf(self, z: Node) -> Node:
        return -exp(-z)

    def _log_ccdf(self, x: Node) -> Node:
        z = self.standardised(x)
        return where(z > 40, -z, log1mexp(-exp(-z)))

    def standard_draw(self, batch: Shape) -> Node:
        return -log(self.exponential(batch))


class SkewNormal(LocationScale):
    name = "skew_normal"
    parameters: ClassVar = {"loc": 0, "scale": 0, "alpha": 0}

    def standard_log_density(self, z: Node) -> Node:
        return -0.5 * square(z) + log_ndtr(self["alpha"] * z) + (LOG_2 - LOG_2PI / 2)

    def standard_log_cdf(self, z: Node) -> Node:
        return apply("log_skew_ndtr", z, self["alpha"])

    def _log_ccdf(self, x: Node) -> Node:
        return apply("log_skew_ndtr", -self.standardised(x), -self["alpha"])

    def standard_draw(self, batch: Shape) -> Node:
        z, other = (self.graph.noise("normal", batch) for _ in range(2))
        return where(other < self["alpha"] * z, z, -z)

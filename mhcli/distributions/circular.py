"""Distributions on a circle."""

import math
from typing import ClassVar

from mhcli.arrays import Shape
from mhcli.distributions.base import LOG_2PI, Condition, Distribution
from mhcli.distributions.real import Uniform
from mhcli.errors import InputError
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Like, Node, apply, square


class CircularUniform(Uniform):
    circular = True

    def __init__(self, graph: Graph, **args: Node) -> None:
        if not all(end.is_data for end in args.values()):
            raise InputError("the ends of a circle must be computed from data alone")
        super().__init__(graph, **args)


class VonMises(Distribution):
    name = "von_mises"
    parameters: ClassVar = {"loc": 0, "kappa": 0}
    closed = circular = True

    @property
    def bounds(self) -> tuple[Like, Like]:
        return -math.pi, math.pi

    def conditions(self) -> list[Condition]:
        return [] if self["kappa"].op == "exp" else [(self["kappa"] >= 0, "kappa must not be negative")]

    def log_density(self, x: Node) -> Node:
        # The cosine itself would lose a small angle to rounding.
        haversine = square(apply("sin", 0.5 * (x - self["loc"])))
        return haversine * (-2 * self["kappa"]) - apply("log_i0e", self["kappa"]) - LOG_2PI

    def draw(self, batch: Shape) -> Node:
        return self.within_turn(self["loc"] + self.graph.noise("von_mises", batch, self["kappa"]))

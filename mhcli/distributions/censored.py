"""Observations of which some are known only to lie beyond a point, or between two."""

import math
from functools import cached_property

from mhcli.arrays import Shape
from mhcli.distributions.base import Condition, Distribution
from mhcli.distributions.compound import Truncated
from mhcli.errors import InputError
from mhcli.graph.nodes import Like, Node, common_shape, data, where


class Censored(Distribution):
    """Of the recorded value. What it draws, and what a missing value follows, is the true one."""

    def __init__(self, base: Distribution, **args: Node) -> None:
        if base.event_shape or base.circular or not base.proper:
            raise InputError(f"censored needs a normalised distribution of one number, and {base.title} is not one")
        super().__init__(base.graph, **args)
        self.base, self.discrete, self.has_atom, self.is_written = base, base.discrete, base.has_atom, base.is_written

    @property
    def title(self) -> str:
        return f"censored {self.base.title}"

    @classmethod
    def rank_of(cls, argument: str) -> int:
        return 0

    @cached_property
    def batch_shape(self) -> Shape:
        return common_shape([self.base.batch_shape, *(each.shape for each in self.args.values())])

    @property
    def bounds(self) -> tuple[Like, Like]:
        return self.base.bounds

    def sorts(self, x: Node) -> dict[str, Node]:
        """Where the true value is above the recorded one, below it, and between it and `upto`."""
        right, left = (~self.args.get(name, data(False)).eq(0) for name in ("right_if", "left_if"))
        return {"right": right, "left": left, "interval": self["upto"] > x if "upto" in self.args else data(False)}

    def interval(self, x: Node) -> tuple[Node, Node]:
        """Ends that are the same for an exact value. A censored one is above the first, and at most the second."""
        sorts, step = self.sorts(x), int(self.discrete)
        lower = where(sorts["left"], -math.inf, x - step * sorts["interval"])
        return lower, where(
            sorts["right"], math.inf, where(sorts["interval"], self.args.get("upto", x), x - step * sorts["left"])
        )

    def conditions(self) -> list[Condition]:
        flags = ((self.args[name], name) for name in ("right_if", "left_if") if name in self.args)
        own = [(flag.eq(0) | flag.eq(1), f"{name} must be a condition, such as status == 0") for flag, name in flags]
        return [*self.base.conditions(), *(each for each in own if each[0].is_data)]

    def _is_censored(self, x: Node) -> Node:
        right, left, interval = self.sorts(x).values()
        return right | left | interval

    def is_mass(self, x: Node) -> Node:
        return self._is_censored(x) | self.base.is_mass(x)

    def contains(self, x: Node) -> Node:
        return self._is_censored(x) | self.base.contains(x)

    def log_density(self, x: Node) -> Node:
        base, sorts = self.base, self.sorts(x)
        density = base.log_density(x)
        if not sorts["interval"].equals(0):
            between = Truncated(base, x, where(sorts["interval"], self["upto"], x + 1))
            density = where(sorts["interval"], between.log_mass, density)
        if not sorts["left"].equals(0):
            density = where(sorts["left"], base.log_tail(base.just_below(x), False), density)
        return density if sorts["right"].equals(0) else where(sorts["right"], base.log_tail(x, True), density)

    def draw(self, batch: Shape) -> Node:
        return self.base.draw(batch)

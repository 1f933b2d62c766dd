"""What every distribution offers."""

from __future__ import annotations

import math
from functools import cached_property, reduce
from typing import ClassVar, Literal

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.errors import InputError
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Like, Node, common_shape, data, floor, log, log1mexp, maximum, minimum, slots, where
from mhcli.graph.stages import Search

DISTRIBUTIONS: dict[str, type[Distribution]] = {}
Structure = Literal["simplex", "covariance", "correlation", "composition", "ordered", "zero_sum"]
Condition = tuple[Node, str]
LOG_2PI = math.log(2 * math.pi)


def all_of(conditions: list[Node]) -> Node:
    return reduce(lambda a, b: a & b, conditions, data(True))


class Distribution:
    """One value is an *event*. The axes of the arguments before their own event axes are the batch, and broadcast."""

    name: ClassVar[str]
    # Each positional argument, with the number of axes that one event's share of it has.
    parameters: ClassVar[dict[str, int]] = {}
    # Keywords that may stand in for a positional argument.
    alternatives: ClassVar[dict[str, str]] = {}
    optional: ClassVar[tuple[str, ...]] = ()
    positive: ClassVar[tuple[str, ...]] = ()
    discrete = False
    proper = True
    structure: Structure | None = None
    # Whether a continuous support includes its ends.
    closed = False
    # Whether the ends of its support are joined.
    circular = False
    # Whether it is continuous but for some mass at one point.
    has_atom = False
    # Whether its density is the user's formula: not known to be normalised, and drawn from only by quadrature.
    is_written = False
    # Where it has categories or nodes: the number of the first.
    first = 0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            DISTRIBUTIONS[cls.name] = cls

    def __init__(self, graph: Graph, **args: Node) -> None:
        self.graph, self.args = graph, args

    @classmethod
    def rank_of(cls, argument: str) -> int:
        return cls.parameters[cls.alternatives.get(argument, argument)]

    def __getitem__(self, argument: str) -> Node:
        return self.args[argument]

    @property
    def title(self) -> str:
        return self.name

    @cached_property
    def batch_shape(self) -> Shape:
        return common_shape([(), *(arg.shape[: arg.ndim - self.rank_of(name)] for name, arg in self.args.items())])

    @property
    def event_shape(self) -> Shape:
        return ()

    @property
    def bounds(self) -> tuple[Like, Like]:
        return -math.inf, math.inf

    @property
    def values(self) -> Array | None:
        """Where the support is not a range of numbers: all that a draw can be, in rising order."""
        return None

    @property
    def is_integer(self) -> bool:
        return self.discrete and (self.values is None or bool((self.values == np.floor(self.values)).all()))

    def conditions(self) -> list[Condition]:
        """What the arguments must satisfy. The density is NaN elsewhere."""
        names = [name for name in self.args if self.alternatives.get(name, name) in self.positive]
        return [(self[name] > 0, f"{name} must be positive") for name in names if self[name].op != "exp"]

    def contains(self, x: Node) -> Node:
        ends = [data(end) for end in self.bounds]
        inside = [ends[0] <= x, x <= ends[1]] if self.discrete or self.closed else [ends[0] < x, x < ends[1]]
        checks = [check for check, end in zip(inside, ends, strict=True) if x.is_data or not _infinite(end)]
        return all_of([*checks, floor(x).eq(x)] if self.discrete and not x.is_integer else checks)

    def is_mass(self, x: Node) -> Node:
        """Whether the density of this value is a probability."""
        return x.eq(0) if self.has_atom else data(self.discrete)

    def just_below(self, x: Node) -> Node:
        """The greatest point whose lower tail leaves x out."""
        if not self.discrete:
            return x - 1e-300 if self.has_atom else x
        return -floor(-x) - 1 if self.values is None else x - 1e-12 * (1 + abs(x))

    def within_turn(self, x: Node) -> Node:
        """The same place on a circle, between its ends. Off a circle, it is x itself."""
        return wrapped(x, *map(data, self.bounds)) if self.circular else x

    def log_density(self, x: Node) -> Node:
        """For valid arguments, and x in the support."""
        raise NotImplementedError

    def draw(self, batch: Shape) -> Node:
        raise InputError(f"{self.title} has no random draws")

    def _log_cdf(self, x: Node) -> Node:
        """For x in the support, so an integer if discrete. A distribution defines this, its complement, or both."""
        if type(self)._log_ccdf is Distribution._log_ccdf:
            raise InputError(f"{self.title} has no distribution function")
        return log1mexp(self._log_ccdf(x))

    def _log_ccdf(self, x: Node) -> Node:
        return log1mexp(self._log_cdf(x))

    def logpdf(self, x: Node, checked: bool = True) -> Node:
        """The log density anywhere. Without `checked`, the caller vouches for the arguments."""
        density = self.log_density(x)
        if checked:
            density = density + where(all_of([holds for holds, _ in self.conditions()]), 0.0, math.nan)
        shape = common_shape([self.batch_shape, x.shape[: x.ndim - len(self.event_shape)]])
        return where(self.contains(x), density, -math.inf).with_shape(shape)

    def log_tail(self, x: Node, upper: bool) -> Node:
        """log P(X > x) if `upper`, else log P(X <= x), anywhere."""
        x = floor(x) if self.discrete and self.values is None else x
        low, high = (data(end) for end in self.bounds)
        result = self._log_ccdf(x) if upper else self._log_cdf(x)
        if x.is_data or self.discrete or not _infinite(high):
            result = where(x >= high, -math.inf if upper else 0.0, result)
        if x.is_data or not _infinite(low):
            result = where(x < low if self.discrete else x <= low, 0.0 if upper else -math.inf, result)
        return result

    def quantile(self, log_p: Node, upper: Node, known: Node) -> Node:
        """The x whose lower tail, or upper where `upper`, has this probability; or `known`, where that is not NaN."""
        out = self.graph.allocate(known.shape)
        x, log_p = slots(out), self.graph.stored(log_p)
        reached = where(upper, self.log_tail(x, True) <= log_p, self.log_tail(x, False) >= log_p)
        self.graph.add(Search(out.ravel(), reached.with_shape(out.shape).flat(), known.flat()))
        return slots(out, "int" if self.discrete else "real")

    def uniform(self, shape: Shape) -> Node:
        return self.graph.noise("uniform", shape)

    def exponential(self, shape: Shape) -> Node:
        return -log(self.uniform(shape))


def wrapped(x: Node, lower: Node, upper: Node) -> Node:
    turns = floor((x - lower) / (upper - lower))
    return where((lower <= x) & (x <= upper), x, minimum(maximum(x - turns * (upper - lower), lower), upper))


def _infinite(end: Node) -> bool:
    return end.is_data and bool(np.isinf(end.table).all())

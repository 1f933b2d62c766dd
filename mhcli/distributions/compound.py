"""Distributions made from others: truncated ones and mixtures."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.distributions.base import Condition, Distribution, all_of
from mhcli.distributions.enumerated import Categorical, Enumerated, are_weights, log_shares
from mhcli.distributions.positive import Positive
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import (
    Like,
    Node,
    common_shape,
    data,
    exp,
    floor,
    log,
    log1mexp,
    log1p,
    logaddexp,
    maximum,
    minimum,
    rarely,
    where,
)

# Between two tails whose logs are this near, the density is as good as constant, and their difference has few digits.
_NARROW = 1e-7
# A log mass below the first is known only to the second, as a share of itself.
_FAR, _ROUNDING = -1e6, 2.0**-44


def log_difference(larger: Node, smaller: Node) -> Node:
    return where(smaller.eq(-math.inf), larger, larger + log1mexp(smaller - larger))


class Truncated(Distribution):
    """Another distribution, cut to the bounds and scaled to have mass 1 again."""

    def __init__(self, base: Distribution, lower: Node | None, upper: Node | None) -> None:
        if base.event_shape:
            raise InputError(f"lower= and upper= truncate univariate distributions, and {base.title} is not one")
        if base.circular:
            raise InputError(f"lower= and upper= cannot truncate {base.title}: a circle has no ends")
        super().__init__(base.graph, **{k: v for k, v in (("lower", lower), ("upper", upper)) if v is not None})
        self.base, self.discrete, self.has_atom, self.is_written = base, base.discrete, base.has_atom, base.is_written
        self.lower, self.upper = (self.args.get(k, data(v)) for k, v in (("lower", -math.inf), ("upper", math.inf)))

    @property
    def title(self) -> str:
        return self.base.title

    @cached_property
    def batch_shape(self) -> Shape:
        return common_shape([self.base.batch_shape, self.lower.shape, self.upper.shape])

    @property
    def values(self) -> Array | None:
        return self.base.values

    @cached_property
    def bounds(self) -> tuple[Like, Like]:
        is_integer = self.discrete and self.values is None
        own = (-floor(-self.lower), floor(self.upper)) if is_integer else (self.lower, self.upper)
        ends = zip(self.base.bounds, own, (maximum, minimum), strict=True)
        low, high = (
            end if data(base).is_data and np.isinf(data(base).table).all() else both(base, end)
            for base, end, both in ends
        )
        return low, high

    @cached_property
    def _before(self) -> Node:
        """The last point that is cut off below."""
        return self.just_below(self.lower)

    def _log_between(self, low: Node | None, high: Node | None) -> Node:
        """log P(low < X <= high), from whichever tail keeps the digits."""
        if low is None:
            return data(0.0) if high is None else self.base.log_tail(high, False)
        if high is None:
            return self.base.log_tail(low, True)
        if isinstance(self.base, Mixture):
            # Both of its own tails can be large on either side of a gap.
            return self.base.mixed(
                [Truncated(each, low, high)._log_between(low, high) for each in self.base.components]
            )
        larger, smaller = self._tails(low, high)
        narrow = self._is_narrow(larger, smaller)
        by_tails = where(narrow, 0.0, log_difference(larger, smaller))
        return by_tails if narrow.equals(0) else by_tails + rarely(narrow, self._log_by_midpoint(low, high))

    def _tails(self, low: Node, high: Node) -> tuple[Node, Node]:
        """The logs of two tails that differ by the mass in between."""
        below, above = self.base.log_tail(low, False), self.base.log_tail(low, True)
        larger = where(below < above, self.base.log_tail(high, False), above)
        return larger, where(below < above, below, self.base.log_tail(high, True))

    def _is_narrow(self, larger: Node, smaller: Node) -> Node:
        return data(False) if isinstance(self.base, Enumerated) else larger - smaller < _NARROW

    def _along(self, low: Node, high: Node, share: Like) -> Node:
        """A point that far through a narrow interval. A vague positive distribution is even in the log."""
        if isinstance(self.base, Positive):
            return low * exp(share * log1p((high - low) / low))
        point = low + share * (high - low)
        return floor(point) + 1 if self.discrete else point

    def _log_by_midpoint(self, low: Node, high: Node) -> Node:
        low, high = (floor(end) if self.discrete else end for end in (low, high))
        middle = self._along(low, high, 0.5)
        width = middle * log1p((high - low) / low) if isinstance(self.base, Positive) else high - low
        return self.base.logpdf(middle, checked=False) + log(width)

    @cached_property
    def _cuts(self) -> tuple[Node | None, Node | None]:
        return self._before if "lower" in self.args else None, self.args.get("upper")

    @cached_property
    def log_mass(self) -> Node:
        return self._log_between(*self._cuts)

    def conditions(self) -> list[Condition]:
        return [
            *self.base.conditions(),
            (self.log_mass > -math.inf, "there must be some probability between the bounds"),
        ]

    def contains(self, x: Node) -> Node:
        cuts = [self.lower <= x if name == "lower" else x <= self.upper for name in self.args]
        return all_of([self.base.contains(x), *cuts])

    def log_density(self, x: Node) -> Node:
        # Far in a tail these two cancel. Their rounding is made to err downwards, so that it raises no false peak.
        margin = 0.0 if self.log_mass.is_data else _ROUNDING * minimum(self.log_mass - _FAR, 0.0)
        return self.base.log_density(x) - (self.log_mass - margin)

    def _log_cdf(self, x: Node) -> Node:
        return self._log_between(self._cuts[0], x) - self.log_mass

    def _log_ccdf(self, x: Node) -> Node:
        return self._log_between(x, self._cuts[1]) - self.log_mass

    def draw(self, batch: Shape) -> Node:
        if isinstance(self.base, Enumerated):
            return self.base.draw_between(batch, self.lower, self.upper)
        if isinstance(self.base, Truncated):
            lower, upper = maximum(self.lower, self.base.lower), minimum(self.upper, self.base.upper)
            return Truncated(self.base.base, lower, upper).draw(batch)
        if isinstance(self.base, Mixture):
            return self.base.draw_between(batch, self.args.get("lower"), self.args.get("upper"))
        # A plain draw that lands inside is kept, which spares most of the inversions.
        plain = self.graph.stored(self.base.draw(batch))
        share, known = self.uniform(batch), where(self.contains(plain), plain, math.nan)
        log_p, upper = self.log_mass + log(share), data("lower" in self.args)
        if len(self.args) == 2:
            below, above = self.base.log_tail(self._before, False), self.base.log_tail(self.upper, True)
            log_p, upper = logaddexp(minimum(below, above), log_p), below > above
            ends = self._before, data(self.bounds[1])
            known = where(self._is_narrow(*self._tails(*ends)), self._along(*ends, share), known)
        drawn = self.base.quantile(log_p, upper, known)
        return minimum(maximum(drawn, self.bounds[0]), self.bounds[1]).with_kind(plain.kind)


class Mixture(Distribution):
    """The components' batches must be aligned with that of the weights already."""

    def __init__(self, graph: Graph, weights: Node, components: list[Distribution]) -> None:
        if weights.shape[-1] != len(components):
            hint = "Weights that differ by row go on the last axis, as in column_stack([w, 1 - w])."
            raise InputError(f"mixture has {weights.shape[-1]} weights but {len(components)} components", hint=hint)
        if len({(each.event_shape, each.discrete, each.structure) for each in components}) > 1:
            raise InputError("the components of a mixture must have one shape, and be all discrete or all continuous")
        if any(each.has_atom for each in components):
            raise InputError(
                "a continuous hurdle cannot be a component of a mixture", hint="Put the mixture inside it."
            )
        if any(each.circular for each in components) and not _share_their_ends(components):
            raise InputError("a distribution on a circle can be mixed only with others between the same ends")
        if not all(each.proper for each in components):
            raise InputError("flat cannot be a component of a mixture: it is not normalised")
        super().__init__(graph, weights=weights)
        self.components, self.discrete, self.structure = components, components[0].discrete, components[0].structure
        self.circular, self.is_written = (
            any(each.circular for each in components),
            any(each.is_written for each in components),
        )

    @property
    def title(self) -> str:
        return "mixture"

    @cached_property
    def batch_shape(self) -> Shape:
        return common_shape([self["weights"].shape[:-1], *(each.batch_shape for each in self.components)])

    @property
    def event_shape(self) -> Shape:
        return self.components[0].event_shape

    @cached_property
    def bounds(self) -> tuple[Like, Like]:
        lows, highs = zip(*(each.bounds for each in self.components), strict=True)
        return _outermost(lows, -math.inf), _outermost(highs, math.inf)

    @cached_property
    def values(self) -> Array | None:
        listed = [each.values for each in self.components if each.values is not None]
        if len(listed) == len(self.components):
            return np.unique(np.concatenate(listed))
        if any((each != np.floor(each)).any() for each in listed):
            raise InputError("a choice among fractions can be mixed only with other choices")
        return None

    def conditions(self) -> list[Condition]:
        own = are_weights(self, self["weights"], "weights")
        return [*own, *(condition for each in self.components for condition in each.conditions())]

    def contains(self, x: Node) -> Node:
        return reduce(lambda a, b: a | b, (each.contains(x) for each in self.components))

    @cached_property
    def _log_weights(self) -> Node:
        return log_shares(self, self["weights"])

    def mixed(self, logs: list[Node]) -> Node:
        return reduce(logaddexp, (self._log_weights[..., k] + each for k, each in enumerate(logs)))

    def log_density(self, x: Node) -> Node:
        return self.mixed([each.logpdf(x, checked=False) for each in self.components])

    def _log_cdf(self, x: Node) -> Node:
        return self.mixed([each.log_tail(x, False) for each in self.components])

    def _log_ccdf(self, x: Node) -> Node:
        return self.mixed([each.log_tail(x, True) for each in self.components])

    def draw_between(self, batch: Shape, lower: Node | None, upper: Node | None) -> Node:
        """The truncated mixture is a mixture of truncated components."""
        components = [Truncated(each, lower, upper) for each in self.components]
        logs = [self._log_weights[..., k] + each.log_mass for k, each in enumerate(components)]
        return _draw_among(exp(tensors.log_softmax(self.graph, tensors.stack(self.graph, logs))), components, batch)

    def draw(self, batch: Shape) -> Node:
        return _draw_among(self["weights"], self.components, batch)


def _draw_among(weights: Node, components: Sequence[Distribution], batch: Shape) -> Node:
    graph = components[0].graph
    chosen = graph.stored(Categorical(graph, p=weights).draw(batch))[(..., *[None] * len(components[0].event_shape))]
    result = components[0].draw(batch)
    for k, each in enumerate(components[1:], 1):
        result = where(chosen.eq(k), each.draw(batch), result)
    return result


def _share_their_ends(components: list[Distribution]) -> bool:
    pairs = (pair for each in components for pair in zip(each.bounds, components[0].bounds, strict=True))
    return all(data(end).eq(first).equals(1) for end, first in pairs)


def _outermost(ends: tuple[Like, ...], infinity: float) -> Like:
    if any(data(end).equals(infinity) for end in ends):
        return infinity
    return reduce(maximum if infinity > 0 else minimum, ends)

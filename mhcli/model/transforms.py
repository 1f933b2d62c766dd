"""Free coordinates for constrained parameters, as stages: so their Jacobians and gradients need no further code."""

import math
from dataclasses import dataclass, field

import numpy as np

from mhcli.arrays import Array
from mhcli.distributions.base import wrapped
from mhcli.distributions.zero_sum import Parts, ZeroSum
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.graph import ZERO_SLOT, assignment
from mhcli.graph.nodes import Node, data, exp, expit, log, logit, maximum, minimum, slots, softplus, square, walk, where
from mhcli.graph.schedule import CycleError, schedule
from mhcli.graph.stages import Stage, Term
from mhcli.graph.tensors import pick_last
from mhcli.model.log_gaps import LOWER, UPPER
from mhcli.model.model import Model
from mhcli.model.variables import Factor

# The share of a turn that a value on the cut of its circle is taken to be from it.
_NEAREST = 2.0**-52


@dataclass
class Coordinates:
    """Each table has a row for each unit. Writing `free` and running `overrides` sets the parameters."""

    free: Array
    # The coordinates of the state as it stands.
    current: Node
    is_integer: Array
    overrides: list[Stage] = field(default_factory=list)
    # The log Jacobian, and constraints against coordinates that rounding has pushed onto a bound.
    terms: list[Term] = field(default_factory=list)
    log_jacobian: Node = field(default_factory=lambda: data(0.0))


def fixed_limit(bound: Node, infinity: float) -> Node:
    """Data that a bound never passes on its way to this infinity; the infinity itself where nothing holds it."""
    if bound.is_data:
        return bound
    fixed = [arg for arg in bound.args if arg.is_data and bound.op == ("minimum" if infinity > 0 else "maximum")]
    return (fixed[0] if fixed else data(infinity)).with_shape(bound.shape)


def as_declared(model: Model, table: Array) -> Coordinates:
    return Coordinates(table, slots(table), model.is_discrete(table[0]))


def with_log_gaps(model: Model, table: Array) -> Coordinates:
    """The parameters as declared, and then the logs of their gaps that are kept, a side at a time."""
    kept = np.hstack([model.log_gaps.slots[side, table] for side in model.log_gaps.sides(table)])
    logs = model.graph.allocate(kept.shape)
    free, current = np.hstack([table, logs]), slots(np.hstack([table, kept]))
    return Coordinates(free, current, np.zeros(free.shape[1], bool), [assignment(kept, slots(logs))])


def coordinates(model: Model, table: Array, unconstrained: bool, wraps: bool = False) -> Coordinates:
    """Without `unconstrained`, only what is redundant goes: the last share of a simplex, half a symmetric matrix.

    With `wraps` too, a coordinate goes round its circle. That suits only moves that are alike wherever they start.
    """
    found = _Builder(model, table, unconstrained, len(table) == 1, wraps).build()
    try:
        schedule(model.graph, found.overrides, found.overrides)
    except CycleError:
        # Bounds that refer to each other have no order in which to apply them.
        return _Builder(model, table, unconstrained, False, wraps).build()
    return found


class _Builder:
    def __init__(self, model: Model, table: Array, unconstrained: bool, moving_bounds: bool, wraps: bool) -> None:
        self.model, self.graph, self.gaps, self.table = model, model.graph, model.log_gaps, table
        self.unconstrained, self.moving_bounds, self.wraps = unconstrained, moving_bounds, wraps
        size = len(model.declared_by)
        # For each parameter's slot: those of its coordinate, of that coordinate's current value, and of its Jacobian.
        self.free, self.current, self.jacobian = np.arange(size), np.arange(size), np.full(size, ZERO_SLOT)
        self.overrides: list[Stage] = []
        self.terms: list[Term] = []

    def build(self) -> Coordinates:
        owners = self.model.declared_by[self.table.ravel()]
        for position in np.flatnonzero(np.bincount(owners[:, 0])):
            factor, own = self.model.priors[position], owners[owners[:, 0] == position]
            own = own[np.diff(own[:, 1] * len(self.free) + own[:, 2], prepend=-1) != 0]
            assert factor.distribution is not None and factor.slots is not None
            if factor.structure:
                self._structured(factor, np.flatnonzero(np.bincount(own[:, 1])))
            elif factor.distribution.values is not None:
                self._listed(factor.slots[own[:, 1], own[:, 2]], factor.distribution.values)
            elif factor.distribution.circular and (self.unconstrained or self.wraps):
                self._circular(factor, np.flatnonzero(np.bincount(own[:, 1])))
            elif self.unconstrained and not factor.distribution.discrete and not factor.distribution.event_shape:
                self._bounded(factor, np.flatnonzero(np.bincount(own[:, 1])))
        kept = self.table[self.free[self.table] >= 0].reshape(len(self.table), -1)
        jacobian = tensors.total(self.graph, slots(self.jacobian[self.table])) if self.terms else data(0.0)
        is_integer = self.model.is_discrete(kept[0])
        return Coordinates(self.free[kept], slots(self.current[kept]), is_integer, self.overrides, self.terms, jacobian)

    def _fresh(self, standing_for: Array, current: Node) -> Node:
        free = self.graph.allocate(standing_for.shape)
        self.free[standing_for], self.current[standing_for] = free, self.graph.in_slots(current.with_shape(free.shape))
        return slots(free)

    def _jacobian(self, at: Array, from_free: Node, from_declared: Node) -> None:
        self.terms.append(Term.of([from_free], "adjustment"))
        self.jacobian[at] = self.graph.in_slots(from_declared.with_shape(at.shape))

    def _listed(self, own: Array, values: Array) -> None:
        """A step in the list of values is a step to a neighbouring value."""
        rank = self._fresh(own, tensors.total(self.graph, data(values) < slots(own)[..., None]))
        self.overrides.append(assignment(own, pick_last(self.graph, data(values), rank)))
        self.terms.append(Term.of([(rank >= 0) & (rank < len(values))], "constraint"))

    def _usable(self, bound: Node, infinity: float) -> Node:
        """A bound that may turn out infinite, or that moves when it must not, is left to rejection."""
        if bound.is_data:
            return bound
        finite = all(np.isfinite(leaf.table).all() for leaf in walk(bound) if leaf.is_data)
        if finite and (self.moving_bounds or not self.graph.depends_on(bound, self.table)):
            return bound
        return fixed_limit(bound, infinity)

    def _bounded(self, factor: Factor, events: Array) -> None:
        assert factor.slots is not None
        lower, upper = (
            self._usable(end[events, 0], sign * math.inf) for end, sign in zip(factor.bounds, (-1, 1), strict=True)
        )
        has = [np.isfinite(end.array) if end.is_data else np.ones(len(events), bool) for end in (lower, upper)]
        for chosen, sides in ((has[0] & has[1], 2), (has[0] & ~has[1], 1), (has[1] & ~has[0], -1)):
            if not chosen.any():
                continue
            own, low, high = factor.slots[events[chosen], 0], lower[chosen], upper[chosen]
            x = slots(own)
            if sides == 2:
                value = self._between(own, low, high)
            else:
                side = LOWER if sides == 1 else UPPER
                logged = self.graph.stored(self._log_gap(own, side, x - low if sides == 1 else high - x))
                u = self._fresh(own, logged)
                value = self._inside(own, side, low + exp(u) if sides == 1 else high - exp(u), u)
                self._jacobian(own, u, logged)
            self.overrides.append(assignment(own, value))
            self.terms.append(Term.of([(low < x) & (x < high)], "constraint"))

    def _between(self, own: Array, low: Node, high: Node) -> Node:
        x, log_width = slots(own), log(high - low)
        if any(self.gaps.has(own, side) for side in (LOWER, UPPER)):
            below, above = self._log_gap(own, LOWER, x - low), self._log_gap(own, UPPER, high - x)
            current, from_declared = below - above, below + above - log_width
        else:
            current, from_declared = log((x - low) / (high - x)), log((x - low) * (high - x) / (high - low))
        u = self._fresh(own, current)
        self._jacobian(own, log_width - abs(u) - 2 * softplus(-abs(u)), from_declared)
        value = self._inside(own, LOWER, low + (high - low) * expit(u), log_width - softplus(-u))
        return self._inside(own, UPPER, value, log_width - softplus(u))

    def _circular(self, factor: Factor, events: Array) -> None:
        assert factor.slots is not None
        own, (low, high) = factor.slots[events, 0], (end[events, 0] for end in factor.bounds)
        if not self.unconstrained:
            self.overrides.append(assignment(own, wrapped(self._fresh(own, slots(own)), low, high)))
            return
        cut, period = low + self.model.circles.cut_of(own), high - low
        share = minimum(maximum(wrapped(slots(own), cut, cut + period) - cut, _NEAREST * period) / period, 1 - _NEAREST)
        u = self._fresh(own, logit(share))
        self._jacobian(own, log(period) - abs(u) - 2 * softplus(-abs(u)), log(period * share * (1 - share)))
        self.overrides.append(assignment(own, wrapped(cut + period * expit(u), low, high)))

    def _log_gap(self, own: Array, side: int, gap: Node) -> Node:
        return slots(self.gaps.slots[side, own]) if self.gaps.has(own, side) else log(gap)

    def _inside(self, own: Array, side: int, value: Node, log_gap: Node) -> Node:
        """Where the log of a gap is kept, set it too, and keep the value from rounding onto the bound."""
        if not self.gaps.has(own, side):
            return value
        self.overrides.append(assignment(self.gaps.slots[side, own], log_gap))
        return self.gaps.clipped(own, side, value)

    def _structured(self, factor: Factor, events: Array) -> None:
        assert factor.slots is not None and factor.distribution is not None
        own, structure = factor.slots[events], factor.structure
        unit = np.full(len(self.free), -1)
        unit[self.table] = np.arange(len(self.table))[:, None]
        if (unit[own] != unit[own[:, :1]]).any() or (unit[own] < 0).any():
            raise InputError(f"the elements of '{factor.name}' constrain each other, so a block must move all of them")
        self.free[own] = -1
        if structure == "ordered":
            value = self._ordered(own, factor, events)
        elif isinstance(factor.distribution, ZeroSum):
            value = self._zero_sum(own, factor.distribution.parts)
        elif structure in ("simplex", "composition"):
            value = self._shares(own, factor, events)
        else:
            value = self._matrices(own.reshape(len(own), *factor.distribution.event_shape), structure == "correlation")
        self.overrides.append(assignment(own, value.reshape(own.shape)))

    def _ordered(self, own: Array, factor: Factor, events: Array) -> Node:
        """The first element and the logs of the gaps, on a scale that has no bounds."""
        graph, x, is_first = self.graph, slots(own), np.arange(own.shape[1]) == 0
        if not self.unconstrained:
            return self._fresh(own, x)
        low, high = (
            self._usable(end[events][:, place], sign * math.inf)
            for end, place, sign in zip(factor.bounds, (slice(1), slice(-1, None)), (-1, 1), strict=True)
        )
        has_low, has_high = (not end.is_data or bool(np.isfinite(end.table).all()) for end in (low, high))
        opened = (log(x - low) if has_low else 0.0) - log(high - x) if has_high else log(x - low) if has_low else x

        def log_slope(y: Node) -> Node:
            if has_low and has_high:
                return log(high - low) - abs(y) - 2 * softplus(-abs(y))
            return y if has_low else -y if has_high else data(0.0)

        opened = graph.stored(opened)
        log_gaps = graph.stored(log(opened - opened[:, np.maximum(np.arange(own.shape[1]) - 1, 0)]))
        u = self._fresh(own, where(is_first, opened, log_gaps))
        y = tensors.cumsum(graph, where(is_first, u, exp(u)))
        self._jacobian(own, where(is_first, 0.0, u) + log_slope(y), where(is_first, 0.0, log_gaps) + log_slope(opened))
        # A gap that rounding has closed has no coordinate to come back by.
        inside = [x[:, :-1] < x[:, 1:], *[low < x[:, :1]] * has_low, *[x[:, -1:] < high] * has_high]
        self.terms += [Term.of([each], "constraint") for each in inside if each.size]
        if has_low and has_high:
            return low + (high - low) * expit(y)
        return low + exp(y) if has_low else high - exp(-y) if has_high else y

    def _zero_sum(self, own: Array, parts: Parts) -> Node:
        free = self._fresh(own[:, ~parts.is_last], parts.coordinates(slots(own), self.unconstrained))
        if self.unconstrained:
            log_jacobian = data(np.broadcast_to(-0.5 * np.log(parts.sizes), (len(own), len(parts.sizes))))
            self._jacobian(own[:, parts.last], log_jacobian, log_jacobian)
        return parts.elements(self.graph, free.array, self.unconstrained)

    def _shares(self, own: Array, factor: Factor, events: Array) -> Node:
        graph, x, last = self.graph, slots(own), np.arange(own.shape[1]) == own.shape[1] - 1
        assert factor.distribution is not None
        transformed = self.unconstrained and not factor.distribution.discrete
        logged = self._log_gap(own, LOWER, x)
        ratios = log(x[:, :-1] / x[:, -1:]) if logged.op == "log" else logged[:, :-1] - logged[:, -1:]
        u = self._fresh(own[:, :-1], ratios if transformed else x[:, :-1])
        padded = slots(np.column_stack([u.array, np.full(len(own), ZERO_SLOT)]))
        if not transformed:
            return where(last, factor.bounds[1][events] - graph.stored(tensors.total(graph, u))[:, None], padded)
        logs = tensors.log_softmax(graph, padded)
        self._jacobian(own, logs, logged)
        return self._inside(own, LOWER, exp(logs), logs)

    def _matrices(self, own: Array, correlation: bool) -> Node:
        """A Cholesky factor: with a logged diagonal or, for correlations, with rows scaled to length 1."""
        graph, order = self.graph, own.shape[-1]
        unit, index = np.eye(order, dtype=bool), np.arange(order)
        rows, columns = np.tril_indices(order, -1 if correlation else 0)
        current = slots(own)
        if self.unconstrained:
            chol = tensors.matrix_routine(graph, "cholesky", current)
            current = chol / tensors.diagonal(chol)[..., None] if correlation else where(unit, log(chol), chol)
        table = np.full(own.shape, ZERO_SLOT)
        table[:, rows, columns] = self._fresh(own[:, rows, columns], current[:, rows, columns]).array
        if not self.unconstrained:
            return where(unit & correlation, 1.0, slots(np.maximum(table, table.swapaxes(-1, -2))))
        if correlation:
            lengths = graph.stored(1 + tensors.total(graph, square(slots(table))))
            factor, log_diagonal = where(unit, 1.0, slots(table)) * (lengths**-0.5)[..., None], -0.5 * log(lengths)
        else:
            factor, log_diagonal = where(unit, exp(slots(table)), slots(table)), tensors.diagonal(slots(table))
        powers, constant = (np.full(order, order + 1), 0.0) if correlation else (order + 1 - index, math.log(2))
        from_declared = log(tensors.diagonal(chol)) * powers + constant
        self._jacobian(own[:, index, index], log_diagonal * powers + constant, from_declared)
        factor = graph.stored(factor)
        return where(unit & correlation, 1.0, tensors.matmul(graph, factor, factor.swapped()))

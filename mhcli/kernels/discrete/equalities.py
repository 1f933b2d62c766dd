"""The equalities that tie discrete parameters, and the integer steps that keep the linear ones."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mhcli.arrays import Array
from mhcli.distributions.real import LocationScale, Normal
from mhcli.graph.nodes import Node
from mhcli.graph.schedule import steps_for
from mhcli.graph.stages import calls_python
from mhcli.kernels.discrete.domains import Supports, positions_in, scattered_states
from mhcli.kernels.discrete.factor_graph import Scope, readers
from mhcli.model.model import Model
from mhcli.model.variables import Factor

_TRIED, _MOST_NUMBERS, _DENOMINATOR = 12, 20_000_000, 1000
# Integer multiples of some parameters, by their positions.
Combination = dict[int, int]


@dataclass(frozen=True)
class Equality:
    weights: Combination
    # What the weighted sum must be; None where the data only favour some value, or where that value moves.
    total: int | None
    is_strict: bool


def _zeros(node: Node) -> Iterator[Node]:
    """Expressions that are 0 wherever a log density is finite."""
    args = [arg.with_shape(node.shape) for arg in node.args]
    if node.op == "add":
        yield from (*_zeros(args[0]), *_zeros(args[1]))
    elif node.op == "sub":
        yield from _zeros(args[0])
    elif node.op == "where" and args[2].equals(-math.inf):
        yield from (*_zeros_where(args[0]), *_zeros(args[1]))
    elif node.op == "log":
        yield from _zeros_where(args[0])
    elif node.op == "weigh" and args[1].equals(-math.inf):
        yield args[0]


def _zeros_where(condition: Node) -> Iterator[Node]:
    """Expressions that are 0 wherever a condition is not."""
    checks, pending = list[Node](), [condition]
    while pending:
        node = pending.pop()
        args = [arg.with_shape(node.shape) for arg in node.args]
        if node.op in ("and", "mul"):
            pending += args
        elif node.op == "where" and args[2].equals(0):
            pending += args[:2]
        elif node.op == "eq":
            yield args[0] - args[1]
        elif node.op == "le":
            yield from (args[0] - args[1] for other in checks if _is_mirrored(node, other))
            checks.append(node)


def _is_same(a: Node, b: Node) -> bool:
    alike = a.op == b.op and a.choices is b.choices and np.array_equal(a.table, b.table)
    return alike and all(map(_is_same, a.args, b.args))


def _is_mirrored(a: Node, b: Node) -> bool:
    return _is_same(a.args[0], b.args[1]) and _is_same(a.args[1], b.args[0])


def _residuals(factor: Factor) -> Iterator[Node]:
    """An observation less its centre: a small scale makes that an equality in all but name."""
    law = factor.distribution
    if isinstance(law, Normal | LocationScale) and factor.value is not None and factor.slots is None:
        yield from (factor.by_event(factor.value - law[key]) for key in ("mean", "loc") if key in law.args)


class Equalities:
    """Those that hold two or more of some discrete parameters, whose positions in `slots` they refer to."""

    def __init__(self, model: Model, slots: Array) -> None:
        self.model, self.slots = model, slots
        self.linear: list[Equality] = []
        # The parameters of each strict equality that is not linear.
        self.others: list[Scope] = []
        found = [(node, True) for factor in model.factors for node in _zeros(factor.log_density)]
        found += [(node, False) for factor in model.factors for node in _residuals(factor)]
        found = [(node.flat(), strict) for node, strict in found if node.size and model.graph.depends_on(node, slots)]
        if len(slots) < 2 or not found:
            return
        for (node, strict), pairs in zip(found, readers(model, slots, [node for node, _ in found]), strict=True):
            if pairs is not None and not calls_python(steps_for(model.graph, node)):
                several = np.bincount(pairs[0])[pairs[0]] > 1
                if several.any():
                    self._read(node, strict, pairs[0][several], pairs[1][several])

    def _read(self, node: Node, strict: bool, rows: Array, members: Array) -> None:
        """Take the weights from unit steps, and keep the rows whose values they predict at scattered states."""
        model, positions = self.model, positions_in(self.model, self.slots)
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        row_of = np.cumsum(np.diff(rows, prepend=-1) > 0) - 1
        moved, column = np.unique(members, return_inverse=True)
        if len(moved) * (len(model.parameters) + node.size) > _MOST_NUMBERS:
            return
        supports, node = Supports(model, self.slots), node[rows[firsts]].flat()
        states = scattered_states(model, _TRIED, np.random.default_rng(0))
        base, origin = states.copy(), np.where(np.isfinite(supports.lower), supports.lower, 0)
        base[positions] = origin[:, None]
        stepped = np.repeat(base[:, :1], len(moved), axis=1)
        stepped[positions[moved], np.arange(len(moved))] += 1
        at_states, at_base, at_steps = np.split(
            model.evaluate(node, np.hstack([states, base, stepped])), [_TRIED, 2 * _TRIED], axis=1
        )
        with np.errstate(invalid="ignore"):
            weights = at_steps[row_of, column] - at_base[row_of, 0]
            rises = np.add.reduceat(weights[:, None] * (states[positions] - origin[:, None])[members], firsts)
            is_linear = (abs(at_base + rises - at_states) <= 1e-9 * (1 + abs(at_states) + abs(at_base))).all(axis=1)
        is_linear &= ~np.logical_or.reduceat(supports.is_listed[members], firsts)
        for row, (own, scope) in enumerate(
            zip(np.split(weights, firsts[1:]), np.split(members, firsts[1:]), strict=True)
        ):
            unit = _common_unit(own) if is_linear[row] else None
            if unit is None:
                self.others += [tuple(scope.tolist())] * strict
            elif np.count_nonzero(own) > 1:
                total = (own @ origin[scope] - at_base[row, 0]) / unit
                is_fixed = strict and np.ptp(at_base[row]) == 0 and abs(total - round(total)) < 1e-6
                combination = {int(k): round(weight / unit) for k, weight in zip(scope, own, strict=True) if weight}
                self.linear.append(Equality(combination, round(total) if is_fixed else None, strict))

    @property
    def are_strict(self) -> bool:
        """Whether there is any that must hold exactly."""
        return bool(self.others) or any(each.is_strict for each in self.linear)

    def narrow(self, supports: Supports) -> Supports:
        """Move the ends in to what the others' ends leave room for."""
        for each in 3 * [each for each in self.linear if each.total is not None]:
            own, weights = np.array(list(each.weights)), np.array(list(each.weights.values()))
            ends = np.sort([weights * supports.lower[own], weights * supports.upper[own]], axis=0)
            room = np.sort([(each.total - _sums_of_others(end)) / weights for end in ends], axis=0)
            lower = np.maximum(supports.lower[own], np.ceil(room[0]))
            upper = np.minimum(supports.upper[own], np.floor(room[1]))
            if (lower <= upper).all():
                supports.lower[own], supports.upper[own] = lower, upper
        return supports


def _sums_of_others(ends: Array) -> Array:
    is_open = np.isinf(ends)
    finite = np.where(is_open, 0, ends)
    return np.asarray(np.where(is_open.sum() > is_open, ends[np.argmax(is_open)], finite.sum() - finite))


def _common_unit(weights: Array) -> float | None:
    """The largest number of which all the weights are whole multiples, if they are in simple ratios."""
    least = abs(weights[weights != 0]).min(initial=math.inf)
    ratios = np.unique(abs(weights) / least)
    fractions = [Fraction(each).limit_denominator(_DENOMINATOR) for each in ratios.tolist()]
    if least == math.inf or not np.allclose([float(each) for each in fractions], ratios, rtol=1e-9, atol=0):
        return None
    return float(least / math.lcm(*(each.denominator for each in fractions)))


def combined(a: Combination, times: int, b: Combination) -> Combination:
    return {k: value for k in sorted(a.keys() | b.keys()) if (value := a.get(k, 0) + times * b.get(k, 0))}


def null_basis(equalities: list[Equality]) -> list[Combination]:
    """Steps whose integer sums are all that keep the equalities: by Euclid's algorithm, an equality at a time."""
    basis = {k: {k: 1} for each in equalities for k in each.weights}
    holding: dict[int, set[int]] = defaultdict(set, {k: {k} for k in basis})
    for each in equalities:
        near = sorted({key for k in each.weights for key in holding[k] if key in basis})
        rises = {key: sum(each.weights.get(k, 0) * step for k, step in basis[key].items()) for key in near}
        while len(rises := {key: rise for key, rise in rises.items() if rise}) > 1:
            pivot = min(rises, key=lambda key: (abs(rises[key]), len(basis[key])))
            for key in rises.keys() - {pivot}:
                times = -round(rises[key] / rises[pivot])
                basis[key], rises[key] = combined(basis[key], times, basis[pivot]), rises[key] + times * rises[pivot]
                for k in basis[key]:
                    holding[k].add(key)
        for key in rises:
            del basis[key]
    return list(basis.values())

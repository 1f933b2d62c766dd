"""Ways out to the ends of the parameters' range, along which an improper posterior would keep its mass."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.audit.probe import target_terms
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.nodes import Node, walk
from mhcli.graph.stages import Term
from mhcli.model.model import Model

# Parameters that are larger than the rest by this factor have run off together.
_APART = 1e3
_SINGULAR = 1e-12
_MOST_RIDGES = 3


@dataclass(frozen=True)
class Flow:
    """It takes the parameters `moved` of a state further out as a distance r grows.

    They go r times `direction` from the state; or come within 1 / r of `origin`; or grow away from it in proportion.
    The states near one another sweep a tube, whose mass for each unit of log r is the density times r ** `power`.
    """

    moved: Array
    words: str
    direction: Array | float = 0.0
    origin: Array | None = None
    is_inward: bool = False

    @property
    def is_ridge(self) -> bool:
        return self.origin is None and len(self.moved) > 1

    @property
    def power(self) -> int:
        return 1 if self.origin is None else -1 if self.is_inward else len(self.moved)

    def points(self, state: Array, distances: Array) -> Array:
        points, own = np.repeat(state[:, None], len(distances), axis=1), state[self.moved]
        if self.origin is None:
            points[self.moved] += np.outer(self.direction, distances)
        elif self.is_inward:
            points[self.moved] = self.origin[:, None] + np.outer(self.direction, 1 / distances)
        else:
            # A state that has run off may lie next to overflow already, so the way out starts from a size of 1.
            offsets = own - self.origin
            points[self.moved] = self.origin[:, None] + np.outer(offsets / abs(offsets).max(), distances)
        return points

    def reach(self, states: Array) -> float:
        """The r at which it leaves the range of these states."""
        own = states[self.moved] - (0 if self.origin is None else self.origin[:, None])
        if self.is_inward:
            return float(1 / abs(own).min())
        size = abs(own).max()
        return float((size if self.origin is not None else np.ptp(own, axis=1).max() or size) or 1.0)


def along_axis(axis: int, lower: float, upper: float) -> Iterator[Flow]:
    for end, sign in ((upper, 1.0), (lower, -1.0)):
        if math.isfinite(end):
            yield Flow(np.array([axis]), f"toward {end:g}", -sign, np.array([end]), is_inward=True)
        else:
            yield Flow(np.array([axis]), f"toward {'minus ' * (sign < 0)}infinity", sign)


def dilations(model: Model, flat: Array, origins: Array, states: Array) -> Iterator[Flow]:
    """Several flat parameters growing in proportion, as the coefficients do where a line separates binary data."""
    sizes = abs(states[flat] - origins[flat, None]).max(axis=1)
    order, owners = np.argsort(-sizes), model.declared_by[model.parameters[flat], 0]
    gaps = np.flatnonzero(sizes[order[:-1]] > _APART * sizes[order[1:]])
    groups = [flat, *(flat[np.sort(order[: gap + 1])] for gap in gaps[:3])]
    groups += [flat[owners == owner] for owner in np.flatnonzero(np.bincount(owners) > 1)[:8]]
    for group in {group.tobytes(): group for group in groups if len(group) > 1}.values():
        yield Flow(group, "as they grow in proportion", origin=origins[group])


def ridges(model: Model, axes: Array, states: Array) -> Iterator[Flow]:
    """Straight lines on which the density is constant, because it sees these parameters only in a few sums."""
    steps = abs(states[axes]).max(axis=1) + np.ptp(states[axes], axis=1)
    points = np.repeat(states[:, :1], len(axes) + 1, axis=1)
    points[axes, 1 + np.arange(len(axes))] += steps
    interpreter = Interpreter(model.graph, points, model.parameters).run(model.steps)
    sums = [interpreter.value(node).reshape(-1, len(axes) + 1) for node in _affine_parts(target_terms(model))]
    values = np.vstack([np.zeros((len(axes), len(axes) + 1)), *sums])
    slopes = np.nan_to_num(values[:, 1:] - values[:, :1], posinf=0, neginf=0)
    # Rows are in arbitrary units, so each is scaled; but one of them may be nothing but what rounding left of a 0.
    scaled = slopes / np.maximum(abs(slopes).max(axis=1, keepdims=True), 1e-300)
    for direction in (_null_directions(scaled) or _null_directions(slopes))[:_MOST_RIDGES]:
        way = direction * steps
        moves = way != 0
        yield from (Flow(axes[moves], "along a ridge", sign * way[moves] / abs(way).max()) for sign in (1, -1))


def _null_directions(matrix: Array) -> list[Array]:
    """Those that mix several columns."""
    scales = np.maximum(abs(matrix).max(axis=0), 1e-300)
    _, sizes, directions = np.linalg.svd(np.linalg.qr(matrix / scales, mode="r"))
    found = np.where(abs(directions) > 1e-9, directions, 0)[sizes <= _SINGULAR * sizes[0]]
    return [direction / scales for direction in found if np.count_nonzero(direction) > 1]


def _affine_parts(terms: list[Term]) -> Iterator[Node]:
    """The largest expressions in the terms that are affine in the slots that they read."""
    for term in (term for term in terms if term.role not in ("constraint", "guard")):
        nodes, affine = walk(term.expr), set[Node]()
        for node in nodes:
            fixed = [arg.is_data for arg in node.args]
            scales = any(fixed) if node.op == "mul" else node.op == "div" and fixed[1]
            if not node.args or ((scales or node.op in ("add", "sub", "neg")) and affine.issuperset(node.args)):
                affine.add(node)
        used = dict.fromkeys([term.expr, *(arg for node in nodes if node not in affine for arg in node.args)])
        yield from (node.with_shape(term.expr.shape) for node in used if node in affine and not node.is_data)

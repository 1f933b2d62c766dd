"""Adaptive quadrature in up to three dimensions.

Each mode has a basis, in which a point is `centre + chol @ sinh(t)`: even steps in t are fine near the mode and reach
far into heavy tails. Smooth weights share the density among the bases of one discrete state. A basis is cut into
boxes, each with a product Lobatto rule, and the boxes with the largest errors are halved. The rule has nodes on the
faces, so the edge of a `require` cannot hide between two boxes.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mhcli.arrays import Array
from mhcli.density.enumeration import Integral
from mhcli.density.log_density import Axes, LogDensity
from mhcli.density.precision import NOISE_HINT, Precision
from mhcli.exact.mode_bases import ModeBases, TooLarge, improper, unsettled
from mhcli.graph.graph import ZERO_SLOT

_ORDER = 9
# The first cuts along each axis, in t. The outermost boxes begin ten billion widths from the mode.
_CUTS = np.array([1.6, 4.5, 24.0, 30.0])
# A node exactly on a mode could meet a singularity.
_OFF_CENTRE = 1.234e-9
_NARROWEST, _UNDERFLOWING = 1e-12, 1e-250
_NUMBERS_AT_ONCE, _NUMBERS_KEPT, _SPREAD_POINTS = 2**18, 2**24, 2**21
# The share of an integral in the outermost reaches at which it counts as divergent.
_DIVERGENT = 2e-3
# Past the first budget of points, the work goes on only to reach the second tolerance.
_TOLERANCE, _FAIR_TOLERANCE, _EXTRA_BUDGET = 1e-7, 3e-4, 5


def first_points(size: int) -> int:
    """About the fewest points that one basis takes."""
    return int((6 * _ORDER) ** size)


@cache
def _rule(size: int) -> tuple[Array, Array]:
    """Nodes in the unit box; and as columns, their weights and what finds four Legendre coefficients on each axis."""
    top = legendre.Legendre.basis(_ORDER - 1)
    nodes = np.concatenate([[-1], np.sort(top.deriv().roots().real), [1]])
    weights = 1 / (_ORDER * (_ORDER - 1) * top(nodes) ** 2)
    coefficients = np.linalg.inv(legendre.legvander(nodes, _ORDER - 1))[[3, 4, -2, -1]]
    factors = [[weights] * size]
    factors += [[row if i == axis else weights for i in range(size)] for axis in range(size) for row in coefficients]
    columns = np.column_stack([reduce(np.kron, each) for each in factors])
    return np.array(list(itertools.product((nodes + 1) / 2, repeat=size))).T, columns


def _combined(errors: Array) -> Array:
    """The errors of the thousands of boxes along an edge have either sign, and mostly cancel."""
    return np.asarray(np.fmin(errors.sum(axis=0), 4 * np.linalg.norm(errors, axis=0)))


def _trusted_range(axes: Axes) -> tuple[Array, Array]:
    """Where the log of a parameter's gap is kept, the density holds however near to the bound it comes."""
    (low, high), gaps = axes.trusted_range(), axes.model.log_gaps
    below, above = (gaps.slots[:, axes.slots] != ZERO_SLOT) & ~axes.structured
    has_both = np.isfinite(gaps.bounds[:, axes.slots]).all(axis=0)
    return np.where(below | (above & ~has_both), -np.inf, low), np.where(above & has_both, np.inf, high)


class _Boxes(NamedTuple):
    basis: Array
    low: Array
    width: Array

    def take(self, chosen: Array | slice) -> "_Boxes":
        return _Boxes(*(each[chosen] for each in self))

    def halved(self, axis: Array) -> "_Boxes":
        cut = self.width * (np.arange(self.width.shape[1]) == axis[:, None]) / 2
        return _Boxes(np.tile(self.basis, 2), np.vstack([self.low, self.low + cut]), np.tile(self.width - cut, (2, 1)))

    def joined(self, other: "_Boxes") -> "_Boxes":
        return _Boxes(*map(np.concatenate, zip(self, other, strict=True)))


class Quadrature:
    """The integrands are the density, and its products with each element's offset and squared offset from the mode.

    Another `widening` gives other nodes, and so a second opinion.
    """

    def __init__(self, density: LogDensity, bases: ModeBases, widening: float = 1.0) -> None:
        self.density, self.bases, self.axes = density, bases, density.axes.continuous
        self.size, self.count, self.evaluations = len(self.axes), len(density.tracked), 0
        self._chols, self._inverses = bases.chols * widening, np.linalg.inv(bases.chols)
        self._log_dets = np.log(np.diagonal(self._chols, 0, 1, 2)).sum(axis=1)
        self._first, self._last = (np.searchsorted(bases.states, bases.states, side) for side in ("left", "right"))
        self._offset = float(bases.log_masses.max())
        origin = density.evaluate(bases.centres[:, [bases.log_masses.argmax()]]).tracked
        self._origin = np.nan_to_num(origin, posinf=0, neginf=0)
        self._trusted = [end[self.axes, None, None] for end in _trusted_range(density.axes)]
        # For each coordinate, the most mass that one node has stood for in its outermost reaches.
        self._escaping = np.zeros(self.size)

    def integrate(self, budget: int, precision: Precision | None = None) -> Integral:
        if precision:
            self._check_noise(precision, self.bases.centres[:, [self.bases.log_masses.argmax()]])
        boxes = self._first_boxes()
        with np.errstate(all="ignore"):
            sums, outer, errors, worst = self._measure(boxes)
            while True:
                totals = sums.sum(axis=0)
                if totals[0] == 0:
                    raise unsettled(self.density)
                if not outer[:, 0].sum() <= 0.5 * totals[0] < math.inf:
                    raise improper(self.density, self.axes[self._escaping.argmax()])
                shares = np.nan_to_num(errors / self._scales(sums), posinf=0)
                shares[:, 1:] *= ~(outer.sum(axis=0) > _DIVERGENT * self._scales(sums))[1:]
                column, rows = shares.argmax(axis=1), np.arange(len(shares))
                axis = worst[rows, column]
                urgency = shares[rows, column] * (boxes.width[rows, axis] > _NARROWEST)
                goal = _TOLERANCE if self.evaluations < budget else _FAIR_TOLERANCE
                spent = self.evaluations > _EXTRA_BUDGET * budget or sums.size > _NUMBERS_KEPT
                if spent or _combined(shares[urgency > 0]).max() < goal:
                    found = self._result(boxes, sums, outer.sum(axis=0), _combined(errors))
                    if precision:
                        self._check_precision(precision, boxes, sums[:, 0] / totals[0])
                    return found
                order = np.argsort(-urgency)
                enough = 1 + np.searchsorted(np.cumsum(urgency[order]), 0.8 * urgency.sum())
                split, rest = np.split(order, [min(enough, 1 + budget // (4 * _ORDER**self.size))])
                halves = boxes.take(split).halved(axis[split])
                boxes = boxes.take(rest).joined(halves)
                sums, outer, errors, worst = (
                    np.concatenate([old[rest], new])
                    for old, new in zip((sums, outer, errors, worst), self._measure(halves), strict=True)
                )

    def _first_boxes(self) -> _Boxes:
        # The last cut only marks where the outermost reaches begin.
        ends = np.delete(_CUTS, -2)
        cuts = np.concatenate([-ends[::-1], [_OFF_CENTRE], ends])
        index = np.array(list(itertools.product(range(len(cuts) - 1), repeat=self.size)))
        count = len(self._chols)
        low, width = (np.tile(each[index], (count, 1)) for each in (cuts, np.diff(cuts)))
        boxes = _Boxes(np.repeat(np.arange(count), len(index)), low, width)
        # A narrow mode leaves a hole in the share of a wide one, which the wide one's nodes must not step over.
        for turn in range(int((self._last - self._first).max())):
            other = np.minimum(self._first + turn, self._last - 1)
            gap = (self.bases.centres[self.axes][:, other] - self.bases.centres[self.axes]).T
            centre = np.linalg.solve(self._chols, gap[..., None])[..., 0]
            reach = 3 * np.linalg.norm(np.linalg.solve(self._chols, self.bases.chols[other]), axis=2)
            low, high = np.arcsinh(centre - reach), np.arcsinh(centre + reach)
            # Far out, this basis has no share to lose.
            near = np.linalg.norm(centre, axis=1) < 30
            while True:
                start, stop = low[boxes.basis], high[boxes.basis]
                excess = boxes.width / np.maximum(2 * (stop - start), 1e-6)
                meets = ((boxes.low < stop) & (start < boxes.low + boxes.width)).all(axis=1)
                if not (coarse := meets & near[boxes.basis] & (excess.max(axis=1) > 1)).any():
                    break
                boxes = boxes.take(~coarse).joined(boxes.take(coarse).halved(excess[coarse].argmax(axis=1)))
        return boxes

    def _points(self, basis: Array, z: Array) -> Array:
        points = np.repeat(self.bases.centres[:, basis, None], z.shape[2], axis=2)
        points[self.axes] += (self._chols[basis] @ z.swapaxes(0, 1)).swapaxes(0, 1)
        return np.asarray(points)

    def _check_precision(self, precision: Precision, boxes: _Boxes, shares: Array) -> None:
        """Refuse an integral that owes its mass to rounding, or its end to an overflow."""
        # Evenly through the mass, at the heaviest node of each box.
        levels = (np.arange(precision.affordable) + 0.5) / precision.affordable
        chosen = boxes.take(np.unique(np.minimum(np.searchsorted(np.cumsum(shares), levels), len(shares) - 1)))
        nodes = _rule(self.size)[0]
        heaviest = nodes[:, self._density(chosen, nodes[:, None])[0].argmax(axis=1)]
        z = np.sinh(chosen.low.T + chosen.width.T * heaviest)[..., None]
        points = self._points(chosen.basis, z)[..., 0]
        further = points.copy()
        further[self.axes] *= 1.5
        if (overflows := precision.overflows(points, further)).any():
            raise improper(self.density, int(abs(further - points)[:, overflows].max(axis=1).argmax()))
        self._check_noise(precision, points)

    def _check_noise(self, precision: Precision, points: Array) -> None:
        is_noisy, title = precision.noise(points)
        if is_noisy.any():
            problem = f"the density of {title} is rounding noise where some of the mass seems to lie"
            raise TooLarge(problem, self.density.model.loaded.place("target"), NOISE_HINT)

    def _density(self, boxes: _Boxes, nodes: Array) -> tuple[Array, Array, Array]:
        """At nodes of the unit box: the mass for each unit of its volume, the elements, and where the outskirts are."""
        t = boxes.low.T[..., None] + boxes.width.T[..., None] * nodes
        z, basis = np.sinh(t), boxes.basis
        points = self._points(basis, z)
        logp, values = self.density.evaluate(points.reshape(len(points), -1))
        self.evaluations += len(logp)
        scale = self._log_dets[basis] + np.log(boxes.width).sum(axis=1) - self._offset
        mass = np.exp(logp.reshape(t.shape[1:]) + scale[:, None]) * np.sqrt((1 + z * z).prod(axis=0))
        placed = points[self.axes]
        if (self._last - self._first)[basis].max() > 1:
            mass *= self._share(basis, placed)
        outside = (abs(t) > _CUTS[-2]) | (placed < self._trusted[0]) | (placed > self._trusted[1])
        outside |= mass < _UNDERFLOWING
        return np.where(np.isnan(mass), 0, mass), values.reshape(self.count, *mass.shape), outside

    def _share(self, basis: Array, placed: Array) -> Array:
        def claim(of: Array) -> Array:
            z = self._inverses[of] @ (placed - self.bases.centres[self.axes][:, of, None]).swapaxes(0, 1)
            closeness = 1 / (1 + np.einsum("bin,bin->bn", z, z) / 8)
            log_peak = self.bases.log_masses[of] - self._log_dets[of]
            relative = log_peak - self.bases.log_masses[basis] + self._log_dets[basis]
            return np.asarray(np.square(np.square(closeness)) * np.exp(relative)[:, None])

        first, last = self._first[basis], self._last[basis]
        rivals = range(int((last - first).max()))
        total = sum(claim(np.minimum(first + k, last - 1)) * (first + k < last)[:, None] for k in rivals)
        return np.asarray(claim(basis) / total)

    def _measure(self, boxes: _Boxes) -> tuple[Array, ...]:
        """Boxes by integrands: the integral, its part in the outskirts, its error, and the axis most to blame."""
        nodes, rule = _rule(self.size)
        step, found = max(_NUMBERS_AT_ONCE // (len(rule) * (2 + self.count // 4)), 1), []
        for first in range(0, len(boxes.basis), step):
            mass, values, outside = self._density(boxes.take(slice(first, first + step)), nodes[:, None])
            values -= self._origin[..., None]
            if not (finite := np.isfinite(values)).all():
                values[~finite & (mass < 1e-15)] = 0
            integrands = np.empty((1 + 2 * self.count, *mass.shape))
            integrands[0] = mass
            np.multiply(values, mass, out=integrands[1 : 1 + self.count])
            np.multiply(values, integrands[1 : 1 + self.count], out=integrands[1 + self.count :])
            measured = integrands @ rule
            sizes = abs(measured[..., 1:]).reshape(*measured.shape[:2], self.size, 2, 2).sum(axis=-1)
            # The rule is exact to twice the degree that is seen, so quickly falling coefficients promise a small error.
            errors = sizes[..., 1] * np.fmin(4 * sizes[..., 1] / sizes[..., 0], 1) ** 2 / 2
            outer = np.zeros(measured.shape[:2])
            if len(far := np.flatnonzero((outside.any(axis=0) & (mass > 0)).any(axis=1))):
                outer[:, far] = abs(integrands[:, far] * outside[:, far].any(axis=0)) @ rule[:, 0]
                self._escaping = np.fmax(self._escaping, np.where(outside[:, far], mass[far], 0).max(axis=(1, 2)))
            found.append((measured[..., 0].T, outer.T, errors.sum(axis=-1).T, errors.argmax(axis=-1).T.astype(np.int8)))
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def _moments(self, totals: Array) -> tuple[Array, Array]:
        offsets, squares = (totals[1:] / totals[0]).reshape(2, -1)
        return offsets, np.sqrt(np.maximum(squares - offsets**2, 0))

    def _scales(self, sums: Array) -> Array:
        """What the error of each integrand is measured against."""
        totals, least = sums.sum(axis=0), 1e-8 * abs(self._origin[:, 0]) + 1e-150
        # An element that is constant but for rounding has nothing to be resolved.
        sds = np.maximum(self._moments(totals)[1], least)
        # An sd that diverges would excuse any error in the mean, and so hide that the mean diverges too.
        deviations = np.maximum(100 * abs(sums[:, 1 : 1 + self.count]).sum(axis=0) / totals[0], least)
        return np.asarray(totals[0] * np.concatenate([[1], np.fmin(sds, deviations), 2 * sds**2]))

    def _result(self, boxes: _Boxes, sums: Array, outer: Array, errors: Array) -> Integral:
        totals = sums.sum(axis=0)
        if outer[0] > _DIVERGENT * totals[0]:
            raise improper(self.density, self.axes[self._escaping.argmax()])
        (offsets, sds), scales = self._moments(totals), self._scales(sums)
        shares = (errors + outer) / scales + 1e-14 * (1 + abs(self._offset))
        sizes = abs(sums[:, 1:]).sum(axis=0) + 1e-8 * scales[1:] * (outer[1:] == 0)
        exists = (np.isfinite(sizes) & (outer[1:] <= _DIVERGENT * sizes)).reshape(2, -1)
        means = np.where(exists[0], self._origin[:, 0] + offsets, math.nan)
        sds = np.where(exists.all(axis=0), sds, math.nan)
        own = np.where(exists, shares[1:].reshape(2, -1), 0).max(axis=0) + shares[0]

        def weighted() -> Iterator[tuple[Array, Array]]:
            return self._spread(boxes, sums[:, 0] / totals[0], totals[0])

        log_evidence = self._offset + math.log(totals[0])
        return Integral(log_evidence, means, sds, float(shares[0]), own, self.evaluations, weighted)

    def _spread(self, boxes: _Boxes, shares: Array, total: float) -> Iterator[tuple[Array, Array]]:
        """Evenly spread points in each box, as many as its mass deserves. The rule's nodes lie in too few planes."""
        from scipy.stats import qmc

        budget = min(_SPREAD_POINTS, 2e9 / self.density.cost)
        powers = np.ceil(np.log2(np.maximum(shares * budget, 8))).astype(int)
        nodes, generator = qmc.Sobol(self.size, scramble=False).random_base2(powers.max()).T, np.random.default_rng(0)
        room = max(_NUMBERS_AT_ONCE // (1 + self.count // 4), 8)
        for power in np.unique(powers).tolist():
            chosen, step = np.flatnonzero((powers == power) & (shares > 0)), max(room >> power, 1)
            for first, start in itertools.product(range(0, len(chosen), step), range(0, 2**power, room)):
                part = boxes.take(chosen[first : first + step])
                shifts = generator.random((self.size, len(part.basis), 1))
                with np.errstate(all="ignore"):
                    mass, values, _ = self._density(
                        part, (nodes[:, None, start : min(start + room, 2**power)] + shifts) % 1
                    )
                yield values[:, mass > 0], mass[mass > 0] / (total * 2**power)

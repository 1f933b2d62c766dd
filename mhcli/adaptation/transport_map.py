"""A proposal fitted to the warm-up: scores from a normal mixed with a t, sent through a transport map of three layers.

1. A monotone map of each axis gives it skew and tails. On each side of 0 it solves |y| + a y² = |z| + b z², with a or b
   zero: b makes the tail exponential, and a makes it short.
2. A coupling lets the axes follow a leading one, u, as a regression's coefficients follow its noise: x becomes
   x (1 + s u + (s u)² / 2) + c (u² - 1). A row of `couplings` is: whether it is the lead, s, c.
3. An affine map gives the draws' mean and covariance.
"""

import math

import numpy as np

from mhcli.adaptation.adapter import Adapter, Window
from mhcli.adaptation.mass_matrix import MassMatrix
from mhcli.arrays import Array
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import Noise, t_constant
from mhcli.jit import maths, random
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, clamp, fma, maximum, minimum, sqrt, where

_LEAST_SHARE, _FEWEST_RECORDS = 0.1, 200
_DRAWS_AN_AXIS, _ENOUGH_DRAWS = 1600, 7000
# In units of the spread within a chain.
_WIDEST_SPREAD = 2.0
_MOST_FACTORS = 16
# The normal scores at which a sample's quantiles are matched.
_SCORES = np.linspace(-3, 3, 25)
_ROUNDS, _MOST_TAIL, _NUDGE = 8, 2.0, 1e-6
# In standard errors of a tail coefficient, which are about this over the square root of the sample's size.
_SIGNIFICANT = 1.5
# No sample shows how far a long tail goes, and a chain sticks where it goes further than the fit. So beyond this score,
# a long side gets a second coefficient, of this many times the first.
_SEEN, _GUARD = 2.0, 8.0
# Shift, log scale, and the tail coefficient of each side: b where it is positive, and -a where it is not.
_IDENTITY = np.zeros(4)
# The draws say little about what lies beyond this many standard deviations, so the lead is held there.
_LEAD_LIMIT = 3.0
# In standard errors, which are about 1 over the square root of the sample's size.
_SIGNIFICANT_SLOPE, _STEEPEST = 2.5, 0.5


class TransportMap(Adapter):
    """Each chain keeps its own point's scores and density, which saves working them out at every step."""

    most_records = 16_000

    def __init__(self, mass_matrix: MassMatrix, df: float) -> None:
        super().__init__(mass_matrix.block)
        self.mass_matrix, self.df, self.size = mass_matrix, df, mass_matrix.space.size
        self.wanted_draws = min(_DRAWS_AN_AXIS * self.size, _ENOUGH_DRAWS)
        context, units = self.block.context, self.block.units
        # For each axis: its shift, its scale and its two tail coefficients.
        self.marginals = context.shared(np.tile([0.0, 1.0, 0.0, 0.0], (units, self.size, 1)))
        self.couplings = context.shared(np.zeros((units, self.size, 3)))
        # The share of the t, and the logs of the normal's and the t's weights, with all constants.
        self.weights = context.shared(self._weights(np.full(units, 0.5), np.zeros(units)))
        self.point, self.scores, self.density = (
            context.slots((units, size), math.nan) for size in (self.size, self.size, 1)
        )

    def _weights(self, share: Array, log_det: Array) -> Array:
        normal = np.log1p(-share) - self.size * math.log(2 * math.pi) / 2
        return np.column_stack([share, normal - log_det, np.log(share) + t_constant(self.df, self.size) - log_det])

    def adapt(self, window: Window) -> float:
        window.values[:, self.point] = math.nan
        if window.phase == "final":
            return 1.0
        draws = window.coordinates(self.mass_matrix.space)
        samples = self.mass_matrix.whiten(window, draws - self.mass_matrix.centre.view(window.shared))
        samples = np.clip(np.nan_to_num(samples), -1e50, 1e50).reshape(len(samples), -1, self.size).swapaxes(1, 2)
        couplings, marginals = (np.zeros((*samples.shape[:2], width)) for width in (3, 4))
        share = np.full(len(samples), 0.5)
        # Chains in different modes are left there. A fit that spanned them could by chance empty a mode for good.
        agree = (samples**2).mean(axis=-1).max() < _WIDEST_SPREAD**2
        if window.phase != "fast" and samples.shape[-1] >= _FEWEST_RECORDS and agree:
            couplings, samples = fit_couplings(samples)
            marginals = fit_marginal_maps(samples)
            share = self._share((normal_scores(samples, marginals) ** 2).sum(axis=1))
        self.couplings.view(window.shared)[:] = couplings
        log_det = self.mass_matrix.log_det.view(window.shared)[:, 0] + marginals[..., 1].sum(axis=1)
        marginals[..., 1] = np.exp(marginals[..., 1])
        self.marginals.view(window.shared)[:] = marginals
        self.weights.view(window.shared)[:] = self._weights(share, log_det)
        return 1.0

    def _share(self, squares: Array) -> Array:
        """Twice the likeliest share of the t, as a chain sticks where the proposal is thin."""
        shares = np.geomspace(_LEAST_SHARE, 0.95, 8)
        _, normal, heavy = self._weights(np.array([0.5]), np.zeros(1))[0]
        log_ratios = normal - squares / 2 - heavy + (self.df + self.size) / 2 * np.log1p(squares / self.df)
        ratios = np.exp(np.minimum(log_ratios, 600))
        return np.asarray(shares[np.argmax([np.log(s / 2 + (1 - s / 2) * ratios).sum(axis=1) for s in shares], axis=0)])


class TransportCandidate:
    """The transport map as a `Candidate`."""

    def __init__(self, transport: TransportMap, site: Site) -> None:
        self.transport, self.site, self.code = transport, site, site.code
        self._scale_matrix, self._weights = transport.mass_matrix.scale_matrix(site), transport.weights.of(site)
        self._centre = transport.mass_matrix.centre.of(site)
        self._marginals, self._couplings = transport.marginals.of(site), transport.couplings.of(site)

    def draw(self) -> Vector:
        return self.point_at(self.draw_scores())[0]

    def log_density(self, point: Vector) -> Value:
        return self.scores_of(point)[1]

    def remember(self, point: Vector, scores: Vector, density: Value) -> None:
        self.site.store(self.transport.point, point)
        self.site.store(self.transport.scores, scores)
        self.code.state[self.site.slot(self.transport.density)] = density

    def recall(self, point: Vector) -> None:
        """Make sure that it is this point that is remembered."""
        code, moved = self.code, self.code.variable(False)
        for i in code.each(point.size):
            moved.value |= point[i].ne(code.state[self.site.slot(self.transport.point, i)])
        with code.when(moved.value):
            self.remember(point, *self.scores_of(point))

    def draw_scores(self) -> Vector:
        code = self.code
        scores = random.fill_normal(code.vector(self.transport.size))
        is_heavy = random.uniform(code) < self._weights[0]
        radius = where(is_heavy, Noise("mvstudent_t", self.transport.df).radius(code), 1.0)
        return scores.fill(lambda i: scores[i] * radius)

    def point_at(self, scores: Vector) -> tuple[Vector, Value]:
        """And the log density there."""
        values, det = scores.copy(), _Determinant(self.code, scores.size)
        self._map_marginals(values, det, inverse=False)
        values.fill(lambda i: fma(values[i], self._marginals[4 * i + 1], self._marginals[4 * i]))
        self._couple(values, det, inverse=False)
        point = self._scale_matrix.apply(values)
        return point.fill(lambda i: point[i] + self._centre[i]), self._log_density(scores, det)

    def scores_of(self, point: Vector) -> tuple[Vector, Value]:
        """And the log density at the point."""
        values = self._scale_matrix.solve(self.code.vector(point.size).fill(lambda i: point[i] - self._centre[i]))
        self._couple(values, det := _Determinant(self.code, point.size), inverse=True)
        values.fill(lambda i: (values[i] - self._marginals[4 * i]) / self._marginals[4 * i + 1])
        self._map_marginals(values, det, inverse=True)
        return values, self._log_density(values, det)

    def _map_marginals(self, values: Vector, det: "_Determinant", inverse: bool) -> None:
        """In place. Whichever way it goes, the determinant is that of the map from the scores, as in `_couple`."""
        for i in self.code.loop(values.size) if inverse else self.code.each(values.size):
            left, right = self._marginals[4 * i + 2], self._marginals[4 * i + 3]
            with self.code.when(left.ne(0) | right.ne(0)):
                values[i], own = marginal_map(values[i], left, right, inverse)
                det.times(1 / own if inverse else own)

    def _couple(self, values: Vector, det: "_Determinant", inverse: bool) -> None:
        if values.size == 1:
            return
        lead = lead_of(values, self._couplings)
        for i in self.code.each(values.size):
            factor, shift = coupling(lead, self._couplings, i)
            values[i] = (values[i] - shift) / factor if inverse else fma(values[i], factor, shift)
            det.times(factor)

    def _log_density(self, scores: Vector, det: "_Determinant") -> Value:
        square, df = scores.dot(scores), self.transport.df
        heavy = fma(-(df + scores.size) / 2, maths.log(fma(square, 1 / df, 1.0)), self._weights[2])
        # The normal is never many times the t, so their ratio cannot overflow.
        return heavy + det.log_over(1 + maths.exp(fma(square, -0.5, self._weights[1]) - heavy))


class _Determinant:
    """The Jacobian of a triangular map. It is a product, with one log at the end, unless that might overflow."""

    def __init__(self, code: Code, axes: int) -> None:
        self._in_logs = axes > _MOST_FACTORS
        self._total = code.variable(0.0 if self._in_logs else 1.0)

    def times(self, factor: Value) -> None:
        self._total.value = self._total.value + maths.log(factor) if self._in_logs else self._total.value * factor

    def log_over(self, above: Value) -> Value:
        """log(above / it)."""
        return maths.log(above) - self._total.value if self._in_logs else maths.log(above / self._total.value)


def marginal_map(x: Value, left: Value, right: Value, inverse: bool = False) -> tuple[Value, Value]:
    """The map's value and its derivative, for tails as in `_IDENTITY`."""
    tail = where(x < 0, left, right)
    short, long = maximum(-tail, 0.0), maximum(tail, 0.0)
    guard = minimum(_GUARD * long, _MOST_TAIL)

    def guarded(size: Value) -> tuple[Value, Value]:
        beyond = maximum(size - _SEEN, 0.0)
        value, derivative = (_quadratic_inverse if inverse else _quadratic)(beyond, guard)
        return minimum(size, _SEEN) + value, derivative

    def lengthened(size: Value) -> tuple[Value, Value]:
        return (_quadratic_inverse if inverse else _quadratic)(size, long)

    def shortened(size: Value) -> tuple[Value, Value]:
        return (_quadratic if inverse else _quadratic_inverse)(size, short)

    size, product = abs(x), x.code.real(1.0)
    for step in [guarded, lengthened, shortened][:: -1 if inverse else 1]:
        size, derivative = step(size)
        product *= derivative
    return where(x < 0, -size, size), product


def _quadratic(x: Value, tail: Value) -> tuple[Value, Value]:
    """x + tail x², and its derivative."""
    return x * fma(tail, x, 1.0), fma(2 * tail, x, 1.0)


def _quadratic_inverse(x: Value, tail: Value) -> tuple[Value, Value]:
    """The inverse of `_quadratic`, and its derivative."""
    root = sqrt(fma(4 * tail, x, 1.0))
    both = 1 / fma(root, root, root)
    return 2 * x * root * both, fma(root, both, both)


def normal_scores(y: Array, marginals: Array) -> Array:
    """Of samples along the last axis, each with its own row of `marginals`. The second coefficient is left out."""
    shift, log_scale, left, right = np.moveaxis(marginals, -1, 0)[..., None]
    x = (y - shift) * np.exp(-log_scale)
    tail = np.where(x < 0, left, right)
    level = x * (1 + np.maximum(-tail, 0) * abs(x))
    return np.asarray(2 * level / (1 + np.sqrt(1 + 4 * np.maximum(tail, 0) * abs(level))))


def fit_marginal_maps(samples: Array) -> Array:
    """For standardised samples along the last axis, by Gauss-Newton steps on their quantiles."""
    count = samples.shape[-1]
    shares = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in _SCORES])
    quantiles = np.sort(samples)[..., (shares * count).astype(int)]
    # Wider than the normal's own weights, as a tail that is too light costs more than one that is too heavy.
    weights = np.exp(-(_SCORES**2) / 6) * (count * np.minimum(shares, 1 - shares) >= 2)
    low, middle, high = (quantiles[..., np.searchsorted(_SCORES, score)] for score in (-1, 0, 1))
    marginals = np.stack(np.broadcast_arrays(middle, np.log((high - low) / 2), 0.0, 0.0), axis=-1)
    for _ in range(_ROUNDS):
        scores = normal_scores(quantiles, marginals)
        nudged = [normal_scores(quantiles, marginals + nudge) for nudge in _NUDGE * np.eye(4)]
        jacobian = np.stack([each - scores for each in nudged], axis=-2)
        jacobian *= weights / _NUDGE
        # The damping must not vanish beside the huge slopes of draws that are nearly all one value.
        squares = (jacobian @ jacobian.swapaxes(-1, -2)) * (1 + 1e-12 * np.eye(4)) + 1e-3 * np.eye(4)
        step = np.linalg.solve(squares, jacobian @ ((_SCORES - scores) * weights)[..., None])[..., 0]
        marginals += step / np.maximum(2 * abs(step).max(axis=-1, keepdims=True), 1)
        marginals[..., 2:] = np.clip(marginals[..., 2:], -_MOST_TAIL, _MOST_TAIL)
    is_significant = abs(marginals[..., 2:]).max(axis=-1) > _SIGNIFICANT / math.sqrt(count)
    return np.where((is_significant & np.isfinite(marginals).all(axis=-1))[..., None], marginals, _IDENTITY)


def lead_of(values: Vector, couplings: Vector) -> Value:
    lead = values.code.variable(0.0)
    for i in values.code.each(values.size):
        lead.value = fma(values[i], couplings[3 * i], lead.value)
    return clamp(lead.value, -_LEAD_LIMIT, _LEAD_LIMIT)


def coupling(lead: Value, couplings: Vector, axis: Operand) -> tuple[Value, Value]:
    """An axis's factor, which is at least a half, and its shift."""
    tilt = lead * couplings[3 * axis + 1]
    return fma(tilt, fma(tilt, 0.5, 1.0), 1.0), fma(lead, lead, -1.0) * couplings[3 * axis + 2]


def fit_couplings(samples: Array) -> tuple[Array, Array]:
    """For standardised samples, as units by axes by draws: their couplings, and the samples without them."""
    count, units, axes = samples.shape[-1], np.arange(len(samples)), np.arange(samples.shape[1])
    leads = np.clip(samples, -_LEAD_LIMIT, _LEAD_LIMIT)

    def slopes(responses: Array, predictors: Array) -> Array:
        centred = predictors - predictors.mean(axis=-1, keepdims=True)
        found = responses @ centred.swapaxes(1, 2) / np.maximum((centred**2).sum(axis=-1), 1.0)[:, None]
        found[:, axes, axes] = 0
        return np.where(abs(found) > _SIGNIFICANT_SLOPE / np.sqrt(count), np.clip(found, -_STEEPEST, _STEEPEST), 0)

    sizes = abs(leads) / np.maximum(abs(leads).mean(axis=-1, keepdims=True), 1e-300)
    spreads, centres = slopes(sizes, leads), slopes(leads, leads**2)
    best = np.argmax((spreads**2 + centres**2).sum(axis=1), axis=1)
    spread, centre, lead = spreads[units, :, best], centres[units, :, best], leads[units, best][:, None]
    tilt = spread[..., None] * lead
    uncoupled = (samples - centre[..., None] * (lead**2 - 1)) / (1 + tilt + tilt**2 / 2)
    return np.stack([axes == best[:, None], spread, centre], axis=-1), uncoupled

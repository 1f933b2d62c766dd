"""A distribution fitted to the burn-in: a normal mixed with a t, warped, leant, and given the draws' covariance."""

import math

import numpy as np

from mhcli.adaptation.mass_matrix import Metric
from mhcli.adaptation.step_size import Tuner, Window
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
_MOST_SLOPES = 16
# The normal scores at which a sample's quantiles are matched.
_SCORES = np.linspace(-3, 3, 25)
_ROUNDS, _MOST_BEND, _NUDGE = 8, 2.0, 1e-6
# In standard errors of a bend, which are about this over the root of the sample's size.
_SIGNIFICANT = 1.5
# No sample shows how far a long tail goes, and a chain sticks where it goes further than the fit. So beyond this score,
# a long side gets a second bend, of this many times the first.
_SEEN, _GUARD = 2.0, 8.0
# Shift, log scale, and the bend of each side: b where it is positive, and -a where it is not.
_PLAIN = np.zeros(4)
# The draws say little about what lies beyond this many standard deviations, so the lead is held there.
_REACH = 3.0
# In standard errors, which are about 1 over the root of the sample's size.
_SIGNIFICANT_SLOPE, _STEEPEST = 2.5, 0.5


class Fit(Tuner):
    """Each chain keeps its own point's scores and density, which saves working them out at every step."""

    most_records = 16_000

    def __init__(self, metric: Metric, df: float) -> None:
        super().__init__(metric.block)
        self.metric, self.df, self.size = metric, df, metric.space.size
        self.wanted_draws = min(_DRAWS_AN_AXIS * self.size, _ENOUGH_DRAWS)
        context, units = self.block.context, self.block.units
        # For each axis: its shift, its scale and its two bends.
        self.warps = context.shared(np.tile([0.0, 1.0, 0.0, 0.0], (units, self.size, 1)))
        self.leanings = context.shared(np.zeros((units, self.size, 3)))
        # The share of the t, and the logs of the normal's and the t's weights, with all constants.
        self.weights = context.shared(self._weights(np.full(units, 0.5), np.zeros(units)))
        self.point, self.scores, self.density = (
            context.slots((units, size), math.nan) for size in (self.size, self.size, 1)
        )

    def _weights(self, share: Array, volume: Array) -> Array:
        normal = np.log1p(-share) - self.size * math.log(2 * math.pi) / 2
        return np.column_stack([share, normal - volume, np.log(share) + t_constant(self.df, self.size) - volume])

    def tune(self, window: Window) -> float:
        window.values[:, self.point] = math.nan
        if window.phase == "final":
            return 1.0
        draws = window.coordinates(self.metric.space)
        samples = self.metric.whiten(window, draws - self.metric.centre.view(window.shared))
        samples = np.clip(np.nan_to_num(samples), -1e50, 1e50).reshape(len(samples), -1, self.size).swapaxes(1, 2)
        leanings, warps = (np.zeros((*samples.shape[:2], width)) for width in (3, 4))
        share = np.full(len(samples), 0.5)
        # Chains in different modes are left there. A fit that spanned them could by chance empty a mode for good.
        agree = (samples**2).mean(axis=-1).max() < _WIDEST_SPREAD**2
        if window.phase != "exploring" and samples.shape[-1] >= _FEWEST_RECORDS and agree:
            leanings, samples = fitted_leanings(samples)
            warps = fitted_warps(samples)
            share = self._share((straightened(samples, warps) ** 2).sum(axis=1))
        self.leanings.view(window.shared)[:] = leanings
        volume = self.metric.volume.view(window.shared)[:, 0] + warps[..., 1].sum(axis=1)
        warps[..., 1] = np.exp(warps[..., 1])
        self.warps.view(window.shared)[:], self.weights.view(window.shared)[:] = warps, self._weights(share, volume)
        return 1.0

    def _share(self, squares: Array) -> Array:
        """Twice the likeliest share of the t, as a chain sticks where the proposal is thin."""
        shares = np.geomspace(_LEAST_SHARE, 0.95, 8)
        _, normal, heavy = self._weights(np.array([0.5]), np.zeros(1))[0]
        log_ratios = normal - squares / 2 - heavy + (self.df + self.size) / 2 * np.log1p(squares / self.df)
        ratios = np.exp(np.minimum(log_ratios, 600))
        return np.asarray(shares[np.argmax([np.log(s / 2 + (1 - s / 2) * ratios).sum(axis=1) for s in shares], axis=0)])


class Fitted:
    """The fit as a `Candidate`."""

    def __init__(self, fit: Fit, site: Site) -> None:
        self.fit, self.site, self.code = fit, site, site.code
        self._stretch, self._centre = fit.metric.stretch(site), fit.metric.centre.of(site)
        self._warps, self._leanings, self._weights = (each.of(site) for each in (fit.warps, fit.leanings, fit.weights))

    def draw(self) -> Vector:
        return self.point_at(self.draw_scores())[0]

    def log_density(self, point: Vector) -> Value:
        return self.scores_of(point)[1]

    def remember(self, point: Vector, scores: Vector, density: Value) -> None:
        self.site.store(self.fit.point, point)
        self.site.store(self.fit.scores, scores)
        self.code.state[self.site.slot(self.fit.density)] = density

    def recall(self, point: Vector) -> None:
        """Make sure that it is this point that is remembered."""
        code, moved = self.code, self.code.variable(False)
        for i in code.each(point.size):
            moved.value |= point[i].ne(code.state[self.site.slot(self.fit.point, i)])
        with code.when(moved.value):
            self.remember(point, *self.scores_of(point))

    def draw_scores(self) -> Vector:
        code = self.code
        scores = random.fill_normal(code.vector(self.fit.size))
        stretch = where(random.uniform(code) < self._weights[0], Noise("spherical_t", self.fit.df).radius(code), 1.0)
        return scores.fill(lambda i: scores[i] * stretch)

    def point_at(self, scores: Vector) -> tuple[Vector, Value]:
        """And the log density there."""
        values, slope = scores.copy(), _Product(self.code, scores.size)
        self._bend(values, slope, inverse=False)
        values.fill(lambda i: fma(values[i], self._warps[4 * i + 1], self._warps[4 * i]))
        self._lean(values, slope, inverse=False)
        point = self._stretch.apply(values)
        return point.fill(lambda i: point[i] + self._centre[i]), self._log_density(scores, slope)

    def scores_of(self, point: Vector) -> tuple[Vector, Value]:
        """And the log density at the point."""
        values = self._stretch.solve(self.code.vector(point.size).fill(lambda i: point[i] - self._centre[i]))
        self._lean(values, slope := _Product(self.code, point.size), inverse=True)
        values.fill(lambda i: (values[i] - self._warps[4 * i]) / self._warps[4 * i + 1])
        self._bend(values, slope, inverse=True)
        return values, self._log_density(values, slope)

    def _bend(self, values: Vector, slope: "_Product", inverse: bool) -> None:
        """In place. Whichever way it goes, the slope is that of the map from the scores; and so it is in `_lean`."""
        for i in self.code.loop(values.size) if inverse else self.code.each(values.size):
            left, right = self._warps[4 * i + 2], self._warps[4 * i + 3]
            with self.code.when(left.ne(0) | right.ne(0)):
                values[i], own = bent(values[i], left, right, inverse)
                slope.times(1 / own if inverse else own)

    def _lean(self, values: Vector, slope: "_Product", inverse: bool) -> None:
        if values.size == 1:
            return
        lead = lead_of(values, self._leanings)
        for i in self.code.each(values.size):
            factor, shift = leaning(lead, self._leanings, i)
            values[i] = (values[i] - shift) / factor if inverse else fma(values[i], factor, shift)
            slope.times(factor)

    def _log_density(self, scores: Vector, slope: "_Product") -> Value:
        square, df = scores.dot(scores), self.fit.df
        heavy = fma(-(df + scores.size) / 2, maths.log(fma(square, 1 / df, 1.0)), self._weights[2])
        # The normal is never many times the t, so their ratio cannot overflow.
        return heavy + slope.log_over(1 + maths.exp(fma(square, -0.5, self._weights[1]) - heavy))


class _Product:
    """Of the slopes of some axes. It saves their logs, unless they are so many that it might overflow."""

    def __init__(self, code: Code, axes: int) -> None:
        self._in_logs = axes > _MOST_SLOPES
        self._total = code.variable(0.0 if self._in_logs else 1.0)

    def times(self, factor: Value) -> None:
        self._total.value = self._total.value + maths.log(factor) if self._in_logs else self._total.value * factor

    def log_over(self, above: Value) -> Value:
        """log(above / it)."""
        return maths.log(above) - self._total.value if self._in_logs else maths.log(above / self._total.value)


def bent(x: Value, left: Value, right: Value, inverse: bool = False) -> tuple[Value, Value]:
    """The map's value and its slope, for bends as in `_PLAIN`."""
    bend = where(x < 0, left, right)
    short, long = maximum(-bend, 0.0), maximum(bend, 0.0)
    guard = minimum(_GUARD * long, _MOST_BEND)

    def guarded(size: Value) -> tuple[Value, Value]:
        beyond = maximum(size - _SEEN, 0.0)
        value, slope = (_root if inverse else _square)(beyond, guard)
        return minimum(size, _SEEN) + value, slope

    def lengthened(size: Value) -> tuple[Value, Value]:
        return (_root if inverse else _square)(size, long)

    def shortened(size: Value) -> tuple[Value, Value]:
        return (_square if inverse else _root)(size, short)

    size, product = abs(x), x.code.real(1.0)
    for step in [guarded, lengthened, shortened][:: -1 if inverse else 1]:
        size, slope = step(size)
        product *= slope
    return where(x < 0, -size, size), product


def _square(x: Value, bend: Value) -> tuple[Value, Value]:
    """x + bend x², and its slope."""
    return x * fma(bend, x, 1.0), fma(2 * bend, x, 1.0)


def _root(x: Value, bend: Value) -> tuple[Value, Value]:
    """The inverse of `_square`, and its slope."""
    root = sqrt(fma(4 * bend, x, 1.0))
    both = 1 / fma(root, root, root)
    return 2 * x * root * both, fma(root, both, both)


def straightened(y: Array, warps: Array) -> Array:
    """The scores, but for the second bend, of samples along the last axis, each with its own row of `warps`."""
    shift, log_scale, left, right = np.moveaxis(warps, -1, 0)[..., None]
    x = (y - shift) * np.exp(-log_scale)
    bend = np.where(x < 0, left, right)
    level = x * (1 + np.maximum(-bend, 0) * abs(x))
    return np.asarray(2 * level / (1 + np.sqrt(1 + 4 * np.maximum(bend, 0) * abs(level))))


def fitted_warps(samples: Array) -> Array:
    """For standardised samples along the last axis, by Gauss-Newton steps on their quantiles."""
    count = samples.shape[-1]
    shares = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in _SCORES])
    quantiles = np.sort(samples)[..., (shares * count).astype(int)]
    # Wider than the normal's own weights, as a tail that is too light costs more than one that is too heavy.
    weights = np.exp(-(_SCORES**2) / 6) * (count * np.minimum(shares, 1 - shares) >= 2)
    low, middle, high = (quantiles[..., np.searchsorted(_SCORES, score)] for score in (-1, 0, 1))
    warps = np.stack(np.broadcast_arrays(middle, np.log((high - low) / 2), 0.0, 0.0), axis=-1)
    for _ in range(_ROUNDS):
        scores = straightened(quantiles, warps)
        slopes = np.stack([straightened(quantiles, warps + nudge) - scores for nudge in _NUDGE * np.eye(4)], axis=-2)
        slopes *= weights / _NUDGE
        squares = slopes @ slopes.swapaxes(-1, -2) + 1e-3 * np.eye(4)
        step = np.linalg.solve(squares, slopes @ ((_SCORES - scores) * weights)[..., None])[..., 0]
        warps += step / np.maximum(2 * abs(step).max(axis=-1, keepdims=True), 1)
        warps[..., 2:] = np.clip(warps[..., 2:], -_MOST_BEND, _MOST_BEND)
    is_bent = abs(warps[..., 2:]).max(axis=-1) > _SIGNIFICANT / math.sqrt(count)
    return np.where((is_bent & np.isfinite(warps).all(axis=-1))[..., None], warps, _PLAIN)


def lead_of(values: Vector, leanings: Vector) -> Value:
    lead = values.code.variable(0.0)
    for i in values.code.each(values.size):
        lead.value = fma(values[i], leanings[3 * i], lead.value)
    return clamp(lead.value, -_REACH, _REACH)


def leaning(lead: Value, leanings: Vector, axis: Operand) -> tuple[Value, Value]:
    """An axis's factor, which is at least a half, and its shift."""
    tilt = lead * leanings[3 * axis + 1]
    return fma(tilt, fma(tilt, 0.5, 1.0), 1.0), fma(lead, lead, -1.0) * leanings[3 * axis + 2]


def fitted_leanings(samples: Array) -> tuple[Array, Array]:
    """For standardised samples, as units by axes by draws: their leanings, and the samples stood upright."""
    count, units, axes = samples.shape[-1], np.arange(len(samples)), np.arange(samples.shape[1])
    leads = np.clip(samples, -_REACH, _REACH)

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
    upright = (samples - centre[..., None] * (lead**2 - 1)) / (1 + tilt + tilt**2 / 2)
    return np.stack([axes == best[:, None], spread, centre], axis=-1), upright

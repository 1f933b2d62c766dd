"""A distribution fitted to the burn-in: a normal mixed with a t, warped, leant, and given the draws' covariance."""

import math

import numpy as np

from mhcli.adaptation.leaning import fitted_leanings, lead_of, leaning
from mhcli.adaptation.mass_matrix import Metric
from mhcli.adaptation.step_size import Tuner, Window
from mhcli.adaptation.warps import bent, fitted_warps, straightened
from mhcli.arrays import Array
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import Noise, t_constant
from mhcli.jit import maths, random
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, fma, where

_LEAST_SHARE, _FEWEST_RECORDS = 0.1, 200
_DRAWS_AN_AXIS, _ENOUGH_DRAWS = 1600, 7000
# In units of the spread within a chain.
_WIDEST_SPREAD = 2.0
_MOST_SLOPES = 16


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

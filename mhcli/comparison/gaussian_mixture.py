"""A normalised density fitted to draws, which can be sampled and evaluated.

It is a mixture. In each component the continuous coordinates are jointly normal or t, and the discrete ones
independent.
"""

import math
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.location_scale import t_constant

_SIZES, _ROUNDS = (2, 3, 5, 8), 20
_FITTED_POINTS, _FITTING_OPS = 4000, 2e9
# A larger mixture must raise the mean log density of held-out draws by this much.
_WORTHWHILE = 0.03


class _Counts:
    """One discrete coordinate: the values seen, and a thin spread over all integers for those that were not."""

    def __init__(self, values: Array, weights: Array, effective: float) -> None:
        self.levels, index = np.unique(values, return_inverse=True)
        self.shares = np.bincount(index, weights)
        self.centre = float(self.levels @ self.shares)
        self.spread = 0.5 + math.sqrt((self.levels - self.centre) ** 2 @ self.shares)
        self.unseen = len(self.levels) / (len(self.levels) + effective)

    def log_density(self, values: Array) -> Array:
        index = np.minimum(np.searchsorted(self.levels, values), len(self.levels) - 1)
        # A rounded Cauchy: the difference of two arctangents, written as one.
        thin = np.arctan2(self.spread, self.spread**2 + (values - self.centre) ** 2 - 0.25) / math.pi
        seen = np.where(self.levels[index] == values, self.shares[index], 0)
        return np.asarray(np.log((1 - self.unseen) * seen + self.unseen * thin))

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        thin = np.rint(self.centre + self.spread * generator.standard_cauchy(count))
        return np.where(
            generator.random(count) < self.unseen, thin, generator.choice(self.levels, count, p=self.shares)
        )


class _Component:
    def __init__(self, points: Array, weights: Array, is_integer: Array, shrinkage: float, floor: Array) -> None:
        self.is_integer, self.share = is_integer, float(weights.sum())
        weights = weights / self.share
        effective = 1 / float(weights @ weights)
        self.counts = [_Counts(row, weights, effective) for row in points[is_integer]]
        self.mean = points[~is_integer] @ weights
        centred = (points[~is_integer] - self.mean[:, None]) * np.sqrt(weights)
        covariance = centred @ centred.T
        variances = np.diag(covariance)
        self.chol = np.linalg.cholesky((1 - shrinkage) * covariance + np.diag(shrinkage * variances + floor))
        self.inverse = np.linalg.inv(self.chol)

    def log_density(self, points: Array, df: float) -> Array:
        size, offsets = len(self.mean), points[~self.is_integer] - self.mean[:, None]
        squares = np.square(self.inverse @ offsets).sum(axis=0)
        if df == math.inf:
            logs = -0.5 * (squares + size * math.log(2 * math.pi))
        else:
            logs = t_constant(df, size) - (df + size) / 2 * np.log1p(squares / df)
        discrete = sum(each.log_density(row) for each, row in zip(self.counts, points[self.is_integer], strict=True))
        return np.asarray(math.log(self.share) + logs - np.log(np.diag(self.chol)).sum() + discrete)

    def draw(self, count: int, df: float, generator: np.random.Generator) -> Array:
        points = np.empty((len(self.is_integer), count))
        widths = 1.0 if df == math.inf else np.sqrt(df / generator.chisquare(df, count))
        points[~self.is_integer] = (
            self.mean[:, None] + self.chol @ generator.normal(size=(len(self.mean), count)) * widths
        )
        for axis, each in zip(np.flatnonzero(self.is_integer), self.counts, strict=True):
            points[axis] = each.draw(count, generator)
        return points


@dataclass(frozen=True)
class GaussianMixture:
    components: list[_Component]
    df: float = math.inf

    def log_density(self, points: Array) -> Array:
        return np.asarray(np.logaddexp.reduce([each.log_density(points, self.df) for each in self.components]))

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        shares = np.array([each.share for each in self.components])
        counts = generator.multinomial(count, shares / shares.sum())
        return np.hstack([each.draw(n, self.df, generator) for each, n in zip(self.components, counts, strict=True)])


def fit_mixture(points: Array, weights: Array, is_integer: Array, generator: np.random.Generator) -> GaussianMixture:
    """`points` is coordinates by chains by draws. The later draws judge what the earlier ones fit, and then all fit."""
    size, cut = len(points), max(2 * points.shape[2] // 3, 1)
    every, early, late = (
        (points[:, :, part].reshape(size, -1), weights[:, part].ravel())
        for part in (slice(None), slice(cut), slice(cut, None))
    )
    floor = 1e-12 * every[0][~is_integer].var(axis=1) + 1e-300

    def thinned(sample: tuple[Array, Array]) -> tuple[Array, Array]:
        step = 1 + len(sample[1]) // max(_FITTED_POINTS, 20 * size)
        return sample[0][:, ::step], (sample[1][::step] + 1e-300) / (sample[1][::step] + 1e-300).sum()

    def refit(sample: tuple[Array, Array], claims: Array, shrinkage: float) -> GaussianMixture:
        """`claims` is each component's share of each point. One with too few points to stand on is dropped."""
        weights = claims * sample[1]
        sizes = weights.sum(axis=1) ** 2 / (np.square(weights).sum(axis=1) + 1e-300)
        weights = weights[(sizes > 5 * (size + 1)) | (sizes == sizes.max())]
        return GaussianMixture(
            [_Component(sample[0], each / weights.sum(), is_integer, shrinkage, floor) for each in weights]
        )

    def improved(fit: GaussianMixture, sample: tuple[Array, Array], shrinkage: float) -> GaussianMixture:
        logs = np.array([each.log_density(sample[0], math.inf) for each in fit.components])
        claims = np.exp(logs - logs.max(axis=0))
        return refit(sample, claims / claims.sum(axis=0), shrinkage)

    def score(fit: GaussianMixture) -> float:
        return float(fit.log_density(late[0]) @ late[1])

    early, late = thinned(early), thinned(late)
    singles = {each: refit(early, np.ones((1, len(early[1]))), each) for each in (1e-9, 0.01, 0.1, 0.4, 1.0)}
    shrinkage = max(singles, key=lambda each: score(singles[each]))
    best, best_score = singles[shrinkage], score(singles[shrinkage])
    for count in _SIZES:
        if _ROUNDS * count * early[0].size * (size + 200 * is_integer.mean()) > _FITTING_OPS:
            break
        fit = refit(early, _clusters(early[0], count, generator), shrinkage)
        for _ in range(_ROUNDS):
            fit = improved(fit, early, shrinkage)
        if score(fit) > best_score + _WORTHWHILE:
            best, best_score = fit, score(fit)
        elif count > 2 * len(best.components):
            break
    return improved(best, every, shrinkage)


def _clusters(points: Array, count: int, generator: np.random.Generator) -> Array:
    """Each point given to the nearest of some that are drawn to lie far apart."""
    scaled = points / (points.std(axis=1, keepdims=True) + 1e-300)
    distances, weights = [], np.ones(points.shape[1])
    for _ in range(count):
        centre = scaled[:, [generator.choice(len(weights), p=weights / weights.sum())]]
        distances.append(np.square(scaled - centre).sum(axis=0))
        weights = np.min(distances, axis=0) + 1e-300
    return np.asarray(np.argmin(distances, axis=0) == np.arange(count)[:, None], np.float64)

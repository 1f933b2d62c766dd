"""Starts by Pathfinder's method (Zhang, Carpenter, Gelman and Vehtari, 2022).

L-BFGS climbs from each start, and its estimate of the Hessian makes a normal approximation at each point on the way.
The best of those is kept, not the last, since a hierarchy's mode lies in the neck of its funnel. Each chain then starts
from a draw of its own, so the chains stay as dispersed as the approximations are wide, and in as many modes.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.density.log_density import LogDensity
from mhcli.model.model import Model
from mhcli.sampling.initial_values import wide_starts

_MEMORY, _MOST_STEPS, _DRAWS = 6, 1000, 3
# The most coordinates of all paths and steps: about a quarter of a second.
_NUMBERS = 3_000_000
# Approximations are tried after ever more steps, and the climb ends once so many in a row have added next to nothing.
_FIRST_LOOK, _LOOKS_APART, _FRUITLESS = 6, 1.3, 3
# A path is dropped if its ELBO lies this far below the best, or so much for each coordinate.
_HOPELESS, _HOPELESS_EACH = 30.0, 0.25
# For a wide search: the most further paths, and the multiply-adds that they may add to a step.
_MOST_PATHS, _WIDE_WORK = 120, 2e6


def better_starts(model: Model, starts: Array, generator: np.random.Generator, widely: bool) -> Array:
    """Parameters by chains, in place of these. `widely` adds paths from far away."""
    chains = starts.shape[1]
    with model.graph.temporarily(), np.errstate(all="ignore"):
        density = LogDensity(model, tracked=model.parameters)
        origins = starts[:, :_MOST_PATHS]
        if widely:
            count = int(np.clip(_WIDE_WORK / density.cost, 8, _MOST_PATHS))
            origins = np.hstack([origins, wide_starts(model, count, generator)])
        elbos, draws = _Paths(density, density.locate(origins), generator).climb()
        good = np.flatnonzero(elbos >= elbos.max() - max(_HOPELESS, _HOPELESS_EACH * density.size))
        # A chain keeps its own path if that is good. The others share out the good ones, best first.
        is_own = np.isin(np.arange(chains), good) & (not widely)
        others = np.resize(good[np.argsort(-elbos[good])], chains)
        paths = np.where(is_own, np.arange(chains), others)
        found = density.evaluate(draws[:, np.arange(chains) // len(good) % _DRAWS, paths])
    return np.where(np.isfinite(found.logp) & np.isfinite(elbos[paths]), found.tracked, starts)


@dataclass
class _Pair:
    """A step and the fall in the gradient over it, for each path; 0 where it showed no curvature."""

    step: Array
    fall: Array
    inverse_curvature: Array


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("i...,i...->...", a, b))


class _Paths:
    """Side by side, a column each. A path whose step fails tries a shorter one while the others go on."""

    def __init__(self, density: LogDensity, points: Array, generator: np.random.Generator) -> None:
        self.density, self.generator, self.points = density, generator, points
        self.is_free = np.isin(np.arange(density.size), density.axes.continuous)[:, None]
        self.logp, self.gradient = self._evaluate(points)
        self.pairs: deque[_Pair] = deque(maxlen=_MEMORY)
        # The diagonal of the inverse Hessian that the pairs correct, and the share of its step that each path takes.
        self.diagonal = np.ones(points.shape) / np.maximum(abs(self.gradient).max(axis=0), 1)
        self.share = np.ones(points.shape[1])

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        logp, gradient = self.density.logp_and_gradient(points)
        is_sound = np.isfinite(logp) & (abs(gradient := np.where(self.is_free, gradient, 0)) < 1e150).all(axis=0)
        return np.where(is_sound, logp, -np.inf), np.where(is_sound, gradient, 0)

    def climb(self) -> tuple[Array, Array]:
        """For each path, the best ELBO on its way, and draws from that approximation: coordinates, draws, paths."""
        elbos, draws = np.full(len(self.logp), -np.inf), np.repeat(self.points[:, None], _DRAWS, axis=1)
        due, fruitless = _FIRST_LOOK, 0
        for steps in range(1, min(_MOST_STEPS, _FIRST_LOOK + _NUMBERS // self.points.size) + 1):
            self._step()
            if steps >= due:
                found, sample = self._approximation()
                is_in_the_running = np.maximum(found, elbos) >= np.median(elbos)
                fruitless = (
                    0
                    if (is_in_the_running & (found > elbos + 1 + math.sqrt(self.density.size) / 2)).any()
                    else fruitless + 1
                )
                elbos, draws = np.maximum(found, elbos), np.where(found > elbos, sample, draws)
                due = int(steps * _LOOKS_APART) + _FIRST_LOOK // 2
                if fruitless >= _FRUITLESS and steps > 10 * _FIRST_LOOK:
                    break
        return elbos, draws

    def _newton(self, vector: Array) -> Array:
        """The inverse Hessian times a vector, by the two-loop recursion."""
        vector, amounts = vector.copy(), []
        for pair in reversed(self.pairs):
            amounts.append(pair.inverse_curvature * _dot(pair.step, vector))
            vector -= amounts[-1] * pair.fall
        vector *= self.diagonal
        for pair, amount in zip(self.pairs, reversed(amounts), strict=True):
            vector += (amount - pair.inverse_curvature * _dot(pair.fall, vector)) * pair.step
        return vector

    def _step(self) -> None:
        step = self._newton(self.gradient) * self.share
        logp, gradient = self._evaluate(self.points + step)
        has_risen = logp > self.logp + 1e-4 * _dot(step, self.gradient)
        fall = self.gradient - gradient
        is_curved = has_risen & ((curvature := _dot(step, fall)) > 1e-12 * np.sqrt(_dot(step, step) * _dot(fall, fall)))
        if is_curved.any():
            self.pairs.append(_Pair(step * is_curved, fall * is_curved, np.where(is_curved, 1 / curvature, 0)))
            # Gilbert and Lemaréchal's update, which is BFGS's on the diagonal after a rescaling.
            scale, length = _dot(fall, self.diagonal * fall) / curvature, _dot(step, step / self.diagonal)
            inverse = scale / self.diagonal * (1 - step**2 / (self.diagonal * length)) + fall**2 / curvature
            self.diagonal = np.where(is_curved & (inverse > 1e-200) & (inverse < 1e200), 1 / inverse, self.diagonal)
        self.points = np.where(has_risen, self.points + step, self.points)
        self.logp, self.gradient = np.where(has_risen, logp, self.logp), np.where(has_risen, gradient, self.gradient)
        # Where the density is not concave, only longer steps get on.
        self.share = np.where(is_curved, np.minimum(4 * self.share, 1), self.share * np.where(has_risen, 4, 0.2))

    def _approximation(self) -> tuple[Array, Array]:
        """Each path's ELBO, up to a constant, and the draws that gave it."""
        noise = self.generator.standard_normal((len(self.points), _DRAWS, len(self.logp)))
        offsets, log_det = (
            noise * np.sqrt(self.diagonal * self.is_free)[:, None],
            _dot(np.log(self.diagonal), self.is_free),
        )
        # Each pair with the Hessian before it times its step, and that product's own curvature.
        earlier: list[tuple[_Pair, Array, Array]] = []
        for pair in self.pairs:
            product, rho = pair.step / self.diagonal, pair.inverse_curvature
            for other, own, inverse in earlier:
                product += other.fall * (other.inverse_curvature * _dot(other.fall, pair.step))
                product -= own * (inverse * _dot(own, pair.step))
            earlier.append((pair, product, np.where(rho > 0, 1 / (curvature := _dot(pair.step, product)), 0)))
            log_det += np.where(rho > 0, np.log(curvature * rho), 0)
            fresh = np.sqrt(rho) * self.generator.standard_normal(noise.shape[1:])
            offsets += pair.step[:, None] * (fresh - rho * _dot(pair.fall[:, None], offsets))
        draws = self.points[:, None] + offsets
        logp = self._evaluate(draws.reshape(len(draws), -1))[0].reshape(noise.shape[1:])
        return np.nan_to_num(logp.mean(axis=0) + log_det / 2, nan=-np.inf, neginf=-np.inf), draws

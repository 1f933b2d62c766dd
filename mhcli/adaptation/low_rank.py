"""A diagonal mass matrix, corrected in the few directions that are much wider or narrower than it says.

For a normal target, a draw plus its gradient is 0 along every direction that the diagonal has right. So the principal
axes of that sum are the directions to correct (after Seyboldt's low-rank metric, in nutpie).
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mhcli.adaptation.adapter import Window
from mhcli.adaptation.mass_matrix import MassMatrix
from mhcli.arrays import Array
from mhcli.blocks.conditional import Space
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import ScaleMatrix
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, clamp, fma

# Directions go four at a time, so that one pass over a vector serves them all.
_TOGETHER, _MOST_DIRECTIONS = 4, 48
# The most draws from which they are found, and the fewest for each of them.
_MOST_DRAWS, _DRAWS_EACH = 400, 4
# In multiply-adds a coordinate: what a direction adds to a leapfrog step, and what having any adds.
_COST_EACH, _COST_ANY = 4.0, 12.0


@dataclass(frozen=True)
class _Stretch:
    """The symmetric matrix I + Σ excess u uᵀ, for orthonormal u."""

    # Groups by coordinates by `_TOGETHER`; and for each direction, its factor less 1.
    directions: Vector
    excesses: Vector
    groups: Value

    def colour(self, x: Vector) -> Vector:
        code = x.code
        for group in code.loop(self.groups):
            own = self.directions.part(group * (x.size * _TOGETHER))
            sums = [code.variable(0.0) for _ in range(_TOGETHER)]
            for i in code.loop(x.size):
                value = x[i]
                for k, total in enumerate(sums):
                    total.value = fma(own[i * _TOGETHER + k], value, total.value)
            amounts = [total.value * self.excesses[group * _TOGETHER + k] for k, total in enumerate(sums)]
            for i in code.loop(x.size):
                value = x[i]
                for k, amount in enumerate(amounts):
                    value = fma(own[i * _TOGETHER + k], amount, value)
                x[i] = value
        return x

    colour_transposed = colour


class LowRankMass(MassMatrix):
    """For one unit. It keeps as many directions as shorten the paths by more than they add to each step."""

    def __init__(self, space: Space, initial: Array | float = 1.0) -> None:
        super().__init__(space, dense=False, initial=initial)
        shared, groups = space.block.context.shared, -(-min(_MOST_DIRECTIONS, space.size) // _TOGETHER)
        self._directions = shared(np.zeros((1, groups, space.size, _TOGETHER)))
        self._excesses, self._groups = shared(np.zeros((1, groups * _TOGETHER))), shared(np.zeros((1, 1)))

    def _group_count(self, site: Site) -> Value:
        return clamp(self._groups.of(site)[0], 0.0, float(self._directions.shape[1]))

    def scale_matrix(self, site: Site, factor: Operand = 1.0) -> ScaleMatrix:
        turn = _Stretch(self._directions.of(site), self._excesses.of(site), self._group_count(site).to("int"))
        return replace(super().scale_matrix(site, factor), turn=turn)

    def step_cost(self, site: Site) -> Operand:
        return fma(self._group_count(site), _TOGETHER * _COST_EACH * self.space.size, _COST_ANY * self.space.size)

    def _basis(self, window: Window) -> Array:
        """Coordinates by directions."""
        return np.reshape(self._directions.view(window.shared)[0].swapaxes(0, 1), (self.space.size, -1))

    def deviations(self, window: Window) -> Array:
        z, basis = super().deviations(window), self._basis(window)
        return np.asarray(z + (z @ basis * (1 / (1 + self._excesses.view(window.shared)[0]) - 1)) @ basis.T)

    def _update(self, window: Window) -> float:
        change = super()._update(window)
        excesses, before = self._excesses.view(window.shared)[0], self._excesses.view(window.shared).min()
        basis, factors = np.zeros((self.space.size, 0)), np.zeros(0)
        if window.phase == "slow":
            records = slice(None, None, -(-window.records.shape[0] * window.records.shape[1] // _MOST_DRAWS))
            draws, gradients = window.coordinates(self.space), window.recorded(self.space.gradient_slots)
            x, g = (
                self.whiten(window, (each - each.mean(axis=1, keepdims=True))[:, records], gradients=each is gradients)
                for each in (draws, gradients)
            )
            basis, factors = corrections(np.vstack(x[0]), np.vstack(g[0]), len(excesses))
        count = _worthwhile(factors, _COST_EACH * self.space.size / (2.2 * self.space.cost))
        padded = np.zeros((self.space.size, len(excesses)))
        padded[:, :count], excesses[:] = basis[:, :count], 0.0
        excesses[:count] = factors[:count] - 1
        self._directions.view(window.shared)[0] = padded.reshape(self.space.size, -1, _TOGETHER).swapaxes(0, 1)
        self._groups.view(window.shared)[:] = math.ceil(count / _TOGETHER)
        return change if before or not count else max(change, 1 / factors[:count].min())


def corrections(x: Array, g: Array, most: int) -> tuple[Array, Array]:
    """From draws and gradients, a row each: directions as columns, and the factor of each, furthest from 1 first.

    There are none if doubles cannot hold the fit, as when a chain has been in the neck of a funnel.
    """
    if (count := min(most, len(x) // 2 // _DRAWS_EACH, x.shape[1])) and (abs(np.stack([x, g])) < 1e50).all():
        with suppress(np.linalg.LinAlgError):
            return _fitted(x, g, count)
    return np.zeros((x.shape[1], 0)), np.zeros(0)


def _fitted(x: Array, g: Array, count: int) -> tuple[Array, Array]:
    """One half of the rows finds the directions and the other measures them, since noise alone has its widest axes."""
    half = len(x) // 2
    sums = x[:half] + g[:half]
    basis = np.linalg.qr(sums.T @ np.linalg.eigh(sums @ sums.T)[1][:, -count:]).Q
    # One imagined draw along each direction, at which the diagonal is right, keeps both matrices of full rank.
    spread, stiffness = ((each[half:] @ basis).T @ (each[half:] @ basis) + np.eye(count) for each in (x, g))
    root = np.linalg.cholesky(stiffness)
    squares, axes = np.linalg.eigh(root.T @ spread @ root)
    mean_root = np.linalg.solve(root.T, axes * np.maximum(squares, 1e-30) ** 0.25)
    turned, factors, _ = np.linalg.svd(mean_root)
    order = np.argsort(-abs(np.log(factors)))
    return (basis @ turned)[:, order], factors[order]


def _worthwhile(factors: Array, cost_each: float) -> int:
    """How many to keep. A path's steps would go as the widest factor that is left over the narrowest, but the target is
    not normal, and about the root of that is gained.
    """
    counts = range(0, len(factors) + _TOGETHER, _TOGETHER)
    ranges = [factors[count:].max(initial=1) / factors[count:].min(initial=1) for count in counts]
    return min(counts[int(np.argmin((1 + cost_each * np.array(counts)) * np.sqrt(ranges)))], len(factors))

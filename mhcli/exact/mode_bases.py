"""Where the mass of a small target lies: its modes for each discrete state, each with axes that suit it."""

from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.density.log_density import LogDensity
from mhcli.density.newton import derivatives, first_widths, maximise, scaled_spectrum
from mhcli.density.search_starts import scattered
from mhcli.errors import InputError

# By the number of continuous dimensions.
MOST_MODES = {1: 64, 2: 32, 3: 12}
_DISTANCES = 2.0 ** np.arange(-60, 101, 2)
_BETWEEN = np.array([1e-3, 0.01, 0.05, 0.2, 0.382, 0.5, 0.618, 0.8, 0.95, 0.99, 0.999])
# In log density: a dip that parts two modes, and how far below the best of its state a mode can matter.
_VALLEY, _NEGLIGIBLE = 0.05, 60.0
_THINNEST = 3e-7
_POINTS_AT_ONCE = 2**18


class TooLarge(InputError):
    """The target is beyond enumeration and quadrature."""


@dataclass(frozen=True)
class ModeBases:
    """Near mode j, the mass lies at `centres[:, j] + chols[j] @ z` in the continuous coordinates, for z of order 1."""

    centres: Array
    chols: Array
    # The log of about how much mass each has, and the number of its discrete state.
    log_masses: Array
    states: Array
    # Whether some state had more modes than were kept.
    crowded: bool


def improper(density: LogDensity, axis: int) -> InputError:
    return InputError(
        f"the target seems improper: its mass does not die away along {density.axes.name(axis)}",
        density.model.loaded.place("target"),
        "Give it a proper prior. A proper tail that reaches the limits of floating point looks the same.",
    )


def unsettled(density: LogDensity) -> TooLarge:
    hint = "The target may be improper, or its mass may lie along a thin curve, or its units may be too extreme."
    return TooLarge("the quadrature does not settle on an answer", density.model.loaded.place("target"), hint)


def find_mode_bases(
    density: LogDensity, states: Array, known: Array, searches: int, generator: np.random.Generator
) -> ModeBases:
    """`states` are points whose discrete coordinates count. Each gets `searches` searches, some from `known` points."""
    axes = density.axes.continuous
    known = known[axes][:, : max(2 * searches, 32)]
    cloud = np.hstack([known, scattered(known, 4 * searches, generator)])
    starts, owners = [], []
    for part in np.array_split(np.arange(states.shape[1]), 1 + states.shape[1] * cloud.shape[1] // _POINTS_AT_ONCE):
        points = np.repeat(states[:, part, None], cloud.shape[1], axis=2)
        points[axes] = cloud[:, None]
        logps = density.logp(points.reshape(density.size, -1)).reshape(points.shape[1:])
        possible = np.isfinite(logps)
        # Half go to the highest points. The rest go anywhere, since a distant mode has low foothills.
        highest = np.argsort(np.argsort(-logps, axis=1), axis=1) < searches // 2
        luck = np.where(possible, generator.random(logps.shape) + highest, -1)
        state, column = np.nonzero(possible & (np.argsort(np.argsort(-luck, axis=1), axis=1) < searches))
        starts.append(points[:, state, column])
        owners.append(part[state])
    modes, logps = maximise(density, np.hstack(starts), 1.0, 60, 1e-4)
    if not np.isfinite(logps).any():
        raise InputError("found no point with a finite density", density.model.loaded.place("target"))
    kept, crowded = _distinct(density, modes, logps, owner := np.concatenate(owners))
    modes, logps, owner = modes[:, kept], logps[kept], owner[kept]
    with np.errstate(all="ignore"):
        chols = _chols(density, modes, logps)
    log_masses = logps + np.log(np.diagonal(chols, 0, 1, 2)).sum(axis=1)
    matters = np.flatnonzero(log_masses >= log_masses.max() - 2 * _NEGLIGIBLE)
    best = chols[log_masses.argmax()]
    directions, spreads, _ = np.linalg.svd(best / np.linalg.norm(best, axis=1, keepdims=True))
    if spreads[-1] < _THINNEST:
        raise improper(density, axes[abs(directions[:, 0]).argmax()])
    return ModeBases(modes[:, matters], chols[matters], log_masses[matters], owner[matters], crowded)


def _distinct(density: LogDensity, modes: Array, logps: Array, owners: Array) -> tuple[Array, bool]:
    """The highest of each state's points, and then those that a valley parts from all that are kept."""
    left = np.lexsort((-logps, owners))
    best = np.full(owners.max() + 1, -np.inf)
    np.maximum.at(best, owners, logps)
    left = left[np.isfinite(logps[left]) & (logps[left] >= best[owners[left]] - _NEGLIGIBLE)]
    kept: list[Array] = []
    while len(left) and len(kept) < MOST_MODES[len(density.axes.continuous)]:
        first = np.diff(owners[left], prepend=-1) > 0
        kept.append(left[first])
        leader, left = left[first][np.cumsum(first) - 1][~first], left[~first]
        path = modes[:, None, left] + _BETWEEN[:, None] * (modes[:, leader] - modes[:, left])[:, None]
        lowest = density.logp(path.reshape(density.size, -1)).reshape(path.shape[1:]).min(axis=0)
        left = left[lowest < logps[left] - _VALLEY]
    chosen = np.concatenate(kept)
    return chosen[np.argsort(owners[chosen], kind="stable")], bool(len(left))


def _chols(density: LogDensity, modes: Array, logps: Array) -> Array:
    """The Hessian gives the directions. The lengths are measured, since edges, kinks and plateaus have none."""
    axes, widths = density.axes.continuous, first_widths(modes)
    for _ in range(2):
        _, neg_hessian, widths = derivatives(density, modes, 1.0, widths)
    values, vectors = scaled_spectrum(neg_hessian)
    factors = vectors / np.sqrt(np.maximum(values, 1e-15))[:, None]
    chols = np.linalg.qr(factors.swapaxes(1, 2)).R.swapaxes(1, 2)
    chols *= np.sign(np.diagonal(chols, 0, 1, 2))[:, None]
    peaked = (values[:, 0] > -1e-6) & (np.diagonal(neg_hessian, 0, 1, 2) > 0).all(axis=1)
    chols[~peaked] = np.eye(len(axes))
    for column in range(len(axes)):
        reach = np.zeros(len(logps))
        for sign in (1, -1):
            going = np.arange(len(logps))
            for distance in _DISTANCES:
                points = modes[:, going]
                points[axes] += sign * distance * chols[going, :, column].T
                going = going[density.logp(points) > logps[going] - 1.5]
                reach[going] = np.maximum(reach[going], distance)
                if not len(going):
                    break
        # In a corner, every step along an axis may leave the support.
        chols[:, :, column] *= np.where(reach > 1e-6, reach, np.where(peaked, 1e-2, np.maximum(reach, 1e-12)))[:, None]
    return np.asarray(chols)

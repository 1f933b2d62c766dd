"""Newton's method from many points at once, on arrays. Discrete coordinates stay as they are.

Unlike `blocks.newton`, it takes Python functions, and gets past saddles, kinks and edges.
"""

import numpy as np

from mhcli.arrays import Array
from mhcli.density.log_density import LogDensity

_NEWTON_LENGTHS = 4.0 ** np.array([0, -0.5, -1, -2, -3, -4, -6, -8, 1, 2, 4])
_AXIS_LENGTHS = np.outer([1, -1], 8.0 ** np.arange(-5, 8)).ravel()
_NUMBERS_AT_ONCE = 4_000_000


def first_widths(points: Array) -> Array:
    return np.asarray(1e-6 * (abs(points) + 1e-2))


def derivatives(density: LogDensity, points: Array, weight: float, widths: Array) -> tuple[Array, Array, Array]:
    """For each point, the gradient and the negative Hessian in the continuous coordinates; and better `widths`.

    The Hessian is differences of the gradient over `widths`, which should be a small share of each coordinate's spread.
    """
    axes, count = density.axes.continuous, points.shape[1]
    size, widths = len(axes), (points + widths) - points
    offsets = np.zeros((density.size, 2 * size + 1, count))
    offsets[axes, np.arange(size)], offsets[axes, size + np.arange(size)] = widths[axes], -widths[axes]
    shifted = (points[:, None] + offsets).reshape(density.size, -1)
    gradients = density.gradient(shifted, weight, np.tile(widths, 2 * size + 1))[axes].reshape(size, -1, count)
    with np.errstate(all="ignore"):
        neg_hessian = ((gradients[:, size:-1] - gradients[:, :size]) / (2 * widths[axes])).transpose(2, 0, 1)
        neg_hessian = np.nan_to_num((neg_hessian + neg_hessian.swapaxes(1, 2)) / 2, posinf=0, neginf=0)
        suited = (1e-3 if density.calls_python else 1e-5) / np.sqrt(abs(np.diagonal(neg_hessian, 0, 1, 2).T))
    widths[axes] = np.clip(suited, 1e-12 * abs(points[axes]) + 1e-150, 1e-4 * (abs(points[axes]) + 1))
    return np.nan_to_num(gradients[:, -1].T, posinf=0, neginf=0), neg_hessian, widths


def scaled_spectrum(neg_hessian: Array) -> tuple[Array, Array]:
    """Values and vectors such that the inverse of each matrix is vectors / values @ vectors.T, free of units."""
    diagonal = np.sqrt(abs(np.diagonal(neg_hessian, 0, -2, -1)))
    scale = np.where(diagonal > 1e-100, diagonal, 1.0)
    with np.errstate(over="ignore"):
        values, vectors = np.linalg.eigh(np.clip(neg_hessian / scale[..., None] / scale[..., None, :], -1e100, 1e100))
    return values, vectors / scale[..., None]


def maximise(density: LogDensity, starts: Array, weight: float, steps: int, tolerance: float) -> tuple[Array, Array]:
    """The points reached and their log densities. A point stops once a step adds less than `tolerance`."""
    numbers = starts.size * len(_AXIS_LENGTHS) * len(density.axes.continuous)
    parts = np.array_split(starts, min(starts.shape[1], 1 + numbers // _NUMBERS_AT_ONCE), axis=1)
    with np.errstate(all="ignore"):
        points, logps = zip(*(_newton(density, part.copy(), weight, steps, tolerance) for part in parts), strict=True)
    return np.hstack(points), np.concatenate(logps)


def _newton(density: LogDensity, points: Array, weight: float, steps: int, tolerance: float) -> tuple[Array, Array]:
    axes, logps, widths = density.axes.continuous, density.logp(points, weight), first_widths(points)

    def take_best(chosen: Array, moves: Array) -> None:
        """`moves` is continuous coordinates by trials by chosen points."""
        trials = np.repeat(points[:, None, chosen], moves.shape[1], axis=1)
        trials[axes] += moves
        found = density.logp(trials.reshape(density.size, -1), weight).reshape(moves.shape[1:])
        found[~np.isfinite(found) | ~np.isfinite(trials).all(axis=0)] = -np.inf
        best, each = found.argmax(axis=0), np.arange(len(chosen))
        better = found[best, each] > logps[chosen]
        points[:, chosen[better]], logps[chosen[better]] = trials[:, best, each][:, better], found[best, each][better]

    going = np.flatnonzero(np.isfinite(logps))
    for _ in range(steps):
        if not len(going):
            break
        before = logps[going]
        gradients, neg_hessian, widths[:, going] = derivatives(density, points[:, going], weight, widths[:, going])
        values, vectors = scaled_spectrum(neg_hessian)
        along = np.einsum("nij,ni->nj", vectors, gradients) / np.maximum(abs(values), 1e-13)
        direction = np.einsum("nij,nj->in", vectors, along)
        # Where the density is straight in the log, Newton's step has no length of its own.
        direction /= np.maximum((abs(direction) / (30 * (abs(points[axes][:, going]) + 1))).max(axis=0), 1)
        take_best(going, direction[:, None] * _NEWTON_LENGTHS[:, None])
        # Steps along the axes get past kinks and slide along edges.
        stalled = going[logps[going] - before <= tolerance]
        for position, axis in enumerate(axes if len(stalled) else []):
            moves = np.zeros((len(axes), len(_AXIS_LENGTHS), len(stalled)))
            moves[position] = _AXIS_LENGTHS[:, None] * widths[axis, stalled]
            take_best(stalled, moves)
        going = going[logps[going] - before > tolerance]
    return points, logps

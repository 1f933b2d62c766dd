"""Marginal posteriors of up to three parameters, on a grid that adapts to them. Nothing here uses mhcli."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
# Two grids in a row must agree this well in every probability.
ACCURACY = 0.002


@dataclass(frozen=True)
class Value:
    """A parameter on the grid, with the logs that doubles could not recover from it."""

    x: np.ndarray
    log: np.ndarray | None = None
    log_rest: np.ndarray | None = None


@dataclass(frozen=True)
class Axis:
    """The coordinate u is (x - offset) / unit, log(x / unit), the logit of x, or x itself among `values`."""

    name: str
    kind: str
    log_prior: Callable
    # One or more coordinates near which there is likely to be mass, and those between which all of it lies.
    near: float | tuple = 0.0
    ends: tuple = (-np.inf, np.inf)
    unit: float = 1.0
    offset: float = 0.0
    values: tuple = ()

    def value(self, u):
        if self.kind == "positive":
            logged = u + np.log(self.unit)
            return Value(np.exp(np.clip(logged, -690, 690)), logged)
        if self.kind == "share":
            return Value(np.clip(special.expit(u), 1e-300, 1), special.log_expit(u), special.log_expit(-u))
        return Value(self.offset + self.unit * u)

    def log_jacobian(self, value):
        return value.log if self.kind == "positive" else value.log + value.log_rest if self.kind == "share" else 0.0

    def first_knots(self):
        reach = 1e13 if self.kind == "real" else 1e5
        steps = np.geomspace(1e-4, reach, 70)
        knots = np.append(np.add.outer(self.near, [-steps, steps]), [end for end in self.ends if np.isfinite(end)])
        return np.unique(np.clip(knots, *self.ends))


@dataclass(frozen=True)
class Marginal:
    """The probability that the coordinate is at most each of `points`."""

    points: np.ndarray
    probabilities: np.ndarray


class Improper(Exception):
    pass


class Unresolved(Exception):
    """The grids do not agree, so there is no reference."""


def marginals(axes, log_likelihood):
    first = [np.array(axis.values, float) if axis.values else axis.first_knots() for axis in axes]
    knots, before = first, None
    for size in (60, 120, 200, 320, 500, 800):
        cdfs = _cumulative(axes, knots, log_likelihood)
        for axis, own, cdf in zip(axes, knots, cdfs, strict=True):
            # Mass in the outermost cells, where they are not at a bound of the prior.
            for end, mass in ((own[0], cdf[2]), (own[-1], 1 - cdf[-3])) if not axis.values else ():
                if mass > 0.01 and (end not in axis.ends or (axis.kind == "positive" and end >= 600)):
                    raise Improper(axis.name)
        found = [
            Marginal(own, cdf[1:]) if axis.values else Marginal(np.interp(LEVELS, cdf, own), LEVELS)
            for axis, own, cdf in zip(axes, knots, cdfs, strict=True)
        ]
        if size > 120 and all(
            np.abs((cdf[1:] if axis.values else np.interp(new.points, own, cdf)) - new.probabilities).max() < ACCURACY
            for axis, new, own, cdf in zip(axes, found, *before, strict=True)
        ):
            return found
        before = knots, cdfs
        knots = [
            own if axis.values else _refined(start, own, cdf, size)
            for axis, start, own, cdf in zip(axes, first, knots, cdfs, strict=True)
        ]
    raise Unresolved


def _refined(first, knots, cdf, size):
    """Cells of about equal mass, finer towards the tails, among the first ones.

    A midpoint may miss the mass at one end of a wide cell, so a cell counts with its neighbours' density too.
    """
    widths = np.diff(knots)
    masses = np.minimum(ndimage.maximum_filter1d(np.diff(cdf) / widths, 3) * widths, np.diff(cdf) + 0.1)
    levels = [*special.ndtr(np.linspace(-4.5, 4.5, size // 2)), *np.linspace(0, 1, size)[1:-1]]
    return np.unique(np.concatenate([first, np.interp(levels, np.append(0, np.cumsum(masses)) / masses.sum(), knots)]))


def _cumulative(axes, knots, log_likelihood):
    """By the midpoint rule. The observations get the last axis."""
    values, logs = [], 0.0
    with np.errstate(all="ignore"):
        for position, (axis, own) in enumerate(zip(axes, knots, strict=True)):
            shape = [-1 if each == position else 1 for each in range(len(axes) + 1)]
            value = axis.value((own if axis.values else (own[1:] + own[:-1]) / 2).reshape(shape))
            widths = 0.0 if axis.values else np.log(np.diff(own)).reshape(shape)
            values.append(value)
            logs = logs + axis.log_prior(value) + axis.log_jacobian(value) + widths
        logs = logs[..., 0] + np.atleast_1d(log_likelihood(*values)).sum(axis=-1)
    logs = np.nan_to_num(logs, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    if not np.isfinite(logs.max()):
        raise Unresolved
    mass = np.exp(logs - logs.max())
    sums = [
        np.moveaxis(mass, position, 0).reshape(mass.shape[position], -1).sum(axis=1) for position in range(len(axes))
    ]
    return [np.concatenate([[0], np.cumsum(each) / each.sum()]) for each in sums]

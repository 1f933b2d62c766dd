"""The mode of the density as written, and the standard errors that its Hessian gives."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.support import declared_bounds
from mhcli.density.enumeration import all_states, count_states, grid
from mhcli.density.log_density import Axes, LogDensity, kept_elements
from mhcli.density.newton import derivatives, first_widths, scaled_spectrum
from mhcli.density.precision import NOISE_HINT, Precision
from mhcli.density.search_starts import prior_points, sampler_starts, scattered
from mhcli.errors import InputError
from mhcli.model.model import Model
from mhcli.optimise.interior_point import MOST_FOR_NEWTON, Edge, Optima, edges_of, optimise
from mhcli.text import first_few

MOST_FOR_HESSIAN, MOST_CORRELATED = 2000, 200
# The most discrete states that are all tried: alone, and each with a search in the continuous parameters.
_MOST_STATES, _MOST_SEARCHED_STATES = 2**24, 2**10
_MOST_OTHERS, _FAR_BELOW = 5, 30.0
# Modes closer than this in log density tie.
_TIE = 1e-6
# A logit: a thousandth of the range from an end.
_NEAR_AN_END = 7.0


class Estimate(NamedTuple):
    """`se` is NaN where the Hessian gives none."""

    mode: float
    se: float


class LocalMode(NamedTuple):
    logp: float
    values: dict[str, float]


@dataclass(frozen=True)
class Mode:
    variables: dict[str, Estimate]
    logp: float
    # Between the stored parameters that have a standard error.
    correlation: dict[str, dict[str, float]]
    on_bound: list[str]
    # How many searches there were, and how many ended this high: none where every state was tried.
    starts: int
    reached: int
    others: list[LocalMode]
    warnings: list[str]


def find_mode(model: Model, starts: int | None = None, seed: int = 0, annealed: Array | None = None) -> Mode:
    """`annealed` gives the parameters of the points to start from. Their discrete values are then final."""
    axes = Axes(model)
    elements, edges = kept_elements(model), edges_of(model)
    margins = [model.graph.in_slots(edge.margin) for edge in edges]
    tracked = np.concatenate([elements.slots, *margins])
    density, count = LogDensity(model, True, tracked, [edge.barrier for edge in edges]), len(elements.names)
    points = _starts(density, starts, seed) if annealed is None else _best_of(density, density.locate(annealed))
    with np.errstate(all="ignore"):
        optima = _past_the_ends_of_circles(density, optimise(density, points))
        order, warnings = _ranked(density, optima)
        order = _without_noise(density, optima, order, warnings)
        best = order[0]
        mode, held = optima.points[:, [best]], optima.held[:, best]
        values = density.evaluate(optima.points).tracked
        before = density.evaluate(optima.earlier[:, [best]]).tracked[count:, 0]
        touched = _touched(edges, values[count:, best] < before / 3)
        bound, pinned = _held_elements(axes, held, elements.slots, values[:count, best])
        if bound or touched:
            rest = "There are no standard errors." if touched else "The other standard errors hold it there."
            places = [f"a bound of {first_few(bound)}"] * bool(bound) + [f"the edge of {title}" for title in touched]
            warnings.append(f"The mode lies on {' and on '.join(places)}. {rest}")
        free = axes.continuous[~held[axes.continuous]]
        spread = _spread(density, mode, free[:0] if touched else free, warnings)[:count]
    errors = np.linalg.norm(spread, axis=1)
    modes = values[:count, best].copy()
    if pinned.any():
        for end in declared_bounds(model, elements.slots[pinned]):
            modes[pinned] = np.where(np.isclose(modes[pinned], end, 1e-7, 1e-7), end, modes[pinned])
    errors[pinned | ~(errors > 0) | np.isinf(errors)] = math.nan
    paired = np.flatnonzero(np.isin(elements.slots, model.parameters) & (errors > 0))
    paired = paired if len(paired) <= MOST_CORRELATED else paired[:0]
    units, names = spread[paired] / errors[paired, None], [elements.names[i] for i in paired]
    matrix = np.clip(units @ units.T, -1, 1)
    np.fill_diagonal(matrix, 1)
    others, searched = _others(density, optima, order), annealed is not None or len(axes.continuous) > 0
    tie = _TIE * (1 + 1e-3 * abs(optima.logps[best]))
    if others and optima.logps[others[0]] > optima.logps[best] - tie:
        warnings.append("The mode is not unique: another point is as high.")
    return Mode(
        dict(zip(elements.names, map(Estimate, modes.tolist(), errors.tolist()), strict=True)),
        float(optima.logps[best]),
        {name: dict(zip(names, row, strict=True)) for name, row in zip(names, matrix.tolist(), strict=True)},
        bound + touched,
        points.shape[1] * searched,
        int((optima.logps[order] > optima.logps[best] - 1e3 * tie).sum()) * searched,
        [
            LocalMode(float(optima.logps[i]), dict(zip(elements.names, values[:count, i].tolist(), strict=True)))
            for i in others
        ],
        warnings,
    )


def _past_the_ends_of_circles(density: LogDensity, optima: Optima) -> Optima:
    """A circle has no bounds, so a search that has stopped at one of its ends goes on from the other."""
    stopped = optima.held & np.isin(density.axes.slots, density.model.circles.table)[:, None]
    if not stopped.any():
        return optima
    return optimise(density, np.where(stopped, -_NEAR_AN_END * np.sign(optima.points), optima.points))


def _held_elements(axes: Axes, held: Array, slots: Array, values: Array) -> tuple[list[str], Array]:
    """The names of what lies on a bound, and which of the slots do. A simplex or a matrix is named as a whole."""
    names = [axes.name(axis) for axis in np.flatnonzero(held & ~axes.structured).tolist()]
    pinned = np.isin(slots, axes.slots[held & ~axes.structured])
    for factor in axes.model.priors_of(axes.slots[held & axes.structured]):
        assert factor.slots is not None
        names.append(str(factor.name))
        pinned |= np.isin(slots, factor.slots) & (abs(values) < 1e-10)
    return names, pinned


def _touched(edges: list[Edge], shrinking: Array) -> list[str]:
    titles = np.repeat([edge.title for edge in edges], [edge.margin.size for edge in edges])
    return list(dict.fromkeys(titles[shrinking].tolist()))


def _starts(density: LogDensity, count: int | None, seed: int) -> Array:
    axes, generator = density.axes, np.random.default_rng(seed)
    size, place = len(axes.continuous), density.model.loaded.place("target")
    lower, upper = np.ceil(axes.lower[axes.discrete]), np.floor(axes.upper[axes.discrete])
    states = count_states(lower, upper) if np.isfinite(upper - lower).all() else math.inf
    if states > (_MOST_STATES if not size else _MOST_SEARCHED_STATES if size <= 10 else 1):
        hint = "Use --anneal."
        raise InputError(
            f"the discrete parameters, such as {axes.name(axes.discrete[0])}, have too many states to try", place, hint
        )
    if not size:
        if count is not None:
            raise InputError("--starts has no effect here: every state is tried", place)
        return _highest_states(density, lower, upper)
    count = count or (
        2 if size > 500 else 4 if size > MOST_FOR_NEWTON or states > 1 else 8 if density.calls_python else 32
    )
    own = sampler_starts(density, -(-count // 2), seed)
    prior = prior_points(density, count, generator)
    pool = np.hstack([prior[:, : count // 4], scattered(own, 8 * count, generator)])
    pool = np.hstack(
        [own, pool[:, np.isfinite(density.logp(pool))] if states == 1 and size <= MOST_FOR_NEWTON else prior]
    )
    points = np.tile(pool[:, np.arange(count) % pool.shape[1]], int(states))
    points[axes.discrete] = np.repeat(grid(lower, upper, np.arange(states)), count, axis=1)
    return points[:, np.isfinite(density.logp(points, 0.0))]


def _best_of(density: LogDensity, points: Array) -> Array:
    """As many of the highest points as are cheap to optimise from."""
    size, logps = len(density.axes.continuous), density.logp(points, 0.0)
    most = 2 if size > MOST_FOR_NEWTON else int(np.clip(2e6 / (density.cost * (size + 1)), 8, 512))
    order = np.argsort(-logps, kind="stable")[:most]
    return np.asarray(points[:, order[np.isfinite(logps[order])]])


def _highest_states(density: LogDensity, lower: Array, upper: Array) -> Array:
    """The highest state, and one more if it ties."""
    best: Array = np.zeros((density.size, 0))
    logps: Array = np.zeros(0)
    for points in all_states(density, lower, upper):
        logp = density.logp(points, 0.0)
        chosen = np.argpartition(-logp, min(1, len(logp) - 1))[:2]
        best, logps = np.hstack([best, points[:, chosen]]), np.concatenate([logps, logp[chosen]])
        order = np.argsort(-logps, kind="stable")[:2]
        best, logps = best[:, order], logps[order]
    return best[:, logps >= logps[0] - _TIE]


def _ranked(density: LogDensity, optima: Optima) -> tuple[Array, list[str]]:
    """The searches that ended at a mode, the highest first."""
    place, lost = density.model.loaded.place("target"), np.asarray(optima.runaway.any(axis=0))
    order = np.argsort(-optima.logps, kind="stable")
    found = order[~lost[order] & np.isfinite(optima.logps[order])]
    if not lost.any() or (len(found) and optima.logps[lost].max() < optima.logps[found[0]]):
        if not len(found):
            raise InputError("found no point with a finite density", place)
        return found, []
    name = density.axes.name(int(optima.runaway[:, order[lost[order]][0]].argmax()))
    cause = f"it goes on rising as {name} nears the end of its range"
    if not len(found):
        hint = "Such a target may still be proper, and can be sampled. A prior that vanishes there gives it a mode."
        raise InputError(f"the density has no mode: {cause}", place, hint)
    return found, [f"This is only a local mode. The density seems unbounded: {cause}."]


def _without_noise(density: LogDensity, optima: Optima, order: Array, warnings: list[str]) -> Array:
    """The searches from the highest whose peak is not made by rounding, if there is one."""
    if not len(density.axes.continuous):
        return order
    precision = Precision(density.model)
    is_noisy, title = precision.noise(optima.points[:, order[: 1 if density.calls_python else precision.affordable]])
    if is_noisy.all():
        warnings.append(f"The density of {title} is rounding noise here, so this may be no mode at all. {NOISE_HINT}")
        return order
    if is_noisy[0]:
        warnings.append(f"Higher points were left out, since the density of {title} is rounding noise there.")
    return np.delete(order, np.flatnonzero(is_noisy))


def _others(density: LogDensity, optima: Optima, order: Array) -> list[int]:
    """The next highest ends of searches, where a valley or a discrete value parts them from all higher ones."""
    kept: list[int] = []
    left, discrete = order[optima.logps[order] > optima.logps[order[0]] - _FAR_BELOW], density.axes.discrete
    between = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9])[:, None]
    while len(left) and len(kept) <= _MOST_OTHERS:
        kept.append(int(left[0]))
        leader, left = optima.points[:, left[:1]], left[1:]
        points = optima.points[:, left]
        path = points[:, None] + between * (leader - points)[:, None]
        path[discrete] = points[discrete][:, None]
        lowest = (
            density.logp(path.reshape(density.size, -1), 0.0).reshape(path.shape[1:]).min(axis=0) if len(left) else 0
        )
        left = left[(lowest < optima.logps[left] - 1e-3) | (points != leader)[discrete].any(axis=0)]
    return kept[1:]


def _spread(density: LogDensity, mode: Array, free: Array, warnings: list[str]) -> Array:
    """A square root of the elements' covariance, by the delta method: elements by zero or more directions.

    Where the gradient is zero, the Hessian carries over from any coordinates, so it is that of the declared ones.
    """
    nothing = np.zeros((len(density.tracked), 0))
    if len(density.axes.continuous) > MOST_FOR_HESSIAN:
        warnings.append(f"There are no standard errors past {MOST_FOR_HESSIAN:,} dimensions.")
    if not len(free) or len(density.axes.continuous) > MOST_FOR_HESSIAN:
        return nothing
    widths, own = first_widths(mode), np.isin(density.axes.continuous, free)
    for _ in range(2):
        gradients, neg_hessian, widths = derivatives(density, mode, 0.0, widths)
    values, vectors = scaled_spectrum(neg_hessian[0][np.ix_(own, own)])
    steps = np.zeros((density.size, len(free)))
    steps[free] = vectors / np.sqrt(np.maximum(values, 1e-12))
    # One standard error away, a normal density has fallen by a half.
    drops = density.logp(mode, 0.0) - np.array([density.logp(mode + sign * steps, 0.0) for sign in (1, -1)])
    if (flat := (values < 1e-9) | (drops.min(axis=0) < 1e-3)).any():
        standardised = steps[free, flat.argmax()] * np.sqrt(abs(np.diag(neg_hessian[0])[own]) + 1e-300)
        name = density.axes.name(free[abs(standardised).argmax()])
        warnings.append(
            f"The density has no curved peak along {name}: it is level there, has a corner, or keeps rising. "
            "There are no standard errors."
        )
        return nothing
    if np.square(gradients[0, own] @ steps[free]).sum() > 1e-4:
        warnings.append(
            "The gradient is not zero here: the density has a corner, step or pole, or the search fell short."
        )
    near = np.array([density.logp(mode + sign * 0.1 * steps, 0.0) for sign in (1, -1)])
    ratios = (density.logp(mode, 0.0) - near.mean(axis=0)) / 0.005
    if not ((ratios > 0.5) & (ratios < 2)).all():
        warnings.append("The peak is far from normal, so the standard errors say little about its width.")
    # A standard error may be only a few million roundings of its coordinate.
    share = np.clip(1e5 * (np.spacing(abs(mode[free, 0])) / np.linalg.norm(steps[free], axis=1)).max(), 1e-4, 0.5)
    above, below = (density.evaluate(mode + sign * share * steps).tracked for sign in (1, -1))
    return np.asarray((above - below) / (2 * share))

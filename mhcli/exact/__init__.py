"""The moments and the evidence of a small target, by enumeration and quadrature."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.density.enumeration import Integral, count_states, enumerate_states, grid
from mhcli.density.log_density import Axes, LogDensity, kept_elements
from mhcli.density.precision import Precision
from mhcli.density.search_starts import prior_points, sampler_starts
from mhcli.draws.circles import Circle
from mhcli.errors import InputError
from mhcli.exact.mode_bases import MOST_MODES, find_mode_bases, unsettled
from mhcli.exact.mode_bases import TooLarge as TooLarge
from mhcli.exact.quadrature import Quadrature, first_points
from mhcli.model.model import Model
from mhcli.text import first_few

# The most discrete states, by the number of continuous dimensions.
MOST_STATES = {0: 2**24, 1: 2**14, 2: 2**11, 3: 2**6}
# In multiply-adds: the work that is refused, and that which may go into extra digits and into the search for modes.
_MOST_OPS, _POLISH_OPS, _SEARCH_OPS = 1e12, 4e9, 1e9
_POLISH_POINTS, _POINTS_A_SEARCH = 3_000_000, 500
# Errors that deserve a warning, and that leave no answer.
_ROUGH, _USELESS = 1e-3, 0.1


class Moments(NamedTuple):
    """NaN where the moment does not exist."""

    mean: float
    sd: float


@dataclass(frozen=True)
class ExactAnswer:
    variables: dict[str, Moments]
    log_evidence: float
    # The largest estimated error: of the log evidence, or of a mean or an sd as a share of the sd.
    error: float
    method: str
    evaluations: int
    warnings: list[str]
    # Batches of the variables' values and of weights, which together stand for the normalised target.
    weighted: Callable[[], Iterator[tuple[Array, Array]]] = field(repr=False, compare=False)


def exact_answer(model: Model, seed: int = 0) -> ExactAnswer:
    """The elements are those that a run would store. `seed` moves the points from which modes are sought."""
    axes = Axes(model)
    lower, upper = np.ceil(axes.lower[axes.discrete]), np.floor(axes.upper[axes.discrete])
    endless = ~np.isfinite(upper - lower)
    _check_size(axes, count_states(lower[~endless], upper[~endless]) * 16 ** int(endless.sum()), bool(endless.any()))
    elements = kept_elements(model)
    density = LogDensity(model, tracked=elements.slots)
    if len(axes.continuous) or endless.any():
        known = np.hstack([sampler_starts(density, 16, seed), prior_points(density, 256, np.random.default_rng(seed))])
    else:
        known = np.zeros((density.size, 0))
    found = (
        _widening(density, lower, upper, known, seed) if endless.any() else _over(density, lower, upper, known, seed)
    )
    error = float(np.nanmax([found.error, *found.errors]))
    if found.error > _USELESS:
        raise unsettled(density)
    if error > _ROUGH:
        found.warnings.append(f"The quadrature reached its limit of work with an error of up to {error:.1g}.")
    for what, lacking in (("mean", np.isnan(found.means)), ("sd", np.isnan(found.sds) & ~np.isnan(found.means))):
        if len(names := [name for name, lacks in zip(elements.names, lacking, strict=True) if lacks]):
            listed = first_few(names)
            found.warnings.append(f"No finite {what} for {listed}: a tail is too heavy, or some values are undefined.")
    methods = ["enumeration"] * bool(len(axes.discrete)) + ["quadrature"] * bool(len(axes.continuous))
    variables = dict(zip(elements.names, map(Moments, found.means.tolist(), found.sds.tolist()), strict=True))
    rows = {name: elements.names.index(name) for name in elements.circles}
    for name, circle in elements.circles.items():
        variables[name] = _on_circle(found, rows[name], circle)
        found.warnings += [f"{name} is so even round its circle that it has no mean."] * math.isnan(
            variables[name].mean
        )

    def weighted() -> Iterator[tuple[Array, Array]]:
        for values, weights in found.weighted():
            values = values.copy() if rows else values
            for name in (each for each in rows if not math.isnan(variables[each].mean)):
                values[rows[name]] = elements.circles[name].about(variables[name].mean, values[rows[name]])
            yield values, weights

    method = " and ".join(methods)
    return ExactAnswer(variables, found.log_evidence, error, method, found.evaluations, found.warnings, weighted)


def _on_circle(found: Integral, row: int, circle: Circle) -> Moments:
    turn = 2j * math.pi / circle.period
    mean = sum(np.exp(turn * (values[row] - circle.lower)) @ weights for values, weights in found.weighted())
    if abs(mean) < max(10 * found.error, 1e-6):
        return Moments(math.nan, math.nan)
    centre = circle.lower + float(np.angle(mean)) / abs(turn) % circle.period
    shortfall = sum(circle.shortfalls(centre, values[row]) @ weights for values, weights in found.weighted())
    return Moments(centre, circle.sd(float(shortfall)))


def _check_size(axes: Axes, states: int, endless: bool = False) -> None:
    size, place = len(axes.continuous), axes.model.loaded.place("target")
    hint = "'mhcli verify' and 'mhcli evidence' work on larger targets."
    if size not in MOST_STATES:
        limit = max(MOST_STATES)
        raise TooLarge(f"the target has {size:,} continuous dimensions, and quadrature reaches {limit}", place, hint)
    if states > MOST_STATES[size]:
        count = f"{states:,}" if states < 1e12 else f"about 2^{math.log2(states):,.0f}"
        beside = f" beside {size} continuous dimension{'s' * (size > 1)}" if size else ""
        cause = (
            f"an unbounded discrete support needs {count} or more" if endless else f"the target has {count} discrete"
        )
        raise TooLarge(f"{cause} states, and enumeration reaches {MOST_STATES[size]:,}{beside}", place, hint)


def _over(density: LogDensity, lower: Array, upper: Array, known: Array, seed: int) -> Integral:
    """The integral over a finite range of each discrete coordinate."""
    size, count, place = len(density.axes.continuous), count_states(lower, upper), density.model.loaded.place("target")
    cost = density.cost + 20 * len(density.tracked)
    if (points := count * first_points(size)) * cost > _MOST_OPS:
        raise TooLarge(f"the density is too costly to evaluate at the {points:,} points that it needs", place)
    if not size:
        found = enumerate_states(density, lower, upper)
        if found.log_evidence == -math.inf:
            raise InputError(
                "the density is zero at every state", place, "Check that the statements can hold together."
            )
        return found
    states = np.zeros((density.size, count))
    states[density.axes.discrete] = grid(lower, upper, np.arange(count))
    searches = int(np.clip(min(_SEARCH_OPS / (cost * _POINTS_A_SEARCH), 2048) / count, 8, None))
    bases = find_mode_bases(density, states, known, searches, np.random.default_rng(seed))
    budget = int(max(min(_POLISH_POINTS, _POLISH_OPS / cost), 2 * len(bases.states) * first_points(size)))
    found = Quadrature(density, bases).integrate(budget, Precision(density.model))
    # An estimate of error cannot see mass that every node has missed; a rule with other nodes may.
    _allow_for(found, Quadrature(density, bases, widening=0.73).integrate(budget // 3))
    if bases.crowded:
        found.warnings.append(f"The target has more than {MOST_MODES[size]} modes, and a narrow one may be missed.")
    return found


def _allow_for(found: Integral, other: Integral) -> float:
    """Raise the errors of one answer to its distance from another, and give the largest such distance."""
    with np.errstate(all="ignore"):
        gaps = np.fmax(abs(found.means - other.means), abs(found.sds - other.sds))
        gaps = np.nan_to_num(gaps / np.maximum(found.sds, 1e-8 * abs(found.means) + 1e-150))
    gap = abs(found.log_evidence - other.log_evidence)
    found.error, found.errors = max(found.error, gap), np.fmax(found.errors, gaps)
    found.evaluations += other.evaluations
    return max(gap, float(gaps.max()))


def _widening(density: LogDensity, lower: Array, upper: Array, known: Array, seed: int) -> Integral:
    """Double the range of the unbounded discrete coordinates until the answer stays the same."""
    seen, endless = known[density.axes.discrete], ~np.isfinite(upper - lower)
    low = np.where(endless, np.maximum(seen.min(axis=1) - 4, lower), lower)
    high = np.where(endless, np.minimum(seen.max(axis=1) + 4, upper), upper)
    found, change = None, math.inf
    while True:
        states = count_states(low, high)
        if found is not None and change < _ROUGH and states > MOST_STATES[len(density.axes.continuous)]:
            return found
        _check_size(density.axes, states, endless=True)
        before, found = found, _over(density, low, high, known, seed)
        if before is not None:
            noise = float(np.nanmax([1e-9, found.error, *found.errors]))
            if (change := _allow_for(found, before)) <= 2 * noise:
                return found
        span = high - low + 1
        low, high = np.maximum(low - span, lower), np.minimum(high + span, upper)

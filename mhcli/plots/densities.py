"""Histograms and kernel estimates, with the densities that are known drawn over them. All honour weights."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mhcli.arrays import Array
from mhcli.diagnostics.convergence import ess_bulk
from mhcli.plots.panel import ACCENT, GREY, INK, MAIN, PALE, Curve, Known, Panel, run_colours, say

_GRID_POINTS, _BINS = 512, 48
# A prior is shown whole if that leaves the draws at least this share of the axis.
_LEAST_SHARE = 1 / 8
# A Gaussian kernel is taken to end so many bandwidths out.
_REACH = 5
# The intervals of more runs than this are drawn thinner.
_FULL_WIDTH_INTERVALS = 6


def density(axes: Axes, panel: Panel) -> None:
    _draws(axes, panel, MAIN, {"color": PALE, "label": "draws"}, "kernel estimate")
    if panel.known.exact:
        panel.known.exact.draw(axes, "exact", ACCENT, "--")
    label = f"{100 * panel.settings.prob:g}% HPD interval"
    axes.plot(panel.hpd(), (0, 0), color=INK, linewidth=4, solid_capstyle="butt", label=label, zorder=5)
    _finish(axes, [panel], {"": panel.known})


def overlaid(axes: Axes, row: Sequence[Panel | None]) -> None:
    """One element in several runs, each in its own colour."""
    axes.set_title(next(panel.name for panel in row if panel))
    shown = [panel for panel in row if panel and panel.weights.any()]
    if any(panel.levels is None for panel in shown):
        # Probabilities and densities cannot share an axis.
        for each in shown:
            each.levels = None
    intervals = []
    for position, (panel, colour) in enumerate(zip(row, run_colours(len(row)), strict=True)):
        if panel is not None and panel.weights.any():
            _draws(axes, panel, colour, {"color": colour, "alpha": 0.2}, panel.run, (position, len(row)))
            intervals.append((panel.hpd(), colour))
    if not shown:
        say(axes, "no finite draws")
        return
    for curve in filter(None, (panel.known.exact for panel in shown)):
        curve.draw(axes, "exact", INK, "--")
    axes.plot([], [], color=GREY, linewidth=4, label=f"{100 * shown[0].settings.prob:g}% HPD interval")
    _finish(
        axes, shown, {panel.run if panel else str(k): panel.known if panel else Known() for k, panel in enumerate(row)}
    )
    _stack_intervals(axes, intervals)


def _stack_intervals(axes: Axes, intervals: Sequence[tuple[tuple[float, float], Any]]) -> None:
    """Each on a line of its own under the curves, since runs of one target would hide each other's."""
    thickness = min(1, _FULL_WIDTH_INTERVALS / len(intervals))
    step = 0.045 * thickness * axes.get_ylim()[1]
    for level, (ends, colour) in enumerate(intervals, start=1):
        axes.plot(ends, [-level * step] * 2, color=colour, linewidth=4 * thickness, solid_capstyle="butt")
    axes.set_ylim(bottom=-(len(intervals) + 1) * step)
    if len(ticks := axes.get_yticks()):
        axes.set_yticks(ticks[(ticks >= 0) & (ticks <= axes.get_ylim()[1])])


def known_alone(axes: Axes, specs: Mapping[str, Known]) -> None:
    for (name, known), colour in zip(specs.items(), run_colours(len(specs)), strict=True):
        if known.exact:
            known.exact.draw(axes, name, colour, "-")
    if any(known.exact for known in specs.values()):
        _finish(axes, [], specs)
    else:
        say(axes, "no finite values")


def _draws(
    axes: Axes, panel: Panel, colour: Any, fill: dict[str, Any], label: str, place: tuple[int, int] = (0, 1)
) -> None:
    """`place` is the run's position among several, and their number."""
    values, probabilities = panel.distribution
    if (levels := panel.levels) is not None:
        masses = np.bincount(np.searchsorted(levels, values), probabilities)
        width = (0.7 * np.diff(levels).min() if len(levels) > 1 else 0.1) / place[1]
        style: dict[str, Any] = {"color": PALE} if place[1] == 1 else {"color": colour, "alpha": 0.6, "label": label}
        axes.bar(
            levels + (place[0] - (place[1] - 1) / 2) * width, masses, width, edgecolor=colour, linewidth=0.8, **style
        )
        return
    low, high = panel.bulk
    masses, edges = np.histogram((values - low) / (high - low), _BINS, (0, 1), weights=probabilities)
    axes.stairs(masses * _BINS / (high - low), low + edges * (high - low), fill=True, **fill)
    size = np.fmax(ess_bulk(panel.values[..., None])[0], 500) / (len(values) * np.sum(probabilities**2))
    estimate = estimate_density(values, probabilities, low, high, size, panel.settings.bandwidth)
    axes.plot(*estimate, color=colour, label=label)


def _finish(axes: Axes, panels: Sequence[Panel], runs: Mapping[str, Known]) -> None:
    """Add the priors, and set the axes so that neither a vague nor a sharp one hides the rest."""
    curves = [known.exact for known in runs.values() if known.exact]
    levels = [panel.levels for panel in panels] + [curve.x if curve.is_discrete else None for curve in curves]
    ends = [end for curve in curves for end in curve.span]
    for panel in panels:
        reach = 2 * (panel.settings.bandwidth or 0)
        ends += panel.settings.marks
        ends += [panel.bulk[0] - reach, panel.bulk[1] + reach] if panel.levels is None else [*panel.levels[[0, -1]]]
    for mark in panels[0].settings.marks if panels else ():
        axes.axvline(mark, color=GREY, linewidth=1, linestyle="-.", label=f"{mark:g}")
    low, high, top = min(ends), max(ends), axes.get_ylim()[1]
    priors = {name: known.prior for name, known in runs.items() if known.prior}
    are_alike = all(_are_alike(each, next(iter(priors.values()))) for each in priors.values())
    for name, colour in zip(runs, run_colours(len(runs)), strict=True):
        if name in priors and (not are_alike or name == next(iter(priors))):
            priors[name].draw(axes, "prior" if are_alike else f"prior, {name}", GREY if are_alike else colour, ":")
    if priors:
        ends += [end for curve in priors.values() for end in curve.span]
        is_wide = high - low < _LEAST_SHARE * (max(ends) - min(ends))
        room = (high - low) / 2 if is_wide else np.inf
        low, high = max(min(ends), low - room), min(max(ends), high + room)
        heights = [curve.density[(low <= curve.x) & (curve.x <= high)].max(initial=0) for curve in priors.values()]
        top = max(top, min(1.05 * max(heights), 3 * top))
    if all(each is not None for each in levels):
        marks = np.unique(np.concatenate([each for each in levels if each is not None]))
        if len(marks) <= 6 and not priors:
            axes.set_xticks(marks, [f"{level:.4g}" for level in marks])
        margin = max(0.6 * np.diff(marks).min() if len(marks) > 1 else 0.5, 0.02 * (high - low))
        axes.set_ylabel("probability")
    else:
        margin = 0.02 * (high - low)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
    axes.set(xlim=(low - margin, high + margin), ylim=(-0.03 * top, top))


def _are_alike(one: Curve, other: Curve) -> bool:
    """To the eye. Their points, and any estimate's errors, differ."""
    gaps = (abs(np.interp(a.x, b.x, b.density, 0, 0) - a.density) for a, b in ((one, other), (other, one)))
    return all(np.quantile(gap, 0.98) < 0.03 * one.density.max() for gap in gaps)


def estimate_density(
    values: Array, probabilities: Array, low: float, high: float, size: float, given: float | None = None
) -> tuple[Array, Array]:
    """Points from `low` to `high` and the density there. `size` is the number of independent draws they are worth.

    A bandwidth that is `given` gives the plain estimate, the mean of a Gaussian kernel at each draw, a little further.
    """
    if given is not None:
        return _plain_estimate(values, probabilities, low - _REACH * given, high + _REACH * given, given)
    positions = (values - low) / (high - low)
    masses = np.histogram(positions, _GRID_POINTS, (0, 1), weights=probabilities)[0]
    grid = (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
    # Mirroring at both ends keeps the density from sagging at a bound, such as a variance's zero.
    spectrum = np.fft.rfft(np.concatenate((masses, masses[::-1])))
    frequencies = np.pi * np.arange(len(spectrum))

    def smoothed(bandwidth: float, derivative: int = 0) -> Array:
        damping = frequencies**derivative * np.exp(-0.5 * (frequencies * bandwidth) ** 2)
        return np.fft.irfft(spectrum * damping)[:_GRID_POINTS] * _GRID_POINTS

    # Silverman's rule blurs separate modes, so it only starts a search for the width that suits the curvature.
    spread = np.sqrt(np.cov(grid, aweights=masses + 1e-300, ddof=0))
    bandwidth = max(float(1.06 * spread * size**-0.2), 1 / _GRID_POINTS)
    # A spike of repeated values would shrink it without end.
    narrowest = max(bandwidth / 5, 1 / _GRID_POINTS)
    for _ in range(4):
        roughness = np.mean(smoothed(1.2 * bandwidth, derivative=2) ** 2)
        suited = (2 * np.sqrt(np.pi) * size * roughness) ** -0.2
        bandwidth = float(np.clip(suited, narrowest, bandwidth))
    return low + grid * (high - low), np.maximum(smoothed(bandwidth), 0) / (high - low)


def _plain_estimate(values: Array, probabilities: Array, low: float, high: float, width: float) -> tuple[Array, Array]:
    points = int(np.clip(16 * (high - low) / width, _GRID_POINTS, 2**14))
    masses = np.histogram((values - low) / (high - low), points, (0, 1), weights=probabilities)[0]
    step = (high - low) / points
    reach = min(int(_REACH * width / step), (points - 1) // 2)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) * step / width) ** 2)
    return low + (np.arange(points) + 0.5) * step, np.convolve(masses, kernel / (kernel.sum() * step), "same")

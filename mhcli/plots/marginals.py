"""Plots of what the draws say about the target. All honour weights."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhcli.arrays import Array
from mhcli.diagnostics.convergence import ess_bulk
from mhcli.plots.panel import ACCENT, INK, MAIN, PALE, Panel, say

_PAIR_POINTS = 3000
_GRID_POINTS = 512


def density(axes: Axes, panel: Panel) -> None:
    values, probabilities = panel.distribution
    if (levels := panel.levels) is not None:
        masses = np.bincount(np.searchsorted(levels, values), probabilities)
        width = 0.7 * np.diff(levels).min() if len(levels) > 1 else 0.1
        axes.bar(levels, masses, width, color=PALE, edgecolor=MAIN, linewidth=0.8)
        if len(levels) <= 6:
            axes.set_xticks(levels, [f"{level:.4g}" for level in levels])
        if len(levels) == 1:
            axes.set_xlim(levels[0] - 0.5, levels[0] + 0.5)
        axes.set_ylabel("probability")
    else:
        low, high = panel.bulk
        masses, edges = np.histogram((values - low) / (high - low), 48, (0, 1), weights=probabilities)
        axes.stairs(masses * 48 / (high - low), low + edges * (high - low), fill=True, color=PALE, label="draws")
        size = np.fmax(ess_bulk(panel.values[..., None])[0], 500) / (len(values) * np.sum(probabilities**2))
        axes.plot(*estimate_density(values, probabilities, low, high, size), color=MAIN, label="kernel estimate")
        axes.set(yticks=[], xlim=(low - 0.02 * (high - low), high + 0.02 * (high - low)))
        axes.spines["left"].set_visible(False)
    if panel.curve is not None:
        marks = {"linestyle": "--"} if levels is None else {"linestyle": "", "marker": "o"}
        axes.plot(panel.curve.x, panel.curve.density, color=ACCENT, label=panel.curve.label, **marks)  # type: ignore[arg-type]
    label = f"{100 * panel.prob:g}% HPD interval"
    axes.plot(panel.hpd(), (0, 0), color=INK, linewidth=4, solid_capstyle="butt", label=label, zorder=5)
    axes.set_ylim(bottom=-0.03 * axes.get_ylim()[1])


def forest(figure: Figure, panels: Sequence[Panel]) -> None:
    figure.set_size_inches(8, 1.1 + 0.26 * len(panels))
    axes = figure.subplots()
    rows = [row for row, panel in enumerate(panels) if panel.weights.any()]
    if rows:
        prob = panels[0].prob
        shares = ((1 - prob) / 2, 0.25, 0.5, 0.75, (1 + prob) / 2)
        low, lower, median, upper, high = np.array([[panels[row].quantile(p) for row in rows] for p in shares])
        axes.hlines(rows, low, high, color=MAIN, linewidth=1.2, label=f"{100 * prob:g}% interval")
        axes.hlines(rows, lower, upper, color=MAIN, linewidth=4, label="50% interval")
        axes.plot(median, rows, "o", color="white", markeredgecolor=INK, markersize=5, label="median")
        if low.min() < 0 < high.max():
            axes.axvline(0, color="#8c959f", linewidth=0.7, zorder=0)
    axes.set_yticks(range(len(panels)), [panel.name for panel in panels])
    axes.set_ylim(len(panels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", color="#eaeef2")
    axes.set_axisbelow(True)
    axes.spines["left"].set_visible(False)


def pairs(figure: Figure, panels: Sequence[Panel], divergent: Array | None) -> None:
    """Each element's histogram, and below these a cloud of draws for each pair, picked by weight."""
    count = len(panels)
    side = max(5, 1.9 * count)
    figure.set_size_inches(side, side)
    grid = figure.add_gridspec(count, count)
    for row, panel in enumerate(panels):
        for column, other in enumerate(panels[: row + 1]):
            axes = figure.add_subplot(grid[row, column])
            if not (panel.weights.any() and other.weights.any()):
                say(axes, "no finite draws")
            elif row == column:
                masses, edges = np.histogram(panel.distribution[0], 30, _padded(panel), weights=panel.distribution[1])
                axes.stairs(masses, edges, fill=True, color=PALE)
                axes.set(xlim=_padded(panel), yticks=[])
                axes.spines["left"].set_visible(False)
            else:
                _cloud(axes, other, panel, divergent)
            axes.locator_params(nbins=4)
            axes.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
            axes.set(xlabel=other.name * (row == count - 1), ylabel=panel.name * (column == 0 and row > 0))


def _cloud(axes: Axes, across: Panel, up: Panel, divergent: Array | None) -> None:
    mass = np.minimum(across.weights, up.weights).cumsum()
    points = min(_PAIR_POINTS, len(mass))
    picks = np.searchsorted(mass, (np.arange(points) + 0.5) / points * mass[-1])
    x, y = across.values.ravel(), up.values.ravel()
    axes.plot(x[picks], y[picks], ".", color=MAIN, markersize=2.5, markeredgewidth=0, alpha=0.35, rasterized=True)
    if divergent is not None and divergent.any():
        marked = np.flatnonzero(divergent)[:_PAIR_POINTS]
        axes.plot(x[marked], y[marked], ".", color=ACCENT, markersize=4, label="divergence", rasterized=True)
    axes.set(xlim=_padded(across), ylim=_padded(up))


def _padded(panel: Panel) -> tuple[float, float]:
    low, high = panel.bulk
    return low - 0.05 * (high - low), high + 0.05 * (high - low)


def estimate_density(values: Array, probabilities: Array, low: float, high: float, size: float) -> tuple[Array, Array]:
    """Points from `low` to `high` and the density there. `size` is the number of independent draws they are worth."""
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

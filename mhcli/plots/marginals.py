"""Plots of several elements at once: their intervals, and their pairs. Both honour weights."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from mhcli.arrays import Array
from mhcli.plots.panel import ACCENT, INK, MAIN, PALE, Panel, say

_PAIR_POINTS = 6000
# By the element's whole name.
Ranges = Mapping[str, tuple[float, float]]


def forest(figure: Figure, panels: Sequence[Panel], by_run: bool) -> None:
    figure.set_size_inches(8, 1.1 + 0.26 * len(panels))
    axes = figure.subplots()
    rows = [row for row, panel in enumerate(panels) if panel.weights.any()]
    if rows:
        prob = panels[0].settings.prob
        shares = ((1 - prob) / 2, 0.25, 0.5, 0.75, (1 + prob) / 2)
        low, lower, median, upper, high = np.array([[panels[row].quantile(p) for row in rows] for p in shares])
        axes.hlines(rows, low, high, color=MAIN, linewidth=1.2, label=f"{100 * prob:g}% interval")
        axes.hlines(rows, lower, upper, color=MAIN, linewidth=4, label="50% interval")
        axes.plot(median, rows, "o", color="white", markeredgecolor=INK, markersize=5, label="median")
        if low.min() < 0 < high.max():
            axes.axvline(0, color="#8c959f", linewidth=0.7, zorder=0)
    axes.set_yticks(range(len(panels)), [panel.name + f", {panel.run}" * by_run for panel in panels])
    axes.set_ylim(len(panels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", color="#eaeef2")
    axes.set_axisbelow(True)
    axes.spines["left"].set_visible(False)


def pairs(figure: Figure, runs: Sequence[tuple[Sequence[Panel], Array | None]]) -> None:
    """For each run, its panels and its divergences. The runs stand side by side, on the same axes."""
    side, ranges = max(5, 1.9 * max(len(panels) for panels, _ in runs)), dict[str, tuple[float, float]]()
    for panel in (panel for panels, _ in runs for panel in panels if panel.weights.any()):
        low, high = panel.bulk
        ends = [low - 0.05 * (high - low), high + 0.05 * (high - low), *ranges.get(panel.element, ())]
        ranges[panel.element] = min(ends), max(ends)
    columns = min(len(runs), 3)
    rows = -(-len(runs) // columns)
    figure.set_size_inches(side * columns, side * rows)
    parts = np.ravel(figure.subfigures(rows, columns, squeeze=False)) if runs[1:] else [figure]
    for part, (panels, divergent) in zip(parts, runs, strict=False):
        _triangle(part, panels, divergent, ranges)
        if runs[1:]:
            part.suptitle(panels[0].run, fontweight="bold", fontsize=10)


def _triangle(figure: FigureBase, panels: Sequence[Panel], divergent: Array | None, ranges: Ranges) -> None:
    """Each element's histogram, and below these a cloud of draws for each pair, picked by weight."""
    count = len(panels)
    grid = figure.add_gridspec(count, count)
    for row, panel in enumerate(panels):
        for column, other in enumerate(panels[: row + 1]):
            axes = figure.add_subplot(grid[row, column])
            if not (panel.weights.any() and other.weights.any()):
                say(axes, "no finite draws")
            elif row == column:
                values, probabilities = panel.distribution
                axes.stairs(
                    *np.histogram(values, 30, ranges[panel.element], weights=probabilities), fill=True, color=PALE
                )
                axes.set(xlim=ranges[panel.element], yticks=[])
                axes.spines["left"].set_visible(False)
            else:
                _cloud(axes, other, panel, divergent, _PAIR_POINTS if count == 2 else _PAIR_POINTS // 2)
                axes.set(xlim=ranges[other.element], ylim=ranges[panel.element])
            axes.locator_params(nbins=4)
            axes.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
            axes.set(xlabel=other.name * (row == count - 1), ylabel=panel.name * (column == 0 and row > 0))


def _cloud(axes: Axes, across: Panel, up: Panel, divergent: Array | None, most: int) -> None:
    mass = np.minimum(across.weights, up.weights).cumsum()
    points = min(most, len(mass))
    picks = np.searchsorted(mass, (np.arange(points) + 0.5) / points * mass[-1])
    x, y = across.values.ravel(), up.values.ravel()
    axes.plot(x[picks], y[picks], ".", color=MAIN, markersize=2.5, markeredgewidth=0, alpha=0.35, rasterized=True)
    if divergent is not None and divergent.any():
        marked = np.flatnonzero(divergent)[:most]
        axes.plot(x[marked], y[marked], ".", color=ACCENT, markersize=4, label="divergence", rasterized=True)

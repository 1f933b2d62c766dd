"""Each pair of elements: a cloud of draws with its contours. Both honour weights."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from mhcli.arrays import Array
from mhcli.plots.panel import ACCENT, INK, MAIN, PALE, Panel, say

_PAIR_POINTS = 4000
# The shares of the mass that the contours enclose, from the outside in.
SHARES = (0.9, 0.5)
_BINS, _FEWEST_DRAWS, _MOST_DRAWS = 96, 200, 50_000
# A contour shows every wiggle, so it is smoothed as if for no more draws than this.
_SMOOTH_AS = 1500
# By the element's whole name.
Ranges = Mapping[str, tuple[float, float]]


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
                axes.set_title(panel.name)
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
    axes.plot(x[picks], y[picks], ".", color=MAIN, markersize=2.5, markeredgewidth=0, alpha=0.25, rasterized=True)
    if across.levels is None and up.levels is None:
        _contours(axes, across, up)
    if divergent is not None and divergent.any():
        marked = np.flatnonzero(divergent)[:most]
        axes.plot(x[marked], y[marked], ".", color=ACCENT, markersize=4, label="divergence", rasterized=True)


def _contours(axes: Axes, across: Panel, up: Panel) -> None:
    """The density is estimated with the slope taken out, or smoothing would fatten a narrow ridge."""
    from scipy.ndimage import gaussian_filter, map_coordinates

    sample = slice(None, None, across.weights.size // _MOST_DRAWS | 1)
    weights = np.minimum(across.weights, up.weights).ravel()[sample]
    kept = weights > 0
    if not (size := weights.sum() ** 2 / np.square(weights).sum()) >= _FEWEST_DRAWS:
        return
    size = min(size, _SMOOTH_AS)
    # In units of the plot, so that no square overflows.
    x, y = (
        (panel.values.ravel()[sample][kept] - panel.bulk[0]) / (panel.bulk[1] - panel.bulk[0]) for panel in (across, up)
    )
    weights = weights[kept] / weights[kept].sum()
    inside = weights * ((np.abs(x - 0.5) <= 0.5) & (np.abs(y - 0.5) <= 0.5))
    covariance = np.cov(x.clip(0, 1), y.clip(0, 1), aweights=inside + 1e-300, ddof=0)
    slope = covariance[0, 1] / covariance[0, 0]
    points = np.stack([x, y - slope * x])
    low, lower, upper, high = np.quantile(points, [0.001, 0.16, 0.84, 0.999], axis=1)
    low, high = np.maximum(low, lower - 3 * (upper - lower)), np.minimum(high, upper + 3 * (upper - lower))
    if not (high - low > 1e-9).all():
        return
    cells = (points.T - low) / (high - low) * _BINS
    masses = np.histogramdd(cells, _BINS, [(0, _BINS)] * 2, weights=weights)[0]
    # Scott's rule. Mirroring at the edges keeps the density from sagging at a bound.
    density = gaussian_filter(masses, (upper - lower) / 2 * size ** (-1 / 6) / (high - low) * _BINS, mode="reflect")
    heights = map_coordinates(density, cells.T - 0.5, order=1, mode="nearest") * ((cells >= 0) & (cells <= _BINS)).all(
        1
    )
    order = np.argsort(-heights)
    levels = heights[order][np.searchsorted(weights[order].cumsum(), SHARES)]
    if not 0 < levels[0] < levels[1]:
        return
    first, second = np.meshgrid(*(low + (np.arange(_BINS)[:, None] + 0.5) / _BINS * (high - low)).T, indexing="ij")
    grid = [
        panel.bulk[0] + own * (panel.bulk[1] - panel.bulk[0])
        for panel, own in ((across, first), (up, second + slope * first))
    ]
    axes.contour(*grid, density, levels, colors=INK, linewidths=(0.7, 1.2))
    axes.plot([], [], color=INK, linewidth=1, label=f"contours of {SHARES[1]:.0%} and {SHARES[0]:.0%}")

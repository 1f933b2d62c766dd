"""Plots of how the chains move."""

import math

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from mhcli.arrays import Array
from mhcli.diagnostics.convergence import autocovariance, standardise
from mhcli.plots.marginals import estimate_density
from mhcli.plots.panel import ACCENT, INK, PALE, Panel, say

_LINE_POINTS = 1000
_RANK_BINS = 20
_SNAPSHOTS = 6
_SNAPSHOT_DRAWS = 400


def trace(axes: Axes, panel: Panel) -> None:
    width = 0.5 if len(panel.draw_numbers) > 300 else 0.9
    for row, style in panel.chain_styles():
        axes.plot(*_outline(panel.draw_numbers, panel.values[row]), linewidth=width, alpha=0.7, **style)
    axes.margins(x=0)


def _outline(x: Array, y: Array) -> tuple[Array, Array]:
    """A long line as the lows and highs of short stretches, so that no spike is lost."""
    if len(y) <= 2 * _LINE_POINTS:
        return x, y
    starts = np.linspace(0, len(y), _LINE_POINTS, endpoint=False).astype(int)
    return np.repeat(x[starts], 2), np.column_stack((np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts))).ravel()


def running_mean(axes: Axes, panel: Panel) -> None:
    centre = panel.quantile(0.5)
    totals = np.nan_to_num((panel.values - centre) * panel.weights)
    step = math.ceil(len(panel.draw_numbers) / _LINE_POINTS)
    means = []
    for row, style in panel.chain_styles():
        means.append(centre + (totals[row].cumsum() / panel.weights[row].cumsum())[::step])
        axes.plot(panel.draw_numbers[::step], means[-1], linewidth=1, **style)
    axes.axhline(centre + totals.sum() / panel.weights.sum(), color=INK, linestyle="--", linewidth=1, label="all")
    # The first few means swing widely, and would flatten the rest.
    settled = np.array(means)[:, len(means[0]) // 25 :]
    if (low := np.nanmin(settled)) < (high := np.nanmax(settled)):
        axes.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))
    axes.margins(x=0)


def acf(axes: Axes, panel: Panel) -> None:
    ordered, draws = panel.distribution[0], panel.values.shape[1]
    if ordered[0] == ordered[-1] or draws < 4:
        say(axes, "constant" if draws >= 4 else "too few draws")
        return
    series = standardise(np.nan_to_num(panel.values[panel.shown_chains], nan=panel.quantile(0.5))[:, None])[0]
    most = min(draws // 2, 2000)
    covariances = autocovariance(series, series.mean(axis=2), most)[:, :most]
    correlations = covariances / covariances[:, :1]
    faded = np.flatnonzero(np.abs(np.nanmean(correlations, axis=0)) < 0.05)
    count = min(max(2 * faded[0], 20), most) if len(faded) else most
    lags = panel.draw_numbers[:count] - panel.draw_numbers[0]
    axes.axhspan(-2 / math.sqrt(draws), 2 / math.sqrt(draws), color=PALE, linewidth=0, label="noise if independent")
    for values, (_, style) in zip(correlations, panel.chain_styles(), strict=True):
        axes.plot(lags, values[:count], linewidth=1, **style)
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.margins(x=0)


def rank(axes: Axes, panel: Panel) -> None:
    """Each chain's histogram of its draws' ranks among all chains: flat when the chains agree."""
    ordered = np.sort(panel.values[np.isfinite(panel.values)])
    # Tied draws are spread evenly over their ranks, which keeps a discrete variable's histogram flat too.
    generator = np.random.default_rng(0)
    heights = []
    for row in panel.shown_chains:
        values = panel.values[row][np.isfinite(panel.values[row])]
        first, last = np.searchsorted(ordered, values), np.searchsorted(ordered, values, side="right")
        ranks = (first + generator.random(len(values)) * (last - first)) / len(ordered)
        heights.append(np.histogram(ranks, _RANK_BINS, (0, 1))[0] * _RANK_BINS / max(len(values), 1))
    unit = 0.9 / max(np.max(heights), 1.5)
    for level, (height, (_, style)) in enumerate(zip(heights, panel.chain_styles(), strict=True)):
        edges = np.linspace(0, 1, _RANK_BINS + 1)
        axes.stairs(level + unit * height, edges, baseline=level, fill=True, color=style["color"], alpha=0.85)
        axes.axhline(level + unit, color=INK, linestyle=":", linewidth=0.7)
    axes.set_yticks(np.arange(len(heights)) + 0.35, panel.chain_numbers[panel.shown_chains])
    axes.tick_params(axis="y", length=0)
    axes.set(xlim=(0, 1), ylim=(0, len(heights)), ylabel="chain")


def evolution(axes: Axes, panel: Panel) -> None:
    """The distribution across chains at successive draws. With few chains, each pools the draws that follow it."""
    chains, draws = panel.values.shape
    window = min(math.ceil(_SNAPSHOT_DRAWS / chains), max(draws // _SNAPSHOTS, 1))
    if window == 1:
        starts = np.unique(np.rint(np.geomspace(1, draws, _SNAPSHOTS)).astype(int) - 1)
    else:
        starts = np.linspace(0, draws - window, _SNAPSHOTS).astype(int)
    spans = [slice(start, start + window) for start in starts]
    spans = [span for span in spans if panel.weights[:, span].any()]
    everything = panel.distribution[0]
    ranges = [np.nanquantile(panel.values[:, span], (0.05, 0.95)) for span in spans]
    low, high = min([panel.bulk[0], *(r[0] for r in ranges)]), max([panel.bulk[1], *(r[1] for r in ranges)])
    margin = 0.1 * (high - low)
    low, high = max(low - margin, min(low, everything[0])), min(high + margin, max(high, everything[-1]))
    peaks = []
    for span, colour in zip(spans, matplotlib.colormaps["viridis"](np.linspace(0.85, 0, len(spans))), strict=True):
        kept = panel.weights[:, span] > 0
        values, weights = panel.values[:, span][kept], panel.weights[:, span][kept] / panel.weights[:, span].sum()
        numbers = panel.draw_numbers[span]
        label = f"draw {numbers[0]:,}" if window == 1 else f"draws {numbers[0]:,}–{numbers[-1]:,}"
        if panel.levels is None:
            x, y = estimate_density(values, weights, low, high, min(len(values), _SNAPSHOT_DRAWS))
        else:
            x, y = panel.levels, np.bincount(np.searchsorted(panel.levels, values), weights, len(panel.levels))
        axes.plot(x, y, color=colour, linewidth=1.4, marker="" if panel.levels is None else "o", label=label)
        peaks.append(y.max())
    if panel.curve is not None:
        axes.plot(panel.curve.x, panel.curve.density, color=ACCENT, linestyle="--", label=panel.curve.label)
        axes.set_xlim(low, high)
    # Chains that start at one point make a spike, which would flatten the later curves.
    axes.set_ylim(0, 1.05 * min(max(peaks), 3 * np.median(peaks)) if peaks else 1)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)

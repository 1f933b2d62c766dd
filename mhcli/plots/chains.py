"""Plots of how the chains move."""

import math
from dataclasses import replace

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from mhcli.arrays import Array
from mhcli.diagnostics.convergence import autocovariance, standardise
from mhcli.plots.densities import estimate_density
from mhcli.plots.loading import Run
from mhcli.plots.panel import ACCENT, INK, PALE, Panel, Settings, Snapshot, say

_LINE_POINTS = 1000
_RANK_BINS = 20
_SNAPSHOTS = 6
_SNAPSHOT_DRAWS = 400
_CROWDED, _STRETCHES = 2400, 50
_SHADE, _DRAWS = "#eef0f3", "#cfd5dc"


def trace(axes: Axes, panel: Panel) -> None:
    """Many dense lines in colour would mix to mud. So they are grey, and each chain's local mean has the colour."""
    parts = [part for part in (panel.burn_in, panel) if part]
    numbers = np.concatenate([part.draw_numbers for part in parts])
    is_crowded = is_crowded_trace(panel)
    for position, (row, style) in enumerate(panel.chain_styles()):
        outlines = [_outline(part.draw_numbers, part.values[row]) for part in parts]
        x, y = map(np.concatenate, zip(*outlines, strict=True))
        if is_crowded:
            axes.plot(x, y, linewidth=0.6, color=_DRAWS, zorder=1, label=None if position else "draws")
            values = np.concatenate([part.values[row] for part in parts])
            axes.plot(*_local_mean(numbers, values, panel.burn_in is not None), linewidth=1, **style)
        else:
            axes.plot(x, y, linewidth=0.5 if len(numbers) > 600 else 0.9, alpha=0.9, **style)
    _shade_burn_in(axes, panel)
    axes.margins(x=0)


def is_crowded_trace(panel: Panel) -> bool:
    length = sum(len(part.draw_numbers) for part in (panel.burn_in, panel) if part)
    return len(panel.shown_chains) > 1 and length * len(panel.shown_chains) > _CROWDED


def _local_mean(x: Array, y: Array, has_start: bool) -> tuple[Array, Array]:
    """Of about a fiftieth of the chain. Near a stored start the stretches are shorter, to show the way in."""
    edges = np.linspace(0, len(y), _STRETCHES + 1).astype(int)
    if has_start:
        edges = np.append(edges, 2 ** np.arange(int(edges[1]).bit_length()))
    starts = np.unique(edges)[:-1]
    counts = np.add.reduceat(np.isfinite(y).astype(float), starts)
    middles = np.add.reduceat(x.astype(float), starts) / np.diff(starts, append=len(y))
    return middles, np.add.reduceat(np.nan_to_num(y) / len(y), starts) * (len(y) / counts)


def _shade_burn_in(axes: Axes, panel: Panel, first: int = 0) -> None:
    if panel.burn_in is not None and panel.burn_in.draw_numbers[-1] > first:
        axes.axvspan(first, panel.burn_in.draw_numbers[-1], color=_SHADE, linewidth=0, zorder=0, label="burn-in")


def _outline(x: Array, y: Array) -> tuple[Array, Array]:
    """A long line as the lows and highs of short stretches, so that no spike is lost."""
    if len(y) <= 2 * _LINE_POINTS:
        return x, y
    starts = np.linspace(0, len(y), _LINE_POINTS, endpoint=False).astype(int)
    return np.repeat(x[starts], 2), np.column_stack((np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts))).ravel()


def running_mean(axes: Axes, panel: Panel) -> None:
    """It takes in a stored burn-in, as the ergodic theorem does. The line for all chains is of the draws alone."""
    centre, before, is_log = panel.quantile(0.5), panel.burn_in, panel.settings.log_x
    numbers, values, weights = panel.draw_numbers, panel.values[panel.shown_chains], panel.weights[panel.shown_chains]
    if before is not None:
        numbers = np.concatenate([before.draw_numbers[1:], numbers])
        values = np.hstack([before.values[panel.shown_chains, 1:], values])
        # A thinned draw stands for the iterations since the last.
        weights = np.hstack([before.weights[panel.shown_chains, 1:], weights]) * np.diff(numbers, prepend=0)
    elif is_log:
        numbers = numbers + 1
    spaced = (np.geomspace if is_log else np.linspace)(1, len(numbers), min(len(numbers), _LINE_POINTS) * (1 + is_log))
    points = np.unique(np.rint(spaced).astype(int) - 1)
    means = centre + (np.nan_to_num((values - centre) * weights).cumsum(axis=1) / weights.cumsum(axis=1))[:, points]
    for own, (_, style) in zip(means, panel.chain_styles(), strict=True):
        axes.plot(numbers[points], own, linewidth=1, **style)
    overall = centre + np.nan_to_num((panel.values - centre) * panel.weights).sum() / panel.weights.sum()
    axes.axhline(overall, color=INK, linestyle="--", linewidth=1, label="all draws")
    if panel.known.mean is not None:
        axes.axhline(panel.known.mean, color=ACCENT, linestyle=":", linewidth=1.8, label="exact")
    # Unless the start is the point, the first few means would only flatten the rest.
    shown = [means if before or is_log or panel.known.mean is not None else means[:, len(points) // 25 :]]
    shown += [before.values[panel.shown_chains, 0]] if before else []
    ends = np.concatenate([*map(np.ravel, shown), [overall, overall if panel.known.mean is None else panel.known.mean]])
    if (low := np.nanmin(ends)) < (high := np.nanmax(ends)):
        axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    _shade_burn_in(axes, panel, int(is_log))
    axes.set_xscale("log" if is_log else "linear")
    if is_log:
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_minor_formatter("")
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


def with_iterations(run: Run, settings: Settings) -> Settings:
    """Where none are asked for, and many chains have a stored burn-in: some from the whole of their paths."""
    if settings.at or (before := run.draws.burn_in) is None or run.draws.chains < _SNAPSHOT_DRAWS:
        return settings
    stored = np.concatenate([np.arange(1, before.draws), run.iterations(np.arange(run.draws.draws))])
    chosen = stored[np.unique(np.rint(np.geomspace(1, len(stored), _SNAPSHOTS)).astype(int) - 1)]
    return replace(settings, at=chosen.tolist())


def _usual_snapshots(panel: Panel) -> list[Snapshot]:
    """With few chains, each pools the draws that follow it."""
    chains, draws = panel.values.shape
    window = min(math.ceil(_SNAPSHOT_DRAWS / chains), max(draws // _SNAPSHOTS, 1))
    if window == 1:
        starts = np.unique(np.rint(np.geomspace(1, draws, _SNAPSHOTS)).astype(int) - 1)
    else:
        starts = np.linspace(0, draws - window, _SNAPSHOTS).astype(int)
    found = []
    for span in (slice(start, start + window) for start in starts):
        numbers = panel.draw_numbers[span]
        label = f"draw {numbers[0]:,}" if window == 1 else f"draws {numbers[0]:,}–{numbers[-1]:,}"
        found.append(Snapshot(label, panel.values[:, span], panel.weights[:, span]))
    return found


def evolution(axes: Axes, panel: Panel) -> None:
    """The distribution across chains at successive iterations."""
    snapshots = [each for each in panel.snapshots or _usual_snapshots(panel) if each.weights.any()]
    exact, everything = panel.known.exact, [panel.distribution[0][[0, -1]], *(each.values for each in snapshots)]
    ends = np.array([panel.bulk, *(np.nanquantile(each.values, (0.01, 0.99)) for each in snapshots)])
    low, high = ends.min(), ends.max()
    least, most = min(map(np.nanmin, everything)), max(map(np.nanmax, everything))
    low, high = max(low - 0.1 * (high - low), min(low, least)), min(high + 0.1 * (high - low), max(high, most))
    levels = None if panel.levels is None else np.unique(np.concatenate([panel.levels, *map(np.ravel, everything)]))
    peaks = []
    for each, colour in zip(
        snapshots, matplotlib.colormaps["viridis"](np.linspace(0.85, 0, len(snapshots))), strict=True
    ):
        values, weights = each.values[each.weights > 0], each.weights[each.weights > 0] / each.weights.sum()
        if levels is None:
            size = min(len(values), _SNAPSHOT_DRAWS * (5 if panel.snapshots else 1))
            x, y = estimate_density(values, weights, low, high, size, panel.settings.bandwidth)
        else:
            x, y = levels, np.bincount(np.searchsorted(levels, values), weights, len(levels))
        axes.plot(x, y, color=colour, linewidth=1.4, marker="" if levels is None else "o", label=each.label)
        peaks.append(y.max())
    # Chains that start at one point make a spike, which would flatten the later curves.
    top = min(max(peaks), 3 * np.median(peaks)) if peaks else 1
    if exact is not None:
        exact.draw(axes, "exact", ACCENT, "--")
        top = max(top, min(exact.density.max(), 3 * top))
    axes.set_ylim(0, 1.05 * top)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)

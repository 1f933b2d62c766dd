"""The data beside its replicates."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from mhcli.arrays import Array
from mhcli.plots.outcomes import Stretch, bin_means, bins_of, evenly, mark_values, recorded
from mhcli.plots.panel import INK, LARGEST, MAIN, PALE, Plot, house_style, run_colours, say, title

_CURVES, _STEPS, _INTERVALS, _MOST_BARS = 40, 400, 250, 30
_MOST_ROUNDS, _SETTLED = 2000, 1e-7
_FEWEST_FOR_A_DENSITY = 15


class Replicated(NamedTuple):
    """The ends between which each observed value lies, and an equally weighted replicate of them all in each row."""

    lower: Array
    upper: Array
    replicates: Array
    # The names of its outcomes, if they are categories.
    categories: Sequence[str] = ()


def ppc_figure(responses: Mapping[str, Replicated], prob: float = 0.9) -> tuple[Figure, str]:
    """For each response, its distribution and a check value by value; and a caption."""
    with house_style():
        figure, parts = Plot((10, 0.3 + 3.1 * len(responses))), ["The data should look like one more replicate."]
        for (name, each), row in zip(responses.items(), figure.subplots(len(responses), 2, squeeze=False), strict=True):
            usable = each._replace(replicates=each.replicates[(np.abs(each.replicates) < LARGEST).all(axis=1)])
            if not len(usable.replicates):
                for axes in row:
                    say(axes, f"no replicate of {title(name)} is finite")
                continue
            remarks = _row(row[0], row[1], title(name), usable, prob)
            if lost := len(each.replicates) - len(usable.replicates):
                remarks.append(f"{lost:,} replicates with an infinite or undefined value are left out.")
            parts += [f"{name}:"] * (len(responses) > 1) + remarks
    return figure, " ".join(parts)


def _row(left: Axes, right: Axes, name: str, values: Replicated, prob: float) -> list[str]:
    (lower, upper, replicates, categories), remarks = values, []
    ends, seen = [(1 - prob) / 2, (1 + prob) / 2], recorded(lower, upper)
    censored, is_integer = int((lower < upper).sum()), bool((replicates % 1 == 0).all() and (seen % 1 == 0).all())
    if categories and not censored:
        _frequencies(left, name, np.arange(len(categories) + 1), values, ends)
        left.set_xticks(np.arange(len(categories)), [*map(title, categories)], rotation=90 * (len(categories) > 7))
        _calibration(right, name, values, ends)
        return ["On the right, rows with a similar probability are pooled. Most dots should lie on their bars."]
    # Weibull's quantiles leave the right share outside even where the replicates are few.
    method: Literal["inverted_cdf", "weibull"] = "inverted_cdf" if is_integer else "weibull"
    low, middle, high = np.quantile(replicates, [ends[0], 0.5, ends[1]], axis=0, method=method)
    reach = np.quantile(replicates[:_CURVES], [0.02, 0.98] if censored else [0.002, 0.998])
    stretch = Stretch.suiting(seen, reach)
    span = min(seen.min(), reach[0]), max(seen.max(), reach[1])
    if censored:
        _distribution_functions(left, name, values)
        stretch.apply(left, "x", *span, is_integer)
        remarks.append(f"Its curve allows for the {censored:,} censored values, as Kaplan and Meier's does.")
    elif is_integer and len(seen) >= _FEWEST_FOR_A_DENSITY:
        _counts(left, name, values, ends, stretch, span)
    else:
        has_atom = np.unique(replicates[:_CURVES], return_counts=True)[1].max() > 0.01 * replicates[:_CURVES].size + 1
        if has_atom or len(seen) < _FEWEST_FOR_A_DENSITY:
            _distribution_functions(left, name, values)
        else:
            span = _widened(span, stretch, replicates)
            _densities(left, name, values, stretch, span)
        stretch.apply(left, "x", *span, is_integer)
    _intervals(right, name, values, np.stack([low, middle, high]), prob, is_integer)
    inside = f"{int(((low <= upper) & (lower <= high)).sum()):,} of {len(lower):,} values"
    remarks.append(f"{inside} {'can lie' if censored else 'lie'} in their {100 * prob:g}% predictive intervals.")
    return remarks + ["Far values are drawn on a compressed axis."] * bool(stretch.width)


def censored_cdf(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Points, and the share at or below each, after Turnbull (1976). A censored value is above its lower end."""
    points = np.unique(upper)
    first = np.where(lower < upper, np.searchsorted(points, lower, "right"), np.searchsorted(points, lower))
    beyond, masses = np.searchsorted(points, upper, "right"), np.full(len(points), 1 / len(points))
    for _ in range(_MOST_ROUNDS):
        below = np.append(0, masses.cumsum())
        weights = 1 / (len(lower) * (below[beyond] - below[first]))
        starts, ends = (np.bincount(each, weights, len(points) + 1) for each in (first, beyond))
        before, masses = masses, masses * (starts - ends).cumsum()[:-1]
        if abs(masses - before).sum() < _SETTLED:
            break
    return points[np.isfinite(points)], masses.cumsum()[np.isfinite(points)]


def _overlay(axes: Axes, replicates: Sequence[tuple[Array, Array]], data: tuple[Array, Array], style: str) -> None:
    for row, curve in enumerate(replicates):
        axes.plot(*curve, drawstyle=style, color=MAIN, alpha=0.22, lw=0.8, label=None if row else "replicates")
    axes.plot(*data, drawstyle=style, color=INK, lw=1.8, label="data")
    _key(axes)


def _key(axes: Axes) -> None:
    """Above the panel, where it hides nothing."""
    count = len(axes.get_legend_handles_labels()[1])
    legend = axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=min(count, 4), borderaxespad=0.1)
    for line in legend.get_lines():
        line.set(alpha=1, linewidth=max(line.get_linewidth(), 1.2))


def _widened(span: tuple[float, float], stretch: Stretch, replicates: Array) -> tuple[float, float]:
    """With room for a density's tails, but not past 0 or 1 where those seem to be bounds."""
    start, end = stretch.forward(span)
    low, high = stretch.back(np.array([start, end]) + 0.07 * (end - start) * np.array([-1, 1]))
    least, most = min(span[0], replicates.min()), max(span[1], replicates.max())
    return max(low, 0.0) if least >= 0 else low, min(high, 1.0) if least >= 0 and most <= 1 else high


def _densities(axes: Axes, name: str, values: Replicated, stretch: Stretch, span: tuple[float, float]) -> None:
    """All have one kernel, so that they differ only as the samples do."""
    shown = values.replicates[evenly(len(values.replicates), _CURVES)]
    samples, (start, end) = stretch.forward(np.vstack([values.lower, shown])), stretch.forward(span)
    first, third = np.quantile(samples[0], [0.25, 0.75])
    spread = min(samples[0].std(), (third - first) / 1.34) or (end - start) / 4
    width = np.clip(0.9 * spread * samples.shape[1] ** -0.2 / (end - start) * _STEPS, 1, _STEPS / 8)
    kernel = np.exp(-0.5 * (np.arange(-int(4 * width), int(4 * width) + 1) / width) ** 2)
    x = stretch.back(start + (np.arange(_STEPS) + 0.5) / _STEPS * (end - start))

    def curve(sample: Array) -> tuple[Array, Array]:
        # Mirroring keeps the density from sagging at a bound.
        padded = np.pad(np.histogram(sample, _STEPS, (start, end))[0], len(kernel) // 2, "symmetric")
        return x, np.convolve(padded, kernel / kernel.sum(), "valid") * _STEPS / (end - start) / len(sample)

    _overlay(axes, [*map(curve, samples[1:])], curve(samples[0]), "default")
    axes.set(xlabel=name, ylabel="density", yticks=[], ylim=(0, None))


def _distribution_functions(axes: Axes, name: str, values: Replicated) -> None:
    """Lifetimes are given as is usual, by the share that is left."""
    lower, upper, replicates, _ = values
    survives = bool(np.isinf(upper).any() and np.isfinite(lower).all())

    def steps(points: Array, shares: Array, start: float = 0.0) -> tuple[Array, Array]:
        chosen = evenly(len(points), _STEPS)
        below = np.append([start] * bool(len(points)), shares[chosen])
        return np.append(points[:1], points[chosen]), 1 - below if survives else below

    even = np.arange(1, len(lower) + 1) / len(lower)
    curves = [steps(np.sort(each), even) for each in replicates[evenly(len(replicates), _CURVES)]]
    points, shares = censored_cdf(lower, upper)
    own = points, shares
    if len(points):
        # The curve is known only from the first recorded value to the last.
        start = shares[0] if np.isinf(lower[upper == points[0]]).any() else 0.0
        own = steps(np.append(points, recorded(lower, upper).max()), np.append(shares, shares[-1]), start)
    _overlay(axes, curves, own, "steps-post")
    axes.set(xlabel=name, ylabel="share above" if survives else "share at or below")


def _counts(
    axes: Axes, name: str, values: Replicated, ends: list[float], stretch: Stretch, span: tuple[float, float]
) -> None:
    """A bar for each count, or for each run of them where they are many. The outer bars take in all beyond."""
    low, high = np.floor(span[0]), np.ceil(span[1]) + 1
    if stretch.width and high - low > _MOST_BARS:
        start, end = stretch.forward([low, high])
        edges = np.unique(np.round(stretch.back(np.linspace(start, end, _MOST_BARS))))
    else:
        step = np.ceil((high - low) / _MOST_BARS)
        edges = np.arange(low, high + step, step)
    # Zeros are where models of counts most often fail.
    edges = np.union1d(edges, [1] * int(low == 0))
    _frequencies(axes, name, edges, values, ends)
    shown = np.arange(0, len(edges) - 1, int(np.ceil(len(edges) / (12 if high < 1000 else 7))))
    axes.xaxis.set_major_locator(FixedLocator(shown.tolist()))
    axes.set_xticklabels([f"{each:z.0f}" if abs(each) < 1e7 else f"{each:.2g}" for each in edges[shown]])
    if (np.diff(edges) > 1).any():
        axes.set_xlabel(f"{name} (each bar runs from its number up to the next bar's)")


def _frequencies(axes: Axes, name: str, edges: Array, values: Replicated, ends: list[float]) -> None:
    def counts(sample: Array) -> Array:
        return np.bincount(np.searchsorted(edges[1:-1], sample, "right"), minlength=len(edges) - 1)

    at = np.arange(len(edges) - 1)
    low, middle, high = np.quantile([*map(counts, values.replicates)], [ends[0], 0.5, ends[1]], axis=0)
    label = f"replicates: median and {100 * (ends[1] - ends[0]):g}% interval"
    axes.bar(at, counts(values.lower), 0.8, color="#d0d7de", label="data")
    axes.errorbar(at, middle, [middle - low, high - middle], fmt="o", color=MAIN, ms=3.5, lw=1.4, label=label)
    axes.locator_params("y", integer=True)
    axes.set(xlabel=name, ylabel="number of values")
    _key(axes)


def _calibration(axes: Axes, name: str, values: Replicated, ends: list[float]) -> None:
    """The share of an outcome against its probability. Half of the replicates sort the rows, and half give the bars."""
    outcomes = range(1 if len(values.categories) == 2 else 0, len(values.categories))
    sorting, judging = values.replicates[::2], values.replicates[len(values.replicates) > 1 :: 2]
    top = 0.0
    for outcome, colour in zip(outcomes, run_colours(len(outcomes)) if len(outcomes) > 1 else [MAIN], strict=True):
        bins = bins_of((sorting == outcome).mean(axis=0), 10 if len(outcomes) == 1 else 5, 20)
        shares = np.array([bin_means(bins, row == outcome) for row in judging])
        at, (low, high), seen = shares.mean(axis=0), np.quantile(shares, ends, axis=0), values.lower == outcome
        label = title(values.categories[outcome]) if len(outcomes) > 1 else "data"
        bars = "" if len(outcomes) > 1 else f"replicates: {100 * (ends[1] - ends[0]):g}% interval"
        axes.vlines(at, low, high, color=colour, alpha=0.3, lw=4, label=bars)
        axes.plot(at, bin_means(bins, seen), "o", color=colour if len(outcomes) > 1 else INK, ms=4.5, label=label)
        top = max(top, high.max(), bin_means(bins, seen).max())
    axes.plot([0, top], [0, top], color="#8c959f", lw=0.8, linestyle=":", zorder=0)
    which = f"of each {name}" if len(outcomes) > 1 else f"that {name} = {title(values.categories[1])}"
    axes.set(xlabel=f"predicted probability {which}", ylabel="share in the data")
    _key(axes)


def _intervals(axes: Axes, name: str, values: Replicated, quantiles: Array, prob: float, is_integer: bool) -> None:
    order = np.lexsort((quantiles[0] + quantiles[2], quantiles[1]))
    chosen = order[evenly(len(order), _INTERVALS)]
    (low, middle, high), at = quantiles[:, chosen], np.arange(len(chosen))
    lower, upper = values.lower[chosen], values.upper[chosen]
    axes.bar(at, high - low, 1 if len(at) > 60 else 0.6, low, color=PALE, lw=0, label=f"{100 * prob:g}% predictive")
    axes.hlines(middle, at - 0.5 + 0.2 * (len(at) <= 60), at + 0.5 - 0.2 * (len(at) <= 60), color=MAIN, lw=1.4)
    mark_values(axes, at, lower, upper, INK, 0.8)
    seen = recorded(lower, upper)
    span = min(seen.min(), low.min()), max(seen.max(), high.max())
    Stretch.suiting(seen, span).apply(axes, "y", *span, is_integer)
    which = "observations" if len(chosen) == len(order) else f"{len(chosen)} of the {len(order):,} observations"
    axes.set(xticks=[], xlabel=f"{which}, by predicted median", ylabel=name)
    _key(axes)

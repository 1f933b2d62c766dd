"""The report's picture of the data against its replicates."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhcli.arrays import Array
from mhcli.plots.panel import ACCENT, MAIN, PALE, house_style, image_bytes, say
from mhcli.plots.report import Picture
from mhcli.text import printable, shortened

_CURVES, _STEPS, _INTERVALS = 40, 400, 150
_PROBABILITY = 0.9


def predictive_picture(name: str, observed: Array, replicates: Array) -> Picture:
    """`replicates` has an equally weighted draw in each row, and a column for each observed value."""
    label = printable(shortened(name, 40))
    usable = replicates[(np.abs(replicates) < 1e300).all(axis=1)]
    caption = "The data should look like one more replicate."
    with house_style():
        figure = Figure(figsize=(10, 3.2), layout="constrained")
        left, right = figure.subplots(1, 2)
        if len(usable):
            _distributions(left, label, observed, usable)
            low, middle, high = np.quantile(usable, [(1 - _PROBABILITY) / 2, 0.5, (1 + _PROBABILITY) / 2], axis=0)
            _intervals(right, label, observed, np.stack([low, middle, high]), usable.mean(axis=0))
            inside = int(((low <= observed) & (observed <= high)).sum())
            caption += f" {inside:,} of {len(observed):,} values lie in their {_PROBABILITY:.0%} predictive intervals."
        else:
            for axes in (left, right):
                say(axes, "no replicate is finite")
        return Picture(f"Posterior predictive: {name}", caption, image_bytes(figure, "png", dpi=100))


def _evenly(count: int, most: int) -> Array:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def _distributions(axes: Axes, label: str, observed: Array, replicates: Array) -> None:
    def curve(values: Array) -> tuple[Array, Array]:
        ranks = _evenly(len(values), _STEPS)
        ordered = np.sort(values)[ranks]
        return np.append(ordered[0], ordered), np.append(0, (ranks + 1) / len(values))

    shown = replicates[_evenly(len(replicates), _CURVES)]
    for row, values in enumerate(shown):
        axes.step(*curve(values), where="post", color=MAIN, alpha=0.25, lw=0.8, label=None if row else "replicates")
    axes.step(*curve(observed), where="post", color=ACCENT, lw=1.8, label="data")
    low, high = min(np.quantile(shown, 0.002), observed.min()), max(np.quantile(shown, 0.998), observed.max())
    margin = 0.05 * (high - low) or 0.5
    axes.set(xlim=(low - margin, high + margin), xlabel=label, ylabel="share at or below")
    axes.legend(loc="lower right")


def _intervals(axes: Axes, label: str, observed: Array, quantiles: Array, means: Array) -> None:
    chosen = np.argsort(means, kind="stable")[_evenly(len(means), _INTERVALS)]
    (low, middle, high), at = quantiles[:, chosen], np.arange(len(chosen))
    axes.vlines(at, low, high, color=PALE, lw=min(6, 250 / len(at)))
    axes.plot(at, middle, "_", color=MAIN, ms=min(6, 350 / len(at)))
    axes.plot(at, observed[chosen], "o", color=ACCENT, ms=3)
    which = "observations" if len(chosen) == len(means) else f"{len(chosen)} of the observations"
    axes.set(xticks=[], xlabel=f"{which}, by predicted mean", ylabel=label)

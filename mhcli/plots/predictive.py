"""The data beside its replicates. A censored value is known only to lie between a `lower` and an `upper` end."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhcli.arrays import Array
from mhcli.plots.panel import ACCENT, MAIN, PALE, house_style, image_bytes, say
from mhcli.plots.report import Picture
from mhcli.text import printable, shortened

_CURVES, _STEPS, _INTERVALS = 40, 400, 150
_PROBABILITY = 0.9
_MOST_ROUNDS, _SETTLED = 2000, 1e-7


def predictive_picture(name: str, lower: Array, upper: Array, replicates: Array) -> Picture:
    """`replicates` has an equally weighted draw in each row, and a column for each observed value."""
    label = printable(shortened(name, 40))
    usable = replicates[(np.abs(replicates) < 1e300).all(axis=1)]
    caption = "The data should look like one more replicate."
    with house_style():
        figure = Figure(figsize=(10, 3.2), layout="constrained")
        left, right = figure.subplots(1, 2)
        if len(usable):
            _distributions(left, label, lower, upper, usable)
            low, middle, high = np.quantile(usable, [(1 - _PROBABILITY) / 2, 0.5, (1 + _PROBABILITY) / 2], axis=0)
            _intervals(right, label, lower, upper, np.stack([low, middle, high]), usable.mean(axis=0))
            inside = f"{int(((low <= upper) & (lower <= high)).sum()):,} of {len(lower):,} values"
            if censored := int((lower < upper).sum()):
                caption += f" Its curve allows for the {censored:,} censored values, as Kaplan and Meier's does."
            caption += f" {inside} {'can lie' if censored else 'lie'} in their {_PROBABILITY:.0%} predictive intervals."
        else:
            for axes in (left, right):
                say(axes, "no replicate is finite")
        return Picture(f"Posterior predictive: {name}", caption, image_bytes(figure, "png", dpi=100))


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


def _evenly(count: int, most: int) -> Array:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def _distributions(axes: Axes, label: str, lower: Array, upper: Array, replicates: Array) -> None:
    def steps(points: Array, shares: Array, start: float = 0.0) -> tuple[Array, Array]:
        chosen = _evenly(len(points), _STEPS)
        return np.append(points[:1], points[chosen]), np.append([start] * bool(len(points)), shares[chosen])

    shown, shares = replicates[_evenly(len(replicates), _CURVES)], np.arange(1, len(lower) + 1) / len(lower)
    for row, values in enumerate(shown):
        curve = steps(np.sort(values), shares)
        axes.step(*curve, where="post", color=MAIN, alpha=0.25, lw=0.8, label=None if row else "replicates")
    recorded = np.where(np.isfinite(upper), upper, lower)
    points, shares = censored_cdf(lower, upper)
    if len(points):
        # The curve is known only from the first recorded value to the last.
        start = shares[0] if np.isinf(lower[upper == points[0]]).any() else 0.0
        curve = steps(np.append(points, recorded.max()), np.append(shares, shares[-1]), start)
        axes.step(*curve, where="post", color=ACCENT, lw=1.8, label="data")
    reach = 0.002 if (lower == upper).all() else 0.05
    low, high = min(np.quantile(shown, reach), recorded.min()), max(np.quantile(shown, 1 - reach), recorded.max())
    margin = 0.05 * (high - low) or 0.5
    axes.set(xlim=(low - margin, high + margin), xlabel=label, ylabel="share at or below")
    axes.legend(loc="lower right")


def _intervals(axes: Axes, label: str, lower: Array, upper: Array, quantiles: Array, means: Array) -> None:
    chosen = np.argsort(means, kind="stable")[_evenly(len(means), _INTERVALS)]
    (low, middle, high), at, lower, upper = quantiles[:, chosen], np.arange(len(chosen)), lower[chosen], upper[chosen]
    axes.vlines(at, low, high, color=PALE, lw=min(6, 250 / len(at)))
    axes.plot(at, middle, "_", color=MAIN, ms=min(6, 350 / len(at)))
    axes.plot(at[lower == upper], lower[lower == upper], "o", color=ACCENT, ms=3)
    for ends, marker, sort in ((lower, "^", "at least"), (upper, "v", "at most")):
        if (known := (lower < upper) & np.isfinite(ends)).any():
            axes.plot(at[known], ends[known], marker, color=ACCENT, markerfacecolor="none", ms=4, mew=0.8, label=sort)
            axes.legend(loc="upper left")
    which = "observations" if len(chosen) == len(means) else f"{len(chosen)} of the observations"
    axes.set(xticks=[], xlabel=f"{which}, by predicted mean", ylabel=label)

"""A fitted curve and its bands over the data."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mhcli.arrays import Array
from mhcli.plots.outcomes import Stretch, bin_means, bins_of, evenly, mark_values, recorded
from mhcli.plots.panel import GREY, INK, LARGEST, MAIN, Plot, house_style, run_colours, title
from mhcli.text import first_few, printable

_MOST_OVERLAID, _MOST_TICKS, _NEIGHBOURS = 2, 40, 8
_INNER, _OUTER = 0.32, 0.12


class Series(NamedTuple):
    """One curve, or one for each category, and the data that goes with it."""

    label: str
    x: Array
    curve: Array
    """(3, categories or 1, points): the lower end, the posterior mean and the upper end. NaN where not known."""
    band: Array
    """(2, points): the ends of the predictive interval."""
    data_x: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Fitted:
    response: str
    x: str
    by: str | None
    series: Sequence[Series]
    prob: float
    statistic: str = "mean"
    # The names of its outcomes, if they are categories.
    categories: Sequence[str] = ()
    # Whether it counts successes, and is given as their share of the trials.
    is_share: bool = False
    # For a factor, the level at each of the positions 0, 1, ...
    ticks: Sequence[str] = ()
    # Whether x counts the days since 1970 began.
    is_date: bool = False
    # Whether the points are a fine grid, along which only the Monte Carlo error is rough.
    is_even: bool = False
    # The other predictors, as in "age = 61.5"; and what else the curve assumes.
    held: Sequence[str] = ()
    remark: str = ""

    @property
    def by_category(self) -> bool:
        return bool(self.series[0].curve.shape[1] > 1)

    @property
    def is_faceted(self) -> bool:
        return len(self.series) > (1 if self.by_category else _MOST_OVERLAID)


def fit_figure(fits: Sequence[Fitted]) -> tuple[Figure, str]:
    """A panel for each, or for each series where they are too many to overlay; and a caption."""
    panels = [
        (fit, each) for fit in fits for each in ([[own] for own in fit.series] if fit.is_faceted else [fit.series])
    ]
    count, is_shared = len(panels), len(fits) == 1
    columns = {1: 1, 2: 2, 4: 2}.get(count, 3 if count <= 9 else 4 if count <= 12 or not is_shared else 6)
    rows = math.ceil(count / columns)
    with house_style():
        figure = Plot((10, 0.8 + rows * (2.9, 2.4, 2.0, 1.8, 1.7)[columns - 2]) if count > 1 else (7.5, 4.4))
        entries: dict[str, Artist] = {}
        for position, (fit, series) in enumerate(panels):
            axes = figure.add_subplot(rows, columns, position + 1)
            _panel(axes, fit, series, columns)
            entries |= _legend(fit)
            if is_shared and count > 1:
                axes.tick_params(labelleft=position % columns == 0, labelbottom=position + columns >= count)
                axes.set_xlabel(title(fit.x) * (position + columns >= count))
            else:
                axes.set(xlabel=title(fit.x), ylabel=_y_label(fit))
        if is_shared and count > 1:
            figure.supylabel(_y_label(fits[0]))
        if remark := printable(_conditions(fits)):
            figure.supxlabel(textwrap.fill(remark, int(16 * figure.get_figwidth())), color=GREY, fontsize=8)
        across = math.ceil(
            len(entries) / math.ceil(sum(len(each) + 7 for each in entries) / figure.get_figwidth() / 15)
        )
        figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=across)
    return figure, _caption(fits)


def _y_label(fit: Fitted) -> str:
    if fit.by_category:
        return f"probability of each {title(fit.response)}"
    if fit.categories:
        return f"P({title(fit.response)} = {title(fit.categories[-1])})"
    return f"{title(fit.response)}, as a share of the trials" if fit.is_share else title(fit.response)


def _colours(fit: Fitted) -> list[Any]:
    count = len(fit.categories) if fit.by_category else 1 if fit.is_faceted else len(fit.series)
    return run_colours(count) if count > 1 else [MAIN]


def _panel(axes: Axes, fit: Fitted, series: Sequence[Series], columns: int) -> None:
    colours = _colours(fit)
    lines = [(series[0], k) for k in range(len(colours))] if fit.by_category else [(each, 0) for each in series]
    for number, ((own, k), colour) in enumerate(zip(lines, colours, strict=True)):
        # At a factor's level, the lines stand side by side.
        room = 0.7 / len(lines) if fit.ticks else 0.0
        shift, dots = room * (number - (len(lines) - 1) / 2), colour if len(lines) > 1 else INK
        if fit.ticks:
            _at_levels(axes, fit, own, k, shift, room, colour)
        else:
            _along(axes, fit, own, k, colour, is_alone=len(lines) == 1)
        if fit.categories:
            _shares(axes, fit, own, k if fit.by_category else 1, shift, room, dots)
        else:
            jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(own.data_x)) * room
            mark_values(axes, own.data_x + shift + jitter, own.lower, own.upper, dots, _opacity(len(jitter)))
    if fit.is_faceted:
        is_named = columns <= 3 or series[0] is fit.series[0]
        axes.set_title(title(f"{fit.by} = {series[0].label}" if is_named else series[0].label), fontsize=9)
    _x_axis(axes, fit, 10 / columns)
    _y_axis(axes, fit)


def _opacity(count: int) -> float:
    return float(np.clip(7 / math.sqrt(count + 1), 0.25, 0.75))


def _along(axes: Axes, fit: Fitted, series: Series, k: int, colour: Any, is_alone: bool) -> None:
    low, middle, high = series.curve[:, k]
    if not fit.categories:
        band = _smoothed(series.x, series.band) if fit.is_even else series.band
        if is_alone:
            axes.fill_between(series.x, *band, color=colour, alpha=_OUTER, lw=0)
        else:
            axes.plot(series.x, band.T, color=colour, lw=1, linestyle="--")
    axes.fill_between(series.x, low, high, color=colour, alpha=_INNER if is_alone else 0.2, lw=0)
    axes.plot(series.x, middle, color=colour, lw=1.8 if len(middle) < 200 else 1.0, zorder=2.5)


def _smoothed(x: Array, rows: Array) -> Array:
    """By local parabolas. Each point's replicates are drawn apart, so the ends of its interval jitter."""
    if not np.isfinite(rows).all():
        return rows
    found = np.empty_like(rows)
    for at in range(len(x)):
        near = np.arange(max(at - _NEIGHBOURS, 0), min(at + _NEIGHBOURS + 1, len(x)))
        weights = np.exp(-(((near - at) / _NEIGHBOURS) ** 2))
        level = np.polyfit((x[near] - x[at]) / np.ptp(x[near]), rows[:, near].T, 2, w=weights)[-1]
        found[:, at] = np.clip(level, rows[:, near].min(axis=1), rows[:, near].max(axis=1))
    return found


def _at_levels(axes: Axes, fit: Fitted, series: Series, k: int, shift: float, room: float, colour: Any) -> None:
    (low, middle, high), at = series.curve[:, k], series.x + shift
    if not fit.categories:
        axes.bar(at, np.diff(series.band, axis=0)[0], 0.85 * room, series.band[0], color=colour, alpha=_OUTER, lw=0)
    axes.bar(at, high - low, 0.85 * room, low, color=colour, alpha=_INNER, lw=0)
    axes.hlines(middle, at - 0.425 * room, at + 0.425 * room, color=colour, lw=2, zorder=2.5)


def _shares(axes: Axes, fit: Fitted, series: Series, outcome: int, shift: float, room: float, colour: Any) -> None:
    is_exact = series.lower == series.upper
    if not is_exact.any():
        return
    x, hits = series.data_x[is_exact], series.lower[is_exact] == outcome
    bins = np.unique(x, return_inverse=True)[1] if fit.ticks else bins_of(x, 8, 20 if fit.by_category else 12)
    shares = bin_means(bins, x) + shift, bin_means(bins, hits)
    axes.plot(*shares, "o", color=colour, ms=5, mec="white", mew=0.6, zorder=3)
    if not fit.by_category and not fit.ticks:
        chosen = evenly(len(x), 2000)
        outwards = np.random.default_rng(0).uniform(0.025, 0.06, len(chosen)) * np.where(hits[chosen], 1, -1)
        axes.plot(x[chosen], hits[chosen] + outwards, "|", color=colour, ms=6, mew=1.1, alpha=_opacity(len(chosen)))


def _x_axis(axes: Axes, fit: Fitted, inches: float) -> None:
    if fit.ticks:
        shown = evenly(len(fit.ticks), min(_MOST_TICKS, int(5 * inches)))
        labels = [title(fit.ticks[each]) for each in shown]
        is_crowded = len(labels) * (max(map(len, labels)) + 1) > 10 * min(inches, 7.5)
        axes.set_xticks(shown, labels, rotation=90 if is_crowded else 0)
        axes.set_xlim(-0.6, len(fit.ticks) - 0.4)
        return
    every = np.concatenate([part for each in fit.series for part in (each.x, each.data_x)])
    stretch = Stretch() if fit.is_date else Stretch.suiting(np.concatenate([each.data_x for each in fit.series]))
    is_integer = all((each.data_x % 1 == 0).all() for each in fit.series) and not fit.is_date
    stretch.apply(axes, "x", every.min(), every.max(), is_integer)
    if fit.is_date:
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=max(int(inches), 5)))  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def _y_stretch(fit: Fitted) -> tuple[Stretch, Array]:
    """And the values that the axis must show."""
    values = np.concatenate([recorded(each.lower, each.upper) for each in fit.series])
    drawn = np.concatenate([part.ravel() for each in fit.series for part in (each.curve, each.band)])
    every = np.append(values, drawn)[np.abs(np.append(values, drawn)) < LARGEST]
    ends = np.array([every.min(), every.max()] if len(every) else [0.0, 1.0])
    return (Stretch() if fit.is_share or fit.categories else Stretch.suiting(values, ends)), ends


def _y_axis(axes: Axes, fit: Fitted) -> None:
    if fit.categories:
        top = 1.0 if fit.is_faceted or not fit.by_category else min(1.0, 1.05 * axes.dataLim.y1)
        axes.set_ylim(np.array([-0.03, 1.03] if fit.by_category or fit.ticks else [-0.09, 1.09]) * top)
        return
    stretch, (low, high) = _y_stretch(fit)
    stretch.apply(axes, "y", low, high, all((each.lower % 1 == 0).all() for each in fit.series) and not fit.is_share)


def _legend(fit: Fitted) -> dict[str, Artist]:
    def dot(marker: str, **style: Any) -> Line2D:
        return Line2D([], [], color=key if key is GREY else INK, marker=marker, ms=4.5, linestyle="", **style)

    colours, share = _colours(fit), f"{100 * fit.prob:g}%"
    key, entries = GREY if len(colours) > 1 else MAIN, dict[str, Artist]()
    if len(colours) > 1:
        names = fit.categories if fit.by_category else [f"{fit.by} = {each.label}" for each in fit.series]
        entries |= {title(name): Line2D([], [], color=own, lw=2) for name, own in zip(names, colours, strict=True)}
    else:
        entries["probability" if fit.categories else fit.statistic] = Line2D([], [], color=key, lw=2)
    if any(np.isfinite(each.curve[0]).any() for each in fit.series):
        entries[f"{share} interval"] = Patch(color=key, alpha=_INNER + _OUTER, lw=0)
    if fit.categories:
        return entries | {"share in the data": dot("o")}
    dashes, area = Line2D([], [], color=key, lw=1, linestyle="--"), Patch(color=key, alpha=_OUTER + 0.03, lw=0)
    entries |= {f"{share} predictive": dashes if len(colours) > 1 and not fit.ticks else area, "data": dot("o", mew=0)}
    for side, marker, sort in ((0, "^", "at least"), (1, "v", "at most")):
        if any((np.isfinite((each.lower, each.upper)[side]) & (each.lower < each.upper)).any() for each in fit.series):
            entries[f"censored: {sort}"] = dot(marker, mfc="none", mew=0.7)
    return entries


def _caption(fits: Sequence[Fitted]) -> str:
    parts = []
    for fit in fits:
        if fit.categories:
            parts.append("A dot is an outcome's share among the rows that lie near it, whatever their other columns.")
        else:
            parts.append(f"The outer band should hold {100 * fit.prob:g}% of new values under the stated conditions.")
        if any((each.lower < each.upper).any() for each in fit.series):
            parts.append("The curve and the band are about true values, of which the triangles are only bounds.")
        if _y_stretch(fit)[0].width:
            parts.append("The vertical axis is compressed towards its far ends.")
    return " ".join(dict.fromkeys(parts))


def _conditions(fits: Sequence[Fitted]) -> str:
    """What the curves assume. It stands in the figure, since the data may scatter for that alone."""
    held = dict.fromkeys(each for fit in fits for each in fit.held)
    others = "Other predictors" if len({fit.x for fit in fits}) > 1 else "Held fixed"
    parts = [f"{others}: {first_few(list(held), 10)}."] * bool(held)
    return " ".join(dict.fromkeys([*parts, *(fit.remark for fit in fits if fit.remark)]))

"""Medians and central intervals of many elements: as a forest, and along a vector. Both honour weights."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mhcli.arrays import Array
from mhcli.diagnostics.choice import SHORT
from mhcli.diagnostics.measurement import even_sample
from mhcli.diagnostics.ranks import quantile
from mhcli.draws import Element
from mhcli.draws.circles import circles_of
from mhcli.plots.loading import Run, label, loaded
from mhcli.plots.panel import GREY, INK, MAIN, PALE, Settings, run_colours, say, title

# Elements share an axis while the narrowest interval covers this much of it. A vector is worth keeping together.
_LEAST_SHARE, _LEAST_SHARE_IN_VECTOR = 1 / 25, 1 / 40
_VALUES_AT_ONCE, _ALL_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 2**22, 2**25, 2000, 2**20
_MOST_COLUMNS, _EVEN_SHARE = 6, 0.9
_ROW_INCHES, _AXIS_ROWS = 0.24, 1.5


@dataclass(frozen=True)
class _Row:
    element: Element
    run: int
    ends: Array
    """The interval's lower end, the quartiles with the median, and its upper end; NaN if no draw is finite."""


def _rows(runs: Sequence[Run], prob: float) -> list[_Row]:
    shares, rows = ((1 - prob) / 2, 0.25, 0.5, 0.75, (1 + prob) / 2), []
    for position, run in enumerate(runs):
        sample = even_sample(run.draws, int(np.clip(_ALL_VALUES // len(run.elements), _FEWEST_DRAWS, _MOST_DRAWS)))
        step = max(_VALUES_AT_ONCE // (sample.chains * sample.draws), 1)
        for elements in (run.elements[start : start + step] for start in range(0, len(run.elements), step)):
            values, weights = loaded(sample, elements, weighted=True)
            for k, circle in circles_of(sample, elements).items():
                values[k] = circle.about(circle.centre(values[k], weights[k]), values[k])
            for element, own, masses in zip(elements, values, weights, strict=True):
                rows.append(_Row(element, position, _quantiles(own[masses > 0], masses[masses > 0], shares)))
    return rows


def _quantiles(values: Array, weights: Array, shares: Sequence[float]) -> Array:
    if not len(values):
        return np.full(len(shares), np.nan)
    order = np.argsort(values)
    ordered, cumulative = values[order][None], (weights[order] / weights.sum()).cumsum()[None]
    return np.array([quantile(ordered, share, cumulative)[0] for share in shares])


def forest(figure: Figure, runs: Sequence[Run], settings: Settings) -> None:
    """An axis for each vector, and one for each set of scalars that are of a size."""
    by_element: dict[str, list[_Row]] = {}
    for row in _rows(runs, settings.prob):
        by_element.setdefault(row.element.name, []).append(row)
    scales = _scales(runs, list(by_element.values()))
    heights = [sum(map(len, scale)) + 0.2 for scale in scales]
    figure.set_size_inches(10, 0.45 + _ROW_INCHES * (sum(heights) + _AXIS_ROWS * len(scales)))
    for axes, scale in zip(
        figure.subplots(len(scales), squeeze=False, height_ratios=heights)[:, 0], scales, strict=True
    ):
        if settings.sort:
            scale.sort(key=lambda rows: -np.nan_to_num(rows[0].ends[2], nan=-np.inf))
        _draw_rows(axes, [row for rows in scale for row in rows], runs, settings.prob)


def _scales(runs: Sequence[Run], elements: Sequence[list[_Row]]) -> list[list[list[_Row]]]:
    """For each axis, its elements, each with a row for each run."""
    vectors: dict[tuple[str, int], list[list[_Row]]] = {}
    for rows in elements:
        vectors.setdefault(_vector_of(runs[rows[0].run], rows[0].element), []).append(rows)
    scales: list[list[list[_Row]]] = []
    shared: list[list[list[_Row]]] = []
    for vector in vectors.values():
        if len(vector) > SHORT or (len(vector) > 2 and _is_legible(vector, _LEAST_SHARE_IN_VECTOR)):
            scales.append(vector)
            continue
        for part in [vector] if _is_legible(vector, _LEAST_SHARE) else [[rows] for rows in vector]:
            if (scale := next((each for each in shared if _is_legible(each + part, _LEAST_SHARE)), None)) is None:
                scales.append(scale := [])
                shared.append(scale)
            scale += part
    return scales


def _vector_of(run: Run, element: Element) -> tuple[str, int]:
    """The columns of a tall matrix, such as groups' intercepts and slopes, are different quantities."""
    shape = run.draws.variables[element.variable].shape[2:]
    is_tall = len(shape) == 2 and shape[1] <= _MOST_COLUMNS and shape[0] > shape[1]
    return element.variable, element.flat_index % shape[1] if is_tall else 0


def _is_legible(elements: Sequence[list[_Row]], least_share: float) -> bool:
    spans = [(min(ends[:, 0]), max(ends[:, -1])) for rows in elements if len(ends := _finite(rows))]
    if not (widths := [high - low for low, high in spans if low < high]):
        return True
    return bool(min(widths) >= least_share * (max(high for _, high in spans) - min(low for low, _ in spans)))


def _finite(rows: Sequence[_Row]) -> Array:
    return np.array([row.ends for row in rows if np.isfinite(row.ends).all()])


def _draw_rows(axes: Axes, rows: Sequence[_Row], runs: Sequence[Run], prob: float) -> None:
    (low, lower, median, upper, high), at = np.array([row.ends for row in rows]).T, np.arange(len(rows))
    palette = run_colours(len(runs)) if runs[1:] else [MAIN]
    colours = [palette[row.run] for row in rows]
    for ends, width, name in (((low, high), 1.2, f"{100 * prob:g}%"), ((lower, upper), 4, "50%")):
        axes.hlines(at, *ends, colors=colours, linewidth=width, label=f"{name} interval")
    axes.plot(median, at, "o", color="white", markeredgecolor=INK, markersize=5, label="median")
    start, stop = axes.get_xlim()
    # Whether an interval is clear of 0 is often the point, so the axis reaches 0 where that costs little.
    if start - (stop - start) / 3 < 0 < stop + (stop - start) / 3:
        axes.axvline(0, color=GREY, linewidth=0.7, zorder=0)
        axes.set_xlim(min(start, -0.02 * stop), max(stop, -0.02 * start))
    axes.set_yticks(at, [title(row.element.name) + f", {label(runs[row.run].name)}" * (len(runs) > 1) for row in rows])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", color="#eaeef2")
    axes.set_axisbelow(True)
    axes.spines["left"].set_visible(False)


def series(figure: Figure, runs: Sequence[Run], settings: Settings) -> None:
    """A panel for each vector, and for each line along the longest axis of an array. Runs lie over each other."""
    panels: dict[str, list[tuple[int, Array, Array]]] = {}
    for (position, variable), group in itertools.groupby(
        _rows(runs, settings.prob), key=lambda row: (row.run, row.element.variable)
    ):
        rows, draws = list(group), runs[position].draws
        shape = draws.variables[variable].shape[2:]
        labels = draws.labels.get(variable) or [None] * len(shape)
        names = [np.array(own or range(size), str) for own, size in zip(labels, shape, strict=True)]
        along, lines = int(np.argmax(shape)), dict[str, list[int]]()
        indices = np.column_stack(np.unravel_index([row.element.flat_index for row in rows], shape))
        for k, index in enumerate(indices.tolist()):
            parts = [":" if axis == along else names[axis][at] for axis, at in enumerate(index)]
            lines.setdefault(f"{variable}[{','.join(parts)}]" if shape[1:] else variable, []).append(k)
        for name, own in lines.items():
            ends = np.array([rows[k].ends for k in own])
            panels.setdefault(name, []).append((position, names[along][indices[own, along]], ends))
    figure.set_size_inches(10, 0.6 + (3.2 if len(panels) == 1 else 2.1 * len(panels)))
    for axes, (name, curves) in zip(figure.subplots(len(panels), squeeze=False)[:, 0], panels.items(), strict=True):
        axes.set_title(title(name))
        _draw_along(axes, curves, runs, settings)


def _draw_along(axes: Axes, lines: Sequence[tuple[int, Array, Array]], runs: Sequence[Run], settings: Settings) -> None:
    if not any(np.isfinite(ends).any() for _, _, ends in lines):
        say(axes, "no finite draws")
        return
    if settings.sort:
        lines = [(run, names[order], ends[order]) for run, names, ends in lines for order in [np.argsort(ends[:, 2])]]
    every = list(dict.fromkeys(name for _, names, _ in lines for name in names.tolist()))
    points = None if settings.sort else _as_points(every)
    place = dict(zip(every, range(len(every)) if points is None else points, strict=True))
    for run, names, ends in lines:
        x = np.array([place[name] for name in names.tolist()])
        x, (low, lower, median, upper, high) = np.sort(x), ends[np.argsort(x)].T
        colour, name = (run_colours(len(runs))[run], label(runs[run].name)) if runs[1:] else (MAIN, "median")
        bands = (((low, high), 0.2, f"{100 * settings.prob:g}% interval"), ((lower, upper), 0.45, "50% interval"))
        for (bottom, top), alpha, band in bands:
            style: dict[str, Any] = {"color": colour, "alpha": alpha, "label": band}
            if points is None:
                # Labels have no values between them.
                axes.vlines(x, bottom, top, linewidth=float(np.clip(400 / len(every), 0.5, 6)), **style)
            else:
                axes.fill_between(x, bottom, top, linewidth=0, **style)
        axes.plot(x, median, "." if points is None else "-", color=colour, linewidth=1.3, markersize=4, label=name)
    if points is None:
        _name_ticks(axes, every)
    elif points.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator())  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    elif (points % 1 == 0).all():
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.margins(x=0.01)
    axes.grid(axis="y", color=PALE, alpha=0.4)
    axes.set_axisbelow(True)


def _as_points(names: Sequence[str]) -> Array | None:
    """Labels as dates or as numbers, if they are. Integers with uneven gaps are codes, such as subjects' numbers."""
    is_dated = all(re.fullmatch(r"[12][0-9]{3}-[0-9]{2}-[0-9]{2}([T ][0-9:]+)?", name) for name in names)
    try:
        points = np.array(names, "datetime64[s]" if is_dated else "float64")
    except ValueError:
        return None
    if is_dated:
        return points
    gaps = np.diff(np.sort(points))
    is_even = len(gaps) > 0 and np.mean(gaps == np.median(gaps)) >= _EVEN_SHARE
    return points if (np.abs(points) < 1e100).all() and gaps.all() and (is_even or (points % 1).any()) else None


def _name_ticks(axes: Axes, names: Sequence[str]) -> None:
    short = [title(name) for name in names]
    is_upright = sum(len(name) + 2 for name in short) > 130
    axes.set_xticks(range(0, len(names), math.ceil(len(names) / 70)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda at, _: short[int(at)] if 0 <= at < len(short) else ""))
    axes.tick_params(axis="x", length=0, labelrotation=90 * is_upright, labelsize=7 if is_upright else 9)

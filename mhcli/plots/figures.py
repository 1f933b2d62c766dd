"""Whole figures: choosing what can be shown of a run, and laying out a panel for each element."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhcli.arrays import Array
from mhcli.diagnostics.measurement import sample_steps
from mhcli.diagnostics.summary import check_probability
from mhcli.diagnostics.weights import load_weights
from mhcli.draws import Draws, Element, load_elements
from mhcli.draws.pieces import load
from mhcli.errors import InputError, suggest
from mhcli.plots import chains, marginals
from mhcli.plots.panel import CHAIN_COLOURS, Curve, Panel, house_style, image_bytes, say
from mhcli.text import printable, shortened


class _Grid(NamedTuple):
    """A kind of plot with one panel for each element."""

    draw: Callable[[Axes, Panel], None]
    columns: int
    x_label: str = ""
    by_chain: bool = False
    weighted: bool = True


_GRIDS = {
    "trace": _Grid(chains.trace, 2, "draw", by_chain=True, weighted=False),
    "density": _Grid(marginals.density, 3),
    "rank": _Grid(chains.rank, 3, "rank among all draws", by_chain=True, weighted=False),
    "acf": _Grid(chains.acf, 3, "lag", by_chain=True, weighted=False),
    "running-mean": _Grid(chains.running_mean, 2, "draw", by_chain=True),
    "evolution": _Grid(chains.evolution, 3),
}
KINDS = (*_GRIDS, "pairs", "forest")
_PLOTTED_VALUES = 2**24
_PLOTTED_DRAWS = 2**22
# Beyond this, differences overflow inside matplotlib.
_LARGEST = 1e300
_LONGEST_TITLE = 32


def most_elements(kind: str) -> int:
    """How many elements one figure of this kind can show legibly."""
    return {"pairs": 8, "forest": 120}.get(kind, 24)


def plot_image(
    kind: str,
    draws: Draws,
    elements: Sequence[Element],
    format: str = "png",
    *,
    prob: float = 0.95,
    curves: Mapping[str, Curve] | None = None,
    first_draw: int = 0,
    dpi: int = 120,
) -> bytes:
    """A figure as PNG, SVG or PDF. `curves` are known densities by element name, for `density` and `evolution`."""
    if kind not in KINDS:
        raise InputError(f"there is no plot called '{kind}'", hint=suggest(kind, KINDS))
    if curves and kind not in ("density", "evolution"):
        raise InputError(f"a known density is drawn on density and evolution plots, not on {kind}")
    if kind == "pairs" and len(elements) < 2:
        raise InputError("a pairs plot needs at least two variables")
    check_probability(prob)
    grid = _GRIDS.get(kind)
    thin, stride = sample_steps(draws, min(_PLOTTED_VALUES // len(elements), _PLOTTED_DRAWS))
    sample = draws.sliced(slice(None, None, thin), slice(None, None, stride))
    numbers = np.arange(0, draws.chains, stride), first_draw + np.arange(0, draws.draws, thin)
    with house_style():
        series = load_elements(sample, elements)
        series[~(np.abs(series) < _LARGEST)] = np.nan
        weights = load_weights(sample) if grid is None or grid.weighted else None
        shown = _chains_to_show(series)
        panels = [
            Panel(
                shortened(printable(element.name), _LONGEST_TITLE),
                values,
                np.where(np.isnan(values), 0.0, 1.0 if weights is None else weights),
                *numbers,
                shown,
                prob,
                (curves or {}).get(element.name),
            )
            for element, values in zip(elements, series, strict=True)
        ]
        figure = Figure(layout="constrained")
        if grid is not None:
            _fill_grid(figure, grid, panels, _caption(grid, draws, len(shown)))
        elif kind == "forest":
            marginals.forest(figure, panels)
        else:
            marginals.pairs(figure, panels, load(sample.stats["divergent"]) if "divergent" in sample.stats else None)
        _add_legend(figure)
        return image_bytes(figure, format, dpi)


def _chains_to_show(series: Array) -> Array:
    """All chains if they are few; else the two that stray furthest, and then the first ones."""
    count = series.shape[1]
    if count <= len(CHAIN_COLOURS):
        return np.arange(count)
    means = np.nanmean(series, axis=2)
    strays = np.nan_to_num(np.abs(means - np.nanmean(means, axis=1)[:, None]) / np.nanstd(means, axis=1)[:, None])
    furthest = np.argsort(-strays.max(axis=0))[:2].tolist()
    return np.sort(list(dict.fromkeys([*furthest, *range(len(CHAIN_COLOURS))]))[: len(CHAIN_COLOURS)])


def _fill_grid(figure: Figure, grid: _Grid, panels: Sequence[Panel], caption: str) -> None:
    columns = 2 if len(panels) == 4 else min(grid.columns, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure.set_size_inches(10 if columns > 1 else 7.5, 0.7 + (2.1 * rows if len(panels) > 1 else 3.2))
    for position, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, position)
        missing = np.count_nonzero(np.isnan(panel.values))
        axes.set_title(panel.name + (f" ({missing:,} not finite)" if missing else ""))
        if panel.weights.any():
            grid.draw(axes, panel)
        else:
            say(axes, "no finite draws")
    if caption:
        figure.supxlabel(caption)


def _add_legend(figure: Figure) -> None:
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        # Long labels, or many on a narrow figure, take two rows.
        fits = sum(len(label) + 6 for label in entries) < 14 * figure.get_figwidth()
        columns = len(entries) if fits else math.ceil(len(entries) / 2)
        legend = figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns)
        for line in legend.get_lines():
            line.set(linewidth=max(line.get_linewidth(), 1.5), alpha=1)


def _caption(grid: _Grid, draws: Draws, shown: int) -> str:
    remarks = []
    if grid.by_chain and shown < draws.chains:
        remarks.append(f"{shown} of {draws.chains:,} chains, with the two that stray furthest")
    if "log_weight" in draws.stats:
        remarks.append("weighted" if grid.weighted else "the chains as they ran, without their weights")
    return f"{grid.x_label} ({'; '.join(remarks)})".strip() if remarks else grid.x_label

"""Whole figures: laying out a panel for each element, and for each run."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhcli.diagnostics.summary import check_probability
from mhcli.errors import InputError, suggest
from mhcli.plots import chains, densities, energy, intervals, matrices, pairs
from mhcli.plots.loading import Run, label, panels_of
from mhcli.plots.panel import Known, Panel, Plot, Settings, house_style, image_bytes, say, title


class _Grid(NamedTuple):
    """A kind of plot with one panel for each element of each run."""

    draw: Callable[[Axes, Panel], None]
    columns: int
    x_label: str = ""
    by_chain: bool = False
    weighted: bool = True
    shows_burn_in: bool = False


_GRIDS = {
    "trace": _Grid(chains.trace, 2, "draw", by_chain=True, weighted=False, shows_burn_in=True),
    "density": _Grid(densities.density, 3),
    "rank": _Grid(chains.rank, 3, "rank among all draws", by_chain=True, weighted=False),
    "acf": _Grid(chains.acf, 3, "lag", by_chain=True, weighted=False),
    "running-mean": _Grid(chains.running_mean, 2, "draw", by_chain=True, shows_burn_in=True),
    "evolution": _Grid(chains.evolution, 3),
}
KINDS = (*_GRIDS, "pairs", "forest", "series", "image", "energy")
_MOST_COLUMNS = 4


def most_elements(kind: str, runs: int = 1) -> int:
    """How many elements one figure of this kind can show legibly."""
    return 24 if kind == "density" else max({"pairs": 8, "forest": 120}.get(kind, 24) // runs, 2)


def plot_figure(kind: str, runs: Sequence[Run], settings: Settings | None = None) -> Plot:
    """The runs are never pooled."""
    settings = settings or Settings()
    if kind not in KINDS:
        raise InputError(f"there is no plot called '{kind}'", hint=suggest(kind, KINDS))
    if kind == "pairs" and any(len(run.elements) < 2 for run in runs):
        raise InputError("a pairs plot needs at least two variables")
    check_probability(settings.prob)
    with house_style():
        figure = Plot()
        if kind in ("image", "energy"):
            (matrices.image if kind == "image" else energy.energy)(figure, runs)
        elif kind in ("forest", "series"):
            (intervals.forest if kind == "forest" else intervals.series)(figure, runs, settings)
        else:
            _draw(figure, kind, runs, settings)
        _add_legend(figure)
        return figure


def known_image(specs: Mapping[str, Mapping[str, Known]], format: str = "png") -> bytes:
    """The exact marginals of some specs, each by its elements' names."""
    names = list(dict.fromkeys(name for known in specs.values() for name in known))
    with house_style():
        figure = Plot()
        for name, axes in zip(names, _cells(figure, len(names), 3), strict=True):
            axes.set_title(title(name))
            densities.known_alone(axes, {label(spec): known.get(name, Known()) for spec, known in specs.items()})
        _add_legend(figure)
        return image_bytes(figure, format)


def _draw(figure: Figure, kind: str, runs: Sequence[Run], settings: Settings) -> None:
    grid = _GRIDS.get(kind)
    weighted, shows_burn_in = grid is None or grid.weighted, grid is not None and grid.shows_burn_in
    loaded = [
        panels_of(
            run, chains.with_iterations(run, settings) if kind == "evolution" else settings, weighted, shows_burn_in
        )
        for run in runs
    ]
    # For each element, its panel in each run that has it.
    rows: dict[str, list[Panel | None]] = {}
    for position, (run, (panels, _)) in enumerate(zip(runs, loaded, strict=True)):
        for element, panel in zip(run.elements, panels, strict=True):
            rows.setdefault(element.name, [None] * len(runs))[position] = panel
    every = [panel for row in rows.values() for panel in row if panel]
    if settings.bandwidth and all(panel.weights.any() and panel.levels is not None for panel in every):
        raise InputError("--bandwidth has no effect: discrete variables are drawn without a kernel estimate")
    if grid is None:
        pairs.pairs(figure, loaded)
    else:
        if len(runs) == 1:
            for panel, axes in zip(every, _cells(figure, len(every), grid.columns), strict=True):
                _fill(axes, grid, panel)
        elif kind == "density":
            for row, axes in zip(rows.values(), _cells(figure, len(rows), grid.columns), strict=True):
                densities.overlaid(axes, row)
        else:
            _side_by_side(figure, grid, runs, list(rows.values()))
        if caption := _caption(grid, runs, every):
            figure.supxlabel(caption)


def _cells(figure: Figure, count: int, most_columns: int, is_fixed: bool = False) -> Iterator[Axes]:
    columns = 2 if count == 4 and not is_fixed else min(most_columns, count)
    rows = math.ceil(count / columns)
    figure.set_size_inches(10 if columns > 1 else 7.5, 0.7 + (2.1 * rows if count > 1 else 3.2))
    return (figure.add_subplot(rows, columns, position + 1) for position in range(count))


def _fill(axes: Axes, grid: _Grid, panel: Panel, remark: str = "") -> None:
    missing = np.count_nonzero(np.isnan(panel.values))
    axes.set_title(panel.name + remark + (f" ({missing:,} not finite)" if missing else ""))
    if panel.weights.any():
        grid.draw(axes, panel)
    else:
        say(axes, "no finite draws")


def _side_by_side(figure: Figure, grid: _Grid, runs: Sequence[Run], rows: Sequence[Sequence[Panel | None]]) -> None:
    """A column for each run; but the series of a single element stand above each other."""
    columns = 1 if len(rows) == 1 and grid.x_label == "draw" else min(len(runs), _MOST_COLUMNS)
    cells = _cells(figure, len(rows) * len(runs), columns, is_fixed=True)
    for row in rows:
        drawn = []
        for run, panel, axes in zip(runs, row, cells, strict=False):
            if panel is None:
                axes.set_axis_off()
                continue
            rates = [block.get("acceptance") for block in run.draws.blocks]
            rate = f"acceptance {rates[0]:.3f}" if len(rates) == 1 and rates[0] is not None and grid.by_chain else ""
            _fill(axes, grid, panel, f", {panel.run}")
            axes.set_title(rate * (columns <= 2), loc="right", fontweight="normal", fontsize=9)
            drawn += [axes] * bool(panel.weights.any())
        if grid.shows_burn_in and drawn:
            ends = [end for axes in drawn for end in axes.get_ylim()]
            for axes in drawn:
                axes.set_ylim(min(ends), max(ends))


def _add_legend(figure: Figure) -> None:
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        # Long labels, or many on a narrow figure, take more rows.
        rows = math.ceil(len(entries) * (6 + np.mean([*map(len, entries)])) / (14 * figure.get_figwidth()))
        columns = math.ceil(len(entries) / rows)
        legend = figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns)
        for line in legend.get_lines():
            line.set_linewidth(max(line.get_linewidth(), 1.5))


def _caption(grid: _Grid, runs: Sequence[Run], panels: Sequence[Panel]) -> str:
    remarks, most = [], max(run.draws.chains for run in runs)
    if grid.by_chain and (shown := max(len(panel.shown_chains) for panel in panels)) < most:
        remarks.append(f"{shown} of {most:,} chains, with the two that stray furthest")
    if grid.draw is chains.trace and any(map(chains.is_crowded_trace, panels)):
        remarks.append("each chain's local mean in colour")
    if any("log_weight" in run.draws.stats for run in runs):
        remarks.append("weighted" if grid.weighted else "the chains as they ran, without their weights")
    if panels[0].snapshots and any(run.draws.burn_in is None and run.draws.meta.get("burn_in") for run in runs):
        remarks.append("t counts from the end of the burn-in")
    axis = " or ".join(dict.fromkeys("iteration" if panel.burn_in else grid.x_label for panel in panels))
    return f"{axis} ({'; '.join(remarks)})".strip() if remarks else axis

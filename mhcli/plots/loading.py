"""From a run's draws to the panels of its elements: a sample that fits in memory, numbered as in the file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.measurement import sample_steps
from mhcli.diagnostics.weights import load_weights, weight_scale
from mhcli.draws import Draws, Element, load_elements
from mhcli.draws.circles import circles_of
from mhcli.draws.pieces import load
from mhcli.errors import InputError, Place
from mhcli.plots.panel import CHAIN_COLOURS, LARGEST, Known, Panel, Settings, Snapshot
from mhcli.text import printable

_PLOTTED_VALUES, _PLOTTED_DRAWS = 2**24, 2**22
_LONGEST_LABEL = 32


@dataclass(frozen=True)
class Run:
    """`draws` begin at `first_draw` of the file's, and are of the chains with these numbers, if not of all."""

    draws: Draws
    elements: Sequence[Element]
    name: str = ""
    known: Mapping[str, Known] = field(default_factory=dict)
    first_draw: int = 0
    chain_numbers: Sequence[int] = ()

    @property
    def thin(self) -> int:
        spec = self.draws.meta.get("spec")
        thin = spec.get("thin") if isinstance(spec, dict) else 1
        return thin if type(thin) is int and 0 < thin < 2**31 else 1

    def iterations(self, draws: Array) -> Array:
        """At which these draws were made, counted from the start of a stored burn-in, or else from its end."""
        before = self.draws.burn_in
        return np.asarray((before.draws - 1 if before else 0) + (self.first_draw + draws + 1) * self.thin)


def label(file: str) -> str:
    """The end of a long path says most, and a legend would leave out a name that starts with _."""
    text = printable(file)
    return "…" + text[-_LONGEST_LABEL:] if len(text) > _LONGEST_LABEL else " " * text.startswith("_") + text


def panels_of(run: Run, settings: Settings, weighted: bool, shows_burn_in: bool) -> tuple[list[Panel], Array | None]:
    """With the marks of the draws that diverged, where the run has them."""
    draws, most = run.draws, min(_PLOTTED_VALUES // len(run.elements), _PLOTTED_DRAWS)
    thin, stride = sample_steps(draws, most)
    sample, before = draws.sliced(slice(None, None, thin), slice(None, None, stride)), draws.burn_in
    chains, numbers = np.array(run.chain_numbers or range(draws.chains))[::stride], np.arange(0, draws.draws, thin)
    series, weights = loaded(sample, run.elements, weighted)
    known = [run.known.get(element.name, Known()) for element in run.elements]
    opened = {
        k: (circle, circle.centre(series[k], weights[k])) for k, circle in circles_of(draws, run.elements).items()
    }
    for k, (circle, centre) in opened.items():
        series[k], known[k] = circle.about(centre, series[k]), known[k].about(circle, centre)
    shown, earlier = _chains_to_show(series), list[Panel | None]([None] * len(series))
    if before is None or not shows_burn_in:
        numbers = run.first_draw + numbers
    else:
        numbers, before = run.iterations(numbers), before.sliced(slice(None), slice(None, None, stride))
        step = 1 + before.chains * before.draws // most
        values, own = loaded(before.sliced(slice(None, None, step)), run.elements, False)
        if weighted and "log_weight" in before.stats and "log_weight" in sample.stats:
            # On the scale of the draws' weights, whose mean is 1.
            logs = load(before.stats["log_weight"][:, ::step]) - weight_scale(sample.stats["log_weight"]).log_mean
            own = own * np.exp(np.minimum(logs, 600))
        earlier = [
            Panel("", *pair, chains, np.arange(0, before.draws, step), shown) for pair in zip(values, own, strict=True)
        ]
    snapshots = [_snapshot(run, iteration) for iteration in settings.at]
    for k, (circle, centre) in opened.items():
        for each in [
            *(snapshot.values[k] for snapshot in snapshots),
            *(panel.values for panel in earlier[k : k + 1] if panel),
        ]:
            each[:] = circle.about(centre, each)
    panels = [
        Panel(
            element.name,
            series[k],
            weights[k],
            chains,
            numbers,
            shown,
            settings,
            known[k],
            earlier[k],
            [Snapshot(each.label, each.values[k], each.weights[k]) for each in snapshots],
            label(run.name),
        )
        for k, element in enumerate(run.elements)
    ]
    return panels, load(sample.stats["divergent"]) if "divergent" in sample.stats else None


def loaded(draws: Draws, elements: Sequence[Element], weighted: bool) -> tuple[Array, Array]:
    """Values and weights, both elements by chains by draws."""
    series, weights = load_elements(draws, elements), load_weights(draws) if weighted else None
    series[~(np.abs(series) < LARGEST)] = np.nan
    return series, np.where(np.isnan(series), 0.0, 1.0 if weights is None else weights)


def _snapshot(run: Run, iteration: int) -> Snapshot:
    """Of all the run's elements."""
    before, (first, last) = run.draws.burn_in, run.iterations(np.array([0, run.draws.draws - 1])).tolist()
    if before is not None and iteration < before.draws:
        source, position = before, iteration
    elif first <= iteration <= last and (iteration - first) % run.thin == 0:
        source, position = run.draws, (iteration - first) // run.thin
    else:
        stored = f"0 to {before.draws - 1:,}, and " if before else ""
        stored += f"{first:,} to {last:,}" + f" in steps of {run.thin:,}" * (run.thin > 1)
        place = Place(run.name) if run.name else None
        raise InputError(f"--at: iteration {iteration:,} is not stored", place, f"There are {stored}.")
    return Snapshot(f"t = {iteration:,}", *loaded(source.sliced(slice(position, position + 1)), run.elements, True))


def _chains_to_show(series: Array) -> Array:
    """All chains if they are few; else the two that stray furthest, and then the first ones."""
    count = series.shape[1]
    if count <= len(CHAIN_COLOURS):
        return np.arange(count)
    means = np.nanmean(series, axis=2)
    strays = np.nan_to_num(np.abs(means - np.nanmean(means, axis=1)[:, None]) / np.nanstd(means, axis=1)[:, None])
    furthest = np.argsort(-strays.max(axis=0))[:2].tolist()
    return np.sort(list(dict.fromkeys([*furthest, *range(len(CHAIN_COLOURS))]))[: len(CHAIN_COLOURS)])

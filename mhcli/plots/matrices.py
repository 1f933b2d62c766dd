"""A matrix variable as pictures: a few of its draws, and its mean."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mhcli.arrays import Array
from mhcli.diagnostics.weights import load_weights
from mhcli.draws.pieces import load, pieces
from mhcli.plots.loading import Run, label
from mhcli.plots.panel import LARGEST, title

_DRAWS = 4


def image(figure: Figure, runs: Sequence[Run]) -> None:
    """A row for each run, of the variable that its first element belongs to. The draws are its first chain's."""
    figure.set_size_inches(12, 0.2 + 2.6 * len(runs))
    for run, part in zip(runs, np.ravel(figure.subfigures(len(runs), squeeze=False)), strict=True):
        name, chain = run.elements[0].variable, (run.chain_numbers or [0])[0]
        part.suptitle(title(name) + f", {label(run.name)}" * (len(runs) > 1) + f", chain {chain}", fontweight="bold")
        pictures = _some_draws(run, name)
        cells = part.subplots(1, len(pictures) + 1)
        for group, own in ((cells[:-1], pictures), (cells[-1:], {"mean of all draws": _mean(run, name)})):
            values = np.array([np.where(np.abs(each) < LARGEST, each, np.nan) for each in own.values()])
            low, high = np.nan_to_num([np.nanmin(values), np.nanmax(values)]).tolist()
            # The sign matters most, where there are both.
            ends, colours = (
                ((min(low, -high), max(high, -low)), "coolwarm") if low < 0 < high else ((low, high), "viridis")
            )
            for axes, heading, matrix in zip(group, own, values, strict=True):
                aspect = "equal" if max(matrix.shape) <= 3 * min(matrix.shape) else "auto"
                shown = axes.imshow(matrix, colours, vmin=ends[0], vmax=ends[1], aspect=aspect, interpolation="nearest")
                axes.set_title(heading, fontweight="normal")
                axes.locator_params(integer=True, nbins=4)
            part.colorbar(shown, ax=list(group), shrink=0.75)


def _some_draws(run: Run, name: str) -> dict[str, Array]:
    before, found = run.draws.burn_in, {}
    if before is not None:
        found["start"] = load(before.variables[name][:1, :1])[0, 0]
    for draw in dict.fromkeys(np.linspace(0, run.draws.draws - 1, _DRAWS - len(found)).astype(int).tolist()):
        found[f"draw {run.first_draw + draw:,}"] = load(run.draws.variables[name][:1, draw : draw + 1])[0, 0]
    return found


def _mean(run: Run, name: str) -> Array:
    array, weights = run.draws.variables[name], load_weights(run.draws)
    total = np.zeros(array.shape[2:])
    for chains, draws, piece in pieces(array):
        total += piece.sum(axis=(0, 1), dtype=float) if weights is None else np.tensordot(weights[chains, draws], piece)
    return total / (run.draws.chains * run.draws.draws)

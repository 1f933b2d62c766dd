"""The energies of a Hamiltonian sampler, beside their changes from draw to draw (Betancourt, 2016)."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mhcli.diagnostics.energy import energies, measure_energy
from mhcli.errors import InputError, Place
from mhcli.plots.densities import estimate_density
from mhcli.plots.loading import Run, label
from mhcli.plots.panel import ACCENT, GREY, INK, MAIN, PALE


def energy(figure: Figure, runs: Sequence[Run]) -> None:
    """A row for each run: the two distributions, and each chain's E-BFMI."""
    figure.set_size_inches(10, 0.5 + 2.4 * len(runs))
    for run, (left, right) in zip(runs, figure.subplots(len(runs), 2, squeeze=False, width_ratios=(2, 1)), strict=True):
        if (values := energies(run.draws)) is None or (found := measure_energy(run.draws)) is None:
            hint = "They take 50 draws a chain from Stan, PyMC, or a block of hmc or nuts that moves the whole model."
            raise InputError("these draws have no energies", Place(run.name) if run.name else None, hint)
        parts = {"energy, less its mean": values - values.mean(), "change from the last draw": np.diff(values, axis=1)}
        reach = max(float(np.quantile(np.abs(part), 0.999)) for part in parts.values()) or 1.0
        for (name, part), colour in zip(parts.items(), (MAIN, ACCENT), strict=True):
            x, y = estimate_density(part.ravel(), np.full(part.size, 1 / part.size), -reach, reach, part.size / 4)
            left.fill_between(x, y, color=PALE, linewidth=0, visible=colour == MAIN)
            left.plot(x, y, color=colour, label=name)
        left.set(yticks=[], ylim=(0, None), title="energy" + f", {label(run.name)}" * (len(runs) > 1))
        left.spines["left"].set_visible(False)
        chains = run.chain_numbers[: len(found.bfmi)] or range(len(found.bfmi))
        right.plot(chains, found.bfmi, "o", color=INK, markersize=4)
        right.axhline(found.limit, color=GREY, linestyle="--", linewidth=1, label="least E-BFMI that is sound")
        right.set(ylim=(0, 1.15 * max(*found.bfmi, found.limit)), xlabel="chain", title="E-BFMI")
        right.locator_params(axis="x", integer=True, min_n_ticks=1)

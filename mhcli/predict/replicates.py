"""A few equally weighted replicates of a run's data, to plot it against."""

from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.weights import load_weights
from mhcli.draws import Draws
from mhcli.model.model import Model
from mhcli.predict.predictive import posterior_predictive

_MOST, _FEWEST, _NUMBERS = 1000, 40, 4_000_000


def replicates(
    model: Model, draws: Draws, origin: str, seed: int, allow_code: bool = False
) -> tuple[dict[str, tuple[Array, Array]], list[str]]:
    """For each response, its observed values and a replicate of them in each row; and the notes on drawing them."""
    size = sum(factor.log_density.size for factor in model.factors if factor.role == "likelihood")
    count = max(min(_MOST, _NUMBERS // max(size, 1)), _FEWEST)
    weights = load_weights(draws)
    mass = np.arange(1, draws.chains * draws.draws + 1) if weights is None else np.cumsum(weights)
    chains, steps = np.divmod(np.searchsorted(mass, (np.arange(count) + 0.5) / count * mass[-1]), draws.draws)
    picked = {name: np.asarray(array[chains, steps])[None] for name, array in draws.variables.items()}
    found = posterior_predictive(model, replace(draws, variables=picked, stats={}), origin, seed, allow_code=allow_code)
    pairs = {}
    for name, observed in found.observed.items():
        known = np.isfinite(observed.ravel())
        known[found.draws.meta["constant"].get(name, [])] = False
        pairs[name] = observed.ravel()[known], found.draws.variables[name].reshape(count, -1)[:, known]
    return pairs, found.notes

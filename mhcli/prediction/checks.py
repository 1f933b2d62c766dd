"""Posterior predictive checks: each response beside its replicates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mhcli.draws import Draws, list_elements
from mhcli.draws.circles import Circle
from mhcli.errors import InputError, Place
from mhcli.model.model import Model
from mhcli.plots.predictive import Replicated
from mhcli.prediction.censoring import true_ranges
from mhcli.prediction.predictive import evenly_weighted, posterior_predictive

_MOST, _FEWEST, _NUMBERS = 1000, 40, 4_000_000


def replicates(
    model: Model, draws: Draws, origin: str, seed: int = 0, patterns: Sequence[str] = ()
) -> tuple[dict[str, Replicated], list[str]]:
    """For each response, or those of its elements that match; and the notes on drawing them."""
    size = sum(factor.log_density.size for factor in model.factors if factor.role == "likelihood")
    count = max(min(_MOST, _NUMBERS // max(size, 1)), _FEWEST)
    found = posterior_predictive(model, evenly_weighted(draws, count), origin, seed)
    known = {name: np.isfinite(observed.ravel()) for name, observed in found.observed.items()}
    if patterns:
        chosen = {name: np.zeros(len(flags), bool) for name, flags in known.items()}
        responses = replace(found.draws, variables={name: found.draws.variables[name] for name in known})
        for element in list_elements(responses, patterns):
            chosen[element.variable][element.flat_index] = True
        known = {name: flags & chosen[name] for name, flags in known.items()}
    pairs = {}
    for name, flags in known.items():
        flags[found.draws.meta["constant"].get(name, [])] = False
        if not flags.any():
            continue
        arrays = [each.ravel()[flags] for each in true_ranges(model, name, found.observed[name])]
        arrays.append(found.draws.variables[name].reshape(count, -1)[:, flags])
        for _, *ends in found.draws.meta.get("circular", {}).get(name, [])[:1]:
            circle = Circle(*ends)
            arrays = [circle.about(circle.centre(arrays[0]), each) for each in arrays]
        categories = found.categories.get(name, {})
        lower, upper, drawn = (each - min(categories, default=0) for each in arrays)
        pairs[name] = Replicated(lower, upper, drawn, list(categories.values()))
    if not pairs:
        raise InputError("there are no observed values to set beside replicates", Place(origin))
    return pairs, found.notes

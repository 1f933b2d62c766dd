"""Power-scaling sensitivity, after Kallioinen, Paananen, Bürkner and Vehtari (2023)."""

from dataclasses import dataclass

import numpy as np

from mhcli.diagnostics.measurement import even_sample
from mhcli.diagnostics.weights import load_weights
from mhcli.draws import Draws, Element, load_elements
from mhcli.draws.circles import circles_of
from mhcli.model.model import Model
from mhcli.sensitivity.distance import Response, response
from mhcli.sensitivity.terms import log_terms

LIMIT = 0.05
"""Above this, the paper calls an estimate sensitive."""
_FEWEST_DRAWS, _MOST_DRAWS, _NUMBERS = 4000, 40_000, 100_000_000


@dataclass(frozen=True)
class Sensitivity:
    prior: Response
    likelihood: Response

    @property
    def reading(self) -> str:
        if not self.prior.exceeds(LIMIT):
            return ""
        if self.likelihood.exceeds(LIMIT):
            return "both matter, and may conflict"
        return "strong prior, or weak data" if self.likelihood.floor <= LIMIT else "the prior matters"


def power_scaling(
    model: Model, draws: Draws, origin: str, elements: list[Element]
) -> tuple[dict[str, Sensitivity], list[str]]:
    """For those of the elements that vary; and sentences on what was scaled."""
    size = sum(factor.log_density.size for factor in model.factors)
    sample = even_sample(draws, int(np.clip(_NUMBERS // size, _FEWEST_DRAWS, _MOST_DRAWS)))
    (prior, likelihood), notes = log_terms(model, sample, origin)
    weights, circles, found = load_weights(sample), circles_of(sample, elements), {}
    weights = np.ones(prior.shape) if weights is None else weights
    for k, (element, values) in enumerate(zip(elements, load_elements(sample, elements), strict=True)):
        if k in circles:
            values = circles[k].about(circles[k].centre(values, weights), values)
        if (np.abs(values) < 1e150).all() and np.ptp(values) > 0:
            found[element.name] = Sensitivity(response(values, prior, weights), response(values, likelihood, weights))
    return found, notes

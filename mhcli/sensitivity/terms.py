"""The log prior and the log likelihood that are scaled, at each draw."""

from collections.abc import Sequence

import numpy as np

from mhcli.arrays import Array
from mhcli.density.stored_draws import StoredParameters, points_at_once
from mhcli.draws import Draws
from mhcli.errors import InputError, Place
from mhcli.model.model import Model
from mhcli.model.variables import Factor
from mhcli.prediction.groups import non_centred
from mhcli.prediction.observed import written_terms
from mhcli.prediction.predictive import fit_of
from mhcli.prediction.simulation import Simulation
from mhcli.text import first_few


def log_terms(model: Model, draws: Draws, origin: str) -> tuple[tuple[Array, Array], list[str]]:
    """Each is chains by draws. With sentences on what they hold."""
    likelihood = [factor for factor in model.factors if factor.role == "likelihood"]
    if all(factor.distribution is None for factor in likelihood):
        raise InputError("no data is observed, so there is no likelihood to set the prior against", Place(origin))
    priors, lacking = list[Factor](), list[Factor]()
    for factor in _top_priors(model, likelihood, draws, origin):
        (priors if factor.name in draws.variables else lacking).append(factor)
    if not priors:
        raise InputError("no stored parameter has a proper prior of its own", Place(origin))
    notes = [f"The priors that are scaled are those of {first_few(_names(priors), 12)}."]
    if lacking:
        notes.append(f"The run did not store {first_few(_names(lacking))}, whose prior is therefore left as it is.")
    if written_terms(model):
        notes.append("The terms of logp += count as likelihood.")
    return (_total(model, priors, draws, origin), _total(model, likelihood, draws, origin)), notes


def _names(factors: Sequence[Factor]) -> list[str]:
    return list(dict.fromkeys(factor.name or "" for factor in factors))


def _top_priors(model: Model, likelihood: Sequence[Factor], draws: Draws, origin: str) -> list[Factor]:
    """The lower levels of a hierarchy are its structure, centred or not, and are left alone.

    They have hyperparameters, which the data do not see. An intercept that is centred by the slopes has none.
    """
    standardised, found = non_centred(fit_of(model, draws, origin)), []
    seen = np.any([model.graph.sources(factor.log_density)[model.parameters] for factor in likelihood], axis=0)
    for factor in model.priors:
        assert factor.slots is not None and factor.name is not None
        if (
            factor.name in standardised
            or model.variables[factor.name].role != "parameter"
            or factor.log_density.is_data
        ):
            continue
        hidden = model.parameters[~seen & ~np.isin(model.parameters, model.variables[factor.name].free)]
        if not model.graph.depends_on(factor.log_density, hidden):
            found.append(factor)
    return found


def _total(model: Model, factors: Sequence[Factor], draws: Draws, origin: str) -> Array:
    simulation = Simulation(model, np.zeros(0, np.int64), [factor.log_density for factor in factors])
    stored, generator = StoredParameters(model, draws, simulation.inputs, origin), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        parts = [
            sum((terms.sum(axis=0) for terms in simulation.run(piece, generator)), np.zeros(piece.shape[1]))
            for piece in stored.pieces(points_at_once(model))
        ]
    if not (np.abs(total := np.concatenate(parts)) < 1e150).all():
        raise InputError("the density is zero or undefined at some of these draws", Place(origin))
    return total.reshape(draws.chains, draws.draws)

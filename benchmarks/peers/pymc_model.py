"""A posterior as a PyMC model, for nutpie and for PyMC's own Metropolis."""

import pymc as pm
import pytensor.tensor as pt

from benchmarks.peers.posteriors import Posterior


def pymc_model(posterior: Posterior) -> pm.Model:
    with pm.Model() as model:
        u = pm.Flat("u", shape=posterior.start.size, initval=posterior.start)
        pm.Potential("log_density", posterior.log_density(pt, u))
    return model

"""The mean and covariance of a small posterior, which the peers are handed free of charge."""

from functools import partial

import numpy as np
from scipy import optimize, special, stats

from benchmarks.peers.posteriors import Posterior

ROUNDS = 6
SAMPLES = 30_000


def posterior_moments(posterior: Posterior) -> dict[str, np.ndarray]:
    """Importance sampling from a Student-t, refitted a few times from the Laplace approximation."""
    log_density = partial(posterior.log_density, np)
    rng = np.random.default_rng(1)
    with np.errstate(over="ignore", invalid="ignore"):
        fit = optimize.minimize(lambda u: -log_density(u), posterior.start)
        mean, cov = fit.x, fit.hess_inv
        for _ in range(ROUNDS):
            proposal = stats.multivariate_t(mean, cov, df=4, seed=rng)
            points = proposal.rvs(SAMPLES)
            weights = special.softmax(log_density(points) - proposal.logpdf(points))
            mean, cov = weights @ points, np.cov(points.T, aweights=weights)
    return {"mean": mean, "cov": cov}

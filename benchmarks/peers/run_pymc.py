"""PyMC's Metropolis: one chain that moves one whitened coordinate at a time, with the ideal step."""

import numpy as np
import pymc as pm

from benchmarks.peers.job import Job, Sampler, serve, walk_scale
from benchmarks.peers.posteriors import Posterior
from benchmarks.peers.pymc_model import pymc_model


def prepare(job: Job, posterior: Posterior) -> Sampler:
    step = pm.Metropolis(scaling=walk_scale(1), tune=False, model=pymc_model(posterior), rng=job.seed)

    def sample() -> np.ndarray:
        # Stepping by hand saves the cost of `pm.sample`'s trace and statistics.
        point, path = {"u": posterior.start}, []
        for _ in range(job.settings.burn_in + job.settings.draws):
            point, _ = step.step(point)
            path.append(point["u"])
        return np.array(path[job.settings.burn_in :])[None]

    return sample


if __name__ == "__main__":
    serve(prepare)

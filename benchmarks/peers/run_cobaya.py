"""Cobaya's adaptive Metropolis: one chain on whitened coordinates, so its proposal is ideal from the start."""

import cobaya
import numpy as np

from benchmarks.peers.job import Job, Sampler, serve
from benchmarks.peers.posteriors import Posterior

PRIOR_BOX = {"min": -50, "max": 50}  # Cobaya needs a proper prior; this is in posterior standard deviations


def prepare(job: Job, posterior: Posterior) -> Sampler:
    names = [f"u{index}" for index in range(posterior.start.size)]

    def log_density(**point: float) -> float:
        return float(posterior.log_density(np, np.array([point[name] for name in names])))

    info = {
        "likelihood": {"posterior": {"external": log_density, "input_params": names}},
        "params": {name: {"prior": PRIOR_BOX, "ref": 0, "proposal": 1} for name in names},
        "sampler": {
            "mcmc": {
                "burn_in": job.settings.burn_in,
                "max_samples": job.settings.draws,
                "learn_proposal": False,
                "learn_every": 10**9,  # no convergence checks: the run's length is fixed
                "measure_speeds": False,
                "seed": job.seed,
            }
        },
    }

    def sample() -> np.ndarray:
        _, sampler = cobaya.run(info, no_mpi=True)
        accepted = sampler.products()["sample"].data
        return np.repeat(accepted[names].to_numpy(), accepted["weight"].to_numpy(int), axis=0)[None]

    return sample


if __name__ == "__main__":
    serve(prepare)

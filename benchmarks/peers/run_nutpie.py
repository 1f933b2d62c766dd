"""nutpie: NUTS in Rust on a density compiled by Numba, one thread a chain."""

import numpy as np
import nutpie
import pytensor

from benchmarks.peers.job import Job, Sampler, serve
from benchmarks.peers.posteriors import Posterior
from benchmarks.peers.pymc_model import pymc_model


def prepare(job: Job, posterior: Posterior) -> Sampler:
    settings = job.settings
    compiled = nutpie.compile_pymc_model(pymc_model(posterior), backend="numba")

    def sample() -> np.ndarray:
        trace = nutpie.sample(
            compiled,
            chains=settings.chains,
            tune=settings.burn_in,
            draws=settings.draws,
            seed=job.seed,
            save_warmup=False,
            progress_bar=False,
        )
        return trace.posterior["u"].to_numpy()

    return sample


if __name__ == "__main__":
    pytensor.config.cxx = ""  # Numba does the work; a C++ compiler would only add to the start-up
    serve(prepare)

"""emcee: one ensemble, its density vectorised over the walkers."""

from functools import partial

import emcee
import numpy as np

from benchmarks.peers.job import Job, Sampler, serve, starting_points
from benchmarks.peers.posteriors import Posterior


def prepare(job: Job, posterior: Posterior) -> Sampler:
    settings = job.settings
    ensemble = emcee.EnsembleSampler(
        settings.chains,
        posterior.start.size,
        partial(posterior.log_density, np),
        moves=emcee.moves.DEMove(),
        vectorize=True,
    )
    start = emcee.State(starting_points(job, posterior), random_state=np.random.RandomState(job.seed).get_state())

    def sample() -> np.ndarray:
        ensemble.run_mcmc(start, settings.burn_in + settings.draws)
        return ensemble.get_chain(discard=settings.burn_in).swapaxes(0, 1)

    return sample


if __name__ == "__main__":
    serve(prepare)

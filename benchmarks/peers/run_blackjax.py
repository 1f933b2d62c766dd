"""BlackJAX: chains vectorised by `vmap`, the whole run compiled as one program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.job import Job, Sampler, serve, starting_points, walk_scale
from benchmarks.peers.posteriors import Posterior

Step = Callable[[jax.Array, Any], tuple[Any, Any]]
Kernel = tuple[Any, Step]  # a chain's first state, and its step
T_DEGREES = 6


def random_walk(job: Job, posterior: Posterior, key: jax.Array, start: jax.Array) -> Kernel:
    noise = blackjax.mcmc.random_walk.normal(jnp.full(start.size, job.settings.scale or walk_scale(start.size)))
    algorithm = blackjax.additive_step_random_walk(partial(posterior.log_density, jnp), noise)
    return algorithm.init(start), algorithm.step


def independence(job: Job, posterior: Posterior, key: jax.Array, start: jax.Array) -> Kernel:
    """Student-t proposals on whitened coordinates."""
    scale = job.settings.scale

    def propose(key: jax.Array) -> jax.Array:
        normal_key, spread_key = jax.random.split(key)
        # A chi-square from a product of uniforms: `jax.random.t` loops, and is far slower.
        chi_square = -2 * jnp.log(jnp.prod(1 - jax.random.uniform(spread_key, (T_DEGREES // 2,))))
        return scale * jax.random.normal(normal_key, start.shape) * jnp.sqrt(T_DEGREES / chi_square)

    def log_proposal(origin: Any, destination: Any) -> jax.Array:
        return -(T_DEGREES + start.size) / 2 * jnp.log(1 + jnp.sum((destination.position / scale) ** 2) / T_DEGREES)

    algorithm = blackjax.irmh(partial(posterior.log_density, jnp), propose, log_proposal)
    return algorithm.init(start), algorithm.step


def hmc(job: Job, posterior: Posterior, key: jax.Array, start: jax.Array) -> Kernel:
    """Spends the burn-in on tuning its step size and diagonal mass matrix."""
    log_density = partial(posterior.log_density, jnp)
    adaptation = blackjax.window_adaptation(
        blackjax.hmc, log_density, num_integration_steps=job.settings.leapfrog_steps
    )
    (state, tuned), _ = adaptation.run(key, start, job.settings.burn_in)
    return state, blackjax.hmc(log_density, **tuned).step


def fixed_hmc(job: Job, posterior: Posterior, key: jax.Array, start: jax.Array) -> Kernel:
    """On whitened coordinates. A path of nearly half a turn gives negatively correlated draws."""
    log_density, settings = partial(posterior.log_density, jnp), job.settings
    algorithm = blackjax.hmc(log_density, settings.scale, jnp.ones(start.size), settings.leapfrog_steps)
    return algorithm.init(start), algorithm.step


KERNELS = {kernel.__name__: kernel for kernel in (random_walk, independence, hmc, fixed_hmc)}


def prepare(job: Job, posterior: Posterior) -> Sampler:
    settings = job.settings
    dropped = 0 if settings.method == "hmc" else settings.burn_in

    def run_chain(key: jax.Array, start: jax.Array) -> jax.Array:
        warm_key, run_key = jax.random.split(key)
        state, step = KERNELS[settings.method](job, posterior, warm_key, start)

        def advance(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            state, _ = step(key, state)
            return state, state.position[: posterior.reported]

        return jax.lax.scan(advance, state, jax.random.split(run_key, dropped + settings.draws))[1][dropped:]

    keys, starts = jax.random.split(jax.random.key(job.seed), settings.chains), starting_points(job, posterior)
    compiled = jax.jit(jax.vmap(run_chain)).lower(keys, starts).compile()
    return lambda: np.asarray(compiled(keys, starts))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    serve(prepare)

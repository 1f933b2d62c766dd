"""Points to search for modes from: a sampler's starts, draws from the prior, and a scatter around those."""

import numpy as np

from mhcli.arrays import Array
from mhcli.density.log_density import LogDensity
from mhcli.errors import InputError
from mhcli.sampling.initial_values import find_starts, prior_draws


def sampler_starts(density: LogDensity, count: int, seed: int) -> Array:
    """Where a run would start its chains: of finite density, and as `init` says."""
    return density.locate(find_starts(density.model, count, seed)[density.model.parameters])


def prior_points(density: LogDensity, count: int, generator: np.random.Generator) -> Array:
    """Up to `count` draws from the priors that are proper, which show where distant modes may lie."""
    try:
        points = density.locate(prior_draws(density.model, count, generator))
    except InputError:
        return np.zeros((density.size, 0))
    return points[:, np.isfinite(points).all(axis=0)]


def scattered(known: Array, count: int, generator: np.random.Generator) -> Array:
    """Points around the origin and around known ones, at every distance from 0.01 to a million."""
    centres = known[:, generator.integers(known.shape[1], size=count)] * (np.arange(count) % 2)
    directions = generator.standard_normal(centres.shape)
    powers = np.where(generator.random(count) < 0.5, generator.uniform(-2, 6, count), generator.uniform(0, 2, count))
    return np.asarray(centres + directions * 10**powers)

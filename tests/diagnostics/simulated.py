"""Chains with known properties."""

import numpy as np
from scipy.signal import lfilter


def autoregressive(phi, shape, seed=1):
    """Stationary chains of standard normals with lag-1 correlation `phi`, of shape (chains, draws, ...)."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    return lfilter([1], [1, -phi], noise, axis=1)


def random_walk(scale, shape, seed=1, start=None):
    """Metropolis chains on a standard normal, which start in equilibrium unless `start` is given."""
    generator = np.random.default_rng(seed)
    size = (shape[0], *shape[2:])
    state = generator.standard_normal(size) if start is None else np.full(size, float(start))
    draws = np.empty(shape)
    for draw in range(shape[1]):
        candidate = state + scale * generator.standard_normal(size)
        accepted = np.log(generator.random(size)) < (state**2 - candidate**2) / 2
        draws[:, draw] = state = np.where(accepted, candidate, state)
    return draws

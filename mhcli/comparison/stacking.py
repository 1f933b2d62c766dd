"""Stacking of predictive distributions (Yao, Vehtari, Simpson and Gelman, 2018)."""

import numpy as np

from mhcli.arrays import Array

_BARRIERS, _NEWTON_STEPS = 10.0 ** -np.arange(11), 50


def stacking_weights(terms: Array) -> Array:
    """The mixture of the models with the best summed log score, from log densities of shape (observations, models).

    It follows a log barrier's central path, so that models which predict alike share their weight equally.
    """
    highest = terms.max(axis=1, keepdims=True)
    if not np.isfinite(highest).all():
        return np.full(terms.shape[1], np.nan)
    densities, (count, models) = np.exp(terms - highest), terms.shape
    # With count * sum(weights) taken from the score, the weights sum to 1 at its maximum with no constraint.
    weights = np.full(models, 1 / models)
    for barrier in _BARRIERS:
        for _ in range(_NEWTON_STEPS):
            shares = densities * weights / (densities @ weights)[:, None]
            gradient = shares.sum(axis=0) - count * weights + barrier
            # Relative steps keep the system well scaled as a weight goes to 0.
            step = np.linalg.lstsq(shares.T @ shares + barrier * np.eye(models), gradient, rcond=1e-15)[0]
            weights = weights * (1 + step / max(1, 2 * abs(step).max()))
            if abs(step).max() < 1e-3:
                break
    weights = np.where(weights < 1e-7, 0, weights)
    return np.asarray(weights / weights.sum())

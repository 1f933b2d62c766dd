"""A kernel density estimate on a grid."""

import numpy as np

from mhcli.arrays import Array

_GRID_POINTS = 512


def estimate_density(values: Array, probabilities: Array, low: float, high: float, size: float) -> tuple[Array, Array]:
    """Points from `low` to `high` and the density there. `size` is the number of independent draws they are worth."""
    positions = (values - low) / (high - low)
    masses = np.histogram(positions, _GRID_POINTS, (0, 1), weights=probabilities)[0]
    grid = (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
    # Mirroring at both ends keeps the density from sagging at a bound, such as a variance's zero.
    spectrum = np.fft.rfft(np.concatenate((masses, masses[::-1])))
    frequencies = np.pi * np.arange(len(spectrum))

    def smoothed(bandwidth: float, derivative: int = 0) -> Array:
        damping = frequencies**derivative * np.exp(-0.5 * (frequencies * bandwidth) ** 2)
        return np.fft.irfft(spectrum * damping)[:_GRID_POINTS] * _GRID_POINTS

    # Silverman's rule blurs separate modes, so it only starts a search for the width that suits the curvature.
    spread = np.sqrt(np.cov(grid, aweights=masses + 1e-300, ddof=0))
    bandwidth = max(float(1.06 * spread * size**-0.2), 1 / _GRID_POINTS)
    # A spike of repeated values would shrink it without end.
    narrowest = max(bandwidth / 5, 1 / _GRID_POINTS)
    for _ in range(4):
        roughness = np.mean(smoothed(1.2 * bandwidth, derivative=2) ** 2)
        suited = (2 * np.sqrt(np.pi) * size * roughness) ** -0.2
        bandwidth = float(np.clip(suited, narrowest, bandwidth))
    return low + grid * (high - low), np.maximum(smoothed(bandwidth), 0) / (high - low)

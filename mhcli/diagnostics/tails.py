"""How heavy the tails of the draws themselves are. A tail of Pareto shape k has moments only below the order 1 / k."""

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.psis import fit_generalised_pareto, tail_length

_FEWEST_DRAWS = 400
# Hill's estimate is high for a skewed tail and the Pareto fit is noisy, so a tail must look heavy to both.
_HEAVY_BY_HILL, _HEAVY_BY_FIT = 0.46, 0.36
# A power law keeps its index all the way out. This share of it must be left in the tail's last eighth.
_STRAIGHT = 0.6


def heavy_tail(ordered: Array, ess: Array) -> Array:
    """For each sorted row, the k of a tail so heavy that the variance may not exist; NaN if there is none."""
    count, size = ordered.shape
    shapes, length = np.full(count, np.nan), tail_length(size)
    if size < _FEWEST_DRAWS:
        return shapes
    # Slow chains visit a tail in a few long spells, whose shape is mostly chance.
    least = _HEAVY_BY_HILL + np.maximum(np.sqrt(size / (length * np.fmax(ess, 1))) - 0.05, 0)
    for side in (ordered, ordered[:, ::-1]):
        distances = abs(side[:, -length - 1 :] - side[:, size // 2, None])
        logs = np.log(distances)
        hill, far = (logs[:, -last:].mean(axis=1) - logs[:, -last - 1] for last in (length, length // 8))
        for row in np.flatnonzero((hill > least) & (far > _STRAIGHT * hill) & (hill < np.inf)):
            excesses = distances[row, 1:] / distances[row, 0] - 1
            # The draws of a rare integer may be ties for the most part.
            if excesses[length // 4] > 0 and (fitted := fit_generalised_pareto(excesses)[0]) > _HEAVY_BY_FIT:
                shapes[row] = np.fmax(shapes[row], (hill[row] + min(fitted, 2 * hill[row])) / 2)
    return shapes

"""How fast a marginal changes as a factor of the density is raised to a power near 1.

The paper takes the cumulative Jensen-Shannon distance to the powers 1/1.01 and 1.01, by importance sampling, over the
log to base 2 of the power. This is that ratio's limit. With F the distribution function, and G(x) the covariance of the
factor's log with the event of lying at or below x, its square is ln 2 / 8 times the integral of G² / F over that of F.
"""

import math
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array

_ROLLS = 6
# Noise alone exceeds its mean square by this many times that about once in fifty tries.
_RESOLVED = 3.0


class Response(NamedTuple):
    value: float
    floor: float
    """A value below this could be Monte Carlo noise. It is high where the factor's log varies widely."""
    shift: float
    """The move of the mean, in sds, for each unit of power."""

    def exceeds(self, limit: float) -> bool:
        return self.value >= max(limit, self.floor)


def response(values: Array, logs: Array, weights: Array) -> Response:
    """All are chains by draws."""
    values, logs, weights = values.ravel(), logs.ravel(), weights.ravel() / weights.sum()
    logs, deviations = logs - weights @ logs, values - weights @ values
    shift = weights @ (deviations * logs) / math.sqrt(weights @ np.square(deviations))
    # Rolled far along the draws, the logs keep their autocorrelation and lose their link to the values.
    rolled = np.stack([np.roll(logs, k * len(logs) // (_ROLLS + 1) + k) for k in range(_ROLLS + 1)])
    rolled -= (rolled @ weights)[:, None]
    # The distance weighs the lower tail more, so the paper takes the larger of it and its mirror image.
    squares = np.maximum(*(_squares(sign * values, rolled, weights) for sign in (1, -1)))
    noise = squares[1:].mean()
    return Response(math.sqrt(max(squares[0] - noise, 0)), math.sqrt(_RESOLVED * noise), float(shift))


def _squares(values: Array, logs: Array, weights: Array) -> Array:
    """For each row of centred logs."""
    order = np.argsort(values)
    gaps, below = np.diff(values[order]), weights[order].cumsum()[:-1]
    if not gaps @ below > 0:
        return np.zeros(len(logs))
    covariances = (weights * logs)[:, order].cumsum(axis=1)[:, :-1]
    shares = np.divide(gaps, below, out=np.zeros(len(below)), where=below > 0)
    return np.asarray(math.log(2) / 8 * (np.square(covariances) @ shares) / (gaps @ below))

"""Axes whose centre and spread follow one leading axis, as a regression's coefficients follow its noise.

With u the lead, each other axis is x (1 + s u + (s u)² / 2) + c (u² - 1). A row of leanings is: is it the lead, s, c.
"""

import numpy as np

from mhcli.arrays import Array
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, clamp, fma

# The draws say little about what lies beyond this many standard deviations, so the lead is held there.
_REACH = 3.0
# In standard errors, which are about 1 over the root of the sample's size.
_SIGNIFICANT, _STEEPEST = 2.5, 0.5


def lead_of(values: Vector, leanings: Vector) -> Value:
    lead = values.code.variable(0.0)
    for i in values.code.each(values.size):
        lead.value = fma(values[i], leanings[3 * i], lead.value)
    return clamp(lead.value, -_REACH, _REACH)


def leaning(lead: Value, leanings: Vector, axis: Operand) -> tuple[Value, Value]:
    """An axis's factor, which is at least a half, and its shift."""
    tilt = lead * leanings[3 * axis + 1]
    return fma(tilt, fma(tilt, 0.5, 1.0), 1.0), fma(lead, lead, -1.0) * leanings[3 * axis + 2]


def fitted_leanings(samples: Array) -> tuple[Array, Array]:
    """For standardised samples, as units by axes by draws: their leanings, and the samples stood upright."""
    count, units, axes = samples.shape[-1], np.arange(len(samples)), np.arange(samples.shape[1])
    leads = np.clip(samples, -_REACH, _REACH)

    def slopes(responses: Array, predictors: Array) -> Array:
        centred = predictors - predictors.mean(axis=-1, keepdims=True)
        found = responses @ centred.swapaxes(1, 2) / np.maximum((centred**2).sum(axis=-1), 1.0)[:, None]
        found[:, axes, axes] = 0
        return np.where(abs(found) > _SIGNIFICANT / np.sqrt(count), np.clip(found, -_STEEPEST, _STEEPEST), 0)

    sizes = abs(leads) / np.maximum(abs(leads).mean(axis=-1, keepdims=True), 1e-300)
    spreads, centres = slopes(sizes, leads), slopes(leads, leads**2)
    best = np.argmax((spreads**2 + centres**2).sum(axis=1), axis=1)
    spread, centre, lead = spreads[units, :, best], centres[units, :, best], leads[units, best][:, None]
    tilt = spread[..., None] * lead
    upright = (samples - centre[..., None] * (lead**2 - 1)) / (1 + tilt + tilt**2 / 2)
    return np.stack([axes == best[:, None], spread, centre], axis=-1), upright

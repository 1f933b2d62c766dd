"""Chains that the warm-up puts elsewhere: from rounding noise, from where there is no mass, and back to a lost mode."""

import numpy as np

from mhcli.arrays import Array
from mhcli.model.model import Model
from mhcli.model.rounding import NOISY, inputs, rounding_errors
from mhcli.sampling.assessment import Assessment
from mhcli.sampling.program import Program
from mhcli.sampling.state import State

# How many times its estimate the rounding error of a density may be, where a chain has sought out the luckiest.
_ERRORS = 10


def leave_noise(model: Model, state: State, seen: Assessment) -> bool:
    """Take chains off a false peak, where terms have cancelled. Says whether the best one can then be believed."""
    if seen.good.all() and not seen.stuck.any():
        return True
    points = state.values[:, 0, inputs(model)].T
    if not rounding_errors(model, points[:, [seen.best]]).sizes[0] > NOISY:
        return True
    errors = rounding_errors(model, points)
    if not (is_sound := errors.sizes <= NOISY).any():
        return False
    # A lead that rounding cannot explain may be a true mode. Its chains stay, and the verdict will see them.
    is_false = ~is_sound & (seen.levels - _ERRORS * errors.sizes < seen.levels[is_sound].max())
    state.window[is_false] = state.window[_restart(state, is_false, is_sound)]
    state.progress.noisy_factors = sorted({*state.progress.noisy_factors, *errors.factors[is_false].tolist()})
    return bool((is_sound | is_false).all())


def restart_stuck(state: State, seen: Assessment) -> None:
    if (stuck := seen.stuck).any():
        _restart(state, stuck, seen.good & ~stuck)
        state.progress.restarted += int((stuck & seen.at_rest).sum())


def _restart(state: State, chains: Array, among: Array) -> Array:
    donors = np.resize(np.flatnonzero(among), chains.sum())
    state.values[chains] = state.values[donors]
    return donors


def restore_lost_mode(program: Program, state: State, seen: Assessment) -> None:
    """Chains that hop between modes may all leave one by chance, and the next fit or scheme would never return."""
    if len(state.values) > 1 and len(state.shared) == 1 and (point := seen.lost_mode) is not None:
        cuts = program.model.circles.cuts
        program.place(state.values[-1:], program.model.states_at(point[:, None])[0])
        state.values[-1][:, cuts] = state.values[0][:, cuts]

"""The far tail of a vague prior, on which the data no longer bear, and which chains enter but cannot follow to its end.

Take the states in the outer third of a parameter's range. Give it values from its prior beyond that range, and draw
anew what lies below it. The mean ratio of the likelihoods is then that of the masses, each over its prior chance.
"""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from mhcli.arrays import Array
from mhcli.audit.probe import is_real, last_states, priors_below, redrawn, sums_of, target_terms
from mhcli.audit.run import FinishedRun, Remark
from mhcli.blocks.support import declared_bounds
from mhcli.draws.pieces import load
from mhcli.graph.graph import ZERO_SLOT, assignment
from mhcli.graph.interpreter import CompactInterpreter
from mhcli.graph.schedule import schedule
from mhcli.graph.stages import Stage, calls_python
from mhcli.model.model import Model
from mhcli.model.variables import Factor

_MISSED = 0.02
# The range of a parameter's log, or logit, from which chains may have met such a tail.
_WIDE = 12.0
# On a plateau the ratio is 1. Larger ones are cut to this, so that one lucky draw cannot raise an alarm.
_MOST_RATIO = 2.0
# The most parameters of one statement, stored draws of each, draws from its prior, states, and their slots.
_LARGEST, _STORED, _PRIOR_DRAWS, _STATES, _SLOTS = 256, 2**14, 2**13, 64, 2**22
# The states of a rerun.
_RERUN = 2**12


def findings(run: FinishedRun) -> Iterator[Remark]:
    model = run.sampler.model
    if model.tilt is not None or calls_python(model.steps):
        return
    slots = model.parameters[is_real(model)]
    bounds = np.full((model.graph.size, 2), np.inf)
    bounds[slots] = np.column_stack(declared_bounds(model, slots))
    sampled = {name: each.free for name, each in model.variables.items() if (each.free != ZERO_SLOT).any()}
    recent = slice(-max(_STORED // run.draws.chains, 1), None)
    stored = {
        name: each[:, recent]
        for name, each in run.draws.variables.items()
        if name in sampled and each.shape[2:] == sampled[name].shape
    }
    if len(stored) < len(sampled):
        # A rerun must show what `keep` has left out. A few states span less than many, so half the range will do.
        last = _by_variable(model, sampled, last_states(run))
        if not any(_wide(sampled, bounds, stored, _WIDE)) and not any(_wide(sampled, bounds, last, _WIDE / 2)):
            return
        count = min(_RERUN, 1 + _SLOTS // len(model.parameters))
        stored = _by_variable(model, sampled, run.further_states(count, model.parameters))
    generator = np.random.default_rng(run.sampler.seed)
    prior_draws = cache(partial(_prior_draws, model, generator))
    for slot, seen in _wide(sampled, bounds, stored, _WIDE):
        position, event, element = model.declared_by[slot]
        if (possible := prior_draws(model.priors[position])) is not None:
            with model.graph.temporarily():
                found = _missed(model, stored, slot, bounds[slot], seen, possible[event, element], generator)
            if found is not None:
                yield Remark("missed_mode", None, found)
                return


def _by_variable(model: Model, sampled: dict[str, Array], points: Array) -> dict[str, Array]:
    """From parameters by points, as the draws of one chain."""
    row_of = np.zeros(model.graph.size, np.int64)
    row_of[model.parameters] = np.arange(len(points))
    return {name: points.T[None][:, :, row_of[free]] for name, free in sampled.items()}


def _wide(
    sampled: dict[str, Array], bounds: Array, stored: dict[str, Array], least: float
) -> Iterator[tuple[int, Array]]:
    """The slot and the draws of each bounded parameter whose log, or logit, has more than this range."""
    for name, each in stored.items():
        own = sampled[name].ravel()
        if own.size > _LARGEST or not (is_bounded := np.isfinite(bounds[own]).any(axis=1)).any():
            continue
        draws = load(each).reshape(-1, own.size)
        for slot, seen in zip(own[is_bounded].tolist(), draws.T[is_bounded], strict=True):
            if np.ptp(_free(np.array([seen.min(), seen.max()]), *bounds[slot])) > least:
                yield slot, seen


def _free(x: Array, lower: float, upper: float) -> Array:
    return np.asarray(np.log(x - lower if np.isfinite(lower) else 1) - np.log(upper - x if np.isfinite(upper) else 1))


def _missed(
    model: Model,
    stored: dict[str, Array],
    slot: int,
    bounds: Array,
    draws: Array,
    values: Array,
    generator: np.random.Generator,
) -> str | None:
    """From a parameter's stored draws, and values from its prior."""
    count = int(np.clip(_SLOTS // model.graph.size, 2, _STATES))
    for sign, side in ((-1, "below"), (1, "above")):
        seen, possible = sign * _free(draws, *bounds), sign * _free(values, *bounds)
        # Draws that are rounded to the end of the doubles stand for all that lies past it.
        edge = min(seen.max(), possible.max())
        inner = edge - (edge - seen.min()) / 3
        in_band, beyond = np.flatnonzero((seen > inner) & (seen < edge)), values[possible >= edge]
        odds = len(in_band) / len(seen) * len(beyond) / (1 + ((possible > inner) & (possible < edge)).sum())
        least = _MISSED + 3 * (seen >= edge).mean()
        if not _MOST_RATIO * odds > least:
            continue
        states = _stored_states(model, stored, generator.choice(in_band, count))
        odds *= _mean_ratio(model, slot, states, generator.choice(beyond, count), generator)
        if odds > least:
            return (
                f"About {odds / (1 + odds):.0%} of the posterior lies at {model.element_at(slot)} {side} "
                f"{draws[seen.argmax()]:.2g}, where the data no longer bear on it and no chain could follow. Give it a "
                "prior with less mass there, such as a half-normal for a scale."
            )
    return None


def _prior_draws(model: Model, generator: np.random.Generator, prior: Factor) -> Array | None:
    """In the shape of its slots; unless it rests on other parameters."""
    if not prior.can_draw or prior.slots is None or prior.slots.size > _LARGEST:
        return None
    with model.graph.temporarily():
        if model.graph.depends_on(value := prior.draw(), model.parameters):
            return None
        draw: list[Stage] = [assignment(prior.slots, value)]
        steps, nothing = schedule(model.graph, draw, draw), np.zeros((0, _PRIOR_DRAWS))
        drawn = CompactInterpreter(model.graph, nothing, model.parameters[:0], steps, [], generator)
        return np.asarray(drawn.memory[prior.slots])


def _stored_states(model: Model, stored: dict[str, Array], positions: Array) -> Array:
    """Parameters by points, at these positions among the draws of all chains."""
    values = np.zeros((model.graph.size, len(positions)))
    for name, each in stored.items():
        picked = [each[divmod(position, each.shape[1])] for position in positions.tolist()]
        values[model.variables[name].free] = np.stack(picked, axis=-1)
    return np.asarray(values[model.parameters])


def _mean_ratio(model: Model, slot: int, states: Array, values: Array, generator: np.random.Generator) -> float:
    below, redraws = priors_below(model, np.array([slot]), lambda each: model.graph.sources(each.log_density))
    left_out = {model.factors.index(each) for each in (*model.priors_of(np.array([slot])), *below)}
    terms = [term for term in target_terms(model) if term.factor not in left_out]
    moved = states.copy()
    moved[model.parameters == slot] = values
    after, before = (sums_of(model, each, terms)[0] for each in (redrawn(model, moved, redraws, generator), states))
    return float(np.minimum(np.nan_to_num(np.exp(after - before)), _MOST_RATIO).mean())

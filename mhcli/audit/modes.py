"""Mass that no chain has found, in a model so small that draws from its prior can come upon it.

Their likelihoods estimate the mass outside the chains' range without bias. A normal with the chains' covariance has at
least their entropy, as have discrete parameters taken one by one, which bounds the mass inside from above. So the share
that is found errs on the low side.
"""

from collections.abc import Iterator

import numpy as np

from mhcli.arrays import Array
from mhcli.audit.run import FinishedRun, Remark
from mhcli.graph.graph import assignment
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.schedule import CycleError, schedule
from mhcli.graph.stages import Recurrence, Stage, calls_python
from mhcli.model.model import Model
from mhcli.model.rounding import NOISY, inputs, rounding_errors
from mhcli.model.transforms import coordinates

_MOST_PARAMETERS, _MISSED = 8, 0.02
# For a first look and a closer one: the chains' states, and the draws from the prior if their rows fit the budget.
_LOOKS, _ROWS, _FEWEST_DRAWS = ((256, 2048), (4096, 32_768)), 100, 256
# Outside means this many times as far from the centre as any state, in the square.
_BEYOND = 2.0


def findings(run: FinishedRun) -> Iterator[Remark]:
    model = run.sampler.model
    is_plain = not calls_python(model.steps) and not any(isinstance(each, Recurrence) for each in model.steps)
    if len(model.parameters) > _MOST_PARAMETERS or model.is_discrete(model.parameters).all() or not is_plain:
        return
    affordable = min(1, _ROWS / model.row_count)
    if model.tilt is not None or not all(each.can_draw for each in model.priors):
        return
    generator, found = np.random.default_rng(run.sampler.seed), None
    for states, draws in _LOOKS:
        if affordable * draws < _FEWEST_DRAWS:
            return
        points = run.further_states(states, model.state_slots)
        with model.graph.temporarily():
            found = _missed(model, points, int(affordable * draws), generator)
        if found is None:
            return
    assert found is not None
    share, point = found
    place = ", ".join(f"{model.element_at(slot)} = {x:.3g}" for slot, x in zip(model.parameters, point, strict=True))
    message = (
        f"About {share:.0%} of the posterior or more lies where no chain went, as at {place}. If the chains mix well "
        "where they are, use `temperatures`, or a prior that rules that region out."
    )
    yield Remark("missed_mode", None, message)


def _missed(model: Model, states: Array, count: int, generator: np.random.Generator) -> tuple[float, Array] | None:
    """The share of the mass that lies outside the range of the states, and a point of it; unless that is negligible."""
    draws: list[Stage] = [assignment(each.slots, each.draw()) for each in model.priors if each.slots is not None]
    try:
        steps = schedule(model.graph, draws, draws)
    except CycleError:
        return None
    drawn = Interpreter(model.graph, np.zeros((0, count)), rng=generator).run(steps).memory[model.parameters]
    is_discrete = model.is_discrete(model.parameters)
    free = coordinates(model, model.parameters[None, ~is_discrete], True)
    inside, outside = (model.evaluate(free.current, each)[0] for each in (states, drawn))
    centre, sds = inside.mean(axis=1, keepdims=True), inside.std(axis=1, keepdims=True)
    if not (np.isfinite(sds).all() and sds.all()):
        return None
    values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(inside)))
    near, far = (
        ((vectors.T @ ((each - centre) / sds)) ** 2 / values[:, None]).sum(axis=0) for each in (inside, outside)
    )
    if not values.min() > 0 or not (is_outside := far > _BEYOND * near.max()).any():
        return None
    drawn = drawn[:, is_outside][:, np.argsort(far[is_outside])]
    entropy = (np.log(2 * np.pi * values) + 1).sum() / 2 + np.log(sds).sum()
    for row in states[: len(is_discrete)][is_discrete]:
        shares = np.unique(row, return_counts=True)[1] / len(row)
        entropy -= shares @ np.log(shares)
    log_inside = (model.states_at(states)[1] + model.evaluate(free.log_jacobian, states)).mean() + entropy
    memory, logp = model.states_at(drawn)
    priors = sum(model.evaluate(each.log_density, drawn).sum(axis=0) for each in model.priors)
    odds = np.exp(np.minimum(np.nan_to_num(logp - priors, nan=-np.inf, posinf=-np.inf) - log_inside, 600)) / count
    if not (share := odds.sum() / (1 + odds.sum())) > _MISSED:
        return None
    quartiles = np.searchsorted(np.cumsum(odds) / odds.sum(), [0.25, 0.5, 0.75])
    is_noise = (rounding_errors(model, memory[inputs(model)][:, quartiles]).sizes > NOISY).any()
    return None if is_noise else (float(share), drawn[:, quartiles[1]])

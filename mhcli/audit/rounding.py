"""Answers that doubles cannot hold: a density that is rounding noise, and mass beyond what a parameter can reach."""

import math
from collections.abc import Iterator

import numpy as np

from mhcli.arrays import Array
from mhcli.audit.run import FinishedRun, Remark
from mhcli.distributions.positive import TINY
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.stages import calls_python
from mhcli.model.log_gaps import LOWER, UPPER, innermost
from mhcli.model.model import Model
from mhcli.model.rounding import NOISY, inputs, nudged, rounding_errors
from mhcli.sampling.outputs import kept_variables

# The share of the states that rounding must spoil. Less moves no quantile that a summary shows.
_SHARE = 0.02
# How many states the first look and the closer one take; fewer where the rows of them all would pass the budget.
_FIRST_LOOK, _CLOSER_LOOK, _ROWS = 8, 256, 200_000
# A gap may be on its way to the bound if its log ranges this widely over chains, or within so many such ranges of it.
_ROAMING, _STRIDES = 5.0, 3.0
# A tail that is cut off seems shorter than it is, and so to hold about this many times less mass beyond.
_UNDERSTATED = 5.0
# A gap of up to this many times the least one is at the edge of what doubles hold.
_EDGE = 16
# So is a matrix whose correlations have an eigenvalue of up to that many times this.
_SINGULAR, _MATRICES = 1e-15, ("covariance", "correlation")


def findings(run: FinishedRun) -> Iterator[Remark]:
    model = run.sampler.model
    for position in run.state.progress.noisy_factors[:1]:
        message = (
            f"The burn-in took chains away from a region where the density of {_title(model, position)} is "
            "rounding noise. The draws leave that region out, so make sure that it has no mass."
        )
        yield Remark("rounding", None, message, fails=False)
    if model.is_discrete(model.parameters).all():
        return
    affordable = 1 if calls_python(model.steps) else 1 + _ROWS // (model.row_count + len(model.parameters))
    points = run.state.values[:_FIRST_LOOK, 0][:, inputs(model)].T
    logs, room = points[len(model.parameters) : len(model.state_slots)], _room(model, points)
    may_roam = (np.ptp(logs, axis=1) > _ROAMING).any() or (room.min(axis=1) < _STRIDES * np.ptp(room, axis=1)).any()
    if may_roam or (logs.size and points.shape[1] < _FIRST_LOOK) or any(_remarks(run, points, affordable)):
        yield from _remarks(run, run.further_states(_CLOSER_LOOK, inputs(model)), 8 * affordable)


def _title(model: Model, factor: int) -> str:
    return model.factors[factor].title if 0 <= factor < len(model.factors) else "log_tilt"


def _remarks(run: FinishedRun, points: Array, affordable: int) -> Iterator[Remark]:
    model = run.sampler.model
    room, is_carried = _room(model, points), _are_carried(model, points)
    at_edge, aside = room < math.log(_EDGE), _are_drawn_aside(run)
    cut_off = np.where(is_carried.any(axis=1) | aside, 0, _share_beyond(room - math.log(_EDGE)))
    if cut_off.max() > _SHARE:
        factor = model.priors[model.declared_by[slot := int(model.parameters[cut_off.argmax()]), 0]]
        message = (
            f"{factor.name} is often singular within rounding, where its kernel cannot follow. Give it a prior that "
            "keeps it further from singular: a larger eta, or more degrees of freedom."
            if factor.structure in _MATRICES
            else f"{model.element_at(slot)} has mass within rounding of a bound or past the largest doubles, where its "
            "kernel cannot follow. Give a prior to its log or its logit instead."
        )
        yield Remark("rounding", None, message)
        return
    errors = rounding_errors(model, points, affordable)
    # The density of a matrix that is drawn from its prior is never used, and its elements keep their digits.
    unused = [
        model.factors.index(each) for each in model.priors_of(model.parameters[aside]) if each.structure in _MATRICES
    ]
    sizes = np.clip(np.where(np.isin(errors.factors, unused), 0, errors.sizes), 1e-15, 1e15)
    if _share_beyond(np.log(NOISY / sizes)[None])[0] > _SHARE:
        what = _title(model, int(errors.factors[sizes.argmax()]))
        message = (
            f"In part of the posterior, the density of {what} is rounding noise: doubles cannot hold the answer "
            "there. Centre or rescale the variables, narrow a bound that is far too wide, give a scale a prior that "
            "keeps it from 0, or write the density so that large terms do not cancel."
        )
        yield Remark("rounding", None, message)
    elif at_edge.any():
        points = points[: len(model.state_slots), :affordable]
        yield from _on_definitions(model, points, (at_edge & ~is_carried)[:, :affordable])


def _share_beyond(distances: Array) -> Array:
    """How much mass lies past a wall, from each row of log distances to it.

    Chains cannot cross such a wall, and are slow to approach it. So an exponential tail through their nearest quarter
    is followed beyond, if they come within its scale of the wall.
    """
    nearest = np.sort(np.nan_to_num(distances, nan=0.0), axis=1)[:, : 1 + distances.shape[1] // 4]
    scales = (nearest[:, -1:] - nearest).mean(axis=1)
    tails = np.where(nearest[:, 0] < 2 * scales, 0.25 * np.exp(-np.maximum(nearest[:, -1], 0) / scales), 0)
    return np.asarray(np.fmax(_UNDERSTATED * tails, (distances < 0).mean(axis=1)))


def _room(model: Model, points: Array) -> Array:
    """Parameters by points: the log of the factor by which each could still near a bound, or grow, within doubles."""
    x = points[: len(model.parameters)]
    room = np.minimum(-np.log(TINY * (1 + abs(x))), np.log(_least_eigenvalues(model, points) / _SINGULAR))
    for side in (LOWER, UPPER):
        bound = model.log_gaps.bounds[side, model.parameters, None]
        room = np.fmin(room, np.log(abs(x - bound)) - np.log(abs(innermost(bound, side) - bound)))
    return np.asarray(np.maximum(room, 0))


def _are_carried(model: Model, points: Array) -> Array:
    """Parameters by points: where a kept log knows more than the parameter's own value does."""
    gaps, x = model.log_gaps, points[: len(model.parameters)]
    row_of = np.zeros(model.graph.size, np.int64)
    row_of[model.state_slots] = np.arange(len(model.state_slots))
    kept, bounds = gaps.slots[:, model.parameters], gaps.bounds[:, model.parameters, None]
    differ = abs(points[row_of[kept]] - np.log(abs(x - bounds))) > 1e-9
    return np.asarray((differ & (kept != ZERO_SLOT)[..., None]).any(axis=0))


def _least_eigenvalues(model: Model, points: Array) -> Array:
    """For each element of a covariance or correlation matrix, how near that is to singular, from 0 to 1."""
    values = np.zeros((model.graph.size, points.shape[1]))
    least = np.full(values.shape, np.inf)
    values[model.parameters] = points[: len(model.parameters)]
    for factor in model.priors:
        if factor.structure in _MATRICES and factor.slots is not None:
            order = math.isqrt(factor.slots.shape[1])
            matrices = np.moveaxis(values[factor.slots.reshape(-1, order, order)], -1, 1)
            sds = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
            scaled = np.nan_to_num(matrices / sds[..., None] / sds[..., None, :], posinf=0, neginf=0)
            least[factor.slots] = np.maximum(np.linalg.eigvalsh(scaled)[:, None, :, 0], TINY)
    return np.asarray(least[model.parameters])


def _are_drawn_aside(run: FinishedRun) -> Array:
    """Parameters that are drawn from their prior, and rounded rather than refused, and that no other one reads."""
    from mhcli.kernels.gibbs import Gibbs

    model, schemes, found = run.sampler.model, run.sampler.schemes, [np.zeros(0, np.int64)]
    for entry in run.sampler.entries(run.state):
        for rule in (rule for each in entry.kernels if isinstance(each, Gibbs) for rule in each.rules):
            table, is_integrated_out = rule.block.table, entry in schemes.last and schemes.model is not model
            others = model.parameters[~np.isin(model.parameters, table)]
            reads_others = any(model.graph.depends_on(each.log_density, others) for each in model.priors_of(table))
            if rule.family == "prior" and (is_integrated_out or not reads_others):
                found.append(table.ravel())
    return np.isin(model.parameters, np.concatenate(found))


def _on_definitions(model: Model, points: Array, is_cut_off: Array) -> Iterator[Remark]:
    """Those that depend on how near a parameter is to its bound, where the chain does not know that."""
    moved = nudged(model, points, np.random.default_rng(0))
    for kept in model.log_gaps.slots[:, model.parameters]:
        own = np.flatnonzero(kept != ZERO_SLOT)
        rows = np.argsort(model.state_slots)[np.searchsorted(np.sort(model.state_slots), kept[own])]
        moved[rows] *= 1 + is_cut_off[own]
    for variable in kept_variables(model):
        if variable.role == "definition":
            both = model.evaluate(variable.value, np.hstack([points, moved])).reshape(variable.value.size, 2, -1)
            scale = np.maximum(np.ptp(both[:, 0], axis=1), 1e-6 * abs(both[:, 0]).max(axis=1))[:, None]
            shares = (abs(both[:, 1] - both[:, 0]) > np.maximum(1e-3 * scale, _EDGE * 1e-16)).mean(axis=1)
            if shares.max() > _SHARE:
                message = (
                    f"{variable.element(int(shares.argmax()))} is computed from a parameter that is often within "
                    "rounding of its bound, so doubles cannot hold it. Leave it out with `keep`, or define its log."
                )
                yield Remark("rounding", None, message)

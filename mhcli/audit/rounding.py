"""Answers that doubles cannot hold: a density that is rounding noise, and mass beyond what a parameter can reach."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.audit.run import FinishedRun, Remark
from mhcli.distributions.positive import TINY
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.stages import Reduce, calls_python
from mhcli.model.log_gaps import LOWER, UPPER, innermost
from mhcli.model.model import Model
from mhcli.model.rounding import NOISY, inputs, nudged, rounding_errors
from mhcli.sampling.outputs import kept_variables

# The share of the states that rounding must spoil. Less moves no quantile that a summary shows.
_SHARE = 0.02
# How many states the first look and the closer one take; fewer where the rows of them all would pass the budget.
_FIRST_LOOK, _CLOSER_LOOK, _ROWS = 8, 256, 200_000
# A gap whose log differs by this much between chains may be on its way to the bound.
_ROAMING = 5.0
# A gap of up to this many times the least one is at the edge of what doubles hold.
_EDGE = 16
# So is a matrix whose correlations have an eigenvalue below this.
_SINGULAR, _MATRICES = 1e-12, ("covariance", "correlation")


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
    rows = sum(stage.expr.size if isinstance(stage, Reduce) else stage.rows for stage in model.steps)
    affordable = 1 if calls_python(model.steps) else 1 + _ROWS // (rows + len(model.parameters))
    points = run.state.values[:_FIRST_LOOK, 0][:, inputs(model)].T
    logs = np.vstack(
        [points[len(model.parameters) : len(model.state_slots)], np.log(_least_eigenvalues(model, points))]
    )
    may_roam = logs.any() and (points.shape[1] < _FIRST_LOOK or np.ptp(logs, axis=1).max() > _ROAMING)
    if may_roam or any(_remarks(run, points, affordable)):
        yield from _remarks(run, _further_states(run), 8 * affordable)


def _title(model: Model, factor: int) -> str:
    return model.factors[factor].title if 0 <= factor < len(model.factors) else "log_tilt"


def _further_states(run: FinishedRun) -> Array:
    """Of a copy of the chains, since the draws lack the kept logs and may lack parameters."""
    program, state, table = run.sampler.program, run.state, inputs(run.sampler.model)
    copy = replace(state, values=state.values[:_CLOSER_LOOK].copy(), streams=state.streams[:_CLOSER_LOOK].copy())
    records = min(_CLOSER_LOOK // len(copy.values), 1 + run.draws.draws // 20)
    thin = run.sampler.spec.thin
    task = program.task(copy, records * thin, first=thin, thin=thin, sweeps=state.progress.sweeps, columns=[table])
    program.advance(run.engine, task, copy, [recorded := np.empty((len(copy.values), records, len(table)))])
    return recorded.swapaxes(0, 1).reshape(-1, len(table)).T


def _remarks(run: FinishedRun, points: Array, affordable: int) -> Iterator[Remark]:
    model = run.sampler.model
    at_edge, is_carried = _at_edge(model, points)
    cut_off = (at_edge & ~is_carried & ~_are_drawn_aside(run)[:, None]).mean(axis=1)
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
    if (share := (errors.sizes > NOISY).mean()) > _SHARE:
        what = _title(model, int(errors.factors[errors.sizes.argmax()]))
        message = (
            f"At {share:.0%} of the states tested, the density of {what} is rounding noise: doubles cannot hold the "
            "answer there. Centre or rescale the variables, narrow a bound that is far too wide, give a scale a prior "
            "that keeps it from 0, or write the density so that large terms do not cancel."
        )
        yield Remark("rounding", None, message)
    elif at_edge.any():
        points = points[: len(model.state_slots), :affordable]
        yield from _on_definitions(model, points, (at_edge & ~is_carried)[:, :affordable])


def _at_edge(model: Model, points: Array) -> tuple[Array, Array]:
    """Which parameters are at the edge of the doubles, at which points; and where a kept log says how far beyond."""
    gaps, x = model.log_gaps, points[: len(model.parameters)]
    at_edge = (abs(x) >= 1 / (_EDGE * TINY)) | (_least_eigenvalues(model, points) < _SINGULAR)
    is_carried = np.zeros(x.shape, bool)
    row_of = np.zeros(model.graph.size, np.int64)
    row_of[model.state_slots] = np.arange(len(model.state_slots))
    for side in (LOWER, UPPER):
        bound, kept = gaps.bounds[side, model.parameters, None], gaps.slots[side, model.parameters]
        is_near = abs(x - bound) <= _EDGE * abs(innermost(bound, side) - bound)
        at_edge |= is_near
        is_carried |= (
            is_near & (kept != ZERO_SLOT)[:, None] & (abs(points[row_of[kept]] - np.log(abs(x - bound))) > 1e-9)
        )
    return at_edge, is_carried


def _least_eigenvalues(model: Model, points: Array) -> Array:
    """For each element of a covariance or correlation matrix, how near that is to singular, from 0 to 1; else 1."""
    values, least = np.zeros((model.graph.size, points.shape[1])), np.ones((model.graph.size, points.shape[1]))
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

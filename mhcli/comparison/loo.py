"""PSIS-LOO and WAIC (Vehtari, Gelman and Gabry, 2017), from the log likelihood of each observation."""

import math
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.comparison.likelihood import scored
from mhcli.density.stored_draws import NUMBERS_AT_ONCE
from mhcli.diagnostics.convergence import ess_mean
from mhcli.diagnostics.psis import smooth_log_weights
from mhcli.draws.pieces import copy_columns
from mhcli.errors import InputError, Place
from mhcli.graph.graph import ZERO_SLOT
from mhcli.language.parser import shown
from mhcli.language.shapes import element_name
from mhcli.model.model import Model
from mhcli.prediction.observed import Observation, observed_values


@dataclass(frozen=True)
class Observed:
    """A model's observations, in an order that does not depend on how its statements are arranged."""

    # The left sides, and the name of each observation.
    lefts: list[str]
    names: list[str]
    values: Array
    sizes: Array
    discrete: Array
    # The position of each observation among the events of the statements.
    order: Array


@dataclass(frozen=True)
class Pointwise:
    """A value for each observation."""

    # The log predictive density, given all the data.
    fitted: Array
    loo: Array
    waic: Array
    pareto_k: Array


def observed_by(model: Model, origin: str) -> Observed:
    seen = scored(model)
    if not seen:
        raise InputError("the model observes nothing with ~, so it has no pointwise likelihood", Place(origin))
    groups: dict[str, list[tuple[int, int, str, Array, bool]]] = {}
    count = 0
    for each in seen:
        assert each.factor.distribution is not None
        left, discrete = _left(each), each.factor.distribution.discrete
        shape = model.loaded.data.values[each.column].shape if each.column else (each.positions.size,)
        positions, values = each.event_positions, observed_values(model, each)
        if each.factor.slots is None:
            events = zip(positions[:, 0].tolist(), values, strict=True)
        else:
            parts = list(zip(positions, values, each.factor.slots == ZERO_SLOT, strict=True))
            events = zip(
                (int(at[known][0]) for at, _, known in parts), (row[known] for _, row, known in parts), strict=True
            )
        for position, value in events:
            name = element_name(left, shape, (), position)
            groups.setdefault(left, []).append((position if each.column else count, count, name, value, discrete))
            count += 1
    ordered = [sorted(group, key=lambda event: event[:2]) for group in groups.values()]
    ordered.sort(key=lambda group: np.concatenate([event[3] for event in group]).tolist())
    _, order, names, vectors, flags = zip(*(event for group in ordered for event in group), strict=True)
    sizes = np.array([len(each) for each in vectors])
    return Observed(list(groups), list(names), np.concatenate(vectors), sizes, np.array(flags), np.array(order))


def _left(observation: Observation) -> str:
    left = observation.statement.left
    assert left is not None
    return observation.name if observation.statement.name else shown(left)


def pointwise(terms: Array, log_weights: Array | None = None, relative_ess: float | None = None) -> Pointwise:
    """From log likelihoods of shape (chains, draws, observations), and the log weights of a tilted run.

    The relative ESS sets the length of the Pareto tail. Left out, it is measured for each observation.
    """
    chains, draws, count = terms.shape
    logs = np.zeros(chains * draws) if log_weights is None else np.ravel(log_weights).astype(np.float64)
    logs = logs - _log_sum(logs)
    weights, found = np.exp(logs), np.empty((4, count))
    step = max(NUMBERS_AT_ONCE // (chains * draws), 1)
    for start in range(0, count, step):
        part = np.empty((min(step, count - start), chains, draws))
        copy_columns(terms, range(start, start + len(part)), part)
        efficiencies = _efficiencies(part) if relative_ess is None else np.full(len(part), relative_ess)
        for i, (own, efficiency) in enumerate(zip(part.reshape(len(part), -1), efficiencies, strict=True), start):
            smoothed, k = smooth_log_weights(logs - own, efficiency)
            fitted, variance = _log_sum(logs + own), weights @ np.square(own - weights @ own)
            found[:, i] = fitted, _log_sum(smoothed + own), fitted - variance, k
    return Pointwise(*found)


def _efficiencies(part: Array) -> Array:
    likelihoods = np.exp(part - part.max(axis=(1, 2), keepdims=True))
    return np.asarray(np.nan_to_num(ess_mean(np.moveaxis(likelihoods, 0, -1)) / part[0].size, nan=1.0))


def _log_sum(logs: Array) -> float:
    largest = logs.max()
    return float(largest + np.log(np.exp(logs - largest).sum()))


def standard_error(terms: Array) -> float:
    """Of a sum over observations."""
    return math.sqrt(len(terms) * terms.var()) if len(terms) > 1 else math.nan


def largest_good_k(draws: int) -> float:
    return min(1 - 1 / math.log10(max(draws, 11)), 0.7)

"""PSIS-LOO and WAIC (Vehtari, Gelman and Gabry, 2017), from the log likelihood of each observation."""

import ast
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array, keep_freed_memory, log_sum
from mhcli.comparison.likelihood import scored
from mhcli.comparison.terms import Terms
from mhcli.cores import available_threads
from mhcli.diagnostics.convergence import as_rows, mixing, split
from mhcli.diagnostics.psis import smooth_log_weights, smoothed_tails, tail_length
from mhcli.errors import InputError, Place
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.passes.known_values import known_values
from mhcli.language.parser import shown
from mhcli.language.values import element_name, numbered_from
from mhcli.model.model import Model
from mhcli.prediction.observed import Observation, observed_values
from mhcli.prediction.written import how_to_observe

_IN_CACHE, _FEWEST_DRAWS = 2**18, 100


@dataclass(frozen=True)
class Observed:
    """A model's observations, in an order that does not depend on how its statements are arranged."""

    # The left sides, and the name of each observation.
    lefts: list[str]
    names: list[str]
    values: Array
    sizes: Array
    # 1 where the likelihood is a probability, 0 where it is a density, and NaN where a `density` does not say which.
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
        problem = "the model observes nothing with ~, so it has no pointwise likelihood"
        raise InputError(problem, Place(origin), how_to_observe(model))
    groups: dict[str, list[tuple[int, int, str, Array, float]]] = {}
    count = 0
    for each in seen:
        left, masses = _left(each), _masses(model, each).tolist()
        shape = model.loaded.data.values[each.column].shape if each.column else (each.positions.size,)
        labels = numbered_from(model.names.first_index, shape)
        positions, values = each.event_positions, observed_values(model, each)
        if each.factor.slots is None:
            events = zip(positions[:, 0].tolist(), values, strict=True)
        else:
            parts = list(zip(positions, values, each.factor.slots == ZERO_SLOT, strict=True))
            events = zip(
                (int(at[known][0]) for at, _, known in parts), (row[known] for _, row, known in parts), strict=True
            )
        for (position, value), discrete in zip(events, masses, strict=True):
            name = element_name(left, shape, labels, position)
            groups.setdefault(left, []).append((position if each.column else count, count, name, value, discrete))
            count += 1
    ordered = [sorted(group, key=lambda event: event[:2]) for group in groups.values()]
    ordered.sort(key=lambda group: np.concatenate([event[3] for event in group]).tolist())
    _, order, names, vectors, flags = zip(*(event for group in ordered for event in group), strict=True)
    sizes = np.array([len(each) for each in vectors])
    return Observed(list(groups), list(names), np.concatenate(vectors), sizes, np.array(flags), np.array(order))


def _masses(model: Model, observation: Observation) -> Array:
    factor = observation.factor
    assert factor.distribution is not None and factor.value is not None
    masses = known_values(model.graph, factor.by_event(factor.distribution.is_mass(factor.value))[:, 0])[1]
    return masses + (
        np.nan if any(hasattr(each, "observes_counts") for each in ast.walk(observation.statement.right)) else 0
    )


def _left(observation: Observation) -> str:
    left = observation.statement.left
    assert left is not None
    return observation.name if observation.statement.name else shown(left)


def pointwise(
    terms: Terms,
    log_weights: Array | None = None,
    relative_ess: float | None = None,
    progress: Callable[[int, int], None] = lambda *_: None,
) -> Pointwise:
    """From the log likelihoods, and the log weights of a tilted run.

    The relative ESS sets the length of the Pareto tail. Left out, it is measured for each observation.
    """
    chains, draws, count = terms.shape
    logs = None if log_weights is None else np.ravel(log_weights) - log_sum(np.ravel(log_weights).astype(np.float64))
    step, batch = (max(numbers // (chains * draws), 1) for numbers in (terms.numbers_at_once, _IN_CACHE))

    def of_chunk(start: int) -> Array:
        with np.errstate(all="ignore"):
            parts = terms.batches(start, min(start + step, count), batch)
            return np.hstack([_of_batch(part.reshape(len(part), chains, draws), logs, relative_ess) for part in parts])

    found = []
    keep_freed_memory()
    with ThreadPoolExecutor(available_threads()) as pool:
        try:
            for each in pool.map(of_chunk, range(0, count, step)):
                found.append(each)
                progress(min(len(found) * step, count), count)
        finally:
            pool.shutdown(cancel_futures=True)
    return Pointwise(*np.hstack(found))


def _of_batch(part: Array, logs: Array | None, relative_ess: float | None) -> Array:
    """The fields of `Pointwise`, from log likelihoods of shape (observations, chains, draws)."""
    own, size = as_rows(part), part[0].size
    highest, weights = own.max(axis=1), np.full(size, 1 / size) if logs is None else np.exp(logs)
    likelihoods = np.exp(own - highest[:, None])
    if relative_ess is None:
        efficiencies = np.nan_to_num(mixing(split(likelihoods.reshape(part.shape))).ess / size, nan=1.0)
    else:
        efficiencies = np.full(len(own), relative_ess)
    fitted = np.log(likelihoods @ weights) + highest if logs is None else log_sum(logs + own)
    deviations = np.subtract(own, (own @ weights)[:, None], out=likelihoods)
    waic = fitted - np.square(deviations, out=deviations) @ weights
    if logs is None and size >= _FEWEST_DRAWS:
        loo, k = _unweighted_loo(own, np.array([tail_length(size, each) for each in efficiencies]))
    else:
        ratios = -own if logs is None else logs - own
        smoothed, k = map(np.array, zip(*map(smooth_log_weights, ratios, efficiencies), strict=True))
        loo = log_sum(smoothed + own)
    return np.array([fitted, loo, waic, k])


def _unweighted_loo(own: Array, lengths: Array) -> tuple[Array, Array]:
    """Outside the tail, a weight times its likelihood is the same at every draw, so only the tail need be in order."""
    parted = np.partition(own, last := int(lengths.max()), axis=1)
    tail = np.sort(parted[:, : last + 1])[:, ::-1]
    lowest, body = tail[:, -1:], parted[:, last + 1 :]
    smoothed, k = smoothed_tails(lowest - tail, lengths)
    total = np.exp(np.subtract(lowest, body, out=body), out=body).sum(axis=1) + np.exp(smoothed).sum(axis=1)
    return np.logaddexp(math.log(body.shape[1]) + lowest[:, 0], log_sum(smoothed + tail)) - np.log(total), k


def standard_error(terms: Array, groups: Array | None = None) -> float:
    """Of a sum over observations. Those of one group, numbered from 0, are not taken to be independent."""
    if not np.isfinite(terms).all():
        return math.nan
    if groups is not None:
        terms = np.bincount(groups, terms - terms.mean())
    return math.sqrt(len(terms) * terms.var()) if len(terms) > 1 else math.nan


def largest_good_k(draws: int) -> float:
    return min(1 - 1 / math.log10(max(draws, 11)), 0.7)

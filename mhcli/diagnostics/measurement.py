"""Measuring every element of a run within bounded memory, on all cores."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from mhcli.arrays import keep_freed_memory
from mhcli.cores import available_threads
from mhcli.diagnostics.statistics import Columns, measure, measure_on_circle
from mhcli.diagnostics.weights import load_weights, weight_scale
from mhcli.draws import Draws, Element, load_elements
from mhcli.draws.circles import circles_of
from mhcli.draws.pieces import load, spans

LONGEST_SERIES = 10_000_000
"""An element with more draws than this has its ranks and autocorrelations taken from an even sample."""

_LOADED_VALUES = 2**24
# In smaller batches, the threads spend much of their time waiting for the interpreter.
_BATCH_VALUES = 3 * 2**17
# A batch under way needs about eight copies of itself.
_WORKING_VALUES = 2**23
_THREADED_FROM_VALUES = 2**19
_SAMPLE_DRAWS_PER_CHAIN = 1000


def measure_elements(draws: Draws, elements: Sequence[Element], prob: float) -> Columns:
    """The columns of `statistics.measure`, with a row for each element."""
    sample = even_sample(draws, LONGEST_SERIES)
    size = sample.chains * sample.draws
    weights, circles = load_weights(sample), circles_of(draws, elements)
    job = partial(measure, weights=weights, prob=prob)
    loaded = min(max(len(elements) * size // 4, 4 * _BATCH_VALUES), _LOADED_VALUES)
    per_batch, per_load = max(_BATCH_VALUES // size, 1), max(loaded // size, 1)
    threads = min(available_threads(), _WORKING_VALUES // (per_batch * size))
    results: list[Columns] = []
    keep_freed_memory()
    for start in range(0, len(elements), per_load):
        series = load_elements(sample, elements[start : start + per_load])
        count = -(-len(series) // per_batch)
        batches = np.array_split(series, min(count + count % 2 * (count > 1), len(series)))
        if threads > 1 and len(batches) > 1 and series.size >= _THREADED_FROM_VALUES:
            from concurrent.futures import ThreadPoolExecutor

            with ThreadPoolExecutor(threads) as pool:
                results += pool.map(job, batches)
        else:
            results += map(job, batches)
        del series, batches
    columns = {name: np.concatenate([result[name] for result in results]) for name in results[0]}
    if sample is not draws:
        _use_all_draws(columns, draws, elements)
    for row, circle in circles.items():
        for name, values in measure_on_circle(load_elements(sample, [elements[row]])[0], weights, prob, circle).items():
            columns[name][row] = np.maximum(columns[name][row], values[0]) if name == "nonfinite" else values[0]
    return columns


def even_sample(draws: Draws, most: int) -> Draws:
    """The draws themselves if they number at most `most`, else about half that many."""
    thin, stride = sample_steps(draws, most)
    return draws if thin == stride == 1 else draws.sliced(slice(None, None, thin), slice(None, None, stride))


def sample_steps(draws: Draws, most: int) -> tuple[int, int]:
    """The steps through the draws and through the chains of an even sample. Short chains are not thinned."""
    excess = draws.chains * draws.draws / most
    if excess <= 1:
        return 1, 1
    # An odd step sees both phases of an antithetic chain.
    thin = min(math.ceil(2 * excess), draws.draws // _SAMPLE_DRAWS_PER_CHAIN) | 1
    return thin, math.ceil(2 * excess / thin)


def _use_all_draws(columns: Columns, draws: Draws, elements: Sequence[Element]) -> None:
    """Replace the sample's mean, sd, lag-1 correlation and count of bad values by those of the whole run."""
    log_weights = draws.stats.get("log_weight")
    log_mean = 0.0 if log_weights is None else weight_scale(log_weights).log_mean
    centre = np.nan_to_num(columns["mean"])[:, None, None]
    unit = np.where(columns["sd"] > 0, columns["sd"], 1)[:, None, None]
    sums, pairs = np.zeros((6, len(elements))), 0
    with np.errstate(all="ignore"):
        for chains, span in spans(draws.chains, draws.draws, max(2**21 // len(elements), 2)):
            values = load_elements(draws.sliced(span, chains), elements)
            x = (values - centre) / unit
            weighted = x if log_weights is None else x * np.exp(load(log_weights[chains, span]) - log_mean)
            terms = (~np.isfinite(values), weighted, weighted * x, x, x * x, x[..., 1:] * x[..., :-1])
            sums += [term.sum(axis=(1, 2)) for term in terms]
            pairs += x[0, :, 1:].size
        size = draws.chains * draws.draws
        mean, square, chain_mean, chain_square = sums[1:5] / size
        columns["nonfinite"] = sums[0]
        columns["mean"] = centre.ravel() + unit.ravel() * mean
        columns["sd"] = unit.ravel() * np.sqrt((square - mean**2) * size / (size - 1))
        columns["lag1"] = (sums[5] / pairs - chain_mean**2) / (chain_square - chain_mean**2)

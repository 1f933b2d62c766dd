"""The exact marginals, as curves to draw."""

import math
from collections.abc import Sequence

import numpy as np

from mhcli.arrays import Array
from mhcli.exact import ExactAnswer
from mhcli.plots.panel import Curve, Known, Panel

_BINS, _SAMPLE, _MOST_LEVELS = 200, 2**16, 100


def exact_marginals(answer: ExactAnswer, names: Sequence[str]) -> dict[str, Known]:
    """Probabilities for an element with few values, and else the density over the range that shows its shape."""
    positions = {name: row for row, name in enumerate(answer.variables)}
    rows, levels, edges = [positions[name] for name in names], {}, {}
    for name, values in zip(names, _even_sample(answer, rows), strict=True):
        if not (panel := Panel.of_sample(values)).weights.any():
            continue
        if "quadrature" not in answer.method and len(distinct := _distinct(panel.distribution[0])) <= _MOST_LEVELS:
            panel.levels = distinct
        if panel.levels is not None:
            levels[name], near = panel.levels, _rounding(panel.levels)
            edges[name] = np.sort(np.concatenate([panel.levels - near, panel.levels + near]))
            continue
        low, high = panel.bulk
        if (panel.distribution[0] % 1 == 0).all():
            # Each bin must hold equally many integers.
            width = np.ceil((high - low) / _BINS)
            edges[name] = np.arange(np.floor(low) - 0.5, high + width, width)
        else:
            # Into the tails, but not past a bound.
            least, most, margin = *panel.distribution[0][[0, -1]], (high - low) / 8
            edges[name] = np.linspace(
                max(low - margin, min(least, low)), min(high + margin, max(most, high)), _BINS + 1
            )
    masses = {name: np.zeros(len(each) + 1) for name, each in edges.items()}
    for values, weights in answer.weighted():
        for name, each in edges.items():
            own = values[positions[name]]
            bins = np.searchsorted(each, own) + (own == each[0])
            masses[name] += np.bincount(bins, weights * np.isfinite(own), len(each) + 1)
    # Given that the value is finite, as a histogram of draws is.
    masses = {name: each / each.sum() for name, each in masses.items()}

    def curve(name: str) -> Curve | None:
        if name in levels:
            return Curve(levels[name], masses[name][1::2], is_discrete=True)
        if (each := edges.get(name)) is None:
            return None
        return Curve((each[1:] + each[:-1]) / 2, masses[name][1:-1] / np.diff(each))

    means = {name: answer.variables[name].mean for name in names}
    return {name: Known(curve(name), mean=mean if math.isfinite(mean) else None) for name, mean in means.items()}


def _rounding(values: Array) -> Array:
    """Sums in another order differ by this much. One that cancels to 0 keeps the error of its terms."""
    return np.asarray(1e-9 * (abs(values) + 1e-5 * (abs(values).max() or 1)))


def _distinct(ordered: Array) -> Array:
    return np.asarray(ordered[np.diff(ordered, prepend=-np.inf) > 4 * _rounding(ordered)])


def _even_sample(answer: ExactAnswer, rows: list[int]) -> Array:
    parts, passed = [], 0.0
    for values, weights in answer.weighted():
        marks = np.floor(_SAMPLE * (passed + np.concatenate([[0], weights.cumsum()])) + 0.5).astype(np.int64)
        parts.append(np.repeat(values[rows], np.diff(marks), axis=1))
        passed += float(weights.sum())
    return np.hstack(parts)

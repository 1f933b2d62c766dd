"""The exact marginals, as curves to draw over a run's histograms."""

from collections.abc import Sequence

import numpy as np

from mhcli.diagnostics.measurement import sample_steps
from mhcli.diagnostics.weights import load_weights
from mhcli.draws import Draws, Element, load_elements
from mhcli.exact import ExactAnswer
from mhcli.plots.panel import Curve, Panel

_BINS, _SAMPLED_DRAWS = 160, 2**19


def exact_curves(answer: ExactAnswer, draws: Draws, elements: Sequence[Element]) -> dict[str, Curve]:
    """Probabilities for an element that is plotted as bars, and else the density over the range that is shown."""
    thin, stride = sample_steps(draws, _SAMPLED_DRAWS)
    sample = draws.sliced(slice(None, None, thin), slice(None, None, stride))
    tilt, unused, levels, edges = load_weights(sample), np.zeros(0), {}, {}
    for element, values in zip(elements, load_elements(sample, elements), strict=True):
        if not (weights := np.isfinite(values) * (1.0 if tilt is None else tilt)).any():
            continue
        panel = Panel(element.name, values, weights, unused, unused, unused, 1.0)
        if panel.levels is None:
            low, high = panel.bulk
            if (panel.distribution[0] % 1 == 0).all():
                # Each bin must hold equally many integers.
                edges[element.name] = np.arange(np.floor(low) - 0.5, high + 1, np.ceil((high - low) / _BINS))
            else:
                edges[element.name] = np.linspace(low, high, _BINS + 1)
        else:
            levels[element.name], near = panel.levels, 1e-9 * (abs(panel.levels) + 1e-9)
            edges[element.name] = np.sort(np.concatenate([panel.levels - near, panel.levels + near]))
    rows = {name: row for row, name in enumerate(answer.variables)}
    masses = {name: np.zeros(len(each) + 1) for name, each in edges.items()}
    for values, weights in answer.weighted():
        for name, each in edges.items():
            masses[name] += np.bincount(np.searchsorted(each, values[rows[name]]), weights, len(each) + 1)
    return {
        name: Curve(levels[name], masses[name][1::2])
        if name in levels
        else Curve((each[1:] + each[:-1]) / 2, masses[name][1:-1] / np.diff(each))
        for name, each in edges.items()
    }

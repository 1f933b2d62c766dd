"""The marginal priors, as curves to draw."""

from collections.abc import Sequence

import numpy as np

from mhcli.arrays import Array
from mhcli.density.log_density import kept_elements
from mhcli.density.stored_draws import points_at_once
from mhcli.errors import InputError
from mhcli.graph.nodes import slots
from mhcli.model.model import Model
from mhcli.model.variables import Factor
from mhcli.plots.densities import estimate_density
from mhcli.plots.panel import Curve, Panel
from mhcli.prediction.observed import requirements, written_terms
from mhcli.prediction.simulation import PriorSimulation, has_own_draws, is_bounded
from mhcli.text import first_few

_MOST_DRAWS, _FEWEST_DRAWS, _NUMBERS = 100_000, 2000, 50_000_000
_POINTS = 400


def prior_marginals(model: Model, names: Sequence[str], notes: list[str]) -> dict[str, Curve]:
    """Exact for a parameter whose arguments are data, and else a kernel estimate from draws of the prior."""
    elements, found = kept_elements(model), {}
    table = dict(zip(elements.names, elements.slots.tolist(), strict=True))
    count, step = int(np.clip(_NUMBERS // model.graph.size, _FEWEST_DRAWS, _MOST_DRAWS)), points_at_once(model)
    drawn = np.concatenate([model.parameters[:0], *(_drawable(each).ravel() for each in model.priors)])
    simulations = {
        name: PriorSimulation(model, [slots(np.array([table[name]]))], drawn) for name in names if name in table
    }
    proper = [name for name, each in simulations.items() if not each.inputs.size]
    if lacking := [name for name in names if name not in proper]:
        notes.append(f"no prior is drawn for {first_few(lacking)}, which the spec gives no proper one")
    if not proper:
        raise InputError(f"--prior: {notes.pop()}", model.loaded.place("target"))
    if terms := written_terms(model):
        notes.append(f"the prior is that of the ~ statements, without {terms[0].title}")
    simulation = PriorSimulation(model, [slots(np.array([table[name] for name in proper]))], drawn)
    generator = np.random.default_rng(0)
    sample = np.hstack([simulation.run(min(step, count - done), generator)[0] for done in range(0, count, step)])
    for name, values in zip(proper, sample, strict=True):
        if (panel := Panel.of_sample(values)).weights.any():
            with np.errstate(all="ignore"):
                found[name] = _curve(model, table[name], panel)
    return found


def _drawable(factor: Factor) -> Array:
    assert factor.slots is not None
    return factor.slots if has_own_draws(factor) or is_bounded(factor) else factor.slots[:0]


def _curve(model: Model, slot: int, panel: Panel) -> Curve:
    (values, probabilities), levels = panel.distribution, panel.levels
    x = levels
    if x is None:
        tails = panel.quantile(1e-4), panel.quantile(1 - 1e-4)
        x = np.unique(np.concatenate([np.linspace(*panel.bulk, _POINTS), np.linspace(*tails, _POINTS)]))
        x = np.unique(np.rint(x)) if (values % 1 == 0).all() else x
    if (exact := _own_density(model, slot, x)) is not None:
        return Curve(x, exact, levels is not None, None if levels is not None else panel.bulk)
    if levels is not None:
        return Curve(levels, np.bincount(np.searchsorted(levels, values), probabilities), is_discrete=True)
    return Curve(*estimate_density(values, probabilities, *panel.bulk, len(values)))


def _own_density(model: Model, slot: int, x: Array) -> Array | None:
    """If the slot is a parameter whose statement involves no other."""
    if slot not in model.parameters or requirements(model) or model.priors_of(np.array(slot))[0].structure:
        return None
    position, event, _ = model.declared_by[slot]
    factor = model.priors[position]
    node = factor.log_density[int(event) : int(event) + 1]
    is_own = model.parameters == slot
    if not factor.can_draw or model.graph.depends_on(node, model.parameters[~is_own]):
        return None
    step = points_at_once(model)
    logs = [model.evaluate(node, is_own[:, None] * x[first : first + step])[0] for first in range(0, len(x), step)]
    return np.asarray(np.nan_to_num(np.exp(np.concatenate(logs)), posinf=0.0))

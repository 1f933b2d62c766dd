"""Points to search from."""

import numpy as np

from mhcli.arrays import Array
from mhcli.density.log_density import Surface
from mhcli.errors import InputError
from mhcli.graph.graph import assignment
from mhcli.graph.interpreter import Evaluator
from mhcli.graph.schedule import CycleError, schedule
from mhcli.sampling.initial_values import find_starts


def sampler_starts(surface: Surface, count: int, seed: int) -> Array:
    """Where a run would start its chains: of finite density, and as `init` says."""
    return surface.locate(find_starts(surface.model, count, seed)[surface.model.parameters])


def prior_points(surface: Surface, count: int, generator: np.random.Generator) -> Array:
    """Up to `count` draws from the priors that are proper, which show where distant modes may lie."""
    model, graph = surface.model, surface.graph
    with graph.temporarily():
        try:
            drawn = [
                assignment(factor.slots, factor.draw())
                for factor in model.priors
                if factor.can_draw and factor.slots is not None
            ]
            steps = schedule(graph, drawn, drawn)
        except (CycleError, InputError):
            return np.zeros((surface.size, 0))
        evaluator = Evaluator(graph, count, generator)
        lower, upper = surface.axes.lower[:, None], surface.axes.upper[:, None]
        size = generator.exponential(size=(surface.size, count))
        with np.errstate(invalid="ignore"):
            between = lower + (upper - lower) * np.exp(-size)
        beside = np.where(np.isfinite(upper), upper - size, generator.normal(size=size.shape))
        inside = np.where(np.isfinite(lower), np.where(np.isfinite(upper), between, lower + size), beside)
        evaluator.memory[surface.axes.slots] = inside
        evaluator.run(steps)
        values = evaluator.memory[model.parameters]
    points = surface.locate(values)
    return points[:, np.isfinite(points).all(axis=0)]


def scattered(known: Array, count: int, generator: np.random.Generator) -> Array:
    """Points around the origin and around known ones, at every distance from 0.01 to a million."""
    centres = known[:, generator.integers(known.shape[1], size=count)] * (np.arange(count) % 2)
    directions = generator.standard_normal(centres.shape)
    powers = np.where(generator.random(count) < 0.5, generator.uniform(-2, 6, count), generator.uniform(0, 2, count))
    return np.asarray(centres + directions * 10**powers)

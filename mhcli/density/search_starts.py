"""Points to search from."""

import numpy as np

from mhcli.arrays import Array
from mhcli.density.log_density import LogDensity
from mhcli.errors import InputError
from mhcli.graph.graph import assignment
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.schedule import CycleError, schedule
from mhcli.sampling.initial_values import find_starts


def sampler_starts(density: LogDensity, count: int, seed: int) -> Array:
    """Where a run would start its chains: of finite density, and as `init` says."""
    return density.locate(find_starts(density.model, count, seed)[density.model.parameters])


def prior_points(density: LogDensity, count: int, generator: np.random.Generator) -> Array:
    """Up to `count` draws from the priors that are proper, which show where distant modes may lie."""
    model, graph = density.model, density.graph
    with graph.temporarily():
        try:
            drawn = [
                assignment(factor.slots, factor.draw())
                for factor in model.priors
                if factor.can_draw and factor.slots is not None
            ]
            steps = schedule(graph, drawn, drawn)
        except (CycleError, InputError):
            return np.zeros((density.size, 0))
        lower, upper = density.axes.lower[:, None], density.axes.upper[:, None]
        size = generator.exponential(size=(density.size, count))
        with np.errstate(invalid="ignore"):
            between = lower + (upper - lower) * np.exp(-size)
        beside = np.where(np.isfinite(upper), upper - size, generator.normal(size=size.shape))
        inside = np.where(np.isfinite(lower), np.where(np.isfinite(upper), between, lower + size), beside)
        values = Interpreter(graph, inside, density.axes.slots, generator).run(steps).memory[model.parameters]
    points = density.locate(values)
    return points[:, np.isfinite(points).all(axis=0)]


def scattered(known: Array, count: int, generator: np.random.Generator) -> Array:
    """Points around the origin and around known ones, at every distance from 0.01 to a million."""
    centres = known[:, generator.integers(known.shape[1], size=count)] * (np.arange(count) % 2)
    directions = generator.standard_normal(centres.shape)
    powers = np.where(generator.random(count) < 0.5, generator.uniform(-2, 6, count), generator.uniform(0, 2, count))
    return np.asarray(centres + directions * 10**powers)

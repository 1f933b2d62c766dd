"""Runs specs through the sampler alone, and judges draws by their own Monte Carlo error."""

from dataclasses import dataclass

import numpy as np

from mhcli.auto import build_sampler
from mhcli.sampling.engine import LocalEngine
from mhcli.sampling.sampler import Sampler
from mhcli.sampling.state import State
from mhcli.spec import load_spec


@dataclass
class Result:
    sampler: Sampler
    state: State
    draws: dict

    @property
    def kinds(self):
        return [block["kind"] for block in self.sampler.blocks(self.state)]

    @property
    def plan(self):
        return self.sampler.meta(self.state)["plan"]


def sampler_of(target, **keys):
    return build_sampler(load_spec({"target": target, "seed": 1, **keys}))


def sample(target, engine=None, chunk=2**62, **keys):
    sampler, engine = sampler_of(target, **keys), engine or LocalEngine()
    state = sampler.start()
    while sampler.is_burning(state):
        sampler.burn(engine, state, chunk)
    total, parts = sampler.spec.draws * sampler.spec.thin, []
    while state.progress.sampled < total:
        parts.append(sampler.sample(engine, state, min(chunk, total - state.progress.sampled)))
    names = [each.name for each in sampler.variables + sampler.stats(state)]
    return Result(
        sampler, state, {name: np.concatenate(arrays, 1) for name, *arrays in zip(names, *parts, strict=True)}
    )


def assert_moments(draws, mean, sd):
    """Within 4.5 standard errors, from batch means; and the errors small enough for that to mean something."""
    z = (draws - mean) / sd
    for values, expected in ((z, 0), (z**2, 1)):
        batches = values.reshape(4 * len(values), -1, *values.shape[2:]).mean(axis=1)
        error = batches.std(axis=0, ddof=1) / np.sqrt(len(batches))
        assert np.all(error < 0.12), error
        assert np.all(abs(batches.mean(axis=0) - expected) < 4.5 * error), (batches.mean(axis=0), error)

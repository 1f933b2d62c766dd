"""Simulated annealing on a spec's own blocks and kernels."""

import math
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.auto import AutoSchemes
from mhcli.blocks.context import Setting
from mhcli.graph.schedule import schedule
from mhcli.graph.stages import Term
from mhcli.model.model import Model
from mhcli.optimise.interior_point import MOST_FOR_NEWTON
from mhcli.sampling.engine import LocalEngine
from mhcli.sampling.sampler import Sampler
from mhcli.spec import LoadedSpec

FIRST_TEMPERATURE, LAST_TEMPERATURE, ITERATIONS = 30.0, 0.02, 5000
_STAGES, _RECORDED_NUMBERS = 100, 2**21
# Tuned step sizes go on following the acceptance as the target narrows.
_ADAPTATION_RATE = 0.3
# Each chain has a partner at this multiple of its temperature, with which it swaps states.
_PARTNER = 2.0


class _FullyTempered(Model):
    """Temperature acts on the priors too, so that cooling leads to the mode of the whole target."""

    def __init__(self, loaded: LoadedSpec, allow_code: bool) -> None:
        super().__init__(loaded, allow_code)
        self.terms = _tempered(self.terms)
        self.steps = schedule(self.graph, self.terms)
        self.unsplit_terms = _tempered(self.unsplit_terms)


def _tempered(terms: list[Term]) -> list[Term]:
    return [replace(term, role="likelihood") if term.role == "prior" else term for term in terms]


def anneal(loaded: LoadedSpec, allow_code: bool, seed: int, temperature: float, iterations: int) -> Array:
    """The best states that the chains meet: the model's parameters by states.

    In a small continuous model each hot stage gives its own, since a hot chain may visit the basin of the
    highest mode without reaching it.
    """
    loaded = loaded.replace(seed=seed, log_tilt=None, temperatures=[1.0, _PARTNER])
    model = _FullyTempered(loaded, allow_code)
    sampler, engine = Sampler(model, AutoSchemes), LocalEngine()
    program, state, chains = sampler.program, sampler.start(), np.arange(loaded.spec.chains)
    columns = np.concatenate([[program.context.logp], model.parameters])
    best = np.full((len(chains), len(columns)), -math.inf)
    best[:, 1:] = state.values[:, 0, model.parameters]
    stages, earlier = min(_STAGES, iterations), []
    by_stage = len(model.parameters) <= MOST_FOR_NEWTON and not model.is_discrete(model.parameters).any()
    lengths = np.diff(np.linspace(0, iterations, stages + 1).astype(int)).tolist()
    try:
        while sampler.is_burning(state):
            sampler.burn(engine, state)
        state.shared[:, Setting.ADAPTATION_RATE] = _ADAPTATION_RATE
        for level, length in zip(np.geomspace(temperature, LAST_TEMPERATURE, stages), lengths, strict=True):
            state.shared[:, Setting.INVERSE_TEMPERATURE] = 1 / level, 1 / (_PARTNER * level)
            # Densities that were remembered belong to the last temperature.
            program.context.forget(state.values)
            thin = min(length, 1 + length * best.size // _RECORDED_NUMBERS)
            task = program.task(state, length, first=thin, thin=thin, columns=[columns])
            records = np.empty((len(chains), task.records, len(columns)))
            program.advance(engine, task, state, [records])
            highest = records[chains, np.nan_to_num(records[:, :, 0], nan=-math.inf).argmax(axis=1)]
            if by_stage and level > 1:
                earlier.append(highest)
            best = np.where(highest[:, :1] > best[:, :1], highest, best)
    finally:
        engine.close()
    return np.vstack([best, *earlier])[:, 1:].T

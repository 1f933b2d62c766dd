"""A model with some of its observations left out, and a run of it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.auto import AutoSchemes
from mhcli.comparison.likelihood import scored
from mhcli.draws import Draws
from mhcli.errors import InputError
from mhcli.graph.dependencies import needed_for
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.nodes import Node
from mhcli.graph.stages import expression_reads
from mhcli.model.declarations import Declarations
from mhcli.model.model import Model
from mhcli.model.variables import Factor
from mhcli.running import pacing
from mhcli.running.destination import Destination
from mhcli.running.listener import Listener
from mhcli.running.loop import Run
from mhcli.sampling.engine import LocalEngine
from mhcli.sampling.sampler import Sampler
from mhcli.spec import LoadedSpec

# Past this many generations of priors, as along a series, a statement counts as a whole.
_GENERATIONS = 8


class HeldOut:
    """Some of a model's observations. `chosen` marks them among the events of its observing statements."""

    def __init__(self, model: Model, chosen: Array) -> None:
        factors = [each.factor for each in scored(model)]
        parts = np.split(chosen, np.cumsum([len(each.events) for each in factors])[:-1])
        self.model = model
        self._by_position = {model.factors.index(factor): part for factor, part in zip(factors, parts, strict=True)}

    def remaining(self, factors: Sequence[Factor]) -> Iterator[Factor]:
        """Of this model's factors, or those of another build of it."""
        for position, factor in enumerate(factors):
            if (chosen := self._by_position.get(position)) is None or not chosen.any():
                yield factor
            elif len(kept := np.flatnonzero(~chosen)):
                yield replace(factor, events=factor.events[kept], log_density=factor.log_density[kept])

    def unobserved(self) -> Array:
        """The parameters that have exactly their prior given the others, since no observation is left to tell of them.

        The effects of a held-out row or group are such. One that has no proper prior is refused.
        """
        model = self.model
        told = [each.log_density for each in self.remaining(model.factors) if each.slots is None]
        informed = self._with_ancestors(told)
        for factor in (each for each in model.priors if each.distribution and not each.distribution.proper):
            assert factor.slots is not None
            is_bounded = factor.structure or all(np.isfinite(end.table).all() for end in factor.bounds)
            if not is_bounded and len(loose := factor.slots[~informed[factor.slots] & (factor.slots != ZERO_SLOT)]):
                problem = f"nothing is left to tell of {model.element_at(int(loose[0]))}, whose prior is flat"
                raise InputError(problem, hint="Give it a proper prior.")
        informed = self._with_ancestors([*told, *(each.log_density for each in model.priors if not each.can_draw)])
        return np.asarray(model.parameters[~informed[model.parameters]])

    def _with_ancestors(self, nodes: list[Node]) -> Array:
        """Marks the slots that these read, those that the priors of those read, and so on."""
        marked, generation = np.zeros(self.model.graph.size, bool), 0
        priors = [(each, each.slots) for each in self.model.priors if each.slots is not None]
        done = [np.zeros(len(table), bool) for _, table in priors]
        while nodes:
            marked |= _sources(self.model.graph, nodes)
            nodes, generation = [], generation + 1
            for (factor, table), seen in zip(priors, done, strict=True):
                if (new := marked[table].any(axis=1) & ~seen).any():
                    seen |= (new := new if generation < _GENERATIONS else ~seen)
                    marked[table[new]] = True
                    nodes.append(factor.log_density[np.flatnonzero(new)])
            marked[ZERO_SLOT] = False
        return marked


def _sources(graph: Graph, nodes: Sequence[Node]) -> Array:
    """Unlike `Graph.sources`, it follows only the rows of each stage that are needed."""
    marked = np.zeros(graph.size, bool)
    for node in nodes:
        for _, table in expression_reads(node.flat()):
            marked[table] = True
    for piece in needed_for(graph, np.flatnonzero(marked)[None], ()).pieces:
        for _, table in piece.stage.reads:
            marked[table] = True
    marked[ZERO_SLOT] = False
    return marked


class _Remainder(Model):
    """The terms go before any pass sees them, so that no statistic or conditional holds their values."""

    def __init__(self, loaded: LoadedSpec, allow_code: bool, held: HeldOut) -> None:
        self._held = held
        super().__init__(loaded, allow_code)

    def _declare(self, calls: Mapping[str, Any], columns: Callable[[], Any]) -> Declarations:
        names = super()._declare(calls, columns)
        names.factors = list(self._held.remaining(names.factors))
        return names


def refit(held: HeldOut, seed: int, most_draws: int, allow_code: bool, listener: Listener) -> Draws:
    """With the spec's own sampler and length; `until` may take it as far as `most_draws`. Nothing is written."""
    model, keys = held.model, dict[str, Any](seed=seed, save_burn_in=False)
    # Under `keep`, a long column with a few imputed values would be stored whole.
    if all(each.role != "missing" for each in model.variables.values()):
        keys["keep"] = [name for name, each in model.variables.items() if each.role == "parameter"]
    sampler = Sampler(_Remainder(model.loaded.replace(**keys), allow_code, held), AutoSchemes)
    state = sampler.start()
    with (
        closing(LocalEngine(None)) as engine,
        closing(Run(sampler, state, Destination(None), listener, max(most_draws, sampler.spec.draws))) as run,
    ):
        return run.finish(engine, pacing.Pace(pacing.CHUNK_SECONDS, state.values.nbytes))

"""The log likelihood of each observation at each draw, without the unknowns that belong to that observation alone."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.comparison.terms import ComputedTerms, Terms, checked, needs
from mhcli.density.stored_draws import Spool, StoredParameters, points_at_once
from mhcli.draws import Draws
from mhcli.graph.dependencies import touched_by
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.nodes import Node, slots
from mhcli.graph.schedule import producers, schedule
from mhcli.graph.stages import calls_python
from mhcli.model.model import Model
from mhcli.model.variables import Factor
from mhcli.prediction.gaussian import Vectors, patterns
from mhcli.prediction.observed import Observation, observations
from mhcli.prediction.simulation import Simulation

# A discrete parameter with more values than this is not summed out.
_MOST_VALUES = 32
# The most numbers that are worth storing as terms, and that are held as the parameters' draws.
_STORED, _HELD = 2**22, 2**26
# The computed values that an observation may need, with its share of what all need.
_NEEDED_EACH = 12


def scored(model: Model) -> list[Observation]:
    """A flat distribution lets a predictor be imputed, but gives its values no probability."""
    return [each for each in observations(model) if each.factor.distribution and each.factor.distribution.proper]


@dataclass(frozen=True)
class _Labels:
    """Discrete parameters of one statement, each of which bears on one observation, as a mixture's labels do."""

    values: Array
    slots: Array
    log_prior: Node
    observations: Array


class Likelihood:
    def __init__(self, model: Model) -> None:
        self._model, factors = model, [each.factor for each in scored(model)]
        self._count = sum(len(each.events) for each in factors)
        self._discrete = (
            model.parameters[model.is_discrete(model.parameters)] if len(model.parameters) else np.zeros(0, int)
        )
        partial = [each.slots[each.slots != ZERO_SLOT] for each in factors if each.slots is not None]
        self._readers, self._read_by = _readers(model, factors, np.concatenate([self._discrete, *partial]))
        self._labels = list(self._own_labels())
        densities = [self._of_what_is_observed(each) for each in factors]
        self._terms = len(densities)
        self._simulation = Simulation(
            model, np.zeros(0, np.int64), [*densities, *(each.log_prior for each in self._labels)]
        )
        self._rows = np.full(model.graph.size, -1)
        self._rows[self._simulation.inputs] = np.arange(len(self._simulation.inputs))
        # The observations that some value of a discrete parameter would make impossible.
        self.can_be_ruled_out = np.zeros(self._count, bool)

    def _own_labels(self) -> Iterator[_Labels]:
        is_own = (self._readers == 2) & (self._read_by >= 0)
        sharing = np.bincount(self._read_by[self._discrete][is_own[self._discrete]], minlength=self._count)
        for factor in self._model.priors:
            if factor.slots is not None and factor.role == "prior" and (values := _few_values(factor)) is not None:
                table = factor.slots[:, 0]
                if len(events := np.flatnonzero(is_own[table] & (sharing[self._read_by[table]] == 1))):
                    yield _Labels(values, table[events], factor.log_density[events], self._read_by[table[events]])

    def _of_what_is_observed(self, factor: Factor) -> Node:
        """Missing elements are integrated out. If other statements read them, they are conditioned on instead."""
        if factor.slots is None:
            return factor.log_density
        graph, is_missing = self._model.graph, factor.slots != ZERO_SLOT
        out = graph.allocate((len(factor.events),))
        is_shared = (is_missing & (self._readers[factor.slots] > 1)).any(axis=1)
        for pattern, events in patterns(np.column_stack([is_missing, is_shared])):
            if pattern[-1]:
                density = factor.log_density[events] - Vectors(factor, events, pattern[:-1]).log_marginal()
            else:
                density = Vectors(factor, events, ~pattern[:-1]).log_marginal()
            graph.assign(out[events], density)
        return slots(out)

    def terms(self, draws: Draws, origin: str) -> Terms:
        """Where they are many, and each observation needs little that the others do, they are never stored."""
        graph, simulation, size = self._model.graph, self._simulation, draws.chains * draws.draws
        if self._count * size > _STORED and len(simulation.inputs) * size <= _HELD and not self._labels:
            densities = [each.flat() for each in simulation.results]
            share = max(ComputedTerms.numbers_at_once // size, 1)
            samples = (needs(graph, densities, first, first + share)[1] for first in (0, max(self._count - share, 0)))
            most = max(sum(stage.writes[1].size for stage in steps) for steps in samples)
            if most <= _NEEDED_EACH * share and not calls_python(simulation.steps):
                values = np.hstack(list(StoredParameters(self._model, draws, simulation.inputs, origin).pieces(size)))
                self._try_other_states(values)
                return ComputedTerms(graph, densities, simulation.inputs, values, draws.chains, origin)
        return Terms(self.at_draws(draws, origin))

    def at_draws(self, draws: Draws, origin: str) -> Array:
        """Chains by draws by the events of the observing statements. A large array lies in a temporary file."""
        stored = StoredParameters(self._model, draws, self._simulation.inputs, origin)
        spool = Spool((draws.chains, draws.draws, self._count))
        for number, piece in enumerate(stored.pieces(points_at_once(self._model))):
            terms = checked(self._at(piece), origin)
            if not number:
                self._try_other_states(piece)
            spool.append(terms)
        return spool.finish()

    def _run(self, inputs: Array) -> tuple[Array, list[Array]]:
        results = self._simulation.run(inputs, np.random.default_rng(0))
        return np.concatenate(results[: self._terms]), results[self._terms :]

    def _at(self, inputs: Array) -> Array:
        terms = self._run(inputs)[0]
        for position, labels in enumerate(self._labels):
            total, changed = np.full((len(labels.slots), inputs.shape[1]), -np.inf), inputs.copy()
            for value in labels.values:
                changed[self._rows[labels.slots]] = value
                found, priors = self._run(changed)
                with np.errstate(invalid="ignore"):
                    joint = priors[position] + found[labels.observations]
                total = np.logaddexp(total, np.where(np.isnan(joint), -np.inf, joint))
            terms[labels.observations] = total
        return terms

    def _try_other_states(self, inputs: Array) -> None:
        for factor in self._model.priors:
            if factor.slots is None or factor.distribution is None or not factor.distribution.discrete:
                continue
            rows = self._rows[factor.slots]
            for end in factor.bounds:
                if end.is_data and np.isfinite(end.table).all() and (rows >= 0).any():
                    changed = inputs[:, :1].copy()
                    changed[rows[rows >= 0], 0] = end.array[rows >= 0]
                    self.can_be_ruled_out |= np.isneginf(self._at(changed)[:, 0])


def _few_values(factor: Factor) -> Array | None:
    family = factor.distribution
    if family is None or not family.discrete or family.event_shape or not all(end.is_data for end in factor.bounds):
        return None
    lowest, highest = factor.bounds[0].table.min(), factor.bounds[1].table.max()
    if family.values is not None:
        return family.values if len(family.values) <= _MOST_VALUES else None
    return np.arange(lowest, highest + 1) if highest - lowest < _MOST_VALUES else None


def _readers(model: Model, observing: list[Factor], table: Array) -> tuple[Array, Array]:
    """For these slots: how many events of any statement read each, and an observation that does, or -1."""
    graph = model.graph
    counts, read_by = np.zeros(graph.size, np.int64), np.full(graph.size, -1)
    if not len(table):
        return counts, read_by
    with graph.temporarily():
        ordered = [*observing, *(each for each in model.factors if each not in observing)]
        events = np.concatenate([graph.copy(each.log_density).array for each in ordered])
        number, observed = np.full(graph.size, -1), sum(len(each.events) for each in observing)
        number[events] = np.arange(len(events))
        for piece in touched_by(graph, schedule(graph, producers(graph, events)), table[:, None]).pieces:
            rows, written = piece.stage.writes
            if not len(written) or number[written[0]] < 0:
                continue
            reading = np.where(number[written] < observed, number[written], -1)
            if piece.starts is None:
                counts[table] += len(rows)
                read_by[table] = np.maximum(read_by[table], reading.max())
            else:
                np.add.at(counts, table[piece.groups_of(rows)], 1)
                np.maximum.at(read_by, table[piece.groups_of(rows)], reading)
    return counts, read_by

"""K-fold cross-validation: the density of each observation under a fit that never saw it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mhcli.arrays import Array, log_sum
from mhcli.comparison.cautions import observed_twice
from mhcli.comparison.folds import Folds
from mhcli.comparison.likelihood import scored
from mhcli.comparison.refitting import HeldOut, refit
from mhcli.density.stored_draws import NUMBERS_AT_ONCE, StoredParameters
from mhcli.diagnostics.convergence import mixing, split
from mhcli.diagnostics.findings import Finding
from mhcli.diagnostics.summary import summarise
from mhcli.diagnostics.weights import load_weights
from mhcli.draws import Draws
from mhcli.errors import InputError, MhcliError, Place
from mhcli.graph.interpreter import CompactInterpreter
from mhcli.graph.nodes import Node
from mhcli.graph.stages import Reduce, Stage
from mhcli.model.model import Model
from mhcli.prediction.simulation import Simulation
from mhcli.running.listener import Listener

# An observation's unobserved effects are drawn again until its log density has this error, or so many have been drawn.
_GOAL, _MOST_POINTS = 0.01, 2**22
# Each round draws four times as many as the last, for the worst quarter, but for at least so many observations.
_FEWEST_REFINED = 8
# Under `until`, a refit may be so many times as long as the run.
_LONGEST = 4


@dataclass
class CrossValidation:
    """Arrays have a value for each observation."""

    terms: Array
    # Kish's number of the draws that a term rests on.
    effective: Array
    # The Monte Carlo variance of the sum of the terms.
    variance: float = 0.0
    # For each fold whose refit fails the verdict, its first problem.
    unconverged: dict[int, Finding] = field(default_factory=dict)


def check_foldable(model: Model, origin: str) -> None:
    if twice := observed_twice(model):
        raise InputError(f"values of '{twice}' are observed twice, so no fold would leave them out", Place(origin))
    for factor in (each.factor for each in scored(model) if each.factor.slots is not None):
        hint = "Drop the rows that have gaps, as read.drop_missing does, or rely on LOO."
        raise InputError(f"{factor.title} has partly missing vectors, which cannot be left out", Place(origin), hint)


@dataclass(frozen=True)
class Refits:
    """How each model is fitted again. `burn_in` and `thin` cut a refit's draws as they did the run's."""

    folds: Folds
    seed: int
    allow_code: bool
    burn_in: int
    thin: int
    listener: Listener

    def cross_validate(self, model: Model, order: Array, draws: int, origin: str) -> CrossValidation:
        """`order` has the position of each observation among the events of the statements."""
        found = CrossValidation(np.empty(len(order)), np.empty(len(order)))
        fold_of = np.empty(len(order), np.int64)
        fold_of[order] = self.folds.of_observation
        for fold, sequence in enumerate(np.random.SeedSequence(self.seed).spawn(self.folds.count)):
            progress = _FoldProgress(self.listener, f"{origin}: refits", fold, self.folds.count)
            held, events = HeldOut(model, fold_of == fold), np.flatnonzero(fold_of == fold)
            try:
                unobserved = held.unobserved()
                run = refit(held, int(sequence.generate_state(1)[0]), _LONGEST * draws, self.allow_code, progress)
                used = run.after(self.burn_in).sliced(slice(None, None, self.thin))
                scorer = _Scorer(model, used, unobserved, np.random.default_rng(sequence), origin)
                found.terms[events], found.effective[events], variance = scorer.score(events)
            except MhcliError as error:
                raise type(error)(f"without fold {fold + 1}: {error.message}", Place(origin), error.hint) from None
            found.variance += variance
            if problems := summarise(run.after(self.burn_in)).problems:
                found.unconverged[fold] = problems[0]
            self.listener.progress(progress.stage, fold + 1, self.folds.count)
        found.terms, found.effective = found.terms[order], found.effective[order]
        return found


@dataclass
class _FoldProgress(Listener):
    """Keeps the bar's clock going during a refit."""

    outer: Listener
    stage: str
    done: int
    total: int

    def progress(self, stage: str, done: int, total: int | None) -> None:
        self.outer.progress(self.stage, self.done, self.total)


class _Scorer:
    """Averages likelihoods over a refit's draws, and over fresh draws of the `unobserved` parameters at each."""

    def __init__(
        self, model: Model, draws: Draws, unobserved: Array, generator: np.random.Generator, origin: str
    ) -> None:
        self.model, self.draws, self.unobserved, self.generator = model, draws, unobserved, generator
        self._origin, self._size = origin, draws.chains * draws.draws
        weights = load_weights(draws)
        self._weights = np.ones(self._size) if weights is None else weights.ravel()
        self._densities = [each.factor.log_density for each in scored(model)]

    def score(self, events: Array) -> tuple[Array, Array, float]:
        """Their log densities, the effective draws of each, and the variance of their sum by the delta method."""
        terms, effective, influence = [], [], np.zeros(self._size)
        for block in np.array_split(events, min(1 + len(events) * self._size // NUMBERS_AT_ONCE, len(events))):
            term, shares = self._averaged(self._log_likelihoods(block))
            terms.append(term)
            effective.append(self._effective(shares))
            influence += (shares - self._weights).sum(axis=0)
        with np.errstate(all="ignore"):
            ess = mixing(split(influence.reshape(1, self.draws.chains, -1))).ess[0]
        variance = float(influence.var() / (ess if ess > 0 else self._size))
        return np.concatenate(terms), np.concatenate(effective), variance

    def _averaged(self, logs: Array) -> tuple[Array, Array]:
        """The log of each row's weighted mean, and each draw's part in that, with mean 1."""
        with np.errstate(all="ignore"):
            weighted = logs + np.log(self._weights)
            terms = log_sum(weighted) - math.log(self._size)
            return terms, np.exp(weighted - terms[:, None])

    def _effective(self, shares: Array) -> Array:
        return np.asarray(np.nan_to_num(self._size / np.square(shares).mean(axis=1)))

    def _log_likelihoods(self, events: Array) -> Array:
        """Events by draws. Those that need it most get the most draws of what is unobserved."""
        logs, is_random = self._mean_over(events, 1)
        rows, repeats, most = np.arange(len(events)), 1, 4 * len(events)
        while is_random and 4 * repeats * self._size <= _MOST_POINTS:
            with np.errstate(divide="ignore"):
                variances = 1 / self._effective(self._averaged(logs[rows])[1]) - 1 / self._size
            worst = np.argsort(-variances)[: (most := max(most // 4, _FEWEST_REFINED))]
            if not len(rows := np.sort(rows[worst[variances[worst] > _GOAL**2]])):
                break
            more = self._mean_over(events[rows], 3 * repeats)[0]
            logs[rows], repeats = np.logaddexp(logs[rows] - math.log(4), more + math.log(3 / 4)), 4 * repeats
        return logs

    def _mean_over(self, events: Array, repeats: int) -> tuple[Array, bool]:
        """The log of the mean likelihood at each draw, and whether anything unobserved had to be drawn for it."""
        graph, nodes, parts = self.model.graph, self._nodes(events), []
        with graph.temporarily():
            simulation = Simulation(self.model, self.unobserved, nodes)
            steps, inputs = simulation.steps, simulation.inputs
            size = len(events) + len(inputs) + sum(_numbers(each) for each in steps)
            stored = StoredParameters(self.model, self.draws, inputs, self._origin)
            widest = max(sum(math.prod(each.shape[2:]) for each in self.draws.variables.values()), size)
            for piece in stored.pieces(NUMBERS_AT_ONCE // widest):
                total = np.full((len(events), piece.shape[1]), -np.inf)
                together = max(NUMBERS_AT_ONCE // 8 // (size * piece.shape[1]), 1)
                for count in np.diff([*range(0, repeats, together), repeats]).tolist():
                    at = CompactInterpreter(graph, np.tile(piece, count), inputs, steps, nodes, self.generator)
                    logs = np.concatenate([at.value(node) for node in nodes]).reshape(len(events), count, -1)
                    # The sampler too takes an undefined density for 0.
                    total = np.logaddexp(total, log_sum(np.where(np.isnan(logs), -np.inf, logs), (1,)))
                parts.append(total - math.log(repeats))
        return np.hstack(parts), bool(simulation.used[self.unobserved].any())

    def _nodes(self, events: Array) -> Sequence[Node]:
        firsts = np.cumsum([0, *(each.size for each in self._densities)])
        parts = np.split(events, np.searchsorted(events, firsts[1:-1]))
        pairs = zip(self._densities, parts, firsts, strict=False)
        return [density[part - first].flat() for density, part, first in pairs if len(part)]


def _numbers(stage: Stage) -> int:
    return stage.expr.size if isinstance(stage, Reduce) and not stage.product else stage.writes[1].size

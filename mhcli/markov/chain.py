"""Exact answers about a finite Markov chain, from its transition matrix."""

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, shortest_path

from mhcli.arrays import Array

_BALANCE_TOLERANCE = 1e-9
_ROUNDING = 1e-12
_TINY = 1e-300


@dataclass(frozen=True)
class StateClass:
    """States that can all reach each other. `period` is None for a state that is never returned to."""

    members: list[int]
    closed: bool
    period: int | None


@dataclass(frozen=True)
class Analysis:
    """The long-run behaviour of a chain."""

    classes: list[StateClass]
    # One row for each closed class. The stationary distributions are the mixtures of these.
    stationary: Array
    # The largest |π(i) P(i, j) − π(j) P(j, i)|.
    balance_error: float
    reversible: bool
    spectral_gap: float

    @property
    def irreducible(self) -> bool:
        return len(self.classes) == 1

    @property
    def mean_return_time(self) -> Array:
        """For each state, by Kac's lemma within its class. It is infinite for one that the chain may leave for good."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(1 / self.stationary.sum(axis=0))

    @property
    def period(self) -> int | None:
        """The period of the closed classes, if they agree."""
        periods = {group.period for group in self.classes if group.closed}
        return periods.pop() if len(periods) == 1 else None


def analyse(transition: Array) -> Analysis:
    """Classify the states of a row-stochastic matrix, and find where the chain settles and how fast."""
    classes = communicating_classes(transition)
    closed = [group for group in classes if group.closed]
    stationary = np.zeros((len(closed), len(transition)))
    for row, group in zip(stationary, closed, strict=True):
        row[group.members] = _stationary(transition[np.ix_(group.members, group.members)])
    flow = stationary.sum(axis=0)[:, None] * transition
    imbalance = np.abs(flow - flow.T)
    reversible = bool(np.all(imbalance <= _BALANCE_TOLERANCE * (flow + flow.T) + _TINY))
    converges = len(closed) == 1 and closed[0].period == 1
    gap = _spectral_gap(transition, reversible and len(classes) == 1) if converges else 0.0
    return Analysis(classes, stationary, 0.0 if reversible else float(imbalance.max()), reversible, gap)


def communicating_classes(transition: Array) -> list[StateClass]:
    """The classes, in the order of their first states."""
    possible = transition > 0
    _, labels = connected_components(csr_array(possible), connection="strong")
    classes = []
    for label in dict.fromkeys(labels.tolist()):
        inside = labels == label
        moves = possible[inside]
        classes.append(
            StateClass(np.flatnonzero(inside).tolist(), not moves[:, ~inside].any(), _period(moves[:, inside]))
        )
    return classes


def _period(possible: Array) -> int | None:
    """Every cycle's length is a sum of how far its moves fall short of going one level deeper."""
    sources, targets = np.nonzero(possible)
    if sources.size == 0:
        return None
    if possible.diagonal().any():
        return 1
    level = shortest_path(csr_array(possible), unweighted=True, indices=0).astype(np.int64)
    return int(np.gcd.reduce(level[sources] + 1 - level[targets]))


def _stationary(transition: Array) -> Array:
    """Grassmann-Taksar-Heyman elimination. It never subtracts, so even tiny probabilities keep their digits."""
    work = np.array(transition, dtype=np.float64)
    size = len(work)
    for state in range(size - 1, 0, -1):
        rest, gone = slice(state), slice(state + 1, size)
        work[state, rest] += work[state, gone] @ work[gone, rest]
        work[rest, state] += work[rest, gone] @ work[gone, state]
        work[rest, state] /= max(work[state, rest].sum(), _TINY)
    weights = np.zeros(size)
    weights[0] = 1
    for state in range(1, size):
        weights[state] = weights[:state] @ work[:state, state]
        weights /= weights.sum()
    return weights


def _spectral_gap(transition: Array, symmetrisable: bool) -> float:
    if len(transition) == 1:
        return 1.0
    if symmetrisable:
        # Under detailed balance this matrix is similar to P, and symmetric eigenvalues are well conditioned.
        root = np.sqrt(transition)
        moduli = np.abs(np.linalg.eigvalsh(root * root.T))
    else:
        moduli = np.abs(np.linalg.eigvals(transition))
    return max(0.0, 1 - float(np.sort(moduli)[-2]))


def n_step(transition: Array, steps: int) -> Array:
    """The matrix power, with rows renormalised so that rounding cannot grow with the number of steps."""
    result = np.eye(len(transition))
    for bit in f"{steps:b}":
        result = result @ result
        if bit == "1":
            result = result @ transition
        result /= result.sum(axis=1, keepdims=True)
    return result


def simulate(transition: Array, initial: Array, length: int, seed: int) -> list[int]:
    """A path of so many states, the first of which is drawn from `initial`."""
    running = np.cumsum(np.vstack([transition, initial]), axis=1)
    # Each row then ends in exactly 1, so no state of probability 0 can be drawn.
    rows, path, state = (running / running[:, -1:]).tolist(), [], -1
    for uniform in np.random.default_rng(seed).random(length).tolist():
        path.append(state := bisect_right(rows[state], uniform))
    return path


def metropolis_hastings(proposal: Array, target: Array) -> tuple[Array, float]:
    """The kernel that accepts or rejects `proposal` to leave `target` invariant, and its mean acceptance rate."""
    flow = target[:, None] * proposal
    acceptance = np.ones_like(flow)
    # A ratio that is 1 but for rounding must not add a probability of staying, which would change the period.
    np.divide(flow.T, flow, out=acceptance, where=flow * (1 - _ROUNDING) > flow.T)
    accepted = proposal * acceptance
    kernel = accepted + np.diag((proposal - accepted).sum(axis=1))
    return kernel, float(target @ accepted.sum(axis=1) / target.sum())

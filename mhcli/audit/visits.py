"""Which values each chain gave each discrete parameter: from the draws or, where those leave it out, from a rerun."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.audit.run import FinishedRun
from mhcli.jit.random import seed_words
from mhcli.kernels.discrete.domains import Domains, Supports
from mhcli.kernels.discrete.elimination import MOST_VALUES
from mhcli.sampling.entry import Entry
from mhcli.sampling.state import State

_AT_ONCE, _MOST_CELLS = 2_000_000, 4_000_000
# Of a support too long to list: the widest range of visits that is looked at, and how far beyond it.
_WIDEST, _BEYOND = 200, 3


def copy_of(run: FinishedRun, chains: Array) -> State:
    """Some chains, with random numbers of their own."""
    state = run.state
    streams = seed_words(run.sampler.seed + 1, len(chains))
    return State(state.values[chains], streams, state.shared.copy(), replace(state.progress))


def advanced(
    run: FinishedRun, state: State, draws: int, columns: Array, only: Sequence[Entry] | None = None, thin: int = 0
) -> Array:
    """Move a copy on by all the run's blocks, or `only` some. Gives chains by draws by columns."""
    program, thin = run.sampler.program, thin or run.stride
    task = program.task(state, draws * thin, first=thin, thin=thin, sweeps=state.progress.sweeps, columns=[columns])
    if only is not None:
        named = zip(task.blocks, run.sampler.entries(state), strict=True)
        task = replace(task, blocks=[block for block, entry in named if entry in only])
    recorded = np.empty((len(state.values), draws, len(columns)))
    program.advance(run.engine, task, state, [recorded])
    return recorded


def _stored(run: FinishedRun, slots: Array) -> list[tuple[str, Array, Array]] | None:
    """For each variable of the draws that holds some of the slots, their flat positions in it and in `slots`."""
    found = []
    for name, variable in run.sampler.model.variables.items():
        _, there, here = np.intersect1d(variable.free, slots, return_indices=True)
        if here.size and (name not in run.draws.variables or run.draws.variables[name].shape[2:] != variable.shape):
            return None
        found += [(name, there, here)] * bool(here.size)
    return found


def _pieces(run: FinishedRun, slots: Array, chains: int, draws: int, thin: int) -> Iterator[Array]:
    stored, step = _stored(run, slots), max(_AT_ONCE // (chains * len(slots)), 1)
    state = copy_of(run, np.arange(chains))
    for start in range(run.draws.draws - draws, run.draws.draws, step):
        count = min(step, run.draws.draws - start)
        if stored is None:
            yield advanced(run, state, count, slots, thin=thin)
            continue
        piece = np.empty((chains, count, len(slots)))
        for name, there, here in stored:
            values = np.asarray(run.draws.variables[name][:chains, start : start + count])
            piece[:, :, here] = values.reshape(chains, count, -1)[:, :, there]
        yield piece


class Visits:
    """`seen` is the values of `domains` by chains. In a support too long to list, a range of visits counts as seen."""

    def __init__(self, run: FinishedRun, supports: Supports, chosen: Array, chains: int, draws: int, thin: int) -> None:
        self.slots, self.passes, sizes = supports.slots[chosen], run.passes(draws, thin), supports.sizes[chosen]
        is_short = (sizes <= min(MOST_VALUES, max(_MOST_CELLS // len(sizes), 2))) | supports.is_listed[chosen]
        short = supports.domains(chosen[is_short])
        counts = np.zeros((chains, len(short.values)), bool)
        low, high = np.full((chains, len(sizes)), np.inf), np.full((chains, len(sizes)), -np.inf)
        for piece in _pieces(run, self.slots, chains, draws, thin):
            low, high = np.minimum(low, piece.min(axis=1)), np.maximum(high, piece.max(axis=1))
            ranks = np.clip(supports.ranks(chosen[is_short], piece[:, :, is_short]), 0, short.sizes - 1)
            counts[np.arange(chains)[:, None, None], short.starts + ranks] = True
        least, most = low.min(axis=0), high.max(axis=0)
        self.is_frozen = least == most
        # A parameter that roams widely keeps its present value while the others are judged.
        self.is_held = ~is_short & ~(most - least <= _WIDEST)
        first = np.maximum(least - _BEYOND, np.minimum(supports.lower[chosen], least))
        last = np.minimum(most + _BEYOND, np.maximum(supports.upper[chosen], most))
        sizes = np.where(is_short, sizes, np.where(self.is_held, 1, last - first + 1)).astype(np.int64)
        self.domains = domains = Domains(sizes, np.zeros((sizes.sum(), 1)))
        owners, values = domains.owners, domains.values
        values[:, 0] = first[owners] + np.arange(len(values)) - domains.starts[owners]
        values[is_short[owners]] = short.values
        self.seen = ((low.T[owners] <= values) & (values <= high.T[owners])) | self.is_held[owners, None]
        self.seen[is_short[owners]] = counts.T
        # One chain's one excursion may be the start of a long stay, which the verdict would take for a rare value.
        is_excursion = (self.seen.sum(axis=1) == 1) & (self.seen & (low < high).T[owners]).any(axis=1)
        self.is_known = self.seen.any(axis=1) & ~(is_excursion & (chains > 2))

    def domains_at(self, values: Array) -> Domains:
        """For points at which the parameters have these values."""
        owners = self.domains.owners
        return replace(self.domains, values=np.where(self.is_held[owners, None], values[owners], self.domains.values))

    def taken(self, member: int) -> Array:
        own = slice(start := self.domains.starts[member], start + self.domains.sizes[member])
        return np.asarray(self.domains.values[own, 0][self.is_known[own]])

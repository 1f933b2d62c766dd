"""Why the chains never took some value of a discrete parameter: it has next to no mass, or they are locked out of it.

Summing over the discrete parameters finds locks among those alone. That says nothing where a continuous parameter is
the lock, so copies of the chains are then put at the value. In equilibrium as much flows into a region as out of it:
one that is soon left, and never entered, is negligible. So is one that is never left, if its density is far lower.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.audit.run import FinishedRun, Remark
from mhcli.audit.visits import Visits, advanced, copy_of
from mhcli.diagnostics.findings import listing
from mhcli.errors import MhcliError
from mhcli.graph.graph import OPS_SLOT
from mhcli.graph.interpreter import Interpreter
from mhcli.kernels.discrete.buckets import Buckets
from mhcli.kernels.discrete.domains import positions_in, scattered_states
from mhcli.kernels.discrete.elimination import known_supports
from mhcli.kernels.discrete.factor_graph import FactorGraph, components, readers
from mhcli.model.model import Model
from mhcli.sampling.entry import Entry
from mhcli.sampling.initial_values import mended
from mhcli.sampling.state import State

# A first look takes so many chains and draws. Only what it finds suspect is judged on the whole run.
_CHAINS, _MOST_CHAINS, _FIRST_DRAWS = 8, 64, (60, 250)
# A value is missed if it has this probability, and so many visits were due. Fewer make it suspect.
_NEGLIGIBLE, _DUE, _SUSPECT = 2e-3, 30, 10
# How many copies are put at unseen values: as many as these multiply-adds and numbers allow, within limits.
_FEWEST_COPIES, _MOST_COPIES, _OPS, _NUMBERS = 24, 192, 2e7, 20_000_000
# Iterations: of the continuous blocks alone, of the first round with all, and the fewest and most for a way back.
_SETTLING, _FIRST_ROUND, _PATIENCE, _MOST_PATIENCE = 12, 4, 60, 400
# The states of the continuous parameters at which a value must be impossible, to be ruled out.
_SCATTERED = 16
# Along the line from a chain's state to one with new children.
_SHARES = np.logspace(0, -6, 19)
# A parameter that takes more values than this is not locked: what it leaves out are its tails.
_FEW_TAKEN = 8
# In nats, beyond the noise of the log density.
_FAR_LOWER = 7.0
_ADVICE = "Move it together with what holds it (see elimination, lattice and jump), or sum it out with 'mixture'."


@dataclass(frozen=True)
class _Lock:
    slot: int
    value: float
    reason: str


def locks(run: FinishedRun) -> Iterator[Remark]:
    model, generator = run.sampler.schemes.model, np.random.default_rng(run.sampler.seed)
    supports = known_supports(model)
    # Leaves that the other blocks ignore are drawn afresh in every iteration.
    leaves = [entry.slots for entry in run.sampler.schemes.last if model is not run.sampler.model]
    chosen = np.flatnonzero(~np.isin(supports.slots, leaves))
    chains, draws, found = len(run.state.values), run.draws.draws, list[_Lock]()
    few, thin = min(draws, int(np.clip(draws // 10, *_FIRST_DRAWS))), run.sampler.spec.thin
    # A rerun for the first look costs about a tenth of the run. To thin it less only makes it more suspicious.
    looks = (
        (min(chains, _CHAINS), few, int(np.clip(draws * thin // (10 * max(few, 1)), 1, thin))),
        (min(chains, _MOST_CHAINS), draws, thin),
    )
    try:
        for look in dict.fromkeys(looks) if chosen.size and draws else ():
            inquiry = _Inquiry(run, model, Visits(run, supports, chosen, *look), generator)
            if not (found := inquiry.locks(_DUE if look == looks[1] else _SUSPECT)):
                return
    except MhcliError as error:
        message = f"Values of the discrete parameters that no chain took could not be tried: {error.message}"
        yield Remark("locked", None, message, fails=False)
        return
    by_variable: dict[str | None, dict[int, _Lock]] = {}
    for lock in found:
        by_variable.setdefault(model.priors[model.declared_by[lock.slot, 0]].name, {}).setdefault(lock.slot, lock)
    for own in by_variable.values():
        first, *others = own.values()
        likewise = f" Likewise {listing([model.element_at(each.slot) for each in others[:50]])}." if others else ""
        message = f"It is locked out of the value {first.value:g}, {first.reason}.{likewise} {_ADVICE}"
        yield Remark("locked", model.element_at(first.slot), message)


class _Inquiry:
    """A *cell* is one value of one parameter, by its position in the domains."""

    def __init__(self, run: FinishedRun, model: Model, visits: Visits, generator: np.random.Generator) -> None:
        self.run, self.model, self.visits, self.generator = run, model, visits, generator
        self.owners, self.values = visits.domains.owners, visits.domains.values[:, 0]
        self.positions = positions_in(model, visits.slots)
        self.states = run.state.values[: min(visits.seen.shape[1], _CHAINS), 0, model.parameters].T

    def _lock(self, cell: int, reason: str) -> _Lock:
        return _Lock(int(self.visits.slots[self.owners[cell]]), float(self.values[cell]), reason)

    def locks(self, due: float) -> list[_Lock]:
        visits, chains = self.visits, self.states.shape[1]
        if visits.seen.all():
            return []
        graph = FactorGraph(self.model, visits.slots)
        log_masses, is_loose = self._conditionals(graph, self.states)
        masses, unseen = np.exp(log_masses), ~visits.seen.any(axis=1)
        # The last state of a single chain may be an unusual one, so the masses of several must agree.
        typical = np.sort(masses, axis=1)[:, (chains - 1) // 2]
        missed = unseen & (typical > max(_NEGLIGIBLE, due / (visits.passes * visits.seen.shape[1])))
        by_chain = ~visits.seen[:, :chains] & (masses > max(_NEGLIGIBLE, due / visits.passes))
        missed = (missed | (by_chain.sum(axis=1) >= min(2, chains))) & ~is_loose[self.owners]
        if missed.any():
            shares = masses.mean(axis=1)
            cells = np.flatnonzero(missed)[np.argsort(-shares[missed], kind="stable")]
            return [self._lock(cell, f"whose probability is about {shares[cell]:.2g}") for cell in cells]
        unseen = ~visits.is_known
        is_exact = not graph.reads_others() and not visits.is_held.any()
        unseen &= is_loose[self.owners] | (typical > _NEGLIGIBLE) | (not is_exact)
        unseen &= (np.bincount(self.owners, visits.is_known) <= _FEW_TAKEN)[self.owners]
        if (ruled_out := unseen & (log_masses == -np.inf).all(axis=1)).any() and graph.reads_others():
            elsewhere = scattered_states(self.model, _SCATTERED, self.generator, reach=3)
            ruled_out &= (self._conditionals(graph, elsewhere)[0] == -np.inf).all(axis=1)
        cells = np.flatnonzero(unseen & ~ruled_out)
        return self._tried(self._sample_of(cells, log_masses.max(axis=1))) if cells.size else []

    def _conditionals(self, graph: FactorGraph, states: Array) -> tuple[Array, Array]:
        """Cells by points, given the continuous parameters; and the parameters for which that is not exact."""
        tables = graph.tabulate(self.visits.domains_at(states[self.positions]), states)
        buckets = Buckets(tables)
        is_loose = np.isin(labels := components(list(tables.joint), len(graph.slots)), labels[buckets.is_loose])
        return buckets.marginals(), is_loose

    def _sample_of(self, cells: Array, log_masses: Array) -> Array:
        """Each statement's in turn, those of frozen parameters first. The likeliest alternate with any."""
        state, members = self.run.state, self.owners[cells]
        ops = state.values[0, :, OPS_SLOT].sum() / max(
            self.run.passes(self.run.draws.draws, self.run.sampler.spec.thin), 1
        )
        most = min(int(np.clip(_OPS / max(ops, 1), _FEWEST_COPIES, _MOST_COPIES)), 1 + _NUMBERS // state.values[0].size)
        statements = 2 * self.model.declared_by[self.visits.slots[members], 0] + self.visits.is_frozen[members]
        turns = np.zeros(len(cells))
        for statement in np.unique(statements):
            own = statements == statement
            ranks = np.minimum(np.argsort(np.argsort(-log_masses[cells[own]])), self.generator.permutation(own.sum()))
            turns[own] = ranks if statement % 2 else 4 * ranks + 1
        return np.asarray(cells[np.argsort(turns, kind="stable")[:most]])

    def _tried(self, cells: Array) -> list[_Lock]:
        model, whole = self.model, self.run.sampler.model
        donors = np.arange(len(cells)) % self.states.shape[1]
        values, pinned = self.states[:, donors], np.zeros((len(self.states), len(cells)), bool)
        at = self.positions[self.owners[cells]], np.arange(len(cells))
        values[at], pinned[at] = self.values[cells], True
        # Where it has children, a second copy has them drawn to suit the new value.
        redrawn = self._with_new_children(values, self.visits.slots[self.owners[cells]])
        again = np.concatenate([at[1], np.flatnonzero((redrawn != values).any(axis=0))])
        if (parents := again[len(cells) :]).size:
            values = np.hstack([values, self._settled(values[:, parents], redrawn[:, parents])])
        memory, is_possible = mended(model, values, pinned[:, again], self.generator)
        lost = np.setdiff1d(cells, cells[again[is_possible]])
        found = [
            self._lock(cell, "which could be neither reached nor ruled out")
            for cell in lost[self.visits.is_frozen[self.owners[lost]]]
        ]
        if is_possible.any():
            memory = whole.states_at(memory[model.parameters][:, is_possible])[0]
            held = self._held(cells[again[is_possible]], donors[again[is_possible]], memory)
            found += [self._lock(cell, "though a chain that is put there stays there") for cell in held]
        return found

    def _with_new_children(self, values: Array, forced: Array) -> Array:
        model, slots = self.model, np.unique(forced)
        priors = [factor for factor in model.priors if factor.can_draw]
        found = readers(model, slots, [factor.log_density.flat() for factor in priors])
        with model.graph.temporarily():
            interpreter = Interpreter(model.graph, values, model.parameters, self.generator)
            for factor, pairs in zip(priors, found, strict=True):
                assert factor.slots is not None
                events, members = (slots[:0], slots[:0]) if pairs is None else pairs
                is_child = (factor.slots[events] != slots[members, None]).all(axis=1)
                pair, point = np.nonzero(slots[members[is_child], None] == forced)
                if pair.size:
                    drawn, events = interpreter.compute(factor.draw()), events[is_child][pair]
                    interpreter.memory[factor.slots[events], point[:, None]] = drawn[events, :, point]
            return np.asarray(interpreter.memory[model.parameters])

    def _settled(self, before: Array, drawn: Array) -> Array:
        """The points of most mass on the lines through two others. Kernels tuned elsewhere might never get there."""
        shares = np.concatenate([_SHARES, -_SHARES[1:]])
        is_discrete = self.model.is_discrete(self.model.parameters)[:, None]
        best, points = np.full(before.shape[1], -np.inf), drawn.copy()
        for part in np.array_split(shares, min(len(shares), 1 + len(shares) * before.size // _NUMBERS * 10)):
            lines = np.where(is_discrete, drawn, before + part[:, None, None] * (drawn - before))
            scores = self.model.states_at(np.hstack(list(lines)))[1].reshape(len(part), -1) + np.log(abs(part))[:, None]
            for line, score in zip(lines, scores, strict=True):
                points, best = np.where(score > best, line, points), np.fmax(score, best)
        return points

    def _held(self, cells: Array, donors: Array, memory: Array) -> list[int]:
        """The cells at which a copy stays, with a density that is not far below that of the chains."""
        run, model, chains = self.run, self.run.sampler.model, self.states.shape[1]
        own, context = run.sampler.program.model_slots, run.sampler.program.context
        state = copy_of(run, np.concatenate([np.arange(chains), donors]))
        state.values[chains:, :, :own] = memory[:own].T[:, None]
        context.forget(state.values)
        if settling := [entry for entry in run.sampler.entries(state) if not _moves_discrete(model, entry)]:
            advanced(run, state, _SETTLING, np.array([context.logp]), settling)
        continuous = model.parameters[~model.is_discrete(model.parameters)]
        patience = np.clip(self.visits.passes * self.visits.seen.shape[1] / 100, _PATIENCE, _MOST_PATIENCE)
        length, spent = _FIRST_ROUND, 0
        while cells.size and spent < patience:
            members, copies, is_long = self.owners[cells], np.arange(len(cells)), length > 4 * _FIRST_ROUND
            watched = continuous if is_long else continuous[:0]
            columns = np.concatenate([[context.logp], watched, self.visits.slots[members]])
            logp, draws, paths = np.split(advanced(run, state, length, columns), [1, 1 + len(watched)], axis=2)
            paths = paths[chains + copies, :, copies]
            stays = ~np.array([np.isin(paths[k], self.visits.taken(members[k])).any() for k in copies])
            if is_long:
                logp = logp[:, :, 0]
                # Only for a parameter that never moves is the burden of proof the run's.
                is_rising = _is_rising(logp[chains:]) & self.visits.is_frozen[members]
                stays &= is_rising | ~_is_far_lower(logp, draws, chains)
            kept = np.concatenate([np.ones(chains, bool), stays])
            cells, state = cells[stays], State(state.values[kept], state.streams[kept], state.shared, state.progress)
            length, spent = min(2 * length, _PATIENCE), spent + length
        return list(dict.fromkeys(cells.tolist()))


def _moves_discrete(model: Model, entry: Entry) -> bool:
    return bool(model.is_discrete(np.concatenate([entry.slots, *(each.carried for each in entry.kernels)])).any())


def _is_rising(logp: Array) -> Array:
    third = logp.shape[1] // 3
    rises = logp[:, -third:].mean(axis=1) - logp[:, :third].mean(axis=1)
    return np.asarray(rises > logp.std(axis=1) + 1e-9 * abs(logp[:, 0]))


def _is_far_lower(logp: Array, draws: Array, chains: int) -> Array:
    """For each copy, after the chains. Its room may be as wide as it roams, or as it lies far from the chains."""
    spread = np.median(draws[:chains].std(axis=1), axis=0)
    distances = abs(draws[chains:].mean(axis=1)[:, None] - draws[:chains].mean(axis=1)).min(axis=1)
    wider = np.nan_to_num(np.log(np.maximum(draws[chains:].std(axis=1), distances) / spread), posinf=0, neginf=0)
    room = np.where(abs(wider) > 2, wider, 0).sum(axis=1)
    gaps = np.median(logp[:chains].mean(axis=1)) - logp[chains:].mean(axis=1)
    return np.asarray(gaps - room > _FAR_LOWER + np.median(logp[:chains].std(axis=1)))

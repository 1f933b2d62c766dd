"""What may lock a discrete parameter against moves of one element at a time, and the blocks that get round it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.auto.blocks import by_variable, cost_of, is_smooth, joined, joint_block, written
from mhcli.blocks.context import Context
from mhcli.blocks.support import is_unbounded
from mhcli.distributions.multivariate import MvNormal
from mhcli.distributions.real import Normal
from mhcli.graph.stages import calls_python
from mhcli.kernels.discrete.domains import Supports, positions_in, scattered_states
from mhcli.kernels.discrete.elimination import MOST_ELEMENTS, MOST_VALUES, known_supports
from mhcli.kernels.discrete.equalities import Equalities
from mhcli.kernels.discrete.factor_graph import FactorGraph, components
from mhcli.kernels.discrete.jump import FEW_VALUES
from mhcli.kernels.discrete.lattice import directions
from mhcli.model.model import Model
from mhcli.model.selection import describe
from mhcli.sampling.scheme import Scheme

# In nats: an interaction from which single changes get through too seldom, and one that is as good as a zero.
_SHARP, _IMPOSSIBLE = 4.0, 30.0
# A variable of this many elements may be a set of switches. Each takes along so many parameters, or a few of any kind.
_SWITCHES, _MOST_SHARED, _FEW = 20, 20, 3
# A model of this many parameters is small, and is searched for zeros at so many states.
_SMALL, _TRIED = 12, 256
# The multiply-adds that jumps may add to any iteration; and the densities that a jump takes for each number it fits.
_CHEAP, _FIT = 3e5, 25


def joint_moves(context: Context, model: Model, table: Array) -> tuple[Scheme, Array]:
    """Blocks for these parameters; and those of them that move only together, and so need no block of their own."""
    slots = table[model.is_discrete(table)]
    blocks, bound = _equal(model, slots)
    if (linked := _sharply_linked(model, slots)).size:
        blocks.append(written(model, linked, "elimination"))
    jumps = _Jumps(context, model, table, joined([linked, bound]))
    blocks += jumps.blocks()
    return blocks + [each for each in jumps.restarts() if each not in blocks], bound


def _equal(model: Model, slots: Array) -> tuple[Scheme, Array]:
    """Counts with a known total, and their kin. A multinomial's own total is kept by any kernel."""
    equalities, blocks, bound = Equalities(model, slots), [], []
    events = (each.slots.tolist() for each in model.priors if each.structure and each.slots is not None)
    totals = {frozenset(event) for own in events for event in own}
    has_others = any(frozenset(slots[list(each.weights)].tolist()) not in totals for each in equalities.linear)
    if has_others and (moved := {k for each in directions(equalities) for k in each}):
        bound = [k for each in equalities.linear if each.total is not None for k in each.weights]
        blocks.append(written(model, slots[sorted({*moved, *bound})], "lattice"))
    tied = by_variable(model, slots[[k for scope in equalities.others for k in scope]])[0]
    tied = [own for own in tied if own.size > 2 and not _has_structure(model, own)]
    return blocks + [written(model, own, "swap") for own in tied], slots[bound]


def _has_structure(model: Model, table: Array) -> bool:
    return any(factor.structure for factor in model.priors_of(table))


def _sharply_linked(model: Model, slots: Array) -> Array:
    """The groups in which some table has zeros, or nearly."""
    if len(slots) < 2 or not FactorGraph(model, slots).has_links():
        return slots[:0]
    supports = known_supports(model)
    chosen = np.flatnonzero(np.isin(supports.slots, slots) & (supports.sizes <= MOST_VALUES))
    if not 1 < len(chosen) <= MOST_ELEMENTS:
        return slots[:0]
    states = scattered_states(model, 2, np.random.default_rng(0))
    joint = FactorGraph(model, supports.slots[chosen]).tabulate(supports.domains(chosen), states).joint
    labels = components(list(joint), len(chosen))
    sharp = [labels[scope[0]] for scope, table in joint.items() if _interaction(table) > _SHARP]
    linked = supports.slots[chosen[np.isin(labels, sharp)]]
    # Whole variables keep the plan short.
    return joined(own for own in by_variable(model, supports.slots[chosen])[0] if np.isin(own, linked).any())


def _interaction(table: Array) -> float:
    """The range of what is left of a table of log densities once each parameter's own effect is taken out."""
    axes = tuple(range(table.ndim - 1))
    top = table.max(axis=axes)
    if not (is_possible := top > -np.inf).any():
        return np.inf
    left = np.maximum(table[..., is_possible] - top[is_possible], -_IMPOSSIBLE)
    for axis in axes:
        left = left - left.mean(axis=tuple(each for each in axes if each != axis), keepdims=True)
    return float(np.ptp(left, axis=axes).max())


class _Jumps:
    """For indicators that other parameters hold in place: a spike and slab, or a choice between models.

    Each list of tables has one for each variable. The `tied` parameters have joint moves among themselves.
    """

    def __init__(self, context: Context, model: Model, table: Array, tied: Array) -> None:
        self.context, self.model, self.table, self.tied = context, model, table, tied
        self.discrete, self.continuous = (
            [own for own in tables if not _has_structure(model, own)] for tables in by_variable(model, table)
        )
        counts = [own for own in self.discrete if np.isinf(Supports(model, own).sizes).any()]
        self.movable = self.continuous + [own for own in counts if not np.isin(own, tied).any()]
        # Leaves that are integrated out have no terms, and so hold nothing.
        factors = [model.factors[k] for k in dict.fromkeys(term.factor for term in model.terms) if k is not None]
        self._reads = {factor: model.graph.sources(factor.log_density) for factor in factors}

    def blocks(self) -> Scheme:
        """Variables that take the same others along share a block, and so its code."""
        merged: dict[str, tuple[list[Array], dict[str, Any]]] = {}
        for table in self.discrete:
            for proposal in self._proposals(table):
                key = str(proposal) + str(table[0]) * ("own" in proposal)
                merged.setdefault(key, ([], proposal))[0].append(table)
        return [written(self.model, joined(tables), proposal) for tables, proposal in merged.values()]

    def _proposals(self, table: Array) -> Iterator[dict[str, Any]]:
        children, near = self._children(table), [own for own in self.continuous if self._meet(own, table)]
        paired = [own for own in near if self._is_paired(own, table)]
        # A change point has many values, and is held only where an intercept shifts with it.
        shifts = table.size <= _FEW and any(is_unbounded(self.model, own).all() for own in near)
        is_few = Supports(self.model, table).sizes.max() <= FEW_VALUES
        is_switch = table.size <= _SWITCHES and (bool(children) or shifts or is_few)
        if paired or (near and is_switch):
            yield from self._fitted(table, children, paired)
        priors = [factor for own in children for factor in self.model.priors_of(own)]
        is_normal = all(type(factor.distribution) in (Normal, MvNormal) for factor in priors)
        if not is_normal and all(factor.can_draw for factor in priors):
            if own := [each for each in children if self._is_paired(each, table)]:
                yield self._proposal(own, [], {"from": "prior"})
            elif is_switch:
                yield self._proposal([], children, {"from": "prior"})
        for parent in [each for each in self.continuous if self._is_paired(each, table) and not _among(each, children)]:
            if all(each.can_draw for each in self.model.priors_of(parent)) and self._has_threshold(table, [parent]):
                yield self._proposal([parent], [], {"from": "prior"})

    def _fitted(self, table: Array, children: list[Array], paired: list[Array]) -> Iterator[dict[str, Any]]:
        """Locations are fitted well, and are what shifts with an indicator. Scales join only in a tiny model."""
        model, everything = self.model, self.continuous
        wanted = [own for own in everything if is_unbounded(model, own).all() or _among(own, children + paired)]
        wanted = everything if joined(everything).size <= _FEW or not wanted else wanted
        size, own, shared = joined(wanted).size, [], wanted
        if paired and (size > _MOST_SHARED or table.size * _FIT * size * self._cost(joined(wanted)[None]) > _CHEAP):
            short = [each for each in wanted if not _among(each, paired) and each.size <= _FEW]
            own, shared = paired, short if joined(short).size <= _FEW and table.size <= _SWITCHES else []
        elif size > _MOST_SHARED:
            shared = [each for each in children if _among(each, everything)]
        count = joined(own).size // table.size + joined(shared).size
        if 0 < count <= _MOST_SHARED and is_smooth(joint_block(self.context, model, joined(own + shared))):
            columns = [table[:, None], *(each.reshape(table.size, -1) for each in own)]
            cost = table.size * self._cost(np.hstack([*columns, np.tile(joined(shared), (table.size, 1))]))
            rate = round(max(_CHEAP / (_FIT * count * cost), 0.2 / count), 2)
            yield self._proposal(own, shared, {"rate": rate} if rate < 1 else {})

    def restarts(self) -> Scheme:
        """Draw all else from its prior, in a small model where one kind of lock may join another."""
        model, tables = self.model, self.discrete + self.continuous
        if len(tables) < 2 or self.table.size > _SMALL or calls_python(model.steps):
            return []
        if not all(factor.can_draw for factor in model.priors_of(joined(tables))):
            return []
        held = [own for own in self.discrete if np.isin(own, self.tied).any() and self._children(own)]
        held = held or [own for own in self.discrete if own.size <= _FEW and self._has_threshold(own, self.movable)]
        return [
            written(model, own, self._proposal([], [each for each in tables if each is not own], {"from": "prior"}))
            for own in held[:_FEW]
        ]

    def _has_threshold(self, table: Array, tables: list[Array]) -> bool:
        """Whether a statement that holds this variable has zeros that those others move."""
        model, others = self.model, joined(own for own in tables if own is not table)
        factors = [factor for factor, reads in self._reads.items() if reads[table].any() and reads[others].any()]
        if not factors:
            return False
        states = scattered_states(model, max(_TRIED // table.size, 4), np.random.default_rng(0), reach=1)
        shifted, positions = states.copy(), positions_in(model, others)
        shifted[positions] = states[positions, ::-1]
        with model.graph.temporarily():
            densities = [model.evaluate(each.log_density, np.hstack([states, shifted])) for each in factors]
        return any(np.not_equal(*np.split(np.isfinite(each), 2, axis=-1)).any() for each in densities)

    def _proposal(self, own: list[Array], shared: list[Array], options: dict[str, Any]) -> dict[str, Any]:
        listed = {key: describe(self.model, joined(each)) for key, each in (("own", own), ("shared", shared)) if each}
        return {"kind": "jump", **listed, **options}

    def _cost(self, units: Array) -> float:
        return 100 + cost_of(self.model, units)

    def _children(self, table: Array) -> list[Array]:
        below = [factor for factor, reads in self._reads.items() if reads[table].any()]
        others = (own for own in self.movable if own is not table)
        return [own for own in others if any(each in below for each in self.model.priors_of(own))]

    def _meet(self, own: Array, table: Array) -> bool:
        """In a statement that declares nothing discrete: a weight that only sets an indicator's odds is no lock."""
        priors = self.model.priors_of(joined(self.discrete))
        return any(reads[own].any() and reads[table].any() for each, reads in self._reads.items() if each not in priors)

    def _is_paired(self, own: Array, table: Array) -> bool:
        """Whether a variable has an element, or a row, for each of these."""
        shape = next(each.shape for each in self.model.variables.values() if (each.free == own[0]).any())
        has_rows = shape[:1] == (table.size,) and own.size % table.size == 0
        return table.size > 1 and (own.size == table.size or has_rows)


def _among(table: Array, tables: list[Array]) -> bool:
    return any(table is each for each in tables)

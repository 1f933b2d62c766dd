"""What may lock a discrete parameter against moves of one element at a time, and the blocks that get round it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.auto.structure import is_smooth, joined, joint_block
from mhcli.blocks.context import Context
from mhcli.blocks.support import declared_bounds, is_unbounded
from mhcli.codegen.passes import sweep_cost
from mhcli.distributions.multivariate import MvNormal
from mhcli.distributions.real import Normal
from mhcli.graph.dependencies import touched_by
from mhcli.graph.stages import calls_python
from mhcli.kernels.discrete.domains import Supports, scattered_states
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
_SWITCHES, _MOST_SHARED, _FEW_SHARED = 20, 20, 3
# A model of this many parameters is small, and is searched for zeros at so many states.
_SMALL, _TRIED = 12, 64
# The multiply-adds that jumps may add to any iteration; and the densities that a jump takes for each number it fits.
_CHEAP, _FIT = 3e5, 25


class Ties:
    """`bound` has the parameters that can move only together, and so need no block of their own."""

    def __init__(self, context: Context, model: Model, discrete: list[Array], continuous: list[Array]) -> None:
        self.context, self.model, self.discrete, self.continuous = context, model, discrete, continuous
        self.slots = joined(discrete)
        self.bound, self.linked = self.slots[:0], self.slots[:0]
        self.blocks: Scheme = [*self._equal(), *self._networks()] if len(self.slots) > 1 else []
        self.blocks += [block for table in discrete for block in self._jumps(table)]
        self.blocks += self._restarts()

    def _written(self, table: Array, proposal: str | dict[str, Any]) -> dict[str, Any]:
        return {"update": describe(self.model, table), "proposal": proposal}

    def _equal(self) -> Iterator[dict[str, Any]]:
        """Counts with a known total, and their kin. A multinomial's own total is kept by any kernel."""
        model, equalities = self.model, Equalities(self.model, self.slots)
        totals = {
            frozenset(event)
            for each in model.priors
            if each.structure and each.slots is not None
            for event in each.slots.tolist()
        }
        has_others = any(frozenset(self.slots[list(each.weights)].tolist()) not in totals for each in equalities.linear)
        if has_others and (moved := sorted({k for each in directions(equalities) for k in each})):
            strict = [
                k for each in equalities.linear if each.is_strict and each.total is not None for k in each.weights
            ]
            self.bound = self.slots[strict]
            yield self._written(self.slots[sorted({*moved, *strict})], "lattice")
        tied = self.slots[[k for scope in equalities.others for k in scope]]
        for table in self.discrete:
            if (own := table[np.isin(table, tied)]).size > 2:
                yield self._written(own, "swap")

    def _networks(self) -> Iterator[dict[str, Any]]:
        """The linked groups in which some table has zeros, or nearly."""
        model, slots = self.model, self.slots
        if not FactorGraph(model, slots).linked(np.full(len(slots), 2)).any():
            return
        supports = known_supports(model)
        chosen = np.flatnonzero(np.isin(supports.slots, slots) & (supports.sizes <= MOST_VALUES))
        if not 1 < len(chosen) <= MOST_ELEMENTS:
            return
        states = scattered_states(model, 2, np.random.default_rng(0))
        joint = FactorGraph(model, supports.slots[chosen]).tabulate(supports.domains(chosen), states).joint
        labels = components(list(joint), len(chosen))
        sharp = [labels[scope[0]] for scope, table in joint.items() if _interaction(table) > _SHARP]
        if sharp:
            self.linked = supports.slots[chosen[np.isin(labels, sharp)]]
            yield self._written(self.linked, "elimination")

    def _jumps(self, table: Array) -> Iterator[dict[str, Any]]:
        """For indicators that other parameters hold in place: a spike and slab, or a choice between models."""
        model = self.model
        if any(factor.structure for factor in model.priors_of(table)):
            return
        others = [own for own in self.continuous if not any(factor.structure for factor in model.priors_of(own))]
        counts = [own for own in self.discrete if own is not table and not np.isin(own, self.linked).any()]
        counts = [own for own in counts if np.isinf(declared_bounds(model, own)[1]).any()]
        children = [own for own in others + counts if self._is_child(own, table)]
        near = [own for own in others if self._meet(own, table)]
        paired = [own for own in near if self._is_paired(own, table)]
        is_few = Supports(model, table).sizes.max() <= FEW_VALUES
        is_switch = table.size <= _SWITCHES and bool(near) and (is_few or bool(children))
        if is_switch or paired:
            yield from self._fitted_jump(table, others, children, paired)
        laws = [factor for own in children for factor in model.priors_of(own)]
        is_fitted_well = all(type(factor.distribution) in (Normal, MvNormal) for factor in laws)
        if children and all(factor.can_draw for factor in laws) and not is_fitted_well:
            own = [each for each in children if self._is_paired(each, table)]
            shared = [] if own or table.size > _SWITCHES else children
            if own or shared:
                yield self._jump(table, own, shared, {"from": "prior"})

    def _restarts(self) -> Iterator[dict[str, Any]]:
        """In a small model whose zeros no table shows, such as a threshold's, draw all else from its prior."""
        model, tables = self.model, self.discrete + self.continuous
        whole = joined(tables)
        if len(tables) < 2 or whole.size > _SMALL or np.isin(whole, joined([self.linked, self.bound])).all():
            return
        if not all(factor.can_draw for factor in model.priors_of(whole)):
            return
        states = scattered_states(model, _TRIED, np.random.default_rng(0))
        if calls_python(model.steps) or np.isfinite(model.states_at(states)[1]).all():
            return
        for table in self.discrete[:_FEW_SHARED]:
            if not any(factor.structure for factor in model.priors_of(table)):
                yield self._jump(table, [], [each for each in tables if each is not table], {"from": "prior"})

    def _fitted_jump(
        self, table: Array, others: list[Array], children: list[Array], paired: list[Array]
    ) -> Iterator[dict[str, Any]]:
        """Locations are fitted well, and are what shifts with an indicator. Scales join only in a tiny model."""
        model, whole = self.model, joined(others)
        wanted = [own for own in others if is_unbounded(model, own).all() or _among(own, children + paired)]
        wanted = others if whole.size <= _FEW_SHARED or not wanted else wanted
        size = joined(wanted).size
        if size <= _MOST_SHARED and (
            not paired or table.size * _FIT * size * self._cost(joined(wanted)[None]) <= _CHEAP
        ):
            own, shared = [], wanted
        else:
            rest = [own for own in wanted if not _among(own, paired) and own.size <= _FEW_SHARED]
            own, shared = paired, rest if joined(rest).size <= _FEW_SHARED and table.size <= _SWITCHES else []
            shared = shared if own else [each for each in children if _among(each, others)]
        if not 0 < (count := joined(own).size // table.size + joined(shared).size) <= _MOST_SHARED:
            return
        if not is_smooth(joint_block(self.context, model, joined(own + shared))):
            return
        units = [table[:, None], *(each.reshape(table.size, -1) for each in own)]
        cost = table.size * self._cost(np.hstack([*units, np.tile(joined(shared), (table.size, 1))]))
        rate = round(min(1.0, max(_CHEAP / (_FIT * count * cost), 0.2 / count)), 2)
        yield self._jump(table, own, shared, {"rate": rate} if rate < 1 else {})

    def _jump(self, table: Array, own: list[Array], shared: list[Array], options: dict[str, Any]) -> dict[str, Any]:
        listed = {key: describe(self.model, joined(each)) for key, each in (("own", own), ("shared", shared)) if each}
        return self._written(table, {"kind": "jump", **listed, **options})

    def _cost(self, units: Array) -> float:
        return 100 + sweep_cost(touched_by(self.model.graph, self.model.steps, units))

    def _is_child(self, child: Array, parent: Array) -> bool:
        return any(self.model.graph.depends_on(each.log_density, parent) for each in self.model.priors_of(child))

    def _meet(self, a: Array, b: Array) -> bool:
        sources = (self.model.graph.sources(factor.log_density) for factor in self.model.factors)
        return any(each[a].any() and each[b].any() for each in sources)

    def _is_paired(self, own: Array, table: Array) -> bool:
        """Whether a whole variable has an element, or a row, for each of these."""
        shapes = [each.shape for each in self.model.variables.values() if np.array_equal(each.free[each.free > 0], own)]
        return (
            table.size > 1
            and bool(shapes)
            and (own.size == table.size or (shapes[0][:1] == (table.size,) and own.size % table.size == 0))
        )


def _among(table: Array, tables: list[Array]) -> bool:
    return any(table is each for each in tables)


def _interaction(table: Array) -> float:
    """The range of what is left of a table of log densities once each parameter's own effect is taken out."""
    axes = tuple(range(table.ndim - 1))
    top = table.max(axis=axes)
    if (is_possible := top > -np.inf).sum() == 0:
        return np.inf
    left = np.maximum(table[..., is_possible] - top[is_possible], -_IMPOSSIBLE)
    for axis in axes:
        left = left - left.mean(axis=tuple(each for each in axes if each != axis), keepdims=True)
    return float(np.ptp(left, axis=axes).max())

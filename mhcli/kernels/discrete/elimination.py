import math
from collections import defaultdict

import numpy as np

from mhcli.adaptation.adapter import Adapter, Window
from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.codegen.tables import int_at, real_at, span
from mhcli.graph.graph import OPS_SLOT
from mhcli.jit import maths, random
from mhcli.jit.code import Code
from mhcli.jit.values import where
from mhcli.kernels.base import Kernel, Options
from mhcli.kernels.discrete.buckets import Buckets
from mhcli.kernels.discrete.domains import Supports, discrete_slots, scattered_states
from mhcli.kernels.discrete.equalities import Equalities
from mhcli.kernels.discrete.factor_graph import FactorGraph, components
from mhcli.kernels.discrete.units import by_size, require_whole
from mhcli.model.model import Model

MOST_VALUES, MOST_ELEMENTS = 2000, 20_000
_POINTS = 8
# The share of a group's candidates that stray from tables which the other parameters may put out of date.
_DEFENSIVE = 0.2


def known_supports(model: Model, equalities: Equalities | None = None) -> Supports:
    """Of all the discrete parameters, narrowed by what ties them."""
    slots = discrete_slots(model)
    return (equalities or Equalities(model, slots)).narrow(Supports(model, slots)).follow_bounds()


class Elimination(Kernel):
    """Draws linked discrete parameters together, by variable elimination (Dechter, 1999)."""

    def __init__(self, block: Block, options: Options) -> None:
        require_whole(block, "elimination")
        self.block, self.tables = block, _Conditionals(block)
        self.adapters = [self.tables] if self.tables.varies else []
        groups = self.tables.groups
        members = [[self.tables.order[k] for k in group] for group in groups]
        self.parts = [_Groups(own, self.tables, [groups[k] for k in chosen]) for chosen, own in by_size(block, members)]

    def sweep(self, code: Code) -> None:
        for part in self.parts:
            part.sweep(code)

    def step(self, site: Site) -> None:
        self.sweep(site.code)

    def describe(self) -> str:
        return "exact" if self.tables.is_exact else "from fitted tables"


class _Conditionals(Adapter):
    """Each element's probabilities, given some that are drawn before it, averaged over the other parameters."""

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        model, slots = block.model, block.table[0]
        supports = known_supports(model)
        own = np.argsort(supports.slots)[np.searchsorted(np.sort(supports.slots), slots)]
        if (wide := supports.sizes[own] > MOST_VALUES).any():
            name = model.element_at(int(slots[wide][0]))
            raise block.refuse(f"elimination lists up to {MOST_VALUES:,} values, and {name} has more")
        if len(slots) > MOST_ELEMENTS:
            raise block.refuse(f"elimination takes up to {MOST_ELEMENTS:,} elements, and this block has {len(slots):,}")
        self.graph, self.domains = FactorGraph(model, slots), supports.domains(own)
        self.varies = self.graph.reads_others()
        states = scattered_states(model, _POINTS if self.varies else 1, np.random.default_rng(0))
        buckets = Buckets(self.graph.tabulate(self.domains, states))
        self.is_exact = not (self.varies or buckets.is_loose.any())
        # The elements in the order of drawing, what each is given, and the runs of them that are linked.
        given = {bucket.member: bucket.given for bucket in buckets.buckets}
        self._alone = [k for k in range(len(slots)) if k not in given]
        self.order = [*given, *self._alone]
        self.given = [given.get(member, ()) for member in self.order]
        labels = components([(member, *own) for member, own in given.items()], len(slots))
        groups = defaultdict(list)
        for k, member in enumerate(self.order):
            groups[labels[member]].append(k)
        self.groups = list(groups.values())
        self._strays = np.zeros(len(slots)) if self.is_exact else _DEFENSIVE / np.bincount(labels)[labels]
        fitted = self._fitted(buckets)
        self.starts = np.cumsum([0, *(each.size for each in fitted)])
        self.shared = block.context.shared(np.concatenate([each.ravel() for each in fitted])[None])

    def _fitted(self, buckets: Buckets) -> list[Array]:
        """Tables with the element's own axis last. Every row sums to 1, so the proposal is valid however poor."""
        marginals, found = np.split(buckets.marginals(), self.domains.starts[1:]) if self._alone else [], []
        for member, joint in zip(self.order, [*buckets.cliques(), *(marginals[k] for k in self._alone)], strict=True):
            joint = np.moveaxis(joint, 0, -2)
            top = joint.max(axis=(-2, -1), keepdims=True)
            mass = np.exp(joint - np.where(top > -math.inf, top, 0.0)).sum(axis=-1)
            mass += ~mass.any(axis=-1, keepdims=True)
            possible = (joint > -math.inf).any(axis=-1) | (mass > 0)
            shares = [each / each.sum(axis=-1, keepdims=True) for each in (mass, possible)]
            found.append(shares[0] + self._strays[member] * (shares[1] - shares[0]))
        return found

    def adapt(self, window: Window) -> float:
        if window.phase == "slow" or window.phase == "adopted":
            draws = window.recorded(self.block.model.parameters).reshape(-1, len(self.block.model.parameters))
            states = draws[np.linspace(0, len(draws) - 1, _POINTS).astype(int)].T
            fitted = self._fitted(Buckets(self.graph.tabulate(self.domains, states)))
            self.shared.view(window.shared)[0] = np.concatenate([each.ravel() for each in fitted])
        return 1.0


class _Groups(Kernel):
    """Each unit is a group, whose candidate is judged by the true density."""

    def __init__(self, block: Block, tables: _Conditionals, groups: list[list[int]]) -> None:
        self.block, self.space, self.tables = block, Space(block, "raw"), tables
        drawn, sizes = [k for group in groups for k in group], tables.domains.sizes
        members = np.array([tables.order[k] for k in drawn])
        place = {tables.order[k]: i for group in groups for i, k in enumerate(group)}
        self.firsts = np.cumsum([0, *map(len, groups)])
        self.sizes, self.values, self.rows = sizes[members], tables.domains.starts[members], tables.starts[drawn]
        self.links = np.cumsum([0, *(len(tables.given[k]) for k in drawn)])
        # A last entry keeps the tables from being empty.
        self.places = np.array([*(place[each] for k in drawn for each in tables.given[k]), 0])
        shapes = [sizes[[*tables.given[k], tables.order[k]]] for k in drawn]
        self.strides = np.concatenate([*(np.cumprod(shape[::-1])[-2::-1] for shape in shapes), [0]])

    def step(self, site: Site) -> None:
        code, visit, masses = site.code, Visit(self.space, site), site.code.shared.part(self.tables.shared.start)
        point, old_ranks, new_ranks = visit.here.copy(), code.vector(self.space.size), code.vector(self.space.size)
        first, correction = int_at(code, self.firsts, site.unit), code.variable(0.0)
        count = int_at(code, np.diff(self.firsts), site.unit)
        for i in code.loop(count):
            old_row, new_row = (code.variable(code.real(int_at(code, self.rows, first + i))) for _ in range(2))
            for link in span(code, self.links, first + i):
                place, stride = int_at(code, self.places, link), int_at(code, self.strides, link)
                old_row.value += old_ranks[place] * stride
                new_row.value += new_ranks[place] * stride
            left, old, new = code.variable(random.uniform(code)), code.variable(0.0), code.variable(0.0)
            old_ranks[i] = new_ranks[i] = 0.0
            for rank in code.loop(int_at(code, self.sizes, first + i)):
                value = real_at(code, self.tables.domains.values, rank + int_at(code, self.values, first + i))
                mass = masses[new_row.value.to("int") + rank]
                with code.masked((left.value >= 0) & (mass > 0)):
                    point[i], new_ranks[i], new.value = value, rank, mass
                left.value -= mass
                with code.masked(visit.here[i].eq(value)):
                    old_ranks[i], old.value = rank, masses[old_row.value.to("int") + rank]
            correction.value += maths.log(old.value / new.value)
        point.fill(lambda i: where(code.value(i) < count, point[i], point[0]))
        code.state[OPS_SLOT] += float(40 * len(self.sizes) + 10 * self.sizes.sum()) / self.block.units
        visit.decide(point, visit.move(point), correction.value)

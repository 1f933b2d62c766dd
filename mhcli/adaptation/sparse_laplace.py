"""A Laplace approximation to some parameters' conditional, which each chain fits to its own other parameters.

The fit is one Newton step from the posterior mean, with a sparse Hessian. It never looks at the parameters' own
values, so it is a fixed change of coordinates: a poor one costs speed, and cannot bias the draws.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mhcli.adaptation.adapter import LARGEST_STEP, SMALLEST_STEP, Adapter, Window, typical_change
from mhcli.arrays import Array
from mhcli.blocks.block import Block, Computed
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.newton import neg_hessian
from mhcli.codegen.passes import sweep_cost
from mhcli.codegen.sparse_cholesky import SparseFactor
from mhcli.codegen.tables import int_at
from mhcli.graph.dependencies import interacting_pairs, touched_by
from mhcli.graph.graph import OPS_SLOT, Graph
from mhcli.graph.nodes import slots
from mhcli.graph.passes.hessian_sparsity import Pattern, pattern_of, within
from mhcli.graph.schedule import schedule
from mhcli.graph.stages import Stage
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, finite_or_zero

MOST_PRODUCTS = 64
_UPDATES_EACH, _UPDATES_ANYWAY = 30, 50_000
# In standard deviations: how far apart the gradients are whose difference gives the Hessian.
_NUDGE = 0.01
# In multiply-adds of one gradient: the least that repays the code for keeping a part of the Hessian.
_LEAST_SAVING = 1e4


def hessian_pattern(graph: Graph, steps: Sequence[Stage], table: Array, most_products: int) -> Pattern | None:
    """None where it is too dense to be worth fitting."""
    most = _UPDATES_EACH * table.size + _UPDATES_ANYWAY
    pairs = interacting_pairs(graph, steps, table, most_products)
    return None if pairs is None or len(pairs) > most else pattern_of(table.size, pairs, most_products, most)


class Moments(Adapter):
    """The mean and the standard deviations over all chains. `version` counts their changes."""

    def __init__(self, space: Space) -> None:
        super().__init__(space.block)
        self.space, shared = space, space.block.context.shared
        self.mean, self.spread = (shared(np.full((1, space.size), start)) for start in (0.0, 1.0))
        self.version = shared(np.zeros((1, 1)))

    def adapt(self, window: Window) -> float:
        # The temperature may have changed too.
        self.version.view(window.shared)[:] += 1
        draws = window.coordinates(self.space)
        mean, spread = self.mean.view(window.shared), self.spread.view(window.shared)
        with np.errstate(all="ignore"):
            new_mean, new_spread = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
        if window.phase == "final" or not np.isfinite(new_spread).all():
            return 1.0
        least = np.maximum(1e-9 * abs(new_mean), SMALLEST_STEP)
        spread[:] = np.clip(np.where(new_spread > 0, new_spread, spread), least, LARGEST_STEP)
        shift, mean[:] = abs(new_mean - mean) / spread, new_mean
        return typical_change(1 + shift)


class SparseLaplace:
    """It lives in the block's unconstrained coordinates."""

    def __init__(self, block: Block) -> None:
        model, context = block.model, block.context
        self.block, self.space = block, Space(block, "unconstrained", with_gradient=True)
        self.space.require_gradient("collapsed")
        steps, coordinates = [piece.stage for piece in self.space.sweep.pieces], self.space.coordinates
        if (pattern := hessian_pattern(model.graph, steps, coordinates.free[0], MOST_PRODUCTS)) is None:
            hint = "Name fewer, or use reparametrised or hmc."
            raise block.refuse("too many of the latent values share terms with each other", "latent", hint=hint)
        self.pattern, self.moments = pattern, Moments(self.space)
        self._transform_jacobian = Computed(block, coordinates.log_jacobian.with_shape((1,)))
        read = [table for stage in steps for _, table in stage.reads]
        is_given = model.graph.sources(slots(np.concatenate([block.table[0], *read])))
        is_given[block.table] = False
        self._given = model.parameters[is_given[model.parameters]]
        # The fit is kept with the values and the version that it was made for, and is made again once they change.
        sizes = [pattern.entries, pattern.size, 1, 1, len(self._given)]
        self.slots = context.slots((sum(sizes),), math.nan)
        self._entries, self._centre, self._log_det, self._version, self._key, _ = np.split(self.slots, np.cumsum(sizes))
        self.solve_cost = 4.0 * pattern.entries
        self._parts = self._split()
        # The fixed part's Hessian and gradient, and the version that they were found for. No rejection undoes them.
        self._kept = context.slots((pattern.entries + pattern.size + 1 if self._parts else 0,), math.nan)

    def _split(self) -> "tuple[_Part, _Part] | None":
        """The terms that no other parameter bears on, as a likelihood often is, and the rest; if that saves much."""
        model, graph = self.block.model, self.block.model.graph
        if self.space.coordinates.overrides or not self._given.size:
            return None
        moves = {term: graph.depends_on(term.expr, self._given) for term in model.terms}
        models = [copy.copy(model), copy.copy(model)]
        for own, side in zip(models, (False, True), strict=True):
            own.terms = [
                term for term in model.terms if moves[term] == side and term.role not in ("constraint", "guard")
            ]
            own.steps = schedule(graph, own.terms)
        fixed, rest = (sweep_cost(touched_by(graph, own.steps, self.block.table)) for own in models)
        if fixed < max(rest, _LEAST_SAVING):
            return None
        return _Part(replace(self.block, model=models[0]), self.pattern), _Part(
            replace(self.block, model=models[1]), self.pattern
        )

    def _vector(self, code: Code, table: Array) -> Vector:
        return code.state.part(int(table[0]), len(table))

    def factor(self, code: Code) -> SparseFactor:
        return SparseFactor(self.pattern, self._vector(code, self._entries))

    def log_jacobian(self, site: Site) -> Value:
        """Of the map from the standardised values to the parameters, where the chain stands."""
        return site.code.state[int(self._log_det[0])] + self._transform_jacobian(site)[0]

    def standardised(self, point: Vector, into: Vector) -> Vector:
        centre = self._vector(point.code, self._centre)
        return self.factor(point.code).whiten(into.fill(lambda i: point[i] - centre[i]))

    def point_at(self, standardised: Vector) -> Vector:
        code = standardised.code
        point, centre = self.factor(code).colour(standardised.copy()), self._vector(code, self._centre)
        return point.fill(lambda i: point[i] + centre[i])

    def keep_current(self, site: Site) -> None:
        code = site.code
        stale = code.variable(code.state[int(self._version[0])].ne(self.moments.version.of(site)[0]))
        for i in code.each(len(self._given)):
            stale.value |= code.state[int_at(code, self._key, i)].ne(code.state[int_at(code, self._given, i)])
        with code.when(stale.value):
            visit = Visit(self.space, site, evaluate=False)
            self.fit(site)
            visit.undo()

    def fit(self, site: Site) -> None:
        """It leaves the parameters themselves at no particular values."""
        site.code.call(self, lambda code: self._fit(Site(site.context, code, 0)))

    def _derivatives_by_parts(self, site: Site, fixed: "_Part", rest: "_Part") -> Vector:
        code, size, entries = site.code, self.pattern.size, self._vector(site.code, self._entries)
        kept, version = self._vector(code, self._kept), self.moments.version.of(site)[0]
        hessian, known = kept.part(0, entries.size), kept.part(entries.size, size)
        with code.when(kept[kept.size - 1].ne(version)):
            known.assign(_derivatives(fixed.space, fixed.pattern, site, self.moments, hessian))
            kept[kept.size - 1] = version
        gradient = _derivatives(rest.space, rest.pattern, site, self.moments, entries)
        entries.fill(lambda i: entries[i] + hessian[i])
        return gradient.fill(lambda i: gradient[i] + known[i])

    def _fit(self, site: Site) -> list[Value]:
        code, pattern = site.code, self.pattern
        mean, spread, factor = self.moments.mean.of(site), self.moments.spread.of(site), self.factor(code)
        if self._parts is None:
            gradient = _derivatives(self.space, pattern, site, self.moments, factor.entries)
        else:
            gradient = self._derivatives_by_parts(site, *self._parts)
        code.state[int(self._log_det[0])] = factor.factor(spread.__getitem__)
        step = factor.colour(factor.colour_transposed(gradient))
        self._vector(code, self._centre).fill(lambda i: mean[i] + finite_or_zero(step[i]))
        code.state[int(self._version[0])] = self.moments.version.of(site)[0]
        for i in code.each(len(self._given)):
            code.state[int_at(code, self._key, i)] = code.state[int_at(code, self._given, i)]
        code.state[OPS_SLOT] += 3 * self.solve_cost + 3.0 * len(pattern.updates.table) + 40.0 * pattern.size
        return []


class _Part:
    """Some of the terms, with the few products that reveal their share of the whole Hessian."""

    def __init__(self, block: Block, whole: Pattern) -> None:
        self.space = Space(block, "unconstrained", with_gradient=True)
        steps = [piece.stage for piece in self.space.sweep.pieces]
        pairs = interacting_pairs(block.model.graph, steps, block.table[0], whole.size)
        self.pattern = whole if pairs is None else within(whole, pairs)


def _derivatives(space: Space, pattern: Pattern, site: Site, moments: Moments, into: Vector) -> Vector:
    """At the mean: write the entries of the negative Hessian, and give the gradient."""
    code, spread = site.code, moments.spread.of(site)
    site.run(space.preparation).forward()
    unread = np.setdiff1d(np.arange(pattern.entries), pattern.readings.table[:, 0])
    for i in code.each(len(unread)):
        into[int_at(code, unread, i)] = 0.0
    return neg_hessian(space, site, moments.mean.of(site), lambda i: _NUDGE * spread[i], into, pattern)

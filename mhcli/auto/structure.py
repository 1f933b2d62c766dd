"""What `auto` reads from a model, once: its sizes and costs, its hierarchies, and what can be integrated out."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mhcli.adaptation.sparse_laplace import hessian_pattern
from mhcli.arrays import Array
from mhcli.auto.blocks import by_variable, cost_of, is_smooth, joined, joint_block, written
from mhcli.auto.hierarchies import Hierarchy, has_dense_coordinates, hierarchies, latent_among
from mhcli.auto.sweeps import Sweeps
from mhcli.blocks.context import Context
from mhcli.graph.dependencies import touched_by
from mhcli.graph.passes.hessian_sparsity import Pattern
from mhcli.graph.stages import Term
from mhcli.kernels.gibbs.families import is_jointly_normal
from mhcli.model.model import Model
from mhcli.sampling.scheme import Scheme

if TYPE_CHECKING:
    from mhcli.auto.summable import Summable

# In multiply-adds: what a step costs beside its density, and then for each parameter.
_OVERHEAD, _OVERHEAD_EACH = 80, 25
# How many parameters a fit beside latent values takes.
FEW = 10
# The most differences of gradients from which a sparse metric is worth finding.
_MOST_PRODUCTS = 40
# From a density of this cost, Pathfinder's paths repay their compiling.
_COSTLY = 1e5
# The rows that measure a group well; and the most variables whose blocks are worth compiling one by one.
_MANY_ROWS, _MOST_BLOCKS = 100, 40
# From so many members, a path for them all costs more than a step for each. With fewer rows, their scale would crawl.
_CROWD, _SOME_ROWS = 4000, 10


class Structure:
    """Of the parameters in `table`. `leaves` have their own block, but may hold others in place.

    `is_whole` says that the spec has no blocks of its own.
    """

    def __init__(self, context: Context, model: Model, table: Array, leaves: Array, is_whole: bool) -> None:
        self.context, self.model, self.spec, self.is_whole = context, model, model.loaded.spec, is_whole
        self.table, self._leaves, self.sweeps = table, leaves, Sweeps(context, model)
        self.discrete, self.variables = by_variable(model, table)
        self.continuous = joined(self.variables)
        self.size = self.continuous.size
        self.hierarchies = hierarchies(model, self.continuous) if self.size else []
        self.skews = [block for each in self.hierarchies for block in each.skew(model)]

    def block(self, proposal: str | dict[str, Any]) -> dict[str, Any]:
        """For all the continuous parameters."""
        return written(self.model, self.continuous, proposal)

    @cached_property
    def cost(self) -> float:
        """Of one evaluation of the density."""
        density = cost_of(self.model, self.table[None]) if self.table.size else 0
        return density + _OVERHEAD + _OVERHEAD_EACH * self.table.size

    @cached_property
    def is_smooth(self) -> bool:
        return bool(self.size) and is_smooth(joint_block(self.context, self.model, self.continuous))

    @property
    def wants_pathfinder(self) -> bool:
        is_left_to_auto = self.is_whole and self.spec.burn_in == "auto" and not self.spec.init
        return is_left_to_auto and self.cost > _COSTLY and self.is_smooth and not self.discrete and self.size > 2

    @property
    def is_plain(self) -> bool:
        return bool(self.size) and not self.hierarchies and not self.discrete

    @cached_property
    def is_well_measured(self) -> bool:
        """Whether the data should say far more of each member of a hierarchy than its prior does."""
        return all(map(self.has_many_rows, self.hierarchies))

    def has_many_rows(self, hierarchy: Hierarchy) -> bool:
        return bool(self._rows_each(hierarchy).min() >= _MANY_ROWS)

    def _rows_each(self, hierarchy: Hierarchy) -> Array:
        sweep = touched_by(self.model.graph, self.model.steps, hierarchy.slots[:, None])
        own = (p.starts for p in sweep.pieces if isinstance(p.stage, Term) and p.stage.role == "likelihood")
        return np.asarray(sum(np.diff(starts) for starts in own if starts is not None))

    @cached_property
    def crowds(self) -> list[Hierarchy]:
        """Hierarchies of thousands of scalars, with some rows each, if they hold nearly all the parameters."""
        found = [
            each
            for each in self.hierarchies
            if each.slots.size > _CROWD and each.is_exchangeable and not each.is_correlated and not each.local_scales
            if self.sweeps.is_local(each.slots) and self._rows_each(each).mean() >= _SOME_ROWS
        ]
        return found if self.size - sum(each.slots.size for each in found) <= _CROWD else []

    @cached_property
    def is_conjugate(self) -> bool:
        """Whether every variable can be drawn whole, but for the scalars of a hierarchy."""
        tables = [table for table in self.variables if table.size > 2 or not self.hierarchies]
        return len(self.variables) <= _MOST_BLOCKS and all(map(self.sweeps.is_drawn_jointly, tables))

    @cached_property
    def latent(self) -> Array:
        """Continuous values that are worth a Laplace approximation."""
        if not self.is_smooth or self.discrete:
            return self.continuous[:0]
        return latent_among(
            joint_block(self.context, self.model, self.continuous), self.variables, self.hierarchies, FEW
        )

    @cached_property
    def is_latent_normal(self) -> bool:
        return bool(self.latent.size) and is_jointly_normal(joint_block(self.context, self.model, self.latent))

    @cached_property
    def hessian(self) -> Pattern | None:
        if has_dense_coordinates(self.model, self.continuous):
            return None
        return hessian_pattern(self.model.graph, self.model.steps, self.continuous, _MOST_PRODUCTS)

    @cached_property
    def summable(self) -> "Summable | None":
        from mhcli.auto.summable import summable

        return summable(self.model, self.discrete, self.continuous) if self.discrete and self.is_smooth else None

    @cached_property
    def discrete_blocks(self) -> Scheme:
        return self.discrete_blocks_without(self.table[:0])

    def discrete_blocks_without(self, summed: Array) -> Scheme:
        """One element at a time, with joint moves where that might be locked."""
        table = np.concatenate([self.table[~np.isin(self.table, summed)], self._leaves])
        if not table.size or not self.model.is_discrete(table).any():
            return []
        from mhcli.auto.ties import joint_moves

        together, bound = joint_moves(self.context, self.model, table)
        alone = [part for own in self.discrete if (part := own[~np.isin(own, joined([bound, summed]))]).size]
        return [*map(self.sweeps.discrete, alone), *together]

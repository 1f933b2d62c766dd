"""What is plain about the support of a block."""

import math

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.graph.dependencies import touched_by
from mhcli.graph.stages import Term
from mhcli.model.model import Model
from mhcli.model.transforms import fixed_limit


def declared_bounds(model: Model, table: Array) -> tuple[Array, Array]:
    """Numbers that the parameters cannot pass: infinite where a bound moves and nothing fixed lies beyond it."""
    owners, ends = model.declared_by[table], [np.empty(table.shape), np.empty(table.shape)]
    for position in np.flatnonzero(np.bincount(owners[..., 0].ravel())):
        own = owners[..., 0] == position
        for end, bound, sign in zip(ends, model.priors[position].bounds, (-1, 1), strict=True):
            end[own] = fixed_limit(bound, sign * math.inf).array[owners[own][:, 1], owners[own][:, 2]]
    return ends[0], ends[1]


def is_unbounded(model: Model, table: Array) -> Array:
    """Which parameters are real numbers that their declarations leave free."""
    free = [
        factor.distribution is not None
        and not (factor.distribution.discrete or factor.structure)
        and factor.bounds[0].equals(-math.inf)
        and factor.bounds[1].equals(math.inf)
        for factor in model.priors
    ]
    return np.asarray(np.array(free)[model.declared_by[table, 0]])


def foreign_constraints(block: Block, table: Array | None = None) -> list[Term]:
    """The constraints on a block beyond the bounds that its own declarations put on it."""
    model, table = block.model, block.table if table is None else table
    own = model.priors_of(table)
    moving = any(model.graph.depends_on(bound, table) for factor in own for bound in factor.bounds)
    terms = touched_by(model.graph, model.steps, table.reshape(1, -1)).terms
    return [
        term
        for term in terms
        if term.role == "constraint" and (moving or term.factor is None or model.factors[term.factor] not in own)
    ]


def plain_bounds(block: Block) -> tuple[Array, Array]:
    """The ends of each element's support, or NaN where something other than its declaration may narrow them."""
    model, table = block.model, block.table
    lower, upper = declared_bounds(model, table)
    for position, factor in enumerate(model.priors):
        own = model.declared_by[table, 0] == position
        if own.any() and (not all(end.is_data for end in factor.bounds) or foreign_constraints(block, table[own])):
            lower[own] = upper[own] = math.nan
    return lower, upper

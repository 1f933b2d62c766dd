"""Unobserved leaves: parameters on which no data depend."""

import copy

import numpy as np

from mhcli.arrays import Array
from mhcli.auto.blocks import joint_block
from mhcli.blocks.context import Context
from mhcli.graph.schedule import schedule
from mhcli.graph.stages import Term
from mhcli.kernels.discrete.factor_graph import readers
from mhcli.kernels.gibbs.rules import is_unobserved_leaf
from mhcli.model.model import Model


def unobserved_leaves(context: Context, table: Array) -> Array:
    """Parameters with no children but each other, such as predictions.

    They integrate out exactly. So if they are drawn last, parents first, they need not hold the other blocks back.
    """
    model = context.model
    others = model.priors_of(model.parameters[~np.isin(model.parameters, table)])
    free = [factor for factor in model.priors if factor.can_draw and factor not in others]
    below = [factor.log_density for factor in model.factors if factor not in free]
    below += [] if model.tilt is None else [model.tilt]
    while below and free:
        needed = model.graph.sources(below.pop(0))
        below += [factor.log_density for factor in free if needed[factor.slots].any()]
        free = [factor for factor in free if not needed[factor.slots].any()]
    found = table[np.isin(model.declared_by[table, 0], [model.priors.index(factor) for factor in free])]
    return found if found.size and is_unobserved_leaf(joint_block(context, model, found)) else table[:0]


def marginalised(model: Model, leaves: Array) -> tuple[Model, Model]:
    """The model as the other blocks see it; and as the leaves' block does, knowing what they leave out of date."""
    dropped = {model.factors.index(factor) for factor in model.priors_of(leaves)}

    def kept(terms: list[Term]) -> list[Term]:
        found = [unguarded(term) if term.role == "guard" else term for term in terms if term.factor not in dropped]
        return [term for term in found if term.rows]

    def unguarded(guard: Term) -> Term:
        """Leaves are out of date while the other blocks move, so only their own block checks their indices."""
        pairs = readers(model, leaves, [guard.expr])[0]
        rows = np.arange(guard.rows)
        return guard.take(rows[:0] if pairs is None else np.setdiff1d(rows, pairs[0]))

    marginal, full = copy.copy(model), copy.copy(model)
    marginal.terms, marginal.unsplit_terms = kept(model.terms), kept(model.unsplit_terms)
    marginal.steps = schedule(model.graph, marginal.terms)
    # A leaf's kept log is its own block's to set: computing it again would lose what rounding hides.
    marginal.live = full.live = model.graph.members(marginal.steps) | (model.live & set(model.log_gaps.stages))
    return marginal, full

"""Parameters with nothing below them but each other, such as predictions.

They can be drawn parents first, and they integrate out exactly. So where they are drawn last in every iteration, the
other blocks need not be held back by them.
"""

import copy

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Block, Ledger
from mhcli.blocks.context import Context
from mhcli.graph.schedule import schedule
from mhcli.graph.stages import Term
from mhcli.kernels.gibbs.rules import has_nothing_below
from mhcli.language.values import Scope
from mhcli.model.model import Model
from mhcli.model.selection import Selection


def joint_block(context: Context, table: Array) -> Block:
    """A block to ask questions about, not to build a kernel on."""
    selection = Selection(table[None], Scope(), False)
    return Block(context, selection, np.arange(table.size)[None], ("proposal",), Ledger({}))


def childless_among(context: Context, table: Array) -> Array:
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
    return found if found.size and has_nothing_below(joint_block(context, found)) else table[:0]


def without(model: Model, childless: Array) -> tuple[Model, Model]:
    """The model as the other blocks see it; and as the childless block does, knowing what they leave out of date."""
    dropped = {model.factors.index(factor) for factor in model.priors_of(childless)}

    def kept(terms: list[Term]) -> list[Term]:
        return [term for term in terms if term.factor not in dropped]

    marginal, whole = copy.copy(model), copy.copy(model)
    marginal.terms, marginal.whole_terms = kept(model.terms), kept(model.whole_terms)
    marginal.steps = schedule(model.graph, marginal.terms)
    marginal.live = whole.live = model.graph.members(marginal.steps)
    return marginal, whole

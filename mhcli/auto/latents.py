"""Which parameters `auto` asks `collapsed` to treat as latent."""

from collections.abc import Iterable

import numpy as np

from mhcli.adaptation.sparse_laplace import MOST_PRODUCTS, curvature_pattern
from mhcli.arrays import Array
from mhcli.auto.childless import joint_block
from mhcli.auto.structure import Hierarchy
from mhcli.blocks.context import Context
from mhcli.blocks.support import is_unbounded
from mhcli.graph.dependencies import touched_by
from mhcli.kernels.gibbs.rules import is_jointly_normal

_SHORT, _FEW_GROUPS, _SMALL = 4, 8, 40
# A step of the other parameters takes a gradient for each product. Beyond a few, a path of HMC is cheaper, unless the
# approximation is exact or the block is small.
_FEW_PRODUCTS, _SOME_PRODUCTS = 8, 16


def _joined(tables: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0, np.int64), *tables])


def latent_among(context: Context, tables: list[Array], hierarchies: list[Hierarchy], most_others: int) -> Array:
    """Of these variables, some whose curvature is cheap and that leave few others; or else none."""
    latent = _candidates(context, tables, hierarchies, most_others)
    others = sum(map(len, tables)) - latent.size
    if not latent.size or others > most_others:
        return latent[:0]
    is_crossed = len(hierarchies) > 1
    # A few groups say little of their scale, and no one metric then suits the ridges between crossed effects.
    if not others or (is_crossed and min(each.slots.size for each in hierarchies) <= _FEW_GROUPS):
        most = MOST_PRODUCTS
    elif is_jointly_normal(joint_block(context, latent)):
        most = MOST_PRODUCTS if is_crossed else _SOME_PRODUCTS
    else:
        most = _SOME_PRODUCTS if latent.size <= _SMALL else _FEW_PRODUCTS
    return latent if curvature_pattern(context.graph, context.model.steps, latent, most) else latent[:0]


def _candidates(context: Context, tables: list[Array], hierarchies: list[Hierarchy], most_others: int) -> Array:
    model, members = context.model, _joined(each.slots for each in hierarchies)
    parents = _joined(each.parents for each in hierarchies)

    def is_long(table: Array) -> bool:
        are_scales = (
            table.size <= most_others and np.isin(table, parents).all() and not is_unbounded(model, table).any()
        )
        return bool(np.isin(table, members).any() or (table.size > _SHORT and not are_scales))

    long = _joined(filter(is_long, tables))
    short = [table for table in tables if table[0] not in long and is_unbounded(model, table).all()]
    if not long.size or sum(map(len, tables)) - long.size > most_others:
        return _joined([long, *short])
    if is_jointly_normal(joint_block(context, long)):
        return long

    def meets_data(table: Array) -> bool:
        return any(term.role == "likelihood" for term in touched_by(model.graph, model.steps, table[None]).terms)

    # An intercept that moved by itself would take the linear predictor away from where the curvature is found.
    return _joined([long, *filter(meets_data, short)])

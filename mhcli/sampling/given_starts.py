"""What `init` says of one chain, as stages that set its parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import listed_numbers, option_text
from mhcli.errors import InputError, Place
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.nodes import Node, data
from mhcli.language.distribution_calls import distribution_name
from mhcli.language.parser import identifier, parse_expression
from mhcli.language.values import Scope, broadcast_shape, describe_shape, padded
from mhcli.model.model import Model
from mhcli.model.selection import select
from mhcli.spec.loaded import Start


class Given(NamedTuple):
    """The value of some slots."""

    table: Array
    node: Node
    place: Place


def given_starts(model: Model, starts: Mapping[str, Start]) -> list[Given]:
    found, is_given = [], np.zeros(len(model.declared_by), bool)
    for key, (value, place) in starts.items():
        numbers = value if isinstance(value, np.ndarray) else listed_numbers(value)
        if numbers is not None:
            # A name in a file for BUGS may have dots.
            name = identifier(key).replace(".", "_")
            found.append(_from_numbers(model, name if name in model.variables else key, numbers, place))
        elif value is None or isinstance(value, dict):
            raise InputError(f"the start of '{key}' must be a value, an expression or a distribution", place)
        else:
            found.append(_from_text(model, key, option_text(value), place))
        if is_given[found[-1].table].any():
            raise InputError(f"init gives '{key}' a second start", place)
        is_given[found[-1].table] = True
    for factor in model.priors if found else ():
        if (table := factor.slots) is None or factor.structure in (None, "composition"):
            continue
        if (is_given[table].any(axis=1) & ~is_given[table].all(axis=1)).any():
            message = f"the elements of '{factor.name}' constrain each other, so a start must give all of them"
            raise InputError(message, next(each.place for each in found if np.isin(each.table, table).any()))
    return found


def _from_numbers(model: Model, key: str, numbers: Array, place: Place) -> Given:
    """A gap leaves its element to the usual search. JAGS has one for each element that is observed."""
    table, variable = select(model, [key], place).table[0], model.variables.get(key)
    if numbers.dtype.kind == "U" or np.isinf(numbers).any():
        raise InputError(f"the start of '{key}' must be finite numbers", place)
    if variable is not None and numbers.shape == variable.shape:
        table = variable.free
        for position in np.flatnonzero((table == ZERO_SLOT) & ~np.isnan(numbers))[:1].tolist():
            message = f"{variable.element(position)} is observed or defined, so it takes no start"
            raise InputError(message, place, "Leave a gap there: null, or NA.")
    try:
        # A table of one row gives a scalar as a column.
        values = np.broadcast_to(numbers.reshape(()) if numbers.size == 1 else numbers, table.shape)
    except ValueError:
        message = f"the start has {describe_shape(numbers.shape)}, but '{key}' has {describe_shape(table.shape)}"
        raise InputError(message, place) from None
    is_known = ~np.isnan(values)
    return Given(table[is_known], data(values[is_known]), place)


def _from_text(model: Model, key: str, text: str, place: Place) -> Given:
    table = select(model, [key], place).table
    with model.lowering(place, text) as lowering:
        tree = parse_expression(text)
        if is_drawn := distribution_name(tree) not in (None, *lowering.extras):
            draft = lowering.draft(tree, Scope())
            shape, distribution = draft.value_shape, draft.for_value(table.shape[1:])
        else:
            item = lowering.number(tree, Scope())
            shape = item.shape
        if broadcast_shape([shape, table.shape[1:]], f"the start and '{key}'") != table.shape[1:]:
            raise InputError(
                f"the start has {describe_shape(shape)}, but '{key}' has {describe_shape(table.shape[1:])}"
            )
        node = (
            distribution.draw(table.shape[: table.ndim - len(draft.event)])
            if is_drawn
            else padded(item.node, table.ndim - 1)
        )
        if node.is_data and not np.isfinite(node.table).all():
            raise InputError("a start must be finite")
    return Given(table, node, place)

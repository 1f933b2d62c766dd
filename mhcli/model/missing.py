"""Missing values of observed variables, which become parameters."""

import ast
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.nodes import Kind, data, slots, where
from mhcli.language.distribution_calls import is_discrete
from mhcli.language.parser import Statement, located, quoted_column
from mhcli.language.shapes import Part
from mhcli.language.values import Item
from mhcli.model.variables import Variable


def with_named_column(statement: Statement) -> Statement:
    """The statement with `data["key"]` on its left turned into the name `key`."""

    def named(left: ast.expr) -> ast.expr:
        if (key := quoted_column(left)) is not None:
            return ast.Name(key)
        return ast.Subscript(named(left.value), left.slice) if isinstance(left, ast.Subscript) else left

    return statement if statement.left is None else replace(statement, left=named(statement.left))


def _observed_gaps(gaps: Array, parts: Sequence[Part]) -> Array:
    numbered = Item.of(np.arange(gaps.size).reshape(gaps.shape))
    times = np.zeros(gaps.shape, np.int64)
    for part in parts:
        with located(part.statement.place, part.statement.text):
            times += np.bincount(part.select(numbered).ravel(), minlength=gaps.size).reshape(gaps.shape)
            if (times[gaps] > 1).any():
                raise InputError(f"a missing value of '{part.statement.name}' is given two distributions")
    return np.asarray(gaps & (times > 0))


def impute(graph: Graph, column: Item, parts: Sequence[Part]) -> tuple[Item, Variable] | None:
    """The column with slots for the missing elements that these statements observe, if there are any."""
    assert column.gaps is not None
    imputed = _observed_gaps(column.gaps, parts)
    if not imputed.any():
        return None
    table = np.full(imputed.shape, ZERO_SLOT)
    table[imputed] = graph.allocate((int(imputed.sum()),))
    known = np.where(column.gaps, 0, column.node.array[0])
    discrete = all(is_discrete(part.statement.right) for part in parts)
    kind: Kind = "int" if discrete and (known == np.floor(known)).all() else "real"
    value = where(imputed, slots(table, kind), data(known, kind))
    rest = column.gaps & ~imputed
    item = Item(value[None], column=column.column, gaps=rest if rest.any() else None)
    stored = where(rest, math.nan, value) if rest.any() else value
    return item, Variable(parts[0].statement.name or "", "missing", stored, (), table)

"""The functions that lower their own arguments, because those are not plain values."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mhcli import limits
from mhcli.errors import InputError
from mhcli.graph.nodes import data
from mhcli.language import arrays
from mhcli.language.ode_calls import lower_ode
from mhcli.language.parser import BOUND, bind, called, copied, name_tree, shown
from mhcli.language.values import Item, Lowers, Scope

FORMS = {"ode": ("f", "z0", "times"), "isnan": ("x",), "bspline": ("x", "df", "degree")}
# The call, which no spec can write, that finds the knots of a basis. Prediction keeps it as it keeps any summary.
KNOTS = "knots" + BOUND


def lower_form(lowering: Lowers, name: str, tree: ast.Call, scope: Scope) -> Item:
    if name == "ode":
        return lower_ode(lowering, tree, scope, f"{shown(tree)} ({lowering.place})")
    if name == KNOTS:
        x, count = (lowering.number(each, scope) for each in tree.args)
        distinct = np.unique(x.constant("the x of bspline"))
        return Item.of(np.quantile(distinct, np.linspace(0, 1, count.integer("df"))))
    bound = complete(tree, name, FORMS[name], 1 + (name == "bspline"))
    if name == "isnan":
        x = lowering.maybe_ragged(bound["x"], replace(scope, reads_gaps=True))
        if not x.node.is_data:
            raise InputError("isnan takes data, and not parameters")
        gaps = x.node.table == "" if x.node.kind == "text" else np.isnan(x.node.table)
        return Item(data(gaps).with_shape(x.node.shape), x.labels, counts=x.counts)
    x, df = lowering.number(bound["x"], scope), lowering.number(bound["df"], scope).integer("df")
    degree = lowering.number(bound["degree"], scope).integer("degree") if "degree" in bound else 3
    if not 0 <= degree < df <= limits.MATRIX_ORDER or not x.node.size:
        raise InputError(f"bspline needs some x, and 0 <= degree < df <= {limits.MATRIX_ORDER:,}")
    call = ast.Call(name_tree(KNOTS), [copied(bound["x"]), ast.Constant(df - degree + 1)], [])
    return arrays.bspline(x, lowering.lower(vars(tree).setdefault("knots", call), scope), degree)


def complete(call: ast.Call, name: str, parameters: Sequence[str], required: int) -> dict[str, ast.expr]:
    bound = bind(call, name, parameters)
    if absent := [key for key in parameters[:required] if key not in bound]:
        raise InputError(f"{name}({', '.join(parameters)}) is missing its {absent[0]}")
    return bound


def seeing_gaps(tree: ast.expr, scope: Scope) -> Scope:
    """A choice that asks `isnan` may read missing values, in order to pass over them."""
    is_where = isinstance(tree, ast.Call) and called(tree) == "where"
    test = (
        tree.test if isinstance(tree, ast.IfExp) else next(iter(getattr(tree, "args", ())), None) if is_where else None
    )
    asks = test is not None and any(called(each) == "isnan" for each in ast.walk(test))
    return replace(scope, reads_gaps=True) if asks else scope

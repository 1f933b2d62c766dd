"""Slices, masks and ranges whose length differs between the rows of a loop, such as `x[:t]` or `y[group == k]`.

Such an item has a row for each of its elements, as a generator has. An elementwise operation on it is lowered as usual,
in a scope with those rows. So the code's size still follows the spec, and not the number of lengths.
"""

import ast
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.graph.stages import ranges
from mhcli.language.distribution_calls import components_of, distribution_name, signature
from mhcli.language.functions import DENSITY_FUNCTIONS, ELEMENTWISE
from mhcli.language.parser import shown
from mhcli.language.values import Item, Scope, misused_ragged

# Each operand, and how many of its last axes it keeps to itself, as a vector of probabilities does.
Operands = dict[ast.expr, int]


def operands(tree: ast.expr) -> Operands:
    """What it combines element by element, if anything."""
    match tree:
        case ast.UnaryOp():
            return {tree.operand: 0}
        case ast.BinOp() if not isinstance(tree.op, ast.MatMult):
            return {tree.left: 0, tree.right: 0}
        case ast.Compare():
            return dict.fromkeys([tree.left, *tree.comparators], 0)
        case ast.Call(func=ast.Name(id=name)) if name in ELEMENTWISE:
            return dict.fromkeys([*tree.args, *(each.value for each in tree.keywords)], 0)
        case ast.Call(func=ast.Name(id=name), args=[distribution, x]) if name in DENSITY_FUNCTIONS:
            return arguments(distribution) | {x: 0} if distribution_name(distribution) else {}
    return {}


def arguments(call: ast.expr) -> Operands:
    """Those of a distribution."""
    if (name := distribution_name(call)) is None or not isinstance(call, ast.Call):
        return {}
    (ranks, alternatives), found = signature(name), Operands()
    if name == "density":
        found = dict.fromkeys(call.args[1:], 0)
    for key, value in [*zip(ranks, call.args, strict=False), *((each.arg or "", each.value) for each in call.keywords)]:
        if key not in ("shape", "components", "dist", "f"):
            found[value] = ranks.get(alternatives.get(key, key), 0)
    for component in components_of(call):
        found |= arguments(component)
    return found


def joined(scope: Scope, items: Mapping[ast.expr, Item], ranks: Operands, counts: Array | None = None) -> Scope:
    """The scope in which these lowered operands meet. It is spread if any is ragged, or if `counts` is given."""
    ragged = {tree: item for tree, item in items.items() if item.counts is not None}
    counts = next((item.counts for item in ragged.values()), None) if counts is None else counts
    if counts is None:
        return replace(scope, lowered=items, counts=None)
    depth = max((item.ndim for tree, item in ragged.items() if not ranks[tree]), default=None)
    for tree, item in items.items():
        if item.counts is not None and (differ := item.counts != counts).any():
            row = int(np.argmax(differ))
            raise InputError(f"'{shown(tree)}' has length {item.counts[row]}{scope.describe(row)}, not {counts[row]}")
        # Broadcasting lines up the last axes, and the ragged axis must meet only its like.
        most = ranks[tree] or depth
        if most is not None and (item.ndim != most if tree in ragged else item.ndim > most):
            raise misused_ragged(f"an array that meets '{shown(tree)}'" if tree not in ragged else f"'{shown(tree)}'")
    return replace(scope.spread(counts), lowered={tree: item.spread(counts) for tree, item in items.items()})


def backwards(item: Item, index: ast.expr) -> Item:
    """`item[::-1]`, the one index that a ragged item takes."""
    assert item.counts is not None
    if ast.unparse(index) != "::-1":
        raise misused_ragged("the array that is indexed")
    last = np.cumsum(item.counts) - 1
    return item.take(-ranges(-last, item.counts))

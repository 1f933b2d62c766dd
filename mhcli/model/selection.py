"""Names, elements and slices of parameters, as tables of slots."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError, Place, suggest
from mhcli.graph.nodes import walk
from mhcli.language.lowering import Lowering
from mhcli.language.parser import parse_with_clauses, shown
from mhcli.language.values import Scope
from mhcli.model.model import Model
from mhcli.text import first_few


@dataclass(frozen=True)
class Selection:
    """`table` has the scope's rows first, and then the shape that the options of a kernel broadcast to."""

    table: Array
    scope: Scope
    looped: bool


def select(model: Model, texts: Sequence[str], place: Place, scope: Scope | None = None) -> Selection:
    tables, own_scope, looped = [], scope or Scope(), False
    for text in texts:
        with model.lowering(place, text) as lowering:
            tree, clauses = parse_with_clauses(text)
            if clauses and (len(texts) > 1 or scope is not None):
                tree, clauses = ast.ListComp(tree, clauses), []
            if clauses:
                own_scope, looped = lowering.enter(clauses), True
            if not own_scope.rows:
                raise InputError("the loop is empty")
            trees = tree.elts if isinstance(tree, ast.Tuple | ast.List) else [tree]
            tables += [_slots_of(model, lowering, each, own_scope) for each in trees]
    flattened = [np.zeros((own_scope.rows, 0), int), *(each.reshape(len(each), -1) for each in tables)]
    table = tables[0] if len(tables) == 1 else np.hstack(flattened)
    ordered = np.sort(table.reshape(len(table), -1))
    if not table.size:
        raise InputError(f"'{', '.join(texts)}' holds no parameter", place)
    if (twice := ordered[:, 1:] == ordered[:, :-1]).any():
        raise InputError(f"{model.element_at(int(ordered[:, 1:][twice][0]))} is named twice", place)
    return Selection(table, own_scope, looped)


def _slots_of(model: Model, lowering: Lowering, tree: ast.expr, scope: Scope) -> Array:
    """Observed and defined elements of a variable that is only partly sampled are passed over."""
    variable = model.variables.get(tree.id) if isinstance(tree, ast.Name) and tree.id not in scope.names else None
    if variable is not None and variable.role in ("parameter", "missing"):
        table = np.broadcast_to(variable.free, (scope.rows, *variable.shape))
    elif isinstance(tree, ast.Name) and not (
        tree.id in scope.names or model.names.has(tree.id) or model.columns.alike(tree.id)
    ):
        names = [name for name, each in model.variables.items() if each.role in ("parameter", "missing")]
        raise InputError(
            f"'{tree.id}' is not defined", hint=suggest(tree.id, names) or f"The parameters are {first_few(names)}."
        )
    else:
        node = lowering.number(tree, scope).node
        if not node.size:
            raise InputError(f"'{shown(tree)}' has no elements")
        leaves = [each for each in walk(node) if each.op == "slot"]
        is_missing = node.op == "where" and node.args[0].is_data and node.args[1].op == "slot" and node.args[2].is_data
        if not (node.op == "slot" or is_missing):
            what = "data" if node.is_data else "computed from other variables"
            raise InputError(f"'{shown(tree)}' is {what}, not a parameter")
        table = np.broadcast_to(leaves[0].table, (scope.rows, *node.shape[1:]))
    free = np.isin(table, model.parameters)
    if free.all():
        return table
    counts = free.reshape(scope.rows, -1).sum(axis=1)
    if not counts[0] or (counts != counts[0]).any():
        raise InputError(f"'{shown(tree)}' is observed or defined, not a parameter")
    return table[free].reshape(scope.rows, -1)


def describe(model: Model, table: Array) -> list[str]:
    """Texts that select exactly these slots."""
    chosen, texts = np.zeros(len(model.declared_by), bool), []
    chosen[table] = True
    for name, variable in model.variables.items():
        own = chosen[variable.free]
        if own.any() and own.sum() == np.count_nonzero(variable.free):
            texts.append(name if name.isidentifier() else f"data[{name!r}]")
        elif own.any() and own.ndim == 1 and not model.names.has_labels(name):
            edges, first = np.flatnonzero(np.diff(own, prepend=False, append=False)), model.names.first_index
            runs = edges.reshape(-1, 2)
            texts += [f"{name}[{a + first}]" if b == a + 1 else f"{name}[{a + first}:{b}]" for a, b in runs]
        else:
            labels = (None,) * (own.ndim - len(variable.labels)) + variable.labels
            for index in np.argwhere(own).tolist():
                keys = (i if each is None else each[i].item() for i, each in zip(index, labels, strict=True))
                texts.append(f"{name}[{', '.join(map(repr, keys))}]")
    return texts

"""`for` and `if` clauses, as scopes with one row for each pass."""

import ast
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, exp, log, sqrt, square
from mhcli.graph.stages import Fold
from mhcli.language.functions import REDUCTIONS, ranges_by_row, within_limit
from mhcli.language.parser import BUGS_CONVENTIONS, shown
from mhcli.language.values import Item, Scope, owners_of

Lower = Callable[[ast.expr, Scope], Item]


def enter(
    clauses: Sequence[ast.comprehension], outer: Scope, lower: Lower, first_index: int = 0
) -> tuple[Scope, Array]:
    """The scope inside the clauses, and for each of its rows the row of the outer scope."""
    scope, parents = outer, np.arange(outer.rows)
    for clause in clauses:
        if not isinstance(clause.target, ast.Name):
            raise InputError(f"a 'for' takes one name, not '{shown(clause.target)}'")
        if hasattr(clause.iter, "is_span") and not first_index:
            hint = f"Write 'for i in range(n)', which counts from 0; or begin the target with '{BUGS_CONVENTIONS}'."
            raise InputError("cannot read the 'for' clause", hint=hint)
        if not scope.rows:
            break
        counts, item = _passes(clause.iter, scope, lower)
        scope, parents = scope.spread(counts), np.repeat(parents, counts)
        scope = replace(scope, names=scope.names | {clause.target.id: item}, counts=None)
        for test in clause.ifs:
            if not scope.rows:
                break
            holds = lower(test, scope)
            if not holds.node.is_data or holds.ndim or holds.counts is not None or holds.node.kind == "text":
                hint = "For a condition on parameters, write 'a if condition else b'."
                raise InputError(f"the 'if {shown(test)}' must be one truth value, computed from data alone", hint=hint)
            kept = np.flatnonzero(np.broadcast_to(holds.node.array, (scope.rows,)))
            scope, parents = scope.take(kept), parents[kept]
    return scope, parents


def _passes(source: ast.expr, scope: Scope, lower: Lower) -> tuple[Array, Item]:
    """How many passes each row makes, and the loop variable in each pass."""
    is_range = isinstance(source, ast.Call) and isinstance(source.func, ast.Name) and source.func.id == "range"
    if is_range and isinstance(source, ast.Call) and not source.keywords and 1 <= len(source.args) <= 3:
        numbers, counts = ranges_by_row(scope.rows, *(lower(each, scope) for each in source.args))
        return counts, Item(numbers)
    item = lower(source, scope)
    if item.counts is not None:
        return item.counts, item.spread(item.counts)
    if not item.ndim:
        raise InputError(f"'{shown(source)}' is a single value, so nothing can loop over it", hint="Use range(...).")
    counts = within_limit(np.full(scope.rows, item.shape[0]))
    node = item.node.with_shape((scope.rows, *item.shape)).reshape((scope.rows * item.shape[0], *item.shape[1:]))
    return counts, Item(node, item.axis_labels[1:], item.levels)


def reduce_passes(graph: Graph, name: str, body: Node, counts: Array, active: Node) -> Node:
    """Reduce the rows of a generator, of which the outer rows have `counts` each."""
    empty = (counts == 0) & (active.array != 0 if active.is_data and counts.any() else True)
    if empty.any() and name not in ("sum", "prod", "logsumexp"):
        raise InputError(f"the {name} of no elements is undefined")
    if (counts == counts[0]).all():
        stacked = body.reshape((len(counts), int(counts[0]), *body.shape[1:]))
        return REDUCTIONS[name](graph, stacked.rearranged(lambda table: np.moveaxis(table, 1, -1)))
    owners = owners_of(counts)

    def fold(op: Fold, x: Node) -> Node:
        return tensors.reduce_runs(graph, op, x, counts)

    def mean(x: Node) -> Node:
        return fold("sum", x) / np.maximum(counts, 1).reshape(-1, *[1] * (x.ndim - 1))

    match name:
        case "sum" | "prod" | "max":
            return fold(name, body)
        case "min":
            return -fold("max", -body)
        case "mean":
            return mean(body)
        case "std":
            return sqrt(mean(square(body - mean(body)[owners])))
    shift = tensors.finite_shift(fold("max", body))
    return log(fold("sum", exp(body - shift[owners]))) + shift

"""`for` and `if` clauses, as scopes with one row for each pass."""

import ast
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.model import tensors
from mhcli.model.folds import Fold
from mhcli.model.graph import Graph
from mhcli.model.language.functions import REDUCTIONS
from mhcli.model.language.items import Item, Scope
from mhcli.model.language.syntax import shown
from mhcli.model.nodes import Node, data, exp, log, sqrt, square
from mhcli.model.stages import ranges

Lower = Callable[[ast.expr, Scope], Item]


def enter(clauses: Sequence[ast.comprehension], outer: Scope, lower: Lower) -> tuple[Scope, Array]:
    """The scope inside the clauses, and for each of its rows the row of the outer scope."""
    scope, parents = outer, np.arange(outer.rows)
    for clause in clauses:
        if not isinstance(clause.target, ast.Name):
            raise InputError(f"a 'for' takes one name, not '{shown(clause.target)}'")
        if not scope.rows:
            break
        counts, item = _passes(clause.iter, scope, lower)
        rows = np.repeat(np.arange(scope.rows), counts)
        scope, parents = scope.take(rows), parents[rows]
        scope = replace(scope, names=scope.names | {clause.target.id: item})
        for test in clause.ifs:
            if not scope.rows:
                break
            holds = lower(test, scope)
            if not holds.node.is_data or holds.ndim or holds.node.kind == "text":
                hint = "For a condition on parameters, write 'a if condition else b'."
                raise InputError(f"the 'if {shown(test)}' must be one truth value, computed from data alone", hint=hint)
            kept = np.flatnonzero(np.broadcast_to(holds.node.array, (scope.rows,)))
            scope, parents = scope.take(kept), parents[kept]
    return scope, parents


def _passes(source: ast.expr, scope: Scope, lower: Lower) -> tuple[Array, Item]:
    """How many passes each row makes, and the loop variable in each pass."""
    is_range = isinstance(source, ast.Call) and isinstance(source.func, ast.Name) and source.func.id == "range"
    if is_range and isinstance(source, ast.Call) and not source.keywords and 1 <= len(source.args) <= 3:
        ends = [lower(each, scope).whole_numbers("each argument of range") for each in source.args]
        if len(ends) == 1:
            ends.insert(0, np.array(0))
        if len(ends) == 2:
            ends.append(np.array(1))
        start, stop, step = (np.broadcast_to(end, (scope.rows,)) for end in ends)
        if not step.all():
            raise InputError("the step of a range must not be 0")
        counts = _within_limit(np.maximum(-((start - stop) // step), 0))
        passes = ranges(np.zeros(scope.rows, np.int64), counts)
        return counts, Item(data(np.repeat(start, counts) + np.repeat(step, counts) * passes))
    item = lower(source, scope)
    if not item.ndim:
        raise InputError(f"'{shown(source)}' is a single value, so nothing can loop over it", hint="Use range(...).")
    counts = _within_limit(np.full(scope.rows, item.shape[0]))
    node = item.node.with_shape((scope.rows, *item.shape)).reshape((scope.rows * item.shape[0], *item.shape[1:]))
    return counts, Item(node, item.axis_labels[1:], item.levels)


def _within_limit(counts: Array) -> Array:
    if counts.sum(dtype=float) > limits.LOOP_ROWS:
        raise InputError(f"the loop makes more passes than the limit of {limits.LOOP_ROWS:,}")
    return counts


def reduce_passes(graph: Graph, name: str, body: Node, counts: Array) -> Node:
    """Reduce the rows of a generator, of which the outer rows have `counts` each."""
    if not counts.all() and name not in ("sum", "prod", "logsumexp"):
        raise InputError(f"the {name} of an empty generator is undefined")
    if (counts == counts[0]).all():
        stacked = body.reshape((len(counts), int(counts[0]), *body.shape[1:]))
        return REDUCTIONS[name](graph, stacked.rearranged(lambda table: np.moveaxis(table, 1, -1)))
    owners = np.repeat(np.arange(len(counts)), counts)

    def fold(op: Fold, x: Node) -> Node:
        return tensors.reduce_runs(graph, op, x, counts)

    def mean(x: Node) -> Node:
        return fold("sum", x) / counts.reshape(-1, *[1] * (x.ndim - 1))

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

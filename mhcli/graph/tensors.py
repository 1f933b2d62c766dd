"""Operations on whole arrays: folds, products and indexing. Matrices are on the last two axes, after any batch."""

import math
from collections.abc import Sequence
from functools import reduce as fold

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.graph.array_operations import ARRAY_OPERATIONS, SORT
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.nodes import (
    Choices,
    Kind,
    Node,
    apply,
    checked_size,
    common_shape,
    data,
    exp,
    floor,
    log,
    logaddexp,
    slots,
    softplus,
    walk,
    where,
)
from mhcli.graph.stages import EMPTY, PAIRWISE, UFUNCS, Fold, Opaque, Reduce, fold_runs

# A short fold is written out, which lets a row's terms be seen whole; a long one is a loop.
_WRITTEN_OUT, _WRITTEN_OUT_PER_ROW, _WRITTEN_OUT_NODES = 6, 24, 160


def _kind(*nodes: Node) -> Kind:
    if all(node.kind == "bool" for node in nodes):
        return "bool"
    return "int" if all(node.is_integer for node in nodes) else "real"


def reduce_last(graph: Graph, op: Fold, x: Node) -> Node:
    shape, length = x.shape[:-1], x.shape[-1]
    rows = math.prod(shape)
    if x.is_data or not x.size:
        values = x.array if x.is_data else np.zeros(x.shape)
        return data(UFUNCS[op].reduce(values, axis=-1, initial=EMPTY[op]), "int" if x.is_integer else "real")
    most = _WRITTEN_OUT if rows < 2 * length else _WRITTEN_OUT_PER_ROW
    if length == 1 or (length <= most and length * len(walk(x)) <= _WRITTEN_OUT_NODES):
        total = fold(lambda a, b: apply(PAIRWISE[op], a, b), (x[..., k] for k in range(length)))
        return total.with_kind("int") if total.kind == "bool" else total
    return reduce_runs(graph, op, x.flat(), np.full(rows, length)).reshape(shape)


def reduce_runs(graph: Graph, op: Fold, x: Node, counts: Array) -> Node:
    """Fold consecutive runs, of these lengths, along the first axis."""
    kind: Kind = "int" if x.is_integer else "real"
    first = np.cumsum(counts) - counts
    if x.is_data or not x.size:
        return data(fold_runs(op, x.array if x.is_data else np.zeros(x.shape), counts), kind)
    out = graph.allocate((*x.shape[1:], len(counts)))
    columns = math.prod(x.shape[1:])
    starts = (np.arange(columns)[:, None] * x.shape[0] + first).ravel()
    inner = x.rearranged(lambda table: np.moveaxis(table, 0, -1)).flat()
    graph.add(Reduce(out.ravel(), op, inner, starts, np.tile(counts, columns)))
    return slots(np.moveaxis(out, -1, 0), kind)


def total(graph: Graph, x: Node) -> Node:
    return reduce_last(graph, "sum", x)


def finite_shift(largest: Node) -> Node:
    """What to subtract before exponentiating. The result does not depend on it, so neither does the gradient."""
    return apply("constant", where(abs(largest) < math.inf, largest, 0.0))


def logsumexp(graph: Graph, x: Node) -> Node:
    if 0 < x.shape[-1] <= 2:
        return fold(logaddexp, (x[..., k] for k in range(x.shape[-1])))
    shifted, shift = _shifted(graph, x)
    return log(total(graph, exp(shifted))) + shift


def _shifted(graph: Graph, x: Node) -> tuple[Node, Node]:
    x = graph.stored(x)
    shift = graph.stored(finite_shift(reduce_last(graph, "max", x)))
    return x - shift[..., None], shift


def log_softmax(graph: Graph, x: Node) -> Node:
    """From differences alone, so that the shares of huge logits still sum to 1."""
    if x.shape[-1] == 2:
        return -softplus(x[..., ::-1] - x)
    shifted = _shifted(graph, x)[0]
    return shifted - graph.stored(log(total(graph, exp(shifted))))[..., None]


def cumsum(graph: Graph, x: Node) -> Node:
    kind: Kind = "int" if x.is_integer else "real"
    if x.is_data:
        return data(np.cumsum(x.array, axis=-1), kind)
    out = graph.allocate(x.shape)
    before = np.concatenate([np.full((*x.shape[:-1], 1), ZERO_SLOT), out[..., :-1]], axis=-1)
    graph.assign(out, slots(before[..., : x.shape[-1]]) + x)
    return slots(out, kind)


def running_logsumexp(graph: Graph, x: Node) -> Node:
    if x.is_data:
        return data(np.logaddexp.accumulate(x.array, axis=-1))
    out = graph.allocate(x.shape)
    before = np.concatenate([np.full((*x.shape[:-1], 1), ZERO_SLOT), out[..., :-1]], axis=-1)
    graph.assign(out, logaddexp(where(before != ZERO_SLOT, slots(before), -math.inf), x))
    return slots(out)


def concatenate(graph: Graph, parts: Sequence[Node], axis: int = -1) -> Node:
    checked_size((sum(part.size for part in parts),))
    if all(part.is_data for part in parts):
        joined = np.concatenate([part.array for part in parts], axis)
        return data(joined, "text" if parts[0].kind == "text" else _kind(*parts))
    return slots(np.concatenate([graph.in_slots(part) for part in parts], axis), _kind(*parts))


def stack(graph: Graph, parts: Sequence[Node], axis: int = -1) -> Node:
    shape = common_shape(part.shape for part in parts)
    columns = [part.with_shape(shape).rearranged(lambda table: np.expand_dims(table, axis)) for part in parts]
    return concatenate(graph, columns, axis)


def matmul(graph: Graph, a: Node, b: Node) -> Node:
    rows = math.prod(checked_size(common_shape([(*a.shape[:-1], 1), (*b.shape[:-2], 1, b.shape[-1])])))
    if a.is_data and b.is_data:
        with np.errstate(all="ignore"):
            return data(a.array @ b.array, "int" if a.is_integer and b.is_integer else "real")
    a, b = (graph.stored(x) if x.size < rows * a.shape[-1] else x for x in (a, b))
    return total(graph, a[..., :, None, :] * b.swapped()[..., None, :, :])


def matvec(graph: Graph, a: Node, x: Node) -> Node:
    return matmul(graph, a, x[..., None])[..., 0]


def diagonal(x: Node) -> Node:
    return x.rearranged(lambda table: np.diagonal(table, axis1=-2, axis2=-1))


def eye(order: int) -> Node:
    return data(np.eye(order))


def _distinct(x: Node) -> Node:
    """A batch of matrices without the repeats that broadcasting made."""
    tables = common_shape([x.shape[-2:], *(leaf.table.shape for leaf in walk(x) if not leaf.args)])
    return x.with_shape(tables)


def matrix_routine(graph: Graph, op: str, *inputs: Node) -> Node:
    order = inputs[0].shape[-1]
    if order > limits.MATRIX_ORDER:
        raise InputError(f"a matrix of order {order:,} is past the limit of {limits.MATRIX_ORDER:,}")
    result = ARRAY_OPERATIONS[op].shape(*(x.shape[-2:] for x in inputs))
    shape = (*common_shape(x.shape[:-2] for x in inputs), *result)
    inputs = tuple(_distinct(x) for x in inputs)
    batch = common_shape(x.shape[:-2] for x in inputs)
    if all(x.is_data for x in inputs):
        return data(ARRAY_OPERATIONS[op].numpy(*(x.array for x in inputs))).with_shape(shape)
    if op in ("solve", "solve_lower") and (inputs[0].is_data or math.prod(inputs[0].shape[:-2]) < math.prod(batch)):
        # One inverse serves the whole batch, and each right-hand side then touches only its own terms.
        return matmul(graph, matrix_routine(graph, op, inputs[0], eye(order)), inputs[1]).with_shape(shape)
    out = graph.allocate((*batch, *result))
    tables = [np.broadcast_to(graph.in_slots(x), (*batch, *x.shape[-2:])).reshape(-1, *x.shape[-2:]) for x in inputs]
    graph.add(Opaque(out.reshape(-1, *result), op, tuple(tables)))
    return slots(out).with_shape(shape)


def sort(graph: Graph, x: Node) -> Node:
    kind: Kind = "int" if x.is_integer else "real"
    if x.is_data:
        return data(np.sort(x.array), kind)
    out = graph.allocate(x.shape)
    if out.size:
        graph.add(Opaque(out.reshape(-1, x.shape[-1]), "sort", (graph.in_slots(x).reshape(-1, x.shape[-1]),), own=SORT))
    return slots(out, kind)


def in_range(index: Node, size: int) -> Node:
    # Not `< size`: a fraction in an integer's slot must not take an address past the end of a table.
    inside = (index >= 0) & (index <= size - 1)
    return inside if index.is_integer else inside & floor(index).eq(index)


def gather(graph: Graph, source: Node, indices: Sequence[Node]) -> Node:
    """`source[i0, i1, ...]`, for one index an axis. An index out of range reads position 0: the caller must check."""
    shape = common_shape(index.shape for index in indices)
    if 0 in shape:
        return data(np.zeros(shape, str if source.kind == "text" else float), source.kind)
    indices = [where(in_range(index, size), index, 0) for index, size in zip(indices, source.shape, strict=True)]
    known = tuple(index.table.astype(np.int64) if index.is_data else np.zeros((), np.int64) for index in indices)
    if all(index.is_data for index in indices):
        return source.rearranged(lambda table: _fancy(table, known)).with_shape(shape)
    leaf = graph.stored(source)
    table = np.ascontiguousarray(leaf.table).reshape((1,) * (source.ndim - leaf.table.ndim) + leaf.table.shape)
    strides = [
        0 if size == 1 else stride // table.itemsize for size, stride in zip(table.shape, table.strides, strict=True)
    ]
    base, offset, offsets = data(0), data(0), np.zeros(1, np.int64)
    for index, stride, size in zip(indices, strides, table.shape, strict=True):
        if index.is_data:
            base += index * stride
        elif stride:
            offset += index * stride
            offsets = (offsets[:, None] + np.arange(size) * stride).ravel()
    return Node("pick", (base, offset), shape, source.kind, choices=Choices(table.ravel(), leaf.op == "slot", offsets))


def _fancy(table: Array, indices: tuple[Array, ...]) -> Array:
    """Index only the axes that the table really has, so that what was broadcast stays broadcast."""
    used = tuple(index if stride else 0 for index, stride in zip(indices, table.strides, strict=True))
    return np.broadcast_to(table[used], np.broadcast_shapes(*(index.shape for index in indices)))


def pick_last(graph: Graph, source: Node, index: Node) -> Node:
    """For each position of the broadcast batch, one element along the last axis."""
    batch = source.shape[:-1]
    grid = [data(np.arange(size).reshape(-1, *[1] * (len(batch) - 1 - axis))) for axis, size in enumerate(batch)]
    return gather(graph, source, [*grid, index])


def silenced(node: Node, active: Array) -> Node:
    """The expression with its inactive elements reading nothing, so that they depend on nothing."""
    if active.all() or not any(each.op == "slot" for each in walk(node)):
        return node

    def leaf(each: Node) -> Node:
        if each.op == "slot":
            return slots(np.where(active, each.table, ZERO_SLOT), each.kind)
        return each.with_shape(each.table.shape)

    return node.rebuilt(leaf, common_shape([node.shape, active.shape]), lambda _: True)

"""Indexing by data, which moves tables, and by parameters, which picks at run time."""

from collections.abc import Sequence

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.nodes import Choices, Node, common_shape, data, floor, slots, walk, where


def in_range(index: Node, size: int) -> Node:
    # Not `< size`: a fraction in a slot that should be whole must not take an address past the end of a table.
    inside = (index >= 0) & (index <= size - 1)
    return inside if index.is_whole else inside & floor(index).eq(index)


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

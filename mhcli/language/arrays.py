"""The functions that join, repeat, order and interpolate arrays."""

import math

import numpy as np

from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, checked_size, data, minimum, where
from mhcli.language.values import Item, Labels, as_integers, describe_shape, padded


def axis_number(x: Item, axis: Item) -> int:
    number = axis.integer("axis")
    if not -x.ndim <= number < x.ndim:
        raise InputError(f"axis {number} does not exist in {describe_shape(x.shape)}")
    return number % x.ndim


def axis_last(x: Item, axis: Item | None) -> Node:
    if axis is None:
        return x.node.reshape((x.node.shape[0], math.prod(x.shape)))
    position = axis_number(x, axis) + 1
    return x.node.rearranged(lambda table: np.moveaxis(table, position, -1))


def labels_left(x: Item, axis: Item | None) -> Labels:
    """After a reduction along this axis, or over all."""
    return () if axis is None else tuple(each for i, each in enumerate(x.axis_labels) if i != axis_number(x, axis))


def diag(_: Graph, x: Item) -> Item:
    if x.ndim == 2:
        return Item(tensors.diagonal(x.node))
    if x.ndim != 1:
        raise InputError(f"diag needs a vector or a matrix, but this is {describe_shape(x.shape)}")
    return Item(where(np.eye(checked_size(x.shape * 2)[0], dtype=bool), x.node[..., None], 0))


def column_stack(graph: Graph, columns: list[Item]) -> Item:
    if not columns or any(not 1 <= item.ndim <= 2 or item.shape[0] != columns[0].shape[0] for item in columns):
        shapes = ", ".join(describe_shape(item.shape) for item in columns)
        raise InputError(f"column_stack needs vectors or matrices of one length, but it has {shapes or 'none'}")
    rows = max(item.node.shape[0] for item in columns)
    nodes = [item.node if item.ndim == 2 else item.node[..., None] for item in columns]
    return Item(tensors.concatenate(graph, [node.with_shape((rows, *node.shape[1:])) for node in nodes]))


def columns_of(_: Graph, vectors: Item) -> Item:
    if vectors.ndim != 2:
        raise InputError("column_stack needs a list of vectors")
    return Item(vectors.node.swapped())


def concatenate(graph: Graph, parts: list[Item], axis: Item | None) -> Item:
    """A single number counts as a vector of one."""
    if not parts:
        raise InputError("concatenate needs a list of arrays, but it has none")
    parts = [Item(padded(each.node, 1)) for each in parts]
    position = 0 if axis is None else axis_number(parts[0], axis)
    if len({(each.ndim, *each.shape[:position], *each.shape[position + 1 :]) for each in parts}) > 1:
        shapes = ", ".join(describe_shape(each.shape) for each in parts)
        raise InputError(f"concatenate needs arrays that differ only along axis {position}, but it has {shapes}")
    rows = max(each.node.shape[0] for each in parts)
    return Item(tensors.concatenate(graph, [each.node.with_shape((rows, *each.shape)) for each in parts], position + 1))


def rows_joined(graph: Graph, arrays: Item, axis: Item | None) -> Item:
    if arrays.ndim < 2:
        raise InputError("concatenate needs a list of arrays, as in concatenate([a, b])")
    return concatenate(graph, [Item(arrays.node[:, i]) for i in range(arrays.shape[0])], axis)


def repeat(_: Graph, x: Item, repeats: Item, axis: Item | None) -> Item:
    if repeats.node.kind == "text":
        raise InputError("the repeats must be numbers")
    node, counts = axis_last(x, axis), as_integers(repeats.constant("the repeats"), "each of the repeats")
    if counts.shape not in ((), (1,), node.shape[-1:]) or (counts < 0).any():
        raise InputError(f"the repeats must be one count, or one for each of the {node.shape[-1]:,} elements")
    counts = np.broadcast_to(counts, node.shape[-1:])
    checked_size((*node.shape[:-1], int(counts.sum(dtype=float))))
    return Item(axis_back(node[..., np.repeat(np.arange(len(counts)), counts)], x, axis))


def axis_back(node: Node, x: Item, axis: Item | None) -> Node:
    """Undoes the move that `axis_last` made."""
    return node if axis is None else node.rearranged(lambda table: np.moveaxis(table, -1, axis_number(x, axis) + 1))


def sort(graph: Graph, x: Item, axis: Item | None) -> Item:
    axis = axis or Item.of(-1)
    return Item(axis_back(tensors.sort(graph, axis_last(x, axis)), x, axis))


def quantile(graph: Graph, x: Item, q: Item, axis: Item | None) -> Item:
    node, shares = axis_last(x, axis), q.constant("the q of quantile")
    if not node.shape[-1]:
        raise InputError("a quantile of an empty array is undefined")
    if q.ndim > 1 or not ((shares >= 0) & (shares <= 1)).all():
        raise InputError("the q of quantile must be a number between 0 and 1, or a list of such")
    ordered, places = tensors.sort(graph, node), np.atleast_1d(shares) * (node.shape[-1] - 1)
    below, above = (ordered[..., end(places).astype(np.int64)] for end in (np.floor, np.ceil))
    # Sorting puts an undefined element last.
    between = where(places % 1 == 0, below, below + (above - below) * (places % 1))
    result = where(ordered[..., -1:].eq(ordered[..., -1:]), between, math.nan)
    kept = labels_left(x, axis)
    return Item(result.rearranged(lambda table: np.moveaxis(table, -1, 1)) if q.ndim else result[..., 0], kept)


def median(graph: Graph, x: Item, axis: Item | None) -> Item:
    return quantile(graph, x, Item.of(0.5), axis)


def interp(graph: Graph, x: Item, xp: Item, fp: Item) -> Item:
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.shape[0]:
        shapes = f"{describe_shape(xp.shape)} and {describe_shape(fp.shape)}"
        raise InputError(f"the xp and fp of interp must be vectors of one length, but they have {shapes}")
    knots, values = (graph.stored(padded(each.node, x.ndim + 1)) for each in (xp, fp))
    is_rising = tensors.total(graph, ~(knots[..., :-1] < knots[..., 1:])).eq(0)
    if is_rising.is_data and not is_rising.table.all():
        raise InputError("the xp of interp must rise")
    at, last = graph.stored(x.node), xp.shape[0] - 1
    # The last knot that is not beyond x, by bisection.
    index = data(0)
    for step in (1 << shift for shift in reversed(range(last.bit_length()))):
        further = minimum(index + step, last)
        index = graph.stored(where(tensors.pick_last(graph, knots, further) <= at, further, index))
    (x0, y0), (x1, y1) = (
        [tensors.pick_last(graph, each, position) for each in (knots, values)]
        for position in (index, minimum(index + 1, last))
    )
    result = where((at <= x0) | (at >= x1), y0, y0 + (y1 - y0) * ((at - x0) / (x1 - x0)))
    return Item(where(is_rising, result, math.nan), x.labels)


def bspline(x: Item, knots: Item, degree: int) -> Item:
    """Beyond the outer knots, the outer pieces go on."""
    from scipy.interpolate import BSpline

    values, places = x.constant("the x of bspline"), knots.constant("the x of bspline")
    if not np.isfinite(values).all() or not (np.diff(places) > 0).all():
        raise InputError("the x of bspline must be finite, and not all one value")
    columns = checked_size((values.size, len(places) + degree - 1))[1]
    basis = BSpline.design_matrix(values.ravel(), np.pad(places, degree, mode="edge"), degree, extrapolate=True)
    return Item.of(basis.toarray().reshape(*values.shape, columns))

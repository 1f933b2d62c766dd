"""The functions of linear algebra. Matrices are on the last two axes."""

import numpy as np

from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node
from mhcli.language.values import Item, broadcast_shape, describe_shape, padded


def _square(matrix: Item, name: str) -> Node:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
        raise InputError(f"{name} needs a square matrix, but this is {describe_shape(matrix.shape)}")
    return matrix.node


def _defined(result: Node, name: str, need: str) -> Item:
    if result.is_data and np.isnan(result.table).any():
        raise InputError(f"{name} needs a matrix that {need}")
    return Item(result)


def cholesky(graph: Graph, a: Item) -> Item:
    factor = tensors.matrix_routine(graph, "cholesky", _square(a, "cholesky"))
    return _defined(factor, "cholesky", "is positive definite")


def logdet(graph: Graph, a: Item) -> Item:
    size = tensors.matrix_routine(graph, "logdet", _square(a, "logdet"))
    return _defined(size, "logdet", "has a positive determinant")


def solve(graph: Graph, a: Item, b: Item, name: str = "solve") -> Item:
    matrix, right = _square(a, name), b.node[..., None] if b.ndim == 1 else b.node
    if not b.ndim or right.shape[-2] != a.shape[-1]:
        raise InputError(f"solve cannot pair {describe_shape(a.shape)} with {describe_shape(b.shape)}")
    ndim = 2 + len(broadcast_shape([matrix.shape[1:-2], right.shape[1:-2]]))
    result = tensors.matrix_routine(graph, "solve", padded(matrix, ndim), padded(right, ndim))
    return _defined(result[..., 0] if b.ndim == 1 else result, name, "is not singular")


def inv(graph: Graph, a: Item) -> Item:
    return solve(graph, a, Item.of(tensors.eye(_square(a, "inv").shape[-1])), "inv")


def matmul(graph: Graph, a: Item, b: Item) -> Item:
    left = a.node[..., None, :] if a.ndim == 1 else a.node
    right = b.node[..., None] if b.ndim == 1 else b.node
    if not a.ndim or not b.ndim or left.shape[-1] != right.shape[-2]:
        raise InputError(f"@ cannot multiply {describe_shape(a.shape)} by {describe_shape(b.shape)}")
    ndim = 2 + len(broadcast_shape([left.shape[1:-2], right.shape[1:-2]]))
    product = tensors.matmul(graph, padded(left, ndim), padded(right, ndim))
    labels = a.axis_labels[-2:-1] + (b.axis_labels[-1:] if b.ndim > 1 else ())
    return Item(product[..., 0 if a.ndim == 1 else slice(None), 0 if b.ndim == 1 else slice(None)], labels)


def expm(graph: Graph, a: Item) -> Item:
    return _defined(tensors.matrix_routine(graph, "expm", _square(a, "expm")), "expm", "is finite")


def _eigh(graph: Graph, a: Item, name: str) -> Node:
    return _defined(tensors.matrix_routine(graph, "eigh", _square(a, name)), name, "is finite").node


def eigvalsh(graph: Graph, a: Item) -> Item:
    return Item(_eigh(graph, a, "eigvalsh")[..., 0, :])


def eigvecsh(graph: Graph, a: Item) -> Item:
    return Item(_eigh(graph, a, "eigvecsh")[..., 1:, :].swapped())


def kron(graph: Graph, a: Item, b: Item) -> Item:
    ndim = max(a.ndim, b.ndim)
    left, right = (graph.stored(padded(each.node, ndim)) for each in (a, b))
    product = left[(slice(None), *[slice(None), None] * ndim)] * right[(slice(None), *[None, slice(None)] * ndim)]
    sizes = (m * n for m, n in zip(left.shape[1:], right.shape[1:], strict=True))
    return Item(product.reshape((product.shape[0], *sizes)))

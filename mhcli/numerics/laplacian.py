"""The Laplacian of a graph, factorised with one node of each connected part held at 0."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.array_operations import ArrayOperation
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, slots, where
from mhcli.graph.stages import Opaque
from mhcli.jit.batches import Batched
from mhcli.jit.memory import Vector
from mhcli.jit.values import fma


@dataclass(frozen=True, eq=False)
class Laplacian:
    """`edges` has the two ends of each edge once. `parts` numbers each node's connected part."""

    size: int
    edges: Array
    parts: Array

    @staticmethod
    def of(edges: Array, size: int) -> "Laplacian":
        return _laplacian(np.unique(np.sort(edges, axis=0), axis=1).tobytes(), size)

    @cached_property
    def _is_held(self) -> Array:
        return np.isin(np.arange(self.size), np.unique(self.parts, return_index=True)[1])

    @cached_property
    def _factors(self) -> Any:
        """A node that is held has the row of an identity matrix."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        free = self.edges[:, ~self._is_held[self.edges].any(axis=0)]
        links = sparse.coo_matrix((np.ones(free.shape[1]), tuple(free)), (self.size, self.size))
        degrees = np.where(self._is_held, 1.0, np.bincount(self.edges.ravel(), minlength=self.size))
        matrix = (sparse.diags(degrees) - links - links.T).tocsc()
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    @property
    def log_trees(self) -> float:
        """The log of the product of the parts' counts of spanning trees."""
        return float(np.log(self._factors.U.diagonal()).sum())

    def field(self, graph: Graph, noise: Node) -> Node:
        """From standard normal noise along the last axis, values that have this precision."""
        upper, shape = self._factors.U.tocsr(), (self.size,)
        upper.sort_indices()
        roots, cost = np.sqrt(upper.diagonal()), 4.0 * upper.nnz

        def solve(x: Vector) -> Vector:
            code, storage = x.code, x.code.module.storage
            starts, columns = (code.ints.part(storage.ints.add(each)) for each in (upper.indptr, upper.indices))
            entries, scales = (code.reals.part(storage.reals.add(each)) for each in (upper.data, roots))
            for step in code.loop(self.size):
                row = self.size - 1 - step
                total = code.variable(x[row] * scales[row])
                for at in code.loop(starts[row] + 1, starts[row + 1]):
                    total.value = fma(-entries[at], x[columns[at]], total.value)
                x[row] = total.value / entries[starts[row]]
            return x

        operation = ArrayOperation(
            shape=lambda _: shape,
            numpy=Batched(solve, [shape], shape, cost),
            forward=lambda _, x: solve(x),
            reverse=lambda _, __, seed, ___: [seed.fill(lambda _: 0.0)],
            cost=lambda _: cost,
        )
        out = graph.allocate(noise.shape)
        graph.add(Opaque(out.reshape(-1, self.size), "field", (noise.array.reshape(-1, self.size),), own=operation))
        return where(self._is_held, 0.0, slots(out[..., self._factors.perm_c]))


@lru_cache(maxsize=4)
def _laplacian(packed: bytes, size: int) -> Laplacian:
    """A statement builds its distribution several times."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    edges = np.frombuffer(packed, np.int64).reshape(2, -1)
    links = sparse.coo_matrix((np.ones(edges.shape[1]), tuple(edges)), (size, size))
    return Laplacian(size, edges, connected_components(links, directed=False)[1].astype(np.int64))

"""Log likelihoods as LOO wants them: a few observations at a time, each at all the draws."""

from collections.abc import Iterator, Sequence

import numpy as np

from mhcli.arrays import Array
from mhcli.draws.pieces import copy_columns
from mhcli.errors import InputError, Place
from mhcli.graph.dependencies import needed_for
from mhcli.graph.graph import Graph
from mhcli.graph.interpreter import CompactInterpreter
from mhcli.graph.nodes import Node
from mhcli.graph.stages import Stage, expression_reads


class Terms:
    """Of shape (chains, draws, observations), from an array that may be a mapped file."""

    numbers_at_once = 2**23

    def __init__(self, array: Array) -> None:
        self.shape, self._array = array.shape, array

    def batches(self, start: int, stop: int, size: int) -> Iterator[Array]:
        copy_columns(self._array, range(start, stop), part := np.empty((stop - start, *self.shape[:2])))
        return (part[first : first + size] for first in range(0, len(part), size))


class ComputedTerms(Terms):
    """Computed when they are asked for, so that they are never all stored. `values` holds the draws of `inputs`."""

    numbers_at_once = 2**21

    def __init__(
        self, graph: Graph, densities: Sequence[Node], inputs: Array, values: Array, chains: int, origin: str
    ) -> None:
        self._graph, self._inputs, self._values, self._origin = graph, inputs, values, origin
        self._densities = densities
        self.shape = (chains, values.shape[1] // chains, sum(each.size for each in densities))

    def batches(self, start: int, stop: int, size: int) -> Iterator[Array]:
        nodes, steps = needs(self._graph, self._densities, start, stop)
        interpreter = CompactInterpreter(self._graph, self._values, self._inputs, steps, nodes)
        for node in nodes:
            for first in range(0, node.size, size):
                yield checked(interpreter.value(node, slice(first, first + size)), self._origin)


def checked(terms: Array, origin: str) -> Array:
    if not np.isfinite(terms).all():
        raise InputError("the likelihood is zero or undefined at some of these draws", Place(origin))
    return terms


def needs(graph: Graph, densities: Sequence[Node], start: int, stop: int) -> tuple[list[Node], list[Stage]]:
    """These rows of the densities laid end to end, and the stages that they need."""
    firsts = np.cumsum([0, *(each.size for each in densities)]).tolist()
    ranges = (
        (node, max(start - first, 0), min(stop - first, node.size))
        for node, first in zip(densities, firsts, strict=False)
    )
    nodes = [node[low:high].flat() for node, low, high in ranges if low < high]
    wanted = np.concatenate([np.zeros(0, np.int64), *(table for node in nodes for _, table in expression_reads(node))])
    return nodes, [piece.stage for piece in needed_for(graph, wanted[None], ()).pieces]

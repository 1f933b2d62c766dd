"""Variable elimination as stages of the graph, so that a sum over discrete parameters is compiled and differentiated.

On independent parameters it is enumeration, and along a chain it is the forward algorithm. A sum that several
parameters share, as animals with one history do, is computed once.
"""

import heapq
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mhcli.arrays import Array
from mhcli.graph import tensors
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.nodes import Node, apply, data, exp, log, logaddexp, slots, where
from mhcli.graph.passes.sufficient_statistics import equal_rows
from mhcli.graph.stages import Reduce
from mhcli.kernels.discrete.domains import Domains
from mhcli.kernels.discrete.substitution import MOST_CELLS, Cells

Scope = tuple[int, ...]
# For the ranks of a scope's parameters: numbered cells, and the complements of numbered sums; or None if impossible.
Table = dict[tuple[int, ...], tuple[int, ...] | None]
# It stands for the log of 0, which would leave derivatives undefined. A million of them do not overflow.
NEVER = -1e290


def elimination_order(scopes: set[Scope], sizes: Array) -> list[tuple[int, Scope]] | None:
    """Each parameter with those that it is then summed given, the smallest table first. None if they grow too large."""
    neighbours: list[set[int]] = [set() for _ in sizes]
    for scope in scopes:
        for member in scope:
            neighbours[member].update(scope)
    own = sizes.tolist()

    def cells(member: int) -> float:
        return float(math.prod(own[each] for each in neighbours[member] | {member}))

    # The last first, so that a chain is summed from its end, and histories that end alike share their sums.
    waiting, order, total = sorted((cells(k), -k) for k in range(len(own))), dict[int, Scope](), 0.0
    while waiting:
        count, negated = heapq.heappop(waiting)
        if (member := -negated) in order or count != cells(member):
            continue
        if (total := total + count) > MOST_CELLS:
            return None
        order[member] = given = tuple(sorted(neighbours[member] - {member}))
        for other in given:
            neighbours[other] = (neighbours[other] | set(given)) - {member}
            heapq.heappush(waiting, (cells(other), -other))
    return list(order.items())


def scopes_of(tables: list[Array]) -> set[Scope]:
    return {tuple(k for k in row if k >= 0) for table in tables for row in np.unique(table, axis=0).tolist()}


@dataclass
class Summation:
    """A *choice* is one value of a parameter, with a weight. A *sum* is over the choices that are possible."""

    # For each choice: its rank, its value and its addends. For each sum: its choices.
    choices: dict[tuple[int, float, tuple[int, ...]], int] = field(default_factory=dict)
    sums: dict[tuple[int, ...], int] = field(default_factory=dict)
    # For each parameter, in the order of elimination: those that it is drawn given, and its sum at each of their ranks.
    buckets: list[tuple[int, Scope, list[int]]] = field(default_factory=list)
    # How often each sum is a factor of the whole.
    roots: Counter[int] = field(default_factory=Counter)
    # The distinct cells of each table, with its role. Their numbers run on from one to the next.
    pieces: list[tuple[Node, str]] = field(default_factory=list)

    @staticmethod
    def of(tables: list[Cells], domains: Domains, order: list[tuple[int, Scope]]) -> "Summation":
        found, turn = Summation(), {member: k for k, (member, _) in enumerate(order)}
        waiting: dict[int, list[tuple[Scope, Table]]] = defaultdict(list)
        for scope, table in found._merged(tables).items():
            waiting[min(scope, key=turn.__getitem__)].append((scope, table))
        sizes, values, starts = domains.sizes.tolist(), domains.values[:, 0].tolist(), domains.starts.tolist()
        for member, given in order:
            own = values[starts[member] : starts[member] + sizes[member]]
            everyone = [*given, member]
            factors = [([everyone.index(k) for k in scope], table) for scope, table in waiting.pop(member, [])]
            message: Table = {}
            numbers = []
            for ranks in itertools.product(*(range(sizes[k]) for k in given)):
                choices = tuple(found._possible(factors, ranks, own))
                numbers.append(found.sums.setdefault(choices, len(found.sums)) if choices else 0)
                message[ranks] = (~numbers[-1],) if choices else None
            found.buckets.append((member, given, numbers))
            if given:
                waiting[min(given, key=turn.__getitem__)].append((given, message))
            elif message[()] is None:
                raise ValueError(member)
            else:
                found.roots[numbers[0]] += 1
        return found

    def _merged(self, tables: list[Cells]) -> dict[Scope, Table]:
        merged: dict[Scope, Table] = defaultdict(dict)
        count = 0
        for cells in tables:
            node = cells.log_density
            first, group = equal_rows([node], node.size)
            is_zero = node.array == 0 if node.is_data else np.zeros(node.size, bool)
            widths = (cells.scopes < 0).sum(axis=1)
            rows = (cells.scopes, cells.ranks, widths, group + count, is_zero, cells.is_impossible)
            for scope, ranks, skipped, number, zero, impossible in zip(*(each.tolist() for each in rows), strict=True):
                table, key = merged[tuple(scope[skipped:])], tuple(ranks[skipped:])
                if (before := table.get(key, ())) is not None:
                    table[key] = None if impossible else before if zero else (*before, number)
            self.pieces.append((node[first], cells.role))
            count += len(first)
        return merged

    def _possible(self, factors: list[tuple[list[int], Table]], ranks: Scope, values: list[float]) -> Iterator[int]:
        for rank, value in enumerate(values):
            at, addends = (*ranks, rank), list[int]()
            for axes, table in factors:
                if (cell := table[tuple([at[axis] for axis in axes])]) is None:
                    break
                addends += cell
            else:
                yield self.choices.setdefault((rank, value, tuple(sorted(addends))), len(self.choices))

    def stages(self, graph: Graph, inverse_temperature: Node) -> tuple[Array, Array]:
        """Adds them to the graph, and gives the slots of the log weight of each choice, and of the log of each sum."""
        counts = np.array([len(addends) for _, _, addends in self.choices])
        addends = np.array([each for _, _, own in self.choices for each in own], np.int64)
        owners, total, first = np.repeat(np.arange(len(counts)), counts), data(np.zeros(len(counts))), 0
        for node, role in self.pieces:
            if (own := (addends >= first) & (addends < first + node.size)).any():
                part = _by_owner(graph, node[addends[own] - first], owners[own], len(counts))
                total = total + (part * inverse_temperature if role == "likelihood" else part)
            first += node.size
        weights = graph.copy(where(total > NEVER, total, NEVER).with_shape(counts.shape)).array.copy()
        sums = graph.allocate((len(self.sums),))
        if (is_sum := addends < 0).any():
            chosen, lengths = np.unique(owners[is_sum], return_counts=True)
            own = np.insert(sums[~addends[is_sum]], np.cumsum(lengths) - lengths, weights[chosen])
            weights[chosen] = graph.allocate(chosen.shape)
            graph.add(
                Reduce(weights[chosen], "sum", slots(own).flat(), np.cumsum(lengths + 1) - lengths - 1, lengths + 1)
            )
        lengths = np.array([len(each) for each in self.sums])
        members = slots(weights[[choice for each in self.sums for choice in each]])
        graph.assign(sums, _log_sums(graph, members, lengths))
        return weights, sums


def _by_owner(graph: Graph, node: Node, owners: Array, count: int) -> Node:
    """The sum of the rows of each owner. The owners are in order."""
    if node.is_data:
        return data(np.bincount(owners, node.array, count))
    chosen, lengths = np.unique(owners, return_counts=True)
    if len(chosen) == len(owners) == count:
        return node
    table = np.full(count, ZERO_SLOT)
    table[chosen] = graph.in_slots(
        node if len(chosen) == len(owners) else tensors.reduce_runs(graph, "sum", node, lengths)
    )
    return slots(table)


def _log_sums(graph: Graph, members: Node, lengths: Array) -> Node:
    first = np.cumsum(lengths) - lengths
    if lengths.max() <= 2:
        return logaddexp(members[first], where(lengths > 1, members[first + lengths - 1], -math.inf))
    shift = apply("constant", tensors.reduce_runs(graph, "max", members, lengths))
    scaled = exp(members - shift[np.repeat(np.arange(len(lengths)), lengths)])
    return log(tensors.reduce_runs(graph, "sum", scaled, lengths)) + shift

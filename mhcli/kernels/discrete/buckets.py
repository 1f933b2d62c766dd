"""Variable elimination (Dechter, 1999): the marginals of a factor graph's tables, and draws from them."""

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array, log_sum
from mhcli.kernels.discrete.factor_graph import MOST_CELLS, Scope, Tables

_MOST_CELLS_IN_ALL = 1_000_000


@dataclass(frozen=True)
class Bucket:
    """A parameter's log conditional, given some that are eliminated later: an axis for it, for each, and for points."""

    member: int
    given: Scope
    conditional: Array


def _normalised(values: Array, total: Array) -> Array:
    return np.asarray(values - np.where(total > -np.inf, total, 0.0))


def _spread(table: Array, scope: Scope, over: Scope) -> Array:
    """A table with its axes where they stand in a larger scope."""
    order = sorted(range(len(scope)), key=lambda axis: over.index(scope[axis]))
    return table.transpose(*order, -1)[tuple(slice(None) if each in scope else None for each in over)]


class Buckets:
    """Where a bucket would be too large, its tables are left out, and their parameters are marked as loose."""

    def __init__(self, tables: Tables) -> None:
        self.domains, self.single, self.is_loose = tables.domains, tables.single, tables.is_loose.copy()
        self._sizes: list[int] = self.domains.sizes.tolist()
        self._waiting: dict[int, dict[Scope, Array]] = defaultdict(dict)
        for scope, table in tables.joint.items():
            self._put(scope, table)
        # In the order of drawing. Parameters that are in no joint table have none.
        self.buckets = self._eliminate()[::-1]

    def _put(self, scope: Scope, table: Array) -> None:
        if scope:
            table = self._waiting[scope[0]].get(scope, 0) + table
        for member in scope:
            self._waiting[member][scope] = table

    def _given(self, member: int) -> Scope:
        return tuple(sorted({other for scope in self._waiting[member] for other in scope} - {member}))

    def _cells(self, member: int) -> int:
        return math.prod(max(self._sizes[each], 2) for each in (member, *self._given(member)))

    def _eliminate(self) -> list[Bucket]:
        buckets, room, heap = [], _MOST_CELLS_IN_ALL, sorted((self._cells(each), each) for each in self._waiting)
        while heap:
            cells, member = heapq.heappop(heap)
            if member not in self._waiting or cells != self._cells(member):
                continue
            neighbours, tables = self._given(member), self._waiting.pop(member)
            for scope in tables:
                for other in set(scope) - {member}:
                    del self._waiting[other][scope]
            given = neighbours
            if cells > min(MOST_CELLS, room):
                self.is_loose[[member, *neighbours]], given, tables = True, (), {}
            over, start = (member, *given), self.domains.starts[member]
            total = _spread(self.single[start : start + self._sizes[member]], (member,), over)
            for scope, table in tables.items():
                total = total + _spread(table, scope, over)
            message = log_sum(total, (0,))
            buckets.append(Bucket(member, given, _normalised(total, message)))
            room -= math.prod(total.shape[:-1])
            self._put(given, message)
            for other in neighbours:
                heapq.heappush(heap, (self._cells(other), other))
        return buckets

    def cliques(self) -> list[Array]:
        """For each bucket, the log probabilities of its parameters together."""
        found, position = list[Array](), {bucket.member: k for k, bucket in enumerate(self.buckets)}
        for bucket in self.buckets:
            joint = bucket.conditional
            if bucket.given:
                parent = self.buckets[k := max(position[each] for each in bucket.given)]
                scope = (parent.member, *parent.given)
                # A parent that was too large has lost its links, and the others' marginals then stand in for them.
                kept = tuple(each for each in scope if each in bucket.given)
                summed = log_sum(found[k], tuple(axis for axis, each in enumerate(scope) if each not in kept))
                joint = joint + _spread(summed, kept, (bucket.member, *bucket.given))
                for other in set(bucket.given) - set(kept):
                    own = found[position[other]]
                    summed = log_sum(own, tuple(range(1, own.ndim - 1)))
                    joint = joint + _spread(summed, (other,), (bucket.member, *bucket.given))
            found.append(joint)
        return found

    def marginals(self) -> Array:
        """The log probability of each value, by points. At a point where no state is possible, they are all -inf."""
        starts = self.domains.starts
        found = _normalised(self.single, np.logaddexp.reduceat(self.single, starts)[self.domains.owners])
        for bucket, joint in zip(self.buckets, self.cliques(), strict=True):
            found[starts[bucket.member] :][: len(joint)] = log_sum(joint, tuple(range(1, joint.ndim - 1)))
        return found

    def draw(self, generator: np.random.Generator) -> Array:
        """Parameters by points, by the Gumbel-max trick."""
        domains, points = self.domains, np.arange(self.single.shape[1])
        noise = generator.gumbel(size=self.single.shape)
        scores, cells = self.single + noise, np.arange(len(noise))[:, None]
        is_best = scores == np.maximum.reduceat(scores, domains.starts)[domains.owners]
        ranks = np.maximum.reduceat(np.where(is_best, cells, 0), domains.starts) - domains.starts[:, None]
        for bucket in self.buckets:
            scores = bucket.conditional[(slice(None), *ranks[list(bucket.given)], points)]
            ranks[bucket.member] = np.argmax(scores + noise[domains.starts[bucket.member] :][: len(scores)], axis=0)
        return np.asarray(np.broadcast_to(domains.values, noise.shape)[domains.starts[:, None] + ranks, points])

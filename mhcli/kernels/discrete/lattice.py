"""Moves that keep equalities among discrete parameters: along integer directions, or by swapping values."""

import itertools
from collections import defaultdict

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.codegen.tables import real_at
from mhcli.jit import maths, random
from mhcli.jit.code import Code
from mhcli.jit.values import floor, where
from mhcli.kernels.base import Kernel, Options
from mhcli.kernels.discrete.domains import Supports
from mhcli.kernels.discrete.equalities import Combination, Equalities, combined, null_basis
from mhcli.kernels.discrete.units import by_size, require_whole

# How many directions or pairs an iteration tries: for each element, and at least.
_EACH, _FEWEST = 3, 60
_LONGEST_WITHOUT_BOUNDS = 30


def directions(equalities: Equalities) -> list[Combination]:
    """Steps that keep the strict equalities; and any that keep the observed sums as well."""
    strict = [each for each in equalities.linear if each.is_strict]
    found = _enriched(null_basis(strict))
    if len(strict) < len(equalities.linear):
        found += [each for each in _enriched(null_basis(equalities.linear)) if each not in found]
    return found


def _enriched(basis: list[Combination]) -> list[Combination]:
    """A basis alone may be blocked by bounds, so add the short sums of directions that share an element."""
    found, generator = list(basis), np.random.default_rng(0)
    seen, holding = {frozenset(each.items()) for each in basis}, defaultdict(list)
    for each in basis:
        for k in each:
            holding[k].append(each)
    most = max(_FEWEST, _EACH * len(holding))
    for own, picks in zip(itertools.cycle(list(holding.values())), generator.random((10 * most, 3)).tolist()):
        one = own[int(picks[0] * len(own))]
        k = list(one)[int(picks[1] * len(one))]
        other = holding[k][int(picks[2] * len(holding[k]))]
        new = combined(one, -1 if one[k] * other[k] > 0 else 1, other)
        keys = {frozenset(new.items()), frozenset(combined({}, -1, new).items())}
        if new and _length(new) <= 1.5 * min(_length(one), _length(other)) and not keys & seen and len(found) < most:
            found.append(new)
            seen |= keys
            for k in new:
                holding[k].append(new)
    return found


def _length(direction: Combination) -> int:
    return sum(map(abs, direction.values()))


class Lattice(Kernel):
    """Steps integers together, so that their linear equalities still hold (Diaconis and Sturmfels, 1998)."""

    def __init__(self, block: Block, options: Options) -> None:
        require_whole(block, "lattice")
        self.block, equalities = block, Equalities(block.model, block.table[0])
        self.equalities = equalities
        self.directions = found = directions(equalities)
        if not found:
            message = "lattice found no linear equality that leaves the block's elements room to move"
            raise block.refuse(message, hint="Use gibbs or random_walk.")
        sizes = equalities.narrow(Supports(block.model, block.table[0])).sizes
        parts = by_size(block, [list(each) for each in found])
        self.parts = [_Steps(own, [found[k] for k in chosen], sizes) for chosen, own in parts]

    def sweep(self, code: Code) -> None:
        for part in self.parts:
            part.sweep(code)

    def step(self, site: Site) -> None:
        self.sweep(site.code)

    def unreachable(self) -> dict[int, str]:
        bound = {k for each in self.equalities.linear if each.is_strict for k in each.weights}
        loose = [slot for k, slot in enumerate(self.block.table[0].tolist()) if k not in bound]
        return dict.fromkeys(loose, "lattice keeps sums, and no equality fixes one that holds it")

    def describe(self) -> str:
        return f"along {len(self.directions):,} direction{'s' * (len(self.directions) > 1)}"


class _Steps(Kernel):
    def __init__(self, block: Block, found: list[Combination], sizes: Array) -> None:
        self.block, self.space = block, Space(block, "raw")
        steps = [list(each.values()) for each in found]
        self.steps = np.array([own + own[:1] * (block.size - len(own)) for own in steps], float)
        # Lengths are even in their log, up to the room that the bounds leave, so nothing needs tuning.
        room = np.array([min(sizes[k] / abs(step) for k, step in each.items()) for each in found])
        self.log_longest = np.log(np.maximum(np.where(np.isfinite(room), room / 2, _LONGEST_WITHOUT_BOUNDS), 2))

    def step(self, site: Site) -> None:
        code, visit, size = site.code, Visit(self.space, site), self.space.size
        length = floor(maths.exp(random.uniform(code) * real_at(code, self.log_longest, site.unit)))
        length = where(random.uniform(code) < 0.5, -length, length)
        point = code.vector(size).fill(
            lambda i: visit.here[i] + length * real_at(code, self.steps, site.unit * size + i)
        )
        visit.decide(point, visit.move(point))


class Swap(Kernel):
    """Exchanges the values of two discrete elements, which keeps how many have each (Kawasaki, 1966)."""

    def __init__(self, block: Block, options: Options) -> None:
        require_whole(block, "swap")
        if block.size < 2:
            raise block.refuse("swap needs two or more elements")
        laws = [factor.distribution for factor in block.model.priors_of(block.table)]
        if len({law is not None and law.is_integer for law in laws}) > 1:
            raise block.refuse("swap cannot exchange integers with other numbers")
        pairs = block.regrouped(block.positions[0][_pairs(block.size)])
        self.block, self.pairs, self.space = block, pairs, Space(pairs, "raw")

    def step(self, site: Site) -> None:
        code = site.code
        for unit in code.loop(self.pairs.units):
            visit, point = Visit(self.space, Site(site.context, code, unit)), code.vector(2)
            # Swaps that were all made for sure would only go round in a cycle.
            is_made = random.uniform(code) < 0.75
            point[0], point[1] = (where(is_made, visit.here[1 - i], visit.here[i]) for i in range(2))
            visit.decide(point, visit.move(point))

    def unreachable(self) -> dict[int, str]:
        if Equalities(self.block.model, self.block.table[0]).are_strict:
            return {}
        return dict.fromkeys(self.block.table[0].tolist(), "swap only rearranges the values that it starts with")


def _pairs(count: int) -> Array:
    """All, or the neighbours in a few random orders."""
    if count * (count - 1) // 2 <= max(_FEWEST, _EACH * count):
        return np.array(list(itertools.combinations(range(count), 2)))
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(count), (_EACH, 1)), axis=1)
    return np.column_stack([orders.ravel(), np.roll(orders, 1, axis=1).ravel()])

"""The conditional of a finite support, by trying every value."""

import itertools
import math
from functools import partial

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Computed
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import total
from mhcli.blocks.support import declared_bounds
from mhcli.codegen.tables import int_at, real_at
from mhcli.errors import RunError
from mhcli.graph import tensors
from mhcli.jit import maths, random
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, fma, where
from mhcli.kernels.base import Kernel
from mhcli.kernels.gibbs.rule import Rule
from mhcli.kernels.gibbs.rules import MOST_VALUES, is_composition


def _compositions(count: int, parts: int) -> Array:
    """Every way to split a count, a row each: the gaps between bars that are set among as many stars."""
    bars = [(-1, *each, count + parts - 1) for each in itertools.combinations(range(count + parts - 1), parts - 1)]
    return np.diff(bars, axis=1) - 1.0


class Enumeration(Kernel):
    def __init__(self, rule: Rule) -> None:
        self.block = block = rule.block
        self.space, model = Space(block, "raw"), block.model
        priors = [model.priors[position] for position in model.declared_by[block.table[0], 0]]
        listed = [factor.distribution.values if factor.distribution else None for factor in priors]
        self.lower, upper = declared_bounds(model, block.table)
        # Either every joint value, a row each; or a range for each unit, which may have to be computed.
        self.grid: Array | None = None
        self.ends: Computed | None = None
        self.has_fixed_sum = is_composition(block)
        if self.has_fixed_sum:
            self.grid = _compositions(int(upper.max()), block.size)
        elif block.size > 1 or listed[0] is not None:
            axes = [
                np.arange(a, b + 1) if each is None else each
                for each, a, b in zip(listed, self.lower[0], upper[0], strict=True)
            ]
            self.grid = np.array(list(itertools.product(*axes)))
        elif all(end.is_data for end in priors[0].bounds):
            self.counts = (upper - self.lower + 1).astype(np.int64)
        else:
            events = model.declared_by[block.table[:, 0], 1]
            ends = tensors.stack(model.graph, [end[events, 0] for end in priors[0].bounds])
            self.ends = Computed(block, ends)
            message = f"gibbs met a support of more than {MOST_VALUES:,} values"
            self._too_many = block.context.fault(RunError(message, block.place(), "Use random_walk."))

    def step(self, site: Site) -> None:
        code, visit, size = site.code, Visit(self.space, site, evaluate=False), self.space.size
        chosen, point = visit.here.copy(), code.vector(size)
        largest, mass = code.variable(-math.inf), code.variable(0.0)

        def offer(value: Vector, first: bool = False) -> None:
            """Keep one value so far, with probability in proportion to its density: no list of them is needed."""
            density = visit.move(value)
            self.block.count(site, "nan", density.is_nan())
            higher = density > largest.value
            taken = higher
            if first:
                mass.value = higher
            else:
                ratio = where(density > -math.inf, maths.exp(-abs(density - largest.value)), 0.0)
                mass.value = where(higher, fma(mass.value, ratio, 1.0), mass.value + ratio)
                taken = random.uniform(code) * mass.value < where(higher, 1.0, ratio)
            largest.value = where(higher, density, largest.value)
            with code.masked(taken):
                chosen.assign(value)

        if self.ends is not None:
            ends = self.ends(site)
            value, last = code.variable(ends[0]), ends[1]
            site.fail(last - value.value >= MOST_VALUES, self._too_many)
            with code.while_(lambda: (value.value <= last) & (last - value.value < MOST_VALUES) & (abs(last) < 2**52)):
                offer(point.fill(lambda _: value.value))
                value.value += 1
        else:
            count = int_at(code, self.counts, site.unit) if self.grid is None else len(self.grid)
            is_pair = isinstance(count, int) and count == 2
            for k in code.each(count) if is_pair else code.loop(count):
                point.fill(partial(self._value, site, k))
                if self.has_fixed_sum:
                    # The grid is for the largest sum. Where this unit's is less, a count below 0 has no density.
                    point[size - 1] -= total(point, abs) - total(visit.here, abs)
                offer(point, first=is_pair and k == 0)
        visit.place(chosen)
        visit.settle(mass.value > 0, chosen, largest.value)

    def _value(self, site: Site, state: Operand, element: Operand) -> Operand:
        if self.grid is None:
            return real_at(site.code, self.lower, site.unit) + state
        return real_at(site.code, self.grid, state * self.block.size + element)

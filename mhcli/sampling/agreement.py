"""Values for discrete parameters that must agree with each other and with the data, built rather than guessed."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.kernels.discrete.buckets import Buckets
from mhcli.kernels.discrete.domains import Domains, discrete_slots, positions_in
from mhcli.kernels.discrete.elimination import known_supports
from mhcli.kernels.discrete.equalities import Equalities
from mhcli.kernels.discrete.factor_graph import FactorGraph, components
from mhcli.model.model import Model

# A support of up to this many values is tried whole. Of a larger one, so many at a time.
_WHOLE, _SAMPLED = 26, 12
# Log densities are held within the first, so that the second, which stands for a zero, outweighs them all.
_UNLIKELY, _IMPOSSIBLE = -1e5, -1e12
_STEPS_EACH, _MOST_STEPS = 60, 200_000


class Agreement:
    def __init__(self, model: Model, generator: np.random.Generator) -> None:
        self.model, self.generator, slots = model, generator, discrete_slots(model)
        self.positions, self.graph = positions_in(model, slots), FactorGraph(model, slots)
        equalities = Equalities(model, slots)
        self.supports = known_supports(model, equalities)
        self.totals = [each for each in equalities.linear if each.total is not None]
        # Whether one call tries every value, so that another would find no more.
        self.is_thorough = bool((self.supports.sizes <= _WHOLE).all()) and not self.totals

    def improved(self, states: Array, blamed: Array, pinned: Array) -> Array:
        """Draw the groups that hold a blamed parameter from their states that break the fewest constraints.

        All the arguments are the model's parameters by points. Pinned ones keep their values.
        """
        states, blamed, pinned = states.copy(), blamed[self.positions], pinned[self.positions]
        values = states[self.positions]
        values = np.where(np.isfinite(values), values, self.supports.random(values.shape[1], self.generator))
        in_totals = np.zeros((len(values), 1), bool)
        in_totals[[k for each in self.totals for k in each.weights]] = True
        for point in range(values.shape[1]) if self.totals else ():
            values[:, point] = self._balanced(values[:, point], pinned[:, point])
        states[self.positions] = values
        tables = self.graph.tabulate(self._domains(values, pinned), states)
        joint = {scope: _softened(table) for scope, table in tables.joint.items()}
        buckets = Buckets(replace(tables, single=_softened(tables.single), joint=joint))
        labels = components(list(joint), len(values))
        is_failing = np.zeros(values.shape, bool)
        np.logical_or.at(is_failing, labels, blamed)
        # A total that the tables leave out would be lost again.
        is_kept = np.isin(labels, labels[in_totals[:, 0] & buckets.is_loose])[:, None]
        states[self.positions] = np.where(is_failing[labels] & ~is_kept, buckets.draw(self.generator), values)
        return states

    def _domains(self, values: Array, pinned: Array) -> Domains:
        """Of a large support: the present value, the least, and others at every distance from the present."""
        supports, generator = self.supports, self.generator
        is_whole = (supports.sizes <= _WHOLE) | supports.is_listed
        sizes = np.where(is_whole, supports.sizes, _SAMPLED).astype(np.int64)
        owners = np.repeat(np.arange(len(sizes)), sizes)
        ranks = (np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners])[:, None]
        here, lower, upper = values[owners], supports.lower[owners, None], supports.upper[owners, None]
        reach = np.minimum(np.log(10 + abs(here)) + 6, np.log(np.maximum(upper - lower, 2)))
        steps = np.floor(np.exp(reach * generator.random(here.shape) ** 2)) * generator.choice([-1, 1], here.shape)
        near = np.where(ranks == 0, here, np.where((ranks == 1) & np.isfinite(lower), lower, here + steps))
        listed = supports.at(owners[:, None], ranks)
        found = np.where(is_whole[owners, None], listed, np.clip(near, lower, upper))
        return Domains(sizes, np.where(pinned[owners], here, found))

    def _balanced(self, values: Array, pinned: Array) -> Array:
        """Meet the linear equalities one parameter at a time, seldom for the worse (Minton et al., 1992)."""
        lower, upper, totals = self.supports.lower, self.supports.upper, self.totals
        holding = defaultdict(list)
        for row, each in enumerate(totals):
            for k, weight in each.weights.items():
                holding[k].append((row, weight))
        x = np.where(pinned | self.supports.is_listed, values, np.clip(values, lower, upper)).tolist()
        free = [[k for k in each.weights if not pinned[k]] for each in totals]
        gaps = [(each.total or 0) - sum(weight * x[k] for k, weight in each.weights.items()) for each in totals]
        unmet = {row for row, gap in enumerate(gaps) if gap and free[row]}
        for picks in self.generator.random((min(_STEPS_EACH * (len(holding) + 20), _MOST_STEPS), 4)):
            if not unmet:
                break
            row = min(unmet) if len(unmet) > 50 else sorted(unmet)[int(picks[0] * len(unmet))]
            k = free[row][int(picks[1] * len(free[row]))]
            wanted = gaps[row] / totals[row].weights[k]
            step = np.sign(wanted) * np.ceil(abs(wanted) * picks[2]) * (-1 if picks[3] < 0.02 else 1)
            step = min(max(step, lower[k] - x[k]), upper[k] - x[k])
            worse = sum(abs(gaps[other] - weight * step) - abs(gaps[other]) for other, weight in holding[k])
            if worse <= 0 or (picks[3] < 0.1 and abs(step) <= 1):
                x[k] += step
                for other, weight in holding[k]:
                    gaps[other] -= weight * step
                    (unmet.add if gaps[other] and free[other] else unmet.discard)(other)
        return np.array(x)


def _softened(table: Array) -> Array:
    return np.where(table > -np.inf, np.clip(table, _UNLIKELY, -_UNLIKELY), _IMPOSSIBLE)

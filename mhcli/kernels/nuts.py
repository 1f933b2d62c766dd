"""NUTS with multinomial sampling (Betancourt, 2017).

All lanes double their paths together, so a leaf's position in its tree is the same in each.
"""

import math

from pydantic import Field

from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import ScaleMatrix
from mhcli.jit import maths, random
from mhcli.jit.memory import Variable, Vector
from mhcli.jit.values import Value, minimum, where
from mhcli.kernels.base import Numeric
from mhcli.kernels.shared.hamiltonian import DIVERGENCE, Hamiltonian, HamiltonianOptions, leapfrog


class NutsOptions(HamiltonianOptions):
    max_depth: Numeric = Field(10, description="A path has at most 2 to this power steps.")


class Nuts(Hamiltonian):
    """The no-U-turn sampler (Hoffman and Gelman, 2014): Hamiltonian paths that double until they turn back."""

    Options = NutsOptions

    def __init__(self, block: Block, options: NutsOptions) -> None:
        super().__init__(block, options, "nuts")
        self.depth = block.integer(options.max_depth, "max_depth", 20)

    def step(self, site: Site) -> None:
        visit = Visit(self.space, site)
        path = _Path(visit, self.scales.scale_matrix(site), self.depth)
        self.record_energy(site, -path.energy)
        depth = site.code.variable(0, wide=False)
        with site.code.while_(lambda: path.growing.value & (depth.value < self.depth)):
            path.double(depth.value)
            depth.value += 1
        accept_prob = path.accept_probs.value / path.leaves.value
        visit.settle(path.moved.value, path.chosen, visit.move(path.chosen), share=accept_prob)
        self.charge(site, path.leaves.value)
        self.divergences.count(site, path.diverged.value)
        self.scales.learn(site, accept_prob)


class _Path:
    """Momenta point in the direction of growth, and flip when the path turns to grow at its other end."""

    def __init__(self, visit: Visit, scale_matrix: ScaleMatrix, most_depth: int) -> None:
        code, size = visit.code, visit.here.size
        self.visit, self.scale_matrix = visit, scale_matrix
        momentum, force = random.fill_normal(code.vector(size)), scale_matrix.transposed(visit.gradient)
        self.energy = visit.density - momentum.dot(momentum) / 2
        # Each end is a point, its momentum and the force there. The path grows at the front.
        self.front = [visit.here.copy(), momentum, force]
        self.rear = [each.copy() for each in self.front]
        self.momenta, self.chosen = momentum.copy(), visit.here.copy()
        self.log_weight, self.accept_probs, self.leaves = (code.variable(0.0) for _ in range(3))
        self.growing, self.diverged, self.moved = code.variable(True), code.variable(False), code.variable(False)
        # For each open subtree: its first momentum, and the sum of the momenta before it.
        self.firsts, self.sums = (code.vector((most_depth + 1) * size) for _ in range(2))

    def double(self, depth: Value) -> None:
        code = self.visit.code
        with code.masked(random.uniform(code) < 0.5):
            for i in code.each(self.momenta.size):
                for k, (front, rear) in enumerate(zip(self.front, self.rear, strict=True)):
                    sign = -1.0 if k == 1 else 1.0
                    front[i], rear[i] = sign * rear[i], sign * front[i]
                self.momenta[i] = -self.momenta[i]
        added, candidate = self.momenta.copy().fill(lambda _: 0.0), self.chosen.copy()
        log_weight, leaf = code.variable(-math.inf), code.variable(0, wide=False)
        with code.while_(lambda: self.growing.value & (leaf.value < (code.value(1) << depth))):
            self._leaf(leaf.value, depth, added, candidate, log_weight)
            leaf.value += 1
        with code.masked(self.growing.value):
            with code.masked(-random.exponential(code) < log_weight.value - self.log_weight.value):
                self.chosen.assign(candidate)
                self.moved.value = True
            self.log_weight.value = maths.logaddexp(self.log_weight.value, log_weight.value)
            self.momenta.fill(lambda i: self.momenta[i] + added[i])
            self.growing.value = _goes_on(self.momenta, self.rear[1], self.front[1])

    def _leaf(self, leaf: Value, depth: Value, added: Vector, candidate: Vector, log_weight: Variable) -> None:
        code, size, (point, momentum, force) = self.visit.code, added.size, self.front
        density = leapfrog(self.visit, self.scale_matrix, point, momentum, force)
        weight = density - momentum.dot(momentum) / 2 - self.energy
        sound = weight > -DIVERGENCE
        weight = where(sound, weight, -math.inf)
        self.diverged.value |= ~sound
        self.accept_probs.value += maths.exp(minimum(weight, 0.0))
        self.leaves.value += 1
        log_weight.value = maths.logaddexp(log_weight.value, weight)
        with code.masked(-random.exponential(code) < weight - log_weight.value):
            candidate.assign(point)
        going = code.variable(sound)
        for level in code.loop(1, depth + 1):
            with code.when((leaf & ((code.value(1) << level) - 1)).eq(0)):
                self.firsts.part(level * size, size).assign(momentum)
                self.sums.part(level * size, size).assign(added)
        added.fill(lambda i: added[i] + momentum[i])
        for level in code.loop(1, depth + 1):
            with code.when(((leaf + 1) & ((code.value(1) << level) - 1)).eq(0)):
                within = _difference(added, self.sums.part(level * size, size))
                going.value &= _goes_on(within, self.firsts.part(level * size, size), momentum)
        self.growing.value = going.value


def _difference(a: Vector, b: Vector) -> Vector:
    return a.code.vector(a.size).fill(lambda i: a[i] - b[i])


def _goes_on(momenta: Vector, first: Vector, last: Vector) -> Value:
    return (momenta.dot(first) > 0) & (momenta.dot(last) > 0)

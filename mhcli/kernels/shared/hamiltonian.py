"""What the kernels that follow the gradient share."""

import math
from typing import Any

from pydantic import Field

from mhcli.adaptation.adapter import Tuning
from mhcli.adaptation.step_size import StepSize
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Setting, Site
from mhcli.blocks.location_scale import ScaleMatrix
from mhcli.graph.graph import OPS_SLOT
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, fma, where
from mhcli.kernels.base import EnergyRecord, Kernel, Numeric, TunedOptions
from mhcli.kernels.shared.scales import Metric, Scales

# An energy error beyond this means that the integrator has left the target behind.
DIVERGENCE = 1000.0
# Where other steps take a chain in and out of the places at which paths diverge, only a run this long is a danger.
PATIENCE = 5
_SHORT_SHARE, _SHORT_STEP = 0.15, 0.3
_SOUND, _BLAME = 10.0, 0.03


class GradientOptions(TunedOptions):
    step_size: Numeric = Field(None, description="The size of one step.")
    cov: Numeric = Field(
        None, description="The covariance that shapes the steps (the inverse mass matrix), or 'laplace'."
    )

    def prepare(
        self, block: Block, kind: str, target: float, power: float, metric: Metric | None = None
    ) -> tuple[Space, Scales]:
        """On a standard normal in d dimensions, the best step is about d to the `power`."""
        tuned = self.is_tuned(block, given=self.step_size is not None)
        view = self.view(bool(self.adapt) or (tuned and self.cov is None), block.has_circles and not tuned)
        space = Space(block, view, with_gradient=True)
        space.require_gradient(kind)
        aim = self.target(block, target) if tuned else None
        return space, Scales(
            space, self.step_size, self.cov, aim, name="step_size", natural=space.size**power, metric=metric
        )


class HamiltonianOptions(GradientOptions):
    metric: Metric | None = Field(None, description="The form of the mass matrix that is learnt.")
    patience: Numeric = Field(
        1, description="Judge only runs of this many divergences: for parameters that another block moves too."
    )


class Divergences:
    """Counts them all, and holds against the run those that come `patience` in a row."""

    def __init__(self, block: Block, patience: int) -> None:
        self.block, self.patience, self._in_a_row = block, patience, block.context.slots((block.units,))

    def count(self, site: Site, diverged: Value) -> None:
        state, slot = site.code.state, site.slot(self._in_a_row)
        state[slot] = where(diverged, state[slot] + 1, 0.0)
        judged = state[slot] >= self.patience
        self.block.count(site, "divergences", diverged)
        self.block.count(site, "judged_divergences", judged)
        state[site.context.divergent] += judged

    def decide(self, visit: Visit, point: Vector, density: Value, correction: Value, barred: Value) -> Value:
        """`Visit.decide` at the end of a path. One that is `barred` is rejected, and is no divergence."""
        diverged = ~(density - visit.density + correction > -DIVERGENCE)
        # A path that blows up is a divergence, and says nothing about where the density is undefined.
        accept_prob = visit.decide(point, where(diverged | barred, -math.inf, density), correction)
        self.count(visit.site, diverged & ~barred)
        return accept_prob


def is_blocked(possible: Value, before: Value, after: Value) -> Value:
    """From its kinetic energies: whether a path has crossed an edge of the support, and has not blown up."""
    return ~possible & (after < _SOUND * (before + _SOUND))


def lesson(site: Site, step_size: StepSize, accept_prob: Value, blocked: Value) -> Value:
    """What tuning should take for the acceptance. Once the step has its scale, an edge is hardly its fault."""
    return where(blocked & site.setting(Setting.FAST_WINDOW).eq(0), step_size.target - _BLAME, accept_prob)


def short_steps(site: Site, step_size: Value) -> tuple[Value, Value]:
    """Whether this path's steps are short, and their size. Short ones free a chain from a corner that is too tight."""
    short = site.context.common_uniform(site.code, -2 - 2 * site.code.value(site.unit)) < _SHORT_SHARE
    return short, step_size * where(short, _SHORT_STEP, 1.0)


class Hamiltonian(Kernel):
    acceptance_range = (0.4, 1.0)
    may_diverge = True

    def __init__(self, block: Block, options: HamiltonianOptions, kind: str, target: float = 0.8) -> None:
        self.block = block
        self.space, self.scales = options.prepare(block, kind, target, -1 / 4, options.metric)
        if self.scales.moves_with_block:
            raise block.refuse(f"the step_size and cov of {kind} must not depend on the block itself")
        self.divergences = Divergences(block, block.integer(options.patience, "patience", 100))
        self.adapters = self.scales.adapters
        if self.space.is_everything:
            self.energy = EnergyRecord(int(block.context.graph.allocate(())))

    def record_energy(self, site: Site, energy: Value) -> None:
        if self.energy is not None:
            site.code.state[self.energy.slot] = energy

    def charge(self, site: Site, steps: Value) -> None:
        """Count the work of the mass matrix in so many steps."""
        if self.scales.mass_matrix is not None:
            site.code.state[OPS_SLOT] += steps.to("real") * self.scales.mass_matrix.step_cost(site)

    def frozen_options(self, tuning: Tuning) -> dict[str, Any] | None:
        return self.scales.frozen_options(tuning)

    def describe(self) -> str:
        return self.scales.describe()


def leapfrog(visit: Visit, scale_matrix: ScaleMatrix, point: Vector, momentum: Vector, force: Vector) -> Value:
    """One step, in place. The scale matrix holds the step size and the mass matrix, so the momentum is N(0, I).

    `force` is the scaled gradient at `point`, before and after.
    """
    if not scale_matrix.is_diagonal:
        step = scale_matrix.apply(momentum.fill(lambda i: fma(force[i], 0.5, momentum[i])))
        density = visit.move(point.fill(lambda i: point[i] + step[i]))
        pull = scale_matrix.transposed(visit.gradient)
        for i in point.code.each(point.size):
            force[i] = pull[i]
            momentum[i] = fma(pull[i], 0.5, momentum[i])
        return density
    # A large block is bound by memory, so each half is one pass over it.
    for i in point.code.each(point.size):
        momentum[i] = fma(force[i], 0.5, momentum[i])
        point[i] = fma(momentum[i], scale_matrix.scale(i), point[i])
    density = visit.move(point)
    for i in point.code.each(point.size):
        force[i] = visit.gradient[i] * scale_matrix.scale(i)
        momentum[i] = fma(force[i], 0.5, momentum[i])
    return density

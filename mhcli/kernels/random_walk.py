import math
from typing import Any

from mhcli.adaptation.adapter import Tuning
from mhcli.adaptation.coordinate_steps import CoordinateSteps
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import Candidate, LocationScale
from mhcli.codegen.tables import real_at
from mhcli.jit import random
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, floor, where
from mhcli.kernels.base import Proposal
from mhcli.kernels.shared.scales import NoiseOptions, Scales, walk_target


class RandomWalk(Proposal):
    """Random-walk Metropolis (Metropolis et al., 1953): x + scale × noise.
    With no size given, it learns the covariance during burn-in (Haario, Saksman and Tamminen, 2001).
    """

    Options = NoiseOptions
    acceptance_range = (0.1, 0.8)

    def __init__(self, block: Block, options: NoiseOptions) -> None:
        self.block = block
        tuned = options.is_tuned(block, given=options.scale is not None or options.cov is not None)
        self.space = space = Space(block, options.view(tuned, block.has_circles))
        self.noise = options.make_noise(block)
        target = options.target(block, walk_target(space.size)) if tuned else None
        self.scales = Scales(space, options.scale, options.cov, target, natural=2.38 / math.sqrt(space.size))
        self.symmetric, self.has_density = not self.scales.moves_with_block, not space.is_integer.any()
        if not self.symmetric and not self.has_density:
            raise block.refuse("the size of an integer step cannot depend on the block itself", "scale")
        self.adapters, matrix, step_size = self.scales.adapters, self.scales.mass_matrix, self.scales.step_size
        self.steps = CoordinateSteps(matrix, step_size, walk_target(1)) if matrix and step_size else self.scales

    def step(self, site: Site) -> None:
        if not self.symmetric:  # The scale depends on the state, so the move needs a Hastings ratio.
            super().step(site)
            return
        visit = Visit(self.space, site)
        noise = self.noise.draw(site.code.vector(self.space.size))
        jump = self._rounded(self.steps.scaled(site, noise))
        candidate = jump.fill(lambda i: visit.here[i] + jump[i])
        accept_prob = visit.decide(candidate, visit.move(candidate))
        self.learn(visit, accept_prob)

    def at(self, visit: Visit, point: Vector) -> Candidate:
        return LocationScale(point, self.scales.scale_matrix(visit.site), self.noise)

    def _rounded(self, step: Vector) -> Vector:
        """Integer steps that are still symmetric. A lone integer always moves; one of several may stay."""
        code, is_integer = step.code, self.space.is_integer
        if step.size == 1 and is_integer[0]:
            step[0] = where(step[0] < 0, floor(step[0]), -floor(-step[0]))
        elif is_integer.any():
            step.fill(lambda i: where(real_at(code, is_integer, i) > 0, floor(step[i] + random.uniform(code)), step[i]))
        return step

    def learn(self, visit: Visit, accept_prob: Value) -> None:
        self.steps.learn(visit.site, accept_prob)

    def frozen_options(self, tuning: Tuning) -> dict[str, Any] | None:
        return self.scales.frozen_options(tuning)

    def describe(self) -> str:
        return self.scales.describe()

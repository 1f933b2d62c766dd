import math
from typing import Any, Literal

import numpy as np
from pydantic import Field

from mhcli.adaptation.adapter import Tuning, present
from mhcli.adaptation.step_size import StepSize
from mhcli.blocks.block import Block, Computed
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import Candidate, LocationScale
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value
from mhcli.kernels.base import Numeric, Proposal
from mhcli.kernels.shared.scales import NoiseOptions, Scales, times_given, walk_target
from mhcli.kernels.shared.warmup_walk import WarmupWalk


class AutoregressiveOptions(NoiseOptions):
    center: Numeric = Field(0, description="The point that the state is pulled to, or reflected in.")
    matrix: Numeric = Field(description="A matrix, its diagonal, or one number. -1 reflects.")
    space: Literal["declared"] | None = Field(None, description="It always acts on the variables as declared.")


class Autoregressive(Proposal):
    """An autoregressive chain (Tierney, 1994): center + matrix (x − center) + noise. A matrix of -1 reflects."""

    Options = AutoregressiveOptions

    def __init__(self, block: Block, options: AutoregressiveOptions) -> None:
        self.block, self.noise, self._written = block, options.make_noise(block), options.scale
        block.require_continuous("autoregressive")
        block.require_as_declared()
        given = options.scale is not None or options.cov is not None
        tuned = options.is_tuned(block, given)
        self.space = Space(block, "declared")
        self.scales = Scales(self.space, options.scale, options.cov, None)
        # Tuning starts from a size that is given, unless it follows the state or the mode, and learns the covariance.
        self.walk = WarmupWalk(block, "declared") if tuned and self.scales.is_fixed else None
        if self.walk:
            self.space = self.walk.space
            if given:
                self.walk.mass_matrix.start_from(self.scales.fixed_factor())
        if self.space.size != block.size:
            raise block.refuse("autoregressive cannot move a simplex or a symmetric matrix", hint="Use random_walk.")
        self.centre = Computed(block, block.spread(block.read(options.center, "center"), "center"))
        matrix = block.read(options.matrix, "matrix")
        self.dense = matrix.shape == (block.size, block.size) and block.size > 1
        node = block.square(matrix, "matrix") if self.dense else block.spread(matrix, "matrix")
        self.matrix = Computed(block, node)
        self.step_size = StepSize(block, options.target(block, walk_target(block.size))) if tuned else None
        self.adapters = present(*(self.walk or self.scales).adapters, self.step_size)
        if self.step_size is not None:
            # Too little noise is rejected too, as the way back becomes unlikely; so tuning must not go on shrinking it.
            pulls = np.abs(np.linalg.eigvals(node.array) if self.dense else node.array) if node.is_data else np.zeros(1)
            self.step_size.least = max(math.sqrt(max(1 - float(pulls.min()) ** 2, 0)), 1e-2)
            self.step_size.most = 1e3

    def at(self, visit: Visit, point: Vector) -> Candidate:
        site, size = visit.site, point.size
        centre, matrix = self.centre(site), self.matrix(site)
        offset = point.copy().fill(lambda i: point[i] - centre[i])

        def pulled(i: Operand) -> Value:
            return centre[i] + (matrix.part(i * size, size).dot(offset) if self.dense else matrix[i] * offset[i])

        factor = 1.0 if self.step_size is None else self.step_size.value(site)
        scale_matrix = (self.walk.mass_matrix if self.walk else self.scales).scale_matrix(site, factor)
        return LocationScale(visit.code.vector(size).fill(pulled), scale_matrix, self.noise)

    def step(self, site: Site) -> None:
        if self.walk:
            self.walk.step(site)
        super().step(site)

    def learn(self, visit: Visit, accept_prob: Value) -> None:
        if self.step_size is not None:
            self.step_size.learn(visit.site, accept_prob)

    def frozen_options(self, tuning: Tuning) -> dict[str, Any] | None:
        if self.step_size is None:
            return {}
        if self.walk is None:
            return times_given("scale", self.step_size.final(tuning), self.scales.scale, self._written)
        found = self.walk.mass_matrix.as_options(tuning, "scale", self.step_size.final(tuning))
        # The mass matrix has taken the place of a covariance that was given.
        return found and ({"cov": None} if self.scales.chol else {}) | found

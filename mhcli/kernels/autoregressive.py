import math
from typing import Literal

import numpy as np
from pydantic import Field

from mhcli.adaptation.step_size import StepSize
from mhcli.blocks.block import Block, Computed
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import Around, Candidate
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value
from mhcli.kernels.base import Numeric, Proposal
from mhcli.kernels.random_walk import Pilot
from mhcli.kernels.shared.scales import NoiseOptions, Sizes, walk_target


class AutoregressiveOptions(NoiseOptions):
    center: Numeric = Field(0, description="The point that the state is pulled to, or reflected in.")
    matrix: Numeric = Field(description="A matrix, its diagonal, or one number. -1 reflects.")
    space: Literal["declared"] | None = Field(None, description="It always acts on the variables as declared.")


class Autoregressive(Proposal):
    """center + matrix (x − center) + noise. With matrix: -1, it reflects the state."""

    Options = AutoregressiveOptions

    def __init__(self, block: Block, options: AutoregressiveOptions) -> None:
        self.block, self.noise = block, options.make_noise(block)
        block.require_continuous("autoregressive")
        block.require_as_declared()
        given = options.scale is not None or options.cov is not None
        tuned = options.is_tuned(block, given)
        self.pilot = None if given else Pilot(block, "declared")
        self.space = self.pilot.space if self.pilot else Space(block, "declared")
        if self.space.size != block.size:
            raise block.refuse("autoregressive cannot move a simplex or a symmetric matrix", hint="Use random_walk.")
        self.centre = Computed(block.context, block.spread(block.read(options.center, "center"), "center"))
        matrix = block.read(options.matrix, "matrix")
        self.dense = matrix.shape == (block.size, block.size) and block.size > 1
        node = block.square(matrix, "matrix") if self.dense else block.spread(matrix, "matrix")
        self.matrix = Computed(block.context, node)
        self.sizes = Sizes(self.space, options.scale, options.cov, None)
        self.size = StepSize(block, options.target(block, walk_target(block.size))) if tuned else None
        if self.size is not None:
            # Too little noise is rejected too, as the way back becomes unlikely; so tuning must not go on shrinking it.
            pulls = np.abs(np.linalg.eigvals(node.array) if self.dense else node.array) if node.is_data else np.zeros(1)
            self.size.least = max(math.sqrt(max(1 - float(pulls.min()) ** 2, 0)), 1e-2)
            self.size.most = 1e3

    def at(self, visit: Visit, point: Vector) -> Candidate:
        site, size = visit.site, point.size
        centre, matrix = self.centre(site), self.matrix(site)
        offset = point.copy().fill(lambda i: point[i] - centre[i])

        def pulled(i: Operand) -> Value:
            return centre[i] + (matrix.part(i * size, size).dot(offset) if self.dense else matrix[i] * offset[i])

        factor = 1.0 if self.size is None else self.size.value(site)
        stretch = self.pilot.metric.stretch(site, factor) if self.pilot else self.sizes.stretch(site, factor)
        return Around(visit.code.vector(size).fill(pulled), stretch, self.noise)

    def step(self, site: Site) -> None:
        if self.pilot:
            self.pilot.step(site)
        super().step(site)

    def learn(self, visit: Visit, chance: Value) -> None:
        if self.size is not None:
            self.size.learn(visit.site, chance)

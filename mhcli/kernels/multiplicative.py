import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field

from mhcli.adaptation.adapter import Tuning
from mhcli.adaptation.step_size import StepSize
from mhcli.blocks.block import Block, Computed
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.location_scale import Candidate, LocationScale, ScaleMatrix, total
from mhcli.blocks.support import plain_bounds
from mhcli.jit import maths
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, where
from mhcli.kernels.base import Numeric, Proposal
from mhcli.kernels.shared.scales import ShapeOptions, per_coordinate, times_given, walk_target


class MultiplicativeOptions(ShapeOptions):
    scale: Numeric = Field(None, description="Multiplies the noise, to give the log of the factor.")
    space: Literal["declared"] | None = Field(None, description="It always acts on the variables as declared.")


@dataclass
class _Scaled:
    origin: Vector
    logs: LocationScale

    def draw(self) -> Vector:
        logs = self.logs.draw()
        return logs.copy().fill(lambda i: self.origin[i] * maths.exp(logs[i]))

    def log_density(self, point: Vector) -> Value:
        logs = point.copy().fill(lambda i: maths.log(point[i] / self.origin[i]))
        density = self.logs.log_density(logs) - total(point, lambda each: maths.log(abs(each)))
        return where(density.is_nan(), -math.inf, density)


class Multiplicative(Proposal):
    """A multiplicative walk (Sherlock, Fearnhead and Roberts, 2010): x × exp(scale × noise), which keeps its sign."""

    Options = MultiplicativeOptions
    acceptance_range = (0.1, 0.8)

    def __init__(self, block: Block, options: MultiplicativeOptions) -> None:
        self.block, self.space = block, Space(block, "declared")
        block.require_continuous("multiplicative")
        block.require_as_declared()
        scale = 2.38 / math.sqrt(self.space.size) if options.scale is None else options.scale
        self.noise, self._written = options.make_noise(block), scale
        self.scale = Computed(block, per_coordinate(self.space, scale, "scale"))
        tuned = options.is_tuned(block, given=options.scale is not None)
        self.step_size = StepSize(block, options.target(block, walk_target(self.space.size))) if tuned else None
        if self.step_size is not None:
            # The bound is on the step itself, however small the scale that tuning starts from.
            least_given = float(self.scale.node.table.min()) if self.scale.node.is_data else 1.0
            self.step_size.most, self.adapters = 100.0 / least_given, [self.step_size]

    def at(self, visit: Visit, point: Vector) -> Candidate:
        factor = 1.0 if self.step_size is None else self.step_size.value(visit.site)
        scale_matrix = ScaleMatrix(factor, self.scale(visit.site))
        return _Scaled(
            point, LocationScale(visit.code.vector(point.size).fill(lambda _: 0.0), scale_matrix, self.noise)
        )

    def learn(self, visit: Visit, accept_prob: Value) -> None:
        if self.step_size is not None:
            self.step_size.learn(visit.site, accept_prob)

    def frozen_options(self, tuning: Tuning) -> dict[str, Any] | None:
        if self.step_size is None:
            return {}
        return times_given("scale", self.step_size.final(tuning), self.scale, self._written)

    def unreachable(self) -> dict[int, str]:
        lower, upper = plain_bounds(self.block)
        signed = self.block.table[(lower < 0) & (upper > 0)]
        return dict.fromkeys(np.ravel(signed).tolist(), "multiplicative never changes a sign, and it may have either")

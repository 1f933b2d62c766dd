from typing import Any

from mhcli.adaptation.adapter import Tuning
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Visit
from mhcli.blocks.location_scale import Candidate, LocationScale, Noise
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, fma
from mhcli.kernels.base import Proposal
from mhcli.kernels.shared.hamiltonian import GradientOptions


class Mala(Proposal):
    """The Metropolis-adjusted Langevin algorithm (Roberts and Tweedie, 1996): x + σ²/2 ∇log π + σ × normal."""

    Options = GradientOptions
    acceptance_range = (0.2, 0.95)

    def __init__(self, block: Block, options: GradientOptions) -> None:
        self.block = block
        self.space, self.scales = options.prepare(block, "mala", target=0.574, power=-1 / 6)
        self.adapters = self.scales.adapters

    def at(self, visit: Visit, point: Vector) -> Candidate:
        scale_matrix = self.scales.scale_matrix(visit.site)
        drift = scale_matrix.apply(scale_matrix.transposed(visit.gradient))
        return LocationScale(drift.fill(lambda i: fma(drift[i], 0.5, point[i])), scale_matrix, Noise())

    def learn(self, visit: Visit, accept_prob: Value) -> None:
        self.scales.learn(visit.site, accept_prob)

    def frozen_options(self, tuning: Tuning) -> dict[str, Any] | None:
        return self.scales.frozen_options(tuning)

    def describe(self) -> str:
        return self.scales.describe()

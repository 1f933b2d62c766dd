from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Visit
from mhcli.blocks.location_scale import Around, Candidate, Noise
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, fma
from mhcli.kernels.base import Proposal
from mhcli.kernels.shared.hamiltonian import GradientOptions


class Mala(Proposal):
    """Langevin's proposal: x + σ²/2 ∇log π + σ × normal."""

    Options = GradientOptions
    acceptance_range = (0.2, 0.95)

    def __init__(self, block: Block, options: GradientOptions) -> None:
        self.block = block
        self.space, self.sizes = options.prepare(block, "mala", target=0.574, power=-1 / 6)

    def at(self, visit: Visit, point: Vector) -> Candidate:
        stretch = self.sizes.stretch(visit.site)
        drift = stretch.apply(stretch.transposed(visit.slope))
        return Around(drift.fill(lambda i: fma(drift[i], 0.5, point[i])), stretch, Noise())

    def learn(self, visit: Visit, chance: Value) -> None:
        if self.sizes.step is not None:
            self.sizes.step.learn(visit.site, chance)

    def describe(self) -> str:
        return f"{'tuned' if self.sizes.step else 'fixed size'}, {self.space.view}"

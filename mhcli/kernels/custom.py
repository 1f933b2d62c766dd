from pydantic import Field

from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.location_scale import Candidate
from mhcli.jit.memory import Vector
from mhcli.kernels.base import Options, Proposal
from mhcli.kernels.shared.sources import Source, Written


class CustomOptions(Options):
    source: Source = Field(alias="from", description="A distribution of the current state, or a mapping of them.")


class Custom(Proposal):
    """Metropolis-Hastings (Hastings, 1970) with any distribution of the current state, grad(x) included.
    A correct full conditional shows acceptance 1.
    """

    Options = CustomOptions
    acceptance_range = (0.02, 1.0)

    def __init__(self, block: Block, options: CustomOptions) -> None:
        self.block, self.space, self.written = block, Space(block, "raw"), Written(block, options.source)
        self.independent = self.written.independent

    def at(self, visit: Visit, point: Vector) -> Candidate:
        return self.written.at(visit.site)

    def unreachable(self) -> dict[int, str]:
        return self.written.unreachable()

from pydantic import Field

from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Visit
from mhcli.blocks.location_scale import Candidate, LocationScale, Noise, ScaleMatrix
from mhcli.blocks.newton import NewtonSearch, newton_space
from mhcli.jit.memory import Vector
from mhcli.kernels.base import Numeric, Proposal, SpaceOptions


class NewtonOptions(SpaceOptions):
    steps: Numeric = Field(3, description="The most Newton steps taken from the current state.")
    df: Numeric = Field(8, description="The degrees of freedom of the candidate, a multivariate t.")


class Newton(Proposal):
    """A tailored proposal (Chib, Greenberg and Winkelmann, 1998): a t around where a few Newton steps end."""

    Options = NewtonOptions
    acceptance_range = (0.05, 1.0)

    def __init__(self, block: Block, options: NewtonOptions) -> None:
        self.block, self.space = block, newton_space(block, options.space or "unconstrained", "newton")
        self.steps = block.integer(options.steps, "steps", 1000)
        self.noise = Noise("mvstudent_t", block.number(options.df, "df"))

    def at(self, visit: Visit, point: Vector) -> Candidate:
        search = NewtonSearch(visit, point, self.steps)
        visit.move(point)
        return LocationScale(search.mode, ScaleMatrix(lower=search.chol, inverted=True), self.noise)

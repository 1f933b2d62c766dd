"""What the kernels that follow the gradient share."""

from pydantic import Field

from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, fma
from mhcli.kernels.base import Numeric, TunedOptions
from mhcli.kernels.block import Block
from mhcli.kernels.candidates import Stretch
from mhcli.kernels.sizes import Sizes
from mhcli.kernels.space import Space, Visit

# An energy error beyond this means that the integrator has left the target behind.
DIVERGENCE = 1000.0


class GradientOptions(TunedOptions):
    step_size: Numeric = Field(None, description="The size of one step.")
    cov: Numeric = Field(None, description="The covariance that shapes the steps (the inverse mass), or 'laplace'.")

    def prepare(self, block: Block, kind: str, target: float, power: float) -> tuple[Space, Sizes]:
        """On a standard normal in d dimensions, the best step is about d to the `power`."""
        tuned = self.is_tuned(block, given=self.step_size is not None)
        space = Space(block, self.view(bool(self.adapt) or (tuned and self.cov is None)), sloped=True)
        space.require_gradient(kind)
        aim = self.target(block, target) if tuned else None
        return space, Sizes(space, self.step_size, self.cov, aim, name="step_size", natural=space.size**power)


def leapfrog(visit: Visit, stretch: Stretch, point: Vector, momentum: Vector, force: Vector) -> Value:
    """One step, in place. The stretch includes the step size, so the momentum is standard normal.

    `force` is the stretched gradient at `point`, before and after.
    """
    momentum.fill(lambda i: fma(force[i], 0.5, momentum[i]))
    step = stretch.apply(momentum)
    density = visit.move(point.fill(lambda i: point[i] + step[i]))
    force.assign(stretch.transposed(visit.slope))
    momentum.fill(lambda i: fma(force[i], 0.5, momentum[i]))
    return density


def count_divergence(block: Block, visit: Visit, diverged: Value) -> None:
    block.count(visit.site, "divergences", diverged)
    visit.code.state[block.context.divergent] += diverged


def require_fixed_mass(block: Block, sizes: Sizes, kind: str) -> None:
    if sizes.moves_with_block:
        raise block.refuse(f"the step_size and cov of {kind} must not depend on the block itself")

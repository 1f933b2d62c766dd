"""The kernels, and all that a kernel from another package needs."""

from mhcli.adaptation import step_size
from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.location_scale import Candidate
from mhcli.jit import maths, random
from mhcli.kernels.base import Kernel, Numeric, Options, Proposal

__all__ = [
    "Block",
    "Candidate",
    "Kernel",
    "Numeric",
    "Options",
    "Proposal",
    "Space",
    "StepSize",
    "Visit",
    "maths",
    "random",
]


class StepSize(step_size.StepSize):
    """A plug-in lists no adapters: to make one of these in its `__init__` is enough to have it tuned."""

    def __init__(self, block: Block, target: float, initial: Array | float = 1.0, count: int = 1) -> None:
        super().__init__(block, target, initial, count)
        block.step_sizes.append(self)

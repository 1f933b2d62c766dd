"""The kernels, and all that a kernel from another package needs."""

from mhcli.adaptation.step_size import StepSize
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

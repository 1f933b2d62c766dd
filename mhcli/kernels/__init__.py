"""The kernels, and all that a kernel from another package needs."""

from mhcli.jit import maths, random
from mhcli.kernels.base import Kernel, Numeric, Options, Proposal
from mhcli.kernels.block import Block
from mhcli.kernels.candidates import Candidate
from mhcli.kernels.space import Space, Visit
from mhcli.kernels.tuning import StepSize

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

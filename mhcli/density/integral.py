"""What enumeration and quadrature both give."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from mhcli.arrays import Array


@dataclass
class Integral:
    """A moment that does not exist is NaN."""

    log_evidence: float
    means: Array
    sds: Array
    # Of the log evidence; and of each element's mean and sd, whichever is larger, as a share of its sd.
    error: float
    errors: Array
    evaluations: int
    # Batches of the tracked elements' values and of weights, which together stand for the normalised target.
    weighted: Callable[[], Iterator[tuple[Array, Array]]]
    warnings: list[str] = field(default_factory=list)

"""The ways to fold many numbers into one."""

import math
from typing import Literal

import numpy as np

from mhcli.arrays import Array

Fold = Literal["sum", "prod", "max"]
# The elementwise operation of each, its NumPy form, and its value on no elements.
PAIRWISE = {"sum": "add", "prod": "mul", "max": "maximum"}
UFUNCS = {"sum": np.add, "prod": np.multiply, "max": np.maximum}
EMPTY = {"sum": 0.0, "prod": 1.0, "max": -math.inf}


def fold_runs(op: Fold, values: Array, counts: Array) -> Array:
    """Fold consecutive runs, of these lengths, along the first axis."""
    result = np.full((len(counts), *values.shape[1:]), EMPTY[op])
    if values.size:
        with np.errstate(all="ignore"):
            result[counts > 0] = UFUNCS[op].reduceat(values, (np.cumsum(counts) - counts)[counts > 0], axis=0)
    return result

"""What the coordinates of a model stand for, and which of its elements are reported."""

import math
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.context import Context
from mhcli.blocks.support import declared_bounds
from mhcli.draws.elements import element_names
from mhcli.errors import InputError
from mhcli.model.model import Model
from mhcli.sampling.outputs import Outputs

# Nearer to a bound than this share of its size, or than the tiny distance, doubles describe a density poorly.
_ROUNDING, _TINY = 1e-13, 1e-130


class Axes:
    """Each coordinate's parameter and its declared bounds. A parameter with listed values is its rank in the list."""

    def __init__(self, model: Model, unconstrained: bool = True) -> None:
        if not len(model.parameters):
            hint = "Declare one with ~. A name on the left of ~ that is in the data is observed."
            raise InputError("the target has no parameter", model.loaded.place("target"), hint)
        self.model = model
        self.slots = model.parameters[~np.isin(model.parameters, _redundant(model))]
        whole = model.is_discrete(self.slots)
        self.discrete, self.continuous = np.flatnonzero(whole), np.flatnonzero(~whole)
        self.lower, self.upper = declared_bounds(model, self.slots)
        self.structured, self.transformed = np.zeros(len(whole), bool), np.zeros(len(whole), bool)
        for position, factor in enumerate(model.priors):
            assert factor.distribution is not None
            own = model.declared_by[self.slots, 0] == position
            self.structured[own] = factor.distribution.structure is not None
            self.transformed[own] = not all(end.is_data for end in factor.bounds)
            if (values := factor.distribution.values) is not None:
                self.lower[own], self.upper[own] = 0, len(values) - 1
        self.transformed |= self.structured | np.isfinite(self.lower) | np.isfinite(self.upper)
        self.transformed &= ~whole & unconstrained

    def name(self, axis: int) -> str:
        return self.model.element_at(int(self.slots[axis]))

    def trusted_range(self) -> tuple[Array, Array]:
        """The values of each coordinate beyond which rounding begins to put its parameter on a bound or at infinity."""
        far = np.where(self.transformed, -math.log(_TINY), math.inf)
        low, high = -far, far.copy()
        for axis in np.flatnonzero(self.transformed & ~self.structured):
            ends = [end for end in (self.lower[axis], self.upper[axis]) if math.isfinite(end)]
            width = ends[1] - ends[0] if len(ends) == 2 else 1.0
            gaps = [math.log(max(abs(end) * _ROUNDING / width, _TINY)) for end in ends]
            low[axis] = gaps[0] if gaps else low[axis]
            high[axis] = -gaps[1] if len(gaps) == 2 else high[axis]
        return low, high


def _redundant(model: Model) -> Array:
    """The slots that have no coordinate: the last share of a simplex, and the upper half of a symmetric matrix."""
    found = [np.zeros(0, np.int64)]
    for factor in model.priors:
        assert factor.distribution is not None and factor.slots is not None
        if (structure := factor.distribution.structure) in ("simplex", "composition"):
            found.append(factor.slots[:, -1])
        elif structure:
            above = ~np.tri(factor.distribution.event_shape[0], k=-1 if structure == "correlation" else 0, dtype=bool)
            found.append(factor.slots[:, above.ravel()].ravel())
    return np.concatenate(found)


class Elements(NamedTuple):
    names: list[str]
    slots: Array


def kept_elements(model: Model) -> Elements:
    """The elements that a run would store, under the names that its summary gives them."""
    kept = Outputs(Context(model)).variables
    names = [name for each in kept for name in element_names(each.name, each.slots.shape, each.labels)]
    return Elements(names, np.concatenate([np.ravel(each.slots) for each in kept]))

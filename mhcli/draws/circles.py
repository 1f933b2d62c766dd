"""Elements that lie on a circle, laid out on a line so that their mean direction is in the middle."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array, circular_mean
from mhcli.draws.elements import Element
from mhcli.draws.value import Draws


class Circle(NamedTuple):
    lower: float
    upper: float

    @property
    def period(self) -> float:
        return self.upper - self.lower

    def centre(self, values: Array, weights: Array | None = None) -> float:
        """The mean direction, between the ends."""
        is_known = np.isfinite(values) & (True if weights is None else weights > 0)
        if not is_known.any():
            return self.lower
        own = None if weights is None else weights[is_known]
        return self.lower + float(
            circular_mean(values[is_known][None] - self.lower, np.array([self.period]), own)[0][0]
        )

    def about(self, centre: float, values: Array) -> Array:
        """The same places, within half a turn of the centre."""
        return np.asarray(values - self.period * np.rint((values - centre) / self.period))

    def sd(self, shortfall: float) -> float:
        """From how far the mean cosine about the mean direction is below 1."""
        with np.errstate(all="ignore"):
            return float(np.sqrt(-2 * np.log1p(-min(shortfall, 1.0))) * self.period / (2 * np.pi))

    def shortfalls(self, centre: float, values: Array) -> Array:
        return np.asarray(2 * np.sin((values - centre) * (np.pi / self.period)) ** 2)


def circles_of(draws: Draws, elements: Sequence[Element]) -> dict[int, Circle]:
    """By position among the elements."""
    if not (recorded := draws.meta.get("circular")):
        return {}
    known = {(name, int(index)): Circle(*ends) for name, own in recorded.items() for index, *ends in own}
    return {row: known[each[1:]] for row, each in enumerate(elements) if each[1:] in known}

"""How observed values are drawn. A censored one is known only to lie between a `lower` and an `upper` end."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, FuncFormatter

from mhcli.arrays import Array
from mhcli.plots.panel import LARGEST

# A range this many times that of the middle 80% would leave most values in a corner.
_LONG_TAILED = 4.5
_MOST_MARKS, _TICKS = 4000, 7


class Stretch(NamedTuple):
    """An axis that is linear within about `width` of its centre, and logarithmic beyond; plain for a width of 0."""

    centre: float = 0.0
    width: float = 0.0

    @staticmethod
    def suiting(values: Array, reach: Sequence[float] | Array = ()) -> "Stretch":
        """For these values, on an axis that must `reach` some others too."""
        values = values[np.abs(values) < LARGEST]
        if len(values) < 10:
            return Stretch()
        low, first, middle, third, high = np.quantile(values, [0.1, 0.25, 0.5, 0.75, 0.9])
        every = np.append(values, [each for each in reach if abs(each) < LARGEST])
        if np.ptp(every) <= _LONG_TAILED * (high - low) or low == high:
            return Stretch()
        if every.min() >= 0 and every.min() < 3 * (middle - every.min()) + (middle == 0):
            return Stretch(0.0, float(np.quantile(values[values > 0], 0.25)))
        return Stretch(float(middle), float(third - first) or float(high - low))

    def forward(self, values: Any) -> Array:
        return np.asarray(np.arcsinh((np.asarray(values) - self.centre) / self.width) if self.width else values)

    def back(self, places: Any) -> Array:
        return np.asarray(self.centre + self.width * np.sinh(places) if self.width else places)

    def apply(self, axes: Axes, side: str, low: float, high: float, is_integer: bool = False) -> None:
        """Give the "x" or the "y" axis this scale, and room for a range."""
        axis: Axis = getattr(axes, f"{side}axis")
        start, end = self.forward([low, high])
        margin = 0.04 * (end - start) or 0.5
        if self.width:
            getattr(axes, f"set_{side}scale")("function", functions=(self.forward, self.back))
            axis.set_major_locator(FixedLocator(self._ticks(np.linspace(start, end, _TICKS), is_integer)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:zg}".replace("-", "\N{MINUS SIGN}")))
        elif is_integer:
            axes.locator_params(side, integer=True)  # type: ignore[arg-type]
        getattr(axes, f"set_{side}lim")(*self.back(np.array([start - margin, end + margin])))

    def _ticks(self, places: Array, is_integer: bool) -> list[float]:
        """Near each place, the number with the fewest digits."""
        room, ticks = (places[1] - places[0]) / 4, []
        for low, near, high in zip(*(self.back(places + shift) for shift in (-room, 0, room)), strict=True):
            top = np.ceil(np.log10(max(abs(low), abs(high)))) + 1
            units = (each * 10.0 ** (top - power) for power in range(17) for each in (1, 0.5, 0.2, 0.1))
            rounded = (np.round(near / unit) * unit for unit in units if unit >= 1 or not is_integer)
            ticks.append(float(next((each for each in rounded if low <= each <= high), np.round(near))))
        return sorted(set(ticks))


def evenly(count: int, most: int) -> Array:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def recorded(lower: Array, upper: Array) -> Array:
    return np.asarray(np.where(np.isfinite(upper), upper, lower))


def mark_values(axes: Axes, x: Array, lower: Array, upper: Array, colour: Any, alpha: float = 1.0) -> None:
    """A dot for each exact value, and a triangle at each bound that points to where the value lies."""
    chosen = np.random.default_rng(0).permutation(len(x))[:_MOST_MARKS]
    x, lower, upper, size = x[chosen], lower[chosen], upper[chosen], 3.4 if len(x) < 300 else 2.4
    style: dict[str, Any] = {"color": colour, "alpha": alpha, "linestyle": "", "zorder": 2.2}
    if (is_exact := lower == upper).any():
        axes.plot(x[is_exact], lower[is_exact], marker="o", ms=size, mew=0, label="data", **style)
    for ends, marker, sort in ((lower, "^", "at least"), (upper, "v", "at most")):
        if (known := ~is_exact & np.isfinite(ends)).any():
            label = f"censored: {sort}"
            axes.plot(x[known], ends[known], marker=marker, mfc="none", ms=size + 1, mew=0.7, label=label, **style)


def bins_of(x: Array, most: int = 10, fewest_each: int = 12) -> Array:
    """A number for each value, from 0: the bins hold about as many each, and never part equal values."""
    distinct, codes = np.unique(x, return_inverse=True)
    count = int(np.clip(len(x) // fewest_each, min(3, len(x)), most))
    if len(distinct) <= count:
        return codes
    sizes = np.bincount(codes)
    middles = (sizes.cumsum() - sizes / 2) / len(x)
    return np.unique((middles * count).astype(np.int64), return_inverse=True)[1][codes]


def bin_means(bins: Array, values: Array) -> Array:
    return np.bincount(bins, values) / np.bincount(bins)

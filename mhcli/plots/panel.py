"""What one element's plot is drawn from, and the look that all plots share."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhcli.arrays import Array
from mhcli.diagnostics.ranks import quantile, shortest_interval

INK = "#24292f"
MAIN = "#2a6fb0"
PALE = "#c6dcef"
ACCENT = "#d55e00"
# Okabe and Ito's colours, which colour-blind readers can tell apart, with two of them darkened for white paper.
CHAIN_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8a8000", "#555555")

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8c959f",
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.use_mathtext": False,
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.3,
    "figure.labelsize": 9,
    "svg.hashsalt": "mhcli",
    "agg.path.chunksize": 2000,
}
_UNDATED: dict[str, dict[str, Any]] = {"png": {"Software": None}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


@dataclass(frozen=True)
class Curve:
    """A known density to draw over an element's draws or, for a discrete element, its probabilities."""

    x: Array
    density: Array
    label: str = "exact"


@dataclass
class Panel:
    name: str
    values: Array
    """(chains, draws), with NaN for whatever cannot be drawn."""
    weights: Array
    """(chains, draws), 0 where the value is NaN."""
    chain_numbers: Array
    draw_numbers: Array
    shown_chains: Array
    """The rows that get a line of their own."""
    prob: float
    curve: Curve | None = None

    @cached_property
    def distribution(self) -> tuple[Array, Array]:
        """The sorted values of all chains, and their probabilities."""
        kept = self.weights > 0
        order = np.argsort(self.values[kept])
        return self.values[kept][order], self.weights[kept][order] / self.weights.sum()

    @cached_property
    def _cumulative(self) -> Array:
        cumulative: Array = self.distribution[1].cumsum()[None]
        return cumulative

    def quantile(self, probability: float) -> float:
        return float(quantile(self.distribution[0][None], probability, self._cumulative)[0])

    def hpd(self) -> tuple[float, float]:
        low, high = shortest_interval(self.distribution[0][None], self.prob, self._cumulative)
        return float(low[0]), float(high[0])

    @cached_property
    def bulk(self) -> tuple[float, float]:
        """A range that shows the shape, and that far outliers do not stretch."""
        low, high = self.quantile(0.001), self.quantile(0.999)
        lower, upper = self.quantile(0.1), self.quantile(0.9)
        if lower < upper:
            low, high = max(low, lower - 3 * (upper - lower)), min(high, upper + 3 * (upper - lower))
        if low == high:
            low, high = self.distribution[0][[0, -1]]
        margin = max(0.5 * (low == high), 64 * np.spacing(max(abs(low), abs(high))) - (high - low) / 2, 0)
        return float(low - margin), float(high + margin)

    @cached_property
    def levels(self) -> Array | None:
        """The distinct values of a discrete element."""
        ordered = self.distribution[0]
        distinct = ordered[np.concatenate(([True], ordered[1:] != ordered[:-1]))]
        is_integer = np.array_equal(distinct, np.rint(distinct)) and abs(distinct).max() < 1e9
        return distinct if len(distinct) <= (100 if is_integer else min(12, len(ordered) // 20 + 1)) else None

    def chain_styles(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for row, colour in zip(self.shown_chains.tolist(), CHAIN_COLOURS, strict=False):
            yield row, {"color": colour, "label": f"chain {self.chain_numbers[row]}"}


def say(axes: Axes, text: str) -> None:
    """Words in place of a plot that cannot be drawn."""
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes, color="#57606a")
    axes.set(xticks=[], yticks=[])


@contextmanager
def house_style() -> Iterator[None]:
    """Make and save figures inside this. Names from users' files are then never read as TeX."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


def image_bytes(figure: Figure, format: str, dpi: int = 120) -> bytes:
    """PNG, SVG or PDF, the same for the same draws."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=format, dpi=dpi, metadata=_UNDATED[format], facecolor="white")
    return buffer.getvalue()

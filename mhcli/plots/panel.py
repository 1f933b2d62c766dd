"""What one element's plot is drawn from, and the look that all plots share."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhcli.arrays import Array
from mhcli.diagnostics.ranks import quantile, shortest_interval
from mhcli.draws.circles import Circle
from mhcli.plots.fonts import add_fonts
from mhcli.text import printable, shortened

INK = "#24292f"
MAIN = "#2a6fb0"
PALE = "#c6dcef"
ACCENT = "#d55e00"
# Okabe and Ito's colours, which colour-blind readers can tell apart, with two of them darkened for white paper.
CHAIN_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8a8000", "#555555")

GREY = "#6e7781"
# Beyond this, differences overflow inside matplotlib.
LARGEST = 1e300
_LONGEST_TITLE = 32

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
    "text.color": INK,
    "axes.labelcolor": INK,
    "xtick.color": "#8c959f",
    "ytick.color": "#8c959f",
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "axes.formatter.use_mathtext": False,
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.3,
    "figure.labelsize": 9,
    "figure.constrained_layout.wspace": 0.04,
    "figure.constrained_layout.hspace": 0.04,
    "svg.hashsalt": "mhcli",
    "agg.path.chunksize": 2000,
}
_UNDATED: dict[str, dict[str, Any]] = {"png": {"Software": None}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


@dataclass(frozen=True)
class Curve:
    """A known density to draw over an element's draws or, for a discrete element, its probabilities."""

    x: Array
    density: Array
    is_discrete: bool = False
    # The range that shows its shape, where it reaches further than that.
    bulk: tuple[float, float] | None = None

    @property
    def span(self) -> tuple[float, float]:
        return self.bulk or (float(self.x[0]), float(self.x[-1]))

    def about(self, circle: Circle, centre: float) -> "Curve":
        order = np.argsort(x := circle.about(centre, self.x))
        return Curve(x[order], self.density[order], self.is_discrete)

    def draw(self, axes: Axes, label: str, colour: Any, dashes: str) -> None:
        marks: dict[str, Any] = {"linestyle": dashes}
        if self.is_discrete:
            marks = {"linestyle": "", "marker": "x" if dashes == ":" else "o", "markersize": 5}
        axes.plot(self.x, self.density, color=colour, label=label, linewidth=1.5, **marks)


@dataclass(frozen=True)
class Known:
    """What the model says of one element."""

    exact: Curve | None = None
    prior: Curve | None = None
    mean: float | None = None

    def about(self, circle: Circle, centre: float) -> "Known":
        """With its circle cut open opposite this centre."""
        mean = None if self.mean is None else float(circle.about(centre, np.array(self.mean)))
        return Known(
            self.exact and self.exact.about(circle, centre), self.prior and self.prior.about(circle, centre), mean
        )


@dataclass(frozen=True)
class Settings:
    prob: float = 0.95
    bandwidth: float | None = None
    log_x: bool = False
    # The iterations that `evolution` shows.
    at: Sequence[int] = ()
    # The values at which `density` draws a line.
    marks: Sequence[float] = ()
    # Whether `forest` and `series` put the elements in the order of their medians.
    sort: bool = False


class Snapshot(NamedTuple):
    """The chains at one iteration, or over a few."""

    label: str
    values: Array
    weights: Array


@dataclass
class Panel:
    element: str
    values: Array
    """(chains, draws), with NaN for whatever cannot be drawn."""
    weights: Array
    """(chains, draws), 0 where the value is NaN."""
    chain_numbers: Array
    draw_numbers: Array
    shown_chains: Array
    """The rows that get a line of their own."""
    settings: Settings = field(default_factory=Settings)
    known: Known = field(default_factory=Known)
    # The stored start and burn-in. With them, `draw_numbers` count iterations from the start.
    burn_in: "Panel | None" = None
    snapshots: Sequence[Snapshot] = ()
    # Which run it is of, among several.
    run: str = ""

    @property
    def name(self) -> str:
        return title(self.element)

    @staticmethod
    def of_sample(values: Array) -> "Panel":
        """Of equally likely values, for their range and their levels."""
        rows, unused = np.where(np.abs(values) < LARGEST, values, np.nan)[None], np.zeros(0)
        return Panel("", rows, np.isfinite(rows).astype(float), unused, unused, unused)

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
        low, high = shortest_interval(self.distribution[0][None], self.settings.prob, self._cumulative)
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
        # A chain that seldom moves has few values too.
        if not is_integer and (self.settings.bandwidth or (self.known.exact and not self.known.exact.is_discrete)):
            return None
        return distinct if len(distinct) <= (100 if is_integer else min(12, len(ordered) // 20 + 1)) else None

    def chain_styles(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for row, colour in zip(self.shown_chains.tolist(), CHAIN_COLOURS, strict=False):
            yield row, {"color": colour, "label": f"chain {self.chain_numbers[row]}"}


def title(name: str) -> str:
    return shortened(printable(name), _LONGEST_TITLE)


def run_colours(count: int) -> list[Any]:
    many = matplotlib.colormaps["turbo"](np.linspace(0.05, 0.95, count))
    return [*CHAIN_COLOURS[:count]] if count <= len(CHAIN_COLOURS) else [*many]


def say(axes: Axes, text: str) -> None:
    """Words in place of a plot that cannot be drawn."""
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes, color="#57606a")
    axes.set(xticks=[], yticks=[])


@contextmanager
def house_style() -> Iterator[None]:
    """Make and save figures inside this. Names from users' files are then never read as TeX."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


class Plot(Figure):
    """A figure that keeps the house style wherever it is saved, and that a notebook shows without pyplot."""

    def __init__(self, figsize: tuple[float, float] | None = None) -> None:
        super().__init__(figsize, layout="constrained")

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with house_style():
            add_fonts(self)
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return image_bytes(self, "png", dpi=100)


def image_bytes(figure: Figure, format: str, dpi: int = 120) -> bytes:
    """PNG, SVG or PDF, the same for the same draws."""
    with house_style():
        add_fonts(figure)
        Figure.savefig(
            figure, buffer := io.BytesIO(), format=format, dpi=dpi, metadata=_UNDATED[format], facecolor="white"
        )
    return buffer.getvalue()

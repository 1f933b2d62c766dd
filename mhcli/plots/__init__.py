"""Plots of draws, made with matplotlib and without a screen."""

from mhcli.plots.figures import KINDS, known_image, most_elements, plot_figure
from mhcli.plots.fonts import noting_boxes
from mhcli.plots.loading import Run
from mhcli.plots.panel import Curve, Known, Settings, image_bytes

__all__ = [
    "KINDS",
    "Curve",
    "Known",
    "Run",
    "Settings",
    "image_bytes",
    "known_image",
    "most_elements",
    "noting_boxes",
    "plot_figure",
]

"""Plots of draws, made with matplotlib and without a screen."""

from mhcli.plots.figures import KINDS, most_elements, plot_image
from mhcli.plots.panel import Curve

__all__ = ["KINDS", "Curve", "most_elements", "plot_image"]

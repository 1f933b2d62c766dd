"""Plots of draws, made with matplotlib and without a screen."""

from mhcli.analysis.plots.figures import KINDS, most_elements, plot_image
from mhcli.analysis.plots.panel import Curve

__all__ = ["KINDS", "Curve", "most_elements", "plot_image"]

"""Figures of a fitted model.

Each function draws on the Axes that it is given, or on a new one, and returns it. None changes
the global style.
"""

from qiv.outputs.plots.canvas import COLOURS as COLOURS
from qiv.outputs.plots.canvas import MAX_ROWS as MAX_ROWS
from qiv.outputs.plots.diagnostics import plot_g, plot_path, plot_residuals
from qiv.outputs.plots.discoveries import plot_discoveries
from qiv.outputs.plots.estimates import plot_intervals, plot_sensitivity
from qiv.outputs.plots.overlap import plot_overlap

__all__ = [
    "plot_intervals",
    "plot_overlap",
    "plot_discoveries",
    "plot_sensitivity",
    "plot_path",
    "plot_g",
    "plot_residuals",
]

__path__: list[str] = []  # so that released paths below this one can be forwarded

"""Residuals, and the fitted effect of the removed predictors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from qiv.model.options import PAPERS
from qiv.plots import canvas
from qiv.plots.canvas import COLOURS, GREY

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qiv.model.estimator import QIVRegressor


def plot_g(model: QIVRegressor, ax: Axes | None = None) -> Axes:
    """Draw ĝ, the fitted effect of the removed predictors, through the partial residuals y − Zθ̂.

    A single instrument is the horizontal axis. With several, as with the blanket, ĝ itself is,
    and the points should follow the diagonal.

    Parameters
    ----------
    model : QIVRegressor
        A fitted model.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib Axes
    """
    g, values = model.g_, model.instrument_values_
    ax = canvas.axes(ax)
    if values.shape[1] == 0 or np.ptp(g) == 0:
        return canvas.say(ax, "ĝ is constant: no removed predictor serves as an instrument.")
    is_curve = values.shape[1] == 1 and model.instrument in PAPERS
    index = values[:, 0] if is_curve else g
    order = np.argsort(index)
    canvas.scatter(ax, index, g + model.residuals_, color=GREY, label="rows")
    ax.plot(index[order], g[order], color=COLOURS[model.instrument], linewidth=2, label="ĝ")
    ax.set(
        xlabel="instrument V" if is_curve else "ĝ, the fitted effect of the removed predictors",
        ylabel="partial residual",
    )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def plot_residuals(model: QIVRegressor, ax: Axes | None = None) -> Axes:
    """Draw the residuals of the partially linear fit against its fitted values.

    A curve suggests that the model is not linear, and a funnel that the noise is not constant.
    With the blanket instrument both are cross-validated.

    Parameters
    ----------
    model : QIVRegressor
        A fitted model.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib Axes
    """
    fitted, residuals = model.fitted_, model.residuals_
    ax = canvas.axes(ax)
    canvas.scatter(ax, fitted, residuals, color=COLOURS[model.instrument])
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.set(xlabel="fitted value", ylabel="residual")
    return ax

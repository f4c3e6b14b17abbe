"""Each column's inclusion probability, and the findings that they add up to."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from qiv.outputs.plots import canvas
from qiv.outputs.plots.canvas import COLOURS, GREY, MAX_VECTOR_POINTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qiv.estimator import QIVRegressor

# A longer legend would be taller than the plot, so further findings are black and unnamed.
MAX_NAMED = 12
STYLES = [
    (COLOURS[name], marker)
    for marker in "os"
    for name in ("blanket", "refit", "exact", "method1", "gauss-dantzig", "method2")
]
# Up to this many columns are named on the axis.
MAX_TICKS = 20


def plot_discoveries(model: QIVRegressor, ax: Axes | None = None, fdr: float = 0.1) -> Axes:
    """Draw each candidate's own probability in the order of X, and mark the findings.

    A finding's members share a colour. For a group, a ring above its lead shows the probability
    that one of them matters.

    Parameters
    ----------
    model : QIVRegressor
        A fitted model.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.
    fdr : float
        As in `QIVRegressor.discoveries`.

    Returns
    -------
    matplotlib Axes
    """
    findings, own = model.discoveries(fdr), model.inclusion_probabilities()
    ax = canvas.axes(ax)
    if own.empty:
        return canvas.say(ax, "Every column is held fixed, so there is no candidate.")
    place = {name: k for k, name in enumerate(model.encoding_.input_names)}
    x = np.array([place[name] for name in own.index])
    ax.plot(x, own.to_numpy(), ".", color=GREY, rasterized=len(x) > MAX_VECTOR_POINTS)

    handles = []
    labels: list[str] = []
    for row, style in zip(findings.itertuples(), cycle(STYLES), strict=False):
        colour, marker = style if len(labels) < MAX_NAMED else ("black", "o")
        at, heights = [place[name] for name in row.members], row.member_probabilities
        (points,) = ax.plot(at, heights, marker, color=colour, markersize=5, zorder=3)
        if len(at) > 1:
            ax.vlines(at[0], heights[0], row.probability, color=colour, linewidth=0.8)
            ax.plot(at[0], row.probability, marker, color=colour, mfc="white", markersize=8)
        if len(labels) < MAX_NAMED:
            handles.append(points)
            others = f" and {len(at) - 1:,} more" if len(at) > 1 else ""
            labels.append(canvas.label(row.lead) + others)
    title = f"{'findings' if labels else 'no finding'} at FDR {100 * fdr:.10g}%"
    if len(findings) > MAX_NAMED:
        title += f"\n(the surest {MAX_NAMED} of {len(findings)})"
    canvas.legend_beside(ax, handles, labels, title)

    has_rings = any(len(members) > 1 for members in findings["members"])
    ax.set_ylim(-0.03, 1.05)
    ax.set_ylabel("probability (ring: of the group)" if has_rings else "probability")
    if len(x) > MAX_TICKS:
        ax.set_xlabel("column of X, counted from 0")
    else:
        names = [canvas.label(name) for name in own.index]
        ax.set_xticks(x, names, rotation=45, ha="right", **canvas.literal_style(names))
    return ax

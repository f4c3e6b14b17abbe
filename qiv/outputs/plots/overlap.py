"""The two arms' propensities, and the balance of the controls before and after weighting."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qiv.outputs.plots import canvas
from qiv.outputs.plots.canvas import COLOURS, GREY

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from qiv.effects.propensity import Propensity
    from qiv.estimator import QIVRegressor

# So many controls are shown: those that differ most between the arms, before or after weighting.
MAX_CONTROLS = 15
# A standardised difference below this is usually called balanced.
BALANCED = 0.1
BINS = 30
NEAR_TICKS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)
FAR_TICKS = (1e-6, 1e-4, 0.01, 0.5, 0.99, 0.9999)


def plot_overlap(
    model: QIVRegressor,
    axes: Sequence[Axes] | None = None,
    on: str = "all",
    predictor: str | None = None,
) -> Sequence[Axes]:
    """Draw the overlap and the balance behind an average effect.

    On the left are the arms' propensities, with dotted lines where weights are trimmed. On the
    right is each control's difference between the arms, in standard deviations.

    Parameters
    ----------
    model : QIVRegressor
        A fitted model.
    axes : two matplotlib Axes, optional
        Where to draw. By default a new figure.
    on, predictor : str
        As in `QIVRegressor.average_effect`.

    Returns
    -------
    two matplotlib Axes
    """
    import matplotlib.pyplot as plt
    import seaborn as sns

    treatment = model._treatment(predictor)
    balance = treatment.balance(on)
    if axes is None:
        figure, axes = plt.subplots(
            1, 2, figsize=(canvas.WIDTH, canvas.HEIGHT), layout="constrained"
        )
        sns.despine(figure)
    left, right = axes
    _draw_propensities(left, treatment.nuisances.propensity, on == "treated")
    _draw_balance(right, balance)
    return axes


def _draw_propensities(ax: Axes, propensity: Propensity, on_treated: bool) -> None:
    """On the scale of log odds, which shows the ends, where overlap fails."""
    from scipy.special import expit, logit

    reach = logit(propensity.low) - 3, logit(propensity.high) + 3
    odds = logit(propensity.values).clip(*reach)
    edges = np.linspace(min(odds.min(), -1), max(odds.max(), 1), BINS + 1)
    arms = [("treated", propensity.treated, "blanket"), ("untreated", ~propensity.treated, "refit")]
    for name, rows, colour in arms:
        shares = np.histogram(odds[rows], edges)[0] / rows.sum()
        ax.stairs(shares, edges, fill=True, alpha=0.5, color=COLOURS[colour], label=name)
    for bound in [propensity.high] if on_treated else [propensity.low, propensity.high]:
        if edges[0] < logit(bound) < edges[-1]:
            ax.axvline(logit(bound), color=GREY, linestyle=":")
    ticks = logit(FAR_TICKS if np.ptp(edges) > 9 else NEAR_TICKS)
    ticks = ticks[(edges[0] <= ticks) & (ticks <= edges[-1])]
    ax.set_xticks(ticks, [f"{value:.4g}" for value in expit(ticks)])
    ax.set(xlabel="propensity", ylabel="share of the arm")
    canvas.legend_above(ax)


def _draw_balance(ax: Axes, balance: pd.DataFrame) -> None:
    if balance.empty:
        canvas.say(ax, "There are no controls.")
        return
    largest = balance.abs().max(axis=1).nlargest(MAX_CONTROLS).index
    shown, places = balance.loc[largest], -np.arange(len(largest))
    ax.axvspan(-BALANCED, BALANCED, color=GREY, alpha=0.2, linewidth=0)
    ax.plot(shown["before"], places, "o", color=GREY, mfc="white", label="as observed")
    ax.plot(shown["after"], places, "o", color="black", markersize=4, label="weighted")
    names = [canvas.label(name) for name in largest]
    ax.set_yticks(places, names, **canvas.literal_style(names))
    ax.set_xlabel("standardised difference")
    canvas.legend_above(ax)

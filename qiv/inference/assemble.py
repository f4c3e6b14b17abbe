"""From a fit on standardised columns to inference in the user's units."""

import numpy as np

from qiv.common.arrays import Floats, Positions
from qiv.inference.intervals import Chosen, Inference
from qiv.linear.sandwich import Estimates
from qiv.selection import Selection

# No standard error is reported below this share of y's spread: it would be rounding error, and a
# perfect fit would give 0/0.
SMALLEST_ERROR = 1e-10
# Selectors whose coefficient falls to zero no faster than the estimate does.
SOFT_THRESHOLDING = ("dantzig", "lasso")


def rounding_variance(estimates: Estimates, y: Floats) -> Floats:
    """Return the variance that stands for rounding error in each estimate."""
    return SMALLEST_ERROR**2 * y.var() / estimates.variation_left


def infer(
    estimates: Estimates, added: Floats, scale: Floats, robust: bool, chosen: Chosen | None = None
) -> Inference:
    """Pick the covariance, add `added` to it, and undo the columns' `scale`."""
    covariance = estimates.robust_covariance if robust else estimates.classical
    return Inference(
        estimate=estimates.theta / scale,
        covariance=(covariance + added) / np.outer(scale, scale),
        dof=estimates.robust_dof if robust else estimates.classical_dof,
        chosen=chosen,
    )


def how_chosen(
    selection: Selection | None, included: Positions, refit: Floats, scale: Floats
) -> Chosen | None:
    """Describe a selection, given the `refit`'s coefficients and the `scale` of every column."""
    if selection is None:
        return None
    kept = selection.kept
    selected = ~np.isin(kept, included)
    if not selected.any():
        return None
    coef = refit if selection.coef is None else selection.coef[kept]
    margin = None
    # Screening and a trimmed selection add conditions that the coefficients do not show.
    plain = selection.screened is None and not selection.trimmed
    if selection.selector in SOFT_THRESHOLDING and plain:
        margin = (np.abs(coef) - selection.threshold).clip(min=0) / scale[kept]
    return Chosen(np.sign(coef) * selected, selected.sum() / (len(scale) - len(included)), margin)

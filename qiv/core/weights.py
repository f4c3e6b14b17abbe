"""Sampling weights, as one Newton step from the unweighted fit.

The likelihood cannot take such weights. Rows times √w have noise that grows with their own entry
in K, so it would take that for signal, and generalised least squares would cancel the weights.
Instead each row's leave-one-out error counts with the change that the weights make to its
influence.
"""

from dataclasses import replace

import numpy as np

from qiv.common.arrays import Floats
from qiv.core.outcome import Average, Noise
from qiv.core.search import residualise
from qiv.linear.sample import Sample
from qiv.linear.scores import FITTED_EXACTLY


def reweight(found: Average, noise: Noise, plain: Sample, weighted: Sample) -> Average:
    """Move an estimate on the `plain` sample to the coefficient of the `weighted` regression."""
    root = (weighted.constant / plain.constant)[:, None]
    variation = residualise(root * found.weights, weighted.constant[:, None])
    if weighted.effects is not None:
        weighted.effects.remove(variation)
    hessian = np.linalg.solve(variation.T @ variation, found.weights.T @ found.weights)
    change = root * variation @ hessian - found.weights
    step = _within_effects(plain, change / _left_out_share(noise)[:, None])
    projected = noise.gls.project(step)
    return replace(
        found,
        weights=found.weights + projected,
        unit_covariance=found.unit_covariance + step.T @ projected,
    )


def _left_out_share(noise: Noise) -> Floats:
    """A row that is fitted exactly has no error to count."""
    share = noise.gls.share
    return np.where(share > FITTED_EXACTLY * share.max(), share, np.inf)


def _within_effects(plain: Sample, columns: Floats) -> Floats:
    if plain.effects is not None:
        plain.effects.remove(columns)
    return columns

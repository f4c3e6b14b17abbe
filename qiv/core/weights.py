"""Sampling weights, as one Newton step from the unweighted fit.

The likelihood cannot take such weights. Rows times √w have noise that grows with their own entry
in K, so it would take that for signal, and generalised least squares would cancel the weights.
Instead each row's leave-one-out error counts with the change that the weights make to its
influence.
"""

from dataclasses import replace

import numpy as np

from qiv.core.linalg import Floats, residualise
from qiv.core.outcome import Noise, OutcomeFit
from qiv.core.sample import Sample
from qiv.core.vcov import FITTED_EXACTLY


def reweight(fit: OutcomeFit, noise: Noise, plain: Sample, weighted: Sample) -> OutcomeFit:
    """Move an estimate on the `plain` sample to the coefficient of the `weighted` regression."""
    root = (weighted.constant / plain.constant)[:, None]
    regressors = residualise(root * fit.weights, weighted.constant[:, None])
    _absorb(weighted, regressors)
    inverse_hessian = np.linalg.solve(regressors.T @ regressors, fit.weights.T @ fit.weights)
    change = root * regressors @ inverse_hessian - fit.weights

    # Py over P's diagonal is the leave-one-out error. A row that is fitted exactly has none.
    diagonal = noise.gls.diagonal
    diagonal = np.where(diagonal > FITTED_EXACTLY * diagonal.max(), diagonal, np.inf)
    step = change / diagonal[:, None]
    _absorb(plain, step)
    projected = noise.gls.project(step)
    return replace(
        fit,
        weights=fit.weights + projected,
        unit_covariance=fit.unit_covariance + step.T @ projected,
    )


def _absorb(sample: Sample, columns: Floats) -> None:
    if sample.effects is not None:
        sample.effects.remove(columns)

"""The limit of the partially linear fit in closed form, from the predictors' covariance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiv.core.linalg import Floats, Positions
from qiv.paper.instrument import Instrument, construct
from qiv.paper.rank import Conditioning
from qiv.paper.whitening import COLLINEAR


@dataclass(frozen=True)
class PopulationFit:
    """What an instrument achieves with unlimited rows, in the units of the covariance matrix.

    The formulas are exact for normal predictors and errors of constant variance. The biases
    need only the linearity condition (2.4).

    Attributes
    ----------
    instrument : Instrument
        It acts on standardised predictors.
    rank : int
        The rank r of Cov(U, Z̃). Only for "exact" is this always the dimension of V.
    bias, refit_bias : ndarray of shape (q,)
        The limit of θ̂ - θ, and the same for least squares on Z with an intercept.
    covariance, refit_covariance : ndarray of shape (q, q)
        n times the limiting covariances. The first is ``σ_V² Cov(Z | V)⁻¹``, which takes V as
        known. Method 1 on a sample has the refit's covariance instead.
    noise_variance : float
        σ_V², the variance of Y given Z and V.
    """

    instrument: Instrument
    rank: int
    bias: Floats
    covariance: Floats
    noise_variance: float
    refit_bias: Floats
    refit_covariance: Floats


def population_fit(
    covariance: Floats,
    beta: Floats,
    kept: Sequence[int] | Positions,
    method: str,
    *,
    sigma: float = 1.0,
    d: int | None = None,
    columns: Sequence[int] | None = None,
) -> PopulationFit:
    """Compute the bias and covariance of one of the paper's estimators without simulation.

    Parameters
    ----------
    covariance : ndarray of shape (p, p)
        The covariance matrix of all predictors.
    beta : ndarray of shape (p,)
        The coefficients of the full model.
    kept, method, d, columns
        As in `build_instrument`. Ranks are exact here.
    sigma : float
        The standard deviation of the full model's error.

    Returns
    -------
    PopulationFit

    Raises
    ------
    NotIdentifiedError
        If condition (2.2) fails.
    """
    X, scale = _square_root(np.asarray(covariance, dtype=float))
    beta = np.asarray(beta, dtype=float)
    if beta.shape != scale.shape or not np.isfinite(beta).all():
        raise ValueError(f"beta must hold {len(scale)} finite numbers, one for each predictor.")
    if not 0 <= sigma < np.inf:
        raise ValueError(f"sigma must be a finite number of at least 0, not {sigma!r}.")
    given = Conditioning(X, kept, population=True)
    instrument = construct(given, method, d, columns)
    omitted = X[:, given.removed] @ (beta * scale)[given.removed]
    Z, units = X[:, given.kept], scale[given.kept]

    def project(regressors: Floats) -> tuple[Floats, Floats, float]:
        """Regress γᵀU on columns that start with Z. Return θ̂'s bias and covariance, and σ²."""
        precision = np.linalg.inv(regressors.T @ regressors / len(X))
        slopes = precision @ (omitted @ regressors) / len(X)
        noise = sigma**2 + float(np.mean((omitted - regressors @ slopes) ** 2))
        q = given.q
        return slopes[:q] / units, noise * precision[:q, :q] / np.outer(units, units), noise

    V = instrument.values(X[:, instrument.inputs])
    rank = given.d + given.excess()
    bias, limit_covariance, noise_variance = project(np.hstack([Z, V]))
    refit_bias, refit_covariance, _ = project(Z)
    return PopulationFit(
        instrument, rank, bias, limit_covariance, noise_variance, refit_bias, refit_covariance
    )


def _square_root(covariance: Floats) -> tuple[Floats, Floats]:
    """Return rows whose mean cross-products are the correlations, and the standard deviations."""
    complaint = "covariance must be a symmetric positive semi-definite matrix, with variances > 0."
    square = covariance.ndim == 2 and 0 < len(covariance) == covariance.shape[1]
    if not (square and np.isfinite(covariance).all() and (np.diag(covariance) > 0).all()):
        raise ValueError(complaint)
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -COLLINEAR * values[-1] or not np.allclose(correlation, correlation.T):
        raise ValueError(complaint)
    return (vectors * np.sqrt(len(values) * values.clip(0))).T, scale

"""The paper's estimator from start to end: its instrument, its partially linear fit, its errors."""

from dataclasses import dataclass

import numpy as np

from qiv.core.estimates import Coefficients
from qiv.core.linalg import Floats, HatRoot, Positions, row_blocks, triangle
from qiv.core.vcov import Clustering, Residuals
from qiv.forecast.conformal import Forecast
from qiv.inputs.design import Design
from qiv.paper.instrument import Instrument, build_instrument
from qiv.paper.partially_linear import PartiallyLinearFit, fit_partially_linear


@dataclass(frozen=True)
class PaperForecast(Forecast):
    """θ̂ᵀZ + ĝ(V), with one of the paper's instruments."""

    instrument: Instrument
    fit: PartiallyLinearFit

    @property
    def errors(self) -> Floats:
        return self.fit.loo_residuals

    @property
    def residuals(self) -> Floats:
        return self.fit.residuals

    def predict(self, columns: Floats) -> Floats:
        columns = columns[:, self.instrument.inputs]
        linear = columns[:, : len(self.fit.theta)] @ self.fit.theta
        return linear + self.fit.g(self.instrument.values(columns))


def fit_paper(
    design: Design,
    kept: Positions,
    method: str,
    d: int | None,
    smoother: str,
    bandwidth: float | None,
    kernel_order: int,
) -> tuple[Coefficients, Floats, Floats, PaperForecast]:
    """Fit the paper's (3.2), which is Robinson's and Speckman's partially linear estimator.

    Returns the estimates, the covariance that estimating the instrument adds to theirs, the
    instrument's values V, and the predictor.
    """
    instrument = build_instrument(design.X, kept, method, d=d)
    V = instrument.values(design.X[:, instrument.inputs])
    V.flags.writeable = False  # so that the fit can share it
    fit = fit_partially_linear(
        design.X[:, kept],
        V,
        design.y,
        smoother=smoother,
        bandwidth=bandwidth,
        order=kernel_order,
        noise_variance=design.noise_variance,
    )
    added = instrument.added_covariance(design.X[:, instrument.inputs], fit.g_values)
    # A kernel is no projection. Its residuals are correlated much as those of the linear fit are.
    linear = np.ones((len(V), 1)), design.X[:, kept], V
    blocks = row_blocks(len(V), len(instrument.inputs))
    whiten = np.linalg.pinv(triangle(np.hstack([A[rows] for A in linear]) for rows in blocks))
    residuals = Residuals(
        values=fit.residuals,
        diagonal=1 - fit.leverage,
        variance=float(fit.residuals @ fit.residuals) / fit.dof,
        dof=fit.dof,
        hat=HatRoot(linear, np.asarray(whiten)),
    )
    clustering = Clustering(design.groups)
    scores, robust_dof = np.empty((clustering.count(len(V)), len(kept))), np.empty(len(kept))
    for j, weights in enumerate(fit.weights.T):
        scores[:, j], robust_dof[j] = clustering.scores(weights, residuals)
    estimates = Coefficients(
        theta=fit.theta,
        scores=scores,
        robust_dof=robust_dof,
        classical=fit.covariance,
        classical_dof=np.full(len(kept), max(fit.dof, 1.0)),
        variation_left=fit.variation_left,
        loo_residuals=fit.loo_residuals,
    )
    return estimates, added, V, PaperForecast(instrument, fit)

"""Run the instrument and the partially linear fit on a design, by either route.

The blanket and the paper's instruments give different objects. Both end here as a `Correction`,
which is all that the estimator needs to know.
"""

from dataclasses import dataclass

import numpy as np

from qiv.blanket import BlanketFit
from qiv.blanket.complete import has_room
from qiv.blanket.fit import estimate
from qiv.common.arrays import Floats, Positions
from qiv.common.names import listing
from qiv.design import Design
from qiv.inference.conformal import Forecast
from qiv.linear.blocks import row_blocks, triangle
from qiv.linear.sample import Sample
from qiv.linear.sandwich import Estimates, Residuals, score_columns
from qiv.partially_linear import PartiallyLinearFit, estimate_variances, fit_partially_linear
from qiv.remodel import Instrument, build_instrument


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


@dataclass(frozen=True)
class Correction:
    """A corrected fit, on the scale of standardised columns.

    `level` is the mean of ĝ. `added` is covariance from estimating the instrument, which the fit
    itself cannot see. `noise_variance` holds the known variances that weighted the rows. Either
    `blanket` is given, or `paper` with the `instrument_values` V.
    """

    estimates: Estimates
    level: float
    added: Floats
    noise_variance: Floats | None
    blanket: BlanketFit | None = None
    paper: PaperForecast | None = None
    instrument_values: Floats | None = None


def correct_with_blanket(design: Design, sample: Sample, kept: Positions, ols: bool) -> Correction:
    """Fit the default, or with `ols` least squares on all columns.

    Estimated variances are a function of the fitted value.
    """
    if ols and not has_room(sample):
        raise ValueError(
            f"instrument='ols' holds every column fixed, but there are {sample.X.shape[1]:,} "
            f"columns and the rows have only {sample.dof:,} degrees of freedom. Use the default "
            "instrument, 'blanket'."
        )
    fixed = design.include if design.keep is None else kept
    fit, variances = estimate(sample, kept, fixed, ols), design.noise_variance
    if ols and (aliased := [j for j, own in zip(kept, fit.blankets, strict=True) if own.aliases]):
        names = listing([design.encoding.names[j] for j in aliased])
        raise ValueError(
            f"Other columns add up exactly to {names}, so least squares on all columns has no "
            "estimate. Leave out one column of each sum."
        )
    if isinstance(variances, str):
        errors = fit.estimates.loo_residuals / (sample.constant * np.sqrt(len(sample.y)))
        variances = estimate_variances((design.y - errors)[:, None], errors)
        fit = estimate(design.sample(variances), kept, fixed, ols)
    level = np.average(
        design.y - design.X[:, kept] @ fit.estimates.theta, weights=design.row_weights
    )
    added = np.zeros((len(kept), len(kept)))
    return Correction(fit.estimates, float(level), added, variances, blanket=fit)


def correct_with_paper(
    design: Design,
    kept: Positions,
    method: str,
    d: int | None,
    smoother: str,
    bandwidth: float | None,
    kernel_order: int,
) -> Correction:
    """Fit the paper's (3.2), which is Robinson's and Speckman's partially linear estimator."""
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
        share=1 - fit.leverage,
        variance=float(fit.residuals @ fit.residuals) / fit.dof,
        dof=fit.dof,
        factor=lambda combine: np.hstack([combine(A) for A in linear]) @ whiten,
    )
    scores, robust_dof = score_columns(fit.weights.T, residuals, design.groups)
    estimates = Estimates(
        theta=fit.theta,
        scores=scores,
        robust_dof=robust_dof,
        classical=fit.covariance,
        classical_dof=np.full(len(kept), max(fit.dof, 1.0)),
        variation_left=fit.variation_left,
        loo_residuals=fit.loo_residuals,
    )
    return Correction(
        estimates=estimates,
        level=fit.g_mean,
        added=added,
        paper=PaperForecast(instrument, fit),
        noise_variance=None if isinstance(design.noise_variance, str) else design.noise_variance,
        instrument_values=V,
    )

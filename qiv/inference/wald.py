"""Tests about several coefficients at once."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from qiv.common.arrays import Floats
from qiv.inference.intervals import Inference
from qiv.linear.sandwich import Estimates

# A direction with less variance than this, on the scale of the standard errors, is not tested.
DEGENERATE = 1e-9
# p-values after selection are searched for down to this one.
SMALLEST_P = 1e-100


@dataclass(frozen=True)
class WaldTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic : float
        The Wald statistic, which is chi-squared on `df` degrees of freedom in large samples.
    pvalue : float
        From Hotelling's distribution, which allows for the estimated covariance.
    df : int
        The number of independent restrictions.
    estimate, std_error : ndarray
        The quantities tested and their standard errors, in the user's units.
    guarantee : str
        What the p-value assumes about the kept set.
    """

    statistic: float
    pvalue: float
    df: int
    estimate: Floats
    std_error: Floats
    guarantee: str


def linear_test(
    inference: Inference,
    contrast: Floats,
    value: Floats,
    robust: bool,
    guarantee: str,
    scores: Floats | None = None,
) -> WaldTest:
    """Test contrast · θ = value, as in the paper's Remark 3.1.

    After selection, each estimate may be too far from zero by up to its interval's allowance. The
    test takes the errors within those limits that are kindest to the hypothesis. A hypothesis
    about one coefficient gets the p-value that goes with its interval. The `scores` behind a robust
    covariance give a joint test its degrees of freedom; without them it takes the fewest of any
    coefficient, which is conservative.
    """
    estimate, covariance = contrast @ inference.estimate, contrast @ inference.covariance
    covariance = covariance @ contrast.T
    std_error = np.sqrt(covariance.diagonal())
    whiten = _whitener(covariance, std_error)
    df, dof = len(whiten), float(inference.dof[contrast.any(axis=0)].min())
    if df < np.linalg.matrix_rank(contrast * inference.std_error / std_error[:, None]):
        raise ValueError(
            f"The covariance supports only {df} restrictions at once, as happens with few "
            "clusters. Test fewer."
        )
    if robust and scores is not None:
        size = np.linalg.norm(scores, axis=0)
        scores = scores * (inference.std_error / np.where(size > 0, size, 1))
        dof = _joint_dof(scores @ (whiten @ contrast).T, dof)
    gap = whiten @ (estimate - value)
    if np.count_nonzero(contrast) == 1:
        j = np.flatnonzero(contrast)[0]
        pvalue = float(inference.p_values(value[0] / contrast[0, j])[j])
        return WaldTest(float(gap @ gap), pvalue, df, estimate, std_error, guarantee)

    def statistic(alpha: float) -> float:
        shifts = whiten @ contrast * inference.allowance(alpha)
        if not shifts.any():
            return float(gap @ gap)
        return 2 * float(optimize.lsq_linear(shifts, gap, bounds=(0, 1), method="bvls").cost)

    def excess(log_alpha: float) -> float:
        alpha = np.exp(log_alpha)
        return _pvalue(statistic(alpha), df, dof, robust) / alpha - 1

    alpha, ends = 0.5, np.log([SMALLEST_P, 1 - 1e-9])
    if inference.chosen is not None:
        if excess(ends[0]) <= 0 or excess(ends[1]) >= 0:
            alpha = np.exp(ends[0] if excess(ends[0]) <= 0 else ends[1])
        else:
            alpha = np.exp(optimize.brentq(excess, *ends, maxiter=500))
    wald = statistic(alpha)
    return WaldTest(wald, _pvalue(wald, df, dof, robust), df, estimate, std_error, guarantee)


def bias_test(
    refit: Estimates, corrected: Estimates, rounding: Floats, units: Floats, guarantee: str
) -> WaldTest:
    """Hausman's test that two fits estimate the same, from the difference of their scores.

    A difference with less variance than `rounding` is not tested. The result also reports the
    `refit` less the `corrected` estimates, times `units`.
    """
    bias, scores = refit.theta - corrected.theta, refit.scores - corrected.scores
    clusters, std_error = len(scores), np.linalg.norm(scores, axis=0)
    differ = std_error**2 > DEGENERATE * (refit.scores**2).sum(axis=0) + rounding
    whiten = _whitener((scores.T @ scores)[np.ix_(differ, differ)], std_error[differ])
    wald, df = float(((whiten @ bias[differ]) ** 2).sum()), len(whiten)
    # The refit has used up some of the residuals' dimensions, and so of the clusters' share.
    dof = clusters * (1 - (len(bias) + 1) / len(refit.loo_residuals))
    dof = min(dof, clusters - 1)
    pvalue = _pvalue(wald, df, dof, robust=True) if 0 < df < dof else 1.0
    return WaldTest(wald, pvalue, df, bias * units, std_error * units, guarantee)


def _joint_dof(scores: Floats, fewest: float) -> float:
    """Match a Wishart law to the covariance of whitened `scores` (clusters, df).

    This is the approximate Hotelling test of Pustejovsky and Tipton, with the variance of the
    covariance's entries read from the scores. Few clusters understate it, so the result may not
    exceed what independent estimates would give that each have the `fewest` degrees of freedom.
    """
    clusters, df = scores.shape
    spread = max(float((np.einsum("gk,gk->g", scores, scores) ** 2).sum()), DEGENERATE)
    return max(min(df * (df + 1) / spread, (df + 1) * fewest / 2, clusters - 1), fewest)


def _whitener(covariance: Floats, scale: Floats) -> Floats:
    """Return W with W · covariance · Wᵀ = I, leaving out directions without variance."""
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    real = values > DEGENERATE
    return (vectors[:, real] / np.sqrt(values[real])).T / scale


def _pvalue(wald: float, df: int, dof: float, robust: bool) -> float:
    """Refer a Wald statistic to Hotelling's law, or to F if only one variance was estimated."""
    spare = max(dof - df + 1, 1.0) if robust else dof
    return float(special.fdtrc(df, spare, wald / df * spare / (spare + df - 1 if robust else dof)))

"""Omitted variable bias in terms of partial R², after Cinelli and Hazlett (2020).

A confounder explains a share `r2_predictor` of the predictor's residual variance, and `r2_response`
of the response's. With the classical standard error s on ν degrees of freedom, leaving it out
shifts a least squares estimate by s √ν √(r2_response · r2_predictor / (1 − r2_predictor)).
"""

import numpy as np
from scipy import special

from qiv.core.linalg import Floats, Positions


def bias(spread: Floats, r2_predictor: Floats, r2_response: Floats) -> Floats:
    """Return the size of the bias. `spread` is s √ν."""
    return spread * np.sqrt(r2_response * r2_predictor / (1 - r2_predictor))


def error_ratio(dof: Floats, r2_predictor: Floats, r2_response: Floats) -> Floats:
    """Return the standard error with the confounder held fixed, over that without."""
    return np.sqrt((1 - r2_response) / (1 - r2_predictor) * dof / np.maximum(dof - 1, 1))


def critical_f(dof: Floats, alpha: float) -> Floats:
    """Return the partial Cohen's f that is just significant once a confounder is held fixed."""
    left = np.maximum(dof - 1, 1)
    return -special.stdtrit(left, alpha / 2) / np.sqrt(left)


def robustness_value(f: Floats, critical: Floats | float = 0.0) -> Floats:
    """Return the least bound on both partial R² at which a confounder can bring f to `critical`.

    f is the partial Cohen's f, |t| / √ν. When it exceeds 1 / `critical`, the worst confounder
    explains less of the response than the bound allows, since that keeps the error large.
    """
    excess = np.maximum(f - critical, 0)
    equal = 2 * excess / (excess + np.sqrt(excess**2 + 4))  # solves r² / (1 − r) = excess²
    return np.where((f * critical > 1) & (excess > 0), (f**2 - critical**2) / (1 + f**2), equal)


def benchmark_r2(
    theta: Floats, covariance: Floats, dof: Floats, j: int, benchmark: Positions
) -> tuple[float, float]:
    """Return the `benchmark` columns' partial R² with predictor j and with the response.

    Both can be read from a regression that has them all: the first is the squared multiple
    correlation of the estimates, and the second comes from the Wald statistic.
    """
    spread = np.sqrt(covariance.diagonal())
    correlation, t = covariance / np.outer(spread, spread), (theta / spread)[benchmark]
    among, across = correlation[np.ix_(benchmark, benchmark)], correlation[benchmark, j]
    wald = t @ np.linalg.solve(among, t)
    return across @ np.linalg.solve(among, across), wald / (wald + dof[benchmark].min())


def bound(r2_predictor: Floats, r2_response: Floats, strength: float) -> tuple[Floats, Floats]:
    """Bound a confounder that is `strength` times as strong as a benchmark with these partial R².

    The result is NaN where no confounder can be that strong.
    """
    with np.errstate(all="ignore"):
        with_predictor = strength * r2_predictor / (1 - r2_predictor)
        with_predictor = np.where(with_predictor < 1, with_predictor, np.nan)
        # Holding the predictor fixed makes the confounder and the benchmark correlate this much.
        induced = with_predictor * r2_predictor / (1 - strength * r2_predictor)
        factor = (np.sqrt(strength) + np.sqrt(induced)) ** 2 / (1 - induced)
        return with_predictor, np.minimum(factor * r2_response / (1 - r2_response), 1)

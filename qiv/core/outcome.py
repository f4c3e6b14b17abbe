"""The outcome model, and the average of its estimates over the treatment model's nodes.

    y = Zθ + Hδ + Vρ + u + ε,    Var(u + ε) = σ²(I + bK).

H holds the selected controls, and V a node's quasi-instruments. ρ has a normal prior, so the
estimate is generalised least squares with a ridge penalty on ρ. It is linear in y once b and the
nodes' chances are known.
"""

from dataclasses import dataclass

import numpy as np

from qiv.common.arrays import Floats
from qiv.core.mixed_model import (
    RATIOS,
    Covariance,
    Gls,
    log_pivots,
    ratio_posterior,
    ratio_quantiles,
    restricted_deviance,
    weighted_grams,
)
from qiv.core.search import residualise
from qiv.core.shapes import Shape
from qiv.core.treatment import Nodes
from qiv.linear.sandwich import Residuals

# Beforehand, Vρ is expected to vary this many times as much as u + ε.
CONFOUNDING = 3.0
# No shape in the list is exactly right. The correction that V makes has this relative error.
SHAPE_ERROR = 0.15
# This share of the posterior, where V costs most, counts as if it cost no more than the rest. A
# slim chance of a huge ratio would otherwise dominate the variance.
WINSORISED = 0.05
TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Noise:
    """The fitted law of u + ε: the `ratio` b, its `covariance`, and the fit's residuals."""

    ratio: float
    covariance: Covariance
    gls: Gls
    residuals: Residuals


@dataclass(frozen=True)
class Average:
    """The posterior of θ.

    Attributes
    ----------
    weights : (n, q)
        The posterior mean is weightsᵀy.
    unit_covariance : (q, q)
        The posterior covariance over σ².
    widening : (q,)
        Each variance over what it would be with no dense part in the kept predictors.
    """

    weights: Floats
    unit_covariance: Floats
    widening: Floats


def fit_noise(shapes: list[Shape], removed: Floats, held: Floats, V: Floats, y: Floats) -> Noise:
    """Fit y on the `held` columns and V, with the likeliest shape and the posterior median of b."""
    k, dof = held.shape[1], shapes[0].spectrum.dof - held.shape[1]
    basis = np.linalg.qr(np.column_stack([held, y]))[0]
    columns = np.hstack([basis[:, :k], V, basis[:, k:]])
    random = np.arange(k, k + V.shape[1])
    penalties = 1 / (CONFOUNDING * (1 + RATIOS))
    fits = []
    for shape in shapes:
        grams = weighted_grams(shape.rotate(columns), shape.precisions)
        grams[:, random, random] += penalties[:, None]
        log_determinants = shape.log_determinants - len(random) * np.log(penalties)
        fits.append(ratio_posterior(restricted_deviance(grams, log_determinants, dof), RATIOS))
    best = int(np.argmax([evidence.round(6) for evidence, _ in fits]))
    step = int(ratio_quantiles(fits[best][1], np.array([0.5]))[0])

    covariance = Covariance(shapes[best].spectrum, shapes[best].precisions[step])
    priors = np.append(np.zeros(k), np.full(len(random), penalties[step]))
    gls = Gls.of(covariance, removed, columns[:, :-1], priors)
    y = residualise(y, basis[:, :k])
    values = gls.project(y[:, None])[:, 0]
    variance = max(float(y @ values), 0) / dof
    residuals = Residuals(values, gls.share, variance, dof, gls.factor)
    return Noise(float(RATIOS[step]), covariance, gls, residuals)


def average(noise: Noise, nodes: Nodes, H: Floats, Z: Floats, y: Floats) -> Average:
    """Estimate θ at each node and with no dense part, and weigh the estimates by their evidence."""
    (count, m, n), q = nodes.instruments.shape, Z.shape[1]
    whiten, dof = noise.covariance.whiten, noise.covariance.spectrum.dof - H.shape[1] - q
    basis, triangle = np.linalg.qr(whiten(np.hstack([H, Z])))
    # With no dense part the estimate is generalised least squares, sparse_weightsᵀy.
    sparse_weights = basis[:, -q:] @ np.linalg.inv(triangle[-q:, -q:]).T
    sparse_covariance = sparse_weights.T @ sparse_weights
    residuals = residualise(whiten(y[:, None]), basis)[:, 0]
    rss = max(float(residuals @ residuals), TINY)

    # Each node adds its V, by the formulas for a partitioned regression.
    V = whiten(nodes.instruments.reshape(-1, n).T)
    slopes = (V.T @ sparse_weights).reshape(count, m, q)
    V = residualise(V, basis).T.reshape(count, m, -1)
    prior_variance = CONFOUNDING * (1 + noise.ratio)
    factors = np.linalg.cholesky(V @ V.swapaxes(1, 2) + np.eye(m) / prior_variance)
    inverses = np.linalg.inv(factors)
    V, slopes = inverses @ V, inverses @ slopes
    effects = V @ residuals
    corrections = -np.einsum("im,imq->iq", effects, slopes)

    explained = np.minimum(np.sum(effects**2, axis=1) / rss, 1 - 1e-12)
    deviances = np.sum(log_pivots(factors) + np.log(prior_variance), axis=1)
    deviances += dof * np.log1p(-explained)
    log_chances = np.append(nodes.log_odds - deviances / 2, 0)
    chances = np.exp(log_chances - np.logaddexp.reduce(log_chances))[:-1]

    costs = np.sum((slopes @ triangle[-q:, -q:].T) ** 2, axis=(1, 2))
    scale = np.sqrt(_winsorised(costs, chances))
    slopes, corrections = scale[:, None, None] * slopes, scale[:, None] * corrections

    weighted_slopes = (chances[:, None, None] * slopes).reshape(-1, q)
    weights = sparse_weights - V.reshape(count * m, -1).T @ weighted_slopes
    mean = chances @ corrections
    between = (1 + SHAPE_ERROR**2) * (corrections.T * chances) @ corrections - np.outer(mean, mean)
    covariance = sparse_covariance + slopes.reshape(-1, q).T @ weighted_slopes
    covariance += between / max(noise.residuals.variance, rss / dof)
    widening = covariance.diagonal() / sparse_covariance.diagonal()
    return Average(noise.covariance.row_weights(weights), covariance, widening)


def _winsorised(costs: Floats, chances: Floats) -> Floats:
    """Return the factors that cap the costs at their upper quantile, which is interpolated."""
    order = np.argsort(-costs)
    reach = np.append(0, np.cumsum(chances[order]))
    cap = np.interp(WINSORISED, reach, np.append(costs[order], 0))
    return np.minimum(1, cap / costs.clip(min=TINY))

"""The outcome model, and the average of its estimates over the treatment model's nodes.

    y = Zθ + Hδ + Vρ + u + ε,    Var(u + ε) = σ²(I + bK).

H holds the selected controls, and V a node's quasi-instruments. ρ has a normal prior, so the
estimate is generalised least squares with a ridge penalty on ρ. It is linear in y once b and the
nodes' chances are known.
"""

from dataclasses import dataclass

import numpy as np

from qiv.common.arrays import Floats
from qiv.core.clusters import between_shares, inflation, with_cluster_effects
from qiv.core.mixed_model import (
    RATIOS,
    Covariance,
    Gls,
    log_pivots,
    precisions,
    ratio_posterior,
    ratio_prior,
    ratio_quantiles,
    restricted_deviance,
    weighted_grams,
)
from qiv.core.search import residualise
from qiv.core.shapes import Shape
from qiv.core.treatment import Nodes
from qiv.linear.sample import Sample
from qiv.linear.sandwich import Residuals

# Beforehand, Vρ is expected to vary this many times as much as u + ε.
CONFOUNDING = 2.0
# The prior chance that y has no dense part, if the kept predictors have none.
BOTH_SPARSE = 0.4
# No shape in the list is exactly right. The correction that V makes has this relative error, which
# fades where rows with λ = 0 show θ directly.
SHAPE_ERROR = 0.15
TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Noise:
    """The fitted law of u + ε: the `ratio` b, its `covariance`, and the fit's residuals.

    `sparse` is the Bayes factor for b = 0, as Savage and Dickey's ratio of posterior to prior.
    """

    ratio: float
    sparse: float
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


def fit_noise(
    sample: Sample, shapes: list[Shape], removed: Floats, held: Floats, V: Floats, y: Floats
) -> Noise:
    """Fit y on the `held` columns and V, with the likeliest shape and the posterior median of b.

    A cluster effect takes part in the likelihood, and then counts as noise: the estimand is pooled.
    """
    k, dof = held.shape[1], shapes[0].spectrum.dof - held.shape[1]
    basis = np.linalg.qr(np.column_stack([held, y]))[0]
    columns = np.hstack([basis[:, :k], V, basis[:, k:]])
    random = np.arange(k, k + V.shape[1])
    penalties = 1 / (CONFOUNDING * (1 + RATIOS))
    variants = [
        each for shape in shapes for each in with_cluster_effects(shape, sample, basis[:, k:])
    ]
    fits = []
    for shape in variants:
        grams = weighted_grams(shape.rotate(columns), shape.precisions)
        grams[:, random, random] += penalties[:, None]
        log_determinants = shape.log_determinants - len(random) * np.log(penalties)
        deviances = restricted_deviance(grams, log_determinants, max(shape.dof - k, 1))
        fits.append(ratio_posterior(deviances, RATIOS))
    best = int(np.argmax([evidence.round(6) for evidence, _ in fits]))
    shape, step = variants[best], int(ratio_quantiles(fits[best][1], np.array([0.5]))[0])
    ratio = float(RATIOS[step] / shape.mean_noise)

    covariance = Covariance(shape.spectrum, precisions(ratio, shape.spectrum.profile(shape.power)))
    priors = np.append(np.zeros(k), np.full(len(random), penalties[step]))
    gls = Gls.of(covariance, removed, columns[:, :-1], priors)
    y = residualise(y, basis[:, :k])
    values = gls.project(y[:, None])[:, 0]
    variance = max(float(y @ values), 0) / dof
    residuals = Residuals(values, gls.share, variance, dof, gls.factor)
    sparse = fits[best][1][0] / ratio_prior(RATIOS)[0]
    return Noise(ratio, sparse, covariance, gls, residuals)


def average(sample: Sample, noise: Noise, nodes: Nodes, H: Floats, Z: Floats, y: Floats) -> Average:
    """Estimate θ at each node and with no dense part, and weigh the estimates by their evidence."""
    (count, m, n), q = nodes.instruments.shape, Z.shape[1]
    whiten, spectrum = noise.covariance.whiten, noise.covariance.spectrum
    dof = spectrum.dof - H.shape[1] - q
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
    # In clustered rows the noise that V meets is greater than σ² says.
    errors = between_shares(sample, noise.residuals.values[:, None])
    design_effect = float(inflation(sample, np.linalg.qr(Z)[0], errors)[0])
    prior_variance = CONFOUNDING * (1 + noise.ratio) / design_effect
    factors = np.linalg.cholesky(V @ V.swapaxes(1, 2) + np.eye(m) / prior_variance)
    inverses = np.linalg.inv(factors)
    V, slopes = inverses @ V, inverses @ slopes
    effects = V @ residuals
    corrections = -np.einsum("im,imq->iq", effects, slopes)

    explained = np.minimum(np.sum(effects**2, axis=1) / rss, 1 - 1e-12)
    deviances = np.sum(log_pivots(factors) + np.log(prior_variance), axis=1)
    deviances += dof / design_effect * np.log1p(-explained)
    no_dense_part = np.log(1 - BOTH_SPARSE + BOTH_SPARSE * noise.sparse)
    log_chances = np.append(nodes.log_odds - deviances / 2, no_dense_part)
    chances = np.exp(log_chances - np.logaddexp.reduce(log_chances))[:-1]

    weighted_slopes = (chances[:, None, None] * slopes).reshape(-1, q)
    weights = sparse_weights - V.reshape(-1, len(basis)).T @ weighted_slopes
    mean = chances @ corrections
    shape_error = SHAPE_ERROR * (1 - spectrum.nullity / spectrum.dof) ** 4
    between = (1 + shape_error**2) * (corrections.T * chances) @ corrections - np.outer(mean, mean)
    covariance = sparse_covariance + slopes.reshape(-1, q).T @ weighted_slopes
    covariance += between / (design_effect * max(noise.residuals.variance, rss / dof))
    widening = covariance.diagonal() / sparse_covariance.diagonal()
    return Average(noise.covariance.row_weights(weights), covariance, widening)

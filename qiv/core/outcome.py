"""The outcome model, and the average of its estimates over the treatment model's nodes.

    y = Zθ + Hδ + Vρ + u + ε,    Var(u + ε) = σ²(I + bK).

H holds the selected controls, and V a node's quasi-instruments. ρ has a normal prior, so the
estimate is generalised least squares with a ridge penalty on ρ. It is linear in y once b and the
nodes' probabilities are known.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qiv.core.clusters import between_shares, inflation, with_cluster_effects
from qiv.core.linalg import Floats, residualise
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
from qiv.core.sample import Sample
from qiv.core.shapes import Shape
from qiv.core.treatment import Nodes
from qiv.core.vcov import Residuals

# Beforehand, Vρ is expected to vary this many times as much as u + ε.
CONFOUNDING = 2.0
# The prior probability that y has no dense part, if the targets have none.
BOTH_SPARSE = 0.4
# No shape in the list is exactly right. The correction that V makes has this relative error, which
# fades where rows with λ = 0 show θ directly.
SHAPE_ERROR = 0.15
TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Noise:
    """The fitted law of u + ε: the `ratio` b, its `covariance`, and the fit's residuals.

    `bayes_factor` favours b = 0. It is Savage and Dickey's ratio of posterior to prior.
    """

    ratio: float
    bayes_factor: float
    covariance: Covariance
    gls: Gls
    residuals: Residuals


@dataclass(frozen=True)
class OutcomeFit:
    """The posterior of θ.

    Attributes
    ----------
    weights : (n, q)
        The posterior mean is weightsᵀy.
    unit_covariance : (q, q)
        The posterior covariance over σ².
    widening : (q,)
        Each variance over what it would be with no dense part in the targets.
    """

    weights: Floats
    unit_covariance: Floats
    widening: Floats


@dataclass(frozen=True)
class SparseFit:
    """Generalised least squares on H and Z alone, in whitened coordinates.

    `basis` spans H and Z, and the estimate is weightsᵀy.
    """

    basis: Floats
    weights: Floats
    residuals: Floats
    rss: float


@dataclass(frozen=True)
class NodeFits:
    """What each node's V changes in the `SparseFit`, by the formulas for a partitioned regression.

    Attributes
    ----------
    V : (nodes, m, n)
        What H and Z leave of it, mixed so that ρ has the posterior covariance σ²I.
    slopes : (nodes, m, q)
        Its coefficients on Z, mixed alike.
    shifts : (nodes, q)
        The change in the estimate.
    deviances : (nodes,)
        The change in −2 log of the marginal likelihood.
    """

    V: Floats
    slopes: Floats
    shifts: Floats
    deviances: Floats


def fit_noise(
    sample: Sample, shapes: list[Shape], removed: Floats, H: Floats, V: Floats, y: Floats
) -> Noise:
    """Fit y on H and V, with the likeliest shape and the posterior median of b.

    A cluster effect takes part in the likelihood, and then counts as noise: the estimand is pooled.
    """
    k = H.shape[1]
    H, unit_y = np.hsplit(np.linalg.qr(np.column_stack([H, y]))[0], [k])
    shapes = [each for shape in shapes for each in with_cluster_effects(shape, sample, unit_y)]
    fits = [_ratio_posterior(shape, H, V, unit_y) for shape in shapes]
    best = int(np.argmax([evidence.round(6) for evidence, _ in fits]))
    shape, (_, posterior) = shapes[best], fits[best]
    median = ratio_quantiles(posterior, np.array([0.5])).item()
    ratio = float(RATIOS[median] / shape.mean_noise)

    covariance = Covariance(shape.spectrum, precisions(ratio, shape.spectrum.profile(shape.power)))
    penalties = np.append(np.zeros(k), np.full(V.shape[1], 1 / _rho_variance(RATIOS[median])))
    gls = Gls.of(covariance, removed, np.hstack([H, V]), penalties)
    y = residualise(y, H)
    errors = gls.project(y[:, None])[:, 0]
    dof = shape.spectrum.dof - k
    residuals = Residuals(errors, gls.diagonal, max(float(y @ errors), 0) / dof, dof, gls.hat)
    return Noise(ratio, posterior[0] / ratio_prior(RATIOS)[0], covariance, gls, residuals)


def fit_outcome_model(
    sample: Sample, noise: Noise, nodes: Nodes, H: Floats, Z: Floats, y: Floats
) -> OutcomeFit:
    """Estimate θ at each node and with no dense part, and weigh the estimates by their evidence."""
    spectrum, q = noise.covariance.spectrum, Z.shape[1]
    dof = spectrum.dof - H.shape[1] - q
    design_effect = _design_effect(sample, noise, Z)
    sparse = _fit_sparse(noise.covariance, H, Z, y)
    dense = _fit_nodes(noise, nodes, sparse, dof, design_effect)

    log_dense = nodes.log_odds - dense.deviances / 2
    log_sparse = np.log(1 - BOTH_SPARSE + BOTH_SPARSE * noise.bayes_factor)
    probabilities = np.exp(log_dense - np.logaddexp.reduce(np.append(log_dense, log_sparse)))

    slopes = dense.slopes.reshape(-1, q)
    weighted_slopes = (probabilities[:, None, None] * dense.slopes).reshape(-1, q)
    weights = sparse.weights - dense.V.reshape(len(slopes), -1).T @ weighted_slopes

    # The law of total variance: within the nodes, and between them.
    sparse_covariance = sparse.weights.T @ sparse.weights
    within = sparse_covariance + slopes.T @ weighted_slopes
    mean_shift = probabilities @ dense.shifts
    mean_square = (dense.shifts.T * probabilities) @ dense.shifts
    shape_error = SHAPE_ERROR * (1 - spectrum.nullity / spectrum.dof) ** 4
    between = (1 + shape_error**2) * mean_square - np.outer(mean_shift, mean_shift)
    variance = design_effect * max(noise.residuals.variance, sparse.rss / dof)
    covariance = within + between / variance
    widening = covariance.diagonal() / sparse_covariance.diagonal()
    return OutcomeFit(noise.covariance.row_weights(weights), covariance, widening)


def _rho_variance(ratio: Any) -> Any:
    """The prior variance of ρ over σ², given b."""
    return CONFOUNDING * (1 + ratio)


def _ratio_posterior(shape: Shape, H: Floats, V: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return a shape's log marginal likelihood, and the posterior of b."""
    grams = weighted_grams(shape.rotate(np.hstack([H, V, y])), shape.precisions)
    of_V = H.shape[1] + np.arange(V.shape[1])
    grams[:, of_V, of_V] += 1 / _rho_variance(RATIOS)[:, None]
    log_determinants = shape.log_determinants + V.shape[1] * np.log(_rho_variance(RATIOS))
    dof = max(shape.dof - H.shape[1], 1)
    return ratio_posterior(restricted_deviance(grams, log_determinants, dof), RATIOS)


def _design_effect(sample: Sample, noise: Noise, Z: Floats) -> float:
    """In clustered rows, the noise that V meets is so many times what σ² says."""
    of_targets = between_shares(sample, np.linalg.qr(Z)[0]).mean()
    of_errors = between_shares(sample, noise.residuals.values[:, None])
    return inflation(sample, of_targets, of_errors).item()


def _fit_sparse(covariance: Covariance, H: Floats, Z: Floats, y: Floats) -> SparseFit:
    k = H.shape[1]
    Q, R = np.linalg.qr(covariance.whiten(np.hstack([H, Z])))
    weights = Q[:, k:] @ np.linalg.inv(R[k:, k:]).T
    residuals = residualise(covariance.whiten(y[:, None]), Q)[:, 0]
    return SparseFit(Q, weights, residuals, rss=max(float(residuals @ residuals), TINY))


def _fit_nodes(
    noise: Noise, nodes: Nodes, sparse: SparseFit, dof: int, design_effect: float
) -> NodeFits:
    count, m, n = nodes.blups.shape
    V = noise.covariance.whiten(nodes.blups.reshape(-1, n).T)
    slopes = (V.T @ sparse.weights).reshape(count, m, -1)
    V = residualise(V, sparse.basis).T.reshape(count, m, -1)

    prior_variance = _rho_variance(noise.ratio) / design_effect
    precision_roots = np.linalg.cholesky(V @ V.mT + np.eye(m) / prior_variance)
    mix = np.linalg.inv(precision_roots)
    V, slopes = mix @ V, mix @ slopes
    rho = V @ sparse.residuals

    r2 = np.minimum(np.sum(rho**2, axis=1) / sparse.rss, 1 - 1e-12)
    log_determinants = np.sum(log_pivots(precision_roots) + np.log(prior_variance), axis=1)
    return NodeFits(
        V=V,
        slopes=slopes,
        shifts=-np.einsum("im,imq->iq", rho, slopes),
        deviances=log_determinants + dof / design_effect * np.log1p(-r2),
    )

"""The treatment model: how the kept predictors depend on the dense part.

    W = HB + Uγ + e,

where W holds the kept predictors and their fellow outcomes, and H the selected controls. The dense
part Uγ has some rank r. It lies along the first r canonical variates of W, each of which follows
the mixed model with a ratio a of its own. Their BLUPs V = E(Uγ | W) are the quasi-instruments:
control functions for confounding that is spread over many columns, as in multivariate GREML.

Shape, rank and ratios are unknown. Each choice of them is a node, with its odds against r = 0.
Canonical variates do not depend on how the columns of W are mixed, so neither do the nodes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from qiv.common.arrays import Floats
from qiv.core.controls import prefix_evidence
from qiv.core.mixed_model import (
    RATIOS,
    cholesky,
    log_pivots,
    ratio_posterior,
    ratio_prior,
    ratio_quantiles,
    weighted_grams,
)
from qiv.core.shapes import Shape, eigenvalue_spread, with_cluster_effects
from qiv.linear.sample import Sample

# The prior odds on a dense part are this over the spread of the eigenvalues, which for independent
# columns is n / p. The less the data can say, the more it takes to rule it out.
ODDS = 2.0
# Only that spread tells V from W, and the information is n times it. Below this much, the data can
# hardly refute a dense part, and every interval would be too wide to use. So the odds fade, down to
# `BLIND_ODDS` times their value at half as much, and the fit says so.
INFORMATION, BLIND_ODDS = 20.0, 0.0025
# The Gauss-Hermite rule that integrates over a ratio, through the quantiles of its posterior.
QUANTILES, QUANTILE_WEIGHTS = special.ndtr(np.sqrt(3) * np.arange(-1, 2)), np.array([1, 4, 1]) / 6
# A rank whose log odds are this far behind the best of its shape is left out.
HOPELESS = 8.0


@dataclass(frozen=True)
class Nodes:
    """Models with a dense part.

    Attributes
    ----------
    log_odds : (nodes,)
        Each one's posterior odds against no dense part, given W alone.
    instruments : (nodes, m, n)
        Its BLUPs, scaled so that their effects on y have one prior variance.
    """

    log_odds: Floats
    instruments: Floats


def information(shape: Shape, controls: int) -> float:
    """How well the data can test for a dense part: n² / p for independent columns."""
    return eigenvalue_spread(shape.spectrum) * (shape.dof - controls)


def standing_controls(
    sample: Sample, shapes: list[Shape], W: Floats, H: Floats, penalty: float
) -> list[tuple[Shape, int, float]]:
    """Fit each shape's cluster effect, and the number of leading controls that stand out from it.

    Returns them with the log odds of that choice against the best one, both without a dense part.
    """
    left, found = np.linalg.qr(np.hstack([H, W]))[0][:, H.shape[1] :], []
    for shape in shapes:
        variants = with_cluster_effects(shape, sample, left)
        if len(variants) == 1 and not H.size:
            found.append((variants[0], 0, 0.0))
            continue
        evidence = np.array([prefix_evidence(each, H[:, :0], H, W, penalty) for each in variants])
        sparse, dense = evidence[:, 0], evidence[:, 1]
        variant, size = np.unravel_index(dense.argmax(), dense.shape)
        found.append((variants[variant], int(size), sparse[variant, size] - sparse.max()))
    return found


def dense_nodes(
    choices: list[tuple[Shape, int, float]], W: Floats, H: Floats, blocks: int
) -> Nodes:
    """List the models with a dense part, for the `choices` that `standing_controls` made.

    This is one of so many `blocks`, which divide the prior odds.
    """
    spectra = [shape.spectrum for shape, _, _ in choices]
    odds = ODDS / blocks / max(eigenvalue_spread(spectra[0]), np.finfo(float).eps)
    parts = []
    for shape, size, log_odds in choices:
        # Each kernel has an equal share of the prior, which its powers divide.
        prior = odds / len(set(spectra)) / spectra.count(shape.spectrum)
        enough = np.clip(2 * information(shape, H.shape[1] + W.shape[1]) / INFORMATION - 1, 0, 1)
        prior *= max(enough**2, BLIND_ODDS)
        nodes = _nodes_of_shape(shape, W, H[:, :size])
        parts.append(Nodes(nodes.log_odds + log_odds + np.log(prior), nodes.instruments))
    return Nodes(
        np.concatenate([part.log_odds for part in parts]),
        np.concatenate([part.instruments for part in parts]),
    )


def _nodes_of_shape(shape: Shape, W: Floats, H: Floats) -> Nodes:
    """Find the canonical variates, and their BLUPs at each rank and quantile of the ratios."""
    k, m = H.shape[1], W.shape[1]
    dof = max(shape.dof - k, 1)
    basis = np.linalg.qr(shape.rotate(np.hstack([H, W])))[0]
    grams = weighted_grams(basis, shape.precisions)
    factors = cholesky(grams)
    log_determinants = shape.log_determinants + log_pivots(factors)[:, :k].sum(axis=1)
    left = factors[:, k:, k:] @ factors[:, k:, k:].swapaxes(1, 2)

    # The variates are the eigenvectors of WᵀPW, at the ratio that suits the first of them best.
    first = log_determinants + dof * np.log(np.linalg.eigvalsh(left)[:, 0].clip(min=1e-300))
    variates = np.linalg.eigh(left[np.argmin(first / 2 - np.log(ratio_prior(RATIOS)))])[1]
    rss = np.sum((left @ variates) * variates, axis=1).T
    deviances, shares = _over_directions(log_determinants + dof * np.log(rss))
    evidence, chances = ratio_posterior(deviances, RATIOS)
    rank_prior = 1 / np.arange(1, m + 1)
    rank_odds = np.cumsum(evidence) + np.log(rank_prior / rank_prior.sum())
    ranks = np.flatnonzero(rank_odds > rank_odds.max() - HOPELESS)

    # At rank r the earlier variates are dense, and the later ones share one more dense direction.
    variate, quantiles = np.arange(m), ratio_quantiles(chances, QUANTILES)
    ratio = quantiles[:, np.minimum.outer(ranks, variate)].reshape(-1, m)
    rank = np.tile(ranks, len(QUANTILES))[:, None]
    slopes = np.linalg.solve(
        grams[ratio, :k, :k], (grams[:, :k, k:] @ variates)[ratio, :, variate, None]
    )
    residuals = (basis[:, k:] @ variates).T - slopes[..., 0] @ basis[:, :k].T
    shrinkage = 1 - shape.precisions[ratio]
    variance = (
        rss[variate, ratio] / dof * RATIOS[ratio] * (shape.eigenvalues @ shape.counts / shape.dof)
    )
    scale = np.sqrt(shares[rank, variate, ratio] / np.where(variance > 0, variance, np.inf))
    blups = (scale[..., None] * shrinkage * residuals).reshape(-1, len(basis))
    return Nodes(
        log_odds=np.add.outer(np.log(QUANTILE_WEIGHTS), rank_odds[ranks]).ravel(),
        instruments=shape.restore(blups.T).T.reshape(len(ratio), m, -1),
    )


def _over_directions(deviances: Floats) -> tuple[Floats, Floats]:
    """Allow for the search among directions, which makes the first variates look too dense.

    Row j of `deviances` (m, ratios) becomes that of a direction drawn uniformly from the span of
    variates j, j + 1, …. Its posterior is a Bingham law, whose constant has a saddlepoint
    approximation (Kume and Wood). Also returns the direction's mean square along each variate.
    """
    m = len(deviances)
    averaged, shares = deviances.copy(), np.ones((m, *deviances.shape))
    for j in range(m - 1):
        lowest = deviances[j:].min(axis=0)
        gaps, saddle = deviances[j:] - lowest, np.ones_like(lowest)
        for _ in range(5):  # Newton's method, for shares that add up to 1
            total = np.sum(1 / (saddle + gaps), axis=0)
            saddle += total * (total - 1) / np.sum((saddle + gaps) ** -2, axis=0)
        shares[j, j:] = 1 / (saddle + gaps)
        averaged[j] = lowest + m - j - saddle - np.log((m - j) * shares[j, j:]).sum(axis=0)
    return averaged, shares

"""Robust errors for estimates that are linear in y, with no, one or two ways of clustering."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from qiv.common.arrays import Floats, Positions
from qiv.linear.effects import intersect
from qiv.linear.sample import Sample
from qiv.linear.scores import FITTED_EXACTLY, Clustering
from qiv.linear.scores import Residuals as Residuals


@dataclass(frozen=True)
class Estimates:
    """What every fit hands to the inference stage, on the scale of standardised columns.

    Attributes
    ----------
    theta : (q,)
        The estimates.
    scores : (clusters, q)
        Each cluster's share of the error.
    robust_dof : (q,)
        Satterthwaite's degrees of freedom for the robust variances.
    classical : (q, q)
        The covariance when the noise has one variance.
    classical_dof : (q,)
        Its degrees of freedom.
    variation_left : (q,)
        The share of each kept predictor's variance that the controls leave.
    loo_residuals : (n,)
        Leave-one-out residuals.
    crossed : (q, q) or float
        What a second way of clustering adds to the robust covariance.
    """

    theta: Floats
    scores: Floats
    robust_dof: Floats
    classical: Floats
    classical_dof: Floats
    variation_left: Floats
    loo_residuals: Floats
    crossed: Floats | float = 0.0

    @property
    def robust_covariance(self) -> Floats:
        """The sandwich."""
        return self.scores.T @ self.scores + self.crossed


@dataclass(frozen=True)
class Robust:
    """The `scores`, `robust_dof` and `crossed` of `Estimates`."""

    scores: Floats
    dof: Floats
    crossed: Floats | float = 0.0


def sum_by_cluster(rows: Floats, groups: Positions | None, weights: Floats | None = None) -> Floats:
    """Add up the `rows` of each cluster, each times its weight."""
    if groups is None:
        return rows if weights is None else (rows.T * weights).T
    weights = np.ones(len(groups)) if weights is None else weights
    return sparse.csr_array((weights, (groups, np.arange(len(groups))))) @ rows


def sandwich(parts: Iterable[tuple[Floats, float, Residuals]], sample: Sample) -> Robust:
    """Give robust errors to coefficients, each described as `Clustering.scores` takes it."""
    ways = [sample.groups]
    if sample.groups is not None and sample.second is not None:
        ways += [sample.second, intersect(sample.groups, sample.second)]
    clusterings = [Clustering(groups, sample) for groups in ways]
    found = [[each.scores(*part) for each in clusterings] for part in parts]
    if not found:
        clusters = len(sample.y) if sample.groups is None else sample.groups.max() + 1
        return Robust(np.empty((clusters, 0)), np.empty(0))
    scores = [np.array([row[k][0] for row in found]).T for k in range(len(ways))]
    dof = np.array([min(dof for _, dof in row[:2]) for row in found])
    if len(ways) == 1:
        return Robust(scores[0], dof)
    first, second, both = (each.T @ each for each in scores)
    return Robust(scores[0], dof, _two_way(first, second, both) - first)


def _two_way(first: Floats, second: Floats, both: Floats) -> Floats:
    """Cameron, Gelbach and Miller's first + second − both, kept from falling too low.

    That difference can be tiny or negative. So no variance may be below either one-way variance,
    which is MacKinnon, Nielsen and Webb's max-se rule. The correlations come from the same sum
    with the negative parts of first − both and second − both left out.
    """
    variance = np.max([each.diagonal() for each in (first, second, first + second - both)], axis=0)
    scale = np.sqrt(variance) + (variance == 0)
    first, second, both = (each / np.outer(scale, scale) for each in (first, second, both))
    metric = first + second + both + FITTED_EXACTLY * np.eye(len(scale))
    total = both
    for one_way in (first, second):
        values, vectors = linalg.eigh(one_way - both, metric)
        total = total + metric @ (vectors * values.clip(min=0)) @ vectors.T @ metric
    scale = np.sqrt(variance / (total.diagonal() + (variance == 0)))
    return total * np.outer(scale, scale)


def score_columns(
    weights: Iterable[Floats], residuals: Residuals, groups: Positions | None
) -> tuple[Floats, Floats]:
    """Apply `Clustering.scores` to estimates wᵀy that share their residuals."""
    clusters = len(residuals.values) if groups is None else groups.max() + 1
    pairs = [Clustering(groups).scores(w, float(w @ w), residuals) for w in weights]
    scores = np.array([score for score, _ in pairs]).reshape(len(pairs), clusters)
    return scores.T, np.array([dof for _, dof in pairs])

"""Rows that are not independent: quasi-demeaning of clusters, and the sign of unnamed ones.

Under a random cluster effect, shrinking each cluster's mean leaves noise that is uncorrelated.
Least squares on those quasi-demeaned rows is the random-effects estimator.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from qiv.core.fixed_effects import nests
from qiv.core.linalg import SPANNED, Floats, residualise, row_blocks, triangle
from qiv.core.mixed_model import RATIOS, precisions, restricted_deviance, weighted_grams
from qiv.core.sample import Sample, prepare, rescale
from qiv.core.search import Rule, forward_search

# The variance of the cluster effect over that of the noise. Clusters may have no effect at all.
CLUSTER_RATIOS = np.append(0, RATIOS)
# The most columns that are taken out of y before that ratio is estimated. They may use up this
# share of the rows, and those that vary mostly between clusters this share of the clusters.
MOST_SIGNALS, SIGNAL_SHARE = 40, 1 / 4
# With at most so many columns, a QR decomposition costs less than a search through all the rows.
NARROW = 300
# Repeated rows are sought first in about this many columns, and matter from this share on.
PROBED_COLUMNS, REPEATED_SHARE = 40, 0.1


def decorrelate(sample: Sample) -> Sample:
    """Transform clustered rows so that their noise is uncorrelated. Other rows stay as they are."""
    if not sample.has_cluster_means:
        return sample
    between = _between(sample)
    if not _varies_within(sample, between):
        return _means_alone(sample, between)
    return _quasi_demeaned(sample, between, _variance_ratio(sample, between))


def _between(sample: Sample) -> Floats:
    """The coordinates of X and, last, of y along the clusters' indicators: (clusters, m + 1)."""
    X = sample.columns.products(sample.cluster_basis)
    X[:, sample.between_shares < SPANNED] = 0
    return np.column_stack([X, sample.cluster_basis.T @ sample.y])


def _within(sample: Sample, between: Floats) -> Floats:
    """Rows with the cross-products of (X, y) less its cluster means: few, if X is narrow."""
    X, y = sample.X, sample.y
    blocks = (
        np.column_stack([X[rows], y[rows]]) - sample.cluster_basis[rows] @ between
        for rows in row_blocks(*X.shape)
    )
    return triangle(blocks) if X.shape[1] <= NARROW else np.vstack(list(blocks))


def _varies_within(sample: Sample, between: Floats) -> bool:
    """False if the predictors, or the response, are constant within every cluster."""
    y, y_between = sample.y, between[:, -1]
    response_varies = y_between @ y_between < (1 - SPANNED) * (y @ y)
    return bool(response_varies and sample.between_shares[sample.varying].min() < 1 - SPANNED)


def _sizes(sample: Sample) -> Floats:
    """The rows in each cluster: the eigenvalues of the cluster effect's kernel."""
    assert sample.groups is not None
    return np.bincount(sample.groups).astype(float)


def _means_alone(sample: Sample, between: Floats) -> Sample:
    """The between estimator's rows: each cluster's mean, spread out so that it counts once."""
    groups, basis, masses = sample.groups, sample.cluster_basis, sample.cluster_masses
    assert groups is not None
    n, clusters = basis.shape
    first = np.unique(groups, return_index=True)[1]
    coarser = tuple(codes[first] for codes in sample.factors if nests(groups, codes))
    values = between / np.sqrt(masses * n)[:, None]
    means = prepare(values[:, :-1], values[:, -1], masses / _sizes(sample), factors=coarser)
    spread = basis * np.sqrt(n / clusters)
    return replace(
        sample,
        X=spread @ means.X,
        y=spread @ means.y,
        scale=sample.scale * means.scale,
        constant=basis @ means.constant,
        absorbed=n - 1 - means.dof,
    )


def _quasi_demeaned(sample: Sample, between: Floats, ratio: float) -> Sample:
    """The sample with its cluster means replaced by the shrunk ones."""
    basis = sample.cluster_basis
    shrunk, intercept = _shrunk(sample, between, ratio)
    change = shrunk - between
    X = sample.X.copy()
    for rows in row_blocks(*X.shape):
        X[rows] += (basis[rows] @ change)[:, :-1]
    y = sample.y + basis @ change[:, -1]
    return replace(sample, X=X, y=y, scale=sample.scale * rescale(X), constant=basis @ intercept)


def _shrunk(sample: Sample, between: Floats, ratio: float) -> tuple[Floats, Floats]:
    """Shrink `between` to whiten the noise. Return it less the intercept, and the intercept."""
    shrinkage = np.sqrt(precisions(ratio, _sizes(sample)))
    intercept = np.sqrt(sample.cluster_masses) * shrinkage
    intercept /= np.linalg.norm(intercept)
    return residualise(between * shrinkage[:, None], intercept[:, None]), intercept


def _variance_ratio(sample: Sample, between: Floats) -> float:
    """Estimate the variance of the cluster effect over that of the noise.

    REML takes turns with a forward search for the signals. Left in y, a signal that is constant
    within clusters would pass for a cluster effect.
    """
    within = _within(sample, between)
    signals: list[int] = []
    while True:
        ratio = _reml_ratio(sample, within, between, signals)
        whitened = np.vstack([within, _shrunk(sample, between, ratio)[0]])
        if not (further := _further_signals(sample, whitened, signals)):
            return ratio
        del whitened  # it may be as large as X
        signals += further


def _reml_ratio(sample: Sample, within: Floats, between: Floats, signals: list[int]) -> float:
    """The REML estimate of the variance ratio, given the intercept and the `signals`."""
    columns = [*signals, -1]
    diagonals = precisions(CLUSTER_RATIOS, _sizes(sample))
    intercept = np.sqrt(sample.cluster_masses)
    grams = weighted_grams(np.column_stack([intercept, between[:, columns]]), diagonals)
    grams[:, 1:, 1:] += within[:, columns].T @ within[:, columns]
    log_determinants = -np.log(diagonals).sum(axis=1)
    deviances = restricted_deviance(grams, log_determinants, sample.dof - len(signals))
    return CLUSTER_RATIOS[deviances.round(6).argmin()]


def _further_signals(sample: Sample, whitened: Floats, signals: list[int]) -> list[int]:
    """Columns of `whitened` (X, y) whose z statistic, given the `signals`, passes √(2 log m)."""
    X, y = np.hsplit(whitened, [-1])
    level = special.erfc(np.sqrt(np.log(max(X.shape[1], 2))))
    room = min(MOST_SIGNALS, int(SIGNAL_SHARE * sample.dof)) - len(signals)
    rule = Rule(level, sample.dof - len(signals), room, exact=True, inflation=sample.design_effect)
    found = forward_search(X, y, np.linalg.qr(X[:, signals])[0], rule).members
    mostly_between = sample.between_shares > 0.5
    allowed = int(np.ceil(SIGNAL_SHARE * len(sample.cluster_masses)))
    spare = allowed - np.count_nonzero(mostly_between[signals])
    # Signals within clusters go first. Until they are out, the ratio is too low, and cluster
    # effects would pass for signals between clusters.
    return [j for j in found if not mostly_between[j]] or found[:spare]


def repeated_rows(X: Floats) -> int:
    """Count the rows that copy an earlier one, if they are more than chance would give."""
    n, m = X.shape
    few = X[:, :: max(m // PROBED_COLUMNS, 1)]

    def copies(columns: Floats) -> int:
        keys = np.einsum("ij,j->i", columns, np.random.default_rng(0).normal(size=columns.shape[1]))
        return int(np.sum(np.diff(np.sort(keys)) <= 1e-14 * np.sqrt(m)))

    if copies(few) < REPEATED_SHARE * n:
        return 0
    # Were the columns independent, two rows would agree with the product of these chances. Related
    # columns agree more often, hence the wide margin.
    alike = [np.sum((np.unique(column, return_counts=True)[1] / n) ** 2) for column in few.T]
    found = copies(X)
    by_chance = n * np.prod(alike) / 2
    return found if found / n >= max(REPEATED_SHARE, 100 * by_chance) else 0

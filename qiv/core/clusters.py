"""What clusters change in the joint model's likelihoods and tests. The estimand stays pooled.

Where the columns vary much between clusters, so do the kernel's leading eigenvectors. A cluster
effect would then pass for a dense part, and a chance correlation for a real one.
"""

from dataclasses import replace

import numpy as np

from qiv.common.arrays import Floats
from qiv.core.shapes import Shape
from qiv.linear.sample import Sample
from qiv.linear.sandwich import sum_by_cluster

# The parts of the excess variance between clusters that may be a cluster effect. The dense part
# has to explain the rest.
CLUSTER_EFFECTS = (1.0, 0.5, 0.125)
# A coordinate with less than this share of the mean noise has none, and tells nothing.
SILENT = 1e-6
# A variate with more than this share of its variance between clusters belongs to the clusters.
CLUSTER_LEVEL = 0.9


def between_shares(sample: Sample, columns: Floats) -> Floats:
    """The share of each column's sum of squares that lies between the clusters."""
    if sample.groups is None:
        return np.zeros(columns.shape[1])
    total = np.einsum("ij,ij->j", columns, columns)
    return np.sum(_between(sample, columns) ** 2, axis=0) / np.where(total > 0, total, 1)


def inflation(sample: Sample, targets: Floats, others: Floats, dof: int) -> Floats:
    """How many times the usual R² on the orthogonal `targets` a column gets by chance.

    `others` holds the columns' shares between clusters.
    """
    if not (clusters := _clusters(sample, dof)):
        return np.ones(1)
    own = between_shares(sample, targets).mean()
    variance = own * others / clusters + (1 - own) * (1 - others) / (dof - clusters)
    return np.maximum(dof * variance, 1)


def with_cluster_effects(shape: Shape, sample: Sample, targets: Floats) -> list[Shape]:
    """Give a shape each cluster effect that the orthonormal `targets` may have."""
    spectrum = shape.spectrum
    if not (clusters := _clusters(sample, spectrum.dof)):
        return [shape]
    share = between_shares(sample, targets).mean()
    between, within = share / clusters, max(1 - share, 0) / (spectrum.dof - clusters)
    if between <= within:
        return [shape]
    inside = between_shares(sample, spectrum.basis)
    outside = np.clip((clusters - inside.sum()) / max(spectrum.nullity, 1), 0, 1)
    excess = (between - within) * spectrum.extend(inside, outside)
    noises = [spectrum.dof * (within + part * excess) + SILENT for part in CLUSTER_EFFECTS]
    if noises[0].max() <= SILENT:  # the targets are rounding error, outside the space
        return [shape]
    return [replace(shape, noise=noise, weight=1 - SILENT / noises[0]) for noise in noises]


def levels(sample: Sample, W: Floats) -> list[Floats]:
    """Split the span of the orthonormal W into its cluster-level part and the rest.

    No one cluster effect would suit both.
    """
    if not _clusters(sample, sample.dof):
        return [W]
    between = _between(sample, W)
    shares, variates = np.linalg.eigh(between.T @ between)
    parts = (W @ variates[:, side] for side in (shares > CLUSTER_LEVEL, shares <= CLUSTER_LEVEL))
    return [part for part in parts if part.size]


def _between(sample: Sample, columns: Floats) -> Floats:
    """The coordinates of the columns along the clusters' indicators."""
    mass = sum_by_cluster(sample.constant**2, sample.groups)
    return sum_by_cluster(columns, sample.groups, sample.constant) / np.sqrt(mass)[:, None]


def _clusters(sample: Sample, dof: int) -> int:
    """The dimensions between clusters, or 0 if there are none or they leave none within."""
    between = 0 if sample.groups is None else int(sample.groups.max())
    return between if between < dof else 0

"""The shapes that the dense part may have: how its variance grows along a kernel's eigenvectors.

If the many small effects φ point in no special direction, Uφ has variance in proportion to the
eigenvalue λ of UUᵀ. On correlated columns, effects of one sign favour the large eigenvalues and
contrasts the small ones. Powers of λ allow for that. So does whitening U first, since on
uncorrelated columns every φ gives the straight line.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qiv.common.arrays import Floats, Positions
from qiv.core.mixed_model import RATIOS, Spectrum, precisions
from qiv.core.whitening import whitened_spectrum
from qiv.linear.sample import Sample
from qiv.linear.sandwich import sum_by_cluster

# The powers of λ for strongly correlated columns. They draw together as the correlations fade.
POWERS = (1.0, 2.0, 4.0)
# The parts of a predictor's excess variance between clusters that may be a cluster effect. The
# dense part has to explain the rest.
CLUSTER_EFFECTS = (1.0, 0.5, 0.125)
# A coordinate with less than this share of the mean noise has none, and tells nothing.
SILENT = 1e-6


@dataclass(frozen=True, eq=False)
class Shape:
    """A covariance N + τΛ, with the eigenvalues of `spectrum` to a `power` in Λ.

    `noise` is the diagonal of N. `rotate` divides by its root, which leaves the mixed model's
    I + τΛ. Each coordinate counts as `weight` times the dimensions that it stands for.
    """

    spectrum: Spectrum
    power: float
    noise: Floats | float = 1.0
    weight: Floats | float = 1.0

    @cached_property
    def counts(self) -> Floats:
        return self.spectrum.counts * self.weight

    @cached_property
    def dof(self) -> float:
        return float(self.counts.sum())

    @cached_property
    def eigenvalues(self) -> Floats:
        return self.spectrum.profile(self.power) * self.weight / self.noise

    @cached_property
    def precisions(self) -> Floats:
        """The diagonal of Ω⁻¹ = (I + τΛ)⁻¹, with a row for each τ in `RATIOS`."""
        return precisions(RATIOS, self.eigenvalues)

    @cached_property
    def log_determinants(self) -> Floats:
        """log |Ω| for each τ."""
        return -np.log(self.precisions) @ self.counts

    def rotate(self, A: Floats) -> Floats:
        return (self.spectrum.rotate(A).T / np.sqrt(self.noise)).T

    def restore(self, coordinates: Floats) -> Floats:
        return self.spectrum.restore((coordinates.T * np.sqrt(self.noise)).T)


def dense_shapes(sample: Sample, without: Positions, removed: Floats, raw: Spectrum) -> list[Shape]:
    """Return the shapes for the columns other than `without`, whose kernel is `raw`.

    The first is that kernel itself. With fewer columns than rows, the power 0 is flat on their
    span, and leads to least squares.
    """
    live = sample.X.any(axis=0)
    live[without] = False
    columns = np.flatnonzero(live)
    # Uncorrelated columns give the eigenvalues a variance of n / p, and need no other power.
    variance = raw.counts @ (raw.profile() - 1) ** 2 / raw.dof
    correlated = 1 - raw.dof / max(len(columns) * variance, raw.dof)
    powers = sorted({round(power**correlated, 1) for power in POWERS})
    shapes = [Shape(raw, power) for power in powers + [0.0] * (raw.nullity > 0)]
    whitened = whitened_spectrum(sample.X, columns, removed, raw.dof)
    return shapes if whitened is None else [*shapes, Shape(whitened, 1.0)]


def eigenvalue_spread(spectrum: Spectrum) -> float:
    """To first order the variance of λ, but a few large ones cannot dominate it."""
    shares = precisions(1.0, spectrum.profile())
    mean = np.average(shares, weights=spectrum.counts)
    return 16 * float(np.average((shares - mean) ** 2, weights=spectrum.counts))


def with_cluster_effects(shape: Shape, sample: Sample, targets: Floats) -> list[Shape]:
    """Give a shape each cluster effect that the orthonormal `targets` may have, the largest first.

    Where the columns vary much between clusters, so do the leading eigenvectors, and a
    predictor's own cluster effect would pass for a dense part.
    """
    spectrum = shape.spectrum
    if sample.groups is None or (clusters := sample.groups.max()) >= spectrum.dof:
        return [shape]
    share = between_shares(sample, targets).mean()
    between, within = share / max(clusters, 1), (1 - share) / (spectrum.dof - clusters)
    if between <= within:
        return [shape]
    inside = between_shares(sample, spectrum.basis)
    outside = np.clip((clusters - inside.sum()) / max(spectrum.nullity, 1), 0, 1)
    excess = (between - within) * spectrum.extend(inside, outside)
    noises = [spectrum.dof * (within + part * excess) + SILENT for part in CLUSTER_EFFECTS]
    return [replace(shape, noise=noise, weight=1 - SILENT / noises[0]) for noise in noises]


def between_shares(sample: Sample, columns: Floats) -> Floats:
    """The sum of squares of each column that lies between the clusters."""
    sums = sum_by_cluster(columns, sample.groups, sample.constant)
    return (1 / sum_by_cluster(sample.constant**2, sample.groups)) @ sums**2

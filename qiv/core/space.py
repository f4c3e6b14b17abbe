"""What is removed from every column first: the intercept, factors, and principal components."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from qiv.common.arrays import Floats, Positions
from qiv.core.mixed_model import Spectrum
from qiv.core.search import orthonormal, residualise
from qiv.linear.independence import independent
from qiv.linear.sample import Sample

# A principal component stands clear if its eigenvalue is this many times the next.
COMPONENT_GAP = 1.5
# The components may take this share of the spare rows, and a factor so much of those that are left.
COMPONENT_ROWS, FACTOR_ROWS = 1 / 8, 3 / 4
# A factor is held fixed if its relation to the kept predictors and y has a p-value below this.
FACTOR_LEVEL = 0.01


@dataclass(frozen=True, eq=False)
class Space:
    """The space that the orthonormal columns `removed` leave.

    Attributes
    ----------
    removed : (n, k)
        The intercept, the `indicators` of whole factors, and so many principal `components`.
    spectrum : Spectrum
        The kernel of the columns that are not kept, in this space.
    """

    removed: Floats
    indicators: list[int]
    components: int
    spectrum: Spectrum

    @property
    def dof(self) -> int:
        return self.spectrum.dof


def common_space(sample: Sample, kept: Positions) -> Space:
    """Remove what serves all the `kept` predictors alike."""
    removed, indicators = _whole_factors(sample, kept)
    spectrum = kernel_without(sample, kept, removed)
    count = _clear_components(spectrum, sample.X.shape[1] - len(kept), spectrum.dof - len(kept))
    components = spectrum.basis[:, :count]
    if not count or not _leaves_all(sample.X[:, kept], np.hstack([removed, components])):
        return Space(removed, indicators, 0, spectrum)
    rest = replace(
        spectrum,
        basis=spectrum.basis[:, count:],
        values=spectrum.values[count:],
        dof=spectrum.dof - count,
    )
    return Space(np.hstack([removed, components]), indicators, count, rest)


def kernel_without(sample: Sample, without: Positions, removed: Floats) -> Spectrum:
    """Decompose UUᵀ, for the columns other than `without`, less their parts along `removed`."""
    X, dof = sample.X, sample.dof + 1 - removed.shape[1]
    if X.shape[1] < len(X):
        return Spectrum.of_columns(residualise(np.delete(X, without, axis=1), removed), dof)
    kernel = sample.kernel - X[:, without] @ X[:, without].T
    return Spectrum.of_kernel(residualise(residualise(kernel, removed).T, removed), dof)


def _whole_factors(sample: Sample, kept: Positions) -> tuple[Floats, list[int]]:
    """Remove each factor that passes Pillai's test. Single levels would depend on the reference."""
    X, variables = sample.X, sample.variables
    targets = np.column_stack([X[:, kept], sample.y])
    removed = sample.constant[:, None]
    indicators: list[int] = []
    for variable in np.flatnonzero(np.bincount(variables) > 1):
        own = np.setdiff1d(np.flatnonzero(variables == variable), kept)
        own = own[independent(X[:, own], removed)]
        dof, size, t = sample.dof + 1 - removed.shape[1], len(own), targets.shape[1]
        if not 0 < size <= FACTOR_ROWS * (dof - t):
            continue
        basis = orthonormal(X[:, own], removed)
        r2 = min(np.sum((basis.T @ orthonormal(targets, removed)) ** 2) / t, 1)
        wider = np.hstack([removed, basis])
        significant = special.betaincc(t * size / 2, t * (dof - size) / 2, r2) < FACTOR_LEVEL
        if significant and _leaves_all(X[:, kept], wider):
            removed, indicators = wider, indicators + own.tolist()
    return removed, indicators


def _clear_components(spectrum: Spectrum, columns: int, spare: int) -> int:
    """Count the leading components that stand clear of the rest and of sampling noise."""
    most = min(int(COMPONENT_ROWS * spare) + 1, len(spectrum.values))
    values = spectrum.profile()[:most]
    # The Marchenko-Pastur edge: the largest eigenvalue that independent columns give.
    edge = (1 + np.sqrt(spectrum.dof / max(columns, 1))) ** 2
    clear = np.flatnonzero((values[:-1] > COMPONENT_GAP * values[1:]) & (values[:-1] > edge))
    return int(clear[-1]) + 1 if len(clear) else 0


def _leaves_all(Z: Floats, basis: Floats) -> bool:
    return len(independent(Z, basis)) == Z.shape[1]

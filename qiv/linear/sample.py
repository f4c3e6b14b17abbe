"""The rows as every estimator sees them: weighted, less the intercept and fixed effects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qiv.common.arrays import Floats, Positions
from qiv.core.mixed_model import Spectrum
from qiv.linear.effects import Effects, nests
from qiv.linear.independence import ALIASED

# With fewer levels than this, each has so many rows that folds can cut through them.
LEVELS_TO_FOLD = 10


@dataclass(frozen=True, eq=False)
class Sample:
    """Data on which ordinary least squares, with no further terms, is the fit that was asked for.

    Attributes
    ----------
    X : (n, m)
        The design's columns, transformed and then divided by `scale`, so that their mean square
        is 1. A column of which nothing is left is zero, and its scale is 1.
    y : (n,)
        The response, transformed alike and in its own units.
    scale : (m,)
        A coefficient of `X` over this is a coefficient of the design's column.
    constant : (n,)
        The intercept's column, of norm 1. It is orthogonal to `X` and `y`.
    variables : (m,)
        The variable behind each column. A factor's indicators share one, and are adjacent.
    groups : (n,) or None
        Cluster codes 0, 1, ...
    absorbed : int
        The dimensions, beside the intercept, that were partialled out.
    effects : Effects or None
        The fixed effects that span them.
    weights : (n,) or None
        Sampling weights, with mean 1. The rows are multiplied by their roots, so noise that had
        one variance now has a variance in proportion to them.
    second : (n,) or None
        Codes of a second, crossed clustering, with no more clusters than `groups`.
    """

    X: Floats
    y: Floats
    scale: Floats
    constant: Floats
    variables: Positions
    groups: Positions | None = None
    absorbed: int = 0
    effects: Effects | None = None
    weights: Floats | None = None
    second: Positions | None = None

    @property
    def design_effect(self) -> float:
        """Kish's: how many times the sampling weights raise the variance of a mean."""
        return 1.0 if self.weights is None else float(np.mean(self.weights**2))

    @property
    def blocks(self) -> Positions | None:
        """Codes of rows that must share a fold: demeaned rows of a level give each other away."""
        if self.groups is not None or self.effects is None:
            return self.groups
        finest = self.effects.codes[0]
        return finest if finest.max() + 1 >= LEVELS_TO_FOLD else None

    @property
    def dof(self) -> int:
        """The dimension of the space in which `X` and `y` lie."""
        return len(self.y) - 1 - self.absorbed

    @property
    def factors(self) -> tuple[Positions, ...]:
        """The codes of each absorbed factor."""
        return self.effects.codes if self.effects else ()

    @property
    def has_cluster_means(self) -> bool:
        """False without clusters, if each is one row, or if absorbed effects take their means."""
        groups = self.groups
        if groups is None or groups.max() + 1 == len(groups):
            return False
        return not any(nests(codes, groups) for codes in self.factors)

    def without_weights(self) -> "Sample":
        """Undo the sampling weights. `scale` is then relative to this sample's columns."""
        assert self.weights is not None
        return self._prepared_again(self.constant**2 / self.weights, self.factors)

    def within_clusters(self) -> "Sample | None":
        """Absorb the clusters too. Return None if that would change nothing, or leave nothing."""
        groups = self.groups
        if groups is None or not self.has_cluster_means:
            return None
        crossed = [groups, *(codes for codes in self.factors if not nests(groups, codes))]
        crossed.sort(key=np.max, reverse=True)
        within = self._prepared_again(self.constant**2, tuple(crossed))
        return replace(within, scale=self.scale * within.scale, weights=self.weights)

    def _prepared_again(self, weights: Floats, factors: tuple[Positions, ...]) -> "Sample":
        root = self.constant * np.sqrt(len(self.y))
        X, y = self.X / root[:, None], self.y / root
        again = prepare(X, y, weights, self.groups, self.variables, factors)
        return replace(again, second=self.second)

    @cached_property
    def kernel(self) -> Floats:
        """XXᵀ, which every stage of a wide fit shares."""
        return self.X @ self.X.T

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigendecomposition of XXᵀ, which every stage shares."""
        if self.X.shape[1] < len(self.X):
            return Spectrum.of_columns(self.X, self.dof)
        return Spectrum.of_kernel(self.kernel, self.dof)


def prepare(
    X: Floats,
    y: Floats,
    weights: Floats | None = None,
    groups: Positions | None = None,
    variables: Positions | None = None,
    factors: tuple[Positions, ...] = (),
) -> Sample:
    """Weight the rows of standardised X (n, m) and of y, and absorb the `factors`.

    `factors` are as in `Effects`. With neither them nor `weights`, X is not copied.
    """
    n, m = X.shape
    variables = np.arange(m) if variables is None else variables
    if weights is None and not factors:
        return Sample(X, y - y.mean(), np.ones(m), np.full(n, n**-0.5), variables, groups)
    weights = np.ones(n) if weights is None else weights / weights.max()
    weights /= weights.sum()
    root = np.sqrt(weights * n)
    X, y = X - weights @ X, (y - weights @ y) * root
    X *= root[:, None]
    effects, absorbed = None, 0
    if factors:
        effects, before = Effects(factors, root), np.einsum("ij,ij->j", X, X)
        effects.remove(X)
        effects.remove(y[:, None])
        X[:, np.einsum("ij,ij->j", X, X) <= ALIASED * before] = 0
        absorbed = effects.rank - 1
    return Sample(X, y, rescale(X), np.sqrt(weights), variables, groups, absorbed, effects)


def rescale(X: Floats) -> Floats:
    """Give the columns of X mean square 1 in place, and return what they were divided by."""
    scale = np.sqrt(np.einsum("ij,ij->j", X, X) / len(X))
    scale[scale == 0] = 1
    X /= scale
    return scale

"""Clustered rows under a random cluster effect: the form in which their noise is uncorrelated."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from qiv.core.fixed_effects import nests
from qiv.core.linalg import (
    SPANNED,
    Floats,
    Positions,
    residualise,
    row_blocks,
    sum_by_cluster,
    triangle,
)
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


@dataclass(frozen=True, eq=False)
class Strata:
    """A clustered sample, split into cluster means and deviations from them.

    `mass` is each cluster's share of the weight, `unit` holds the clusters' indicators of norm 1,
    and `X` (clusters, m) and `y` are the sample's coordinates along them.
    """

    sample: Sample
    groups: Positions
    mass: Floats
    unit: Floats
    X: Floats
    y: Floats

    @classmethod
    def of(cls, sample: Sample) -> "Strata | None":
        """Split the sample, unless it has no clusters or they have nothing between them."""
        groups = sample.groups
        if groups is None or not sample.has_cluster_means:
            return None
        mass = sum_by_cluster(sample.constant**2, groups)
        unit = sample.constant / np.sqrt(mass)[groups]
        X, y = (sum_by_cluster(values, groups, unit) for values in (sample.X, sample.y))
        X[:, np.einsum("ij,ij->j", X, X) < SPANNED * len(groups)] = 0
        return cls(sample, groups, mass, unit, X, y)

    @cached_property
    def shares(self) -> Floats:
        """The share of each column's variance that lies between clusters."""
        return np.einsum("ij,ij->j", self.X, self.X) / len(self.groups)

    @cached_property
    def varies_within(self) -> bool:
        """False if the predictors, or the response, are constant within every cluster."""
        y, live = self.sample.y, self.sample.X.any(axis=0)
        return bool(
            self.y @ self.y < (1 - SPANNED) * (y @ y) and self.shares[live].min() < 1 - SPANNED
        )

    @cached_property
    def means(self) -> Floats:
        """`X` and `y` side by side."""
        return np.column_stack([self.X, self.y])

    @cached_property
    def sizes(self) -> Floats:
        """The rows in each cluster: the eigenvalues of the cluster effect's kernel."""
        return np.bincount(self.groups).astype(float)

    def whitened(self) -> Sample:
        """The quasi-demeaned rows, on which least squares is the random-effects estimator.

        REML for the variance ratio takes turns with a forward search for the signals. Left in y, a
        signal that is constant within clusters would pass for a cluster effect.
        """
        if not self.varies_within:
            return self._means()
        signals: list[int] = []
        within = self._within()
        while True:
            ratio = self._ratio(within, signals)
            if not (further := self._further_signals(within, signals, ratio)):
                del within  # it may be as large as X
                return self._shrunk(ratio)
            signals += further

    def _means(self) -> Sample:
        """Spread each cluster's mean over its rows so that it counts once, if only means inform."""
        sample, groups = self.sample, self.groups
        first = np.unique(groups, return_index=True)[1]
        coarser = tuple(codes[first] for codes in sample.factors if nests(groups, codes))
        root, weights = np.sqrt(self.mass * len(groups)), self.mass / self.sizes
        means = prepare(self.X / root[:, None], self.y / root, weights, factors=coarser)
        spread = self.unit * np.sqrt(len(groups) / len(self.mass))
        return replace(
            sample,
            X=means.X[groups] * spread[:, None],
            y=means.y[groups] * spread,
            scale=sample.scale * means.scale,
            constant=means.constant[groups] * self.unit,
            absorbed=len(groups) - 1 - means.dof,
        )

    def _within(self) -> Floats:
        """Rows with the cross-products of (X, y) less its cluster means: few, if X is narrow."""
        X, y = self.sample.X, self.sample.y
        blocks = (
            np.column_stack([X[rows], y[rows]])
            - self.means[self.groups[rows]] * self.unit[rows, None]
            for rows in row_blocks(*X.shape)
        )
        return triangle(blocks) if X.shape[1] <= NARROW else np.vstack(list(blocks))

    def _between(self, ratio: float) -> tuple[Floats, Floats]:
        """Shrink the `means` to whiten the noise. Return them less the intercept, and that."""
        factors = np.sqrt(precisions(ratio, self.sizes))
        intercept = np.sqrt(self.mass) * factors
        intercept /= np.linalg.norm(intercept)
        return residualise(self.means * factors[:, None], intercept[:, None]), intercept

    def _shrunk(self, ratio: float) -> Sample:
        """The sample with its cluster means replaced by the shrunk ones."""
        sample, groups = self.sample, self.groups
        between, intercept = self._between(ratio)
        change, X = between - self.means, sample.X.copy()
        for rows in row_blocks(*X.shape):
            X[rows] += change[groups[rows], :-1] * self.unit[rows, None]
        y = sample.y + change[groups, -1] * self.unit
        constant = intercept[groups] * self.unit
        return replace(sample, X=X, y=y, scale=sample.scale * rescale(X), constant=constant)

    def _ratio(self, within: Floats, signals: list[int]) -> float:
        """The REML estimate of the variance ratio, given the intercept and the `signals`."""
        columns, diagonals = [*signals, -1], precisions(CLUSTER_RATIOS, self.sizes)
        means = np.column_stack([np.sqrt(self.mass), self.means[:, columns]])
        grams = weighted_grams(means, diagonals)
        grams[:, 1:, 1:] += within[:, columns].T @ within[:, columns]
        log_determinants = -np.log(diagonals).sum(axis=1)
        deviances = restricted_deviance(grams, log_determinants, self.sample.dof - len(signals))
        return CLUSTER_RATIOS[deviances.round(6).argmin()]

    def _further_signals(self, within: Floats, signals: list[int], ratio: float) -> list[int]:
        """Columns whose z statistic, given the `signals`, passes √(2 log m) at this ratio."""
        X, y = np.hsplit(np.vstack([within, self._between(ratio)[0]]), [-1])
        level = special.erfc(np.sqrt(np.log(max(X.shape[1], 2))))
        held = np.linalg.qr(X[:, signals])[0]
        dof, inflation = self.sample.dof - len(signals), self.sample.design_effect
        room = min(MOST_SIGNALS, int(SIGNAL_SHARE * self.sample.dof)) - len(signals)
        path = forward_search(X, y, held, Rule(level, dof, room, exact=True, inflation=inflation))
        between = self.shares > 0.5
        spare = int(np.ceil(SIGNAL_SHARE * len(self.sizes))) - np.count_nonzero(between[signals])
        # Signals within clusters go first. Until they are out, the ratio is too low, and cluster
        # effects would pass for signals between clusters.
        return [j for j in path.members if not between[j]] or path.members[:spare]


def decorrelate(sample: Sample) -> Sample:
    """Transform clustered rows so that their noise is uncorrelated. Other rows stay as they are."""
    strata = Strata.of(sample)
    return sample if strata is None else strata.whitened()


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

"""Clustered rows under a random cluster effect: their two strata, and their whitened form."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qiv.common.arrays import Floats, Positions
from qiv.linear.effects import nests
from qiv.linear.independence import SPANNED
from qiv.linear.sample import Sample, prepare, rescale
from qiv.linear.sandwich import sum_by_cluster

# Values tried for the variance of the cluster effect over that of the noise.
RATIOS = np.append(0, np.geomspace(1e-2, 1e6, 49))
# The most columns that are taken out of y before that ratio is estimated.
MOST_SIGNALS = 40
# Rows per block, so that no temporary is as large as X.
BLOCK_ROWS = 2048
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
        if groups is None or groups.max() + 1 == len(groups):
            return None
        mass = sum_by_cluster(sample.constant**2, groups)
        unit = sample.constant / np.sqrt(mass)[groups]
        if sample.effects and any(nests(codes, groups) for codes in sample.effects.codes):
            return None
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
    def shrinkage(self) -> Floats:
        """The factor on each cluster's mean that makes the noise uncorrelated."""
        sizes = np.bincount(self.groups)
        return (1 + self._ratio(sizes) * sizes) ** -0.5

    def between(self) -> Sample:
        """A row for each cluster, weighted by the precision of its mean."""
        sample, root = self.sample, np.sqrt(self.mass * len(self.groups))
        first = np.unique(self.groups, return_index=True)[1]
        absorbed = sample.effects.codes if sample.effects else ()
        coarser = tuple(codes[first] for codes in absorbed if nests(self.groups, codes))
        weights = self.mass * self.shrinkage**2
        means = prepare(
            self.X / root[:, None], self.y / root, weights, None, sample.variables, coarser
        )
        return replace(means, scale=sample.scale * means.scale)

    def within(self, between: Sample) -> Sample:
        """The deviations from the cluster means."""
        absorbed = self.sample.absorbed + between.dof
        return replace(self._shrunk(np.zeros(len(self.mass))), absorbed=absorbed)

    def whitened(self) -> Sample:
        """The quasi-demeaned rows, on which least squares is the random-effects estimator."""
        if self.varies_within:
            return self._shrunk(self.shrinkage)
        # Only the means inform, so each is spread over its rows and counts once.
        between, sample = self.between(), self.sample
        spread = self.unit * np.sqrt(len(self.unit) / len(self.mass))
        return replace(
            sample,
            X=between.X[self.groups] * spread[:, None],
            y=between.y[self.groups] * spread,
            scale=between.scale,
            constant=between.constant[self.groups] * self.unit,
            absorbed=len(self.unit) - 1 - between.dof,
        )

    def _shrunk(self, factors: Floats) -> Sample:
        """Multiply each cluster's mean by its factor, and take the intercept out again."""
        sample, groups = self.sample, self.groups
        means = np.column_stack([self.X, self.y])
        shrunk, constant = means * factors[:, None], sample.constant
        if factors.any():
            one = np.sqrt(self.mass) * factors
            one /= np.linalg.norm(one)
            shrunk -= np.outer(one, one @ shrunk)
            constant = one[groups] * self.unit
        shrunk -= means
        X = sample.X.copy()
        for start in range(0, len(X), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            X[rows] += shrunk[groups[rows], :-1] * self.unit[rows, None]
        if not factors.any():
            X[:, self.shares > 1 - SPANNED] = 0
        y = sample.y + shrunk[groups, -1] * self.unit
        return replace(sample, X=X, y=y, scale=sample.scale * rescale(X), constant=constant)

    def _ratio(self, sizes: Positions) -> float:
        """Estimate the variance ratio by REML, in turn with a forward search for the signals.

        Left in y, a signal that is constant within clusters would pass for a cluster effect.
        """
        sample = self.sample
        if not self.varies_within:
            return RATIOS[-1]
        n, m = sample.X.shape
        taken = 1 - 1 / (1 + np.outer(RATIOS, sizes))
        determinants, squares = -np.log1p(-taken).sum(axis=1), self.X**2
        live, chosen = sample.X.any(axis=0), np.empty(0, dtype=np.intp)
        for _ in range(min(MOST_SIGNALS, sample.dof // 4) + 1):
            columns = np.column_stack([sample.constant, sample.X[:, chosen], sample.y])
            means = np.column_stack([np.sqrt(self.mass), self.X[:, chosen], self.y])
            gram = columns.T @ columns
            grams = gram - np.array([(means.T * row) @ means for row in taken])
            pivots = np.linalg.cholesky(grams + SPANNED**1.25 * np.diag(gram.diagonal()))
            pivots, dof = np.diagonal(pivots, axis1=1, axis2=2), sample.dof - len(chosen)
            deviance = determinants + 2 * np.log(pivots[:, :-1]).sum(axis=1)
            best = int((deviance + 2 * dof * np.log(pivots[:, -1])).round(6).argmin())
            coef = np.append(-np.linalg.lstsq(grams[best, :-1, :-1], grams[best, :-1, -1])[0], 1)
            score = (columns @ coef) @ sample.X - (taken[best] * (means @ coef)) @ self.X
            gain = live * score**2 / (n - taken[best] @ squares)
            needed = 2 * np.log(max(m, 2)) * sample.design_effect * pivots[best, -1] ** 2 / dof
            if gain.max() <= needed or np.sum(self.shares[chosen] > 0.5) >= len(sizes) / 4:
                break
            chosen = np.append(chosen, gain.argmax())
        return RATIOS[best]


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

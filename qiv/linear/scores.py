"""Each cluster's share of an estimate's error, with a small-sample correction."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qiv.common.arrays import Floats, Positions
from qiv.linear.effects import intersect, nests
from qiv.linear.sample import Sample

# A residual that keeps less than this share of its variance says nothing about the noise.
FITTED_EXACTLY = 1e-8
# Correlation between residuals changes the degrees of freedom only through the heaviest clusters.
HEAVIEST = 64
# Among this many clusters, if the columns could take at most this share of the variance, the rows'
# own leverages stand in for their clusters'. That saves a pass over X for each coefficient.
MANY_CLUSTERS, SLIGHT_LEVERAGE = 10_000, 0.02
# HC2 is left as other packages give it, unless sampling weights are unequal or the mean leverage is
# above this. Even then a bias of this ratio is let stand, which costs under 0.6 points of coverage.
MANY_COLUMNS, TOLERATED_BIAS = 0.2, 1.05
# A residual that keeps less than this of its row's own noise says too little to scale up further.
LEAST_OWN_SHARE = 0.4


@dataclass(frozen=True)
class Residuals:
    """Residuals r = My whose covariance under the working model is σ²M, with M = I − FFᵀ.

    `share` is the diagonal of M, and `variance` estimates σ² on `dof` degrees of freedom.
    `factor(combine)` returns ``combine(F)`` for a linear map of the rows, so F is never held.
    F spans the intercept. Absorbed effects are no part of F or `share`, though `dof` counts them.
    """

    values: Floats
    share: Floats
    variance: float
    dof: float
    factor: Callable[[Callable[[Floats], Floats]], Floats]

    def leave_one_out(self, sample: Sample | None = None) -> Floats:
        """Each row's error when it is predicted from the others; σ̂ where that is impossible."""
        share = self.share
        if sample is not None and sample.effects is not None:
            taken = [loading**2 for loading in sample.effects.loadings]
            share = _less_effects(share, 1.0, taken, sample.constant**2)
        usable = share > FITTED_EXACTLY * self.share.max()
        return np.where(usable, self.values / np.where(usable, share, 1), self.variance**0.5)


class Clustering:
    """Rows in clusters, or with no `groups` each on its own, and the `sample` that they are of."""

    def __init__(self, groups: Positions | None, sample: Sample | None = None) -> None:
        self.groups, self.sample = groups, sample
        self.effects = None if sample is None else sample.effects
        # For each absorbed factor, the cells in which its levels meet the clusters, and each
        # cell's cluster. A variation sums to zero over a level, so a nested factor needs none.
        self.cells: list[tuple[Positions, Positions] | None] = []
        for codes in self.effects.codes if self.effects and groups is not None else ():
            assert groups is not None
            if nests(codes, groups):
                self.cells.append(None)
                continue
            cell = intersect(groups, codes)
            owner = np.empty(cell.max() + 1, dtype=np.intp)
            owner[cell] = groups
            self.cells.append((cell, owner))

    def total(self, values: Floats) -> Floats:
        """Add up each cluster's values."""
        return values if self.groups is None else np.bincount(self.groups, values).astype(float)

    def scores(
        self, variation: Floats, unit_variance: float, residuals: Residuals
    ) -> tuple[Floats, float]:
        """Split an estimate's error among the clusters, and count its degrees of freedom.

        With v the `variation` that identifies the coefficient, cluster g scores v_gᵀr_g. Each score
        is rescaled so that the sum of squares has mean σ² · `unit_variance` under the working
        model. For least squares without clusters this is HC2, with Bell and McCaffrey's degrees of
        freedom. Absorbed levels that are nested in clusters cost nothing.
        """
        sample, squares = self.sample, variation**2
        weight, score = self.total(squares), self.total(variation * residuals.values)
        left, rows_of_factor = self._left_by_columns(variation, weight, residuals)
        expected = left
        if sample is not None and self.effects is not None:
            mean = self.total(variation * sample.constant) ** 2
            expected = _less_effects(left, weight, self._taken(variation), mean)
        usable = expected > FITTED_EXACTLY * residuals.share.max() * weight
        spread = np.sqrt(np.where(usable, expected, np.inf))
        standardised = score / spread
        if not usable.all():
            # σ̂ stands in, with a sign that turns with those of y and of the predictor.
            signs = self.total(variation**3) * np.sum(residuals.values**3)
            standardised[~usable] = np.copysign(residuals.variance**0.5, signs[~usable])
        scores = standardised * np.sqrt(weight / weight.sum() * unit_variance)
        if sample is not None and (
            sample.design_effect > TOLERATED_BIAS or residuals.share.mean() < 1 - MANY_COLUMNS
        ):
            own = np.divide(left, weight, out=np.ones(len(weight)), where=weight > 0)
            weight = weight if sample.weights is None else self.total(squares * sample.weights)
            ratio = scores @ scores / (residuals.variance * unit_variance or np.inf)
            scores *= np.sqrt(_smoothing_bias(ratio, own @ weight / weight.sum()))

        # The variance is Σ w_g t_g² with unit-variance t_g, so dof = 1 / Σ w_g w_h corr²_gh.
        weight = weight / weight.sum()
        lightest = (
            np.partition(weight, -HEAVIEST - 1)[-HEAVIEST - 1] if len(weight) > HEAVIEST else 0
        )
        heavy = np.flatnonzero(weight > lightest * (1 + 1e-9))
        shared = rows_of_factor(heavy)
        covariance = shared @ shared.T + self._shared_levels(variation, heavy)
        correlation = covariance / np.outer(spread[heavy], spread[heavy])
        np.fill_diagonal(correlation, 0)
        inverse_dof = (
            weight**2 @ usable
            + weight[heavy] @ np.minimum(correlation**2, 1) @ weight[heavy]
            + (weight @ ~usable) ** 2 / residuals.dof
        )
        return scores, max(float(min(1 / inverse_dof, residuals.dof, len(weight) - 1)), 1.0)

    def _left_by_columns(
        self, variation: Floats, weight: Floats, residuals: Residuals
    ) -> tuple[Floats, Callable[[Positions], Floats]]:
        """Return v_gᵀM v_g for each cluster, and a function that gives v_gᵀF for some."""
        if (groups := self.groups) is None:
            return (
                weight * residuals.share,
                lambda some: residuals.factor(lambda rows: rows[some]) * variation[some, None],
            )
        columns = len(variation) - residuals.share.sum()
        if len(weight) > MANY_CLUSTERS and columns * weight.max() < SLIGHT_LEVERAGE * weight.sum():
            return self.total(variation**2 * residuals.share), lambda some: np.empty((len(some), 0))
        by_cluster = sparse.csc_array((variation, groups, np.arange(len(groups) + 1)))
        factor = residuals.factor(lambda rows: by_cluster @ rows)
        return weight - np.einsum("gk,gk->g", factor, factor), lambda some: factor[some]

    def _taken(self, variation: Floats) -> list[Floats]:
        """Return v_gᵀP v_g for each cluster and each absorbed factor's projection P."""
        loadings = self.effects.loadings if self.effects else ()
        if self.groups is None:
            return [(variation * loading) ** 2 for loading in loadings]
        return [
            np.zeros(1)
            if cells is None
            else np.bincount(cells[1], np.bincount(cells[0], variation * loading) ** 2).astype(
                float
            )
            for cells, loading in zip(self.cells, loadings, strict=True)
        ]

    def _shared_levels(self, variation: Floats, some: Positions) -> Floats | float:
        """Return what the finest absorbed factor adds to the covariances of these clusters."""
        if self.sample is None or self.effects is None or not len(some):
            return 0.0
        rows = some if self.groups is None else np.flatnonzero(np.isin(self.groups, some))
        place = np.searchsorted(some, rows if self.groups is None else self.groups[rows])
        mean = np.bincount(place, variation[rows] * self.sample.constant[rows])
        values, levels = (
            variation[rows] * self.effects.loadings[0][rows],
            self.effects.codes[0][rows],
        )
        by_level = sparse.csr_array((values, (place, levels)))
        return (by_level @ by_level.T).toarray() - np.outer(mean, mean)


def _less_effects(left: Floats, whole: Floats | float, taken: list[Floats], mean: Floats) -> Floats:
    """Take the absorbed factors' leverage from a variance, of which the columns have `left` some.

    Each factor alone has `taken` a part of the `whole`, and the intercept its part `mean`. This is
    exact for one factor. Each further one takes its own proportion, as in a balanced panel.
    """
    left = left + mean - taken[0]
    for part in taken[1:]:
        left = left * (1 - part / np.where(whole, whole, 1))
    return left


def _smoothing_bias(ratio: float, own: float) -> float:
    """Return the factor for a robust variance that is `ratio` times the classical one.

    A residual keeps only a share `own` of its row's noise, and takes the rest from other rows. So
    HC2 lies between the true variance and the classical one (Cattaneo, Jansson and Newey), and
    their distance is scaled back up.
    """
    if ratio <= 1:
        return 1.0
    return max((1 + (ratio - 1) / max(own, LEAST_OWN_SHARE)) / ratio / TOLERATED_BIAS, 1.0)

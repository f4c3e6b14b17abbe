"""Ridge regression with some columns unpenalised, cross-validated from one eigendecomposition.

With XXᵀ ∝ EΛEᵀ and the intercept's column c, ridge has the hat matrix H = ccᵀ + E D Eᵀ, where
D = τΛ / (1 + τΛ). Write P = I − H. Leaving out the rows f turns the residuals Py into the errors
P_ff⁻¹ (Py)_f, so no fold needs a fit of its own. Unpenalised columns Z get generalised least
squares, with the precision P − P_·f P_ff⁻¹ P_f· of the other rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from qiv.core.linalg import Floats, Positions, row_blocks, row_products
from qiv.core.mixed_model import Gls, precisions, restricted_deviance, weighted_grams
from qiv.forecast.folds import Folds

# Values of τ, the variance of Xβ over the noise's: from a constant fit to no penalty that matters.
# The mixed model's grid ends sooner, which predicts smooth spectra with little noise worse, and is
# finer, where each step costs a cross-validation.
RATIOS = np.geomspace(1e-3, 1e8, 34)
# Added to ZᵀPZ, relative to ZᵀZ: an indicator can be constant once a fold is left out.
SLACK = 1e-13


@dataclass(frozen=True)
class RidgeFit:
    """The coefficients (m, folds + 1) at the chosen τ, which is `ratio`."""

    coefs: Floats
    ratio: float


@dataclass(frozen=True, eq=False)
class Axes:
    """The principal axes XᵀE of the training rows, as a product of `factors`. Λ is `values`."""

    factors: tuple[Floats, ...]
    values: Floats
    unit: float

    def leverage(self, rows: Floats, ratio: float) -> Floats:
        """Return xᵀ(XᵀX + penalty · I)⁻¹x for centred rows: a fit's variance, over the noise's."""
        scores = rows
        for factor in self.factors:
            scores = scores @ factor
        tau = ratio / self.unit
        explained = scores**2 @ (tau * precisions(ratio, self.values))
        return tau * (row_products(rows, rows) - explained).clip(min=0)


class Ridge:
    """Ridge regressions on one set of folds."""

    def __init__(self, folds: Folds) -> None:
        self.folds, self.X, self.spectrum = folds, folds.sample.X, folds.sample.spectrum
        # XXᵀ = unit · EΛEᵀ, where Λ is scaled to have mean 1 over the data's own rows.
        self.unit = row_products(self.X, self.X).sum() / (folds.dof + 1) or 1.0
        self.values = self.spectrum.values / self.unit
        self.slack = SLACK * self.unit * folds.dof / self.X.shape[1]

    def fit(self, free: list[Positions] | None = None) -> RidgeFit:
        """Fit with the columns `free[k]` unpenalised in fit k.

        The search for τ starts at its REML estimate, and goes on while the folds' error falls.
        """
        sample, count = self.folds.sample, len(self.folds.held) + 1
        free = free or [np.empty(0, dtype=np.intp)] * count
        union = np.unique(np.concatenate(free))
        targets = np.column_stack([self.X[:, union], sample.y])
        places = [np.append(union.searchsorted(each), -1) for each in free]

        def validate(step: int) -> tuple[float, Floats, Floats]:
            """Return the loss, each fit's weights on `targets`, and the errors in the folds."""
            gls = self._gls(RATIOS[step])
            left = gls.project(targets)
            gram, weights = targets.T @ left, np.zeros((len(union) + 1, count))
            errors = np.empty(len(left))
            for k, (held, place) in enumerate(zip(self.folds.held, places, strict=False)):
                own = left[held[:, None], place]
                solved = np.linalg.solve(gls.block(held), own)
                weights[place, k] = self._solve(gram[place[:, None], place] - own.T @ solved)
                errors[held] = solved @ weights[place, k]
            weights[places[-1], -1] = self._solve(gram[np.ix_(places[-1], places[-1])])
            return round(float(errors @ errors / (sample.y @ sample.y or 1)), 12), weights, errors

        step = self._likeliest(targets[:, places[-1]])
        best = validate(step)
        for move in (-1, 1):
            start = step
            while 0 <= step + move < len(RATIOS) and (trial := validate(step + move))[0] < best[0]:
                step, best = step + move, trial
            if step != start:
                break

        # A fit without some rows is the fit in which their responses equal its predictions.
        _, weights, errors = best
        filled = targets @ weights - errors[:, None] * (1 - self.folds.training)
        ratio, basis = float(RATIOS[step]), self.spectrum.basis
        # The BLUP of β is τXᵀΩ⁻¹y. Xᵀ would remove what E does not span, but for rounding.
        dual = basis @ (precisions(ratio, self.values)[:, None] * (basis.T @ filled))
        coefs = ratio / self.unit * (dual.T @ self.X).T
        coefs[union] -= weights[:-1]
        return RidgeFit(coefs, ratio)

    @cached_property
    def axes(self) -> Axes:
        """All that the leverage of new rows needs. For a wide X, XᵀE would be as large as X."""
        tall, basis = self.X.shape[0] > self.X.shape[1], self.spectrum.basis
        factors = (self.X.T @ basis,) if tall else (self.X.T, basis)
        return Axes(factors, self.values, self.unit)

    def left_out_leverage(self, ratio: float) -> Floats:
        """Return the leverage of each row in the fit that left it out."""
        gls, leverage = self._gls(ratio), np.empty(len(self.X))
        for held in self.folds.held:
            leverage[held] = np.linalg.inv(gls.block(held)).diagonal() - 1
        return leverage

    def _gls(self, ratio: float) -> Gls:
        """P, in which only the intercept is a fixed effect."""
        shrinkage = np.sqrt(1 - precisions(ratio, self.values))
        return Gls(self.spectrum.basis, shrinkage, self.folds.sample.constant[:, None])

    def _solve(self, gram: Floats) -> Floats:
        """Return (−θ, 1) from the cross-products of Z and y."""
        theta = np.linalg.solve(gram[:-1, :-1] + self.slack * np.eye(len(gram) - 1), gram[:-1, -1])
        return np.append(-theta, 1)

    def _likeliest(self, columns: Floats) -> int:
        """Return the place in `RATIOS` of the REML estimate, given the columns Z and y."""
        free = columns.shape[1] - 1
        if not columns[:, -1].any():
            return 0
        diagonals = precisions(RATIOS, self.spectrum.extend(self.values))
        grams = weighted_grams(self.spectrum.rotate(columns), diagonals)
        grams[:, range(free), range(free)] += self.slack
        log_determinants = -np.log(diagonals).sum(axis=1)
        deviances = restricted_deviance(grams, log_determinants, self.folds.dof - free)
        return int(deviances.round(6).argmin())


@dataclass(frozen=True, eq=False)
class Leverage:
    """Leverage in a ridge fit, for unweighted rows.

    Attributes
    ----------
    ratio, unit : float
        τ, and the scale of the eigenvalues, as in `Ridge`.
    centre, scale : (m,)
        The fit saw a row as ``(row - centre) / scale``.
    own : (n,)
        Each training row's, when its fold was left out.
    """

    ratio: float
    unit: float
    centre: Floats
    scale: Floats
    own: Floats

    @classmethod
    def of(cls, ridge: Ridge, ratio: float, folds: Folds, X: Floats) -> Self:
        """Find it for the fit of `ridge` at τ = `ratio`, whose unweighted rows are X."""
        sample, n = folds.sample, len(X)
        leverage = cls(ratio, ridge.unit, sample.constant**2 @ X, sample.scale, np.zeros(n))
        if sample.effects is not None:
            return leverage
        if ridge.folds is not folds:  # with so many rows, a fold changes little
            return replace(leverage, own=leverage(X, ridge.axes))
        own = ridge.left_out_leverage(ratio).clip(min=0) / (n * sample.constant**2)
        return replace(leverage, own=own)

    def __call__(self, rows: Floats, axes: Axes | None) -> Floats:
        """Return the leverage of new rows. Without `axes`, all count as zero."""
        leverage = np.zeros(len(rows))
        if axes is None:
            return leverage
        for part in row_blocks(len(rows), len(axes.values)):
            leverage[part] = axes.leverage((rows[part] - self.centre) / self.scale, self.ratio)
        return leverage

    def unseen(self) -> Floats:
        """What a value of 1 adds, in each column, to a fit that has seen that column constant."""
        return self.ratio / self.unit / self.scale**2

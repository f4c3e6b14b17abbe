"""Ridge regression with some columns unpenalised, cross-validated from one eigendecomposition.

With XXᵀ ∝ EΛEᵀ and the intercept's column c, ridge has the hat matrix H = ccᵀ + E D Eᵀ, where
D = τΛ / (1 + τΛ). Write P = I − H. Leaving out the rows f turns the residuals Py into the errors
P_ff⁻¹ (Py)_f, so no fold needs a fit of its own. Unpenalised columns Z get generalised least
squares, with the precision P − P_·f P_ff⁻¹ P_f· of the other rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiv.common.arrays import Floats, Positions
from qiv.forecast.folds import Folds
from qiv.linear.blocks import row_products

# Values of τ, the variance of Xβ over the noise's: from a constant fit to no penalty that matters.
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
        explained = scores**2 @ (tau / (1 + ratio * self.values))
        return tau * (row_products(rows, rows) - explained).clip(min=0)


class Ridge:
    """Ridge regressions on one set of folds."""

    def __init__(self, folds: Folds) -> None:
        self.folds, self.X = folds, folds.sample.X
        spectrum = folds.sample.spectrum
        rank = np.count_nonzero(spectrum.eigenvalues)
        self.basis, self.values = spectrum.basis[:, :rank], spectrum.eigenvalues[:rank]
        # XXᵀ = unit · EΛEᵀ, where Λ is scaled to have mean 1 over the data's own rows.
        self.values = self.values * (folds.dof + 1) / len(self.X)
        self.unit = row_products(self.X, self.X).sum() / (folds.dof + 1) or 1.0

    def fit(self, free: list[Positions] | None = None) -> RidgeFit:
        """Fit with the columns `free[k]` unpenalised in fit k.

        The search for τ starts at its REML estimate, and goes on while the folds' error falls.
        """
        sample, count = self.folds.sample, len(self.folds.held) + 1
        free = free or [np.empty(0, dtype=np.intp)] * count
        union = np.unique(np.concatenate(free))
        targets = np.column_stack([self.X[:, union], sample.y])
        places = [np.append(union.searchsorted(each), -1) for each in free]
        rotated = self.basis.T @ targets
        outside = targets - self.basis @ rotated

        def validate(step: int) -> tuple[float, Floats, Floats]:
            """Return the loss, each fit's weights on `targets`, and the errors in the folds."""
            left = outside + self.basis @ (rotated / (1 + RATIOS[step] * self.values[:, None]))
            gram, weights = targets.T @ left, np.zeros((len(union) + 1, count))
            errors = np.empty(len(left))
            for k, (held, place) in enumerate(zip(self.folds.held, places, strict=False)):
                own = left[held[:, None], place]
                solved = np.linalg.solve(self._precision(held, RATIOS[step]), own)
                weights[place, k] = self._solve(gram[place[:, None], place] - own.T @ solved)
                errors[held] = solved @ weights[place, k]
            weights[places[-1], -1] = self._solve(gram[np.ix_(places[-1], places[-1])])
            return round(float(errors @ errors / (sample.y @ sample.y or 1)), 12), weights, errors

        step = self._likeliest(rotated[:, places[-1]], outside[:, places[-1]])
        best = validate(step)
        for move in (-1, 1):
            start = step
            while 0 <= step + move < len(RATIOS) and (trial := validate(step + move))[0] < best[0]:
                step, best = step + move, trial
            if step != start:
                break

        # A fit without some rows is the fit in which their responses equal its predictions.
        _, weights, errors = best
        filled = rotated @ weights - self.basis.T @ (errors[:, None] * (1 - self.folds.training))
        ratio = float(RATIOS[step])
        dual = self.basis @ (filled * (ratio / self.unit / (1 + ratio * self.values))[:, None])
        coefs = (dual.T @ self.X).T
        coefs[union] -= weights[:-1]
        return RidgeFit(coefs, ratio)

    @cached_property
    def axes(self) -> Axes:
        """All that the leverage of new rows needs. For a wide X, XᵀE would be as large as X."""
        tall = self.X.shape[0] > self.X.shape[1]
        factors = (self.X.T @ self.basis,) if tall else (self.X.T, self.basis)
        return Axes(factors, self.values, self.unit)

    def left_out_leverage(self, ratio: float) -> Floats:
        """Return the leverage of each row in the fit that left it out."""
        leverage = np.empty(len(self.X))
        for held in self.folds.held:
            leverage[held] = np.linalg.inv(self._precision(held, ratio)).diagonal() - 1
        return leverage

    def _precision(self, held: Positions, ratio: float) -> Floats:
        """P_ff."""
        root = self.basis[held] * np.sqrt(1 - 1 / (1 + ratio * self.values))
        constant = self.folds.sample.constant[held]
        return np.eye(len(held)) - np.outer(constant, constant) - root @ root.T

    def _solve(self, grams: Floats) -> Floats:
        """Return (−θ, 1) from the cross-products of Z and y, or from a stack of them."""
        weights = np.ones(grams.shape[:-1])
        if free := grams.shape[-1] - 1:
            slack = SLACK * self.unit * self.folds.dof / self.X.shape[1] * np.eye(free)
            theta = np.linalg.solve(grams[..., :-1, :-1] + slack, grams[..., :-1, -1:])
            weights[..., :-1] = -theta[..., 0]
        return weights

    def _likeliest(self, rotated: Floats, outside: Floats) -> int:
        """Return the place in `RATIOS` of the REML estimate, given Z and y in the eigenbasis."""
        variances = 1 + np.outer(RATIOS, self.values)
        grams = np.array([(rotated.T / row) @ rotated for row in variances]) + outside.T @ outside
        weights, dof = self._solve(grams), self.folds.dof - rotated.shape[1] + 1
        rss = np.abs(np.einsum("ti,tij,tj->t", weights, grams, weights))
        with np.errstate(divide="ignore", invalid="ignore"):
            determinants = np.log(variances).sum(axis=1) + np.linalg.slogdet(grams[:, :-1, :-1])[1]
            return int((determinants + dof * np.log(rss)).round(6).argmin())

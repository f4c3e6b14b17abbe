"""A sample cut into folds.

Each part of the predictor gives its coefficients as a matrix (m, folds + 1): a column for each
fold left out, and a last one from all rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qiv.core.linalg import Floats, Positions, row_blocks
from qiv.core.sample import Sample

# The place of the fit on all rows, after those that leave out a fold.
ALL_ROWS = -1


@dataclass(frozen=True, eq=False)
class Folds:
    """`fold` (n,) numbers the fold of each row of `sample`, from 0. `dof` is the data's."""

    sample: Sample
    fold: Positions
    dof: int

    @cached_property
    def held(self) -> list[Positions]:
        """The rows of each fold."""
        return [np.flatnonzero(self.fold == k) for k in range(self.fold.max() + 1)]

    @cached_property
    def training(self) -> NDArray[np.bool_]:
        """Whether each row is in each fit (n, folds + 1)."""
        return self.fold[:, None] != np.arange(len(self.held) + 1)

    def residuals(self, fitted: Floats) -> Floats:
        """Return y less `fitted` (n, folds + 1), and less the intercept of each fit."""
        constant = self.sample.constant
        residuals = self.sample.y[:, None] - fitted
        intercepts = constant @ (residuals * self.training) / (constant**2 @ self.training)
        return residuals - np.outer(constant, intercepts)

    def left_out(self, fitted: Floats) -> Floats:
        """Return each row's residual in the fit that left it out."""
        return self.residuals(fitted)[np.arange(len(self.fold)), self.fold]

    def errors(self, coefs: Floats) -> Floats:
        """The same, from the coefficients."""
        X = self.sample.X
        used = np.flatnonzero(coefs.any(axis=1))
        few = 20 * len(used) < len(coefs)  # gathering more than this is slower than a pass over X
        return self.left_out(X[:, used] @ coefs[used] if few else (coefs.T @ X.T).T)

    def compressed(self) -> "Folds":
        """Replace each fold by m + 2 rows with the same cross-products, if those are fewer.

        Least squares with any penalty, and its sum of squared errors, stay as they were.
        """
        sample = self.sample
        width = sample.X.shape[1] + 2
        if len(self.fold) <= 1.5 * width * len(self.held):
            return self
        rows = np.vstack([_root(self._gram(held)) for held in self.held])
        constant, X, y = rows[:, 0], rows[:, 1:-1], rows[:, -1]
        X = X * sample.X.any(axis=0)  # a column of zeros stays so, despite rounding
        fewer = Sample(X, y, sample.scale, constant, sample.variables)
        return Folds(fewer, np.repeat(np.arange(len(self.held)), width), self.dof)

    def _gram(self, rows: Positions) -> Floats:
        """The cross-products of the constant, X and y in these rows."""
        sample = self.sample
        width = sample.X.shape[1] + 2
        gram = np.zeros((width, width))
        for part in row_blocks(len(rows), width):
            some = rows[part]
            block = np.column_stack([sample.constant[some], sample.X[some], sample.y[some]])
            gram += block.T @ block
        return gram


def _root(gram: Floats) -> Floats:
    """Return a square R with RᵀR = `gram`, which may be singular."""
    norms = np.sqrt(gram.diagonal())
    norms[norms == 0] = 1
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    return (vectors * np.sqrt(values.clip(min=0))).T * norms

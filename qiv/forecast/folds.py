"""A sample cut into folds.

Each part of the predictor gives its coefficients as a matrix (m, folds + 1): a column for each
fold left out, and a last one from all rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiv.core.linalg import Floats, Positions, row_blocks
from qiv.core.sample import Sample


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
    def training(self) -> Floats:
        """Indicators (n, folds + 1) of the rows in each fit."""
        return 1.0 * (self.fold[:, None] != np.arange(len(self.held) + 1))

    def residuals(self, fitted: Floats) -> Floats:
        """Return y less `fitted` (n, folds + 1), and less the intercept of each fit."""
        left, constant = self.sample.y[:, None] - fitted, self.sample.constant
        intercepts = constant @ (left * self.training) / (constant**2 @ self.training)
        return left - np.outer(constant, intercepts)

    def left_out(self, fitted: Floats) -> Floats:
        """Return each row's residual in the fit that left it out."""
        return self.residuals(fitted)[np.arange(len(self.fold)), self.fold]

    def errors(self, coefs: Floats) -> Floats:
        """The same, from the coefficients."""
        X, used = self.sample.X, np.flatnonzero(coefs.any(axis=1))
        few = 20 * len(used) < len(coefs)  # gathering more than this is slower than a pass over X
        return self.left_out(X[:, used] @ coefs[used] if few else (coefs.T @ X.T).T)

    def compressed(self) -> "Folds":
        """Replace each fold by m + 2 rows with the same cross-products, if those are fewer.

        Least squares with any penalty, and its sum of squared errors, stay as they were.
        """
        sample, width = self.sample, self.sample.X.shape[1] + 2
        if len(self.fold) <= 1.5 * width * len(self.held):
            return self
        parts, roots = (sample.constant, sample.X, sample.y), []
        for held in self.held:
            gram = np.zeros((width, width))
            for some in row_blocks(len(held), width):
                block = np.column_stack([part[held[some]] for part in parts])
                gram += block.T @ block
            norms = np.sqrt(gram.diagonal()) + (gram.diagonal() == 0)
            values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
            roots.append((vectors * np.sqrt(values.clip(min=0))).T * norms)
        rows = np.vstack(roots)
        X = rows[:, 1:-1] * sample.X.any(axis=0)
        few = Sample(X, rows[:, -1], sample.scale, rows[:, 0], sample.variables)
        return Folds(few, np.repeat(np.arange(len(roots)), width), self.dof)

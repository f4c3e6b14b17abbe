"""The matrices of the paper's Section 2: the whitened Z̃, the U-statistic, and U itself.

U is nearly all of X, so `Removed` gives its products without copying it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg.blas import dsyrk

from qiv.core.linalg import Floats, Positions, row_blocks, row_products
from qiv.errors import NotIdentifiedError

# A share of variance below this is rounding error: the column is a function of the others.
COLLINEAR = 1e-10


def whitening_matrix(Z: Floats, U_star: Floats) -> Floats:
    """Return the matrix T for which ``Z̃ = (Z, U*) T`` has identity covariance.

    The first q columns of Z̃ are ``Z Cov(Z)^(-1/2)``. The last d are Ũ, the residual of U* on Z,
    whitened in the same way. Symmetric roots favour no column over another.

    Parameters
    ----------
    Z : ndarray of shape (n, q)
        The kept predictors, standardised.
    U_star : ndarray of shape (n, d)
        The chosen removed predictors, standardised.

    Returns
    -------
    ndarray of shape (q + d, q + d)

    Raises
    ------
    NotIdentifiedError
        If the columns of (Z, U*) are linearly dependent.
    """
    n, q = Z.shape
    d = U_star.shape[1]
    root = kept_whitening(Z)
    slopes = root @ (root @ (Z.T @ U_star)) / n
    # Nearly collinear instruments, as in spectra, are harmless, so their root avoids squaring.
    _, spread, axes = np.linalg.svd((U_star - Z @ slopes) / np.sqrt(n), full_matrices=False)
    if spread.min(initial=1.0) < COLLINEAR:
        raise NotIdentifiedError(
            "The instrument columns and the kept predictors are linearly dependent, so condition "
            "(2.2) fails. Drop the columns that repeat a kept predictor, or use a smaller d."
        )
    residual_root = (axes.T / spread) @ axes
    return np.block([[root, -slopes @ residual_root], [np.zeros((d, q)), residual_root]])


def kept_whitening(Z: Floats) -> Floats:
    """Return Cov(Z)^(-1/2) for the standardised kept predictors."""
    complaint = "The kept predictors are linearly dependent. Keep fewer of them."
    return inverse_root(Z.T @ Z / len(Z), complaint)


def inverse_root(covariance: Floats, complaint: str) -> Floats:
    """Return the symmetric inverse root of a covariance matrix of standardised columns."""
    values, vectors = np.linalg.eigh(covariance)
    if values.min(initial=1.0) < COLLINEAR:
        raise NotIdentifiedError(complaint)
    return (vectors / np.sqrt(values)) @ vectors.T


def u_statistic(U: Floats, Z_tilde: Floats) -> Floats:
    """Estimate ``Cov(U, Z̃)ᵀ Cov(U, Z̃) / (p - q)`` by the paper's U-statistic, symmetrised.

    The sum of ``Z̃_i U_iᵀ U_j Z̃_jᵀ`` over pairs i ≠ j is the sum over all i and j less its
    diagonal, so no loop over pairs is needed. The estimate can have negative eigenvalues.

    Parameters
    ----------
    U : ndarray of shape (n, p - q)
        The removed predictors, with mean zero.
    Z_tilde : ndarray of shape (n, q + d)
        The whitened predictors.

    Returns
    -------
    ndarray of shape (q + d, q + d)
    """
    n, removed = U.shape
    if n < 2 or removed < 1:
        raise ValueError("The U-statistic needs at least two rows and one removed predictor.")
    cross = U.T @ Z_tilde
    squares, blocks = row_products(U, U), row_blocks(*Z_tilde.shape)
    diagonal = sum((Z_tilde[rows].T * squares[rows]) @ Z_tilde[rows] for rows in blocks)
    return (cross.T @ cross - diagonal) / (n * (n - 1) * removed)


@dataclass(frozen=True)
class Removed:
    """The matrix ``U = (X[:, positions] - centre) * scale[:, None]``, which is never formed."""

    X: Floats
    positions: Positions
    centre: Floats
    scale: Floats

    @classmethod
    def of(cls, X: Floats, positions: Positions) -> Self:
        """Return these columns of X as they are."""
        return cls(X, positions, np.zeros(len(positions)), np.ones(len(X)))

    def weighted(self, weights: Floats) -> Self:
        """Centre the columns by their weighted means, and multiply each row by √weight."""
        centre = (weights @ self.X)[self.positions] / weights.sum()
        return replace(self, centre=centre, scale=np.sqrt(weights))

    @property
    def wide(self) -> bool:
        """Whether U has more columns than rows."""
        return len(self.positions) > len(self.X)

    def column(self, column: int) -> Floats:
        """Return one column of U."""
        return (self.X[:, self.positions[column]] - self.centre[column]) * self.scale

    def products(self, values: Floats) -> Floats:
        """Return ``U.T @ values``, for values of shape (n,) or (n, k)."""
        scaled = values.T if (self.scale == 1).all() else values.T * self.scale
        shift = np.multiply.outer(scaled.sum(axis=-1), self.centre)
        return ((scaled @ self.X)[..., self.positions] - shift).T

    def column_sums(self, power: int, weights: Floats | None = None) -> Floats:
        """Return the sum of ``weights[i] * U[i, j] ** power`` over i. The power is 2 or 4."""
        weights = np.ones(len(self.X)) if weights is None else weights
        sums = np.zeros(len(self.positions))
        for rows, columns, block in self._blocks():
            for _ in range(power // 2):
                block *= block
            sums[columns] += weights[rows] @ block
        return sums

    def row_squares(self) -> Floats:
        """Return the sum of squares of each row."""
        sums = np.zeros(len(self.X))
        for rows, _, block in self._blocks():
            sums[rows] += row_products(block, block)
        return sums

    def gram(self) -> Floats:
        """Return the smaller of UUᵀ and UᵀU."""
        gram = np.zeros((min(len(self.X), len(self.positions)),) * 2, order="F")
        for _, _, block in self._blocks():
            dsyrk(1.0, block.T, beta=1.0, c=gram, trans=self.wide, overwrite_c=True)
        for row in range(1, len(gram)):
            gram[row, :row] = gram[:row, row]
        return gram.T

    def _blocks(self) -> Iterator[tuple[slice, slice, Floats]]:
        """Yield rows, columns and a copy of that part of U, cut across its longer side."""
        short, long = sorted((len(self.X), len(self.positions)))
        for part in row_blocks(long, short):
            rows, columns = (slice(None), part) if self.wide else (part, slice(None))
            block = self.X[rows, self.positions[columns]] - self.centre[columns]
            block *= self.scale[rows, None]
            yield rows, columns, block

"""All that the joint model asks of X, so that X need not be an array in memory."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from qiv.core.linalg import Floats, Indices


class Columns(Protocol):
    """A matrix X of n rows and m columns."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(n, m)."""

    @property
    def gram(self) -> Floats:
        """XXᵀ, of shape (n, n)."""

    @property
    def squares(self) -> Floats:
        """Each column's sum of squares."""

    def products(self, V: Floats | sparse.sparray) -> Floats:
        """Return VᵀX for a few vectors V (n, k). This is one pass over X."""

    def take(self, positions: Indices) -> Floats:
        """Return a copy of these columns."""


@dataclass(frozen=True, eq=False)
class ArrayColumns:
    """The `Columns` of an array."""

    X: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return self.X.shape

    @cached_property
    def gram(self) -> Floats:
        return self.X @ self.X.T

    @cached_property
    def squares(self) -> Floats:
        return np.einsum("ij,ij->j", self.X, self.X)

    def products(self, V: Floats | sparse.sparray) -> Floats:
        return V.T @ self.X

    def take(self, positions: Indices) -> Floats:
        return self.X.take(np.asarray(positions, dtype=np.intp), axis=1)

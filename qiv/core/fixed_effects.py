"""Fixed effects, absorbed without an indicator matrix (Frisch, Waugh and Lovell).

Let D₁ be the weighted indicators of the factor with most levels, and D₂ those of the others. Taking
out D₁ is a mean by level, M₁. The other effects solve D₂ᵀM₁D₂ a = D₂ᵀM₁x, by conjugate gradients.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qiv.core.linalg import Floats, Positions

# The iterations end when the equations' error is this small beside the column's norm.
TOLERANCE = 1e-13
# Exact arithmetic needs at most one iteration for each level. Rounding can take several.
ITERATIONS_PER_LEVEL = 20
# Rows per block, so that no temporary is as large as X.
BLOCK_ROWS = 8192


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """Factors to be partialled out of rows that are already multiplied by `root`.

    Attributes
    ----------
    codes : tuple of (n,)
        Each factor's levels 0, 1, ... The factor with most levels is first, and none is nested
        in another.
    root : (n,)
        The square roots of the rows' weights.
    """

    codes: tuple[Positions, ...]
    root: Floats

    @cached_property
    def loadings(self) -> tuple[Floats, ...]:
        """For each factor, a row's entry in its level's indicator of norm 1."""
        return tuple(self.root / np.sqrt(np.bincount(c, self.root**2))[c] for c in self.codes)

    @property
    def diagonal(self) -> Floats:
        """One minus each row's leverage: exact for one factor, and for a balanced panel."""
        return np.prod([1 - loading**2 for loading in self.loadings], axis=0)

    @cached_property
    def rank(self) -> int:
        """The dimension of the indicators' span, with the intercept.

        Each connected set of levels makes one of them redundant (Abowd, Creecy and Kramarz). For
        three or more factors only pairs are checked, which can overstate the rank a little.
        """
        rank = 0
        for k, codes in enumerate(self.codes):
            redundant = max((_components(codes, other) for other in self.codes[:k]), default=0)
            rank += int(codes.max()) + 1 - redundant
        return rank

    def indicators(self, k: int) -> sparse.csc_array:
        """The indicators of factor k, of norm 1, as rows (levels, n)."""
        codes, n = self.codes[k], len(self.root)
        return sparse.csc_array((self.loadings[k], codes, np.arange(n + 1)), (codes.max() + 1, n))

    def remove(self, X: Floats) -> list[Floats]:
        """Replace X (n, m) by its residuals, and return each factor's effects (levels, m)."""
        first = self.indicators(0)
        found = [first @ X]
        if len(self.codes) > 1:
            others = sparse.vstack([self.indicators(k) for k in range(1, len(self.codes))], "csc")
            cross = (first @ others.T).tocsr()
            norms = np.einsum("ij,ij->j", X, X)
            solved = _solve(others @ others.T, cross, others @ X - cross.T @ found[0], norms)
            found[0] -= cross @ solved
            found += np.split(solved, np.cumsum([c.max() + 1 for c in self.codes[1:-1]], dtype=int))
        for effects, codes in zip(found, self.codes, strict=True):
            effects /= np.sqrt(np.bincount(codes, self.root**2))[:, None]
        for start in range(0, len(X), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            fitted = found[0][self.codes[0][rows]]
            for effects, codes in zip(found[1:], self.codes[1:], strict=True):
                fitted += effects[codes[rows]]
            fitted *= self.root[rows, None]
            X[rows] -= fitted
        return found

    def estimate(self, values: Floats) -> list[Floats]:
        """Return each factor's effects on `values`, which are not weighted. Each has mean zero."""
        found = [effects[:, 0] for effects in self.remove((values * self.root)[:, None])]
        pairs = zip(found, self.codes, strict=True)
        return [each - np.average(each[codes], weights=self.root**2) for each, codes in pairs]


def nests(fine: Positions, coarse: Positions) -> bool:
    """Say whether each level of `fine` lies within one level of `coarse`."""
    owner = np.empty(fine.max() + 1, dtype=coarse.dtype)
    owner[fine] = coarse
    return bool((owner[fine] == coarse).all())


def intersect(first: Positions, second: Positions) -> Positions:
    """Number the pairs of levels that occur."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _components(a: Positions, b: Positions) -> int:
    """Count the sets of levels of two factors that no row links."""
    size = a.max() + b.max() + 2
    links = sparse.coo_array((np.ones(len(a)), (a, b + a.max() + 1)), shape=(size, size))
    return connected_components(links, directed=False)[0]


def _solve(gram: sparse.sparray, cross: sparse.sparray, right: Floats, norms: Floats) -> Floats:
    """Solve (gram − crossᵀcross) a = right for all columns at once, with Jacobi's preconditioner.

    The system is singular but consistent, and a column must stop once it is solved: further steps
    would follow rounding error into the null space.
    """
    diagonal = np.maximum(1 - cross.power(2).sum(axis=0), 1e-4)[:, None]
    solution, direction = np.zeros_like(right), np.zeros_like(right)
    active = np.arange(right.shape[1])
    residual, previous_size = right, np.ones(len(active))
    for _ in range(ITERATIONS_PER_LEVEL * (len(right) + 5)):
        unsolved = np.einsum("ij,ij->j", residual, residual) > TOLERANCE**2 * norms[active]
        if not unsolved.any():
            return solution
        active, previous_size = active[unsolved], previous_size[unsolved]
        residual, direction = residual[:, unsolved], direction[:, unsolved]
        size = np.einsum("ij,ij->j", residual, residual / diagonal)
        direction = residual / diagonal + size / previous_size * direction
        moved = gram @ direction - cross.T @ (cross @ direction)
        step = size / np.einsum("ij,ij->j", direction, moved)
        solution[:, active] += step * direction
        residual, previous_size = residual - step * moved, size
    raise ValueError(
        "The fixed effects could not be absorbed accurately: their levels are linked by too few "
        "rows, or the weights are too unequal. Absorb fewer columns."
    )

"""The rank r of Cov(U, Z̃) by a test, and the searches that grow U* until r is small enough.

The rows of Cov(U, Z̃) that belong to U* have rank d, and the excess r - d is the rank of
Cov(U, Z | U*). In a sample that matrix has full rank, so the excess is estimated by testing
"at most k" for k = 0, 1, ... Two tests share the level: one for a few strong columns of U, and
one for many weak ones. Both rest on one fact: a normal direction of Z that is independent of U
given U* has a residual that points anywhere with equal probability, however many columns U has.
Rows of other elliptical distributions are first rescaled, which brings them close to normal.

`Conditioning` holds U* and tests the rank. `grow_blanket` adds columns until r = d, as Lemma 2.2
needs, and `follow_printed_rule` until r - d ≤ 1, as Method 1 does.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from qiv.core.linalg import Floats, Positions, residualise, row_blocks
from qiv.errors import NotIdentifiedError
from qiv.paper.whitening import COLLINEAR, Removed, inverse_root, kept_whitening

# The usual level, for a rank that is reported or that enters the paper's rules.
LEVEL = 0.05
# A column taken needlessly costs one degree of freedom and a column missed leaves a bias, so the
# search for a blanket goes on at weak evidence.
SEARCH_LEVEL = 0.25
# In a population, a partial correlation below this is rounding error.
ZERO_CORRELATION = 1e-7
# Rows are rescaled when the columns' mean kurtosis is above this. For normal columns it is 3.
HEAVY_TAILS = 3.2
# Candidates for the share of a row's variance that follows the size of its row of U.
SCALE_SHARES = np.array([0.0, 0.3, 0.6, 0.8, 0.95])
# Scores that are equal in exact arithmetic must stay tied after a change of units.
SCORE_DECIMALS = 9


def estimate_rank(
    X: Floats, kept: Sequence[int], columns: Sequence[int], level: float = LEVEL
) -> int:
    """Estimate the rank r of Cov(U, Z̃).

    Parameters
    ----------
    X : ndarray of shape (n, p)
        Standardised predictors. There may be far more columns than rows.
    kept, columns : sequence of int
        Positions of Z and of U*.
    level : float
        For normal predictors, the estimate exceeds r with about this probability or less.
        Heavy-tailed or skewed predictors make it exceed r more often.

    Returns
    -------
    int
        A rank between d and q + d. Condition (2.2) holds for Lemma 2.2's instrument only if r = d.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    given = Conditioning(X, kept)
    given.add_all(columns)
    return given.d + given.excess(level)


def rank_removed(X: Floats, kept: Sequence[int]) -> Positions:
    """Rank the removed predictors as the paper's Section 4.1 does.

    Parameters
    ----------
    X : ndarray of shape (n, p)
        Standardised predictors.
    kept : sequence of int
        Positions of Z.

    Returns
    -------
    ndarray of shape (p - q,)
        Positions in X, by falling sum of absolute correlations with the kept predictors.
    """
    given = Conditioning(X, kept)
    return given.removed[_marginal_order(given)]


class Conditioning:
    """What is left of Z and of U given a growing set U*. Residuals of U are never stored.

    With `population`, X is not a sample but any matrix whose mean cross-products are the
    population's correlations, and ranks are computed instead of tested.
    """

    def __init__(self, X: Floats, kept: Sequence[int] | Positions, population: bool = False):
        if X.ndim != 2:
            raise ValueError(f"X must have two dimensions, not {X.ndim}.")
        self.n = len(X)
        squares = np.einsum("ij,ij->j", X, X) / max(self.n, 1)
        offsets = 0.0 if population else np.abs(X.sum(axis=0)) / max(self.n, 1)
        if not (np.abs(squares - 1) + offsets < 1e-4).all():
            raise ValueError("X must be standardised: finite columns with mean 0 and variance 1.")
        self.population = population
        self.kept = _as_positions(kept, X.shape[1], "kept")
        self.removed = np.delete(np.arange(X.shape[1]), self.kept)
        self.X = X
        self.U = Removed.of(X, self.removed)
        Z = X[:, self.kept]
        self.q = len(self.kept)
        self.chosen: list[int] = []  # U*, as positions in U
        self.basis = np.empty((self.n, 0))  # orthonormal, spans U*
        if not population and Z.size and len(self.removed):
            Z, self.U = _equalise_rows(Z, self.U)
        self.left = self.U.column_sums(2)  # sums of squares of U given U*
        # W is an orthonormal basis of Z given U*, and cross is UᵀW.
        self.W = Z @ kept_whitening(Z) / np.sqrt(self.n)
        self.cross = self.U.products(self.W)
        self._gram: Floats | None = None
        self._deflated = 0  # the columns of `basis` that are taken out of `_gram`

    @property
    def d(self) -> int:
        return len(self.chosen)

    @property
    def dimension(self) -> int:
        """Dimension of the space in which the residuals on a constant and U* lie."""
        return self.n - 1 - self.d

    def is_new(self) -> np.ndarray:
        """Mark the columns of U that are no linear function of Z and U*."""
        return self.left - (self.cross**2).sum(axis=1) > COLLINEAR * self.n

    def strength(self) -> Floats:
        """Return the squared multiple correlation of each column of U with Z, given U*."""
        return _share((self.cross**2).sum(axis=1), self.left, self.n)

    def add(self, column: int) -> None:
        """Move a column of U into U*."""
        direction = residualise(self.U.column(column), self.basis)
        direction = residualise(direction, self.basis)  # twice, for accuracy
        direction /= np.linalg.norm(direction)
        loadings, overlap = self.U.products(direction), direction @ self.W
        root = inverse_root(
            np.eye(self.q) - np.outer(overlap, overlap),
            "A combination of the kept predictors is a linear function of the removed ones, so "
            "condition (2.2) fails and its coefficient is not identified. Drop the removed "
            "columns that repeat kept ones, keep other predictors, or use instrument='blanket'.",
        )
        for rows in row_blocks(*self.W.shape):
            self.W[rows] = (self.W[rows] - np.outer(direction[rows], overlap)) @ root
        self.cross = (self.cross - np.outer(loadings, overlap)) @ root
        self.left = self.left - loadings**2
        self.basis = np.column_stack([self.basis, direction])
        self.chosen.append(column)

    def add_all(self, columns: Sequence[int] | Positions) -> None:
        """Move the columns at these positions in X into U*."""
        for position in _as_positions(columns, self.q + len(self.removed), "columns"):
            if position in self.kept:
                raise ValueError(f"Column {position} is kept, so it cannot be an instrument.")
            column = int(np.searchsorted(self.removed, position))
            if self.left[column] <= COLLINEAR * self.n:
                raise ValueError(f"Column {position} repeats other instruments. Leave it out.")
            self.add(column)

    def excess(self, level: float = LEVEL, cap: int | None = None) -> int:
        """Return r - d, counting no further than `cap`."""
        candidates = int((self.left > COLLINEAR * self.n).sum())
        cap = min(self.q, candidates, self.q if cap is None else cap)
        if cap == 0:
            return 0
        if self.population:
            singular = np.linalg.svd(self.cross / np.sqrt(self.n), compute_uv=False)
            return min(cap, int((singular > ZERO_CORRELATION).sum()))
        if self.dimension <= self.q:
            raise ValueError(
                f"{self.n} rows are too few to test the rank with {self.q} kept predictors and "
                f"d = {self.d}. Keep fewer predictors."
            )
        excess = self._strong_directions(level / 2 / candidates, cap)
        return excess if excess == cap else self._weak_directions(level / 2, excess, cap)

    def _strong_directions(self, level: float, cap: int) -> int:
        """Count significant pivots in a Gaussian elimination of Cov(U, Z | U*).

        The squared multiple correlation of a column with s null directions is Beta(s/2, (N-s)/2).
        After a pivot, each column of U gives up the multiple of the pivot column that cancels its
        covariance in the pivot's direction, which leaves one direction fewer to test.
        """
        cross, left = self.cross, self.left
        steps: list[tuple[Floats, Floats]] = []
        for found in range(cap):
            share = _share((cross**2).sum(axis=1), left, self.n)
            pivot = int(share.argmax())
            shape = (self.dimension - self.q) / 2, (self.q - found) / 2
            if special.betainc(*shape, 1 - share[pivot]) > level:
                return found
            if found + 1 == cap:
                break
            column = residualise(self.U.column(pivot), self.basis)
            column -= sum(c * m[pivot] for c, m in steps)
            products = self.U.products(column) - sum((column @ c) * m for c, m in steps)
            multiples = cross @ cross[pivot] / (cross[pivot] @ cross[pivot])
            cross = cross - np.outer(multiples, cross[pivot])
            left = left - 2 * multiples * products + multiples**2 * left[pivot]
            steps.append((column, multiples))
        return cap

    def _weak_directions(self, level: float, start: int, cap: int) -> int:
        """Test the sum of the q - k smallest eigenvalues of WᵀUUᵀW, for k from `start`.

        That sum is at most the trace over the true null directions. The first three moments of
        the trace are known exactly, and a shifted gamma distribution is matched to them.
        """
        N = self.dimension
        gram = self._residual_gram()
        mean = np.trace(gram) / N
        square = np.vdot(gram, gram)
        cube = sum(np.vdot(gram[rows] @ gram, gram[rows]) for rows in row_blocks(*gram.shape))
        spread = square - N * mean**2
        if N < 3 or spread <= COLLINEAR * square:
            return start
        skew = cube - 3 * mean * square + 2 * N * mean**3
        sums = np.cumsum(np.linalg.eigvalsh(self.cross.T @ self.cross))
        for found in range(start, cap):
            s = self.q - found
            variance = 2 * s * (N - s) * spread / (N * (N - 1) * (N + 2))
            third = 4 * variance / spread * (N - 2 * s) * skew / ((N - 2) * (N + 4))
            # A negative skew is rounded up to nearly normal, which errs on the safe side.
            shape = 4 / max(third / variance**1.5, 0.01) ** 2
            score = (sums[s - 1] - s * mean) / np.sqrt(variance)
            if special.gammaincc(shape, max(shape + score * np.sqrt(shape), 0.0)) > level:
                return found
        return cap

    def _residual_gram(self) -> Floats:
        """The smaller Gram matrix of U given U*. It can be as large as X, so it is reused."""
        gram = self._gram = self.U.gram() if self._gram is None else self._gram
        new = self.basis[:, self._deflated :]
        self._deflated = self.d
        if self.U.wide:
            # (I - BBᵀ) G (I - BBᵀ) = G - BHᵀ - HBᵀ, with H = GB - B BᵀGB / 2.
            half = gram @ new
            half -= new @ (new.T @ half) / 2
            left, right = np.hstack([new, half]), np.hstack([half, new])
        else:
            left = right = self.U.products(new)
        for rows in row_blocks(*gram.shape):
            gram[rows] -= left[rows] @ right.T
        return gram


def _as_positions(positions: Sequence[int] | Positions, count: int, name: str) -> Positions:
    """Check that `positions` are distinct positions among `count` columns."""
    array = np.asarray(positions)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be a list of column positions, not {positions!r}.")
    if len(set(array.tolist())) < array.size or ((array < 0) | (array >= count)).any():
        raise ValueError(f"{name} must hold distinct positions from 0 to {count - 1}.")
    return array.astype(np.intp)


def _equalise_rows(Z: Floats, U: Removed) -> tuple[Floats, Removed]:
    """If the rows seem to differ in scale, divide the scale out of Z and U.

    In an elliptical distribution Var(Z | U) grows with the size of U. Weights that depend on U
    alone remove that, and leave a linear E(Z | U) as it was.
    """
    if U.column_sums(4).mean() / len(Z) < HEAVY_TAILS:
        return Z, U
    sizes = U.row_squares() / len(U.positions)
    variances = 1 + np.outer(SCALE_SHARES, sizes - 1)
    spread = (Z**2).mean(axis=1)
    loss = np.log(variances).mean(axis=1) + np.log((spread / variances).mean(axis=1))
    weights = 1 / variances[loss.argmin()]
    return (Z - weights @ Z / weights.sum()) * np.sqrt(weights)[:, None], U.weighted(weights)


def _share(explained: Floats, total: Floats, n: int) -> Floats:
    """Divide sums of squares, giving 0 for a column of which nothing is left."""
    return np.minimum(explained / np.where(total > COLLINEAR * n, total, np.inf), 1.0)


def room(given: Conditioning) -> int:
    """Return the largest d that leaves the fit a residual degree of freedom."""
    removed = len(given.removed)
    return removed if given.population else min(removed, given.n - given.q - 2)


def grow_blanket(given: Conditioning, d: int | None) -> None:
    """Add the column that tells most about Z given U*, until r = d or there are `d` columns."""
    ties = _tie_breaker(given)
    while given.excess(SEARCH_LEVEL, cap=1) if d is None else given.d < d:
        if d is None and given.d >= _search_limit(given):
            if not given.excess(cap=1):
                return
            raise NotIdentifiedError(
                f"The kept predictors still depend on other removed predictors given {given.d} "
                f"of them, and {given.n} rows allow no more: r > d, so condition (2.2) fails for "
                "instrument='exact'. Use instrument='blanket', which allows for common factors."
            )
        strength = given.strength()
        if strength.max() == 0:
            strength = given.is_new().astype(float)
            if strength.max() == 0:
                return
        best = np.flatnonzero(strength > strength.max() * (1 - 10.0**-SCORE_DECIMALS))
        given.add(int(best[ties[best].argmax()]))


def follow_printed_rule(given: Conditioning, d: int | None) -> bool:
    """Add columns in the paper's order until r - d ≤ 1, or until there are `d` of them.

    Return False if the rows ran out before the rule was met.
    """
    for column in _marginal_order(given):
        if not given.is_new()[column]:
            continue
        given.add(int(column))
        if given.d == d or (d is None and (given.q < 2 or given.excess(cap=2) <= 1)):
            break
        if d is None and given.d >= _search_limit(given):
            return False
    return True


def _search_limit(given: Conditioning) -> int:
    """Stop at half the spare rows, unless all of U fits: past that, the test is too weak."""
    most = room(given)
    return most if most == len(given.removed) else (most + 1) // 2


def _marginal_order(given: Conditioning) -> Positions:
    scores = np.abs(given.X[:, given.kept].T @ given.X).sum(axis=0)[given.removed] / given.n
    return np.lexsort((-_tie_breaker(given), -scores.round(SCORE_DECIMALS)))


def _tie_breaker(given: Conditioning) -> Floats:
    """Score the columns of U without regard to their order or sign. Indicators often tie."""
    if given.population:
        return np.zeros(len(given.removed))
    return given.U.column_sums(2, given.U.row_squares())

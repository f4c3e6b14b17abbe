"""The instrument V = A Z̃ of the paper's Lemma 2.2, Method 1 and Method 2."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiv.core.linalg import Floats, Positions, row_blocks, triangle
from qiv.errors import NotIdentifiedError
from qiv.paper.rank import LEVEL, Conditioning, follow_printed_rule, grow_blanket, room
from qiv.paper.whitening import COLLINEAR, u_statistic, whitening_matrix

METHODS = ("exact", "method1", "method2")
# The paper's c and c_k in (4.6), as set in its Section 5.
MULTIPLIER, RIDGE = 2.0, 0.2
# Refusing the user's own U* stops the analysis, so it takes more evidence than the search needs.
REFUSAL_LEVEL = 0.01
# An entry of a unit eigenvector below this has no sign.
SIGNLESS = 1e-12

BIAS_WARNINGS = {
    "method1": "Method 1 does not remove the plain refit's bias in general: its instrument is "
    "uncorrelated with the kept predictors by construction, so its intervals can miss the true "
    "coefficients however many rows there are. Use instrument='blanket' or 'exact' for inference.",
    "method2": "Method 2 does not remove the plain refit's bias in general: it adjusts for one "
    "removed predictor only and can add a bias of its own, so its intervals can miss the true "
    "coefficients however many rows there are. Use instrument='blanket' or 'exact' for inference.",
}


@dataclass(frozen=True)
class Instrument:
    """A quasi-instrumental variable V = A Z̃, with identity covariance on the rows that built it.

    Attributes
    ----------
    method : str
        "exact", "method1" or "method2".
    kept, columns : ndarray of int
        Positions of Z and of U*.
    whitening : ndarray of shape (q + d, q + d)
        Turns rows of (Z, U*) into rows of Z̃.
    A : ndarray of shape (r, q + d)
        The paper's A, with orthonormal rows.
    notes, warnings : tuple of str
        How U* was chosen, and reasons to read the fit with care.
    """

    method: str
    kept: Positions
    columns: Positions
    whitening: Floats
    A: Floats
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def rank(self) -> int:
        """The number r of components of V."""
        return len(self.A)

    @property
    def inputs(self) -> Positions:
        """Positions of the columns from which V is computed: Z, then U*."""
        return np.concatenate([self.kept, self.columns])

    def values(self, inputs: Floats) -> Floats:
        """Return V, of shape (n, r), from the standardised columns ``X[:, self.inputs]``."""
        if inputs.ndim != 2 or inputs.shape[1] != len(self.whitening):
            raise ValueError(
                f"The instrument needs the {len(self.whitening)} columns X[:, instrument.inputs], "
                f"not an array of shape {inputs.shape}."
            )
        return inputs @ (self.whitening @ self.A.T)

    def added_covariance(self, inputs: Floats, g_values: Floats) -> Floats:
        """Return what the estimated whitening adds to the covariance of θ̂, of shape (q, q).

        Methods 1 and 2 make Ũ orthogonal to Z in the sample, which hands the chance correlation
        between Z and g(V) to θ̂. The exact instrument spans U* itself and adds nothing.
        `inputs` is ``X[:, self.inputs]`` and `g_values` is ĝ, both on the training rows.
        """
        n, q = len(inputs), len(self.kept)
        if self.method == "exact":
            return np.zeros((q, q))
        slopes = g_values @ inputs @ self.whitening[:, q:] / n
        root = self.whitening[:q, :q]
        return (slopes @ slopes) * (root @ root) / n


def build_instrument(
    X: Floats,
    kept: Sequence[int] | Positions,
    method: str,
    *,
    d: int | None = None,
    columns: Sequence[int] | None = None,
) -> Instrument:
    """Build one of the paper's instruments from a sample of the predictors.

    Parameters
    ----------
    X : ndarray of shape (n, p)
        Standardised predictors: each column has mean 0 and mean square 1.
    kept : sequence of int
        Positions of Z. All other columns are U.
    method : {"exact", "method1", "method2"}
        "exact" is Lemma 2.2. It adds to U* the column with the largest partial correlation with
        Z until a test accepts r = d. "method1" takes columns by marginal correlation until
        r - d ≤ 1, and its V is a rotation of Ũ. "method2" takes the first column of U and the
        scalar V of (4.6). Only "exact" removes the bias in general.
    d : int, optional
        The number of columns in U*, in place of the rule.
    columns : sequence of int, optional
        Positions of U*, in place of the search.

    Returns
    -------
    Instrument

    Raises
    ------
    NotIdentifiedError
        If condition (2.2) fails. For "exact" that includes a U* for which the test finds r > d.
    """
    return construct(Conditioning(X, kept), method, d, columns)


def construct(
    given: Conditioning, method: str, d: int | None, columns: Sequence[int] | None
) -> Instrument:
    """Choose U* and A, in a sample or in a population."""
    _check_request(given, method, d, columns)
    notes, warnings = [], []
    if columns is not None:
        given.add_all(columns)
    elif method == "exact":
        grow_blanket(given, d)
    elif method == "method2":
        given.add_all(given.removed[given.is_new()][:1])
    elif not follow_printed_rule(given, d):
        notes.append(f"The rule r - d ≤ 1 was still not met at d = {given.d}, and stopped there.")
    if d is not None and given.d < d:
        raise ValueError(
            f"d = {d}, but only {given.d} removed predictors are linearly independent of each "
            "other and of the kept ones. Use a smaller d."
        )
    if method == "exact":
        if d is not None or columns is not None:
            _require_blanket(given)
        if not given.population and given.d < len(given.removed):
            notes.append(
                f"Given d = {given.d} removed predictors, a test finds no further dependence "
                "between the kept and the removed ones. Dependence too weak to detect can still "
                "leave a bias."
            )
    elif given.q and len(given.removed):
        warnings.append(BIAS_WARNINGS[method])

    positions = given.removed[given.chosen]
    inputs = np.concatenate([given.kept, positions])
    # These few rows have the same covariance as (Z, U*).
    few = triangle(given.X[rows, inputs] for rows in row_blocks(given.n, len(inputs)))
    few *= np.sqrt(len(few) / given.n)
    whitening = whitening_matrix(few[:, : given.q], few[:, given.q :])
    Z_tilde = np.empty((given.n, len(inputs)))
    for rows in row_blocks(*Z_tilde.shape):
        Z_tilde[rows] = given.X[rows, inputs] @ whitening
    A = _directions(given, method, Z_tilde, (few @ whitening).T @ few[:, given.q :])
    # Condition (2.2): Cov(Z | V) = I - A₁ᵀA₁ for whitened Z, where A = (A₁, A₂).
    if np.linalg.eigvalsh(A[:, : given.q].T @ A[:, : given.q]).max(initial=0.0) > 1 - COLLINEAR:
        raise NotIdentifiedError(
            "The instrument determines a combination of the kept predictors, so condition (2.2) "
            "fails. Drop the removed columns that repeat kept ones, or keep other predictors."
        )
    return Instrument(method, given.kept, positions, whitening, A, tuple(notes), tuple(warnings))


def _check_request(
    given: Conditioning, method: str, d: int | None, columns: Sequence[int] | None
) -> None:
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")
    if d is not None and columns is not None:
        raise ValueError("Give d or columns, not both.")
    if d is not None and (isinstance(d, bool) or not isinstance(d, int | np.integer) or d < 1):
        raise ValueError(f"d must be a positive whole number or None, not {d!r}.")
    size = d if columns is None else len(columns)
    if method == "method2" and size not in (None, 1):
        raise ValueError(f"Method 2 uses one removed predictor, not {size}. Leave d unset.")
    if room(given) < min(1, len(given.removed)):
        raise ValueError(
            f"{given.n} rows are too few for {given.q} kept predictors, an instrument and an "
            "intercept. Keep fewer predictors."
        )
    if size is not None and size > room(given):
        raise ValueError(
            f"d = {size} is too large: these rows and the {len(given.removed)} removed predictors "
            f"allow at most {room(given)}. Use a smaller d, or leave it unset."
        )


def _require_blanket(given: Conditioning) -> None:
    excess = given.excess(REFUSAL_LEVEL)
    if excess:
        raise NotIdentifiedError(
            f"The rank is r = {given.d + excess} with d = {given.d}: the kept predictors depend on "
            "other removed predictors too, so condition (2.2) fails and the model is not "
            "identified. Use a larger d, or leave it unset."
        )


def _directions(given: Conditioning, method: str, Z_tilde: Floats, with_U_star: Floats) -> Floats:
    """Return A. Its rows are eigenvectors of the U-statistic, within the method's subspace.

    `with_U_star` is Cov(Z̃, U*), up to a factor.
    """
    q, d = given.q, given.d
    if d == 0:
        return np.empty((0, q))
    if given.population:
        cross = given.U.products(Z_tilde) / given.n
        moment = cross.T @ cross
    else:
        # The statistic is a mean over columns, so that of U follows without a copy of U.
        moment = given.X.shape[1] * u_statistic(given.X, Z_tilde)
        if q:
            moment -= q * u_statistic(given.X[:, given.kept], Z_tilde)
    if method == "method2":
        return _single_row(_eigenvectors(moment)[:, : 1 + given.excess(LEVEL)])
    # If r = d, then Q₁ spans the rows of Cov(U*, Z̃). Imposing that keeps the noise of the
    # U-statistic out of θ̂. Method 1's (4.2) has zeros in the columns of Z, so its Q₁ spans Ũ.
    span = np.linalg.qr(with_U_star)[0] if method == "exact" else np.eye(q + d)[:, q:]
    return (span @ _eigenvectors(span.T @ moment @ span)).T


def _single_row(Q1: Floats) -> Floats:
    """Return Method 2's A: lengths from (4.6), signs from the leading eigenvector, and norm 1."""
    # The second moment of Z̃ in (4.6) is the identity, because Z̃ was whitened on these rows.
    rows = (Q1 @ Q1.T + MULTIPLIER * RIDGE / 2 * np.eye(len(Q1))) / (1 + RIDGE)
    signs = np.sign(Q1[:, 0]) * (np.abs(Q1[:, 0]) > SIGNLESS)
    signs[-1] = signs[-1] or 1.0  # without Ũ, V would be a function of Z alone
    a = signs * np.linalg.norm(rows, axis=1)
    return a[None, :] / np.linalg.norm(a)


def _eigenvectors(matrix: Floats) -> Floats:
    """Return eigenvectors by falling eigenvalue, each with its largest entry positive."""
    vectors = np.linalg.eigh(matrix)[1][:, ::-1]
    return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))])

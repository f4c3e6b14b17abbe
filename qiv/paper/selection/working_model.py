"""Choose the working model: screen, set λ, run the selector, and apply the threshold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qiv.core.linalg import Floats, Positions, independent, residualise
from qiv.core.sample import Sample, prepare
from qiv.paper.selection.noise import PERFECT, noise_level
from qiv.paper.selection.penalised import (
    RULES,
    SELECTORS,
    Fitter,
    cross_validate,
    external_support,
    make_fitter,
    noise_multiple,
)
from qiv.paper.selection.program import Program, checked_arrays, checked_program, non_negative
from qiv.paper.selection.solver import Solver

# This share of the rows, and at least two, is left for the instrument and the error variance.
SPARE_ROWS = 0.25
# A coefficient below this share of y's standard deviation is rounding error at a degenerate vertex.
NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Selection:
    """The outcome of `select`.

    Attributes
    ----------
    kept : ndarray of int
        The sorted positions of the kept columns, with those of `include`.
    coef : ndarray of shape (m,), or None
        The selector's shrunken coefficients. None for a scikit-learn selector.
    lam : float or None
        λ, for columns of unit norm. None for a scikit-learn selector.
    sigma : float or None
        The noise level, if it was given or the rule for λ needed it.
    threshold : float
        τ.
    selector : str
        The selector's name.
    screened : ndarray of int, or None
        The columns that passed screening.
    notes : tuple of str
        What a user should know about this selection.
    trimmed : int
        The number of selected columns that were dropped because a refit could not hold them.
    """

    kept: Positions
    coef: Floats | None
    lam: float | None
    sigma: float | None
    threshold: float
    selector: str
    screened: Positions | None
    notes: tuple[str, ...]
    trimmed: int = 0


def select(
    X: ArrayLike,
    y: ArrayLike,
    *,
    selector: Any = "dantzig",
    lam: str | float = "universal",
    sigma: float | None = None,
    threshold: float = 0.0,
    screen: bool | int | None = None,
    solver: str = "path",
    include: Sequence[int] | Positions = (),
    groups: Positions | None = None,
    rng: np.random.Generator | int = 0,
) -> Selection:
    """Choose the columns of the working model.

    A selected column is dropped, with a note, if stronger ones span it or if it would leave fewer
    than a quarter of the rows as degrees of freedom. A refit is therefore always possible.

    Parameters
    ----------
    X : array of shape (n, m)
        The predictors, each centred and with mean square 1.
    y : array of shape (n,)
        The response, which is centred here.
    selector : {"dantzig", "lasso", "adaptive-lasso", "scad", "mcp"} or scikit-learn selector
        "scad" and "mcp" need skglm. A scikit-learn selector ignores `lam` and `threshold`.
    lam : {"universal", "empirical", "proposition", "cv"} or float
        λ for columns of unit norm, in the units of y. "universal" is σ √(2 log m); "empirical" is
        σ times the largest |xᵀz| over 20 draws of standard normal z; "proposition" is
        Proposition 2.1's 2σ √(log m); "cv" is five-fold cross-validation along the path.
    sigma : float, optional
        The noise level. By default, as in `estimate_sigma`.
    threshold : float
        τ: a column is kept if its coefficient is non-zero and at least this large.
    screen : True or int, optional
        Select among this many columns, those most correlated with y; True is n / log n.
        The rules for λ still count all m columns, since screening has looked at them all.
    solver : {"path", "cvxpy"}
        How the Dantzig program is solved.
    include : sequence of int
        Columns that are always kept. They are partialled out, and so not penalised.
    groups : ndarray of shape (n,), optional
        Codes 0, 1, ... of clusters, which cross-validation keeps together.
    rng : numpy.random.Generator or int
        The source of the folds and of the draws of noise.

    Returns
    -------
    Selection
    """
    X, y = checked_arrays(X, y)
    sample = prepare(X, y if np.ptp(y) else np.zeros_like(y), groups=groups)
    options = selector, lam, sigma, threshold, screen, solver
    return select_in(sample, np.asarray(include, np.intp), rng, *options)


def select_in(
    sample: Sample,
    include: Positions,
    rng: np.random.Generator | int,
    selector: Any,
    lam: str | float,
    sigma: float | None,
    threshold: float,
    screen: bool | int | None,
    solver: str,
) -> Selection:
    """`select`, on rows that may be weighted, demeaned or decorrelated."""
    X, y = sample.X, sample.y
    named = isinstance(selector, str)
    if not (selector in SELECTORS if named else hasattr(selector, "get_support")):
        raise ValueError(
            f"selector must be one of {', '.join(SELECTORS)}, or a scikit-learn selector such as "
            f"SelectFromModel(estimator), not {selector!r}."
        )
    if isinstance(lam, str) and lam not in RULES:
        raise ValueError(f"lam must be a number or one of {', '.join(RULES)}, not {lam!r}.")
    lam = lam if isinstance(lam, str) else non_negative(lam, "lam")
    sigma = None if sigma is None else non_negative(sigma, "sigma")
    threshold = non_negative(threshold, "threshold")
    count = None if screen is None or screen is False else screening_size(screen, len(y))
    rng = np.random.default_rng(rng)
    included = np.unique(include)

    program = _partial_out(X, y, included)
    _check_standardised(program)
    # Estimating σ leaves this solver near the final λ.
    dantzig = Solver(program, solver)
    screened = None if count is None else strongest(program, count)
    if not named:
        chosen = external_support(_restrict(program, screened), selector, rng, sample.groups)
        chosen = chosen if screened is None else screened[chosen]
        kept, notes, trimmed = _refittable(
            program, chosen, program.correlations, included, sample.dof + 1
        )
        name = type(selector).__name__
        return Selection(kept, None, None, sigma, threshold, name, screened, notes, trimmed)

    def fitter_for(data: Program) -> Fitter:
        if count is None:
            return make_fitter(data, selector, solver)
        passed = strongest(data, count)
        fit = make_fitter(_restrict(data, passed), selector, solver)
        return lambda bound: np.bincount(passed, fit(bound), data.p).astype(float)

    if lam == "cv":
        lam = cross_validate(program, fitter_for, rng, sample.blocks)
    elif isinstance(lam, str):
        if sigma is None:
            sigma = noise_level(dantzig, sample.absorbed, sample.design_effect)
        lam = sigma * np.sqrt(sample.design_effect) * noise_multiple(lam, program, rng)
    fit = dantzig.solve if selector == "dantzig" and count is None else fitter_for(program)
    coef = fit(lam * np.sqrt(program.n))
    coef[np.abs(coef) < NEGLIGIBLE * program.y_norm / np.sqrt(program.n)] = 0
    chosen = np.flatnonzero((coef != 0) & (np.abs(coef) >= threshold))
    kept, notes, trimmed = _refittable(program, chosen, coef, included, sample.dof + 1)
    if len(included):
        support = np.flatnonzero(coef)
        coef[included] = np.linalg.lstsq(X[:, included], y - X[:, support] @ coef[support])[0]
    return Selection(kept, coef, float(lam), sigma, threshold, selector, screened, notes, trimmed)


def sure_screening(X: ArrayLike, y: ArrayLike, size: int | None = None) -> Positions:
    """Find the columns with the largest absolute correlation with y.

    Parameters
    ----------
    X : array of shape (n, p)
        The predictors, in any units. Constant columns are never returned.
    y : array of shape (n,)
        The response.
    size : int, optional
        How many columns pass. The default is n / log n.

    Returns
    -------
    ndarray of int
        Their positions, in increasing order.
    """
    given = checked_program(X, y)
    count = screening_size(True if size is None else size, given.n, "size")
    shifted = given.X - given.X[0]  # A constant column becomes exactly zero.
    shifted -= shifted.mean(axis=0)
    return strongest(Program(shifted, given.y - given.y.mean()), count)


def screening_size(screen: object, n: int, name: str = "screen") -> int:
    """Turn True into n / log n, and check a count."""
    if screen is True:
        return int(n / np.log(max(n, 2))) or 1
    if not isinstance(screen, int | np.integer) or screen < 1:
        raise ValueError(f"{name} must be a count of at least 1, True or None, not {screen!r}.")
    return int(screen)


def strongest(program: Program, count: int) -> Positions:
    """Return the sorted positions of the `count` columns most correlated with y."""
    live = np.flatnonzero(program.live)
    strength = np.abs(program.correlations * program.scale)[live]
    return np.sort(live[np.argsort(-strength, kind="stable")[:count]])


def _partial_out(X: Floats, y: Floats, included: Positions) -> Program:
    if not len(included):
        return Program(X, y)
    if included[0] < 0 or included[-1] >= X.shape[1]:
        raise ValueError(f"include must hold positions from 0 to {X.shape[1] - 1}.")
    fixed = np.linalg.qr(X[:, included[independent(X[:, included])]])[0]
    explained = np.linalg.norm(residualise(y, fixed)) <= PERFECT * np.linalg.norm(y)
    return Program(X, np.zeros_like(y) if explained else y, fixed)


def _check_standardised(program: Program) -> None:
    """Refuse columns on another scale, for which λ would be wrong. Dividing by n − 1 passes."""
    squares = program.given_squares
    wrong = (squares > 0) & (np.abs(squares - program.n) > 1 + 1e-3 * program.n)
    if wrong.any():
        column = wrong.argmax()
        raise ValueError(
            f"Column {column} of X has mean square {squares[column] / program.n:.3g}, not 1. "
            "Standardise the columns, or use QIVRegressor, which does."
        )


def _restrict(program: Program, positions: Positions | None) -> Program:
    return program if positions is None else Program(program.columns(positions), program.y)


def _refittable(
    program: Program, chosen: Positions, strength: Floats, included: Positions, n: int
) -> tuple[Positions, tuple[str, ...], int]:
    """Keep the strongest chosen columns that a refit can tell apart, and say if any went."""
    limit = max(n - 1 - max(2, int(SPARE_ROWS * n)) - len(included), 0)
    chosen = chosen[np.argsort(-np.abs(strength[chosen]), kind="stable")]
    stay = independent(program.columns(chosen), squares=program.given_squares[chosen])
    kept = chosen[stay[:limit]]
    notes: tuple[str, ...] = ()
    if len(kept) < len(chosen):
        reason = (
            f"{n} rows cannot support more"
            if len(kept) == limit
            else "the others are linear combinations of them"
        )
        notes = (
            f"Of {len(chosen)} selected columns, the {len(kept)} strongest are kept: {reason}.",
        )
    return np.union1d(kept, included), notes, len(chosen) - len(kept)

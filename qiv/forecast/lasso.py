"""The lasso's path in every fold, followed for as long as the cross-validated error falls."""

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import enet_path

from qiv.core.linalg import Floats, Positions
from qiv.forecast.folds import Folds

# Penalties, over the smallest that keeps nothing. They are tried a stretch at a time, since the
# small ones cost most and seldom win.
PENALTIES = np.geomspace(1, 1e-3, 30).reshape(-1, 3)
# The path ends after a stretch that lowers the cross-validated error by less than this.
GAIN = 0.01
# A stretch may add this many columns, and as many again as the lasso holds.
CANDIDATES = 50
# The duality gap, over the variance of y, at which the lasso is close enough for a prediction.
TOLERANCE = 3e-3
# With little noise that is too rough, so the gap must also be below this share of the residual.
UNEXPLAINED_TOLERANCE = 0.2
# Cyclic sweeps use no random numbers, but without a generator the solver advances numpy's own.
_UNUSED = np.random.RandomState(0)


@dataclass(frozen=True)
class LassoFit:
    """The coefficients (m, folds + 1) at the best penalty, and every fit's support at each."""

    coefs: Floats
    supports: list[list[Positions]]


def fit_lasso(folds: Folds) -> LassoFit:
    """Follow the path of each fit on a working set of columns, which each stretch renews."""
    X, y, training = folds.sample.X, folds.sample.y, folds.training
    coefs = best = np.zeros((X.shape[1], training.shape[1]))
    residuals, lowest, supports = folds.residuals(0 * training), np.inf, []
    for stretch in (np.abs(y @ X).max() or 1.0) * PENALTIES:
        scores = np.abs((residuals * training).T @ X)
        working = [_working_set(*pair) for pair in zip(scores, coefs.T, strict=True)]
        union = np.unique(np.concatenate(working))
        columns, paths = (
            X.take(union, axis=1).T.copy(),
            np.zeros((len(stretch), len(union), len(working))),
        )
        for k, (chosen, rows) in enumerate(zip(working, training.T > 0, strict=True)):
            place = union.searchsorted(chosen)
            table = np.vstack([columns[place], y]).compress(rows, axis=1)
            start, left = coefs[chosen, k], residuals[rows, k]
            path = _extend(table, folds.sample.constant[rows], stretch, start, left @ left)
            paths[:, place, k] = path.T
        supports += [[union[fit != 0] for fit in step.T] for step in paths]
        fitted = columns.T @ paths
        losses = np.round([np.sum(folds.left_out(each) ** 2) / (y @ y or 1) for each in fitted], 10)
        coefs, residuals = np.zeros(coefs.shape), folds.residuals(fitted[-1])
        coefs[union] = paths[-1]
        if losses.min() < lowest:
            best = np.zeros(coefs.shape)
            best[union] = paths[losses.argmin()]
        if losses.min() >= (1 - GAIN) * lowest:
            break
        lowest = losses.min()
    return LassoFit(best, supports)


def _working_set(scores: Floats, coef: Floats) -> Positions:
    """The lasso's columns so far, then those most correlated with its residual.

    They come in order of strength, so that the sweeps ignore the order of the columns.
    """
    size, sizes = 2 * np.count_nonzero(coef) + CANDIDATES, np.abs(coef)
    scores = (scores / (scores.max() or 1) + sizes / (sizes.max() or 1) + (coef != 0)).round(9)
    least = np.partition(scores, -size)[-size] if size < len(scores) else 0
    near = np.flatnonzero(scores >= least)
    return near[np.argsort(-scores[near], kind="stable")[:size]]


def _extend(
    table: Floats, constant: Floats, penalties: Floats, start: Floats, unexplained: float
) -> Floats:
    """Return the lasso's coefficients at each penalty. `table` holds the columns and y, as rows."""
    share = constant @ constant
    table -= np.outer(table @ constant / share, constant)
    unit = np.abs(table[-1]).max() or 1.0
    columns, y = table[:-1].T, table[-1] / unit
    tall = len(y) > len(start)
    # A rough solution serves a prediction, and cross-validation scores it as it is.
    with (
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        config_context(skip_parameter_validation=True),
    ):
        _, path, _ = enet_path(
            columns,
            y,
            l1_ratio=1.0,
            alphas=penalties * share / len(y) / unit,
            coef_init=start / unit,
            precompute=np.ascontiguousarray(columns.T @ columns) if tall else False,
            Xy=y @ columns if tall else None,
            check_input=False,
            tol=min(TOLERANCE, UNEXPLAINED_TOLERANCE * unexplained / unit**2 / (y @ y or 1)),
            random_state=_UNUSED,
        )
    return path * unit

"""Experiments 1 to 4 of the paper's Section 5 as data, and the estimators that they compare.

Positions count from 1 in the declarations, as in the paper. Where the paper is silent, a comment
marks our choice; none was adjusted to bring the results nearer to the published ones.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import stdtrit

from qiv.core.linalg import Floats, Positions
from qiv.estimator import QIVRegressor
from qiv.paper.selection.penalised import NOISE_DRAWS
from qiv.paper.selection.solver import dantzig
from qiv.paper.selection.working_model import sure_screening
from qiv.paper.simulation.runner import Estimator
from qiv.paper.simulation.setting import (
    SIGNALS,
    SPREAD_OUT,
    Autoregressive,
    Draw,
    Setting,
    paper_tail,
    stream,
)
from qiv.paper.simulation.study import Estimate

TABLES = (1, 2, 3, 4, 5)

# The significant coefficients by position.
TYPES = {
    "I": dict(enumerate(SIGNALS, start=1)),
    "II": {position + 1: value for position, value in zip(SPREAD_OUT, SIGNALS, strict=True)},
    "III": dict(enumerate((1.0, 0.4, -0.3, -0.5, 0.3, 0.3, -0.3), start=1)),
    "wide": dict(enumerate((1.0, -1.5, 2.0, 1.1, -3.0, 1.2, 1.8, -2.5, -2.0, 1.0), start=1)),
}

# Experiment 1 (Tables 1 and 2) and the sparse Experiment 4 (Table 5): ρ, and R² for each type.
RHO = {1: 0.1, 2: 0.7, 5: 0.3}
R_SQUARED = {
    (1, "I"): (0.97, 0.83, 0.68, 0.51, 0.34),
    (1, "II"): (0.98, 0.82, 0.70, 0.53, 0.33),
    (1, "III"): (0.98, 0.83, 0.67, 0.49, 0.30),
    (2, "I"): (0.96, 0.72, 0.53, 0.33, 0.20),
    (2, "II"): (0.98, 0.84, 0.69, 0.52, 0.35),
    (2, "III"): (0.96, 0.74, 0.56, 0.39, 0.23),
    (5, "I"): (0.97, 0.81, 0.66, 0.48, 0.30),
    (5, "II"): (0.98, 0.83, 0.69, 0.51, 0.32),
    (5, "III"): (0.98, 0.81, 0.66, 0.48, 0.30),
}

# Experiments 2 (Table 3) and 3 (Table 4): the printed λ and Î for each table, ρ and case.
CASES = {
    (3, 0.1, 1): (3.97, (1, 2, 3, 4, 5, 6, 7)),
    (3, 0.1, 2): (6.53, (1, 2, 3, 4, 25)),
    (3, 0.3, 1): (3.32, (1, 2, 4, 5, 6, 7, 20)),
    (3, 0.3, 2): (6.77, (1, 2, 4, 7, 24)),
    (3, 0.5, 1): (3.72, (1, 2, 4, 6, 7)),
    (3, 0.5, 2): (7.29, (1, 2, 4)),
    (3, 0.7, 1): (3.50, (1, 2, 3, 4)),
    (3, 0.7, 2): (7.22, (1, 4, 43, 99)),
    (4, 0.1, 1): (4.50, (1, 2, 3, 4, 5, 7, 8, 9)),
    (4, 0.1, 2): (7.30, (3, 5, 8, 9)),
    (4, 0.5, 1): (3.56, (1, 2, 5, 6, 7, 8, 9)),
    (4, 0.5, 2): (6.92, (2, 5, 8, 9)),
    (4, 0.9, 1): (1.80, (1, 2, 5, 9)),
    (4, 0.9, 2): (5.83, (1, 5)),
}

REMOVED_MEAN = 2.0
# Stated for Experiment 2. Our choice: Experiment 3, which states none, carries it over.
SIGMA = 0.2
# Our choice: the size of the test set.
TEST_ROWS = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment(Setting):
    """A row of the paper's tables. Unless `kept` is given, each draw selects its working model.

    Parameters
    ----------
    lam : float, optional
        The paper's λ. Without it, the largest |Xᵀz| over several draws of standard normal z.
    threshold : float
        τ, for the coefficients of columns with mean square 1.
    screen : bool
        Whether to select among the n / log n columns most correlated with y.
    """

    lam: float | None = None
    threshold: float = 0.0
    screen: bool = False

    def working_model(self, rng: np.random.Generator, X: Floats, y: Floats) -> Positions:
        """Return `kept`, or else run the Dantzig selector as the paper does: with no intercept."""
        if self.kept:
            return super().working_model(rng, X, y)
        candidates = sure_screening(X, y) if self.screen else np.arange(self.p)
        unit = X[:, candidates] / np.linalg.norm(X[:, candidates], axis=0)
        lam = self.lam
        if lam is None:
            lam = np.abs(rng.standard_normal((NOISE_DRAWS, self.n)) @ unit).max()
        # Our choice of scale, which the rule for λ implies: unit-norm columns and the bound λσ.
        size = np.abs(dantzig(unit, y, lam * self.sigma)) / np.sqrt(self.n)
        if (size > self.threshold).any():
            return candidates[size > self.threshold]
        # Our choice: the path's first column, since an empty model would drop out of the MSE.
        return candidates[[np.abs(y @ unit).argmax()]]


def _experiment(table: int, kind: str, rho: float, tail: int, row: dict[str, Any]) -> Experiment:
    """Build a table's model. `row` holds the labels that tell its rows apart."""
    n, p = (100, 1000) if table == 4 else (50, 100)
    positions, signals = np.array(list(TYPES[kind])) - 1, np.array(list(TYPES[kind].values()))
    # Our choice: one draw of the tail serves all the settings with the same p.
    beta = np.zeros(p) if table == 5 else paper_tail(stream(tail, "experiment tail", p), p)
    mean = np.full(p, REMOVED_MEAN)
    beta[positions], mean[positions] = signals, 0.0
    return Experiment(
        name=" ".join([f"table{table}", *(f"{key}={value}" for key, value in row.items())]),
        n=n,
        beta=beta,
        sigma=SIGMA,
        predictors=Autoregressive(-rho),
        mean=mean,
        n_test=TEST_ROWS,
        labels={"table": table, "rho": rho, **row, "selection": "repeated"},
        # Our choice: Proposition 2.1 allows τ up to half the smallest significant coefficient.
        threshold=float(np.abs(signals).min() / 2),
        screen=table == 4,
    )


def experiments(table: int, *, reselect: bool = False, tail: int = 0) -> list[Experiment]:
    """Return the rows of one of the paper's tables.

    Parameters
    ----------
    table : {1, 2, 3, 4, 5}
        The table's number.
    reselect : bool, default False
        In Tables 3 and 4, select with the printed λ in every draw instead of holding the printed
        working model fixed. The other tables print no working model, and always select.
    tail : int, default 0
        The seed of the small coefficients. It changes neither the predictors nor the errors.

    Returns
    -------
    list of Setting
    """
    if table not in TABLES:
        raise ValueError(f"table must be one of {TABLES}, not {table!r}.")
    rows = []
    for (number, kind), shares in R_SQUARED.items():
        for r2 in shares if number == table else ():
            row = _experiment(table, kind, RHO[table], tail, {"type": kind, "r2": r2})
            explained = row.beta @ row.covariance() @ row.beta
            rows.append(replace(row, sigma=float(np.sqrt(explained * (1 - r2) / r2))))
    for (number, rho, case), (lam, printed) in CASES.items():
        if number != table:
            continue
        row = _experiment(
            table, "wide" if table == 4 else "I", rho, tail, {"rho": rho, "case": case}
        )
        if reselect:
            rows.append(replace(row, name=f"{row.name} reselected", lam=lam))
        else:
            labels = {**row.labels, "selection": "fixed"}
            rows.append(replace(row, kept=tuple(j - 1 for j in printed), lam=lam, labels=labels))
    return rows


def least_squares(draw: Draw, *, intercept: bool) -> Estimate:
    """Regress y on the kept columns, with the textbook intervals."""
    q = len(draw.kept)
    Z, Z_test = (
        np.hstack([X[:, draw.kept], np.ones((len(X), int(intercept)))])
        for X in (draw.X, draw.X_test)
    )
    dof = len(Z) - Z.shape[1]
    if dof < 1:
        raise ValueError(f"{len(Z)} rows are too few for {Z.shape[1]} coefficients.")
    weights = np.linalg.pinv(Z)
    coef = weights @ draw.y
    sigma = np.linalg.norm(draw.y - Z @ coef) / np.sqrt(dof)
    half = stdtrit(dof, 0.975) * sigma * np.linalg.norm(weights[:q], axis=1)
    return Estimate(
        coef[:q],
        coef[:q] - half,
        coef[:q] + half,
        predictions=Z_test @ coef,
        predictions_working=Z_test @ coef,
        extra={"kept": q},
    )


def quasi_instrumental(draw: Draw, **options: Any) -> Estimate:
    """Fit `QIVRegressor` with the given options to the draw's working model."""
    model = QIVRegressor(keep=draw.kept.tolist(), random_state=draw.random_state, **options)
    summary = model.fit(draw.X, draw.y).summary()
    tested = len(draw.X_test) > 0
    return Estimate(
        summary["estimate"],
        summary["ci_low"],
        summary["ci_high"],
        predictions=model.predict(draw.X_test) if tested else None,
        predictions_working=model.predict_working(draw.X_test) if tested else None,
    )


_AS_PUBLISHED: dict[str, Any] = {"smoother": "kernel", "covariance": "classical"}

ESTIMATORS: dict[str, Estimator] = {
    "method1": partial(quasi_instrumental, instrument="method1", **_AS_PUBLISHED),
    "method2": partial(quasi_instrumental, instrument="method2", **_AS_PUBLISHED),
    "gauss-dantzig": partial(least_squares, intercept=False),
    "refit": partial(least_squares, intercept=True),
    "blanket": partial(quasi_instrumental, instrument="blanket"),
}

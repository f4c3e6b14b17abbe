"""Compare the predictor's lasso and kernel features with plain uses of scikit-learn's.

``python -m benchmarks.predictor_parts`` writes data/predictor_parts.csv. Each variant replaces one
part. Its time is the CPU time of the first prediction, which fits every part.
"""

import time
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import lasso_path

from benchmarks.speed.measure import problem, shape
from benchmarks.store import save
from qiv import QIVRegressor
from qiv.core.linalg import Floats
from qiv.forecast import StackedForecast, kernel, lasso, stack
from qiv.forecast.folds import Folds

# Rows, columns and draws.
SIZES = [(200, 400, 10), (900, 10_000, 3), (20_000, 50, 3)]
TEST_ROWS = 1000


def plain_lasso(folds: Folds, stop_early: bool) -> lasso.LassoFit:
    """`lasso_path` on all columns in each fold, with our penalties and tolerance.

    Without `stop_early` this is the work of `LassoCV`, which does not return the folds' fits.
    """
    X, y = folds.sample.X, folds.sample.y
    largest = np.abs(y @ X).max()
    stretches = lasso.PENALTIES if stop_early else [lasso.PENALTIES.ravel()]
    fits = []
    for rows in folds.training.T > 0:
        constant = folds.sample.constant[rows]
        mass = constant @ constant
        A = X[rows] - np.outer(constant, constant @ X[rows] / mass)
        b = y[rows] - constant * (constant @ y[rows] / mass)
        fits.append((np.asfortranarray(A), b, largest * mass / len(b)))

    path = [np.zeros((X.shape[1], len(fits)))]
    losses: list[float] = []
    for stretch in stretches:
        lowest = min(losses, default=np.inf)
        solved = [
            lasso_path(A, b, alphas=unit * stretch, coef_init=start.copy(), tol=lasso.TOLERANCE)[1]
            for (A, b, unit), start in zip(fits, path[-1].T, strict=True)
        ]
        for coefs in np.transpose(solved):
            path.append(coefs)
            losses.append(np.sum(folds.errors(coefs) ** 2))
        if min(losses) >= (1 - lasso.GAIN) * lowest:
            break
    path = path[1:]
    supports = [[np.flatnonzero(coef) for coef in coefs.T] for coefs in path]
    return lasso.LassoFit(path[np.argmin(losses)], supports)


class NystroemKernel(kernel.Kernel):
    """Our transform and landmarks, with scikit-learn's features."""

    @cached_property
    def nystroem(self) -> Nystroem:
        return Nystroem(gamma=1 / self.length, n_components=len(self.points)).fit(self.points)

    def features(self, rows: Floats) -> Floats:
        return self.nystroem.transform(self.transform(rows))

    def training_features(self) -> Floats:
        return self.features(self.X)


VARIANTS: dict[str, AbstractContextManager] = {
    "qiv": nullcontext(),
    "lasso_path": patch.object(stack, "fit_lasso", partial(plain_lasso, stop_early=False)),
    "lasso_path, stopped early": patch.object(
        stack, "fit_lasso", partial(plain_lasso, stop_early=True)
    ),
    "Nystroem": patch.object(kernel, "Kernel", NystroemKernel),
}


def compare(n: int, p: int, seed: int) -> list[dict[str, object]]:
    """Score each variant on one draw of the speed benchmark's problem, with a curve added."""
    X, y, _ = problem(n + TEST_ROWS, p, seed)
    y += (X[:, 0] / X[:, 0].std()) ** 2
    model = QIVRegressor().fit(X[:n], y[:n])
    model.predict(X[n : n + 1])  # so that every variant finds the eigendecomposition made
    fitted = model._result.forecast
    assert isinstance(fitted, StackedForecast)
    new = fitted.design.encoding.transform(X[n:])
    scores = []
    for name, variant in VARIANTS.items():
        forecast = replace(fitted)  # without the stack
        with variant:
            start = time.process_time()
            forecast.predict(new[:1])
            seconds = time.process_time() - start
        error = np.mean((y[n:] - forecast.predict(new)) ** 2)
        scores.append({"size": shape(n, p), "variant": name, "seconds": seconds, "pe": error})
    return scores


def main() -> None:
    tasks = [(n, p, seed) for n, p, draws in SIZES for seed in range(draws)]
    with warnings.catch_warnings(action="ignore"):
        scores = pd.DataFrame(row for task in tasks for row in compare(*task))
    table = scores.groupby(["size", "variant"], sort=False).agg(
        seconds=("seconds", "median"), pe=("pe", "mean"), count=("pe", "count")
    )
    save("predictor_parts", {"first prediction": table.reset_index()})


if __name__ == "__main__":
    main()

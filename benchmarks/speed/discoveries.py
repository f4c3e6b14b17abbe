"""The discoveries beside hidimstat's p-values for all columns, and beside susieR."""

import shutil
import subprocess
import time
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.speed.measure import Row, problem, shape, timed
from benchmarks.store import DATA
from qiv import QIVRegressor
from qiv.core.linalg import Floats

GENOTYPES = DATA / "genotypes.csv.gz"
SUSIE = """
d <- as.matrix(read.csv(commandArgs(TRUE)[1]))
once <- function() system.time(susieR::susie(d[, -1], d[, 1], coverage = 0.9))[["user.self"]]
cat(min(replicate(4, suppressMessages(once()))))
"""


def seconds(X: Floats, y: Floats, runs: int = 3) -> tuple[float, float]:
    """Return the least CPU seconds of the discoveries after a fit, and of the two together."""
    times = []
    for _ in range(runs):
        start, model, fitted = time.process_time(), QIVRegressor().fit(X, y), time.process_time()
        model.discoveries()
        times.append(time.process_time() - np.array([fitted, start]))
    alone, both = np.min(times, axis=0)
    return alone, both


def hidimstat(X: Floats, y: Floats) -> None:
    """Run it with each column's p × p matrix freed after use. It would keep them all, in 64 GB."""
    from hidimstat import desparsified_lasso as module

    nodewise = module._joblib_compute_residuals

    def frugal(clf: Any, **others: Any) -> Any:
        result = nodewise(clf=clf, **others)
        clf.set_params(precompute=False)
        return result

    with patch.object(module, "_joblib_compute_residuals", frugal):
        module.DesparsifiedLasso(random_state=0).fit(X * np.sqrt(len(X)), y).importance()


def rows() -> Iterator[Row]:
    """Time each peer at its defaults."""
    X, y, _ = problem(200, 2000)
    hidimstat(X[:, :5], y)  # so that no import is timed
    ours, both = seconds(X, y)
    theirs, note = timed(lambda: hidimstat(X, y))[0], f"with the fit {both:.2g} s"
    yield Row("discoveries", shape(*X.shape), "hidimstat", ours, theirs, target=1 / 100, note=note)

    table = pd.read_csv(GENOTYPES).to_numpy(float)
    ours, both = seconds(table[:, 1:], table[:, 0])
    theirs, note = np.nan, "not measured: Rscript is not on the PATH"
    if shutil.which("Rscript"):
        command = ["Rscript", "-e", SUSIE, str(GENOTYPES)]
        theirs = float(subprocess.run(command, capture_output=True, check=True).stdout)
        note = f"with the fit {both:.2g} s"
    yield Row("discoveries", "genotypes", "susieR", ours, theirs, target=1, note=note)

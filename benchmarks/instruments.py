"""Measure real instruments beside DoubleML on the same draws, into data/instruments.csv."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click
import numpy as np
import pandas as pd

from benchmarks.resume import each, only_option, run_studies
from qiv.effects import iv
from qiv.instrumented import InstrumentedRegressor

Row = dict[str, Any]
ROWS, COLUMNS, EFFECT = 300, 360, 1.0
DRAWS, PEER_DRAWS, ABLATION_DRAWS, BATCH = 200, 10, 60, 10
# The correlation of the errors of d and y, which is what makes d endogenous.
ENDOGENEITY = 0.6
FIRMS, YEARS = 50, 6


@dataclass(frozen=True)
class Setting:
    """z = c + noise, d = `strength`·z + c + noise and y = d + `on_y`·c + noise.

    The confounder c is a fixed combination of the columns, with variance 1. Several instruments
    share the `strength`, and every other one has c with the opposite sign.
    """

    confounder: str
    strength: float = 0.7
    instruments: int = 1
    on_y: float = 1.0
    correlation: float = 0.5
    panel: bool = False


STRONG = {
    "sparse": Setting("sparse"),
    "dense, one sign": Setting("one sign"),
    "dense, mixed signs": Setting("mixed signs"),
    "dense, independent columns": Setting("mixed signs", correlation=0.0),
    "sparse, 4 instruments": Setting("sparse", instruments=4),
    "dense, 4 instruments": Setting("mixed signs", instruments=4, on_y=-1.0),
    "sparse, panel": Setting("sparse", panel=True),
    "dense, panel": Setting("one sign", panel=True),
}
WEAK = {f"{name}, weak": replace(setting, strength=0.03) for name, setting in STRONG.items()}
SETTINGS = STRONG | WEAK
# DoubleML has no sampling weights or fixed effects.
COMPARED = ["sparse", "dense, one sign", "dense, mixed signs"]
ABLATED = ["sparse", "dense, mixed signs", "dense, mixed signs, weak"]


def coefficients(kind: str) -> np.ndarray:
    """The same in every draw."""
    if kind == "sparse":
        return 1 / np.arange(1, COLUMNS + 1) ** 2
    return np.ones(COLUMNS) if kind == "one sign" else np.sign(np.sin(np.arange(COLUMNS) ** 2 + 1))


def draw(setting: Setting, seed: int) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """Return the columns (d, instruments, controls), y, and the other arguments of the fit."""
    rng, count = np.random.default_rng([22, seed]), setting.instruments
    lags = np.abs(np.subtract.outer(np.arange(COLUMNS), np.arange(COLUMNS)))
    root = np.linalg.cholesky(setting.correlation**lags)
    U, gamma = rng.normal(size=(ROWS, COLUMNS)) @ root.T, coefficients(setting.confounder)
    c = U @ gamma / np.linalg.norm(root.T @ gamma)

    noise, level = rng.normal(size=(ROWS, count + 2)), np.zeros(ROWS)
    given: dict[str, Any] = {}
    if setting.panel:
        # Each firm has a level and a trend of its own, and only the level is absorbed.
        firm, year = np.divmod(np.arange(ROWS), YEARS)
        trend = (year - year.mean()) / year.std()
        noise = (noise + trend[:, None] * rng.normal(size=(FIRMS, count + 2))[firm]) / np.sqrt(2)
        level = rng.normal(size=FIRMS)[firm] + trend
        absorb, weights = np.column_stack([firm, year]), rng.uniform(0.5, 3, ROWS)
        given = {"groups": firm, "absorb": absorb, "sample_weight": weights}
    Z = np.outer(c, (-1.0) ** np.arange(count)) + level[:, None] + noise[:, 2:]
    d = setting.strength * Z.sum(axis=1) / np.sqrt(count) + c + level + noise[:, 0]
    error = ENDOGENEITY * noise[:, 0] + np.sqrt(1 - ENDOGENEITY**2) * noise[:, 1]
    return np.column_stack([d, Z, U]), EFFECT * d + setting.on_y * c + level + error, given


def _scored(found: Any, start: float) -> Row:
    estimate, low, high = found
    scores = {"error": estimate - EFFECT, "covered": low <= EFFECT <= high, "width": high - low}
    return scores | {"seconds": time.process_time() - start}


def ours(setting: Setting, seed: int) -> Row:
    """The default fit, with its tests."""
    X, y, given = draw(setting, seed)
    start = time.process_time()
    model = InstrumentedRegressor(0, range(1, setting.instruments + 1)).fit(X, y, **given)
    row = _scored(model.summary().iloc[0][["estimate", "ci_low", "ci_high"]], start)
    pieces = model.anderson_rubin()
    return row | {
        "F": model.first_stage().F.iloc[0],
        "warned": any("anderson_rubin" in text for text in model.warnings_),
        "set_covered": any(low <= EFFECT <= high for low, high in pieces),
        "set_bounded": np.isfinite(pieces).all(),
        "rejected": model.overidentification().pvalue < 0.05 if setting.instruments > 1 else None,
    }


def doubleml(setting: Setting, seed: int) -> Row:
    """DoubleMLPLIV with LassoCV, both as they come."""
    import doubleml as dml
    from sklearn.linear_model import LassoCV

    X, y, _ = draw(setting, seed)
    np.random.seed(seed)  # noqa: NPY002
    start, first = time.process_time(), setting.instruments + 1
    data = dml.DoubleMLData.from_arrays(X[:, first:], y, X[:, 0], X[:, 1:first])
    model = dml.DoubleMLPLIV(data, LassoCV(), LassoCV(), LassoCV()).fit()
    return _scored((model.coef[0], *model.confint().iloc[0]), start)


METHODS = {"qiv": ours, "DoubleML": doubleml}


def batch(design: str, method: str, first: int, steps: int) -> list[Row]:
    """Score a method on some draws of a design."""
    with patch.object(iv, "PILOT_STEPS", steps), warnings.catch_warnings(action="ignore"):
        rows = [METHODS[method](SETTINGS[design], seed) for seed in range(first, first + BATCH)]
    return [{"design": design, "method": method, "pilot_steps": steps, **row} for row in rows]


def study(
    designs: Sequence[str],
    methods: Sequence[str],
    draws: range,
    steps: Sequence[int],
    jobs: int,
    folder: Path,
) -> pd.DataFrame:
    """Give each design, method and number of steps a row. Weak instruments call for medians."""
    tasks = [(d, m, k, s) for d in designs for m in methods for s in steps for k in draws[::BATCH]]
    rows = pd.DataFrame([row for part in each(folder, batch, tasks, jobs) for row in part])
    groups = rows.set_index(["design", "method", "pilot_steps"]).astype(float)
    groups = groups.groupby(level=[0, 1, 2], sort=False)
    summary = groups.mean().assign(**groups[["error", "width"]].median(), draws=groups.size())
    names = {"error": "bias", "covered": "coverage", "set_covered": "set_coverage"}
    return summary.rename(columns=names).reset_index()


def studies(jobs: int) -> dict[str, Any]:
    default, others = [iv.PILOT_STEPS], range(DRAWS, DRAWS + ABLATION_DRAWS)
    return {
        "strong": partial(study, list(STRONG), ["qiv"], range(DRAWS), default, jobs),
        "weak": partial(study, list(WEAK), ["qiv"], range(DRAWS), default, jobs),
        "peer": partial(study, COMPARED, list(METHODS), range(PEER_DRAWS), default, jobs),
        "ablation": partial(study, ABLATED, ["qiv"], others, [0, 1, 2], jobs),
    }


@click.command(help=__doc__)
@click.option("--jobs", default=-1, show_default=True, help="Processes; -1 for every core.")
@only_option(studies(1))
def main(jobs: int, only: tuple[str, ...]) -> None:
    run_studies("instruments", studies(jobs), only)


if __name__ == "__main__":
    main()

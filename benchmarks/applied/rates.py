"""The coverage of 95% intervals on the designs."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.applied.designs import STRUCTURES, draw
from benchmarks.resume import each
from qiv import QIVRegressor

# The number of columns, and whether all of them confound a little.
SHAPES = ((20, True), (150, True), (500, False), (500, True))
# A fit that selects gives about ten intervals.
DRAWS, SELECTED_DRAWS = 400, 60


def coverage_cell(
    name: str, columns: int, dense: bool, selects: bool, draws: int
) -> dict[str, object]:
    """Score the 95% intervals of the treatment or, if the fit `selects`, of all that it keeps."""
    scores = []
    for seed in range(draws):
        data = draw(STRUCTURES[name], columns, seed, dense)
        with warnings.catch_warnings(action="ignore"):
            model = QIVRegressor(keep=None if selects else [0]).fit(data.X, data.y, **data.given)
        table, truth = model.summary(), data.beta[model.selected_]
        covers = [
            table[f"{p}ci_low"].le(truth) & table[f"{p}ci_high"].ge(truth) for p in ("", "refit_")
        ]
        scores.append([len(table), *map(sum, covers), (table.ci_high - table.ci_low).sum() / 2])
    kept, covered, by_refit, lengths = np.array(scores).T
    coverage = covered.sum() / kept.sum()
    return {
        "design": name,
        "rows": STRUCTURES[name].rows,
        "columns": columns,
        "confounding": "dense" if dense and not STRUCTURES[name].prevalence else "sparse",
        "draws": draws,
        "kept": kept.mean(),
        "coverage": coverage,
        "coverage_se": np.linalg.norm(covered - coverage * kept) / kept.sum(),
        "half_width": lengths.sum() / kept.sum(),
        "refit_coverage": by_refit.sum() / kept.sum(),
    }


def coverage(folder: Path) -> pd.DataFrame:
    """The treatment is named in advance."""
    tasks = [
        (name, columns, dense, False, DRAWS)
        for name, structure in STRUCTURES.items()
        for columns, dense in SHAPES
        if dense or not structure.prevalence
    ]
    return pd.DataFrame(each(folder, coverage_cell, tasks, jobs=-1))


def selected(folder: Path) -> pd.DataFrame:
    """The kept predictors are selected."""
    tasks = [(name, *SHAPES[1], True, SELECTED_DRAWS) for name in STRUCTURES]
    return pd.DataFrame(each(folder, coverage_cell, tasks, jobs=-1))

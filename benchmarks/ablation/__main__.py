"""Change one tuning constant at a time, and store coverage and width in data/ablation.csv.

Every value meets the same draws, so small differences are real.
"""

import warnings
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import click
import numpy as np
import pandas as pd

from benchmarks.ablation.designs import DESIGNS
from benchmarks.resume import each, run_studies
from qiv import QIVRegressor

DRAWS = 100
WIDE, VERY_WIDE = ("dense", "sparse"), ("very wide, dense", "very wide, sparse")
# Each constant, the values that replace it, and the designs that it can move.
CHANGES: dict[str, tuple[list[Any], tuple[str, ...]]] = {
    "core.effect.LEAST_SQUARES_UNTIL": ([0.1, 0.59], ("nearly tall",)),
    "core.effect.JOINT_FROM": ([0.41, 0.9], ("nearly tall",)),
    "core.effect.FULL_ROWS": ([1], ("weights",)),
    "core.space.COMPONENT_GAP": ([np.inf], ("components",)),
    "core.space.COMPONENT_ROWS": ([1 / 32], ("components",)),
    "core.space.FACTOR_ROWS": ([0.25], ("factor",)),
    "core.space.FACTOR_LEVEL": ([0.0], ("factor",)),
    "core.controls.FALSE_CONTROLS": ([0.002], WIDE),
    "core.controls.PENALTY": ([0.01], WIDE),
    "core.controls.SEARCH_ROWS": ([0.02], WIDE),
    "core.shapes.POWERS": ([(1.0,)], WIDE),
    "core.shapes.WHITENED_POWERS": ([(1.0,), ()], WIDE),
    "core.whitening.NEIGHBOURS": ([1], ("dense",)),
    "core.whitening.FALSE_LINKS": ([1e-6], ("dense",)),
    "core.clusters.CLUSTER_EFFECTS": ([(1.0,), (0.01,)], ("clusters",)),
    "core.clusters.CLUSTER_LEVEL": ([2.0], ("clusters",)),
    "core.treatment.ODDS": ([0.4, 40.0], WIDE),
    "core.treatment.INFORMATION": ([1.0], VERY_WIDE),
    "core.treatment.UNIDENTIFIED_ODDS": ([1e-3], VERY_WIDE),
    "core.treatment.DWARFED": ([np.inf], WIDE),
    "core.outcome.CONFOUNDING": ([0.2], WIDE),
    "core.outcome.BOTH_SPARSE": ([0.0], WIDE),
    "core.outcome.SHAPE_ERROR": ([0.0], WIDE),
    "core.vcov.MANY_COLUMNS": ([1.0], ("unequal noise",)),
    "core.vcov.TOLERATED_BIAS": ([1.0], ("unequal noise",)),
    "core.vcov.LEAST_OWN_SHARE": ([0.9], ("unequal noise",)),
    "inputs.decorrelate.MOST_SIGNALS": ([1], ("selection",)),
    "inputs.decorrelate.SIGNAL_SHARE": ([0.02], ("selection",)),
    "core.intervals.FALSE_COVERAGE_SHARE": ([0.02, 0.9], ("selection",)),
    "paper.selection.noise.ENOUGH_DOF": ([2], ("selection",)),
    "paper.selection.noise.FALSE_CANDIDATES": ([0.5], ("selection",)),
    "paper.selection.noise.SETTLED": ([0.5], ("selection",)),
    "paper.selection.working_model.SPARE_ROWS": ([0.9], ("selection",)),
}


def score(designs: str, constant: str, value: Any) -> dict[str, float]:
    """Return the designs' mean and lowest coverage, and the geometric mean of their mean widths."""
    cells = []
    with patch(f"qiv.{constant}", value), warnings.catch_warnings(action="ignore"):
        for design in DESIGNS[designs]:
            intervals = []
            for problem in map(design, range(DRAWS)):
                model = QIVRegressor(keep=problem.keep).fit(problem.X, problem.y, **problem.given)
                table = model.summary().assign(truth=problem.beta[model.selected_])
                intervals.append(table[["ci_low", "truth", "ci_high"]].to_numpy(float))
            low, truth, high = np.vstack(intervals).T
            cells.append([np.mean((low <= truth) & (truth <= high)), np.mean(high - low)])
    coverage, width = np.array(cells).T
    return {
        "coverage": coverage.mean(),
        "lowest": coverage.min(),
        "width": float(np.exp(np.log(width).mean())),
    }


def ablation(folder: Path, jobs: int) -> pd.DataFrame:
    """Score each change beside the default."""
    some = next(iter(CHANGES))
    unchanged = [(designs, some, resolve_name(f"qiv.{some}")) for designs in DESIGNS]
    changed = [
        (designs, constant, value)
        for constant, (values, groups) in CHANGES.items()
        for value in values
        for designs in groups
    ]
    scores = each(folder, score, unchanged + changed, jobs)
    defaults = dict(zip(DESIGNS, scores, strict=False))
    return pd.DataFrame(
        {
            "constant": constant,
            "default": str(resolve_name(f"qiv.{constant}")),
            "value": str(value),
            "designs": designs,
            "draws": DRAWS,
            **found,
            **{f"default_{key}": number for key, number in defaults[designs].items()},
        }
        for (designs, constant, value), found in zip(changed, scores[len(DESIGNS) :], strict=True)
    )


@click.command(help=__doc__)
@click.option("--jobs", default=-1, show_default=True, help="Processes; -1 for every core.")
def main(jobs: int) -> None:
    run_studies("ablation", {"constants": lambda folder: ablation(folder, jobs)})


if __name__ == "__main__":
    main()

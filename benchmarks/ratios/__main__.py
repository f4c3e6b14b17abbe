"""Measure odds ratios and rate ratios beside DoubleML on the same draws, into data/ratios.csv."""

import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click
import pandas as pd

from benchmarks.ratios.designs import BETWEEN, HARD, WIDE
from benchmarks.ratios.fits import METHODS
from benchmarks.resume import each, only_option, run_studies

DESIGNS = WIDE | HARD | BETWEEN
# The peer takes over ten seconds for a fit, so it gets only the first few draws.
DRAWS, HARD_DRAWS, PEER_DRAWS, ABLATION_DRAWS = 120, 50, 8, 12
PEER_DESIGNS = ["logit, sparse", "logit, dense"]
ABLATION_DESIGNS = ["logit, dense, strong", "Poisson, unequal exposures"]
# Each change: the name in `qiv.effects`, and its other value.
CHANGES = {
    "no weight floor": ("glm.WEIGHT_FLOOR", 0.0),
    "no dense part in the pilot": ("pilot.DENSE_ROUNDS", 0),
    "no sparse rounds": ("pilot.SPARSE_ROUNDS", 0),
    "vague coefficients": ("pilot.COEFFICIENT_SPREAD", 10.0),
    "vague dense part": ("pilot.DENSE_SPREAD", 3.0),
    "no spread": ("pilot.MOST_SPREAD", 0.0),
    "no limit on moves": ("pilot.LONGEST_MOVE", 20.0),
    "5 false controls": ("pilot.FALSE_CONTROLS", 5.0),
}

Row = dict[str, Any]


def score(design: str, method: str, seed: int, change: str = "none") -> Row:
    """Fit one draw, perhaps with one of the `CHANGES`. A refusal counts as a miss."""
    scenario = DESIGNS[design]
    draw, row = scenario.draw(seed), {"design": design, "method": method, "change": change}
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        if change in CHANGES:
            stack.enter_context(patch(f"qiv.effects.{CHANGES[change][0]}", CHANGES[change][1]))
        start = time.process_time()
        try:
            estimate, low, high = METHODS[method](draw, scenario.family, seed)
        except ValueError:
            estimate = low = high = float("nan")
    scores = {"error": estimate - scenario.effect, "covered": low <= scenario.effect <= high}
    return row | scores | {"width": high - low, "seconds": time.process_time() - start}


def study(tasks: Sequence[tuple[Any, ...]], jobs: int, folder: Path) -> pd.DataFrame:
    """Give each design, method and change a row."""
    rows = pd.DataFrame(each(folder, score, tasks, jobs))
    summary = rows.groupby(["design", "method", "change"], sort=False).agg(
        draws=("error", "size"),
        refused=("error", lambda errors: errors.isna().sum()),
        coverage=("covered", "mean"),
        bias=("error", "mean"),
        rmse=("error", lambda errors: (errors**2).mean() ** 0.5),
        width=("width", "median"),
        seconds=("seconds", "median"),
    )
    return summary.reset_index()


def studies(jobs: int) -> dict[str, Any]:
    def runs(designs: Any, methods: list[str], draws: int) -> list[tuple[Any, ...]]:
        return [(d, m, seed) for d in designs for m in methods for seed in range(draws)]

    ablated = runs(ABLATION_DESIGNS, ["qiv"], ABLATION_DRAWS)
    tasks = {
        "wide": runs(WIDE, ["qiv"], DRAWS),
        "peer": runs(PEER_DESIGNS, ["qiv", "DoubleML"], PEER_DRAWS),
        "hard": runs(HARD, ["qiv"], HARD_DRAWS),
        "between": runs(BETWEEN, ["qiv", "likelihood"], HARD_DRAWS),
        "ablation": [(*task, change) for change in ["none", *CHANGES] for task in ablated],
    }
    return {name: partial(study, own, jobs) for name, own in tasks.items()}


@click.command(help=__doc__)
@click.option("--jobs", default=-1, show_default=True, help="Processes; -1 for every core.")
@only_option(studies(1))
def main(jobs: int, only: tuple[str, ...]) -> None:
    run_studies("ratios", studies(jobs), only)


if __name__ == "__main__":
    main()

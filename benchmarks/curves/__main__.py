"""Measure curves and average effects beside DoubleML on the same draws, into data/curves.csv."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import click
import numpy as np
import pandas as pd

from benchmarks.curves.designs import AVERAGES, CURVED, HARD, LINEAR, acic, confounded
from benchmarks.curves.fits import BOOSTING, METHODS, Row
from benchmarks.resume import each, only_option, run_studies
from qiv import QIVRegressor
from qiv.effects.term_search import FULL, QUICK

DESIGNS = CURVED | HARD | LINEAR | AVERAGES
DRAWS, BATCH = 200, 20
ABLATION_DRAWS = 20
ACIC_SEEDS = 3
OURS = ["default", "curves"]
PEERS, AVERAGE_PEERS = list(BOOSTING), [f"{name} IRM" for name in BOOSTING]
# Rows and columns at which the check is timed.
SIZES = [(200, 10), (2000, 50), (10_000, 10), (200_000, 10), (200, 400), (500, 20_000)]

FITS = "curves", ["sine", "maximum of three", "Kang and Schafer, 200", "skewed, with heavy noise"]
CHECKS = "default", ["product, 200 × 300", "threshold", "Kang and Schafer, 200", *LINEAR]
EFFECTS = "average_effect", ["households, steps", "smokers, smooth"]
# Each change: the name in `qiv.effects`, its other value, and the method and designs that it moves.
CHANGES: dict[str, tuple[str, Any, tuple[str, list[str]]]] = {
    "no splines": ("curves.with_splines", lambda dictionary, terms, dof: terms, FITS),
    "no trees": ("trees.TREE_COLUMNS", 0, FITS),
    "trees always": ("trees.TREE_LEVEL", 1 - 1e-12, FITS),
    "one round": ("curves.FULL", replace(FULL, rounds=1), FITS),
    "5 false terms": ("curves.FULL", replace(FULL, false_terms=5), FITS),
    "16 candidates": ("curves.FULL", replace(FULL, candidates=16), FITS),
    "no products of three": ("term_search.DEGREE", 2, FITS),
    "3% of the rows": ("term_search.TERM_ROWS", 0.03, FITS),
    "2 knots": ("terms.KNOTS", 2, FITS),
    "moves of 0.1": ("curves.MATERIAL", 0.1, CHECKS),
    "moves of 2": ("curves.MATERIAL", 2.0, CHECKS),
    "any level": ("curves.CHECK_LEVEL", 1.0, CHECKS),
    "2 false terms": ("curves.QUICK", replace(QUICK, false_terms=2), CHECKS),
    "12 parents": ("term_search.MOST_PARENTS", 12, CHECKS),
    "no truncation": ("propensity.TRUNCATION", 1e-9, EFFECTS),
    "linear propensity": ("propensity.STEPS", 1, EFFECTS),
}


def batch(design: str, method: str, first: int, change: str = "") -> list[Row]:
    """Score a method on some draws of a design, perhaps with one of the `CHANGES`."""
    name, value = CHANGES[change][:2] if change else ("terms.KNOTS", None)
    target, rows = f"qiv.effects.{name}", []
    with patch(target, value if change else resolve_name(target)):
        for seed in range(first, first + BATCH):
            rows += METHODS[method](DESIGNS[design](np.random.default_rng([21, seed])), seed)
    return [{"design": design, "method": method, **row} for row in rows]


def summarise(batches: Sequence[list[Row]]) -> pd.DataFrame:
    """Give each design, method and estimand a row."""
    rows = pd.DataFrame([row for each_batch in batches for row in each_batch])
    rows = rows.assign(size=rows.error.abs(), warned=rows.get("warned", pd.Series()).astype(float))
    summary = rows.groupby(["design", "method", "estimand"], sort=False).agg(
        draws=("error", "size"),
        coverage=("covered", "mean"),
        bias=("error", "mean"),
        absolute_error=("size", "mean"),
        rmse=("error", lambda errors: np.sqrt(np.mean(errors**2))),
        width=("width", "mean"),
        warned=("warned", "mean"),
        seconds=("seconds", "mean"),
    )
    return summary.reset_index()


def compare(
    designs: Sequence[str], ours: list[str], peers: list[str], jobs: int, folder: Path
) -> pd.DataFrame:
    """DoubleML has no sampling weights or fixed effects, so it skips the designs with those."""
    tasks = [
        (design, method, first)
        for design in designs
        for method in ours + ([] if DESIGNS[design](np.random.default_rng(0)).given else peers)
        for first in range(0, DRAWS, BATCH)
    ]
    return summarise(each(folder, batch, tasks, jobs))


def on_acic(number: int) -> list[Row]:
    """Score one set. DoubleML's folds are random, so it gets several seeds."""
    case = acic(number)
    runs = [
        ("average_effect", 0),
        *((p, seed) for p in AVERAGE_PEERS for seed in range(ACIC_SEEDS)),
    ]
    linear = METHODS["linear"](replace(case, truth=case.truth[1:]), 0)[0]
    rows = [{"method": "linear", **linear, "estimand": "treated"}]
    rows += [{"method": m, **row} for m, seed in runs for row in METHODS[m](case, seed)]
    return [{"design": "ACIC", **row} for row in rows]


def time_check(n: int, p: int, kind: str) -> Row:
    """Time the fit with and without the check, by turns, and take the medians."""
    seconds: dict[bool | str, list[float]] = {False: [], "check": []}
    for seed in range(9):
        case = confounded(np.random.default_rng(seed), kind, n, p)
        for curves, times in seconds.items():
            start = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                QIVRegressor(keep=[0], curves=curves).fit(case.X, case.y)
            times.append(time.process_time() - start)
    without, checked = (np.median(times) for times in seconds.values())
    return {"design": kind, "n": n, "p": p, "seconds": checked, "ratio": checked / without}


def ablation(jobs: int, folder: Path) -> pd.DataFrame:
    """Score each change on the same draws as the default, whose `change` is "none"."""
    tables = []
    runs = [("", group) for group in (FITS, CHECKS, EFFECTS)]
    for change, (method, designs) in runs + [(name, own[2]) for name, own in CHANGES.items()]:
        firsts = range(DRAWS, DRAWS + ABLATION_DRAWS, BATCH)
        tasks = [(design, method, first, change) for design in designs for first in firsts]
        tables.append(summarise(each(folder, batch, tasks, jobs)).assign(change=change or "none"))
    return pd.concat(tables)


def studies(jobs: int) -> dict[str, Any]:
    sets = [(k,) for k in range(1, 11)]
    timed = [(n, p, kind) for n, p in SIZES for kind in ("linear", "product")]
    return {
        "acic": lambda folder: summarise(each(folder, on_acic, sets, jobs)),
        "check": lambda folder: pd.DataFrame(each(folder, time_check, timed)),
        "linear": partial(compare, list(LINEAR), OURS, [], jobs),
        "curved": partial(compare, list(CURVED), OURS, PEERS, jobs),
        "hard": partial(compare, list(HARD), OURS, PEERS[1:], jobs),
        "averages": partial(compare, list(AVERAGES), ["average_effect"], AVERAGE_PEERS[1:], jobs),
        "ablation": partial(ablation, jobs),
    }


@click.command(help=__doc__)
@click.option("--jobs", default=-1, show_default=True, help="Processes; -1 for every core.")
@only_option(studies(1))
def main(jobs: int, only: tuple[str, ...]) -> None:
    run_studies("curves", studies(jobs), only)


if __name__ == "__main__":
    main()

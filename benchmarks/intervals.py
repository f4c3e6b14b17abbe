"""Measure the default estimator's intervals and its bias test, and compare them with the peers'.

``python -m benchmarks.intervals`` writes data/intervals.csv. The comparison uses the draws that
``python -m benchmarks.peer_intervals`` has stored.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks import confounding, fixed, panels
from benchmarks import settings as designs
from benchmarks.resume import only_option, run_studies
from benchmarks.store import DATA
from qiv import QIVRegressor
from qiv.paper.simulation.experiments import least_squares
from qiv.paper.simulation.runner import Estimator
from qiv.simulation import Draw, Estimate, Setting, coverage_grid, run
from qiv.simulation.paper import experiments


def _fit(draw: Draw, **options: object) -> QIVRegressor:
    X = draw.X
    if draw.setting.labels.get("design") == "firm effects":
        X = pd.DataFrame(X).add_prefix("x").assign(firm=pd.Categorical(draw.groups))
    return QIVRegressor().set_params(**options).fit(X, draw.y, groups=draw.groups)


def blanket(draw: Draw, *, test: bool = False) -> Estimate:
    """The default fit to the draw's working model; with `test`, also the bias test at 5%."""
    model = _fit(draw, keep=draw.kept)
    table = model.summary()
    extra = {"dense": table["instruments"].str.contains("ridge fit").mean()}
    if test:
        extra["rejected"] = model.bias_test().pvalue < 0.05
    return Estimate(table["estimate"], table["ci_low"], table["ci_high"], extra=extra)


def selected(draw: Draw) -> Estimate:
    """The default fit with selection. A firm's own indicator has no fixed truth to cover."""
    model = _fit(draw)
    kept = model.selected_[model.selected_ < draw.X.shape[1]]
    table, truth = model.summary().iloc[: len(kept)], draw.beta[kept]
    extra = {"kept": float(len(kept))}
    if len(kept):
        inside = (table["refit_ci_low"] <= truth) & (truth <= table["refit_ci_high"])
        extra["refit_coverage"] = inside.mean()
    return Estimate(table["estimate"], table["ci_low"], table["ci_high"], kept=kept, extra=extra)


def first(estimator: Estimator, draw: Draw) -> Estimate:
    """Score only the first kept predictor."""
    fit = estimator(draw)
    coef, low, high = (np.asarray(part)[:1] for part in (fit.coef, fit.ci_low, fit.ci_high))
    return Estimate(coef, low, high, kept=draw.kept[:1], extra=fit.extra)


def all_columns(draw: Draw) -> Estimate:
    """Least squares on every column."""
    everything = replace(draw, kept=np.arange(draw.X.shape[1]))
    fit, kept = least_squares(everything, intercept=True), draw.kept
    coef, low, high = (np.asarray(part)[kept] for part in (fit.coef, fit.ci_low, fit.ci_high))
    return Estimate(coef, low, high)


def papers_designs() -> list[Setting]:
    """Every design of the paper. The two cases of Tables 3 and 4 differ only in their λ."""
    rows = [row for table in range(1, 6) for row in experiments(table)]
    return [replace(row, n_test=0, kept=(0,)) for row in rows if row.labels.get("case", 1) == 1]


def beside_peers(settings: list[Setting]) -> pd.DataFrame:
    """Score the peers' stored intervals, and the default fit on the same draws."""
    stored = pd.read_csv(DATA / "peers.csv").set_index(["setting", "estimator", "repetition"])
    intervals = {key: rows for key, rows in stored.groupby(level=[0, 1, 2])}

    def recall(peer: str, draw: Draw) -> Estimate:
        rows = intervals[draw.setting.name, peer, repetitions[draw.random_state]]
        return Estimate(rows["estimate"], rows["ci_low"], rows["ci_high"])

    draws = len(stored.loc[settings[-1].name].index.unique("repetition"))
    repetitions = {s.draw(k).random_state: k for s in settings for k in range(draws)}
    peers = {peer: partial(recall, peer) for peer in stored.index.unique("estimator")}
    return run(settings, {"blanket": blanket, **peers}, draws).summary()


def studies(reps: int, jobs: int) -> dict[str, Callable[[Path], pd.DataFrame]]:
    """Return each study by its name."""

    def study(settings: list[Setting], multiple: float = 1, **estimators: Estimator) -> Callable:
        def summarise(folder: Path) -> pd.DataFrame:
            draws = int(multiple * reps)
            return run(settings, estimators, draws, jobs=jobs, checkpoint=folder).summary()

        return summarise

    grid, refit = coverage_grid(), partial(least_squares, intercept=True)
    tested, confounded = partial(blanket, test=True), confounding.grid()
    tall = [cell for cell in confounded if cell.n >= 1.5 * (cell.p - 1)]
    return {
        # Most of these have one interval in each draw, so they need more draws.
        "fixed, held out": study(fixed.held_out(), 2, blanket=blanket, refit=refit),
        "fixed": study(fixed.development(), 2, blanket=blanket, refit=refit),
        "confounding": study(confounded, 1.5, blanket=blanket, refit=refit),
        "all columns": study(tall, 1.5, full=all_columns),
        "panels": study(
            panels.panels(), blanket=blanket, selected=selected, knowing=panels.knowing
        ),
        "grid": study(grid, blanket=tested, refit=refit),
        # These have seven or more intervals in each draw, so half the draws do.
        "paper": study(papers_designs(), 0.5, blanket=selected),
        "selection": study(grid, 0.5, blanket=selected),
        **{
            name: study(cells, 0.5, blanket=blanket)
            for name, cells in designs.other_errors().items()
        },
        "planted": study(designs.planted(), 0.5, blanket=blanket, refit=refit),
        "other designs": study(designs.other_designs(), 0.5, blanket=blanket, refit=refit),
        # A rejection rate has one outcome a draw where coverage has seven, so it needs more draws.
        "no bias": study(grid[:5] + designs.unbiased_refits(), 2, blanket=tested),
        "edge": study(
            confounding.edge(), blanket=partial(first, blanket), refit=partial(first, refit)
        ),
        "peers": lambda folder: beside_peers(grid),
        "confounded peers": lambda folder: beside_peers(confounding.for_peers()),
    }


@click.command(help=__doc__)
@click.option(
    "--reps", default=200, show_default=True, help="Draws of a setting in the main studies."
)
@click.option("--jobs", default=-1, show_default=True, help="Processes; -1 for every core.")
@only_option(studies(0, 1))
def main(reps: int, jobs: int, only: tuple[str, ...]) -> None:
    run_studies("intervals", studies(reps, jobs), only)


if __name__ == "__main__":
    main()

"""Regenerate data/simulations: the paper's five tables, and how they move with the tail's draw.

Run it as ``python -m benchmarks.simulations``. It always starts afresh, so that no checkpoint of
older code finds its way into the stored results. ``--only default`` reruns qiv's own estimator,
which is all that a change to the default or to its predictor can move.
"""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import pandas as pd

from qiv.paper.simulation.reproduction import write_table
from qiv.simulation import Draw, Estimate, Setting, run
from qiv.simulation.paper import ESTIMATORS, experiments, reproduce

STORE = Path(__file__).parents[1] / "data" / "simulations"
TAILS = 20
# All tails share their predictors and errors, so few repetitions tell them apart.
REPETITIONS = 10
# The default's predictor costs more than all the other estimators together.
DEFAULT_REPETITIONS = 25


def sensitive_settings(tail: int) -> list[Setting]:
    """Return Tables 3 and 4, and the least noisy row of each type in Tables 1 and 2."""
    rows = {table: experiments(table, tail=tail) for table in (1, 2, 3, 4)}
    return [*rows[1][::5], *rows[2][::5], *rows[3], *rows[4]]


def tail_sensitivity(tail: int, jobs: int = 1) -> pd.DataFrame:
    """Return the errors of the paper's estimators and of the refit, for one draw of the tail."""
    estimators = {name: fit for name, fit in ESTIMATORS.items() if name != "blanket"}
    summary = run(sensitive_settings(tail), estimators, REPETITIONS, jobs=jobs).summary()
    columns = ["setting", "estimator", "metric", "mean", "mc_error", "count", "failed"]
    return summary.loc[summary["metric"].isin(["mse", "pe"]), columns].assign(tail=tail)


def default_unpredicted(draw: Draw) -> Estimate:
    """Fit the default estimator, and predict nothing."""
    return ESTIMATORS["blanket"](replace(draw, X_test=draw.X_test[:0]))


def default_rows(settings: Sequence[Setting], jobs: int = 1) -> pd.DataFrame:
    """Score the default on the first repetitions, and on all 200 where the book shows each row.

    Those are the estimates and intervals for the printed working models.
    """
    few = run(settings, {"blanket": ESTIMATORS["blanket"]}, DEFAULT_REPETITIONS, jobs=jobs)
    rows = [few.summary().assign(repetitions=DEFAULT_REPETITIONS)]
    if printed := [setting for setting in settings if setting.kept]:
        many = run(printed, {"blanket": default_unpredicted}, 200, jobs=jobs)
        rows.append(many.summary().assign(repetitions=200))
    return pd.concat(rows).drop_duplicates(["setting", "metric"], keep="last").assign(seed=0)


def replace_default(path: Path, jobs: int) -> None:
    """Rerun the default's rows of one stored table, and leave the others as they are."""
    stored = pd.read_csv(path)
    settings = experiments(stored["table"][0], reselect=path.stem.endswith("reselected"))
    rows = pd.concat([stored[stored["estimator"] != "blanket"], default_rows(settings, jobs)])
    place = {setting.name: k for k, setting in enumerate(settings)}
    rows = rows.sort_values("setting", key=lambda names: names.map(place), kind="stable")
    write_table(rows[stored.columns], path)


@click.command(help=__doc__)
@click.option(
    "--only", type=click.Choice(["tables", "default", "tails"]), help="Regenerate just this part."
)
@click.option("--jobs", default=-1, help="Processes; the default is one for each core.")
def main(only: str | None, jobs: int) -> None:
    STORE.mkdir(exist_ok=True)
    if only in (None, "tables"):
        with TemporaryDirectory() as directory:
            reproduce(directory, jobs=jobs, progress=True)
            for path in Path(directory).glob("*.*"):
                shutil.copyfile(path, STORE / path.name)
    if only in (None, "default"):
        for path in sorted(STORE.glob("table*.csv")):
            replace_default(path, jobs)
    if only in (None, "tails"):
        tails = [tail_sensitivity(tail, jobs) for tail in range(TAILS)]
        write_table(pd.concat(tails), STORE / "tails.csv")


if __name__ == "__main__":
    main()

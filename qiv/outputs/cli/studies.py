"""``qiv simulate`` writes an example, and ``qiv reproduce`` reruns the paper's tables."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qiv._files import check_outputs, csv_text
from qiv.errors import QIVWarning
from qiv.outputs.cli.terminal import check_text_output, emit, plain_errors

if TYPE_CHECKING:
    import pandas as pd

DESIGN = "factors, paper"
DECIMALS = 5

SHOWN = ["mse", "pe", "pe_working", "coverage"]


@click.command(short_help="Write an example data set whose truth is known.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="FILE",
    required=True,
    help="The CSV file to write, or - for standard output.",
)
@click.option(
    "--rows", type=click.IntRange(min=1), default=200, show_default=True, help="Number of rows."
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Picks the rows."
)
def simulate(out: Path, rows: int, seed: int) -> None:
    """Write an example data set: a response y, and 500 predictors x1 to x500.

    Seven coefficients are large and many others are small but not zero. The predictors share
    three common factors, so least squares on the seven alone is biased. The true coefficients are
    told on standard error. They are the same for every seed, so a second file can serve for
    --predict.
    """
    from dataclasses import replace

    import numpy as np
    import pandas as pd

    from qiv.inputs.limits import MAX_CELLS
    from qiv.paper.simulation.setting import coverage_grid

    setting = next(setting for setting in coverage_grid() if setting.name == DESIGN)
    with plain_errors():
        check_text_output(out)
        check_outputs({"--out": out}, [])
        if rows * setting.p > MAX_CELLS:
            raise ValueError(f"--rows can be at most {MAX_CELLS // setting.p:,}.")
        draw = replace(setting, n=rows).draw(seed=seed)
        names = [f"x{j + 1}" for j in range(setting.p)]
        frame = pd.DataFrame(np.column_stack([draw.y, draw.X]), columns=["y", *names])
        emit(csv_text(frame.round(DECIMALS)), out)
    small = np.delete(draw.beta, draw.kept)
    kept = ",".join(names[j] for j in draw.kept)
    click.echo(
        f"Wrote {rows:,} rows of y and {setting.p} predictors. The large coefficients are\n"
        f"  {'  '.join(f'{names[j]}={draw.beta[j]:g}' for j in draw.kept)}\n"
        f"and {np.count_nonzero(small)} others lie between 0 and {small.max():.2f}. "
        f"The noise has standard deviation {setting.sigma:g}.\n"
        f"Try: qiv fit {click.format_filename(out)} --response y --keep {kept}",
        err=True,
    )


def _overview(results: "pd.DataFrame") -> str:
    """Lay out the mean of each main metric, beside the published figure where there is one."""
    from qiv.paper.simulation.comparison import published

    theirs = published().set_index(["setting", "estimator", "metric"])["mean"].to_dict()
    ours = results.set_index(["setting", "estimator", "metric"])["mean"].to_dict()

    def cell(*figure: str) -> str:
        text = f"{ours[figure]:#.3g}".rstrip(".") if figure in ours else "-"
        return f"{text} [{theirs[figure]:.3g}]" if figure in theirs else text

    lines = ["Means over the repetitions. Published figures are in brackets."]
    for setting, rows in results.groupby("setting", sort=False):
        lines += ["", str(setting), f"  {'':15}" + "".join(f"{name:18}" for name in SHOWN)]
        for estimator, failed in rows.groupby("estimator", sort=False)["failed"].first().items():
            cells = "".join(f"{cell(str(setting), str(estimator), name):18}" for name in SHOWN)
            lines.append(f"  {estimator:15}{cells}".rstrip() + f"  {failed} failed" * bool(failed))
    return "\n".join(line.rstrip() for line in lines)


@click.command(short_help="Rerun the paper's five simulation tables.")
@click.option(
    "--table",
    "tables",
    type=click.IntRange(1, 5),
    multiple=True,
    metavar="N",
    help="Run only this table. Can be repeated.",
)
@click.option(
    "--reps",
    type=click.IntRange(min=1),
    default=200,
    show_default=True,
    metavar="R",
    help="Repetitions of each row.",
)
@click.option(
    "--jobs",
    type=int,
    default=-1,
    metavar="J",
    help="Processes on this machine. The default, -1, is one for each core.",
)
@click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Run on the Dask cluster with this scheduler, such as tcp://127.0.0.1:8786.",
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="reproduction",
    show_default=True,
    metavar="DIR",
    help="The directory for the results and the checkpoints.",
)
@click.option("--seed", default=0, show_default=True, help="Fixes the draws of the data.")
def reproduce(
    tables: tuple[int, ...], reps: int, jobs: int, scheduler: str | None, out: Path, seed: int
) -> None:
    """Rerun Tables 1 to 5 of the paper, with a fair baseline and the blanket estimator added.

    Writes DIR/tableN.csv, a comparison with the published figures, and a verdict on each of the
    paper's conclusions. The results do not depend on --jobs or --scheduler. If a run is stopped,
    the same command resumes it.

    \b
    A quick look:
      qiv reproduce --table 3 --reps 20 --out quick
    """
    with plain_errors():
        if jobs < 1 and jobs != -1:
            raise ValueError(f"--jobs must be at least 1, or -1 for all cores, not {jobs}.")
        from qiv.simulation import paper

        # The last line reports the failed fits.
        with warnings.catch_warnings(action="ignore", category=QIVWarning):
            results = paper.reproduce(
                out, tables or None, reps, seed=seed, jobs=jobs, scheduler=scheduler, progress=True
            )
    click.echo(_overview(results))
    fits = results.drop_duplicates(["setting", "estimator"])
    click.echo(
        f"{fits['failed'].sum()} of {len(fits) * reps} fits failed. The tables, comparison.csv, "
        f"conclusions.csv and failures.csv are in {click.format_filename(out)}.",
        err=True,
    )

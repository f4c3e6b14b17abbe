"""Rerun the paper's tables, and write and read the result files."""

import json
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from qiv._files import atomic_write
from qiv.paper.simulation.checkpoint import FORMAT_VERSION
from qiv.paper.simulation.comparison import compare, conclusions, published
from qiv.paper.simulation.experiments import ESTIMATORS, TABLES, experiments
from qiv.paper.simulation.runner import run

# The tables whose working model the paper prints.
PRINTED = (3, 4)


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """Write a table atomically, with six significant digits and the format's version."""
    with atomic_write(path) as temporary:
        frame.assign(format_version=FORMAT_VERSION).to_csv(
            temporary, index=False, float_format="%.6g", lineterminator="\n"
        )


def read_results(directory: str | Path) -> pd.DataFrame:
    """Read all the tables that `reproduce` has written into a directory.

    Parameters
    ----------
    directory : path
        Holds ``table1.csv`` and so on.

    Returns
    -------
    DataFrame
        Their rows together, those of the reselected runs included.
    """
    frames = []
    for name in (f"table{table}{end}.csv" for table in TABLES for end in ("", "-reselected")):
        if (path := Path(directory, name)).exists():
            frames.append(pd.read_csv(path))
            if set(frames[-1].get("format_version", ())) != {FORMAT_VERSION}:
                raise ValueError(
                    f"{path} is not a result file of format version {FORMAT_VERSION}. "
                    "If a newer qiv wrote it, upgrade."
                )
    if not frames:
        raise ValueError(f"{directory} holds no tables. Make them with `qiv reproduce --out`.")
    return pd.concat(frames, ignore_index=True)


def reproduce(
    directory: str | Path,
    tables: Iterable[int] | None = None,
    repetitions: int = 200,
    *,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Rerun the paper's experiments, as ``qiv reproduce`` does. A stopped run resumes.

    Parameters
    ----------
    directory : path
        Receives the tables, the published figures, the comparison, the conclusions, the failed
        fits, a record of the run and the checkpoints.
    tables : iterable of int, default all five
        The tables to run.
    repetitions, seed, jobs, scheduler, progress
        As in `qiv.simulation.run`.

    Returns
    -------
    DataFrame
        The rows of the tables that were written.
    """
    directory, tables = Path(directory), sorted(set(TABLES if tables is None else tables))
    files = {f"table{table}.csv": experiments(table) for table in tables}
    for table in sorted(set(tables) & set(PRINTED)):
        files[f"table{table}-reselected.csv"] = experiments(table, reselect=True)
    study = run(
        [setting for settings in files.values() for setting in settings],
        ESTIMATORS,
        repetitions,
        seed=seed,
        jobs=jobs,
        scheduler=scheduler,
        checkpoint=directory / "checkpoints",
        progress=progress,
    )
    results = study.summary().assign(seed=seed, repetitions=repetitions)
    for name, settings in files.items():
        rows = results[results["setting"].isin([setting.name for setting in settings])]
        unused = {"type", "r2", "case"}.difference(settings[0].labels)
        write_table(rows.drop(columns=list(unused), errors="ignore"), directory / name)
    write_table(published(), directory / "published.csv")
    write_table(compare(results), directory / "comparison.csv")
    write_table(conclusions(results), directory / "conclusions.csv")
    write_table(study.failures, directory / "failures.csv")
    record = {"format_version": FORMAT_VERSION, "tables": tables, **study.provenance}
    with atomic_write(directory / "run.json") as temporary:
        temporary.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
    return results

"""What ``qiv fit`` does: read, fit, predict, draw and report."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qiv._files import check_outputs, csv_text
from qiv.errors import QIVWarning
from qiv.inputs.limits import cell_limit
from qiv.outputs.cli import models, questions, reading, report, terminal
from qiv.outputs.cli.reading import Settings
from qiv.outputs.cli.terminal import check_text_output, emit, plain_errors, progress
from qiv.outputs.layout import paragraph

if TYPE_CHECKING:
    from qiv.estimator import QIVRegressor

FIGURES = ("plot", "sensitivity_plot")
FORMATS = {".csv": "csv", ".json": "json", ".md": "markdown", ".tex": "latex", ".html": "html"}
TYPESET = ("markdown", "latex", "html")
# Options that ask about one model, and so have no place in a table of several.
SINGLE = ("predict", "test", "sensitivity", "benchmark", "simultaneous", "fdr")


def run(settings: Settings) -> None:
    """Carry out the command. Nothing is written until everything has been computed."""
    out = settings["out"]
    suffix = Path(out.name.lower().removesuffix(".gz")).suffix if out else ""
    form = settings["form"] or FORMATS.get(suffix, "table")
    compares = form in TYPESET or len(settings["formula"]) > 1
    with plain_errors():
        _check_settings(settings, form, compares)
    table = models.load(settings)
    new = None if settings["predict"] is None else reading.load_new(settings, table)
    notes = (*table.notes, *(() if new is None else new.notes))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QIVWarning)
        step = f"Fitting {len(table.frame):,} rows and {table.frame.shape[1] - 1:,} columns"
        with plain_errors(), progress(step):
            fitted = models.fit_models(table, settings)
            result = None if compares else questions.describe(fitted[0], settings, form)
        if result is not None and new is not None:
            with plain_errors(settings["predict"]), progress("Predicting"):
                predictions = report.predict(fitted[0], new.frame, settings["alpha"])
                result = replace(result, predictions=predictions)
        _draw(fitted[0], settings)
    if result is None:
        _compare(fitted, notes, form, settings)
        return
    cautions = tuple(dict.fromkeys([*result.warnings, *(str(w.message) for w in caught)]))
    _write(replace(result, notes=notes + result.notes, warnings=cautions), form, settings)


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _check_settings(settings: Settings, form: str, compares: bool) -> None:
    cell_limit(settings["max_cells"])
    check_text_output(settings["out"])
    check_outputs(
        {_flag(key): settings[key] for key in ("out", *FIGURES)}, [*reading.sources(settings)]
    )
    for key in FIGURES:
        terminal.check(_flag(key), settings[key])
    if settings["response"] is None and not settings["formula"]:
        raise ValueError("Name the column to explain with --response (-y), or give a --formula.")
    if settings["controls"] is not None and not settings["formula"]:
        raise ValueError("--controls goes with --formula, such as --formula 'y ~ d'.")
    several = len(settings["formula"]) > 1
    for key in (*SINGLE, *FIGURES * several) if compares else ():
        if settings.get(key):
            what = "several formulas" if several else f"the format {form}"
            raise ValueError(f"{_flag(key)} cannot go with {what}. Run it separately.")
    if several and form == "json":
        raise ValueError("JSON reports on one model. Give one --formula, or another --format.")


def _draw(model: "QIVRegressor", settings: Settings) -> None:
    if not any(settings[key] for key in FIGURES):
        return
    from qiv.outputs.plots.estimates import plot_intervals, plot_sensitivity

    alpha, benchmark = settings["alpha"], questions.names(model, settings["benchmark"]) or None
    strength = settings["strength"]
    draw = {
        "plot": lambda: plot_intervals(model, None, alpha, settings["simultaneous"]),
        "sensitivity_plot": lambda: plot_sensitivity(
            model, benchmark=benchmark, strengths=[strength, 2 * strength, 3 * strength]
        ),
    }
    terminal.save({settings[key]: draw[key] for key in FIGURES})


def _compare(
    fitted: list["QIVRegressor"], notes: tuple[str, ...], form: str, settings: Settings
) -> None:
    from qiv.outputs.comparison import compare

    with plain_errors():
        table = compare(fitted, alpha=settings["alpha"])
    writers = {
        "table": lambda: f"{table!r}\n",
        "csv": lambda: csv_text(table.frame.rename_axis("row")),
    }
    emit((writers.get(form) or getattr(table, f"to_{form}"))(), settings["out"])
    remarks = [f"Note: {note}" for note in notes]
    for k, model in enumerate(fitted, start=1):
        remarks += [f"Note on ({k}): {note}" for note in model.notes_]
        remarks += [f"Warning on ({k}): {warning}" for warning in model.warnings_]
    for remark in remarks:
        click.echo(paragraph(remark), err=True)


def _write(result: questions.FullReport, form: str, settings: Settings) -> None:
    out, predicts, verbose = settings["out"], result.predictions is not None, settings["verbose"]
    if form == "table" and not predicts:
        emit(questions.as_table(result, settings["strength"], verbose), out)
    else:
        emit(questions.as_csv(result) if form == "csv" else report.FORMATS[form](result), out)
    remarks = report.remarks(result.notes, result.warnings, verbose)
    if form != "json" and (predicts or (form == "csv" and result.fdr)):
        click.echo(questions.as_table(result, settings["strength"], verbose), err=True)
    elif form == "csv":
        remarks[:0] = report.statements(result) + questions.statements(result)
    report.say(remarks, gap=form == "table" and out is None and not predicts)

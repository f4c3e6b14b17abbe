"""A fitted model as a table for the terminal, as CSV and as JSON."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click
import pandas as pd

from qiv import __version__
from qiv._files import csv_text
from qiv.inputs.names import counted
from qiv.inputs.options import INSTRUMENTS, PAPERS
from qiv.outputs import findings
from qiv.outputs.layout import grid, number_writers, paragraph
from qiv.outputs.messages import LONG_ROW, UNADJUSTED

if TYPE_CHECKING:
    from qiv.estimator import QIVRegressor

JSON_FORMAT_VERSION = 1
SMALLEST_P = 0.001  # the table shows less as "<0.001"
LEGEND = (
    "An estimate is the change in the response for one unit of the predictor, with all others "
    "fixed. The plain refit is least squares on the kept predictors alone. Variation left is the "
    "share of a predictor's variance that remains, given the other kept predictors and its "
    "instruments, to identify its effect."
)
# Of the selected predictors, a report that is to fit one screen shows so many.
BRIEF_ESTIMATES = 6
# Notes with one of these phrases change no answer and ask for no action. All others are shown.
ROUTINE = (
    "constant column",
    "duplicate column",
    "so this is least squares",
    "The interval allows for that",
    "Least squares on all columns (",  # the table has it
    "Absorbed the fixed effects",
    "For the discoveries",
    "group of aliases that the data",  # the discoveries name the group
)


@dataclass(frozen=True, eq=False)
class Report:
    """All that is said about a fit, in whatever format."""

    response: str
    rows: int
    columns: int
    predictors: int
    selector: str | None
    instrument: str
    covariance: str
    cluster: str | None
    alpha: float
    simultaneous: bool
    guarantee: str
    summary: pd.DataFrame
    duplicates: dict[str, tuple[str, ...]]
    bias_test: dict[str, float] | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    predictions: pd.DataFrame | None = None
    included: tuple[str, ...] = ()
    fdr: float | None = None
    groups: pd.DataFrame | None = None  # the discoveries, and the candidates that fell short
    least_squares: pd.DataFrame | None = None  # on all columns, unless the summary is that


def describe(
    model: "QIVRegressor",
    response: str,
    cluster: str | None,
    alpha: float,
    simultaneous: bool,
    fdr: float | None = None,
) -> Report:
    """Gather the report on a fitted model, with its discoveries if there is an `fdr`."""
    summary = model.summary(alpha=alpha, simultaneous=simultaneous)
    encoding, bias = model.encoding_, None
    duplicates = {encoding.names[j]: others for j, others in encoding.aliases.items()}
    if len(summary):
        test = model.bias_test()
        bias = {"statistic": test.statistic, "df": test.df, "p_value": test.pvalue}
    return Report(
        response=response,
        rows=model.n_samples_,
        columns=model.n_features_in_,
        predictors=len(encoding.names),
        selector=None if model.selection_ is None else model.selection_.selector,
        instrument=model.instrument,
        covariance=model.covariance if cluster is None else "cluster-robust",
        cluster=cluster,
        alpha=alpha,
        simultaneous=simultaneous,
        guarantee=model.guarantee_,
        summary=summary,
        duplicates={name: duplicates[name] for name in summary.index if name in duplicates},
        bias_test=bias,
        notes=(*model.notes_, *(model._result.discoveries.notes if fdr else ())),
        warnings=tuple(model.warnings_),
        included=tuple(encoding.names[j] for j in model._result.design.include),
        fdr=fdr,
        groups=model.discoveries(fdr, candidates=True) if fdr else None,
        least_squares=_least_squares(model, alpha, simultaneous),
    )


def _least_squares(model: "QIVRegressor", alpha: float, simultaneous: bool) -> pd.DataFrame | None:
    if (found := model._result.least_squares) is None:
        return None
    low, high = found.intervals(alpha, simultaneous)
    columns = {"estimate": found.estimate, "std_error": found.std_error}
    names = pd.Index(model.kept_names_, name="predictor")
    return pd.DataFrame(columns | {"ci_low": low, "ci_high": high}, index=names)


def predict(model: "QIVRegressor", X: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Return predictions with their intervals, one row for each row of X."""
    low, high = model.predict_interval(X, alpha=alpha).T
    return pd.DataFrame({"prediction": model.predict(X), "pi_low": low, "pi_high": high})


def statements(report: Report) -> list[str]:
    """Say what was fitted, what the intervals promise, and what the bias test found."""
    kept = len(report.summary)
    how = "as given" if report.selector is None else f"by the {report.selector} selector"
    errors = report.covariance + (f" by {report.cluster}" if report.cluster else "")
    origin = f" (from {report.columns:,} columns)" * (report.columns != report.predictors)
    lines = [
        f"Response {report.response}: {counted(report.rows, 'row')}, "
        f"{counted(report.predictors, 'predictor')}{origin}, {kept:,} kept {how}.",
        f"Instrument: {report.instrument} ({INSTRUMENTS[report.instrument].source}).",
        f"Standard errors: {errors}.",
        f"Guarantee: {report.guarantee}",
    ]
    if report.simultaneous:
        lines[-1] += " The intervals shown are simultaneous: they hold all at once."
    if report.bias_test is not None:
        p = report.bias_test["p_value"]
        found = "no clear sign that the plain refit is biased"
        if p < report.alpha:
            found = "the plain refit appears to be biased"
        lines.append(f"Bias test: p {'<' if p < SMALLEST_P else '='} {_p(p).lstrip('<')}; {found}.")
    return lines


def as_table(report: Report, verbose: bool = True) -> str:
    """Lay out the predictions if there are any, and otherwise the fit, in 80 columns."""
    level = f"{100 * (1 - report.alpha):.10g}%"
    if report.predictions is not None:
        values = report.predictions.to_numpy()
        (write,) = number_writers([(values[:, 2] - values[:, 1]).min() / 4], [abs(values).max()])
        rows = [[str(i), *map(write, row)] for i, row in enumerate(values.tolist(), start=1)]
        return grid(["row", "prediction", f"{level} from", "to"], rows) + "\n"
    fitted, instrument, errors, guarantee, *bias = map(paragraph, statements(report))
    summary, blocks = report.summary, [f"{fitted}\n{instrument}\n{errors}" if verbose else fitted]
    if report.groups is not None and report.fdr is not None:
        blocks[0] += "\n" + "\n" * verbose
        blocks[0] += findings.as_table(report.groups, report.fdr, brief=not verbose)
    if summary.empty:
        return "\n\n".join([*blocks, "No predictor was kept, so there are no estimates."]) + "\n"
    if verbose:
        blocks += [_estimates(report, summary, level), _sources(summary), paragraph(LEGEND, 0)]
        return "\n\n".join([*blocks, "\n".join([guarantee, *bias])]) + "\n"
    return "\n\n".join([*blocks, _brief(report, level, guarantee, bias)]) + "\n"


def _brief(report: Report, level: str, guarantee: str, bias: list[str]) -> str:
    """The estimates, and as little about them as a reader needs."""
    summary = shown = report.summary
    title = "Each kept predictor's own effect, with all others fixed"
    if report.selector is not None and len(summary) > BRIEF_ESTIMATES:
        # What the user named comes first, and is never left out.
        named = summary.index.isin(report.included)
        others = summary[~named].nsmallest(max(BRIEF_ESTIMATES - named.sum(), 0), "p_value")
        shown = pd.concat([summary[named], others])
        title += f" ({len(shown)} of {len(summary)}; see --verbose)"
    errors = report.covariance + (f" by {report.cluster}" if report.cluster else "")
    lines = [f"The plain refit ignores the other columns. Standard errors are {errors}."]
    if report.instrument != "blanket" or summary["guarantee"].iloc[0].startswith(UNADJUSTED):
        lines = [f"Instrument: {report.instrument}. {lines[0]}", " ".join(guarantee.split())]
    elif report.simultaneous:
        lines[0] += " The intervals hold all at once."
    table = _estimates(report, shown, level)
    return "\n".join([f"{title}:", table, "", *map(paragraph, lines), *bias])


def _estimates(report: Report, summary: pd.DataFrame, level: str) -> str:
    sizes = summary[["ci_low", "ci_high", "refit"]].abs().max(axis=1)
    writers = number_writers(summary["std_error"].tolist(), sizes.tolist())
    p_column, p_label = ("p_adjusted", "adj. p") if report.simultaneous else ("p_value", "p-value")
    rows = []
    for write, (name, row) in zip(writers, summary.iterrows(), strict=True):
        numbers = [write(row[key]) for key in ("estimate", "std_error", "ci_low", "ci_high")]
        rows.append([str(name), *numbers, _p(row[p_column]), write(row["refit"])])
    header = ["predictor", "estimate", "std error", f"{level} from", "to", p_label, "plain refit"]
    reasons = summary["guarantee"].str.partition(f"; {LONG_ROW}")[2]
    long = [
        paragraph(f"{name}: the interval is {LONG_ROW}{why}.")
        for name, why in reasons.items()
        if why
    ]
    return "\n".join([grid(header, rows), *long, *_beside(report, summary.index, level)])


def _beside(report: Report, names: pd.Index, level: str) -> list[str]:
    """Least squares on all columns, for the predictors that are shown."""
    if report.least_squares is None:
        return []
    table = report.least_squares.loc[names]
    writers = number_writers(table["std_error"].tolist(), table.abs().max(axis=1).tolist())
    pairs = zip(writers, table.iterrows(), strict=True)
    rows = [[str(name), *map(write, row)] for write, (name, row) in pairs]
    header = ["predictor", "estimate", "std error", f"{level} from", "to"]
    return ["", "Least squares on all columns:", grid(header, rows)]


def _sources(summary: pd.DataFrame) -> str:
    rows = [
        [str(name), _percentage(row["variation_left"]), row["instruments"] or "none"]
        for name, row in summary.iterrows()
    ]
    return grid(["predictor", "variation left", "instruments"], rows, prose=True)


def as_csv(report: Report) -> str:
    """Write the predictions if there are any, and otherwise the summary."""
    return csv_text(report.summary if report.predictions is None else report.predictions)


def as_json(report: Report) -> str:
    """Write the whole report."""
    content = dict(vars(report))
    content |= split_groups(content.pop("groups"))
    content["instrument_source"] = "paper" if report.instrument in PAPERS else "qiv"
    if report.least_squares is not None:
        content["least_squares"] = report.least_squares.reset_index()
    return json_text(content | {"summary": report.summary.reset_index()})


def split_groups(groups: pd.DataFrame | None) -> dict[str, Any]:
    """Separate the discoveries from the candidates that fell short."""
    if groups is None:
        return {"discoveries": None, "candidates": None}
    found, rest = groups["found"], groups.drop(columns="found")
    return {"discoveries": rest[found].copy(), "candidates": rest[~found]}


def json_text(content: dict[str, Any]) -> str:
    """Write JSON with the versions first. A number that is not finite becomes null."""
    content = {"format_version": JSON_FORMAT_VERSION, "qiv_version": __version__, **content}
    return json.dumps(_plain(content), indent=2, ensure_ascii=True, allow_nan=False) + "\n"


def remarks(notes: Sequence[str], warnings: Sequence[str], verbose: bool) -> list[str]:
    """List the warnings, and then the notes that may call for action, or with `verbose` all."""
    shown = [note for note in notes if verbose or not any(phrase in note for phrase in ROUTINE)]
    lines = [f"Warning: {warning}" for warning in warnings] + [f"Note: {note}" for note in shown]
    if hidden := len(notes) - len(shown):
        lines.append(f"--verbose shows {counted(hidden, 'routine note')}.")
    return lines


def say(lines: list[str], gap: bool = False) -> None:
    """Write to standard error. A `gap` sets the lines off from a table above them."""
    for line in [""] * (gap and bool(lines)) + lines:
        click.echo(paragraph(line), err=True)


FORMATS = {"table": as_table, "csv": as_csv, "json": as_json}


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _p(p: float) -> str:
    return f"<{SMALLEST_P}" if p < SMALLEST_P else f"{p:.3f}"


def _percentage(share: float) -> str:
    return "<0.1%" if share < 0.001 else f"{share:.1%}"

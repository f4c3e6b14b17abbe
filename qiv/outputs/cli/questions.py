"""What ``qiv fit`` adds to its report when asked: joint tests, and the sensitivity."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from qiv.inputs.names import Names, counted
from qiv.outputs.cli import reading, report
from qiv.outputs.cli.reading import Settings
from qiv.outputs.layout import grid, number_writers, paragraph

if TYPE_CHECKING:
    from qiv.estimator import QIVRegressor

FDR = 0.1
LEGEND = (
    "A confounder outside the data must explain at least these shares of what is left of both the "
    "predictor and the response: to bring the estimate to zero, to make it insignificant by the "
    "classical test, and to bring the interval above to zero (approximately)."
)


@dataclass(frozen=True, eq=False)
class FullReport(report.Report):
    """The report, with the weights, the absorbed factors and the answers to further questions."""

    weights: str | None = None
    absorbed: tuple[str, ...] = ()
    outcomes: tuple[str, ...] | None = None
    tests: tuple[dict[str, Any], ...] = ()
    benchmark: tuple[str, ...] = ()
    sensitivity: pd.DataFrame | None = None


def describe(model: "QIVRegressor", settings: Settings, form: str) -> FullReport:
    """Gather all that is to be said about a model."""
    design, alpha = model._result.design, settings["alpha"]
    cluster = " and ".join(way.name for way in design.clusters) or None
    # Without --keep the discoveries lead, in any result that has room for them.
    has_room = form == "json" or (form == "table" and settings["predict"] is None)
    fdr = settings["fdr"] or (FDR if design.keep is None and has_room else None)
    plain = report.describe(model, design.response, cluster, alpha, settings["simultaneous"], fdr)
    tests = []
    for given in settings["test"]:
        test = model.linear_test(names(model, [given]))
        tests.append(
            {"name": given, "statistic": test.statistic, "df": test.df, "p_value": test.pvalue}
        )
    benchmark, sensitivity = names(model, settings["benchmark"]), None
    if settings["sensitivity"] or benchmark:
        sensitivity = model.sensitivity(benchmark or None, settings["strength"], alpha)
        sensitivity = sensitivity.reset_index()
    return FullReport(
        **vars(plain),
        weights=settings["weights"],
        absorbed=design.absorb_names,
        outcomes=design.outcomes,
        tests=tuple(tests),
        benchmark=tuple(benchmark),
        sensitivity=sensitivity,
    )


def names(model: "QIVRegressor", lists: list[str]) -> list[str]:
    """Split lists of names. A term such as ``bs(age, df=4)`` may have commas of its own."""
    terms = () if model._terms is None else model._terms.families
    return reading.split(
        lists, Names([*model.encoding_.names, *model.encoding_.input_names, *terms])
    )


def statements(result: FullReport) -> list[str]:
    """Say what else went into the fit, and what the tests found."""
    lines = []
    if result.absorbed:
        lines.append(f"Fixed effects: {', '.join(result.absorbed)}.")
    if result.weights is not None:
        lines.append(f"Sampling weights: {result.weights}.")
    if result.outcomes is not None:
        event = f"{result.response} = {result.outcomes[1]}"
        lines.append(f"Scale: estimates are differences in the probability that {event}.")
    for test in result.tests:
        p = test["p_value"]
        lines.append(
            f"Test of {test['name']}, with {counted(test['df'], 'coefficient')}: "
            + (f"p < {report.SMALLEST_P}." if p < report.SMALLEST_P else f"p = {p:.3f}.")
        )
    return lines


def as_table(result: FullReport, strength: float, verbose: bool) -> str:
    """Lay out the fit, with these additions."""
    text = report.as_table(replace(result, predictions=None), verbose)
    text += "".join(f"{paragraph(line)}\n" for line in statements(result))
    if (table := result.sensitivity) is None or table.empty:
        return text
    shares = ["partial_r2", *(f"robustness_value{end}" for end in ("", "_alpha", "_interval"))]
    rows = [[row["predictor"], *map("{:.1%}".format, row[shares])] for _, row in table.iterrows()]
    header = ["predictor", "partial R2", "to zero", "to insignificant", "interval to zero"]
    exact = "" if table["exact"].all() else " All are approximate: this is not least squares."
    blocks = [grid(header, rows), paragraph(LEGEND + exact, 0)]
    if result.benchmark:
        times = "as strong as" if strength == 1 else f"{strength:g} times as strong as"
        blocks += [paragraph(f"With a confounder {times} {', '.join(result.benchmark)}:", 0)]
        blocks += [_bounds(table, result.summary["std_error"].tolist())]
    return "\n\n".join([text.rstrip("\n"), *blocks]) + "\n"


def _bounds(table: pd.DataFrame, errors: list[float]) -> str:
    adjusted = table[["adjusted_estimate", "adjusted_ci_low", "adjusted_ci_high"]]
    writers = number_writers(errors, adjusted.abs().max(axis=1).fillna(0).tolist())
    rows = []
    for write, (_, row) in zip(writers, table.iterrows(), strict=True):
        cells = ["-"] * 5
        if pd.notna(row["r2_predictor"]):
            cells = [f"{row[key]:.1%}" for key in ("r2_predictor", "r2_response")]
            cells += map(write, row[adjusted.columns])
        rows.append([row["predictor"], *cells])
    return grid(["predictor", "R2 predictor", "R2 response", "estimate", "from", "to"], rows)


def as_csv(result: FullReport) -> str:
    """Write the summary, and after it the sensitivity's columns if they were asked for."""
    if result.sensitivity is not None:
        more = result.sensitivity.set_index("predictor").drop(columns="estimate")
        result = replace(result, summary=result.summary.join(more))
    return report.as_csv(result)

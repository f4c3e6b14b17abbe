"""What ``qiv fit`` found, as the model's report, as CSV and as JSON."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from qiv import __version__
from qiv._files import csv_text
from qiv.core.tests import WaldTest
from qiv.inputs.options import PAPERS
from qiv.outputs import explanation
from qiv.outputs.cli import questions
from qiv.outputs.cli.reading import Settings
from qiv.outputs.layout import number_writers
from qiv.outputs.messages import calling_for_action
from qiv.outputs.report import NOTE, WARNING, Block, Paragraph, Report, TextGrid, level
from qiv.result import Result

if TYPE_CHECKING:
    from qiv.estimator import QIVRegressor

JSON_FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Analysis:
    """A model, with the answers to what the command's `settings` ask about it.

    `groups` are the discoveries at the rate `fdr`, with the candidates that fell short. `notes` and
    `warnings` are those that the model does not hold: about files, predictions and figures.
    """

    model: "QIVRegressor"
    settings: Settings
    summary: pd.DataFrame
    bias_test: WaldTest | None
    fdr: float | None
    groups: pd.DataFrame | None
    tests: list[dict[str, Any]]
    sensitivity: pd.DataFrame | None
    average_effects: pd.DataFrame | None
    predictions: pd.DataFrame | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def analyse(model: "QIVRegressor", settings: Settings, form: str) -> Analysis:
    """Ask a model everything but its predictions."""
    fdr = settings["fdr"]
    has_room = form == "json" or (form == "table" and settings["predict"] is None)
    if fdr is None and has_room and not settings["average_effect"]:
        fdr = explanation.default_fdr(model._result.design)
    scale = {"exponentiate": True} if settings["exponentiate"] else {}
    return Analysis(
        model=model,
        settings=settings,
        summary=model.summary(settings["alpha"], settings["simultaneous"], **scale),
        bias_test=model.bias_test() if _is_plain(model) else None,
        fdr=fdr,
        groups=None if fdr is None else model.discoveries(fdr, candidates=True),
        tests=questions.joint_tests(model, settings),
        sensitivity=questions.sensitivity(model, settings),
        average_effects=average_effects(model, settings),
    )


def _is_plain(model: "QIVRegressor") -> bool:
    """Say whether the model is linear, and has no instruments."""
    return type(model._result) is Result


def average_effects(model: "QIVRegressor", settings: Settings) -> pd.DataFrame | None:
    """Answer --average-effect."""
    if not settings["average_effect"]:
        return None
    return model.average_effect(settings["average_effect"], settings["by"], settings["alpha"])


def predict(model: "QIVRegressor", X: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Return predictions with their intervals, one row for each row of X."""
    if not _is_plain(model):
        return pd.DataFrame({"prediction": model.predict(X)})
    low, high = model.predict_interval(X, alpha=alpha).T
    return pd.DataFrame({"prediction": model.predict(X), "pi_low": low, "pi_high": high})


def as_report(analysis: Analysis) -> Report:
    """Return the model's report, with the answers to the further questions."""
    model, settings = analysis.model, analysis.settings
    if analysis.average_effects is not None:
        notes = analysis.notes if settings["verbose"] else calling_for_action(analysis.notes)
        return analysis.average_effects.report(notes)
    answers: list[Block] = list(map(questions.joint_test_line, analysis.tests))
    if analysis.sensitivity is not None and len(analysis.sensitivity):
        answers += questions.sensitivity_blocks(model, analysis.sensitivity, settings)
    if not _is_plain(model):
        own = model.report(settings["alpha"], settings["simultaneous"], verbose=settings["verbose"])
        cautions = [text for text in analysis.warnings if text not in model.warnings_]
        notes = analysis.notes if settings["verbose"] else calling_for_action(analysis.notes)
        answers += [Paragraph(text, WARNING) for text in dict.fromkeys(cautions)]
        return Report([*own.blocks, *answers, *(Paragraph(text, NOTE) for text in notes)])
    return explanation.explain(
        model,
        settings["alpha"],
        settings["simultaneous"],
        analysis.fdr,
        settings["verbose"],
        answers,
        warnings=analysis.warnings,
        notes=analysis.notes,
    )


def predictions_text(predictions: pd.DataFrame, alpha: float) -> str:
    """Lay out the predictions, with their rows numbered from 1."""
    values = predictions.to_numpy()
    if "pi_low" not in predictions:
        rows = [[str(i), f"{value:.4g}"] for i, value in enumerate(values[:, 0], start=1)]
        return TextGrid(["row", "prediction"], rows).to_text() + "\n"
    widths = predictions["pi_high"] - predictions["pi_low"]
    (write,) = number_writers([widths.min() / 4], [abs(values).max()])
    rows = [[str(i), *map(write, row)] for i, row in enumerate(values.tolist(), start=1)]
    return TextGrid(["row", "prediction", f"{level(alpha)} from", "to"], rows).to_text() + "\n"


def as_csv(analysis: Analysis) -> str:
    """Write what was asked for, or else the summary with any sensitivity."""
    if analysis.average_effects is not None:
        return csv_text(analysis.average_effects)
    if analysis.predictions is not None:
        return csv_text(analysis.predictions)
    if analysis.sensitivity is None:
        return csv_text(analysis.summary)
    return csv_text(analysis.summary.join(analysis.sensitivity.drop(columns="estimate")))


def as_json(analysis: Analysis) -> str:
    """Write all that is known. A key may be added, but never removed or given another type."""
    model, settings, fdr = analysis.model, analysis.settings, analysis.fdr
    result = model._result
    design, encoding = result.design, result.design.encoding
    alpha, simultaneous = settings["alpha"], settings["simultaneous"]
    cluster = " and ".join(way.name for way in design.clusters) or None
    covariance = "robust" if result.options.robust else "classical"
    bias = None
    if (test := analysis.bias_test) is not None and len(result.kept):
        bias = {"statistic": test.statistic, "df": test.df, "p_value": test.pvalue}
    notes, warnings = explanation.all_remarks(model, fdr, analysis.notes, analysis.warnings)
    if len(result.kept):  # no key says which estimator the default chose
        notes += [f"Method: {line.text}" for line in _method(analysis)]
    content = {
        "response": design.response,
        "rows": model.n_samples_,
        "columns": model.n_features_in_,
        "predictors": len(encoding.names),
        "selector": None if result.selection is None else result.selection.selector,
        "instrument": model.instrument,
        "instrument_source": "paper" if model.instrument in PAPERS else "qiv",
        "covariance": covariance if cluster is None else "cluster-robust",
        "cluster": cluster,
        "alpha": alpha,
        "simultaneous": simultaneous,
        "guarantee": model.guarantee_,
        "summary": analysis.summary,
        "duplicates": {
            encoding.names[j]: encoding.aliases[j] for j in result.kept if j in encoding.aliases
        },
        "least_squares": explanation.least_squares_table(result, alpha, simultaneous),
        "bias_test": bias,
        "notes": notes,
        "warnings": warnings,
        "predictions": analysis.predictions,
        "included": [encoding.names[j] for j in design.include],
        "weights": settings["weights"],
        "absorbed": design.absorb_names,
        "outcomes": design.outcomes,
        "tests": analysis.tests,
        "benchmark": questions.names(model, settings["benchmark"]),
        "sensitivity": analysis.sensitivity,
        "fdr": fdr,
        "curves": None if result.curves is None else vars(result.curves),
        "average_effect": _averages(analysis.average_effects),
    }
    return json_text(content | model._details() | split_groups(analysis.groups))


def _method(analysis: Analysis) -> list[Paragraph]:
    blocks = as_report(analysis).labelled("Method").blocks
    return [block for block in blocks if isinstance(block, Paragraph)]


def _averages(table: pd.DataFrame | None) -> dict[str, Any] | None:
    if table is None:
        return None
    facts = {key: table.attrs[key] for key in ("predictor", "on", "by", "bounds", "terms")}
    return facts | {"effects": table.rename_axis("group")}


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


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = (value.reset_index() if value.index.name else value).to_dict("records")
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value

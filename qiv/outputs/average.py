"""The table of average effects, which shows itself as a report."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from qiv._display import PlainFrame
from qiv.effects.curves import Curves
from qiv.inputs.design import Design
from qiv.outputs import explanation, messages
from qiv.outputs.report import NOTE, WARNING, Block, Paragraph, Report, estimates_grid
from qiv.result import Result

if TYPE_CHECKING:
    from qiv.estimator import QIVRegressor

ASSUMPTION = "no confounder is outside the data, and the outcome model or the propensity is right."


class AverageEffects(PlainFrame):
    """The table of `QIVRegressor.average_effect`. While it is whole, it prints as a report."""

    @property
    def _constructor(self) -> type["AverageEffects"]:
        return AverageEffects

    def report(self, notes: Sequence[str] = ()) -> Report:
        """Say what was estimated, and how well the arms overlap. `notes` join the model's."""
        facts, found = self.attrs, self.dropna(subset="estimate")
        beside = {}
        if least_squares := facts["least_squares"]:
            beside["least squares"] = pd.DataFrame(least_squares, index=found.index)
        blocks: list[Block] = [
            *(Paragraph(*line) for line in facts["heading"]),
            estimates_grid(found, facts["alpha"], beside),
            Paragraph(_overlap(found, facts["on"]), "Overlap"),
            *(Paragraph(text, WARNING) for text in self.warnings),
            Paragraph(ASSUMPTION, "Assumption"),
            *(Paragraph(text, NOTE) for text in (*notes, *facts["notes"])),
        ]
        return Report(blocks)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those about the data, and those about the overlap."""
        return (*self.attrs["fit_warnings"], *self.attrs["warnings"])

    @property
    def _is_whole(self) -> bool:
        return self.attrs.get("labels") == (tuple(self.index), tuple(self.columns))

    def __repr__(self) -> str:
        return repr(self.report()) if self._is_whole else super().__repr__()

    def _repr_html_(self) -> str | None:
        return self.report().to_html() if self._is_whole else super()._repr_html_()


def with_report(table: pd.DataFrame, model: "QIVRegressor") -> AverageEffects:
    """Add to a table's `attrs` the plain values that its report and `compare` need."""
    result, facts = model._result, table.attrs
    design, robust = result.design, replace(result.options, robust=True, instrument="blanket")
    heading = [
        Paragraph(_estimand(result, facts["predictor"], facts["on"], facts["by"])),
        explanation.data(design),
        Paragraph(_method(result, table), "Method"),
        *explanation.held_fixed_lines(result, model._terms, verbose=False),
    ]
    if facts["terms"]:
        heading.append(Paragraph(f"{explanation.names_of(facts['terms'])}.", "Curves"))
    effects = AverageEffects(table)
    effects.attrs = facts | {
        "heading": tuple((line.text, line.label) for line in heading),
        "least_squares": _least_squares(result, facts["predictor"]) if facts["by"] is None else {},
        "fit_warnings": design.warnings + messages.check_sampling(design, robust),
        "notes": tuple(messages.calling_for_action(model.notes_)),
        "fit": explanation.facts(replace(result, options=robust, curves=Curves())),
        "labels": (tuple(table.index), tuple(table.columns)),
    }
    return effects


def _estimand(result: Result, predictor: str, on: str, by: str | None) -> str:
    design, encoding = result.design, result.design.encoding
    column = encoding.names.index(predictor)
    low, high = _arms(design, column)
    if abs(low) > 1e-9 or abs(high - 1) > 1e-9:
        predictor += f" = {high:.6g}, against {low:.6g},"
    rows = "the treated" if on == "treated" else "all rows"
    text = f"The estimate is the effect of {predictor} on {explanation.outcome(design)}, "
    text += f"averaged over {rows}"
    if by is not None:
        text += f" in each group of {by}"
    if design.weights is not None:
        text += ", in the population that the weights stand for"
    return f"{text}."


def _method(result: Result, table: pd.DataFrame) -> str:
    errors = "robust" if result.design.groups is None else "cluster-robust"
    return f"doubly robust; {errors} errors, {explanation.degrees(table['df'].dropna())}."


def _least_squares(result: Result, predictor: str) -> dict[str, float]:
    """The linear coefficient on all columns, times the step between the two arms."""
    fit = result.least_squares
    if fit is None and result.estimates.is_least_squares:
        fit = result.inference
    if fit is None:
        return {}
    place = result.names.index(predictor)
    low, high = _arms(result.design, result.kept[place])
    step = high - low
    return {"estimate": step * fit.estimate[place], "std_error": step * fit.std_error[place]}


def _arms(design: Design, column: int) -> tuple[float, float]:
    """The values of the untreated and of the treated."""
    values = design.encoding.centre[column] + design.encoding.scale[column] * design.X[:, column]
    return float(values.min()), float(values.max())


def _overlap(table: pd.DataFrame, on: str) -> str:
    treated, rows = int(table["treated"].sum()), int(table["rows"].sum())
    effective = [f"{table[f'effective_{arm}'].min():,.0f}" for arm in ("treated", "untreated")]
    counts = " and ".join(effective)
    if len(table) > 1:
        counts = f"at least {counts} in each group"
    share, population = table["trimmed"].max(), "the treated" if on == "treated" else "the rows"
    trimmed = "none is trimmed"
    if share:
        trimmed = f"{100 * share:.2g}% of {population} are trimmed"
    if share and len(table) > 1:
        trimmed = f"up to {trimmed}"
    return (
        f"propensities run from {table['propensity_low'].min():.2g} to "
        f"{table['propensity_high'].max():.2g}, and {trimmed}. Once weighted, the {treated:,} "
        f"treated and {rows - treated:,} untreated rows count as {counts}."
    )

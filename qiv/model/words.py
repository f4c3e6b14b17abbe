"""What a fit tells its user in plain words: its instruments, its guarantee and its weak points."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from qiv.common.arrays import Positions
from qiv.common.names import listing
from qiv.design import Design, alias_notes
from qiv.inference import Inference
from qiv.linear.clusters import repeated_rows
from qiv.linear.sandwich import Estimates
from qiv.model import blanket_words
from qiv.model.correction import Correction
from qiv.model.options import INSTRUMENTS, Options
from qiv.selection import Selection

# With less variation than this, an interval is over seven times as wide as an unrelated
# predictor's would be.
BARELY_IDENTIFIED = 0.02
# Below this many degrees of freedom a standard error is itself little more than a guess.
FEW_DOF = 3.0
# Residuals below this share of y's standard deviation are rounding error.
PERFECT_FIT = 1e-7
# An interval that can reach this many standard errors is explained in its row.
LONG, LONG_ROW = 10, "long, as few rows inform it"

FIXED, ADJUSTED, UNADJUSTED = "fixed in advance", "allows for selection", "ignores selection"
GUARANTEES = {
    FIXED: "The kept predictors were fixed in advance.",
    ADJUSTED: "The same data chose the kept predictors. The intervals and p-values allow for that, "
    "and aim at the stated level on average over the selected predictors; the evidence is "
    "simulation.",
    UNADJUSTED: "The same data chose the kept predictors, and the intervals and p-values ignore "
    "that, as the paper's do: they cover less often than stated.",
}
TWO_WAY = " It allows only for the finer of the two clusterings."
NOT_CORRECTED = "no bias correction"
NOTHING_KEPT = (
    "No predictor was kept, so there is no coefficient to report. Predictions still work. Name "
    "the predictors with keep (--keep), or select more with lam='cv' (--lam cv)."
)


@dataclass(frozen=True)
class Words:
    """All that a fit says. `instruments` and `guarantees` have an entry for each coefficient."""

    guarantee: str
    bias_guarantee: str
    instruments: list[str]
    guarantees: list[str]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def describe(
    design: Design,
    options: Options,
    selection: Selection | None,
    kept: Positions,
    correction: Correction,
    inference: Inference,
    least_squares: Inference | None,
) -> Words:
    """Turn the facts of a fit into words."""
    names, fit = [design.encoding.names[j] for j in kept], correction.blanket
    selected = selection is not None and (design.include.size < len(kept) or not len(kept))
    status = FIXED if not selected else ADJUSTED if options.adjust else UNADJUSTED
    suspects, assumption = None, INSTRUMENTS[options.instrument].assumption
    if (paper := correction.paper) is not None:
        used = ", ".join(design.encoding.names[j] for j in paper.instrument.columns)
        instruments = [used or blanket_words.NO_INSTRUMENT] * len(kept)
        notes, cautions = paper.instrument.notes, paper.instrument.warnings + paper.fit.warnings
    elif fit is not None:
        instruments = blanket_words.instruments(fit, kept.tolist(), design.encoding)
        notes, cautions = blanket_words.remarks(fit, names, design.encoding.scale[kept])
        suspects = [j for j, own in zip(kept, fit.blankets, strict=True) if own.aliases]
        if fit.complete:
            assumption = INSTRUMENTS["ols"].assumption
        elif any(own.blind for own in fit.blankets):
            assumption += f" {blanket_words.BLIND}"
        elif design.keep is not None and len(kept) >= blanket_words.MANY_NAMED:
            assumption += f" {blanket_words.DILUTED}"
            notes += (blanket_words.DILUTED,)
    if least_squares is not None:
        found = blanket_words.with_errors(names, least_squares.estimate, least_squares.std_error)
        notes += (f"Least squares on all columns (instrument='ols') gives {found}.",)
    if design.groups is None and (repeats := repeated_rows(design.X)):
        notes += (
            f"{repeats:,} of the {len(design.y):,} rows repeat another row's predictors. If they "
            "are repeated measures of one subject, pass groups (--cluster), or the intervals will "
            "be too short.",
        )
    cautions += fit_warnings(names, correction.estimates, inference, design)
    if unused := options.unused():
        cautions += (
            f"Ignored: {listing(unused, quote=False)}. These options serve only the paper's "
            f"instruments, not instrument={options.instrument!r}.",
        )
    chosen = selection.notes if selection else ()
    return Words(
        guarantee=f"{GUARANTEES[status]} {assumption} {standard_errors(design, options)}",
        bias_guarantee=bias_test_guarantee(status) + TWO_WAY * (len(design.clusters) > 1),
        instruments=instruments,
        guarantees=row_guarantees(status, INSTRUMENTS[options.instrument].corrects, inference),
        notes=(*design.notes, *chosen, *alias_notes(design, kept, suspects), *notes),
        warnings=cautions,
    )


def standard_errors(design: Design, options: Options) -> str:
    """Say what the standard errors allow for."""
    if not options.robust:
        return "Standard errors assume independent errors with equal or given variances."
    if design.groups is None:
        return "Standard errors allow for unequal variances."
    ways = [f"{way.codes.max() + 1:,}" for way in design.clusters] or [
        f"{design.groups.max() + 1:,}"
    ]
    return f"Standard errors allow for dependence within {' and '.join(ways)} clusters."


def bias_test_guarantee(status: str) -> str:
    """Say whether the bias test keeps its size."""
    if status == FIXED:
        return "The kept predictors were fixed in advance, as the test assumes."
    return (
        "The same data chose the kept predictors. The test ignores that, so its level is only "
        "approximate."
    )


def row_guarantees(status: str, corrects: bool, inference: Inference) -> list[str]:
    """Abbreviate the guarantee for each row of the summary, and explain a very long interval."""
    status = status if corrects else f"{status}; {NOT_CORRECTED}"
    return [
        f"{status}; {LONG_ROW} ({dof:.1f} degrees of freedom)" if long else status
        for dof, long in zip(inference.dof, inference.longest(0.05) > LONG, strict=True)
    ]


def fit_warnings(
    names: Sequence[str], estimates: Estimates, inference: Inference, design: Design
) -> tuple[str, ...]:
    """Name the weak points of any fit."""
    if not names:
        return (NOTHING_KEPT,)
    found = []
    if np.abs(estimates.loo_residuals).max() < PERFECT_FIT * design.y.std():
        found.append(
            "The fit is perfect, so the standard errors show only rounding. Check that the "
            "response was not computed from the predictors."
        )
    if weak := list(compress(names, estimates.variation_left < BARELY_IDENTIFIED)):
        found.append(
            f"Barely identified: {listing(weak)}. Other columns can account for over "
            f"{1 - BARELY_IDENTIFIED:.0%} of the variation, so the data say little about the "
            "separate effect and the interval is wide."
        )
    if thin := list(compress(names, inference.dof < FEW_DOF)):
        found.append(
            f"Very few {'rows' if design.groups is None else 'clusters'} carry the information "
            f"about {listing(thin)}, so the standard error is itself uncertain and the interval "
            "is wide."
        )
    return tuple(found)

"""What a fit tells its user in plain words: its instruments, its guarantee and its weak points."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from qiv.core.estimates import Coefficients, Controls
from qiv.core.intervals import Inference
from qiv.core.linalg import Floats
from qiv.errors import QIVWarning
from qiv.forecast import Extent, StackedForecast
from qiv.inputs.decorrelate import repeated_rows
from qiv.inputs.design import Design
from qiv.inputs.encoding import Encoding
from qiv.inputs.frames import as_inputs
from qiv.inputs.names import counted, listing
from qiv.inputs.options import INSTRUMENTS, PAPERS, Options
from qiv.inputs.redundant import alias_notes
from qiv.result import Messages, Result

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

NO_INSTRUMENT = "none needed"
BLIND = (
    "There are too few rows to test well for confounding that is spread thinly over very many "
    "columns. Unless it is plain, the intervals assume that there is none."
)
# From so many named predictors on, the search among their directions costs much power.
MANY_NAMED = 4
DILUTED = (
    "With many named predictors, thinly spread confounding of just one of them is harder to find, "
    "and is assumed absent unless it is plain. For the safest interval, name that one alone."
)

# With fewer rows than this in the rarer outcome, an estimate's law is far from normal.
FEW_EVENTS = 10
# With fewer effective rows than this, the few heaviest decide both an estimate and its error.
FEW_EFFECTIVE = 100

# So many of the far rows are described.
SHOWN = 3


def describe(result: Result, within: Mapping[int, tuple[float, float]]) -> Messages:
    """Turn the facts of a fit into words. `within` is as `within_estimates` returns it."""
    design, options, selection, kept = result.design, result.options, result.selection, result.kept
    names, fit, inference = result.names, result.estimates, result.inference
    selected = selection is not None and (design.include.size < len(kept) or not len(kept))
    status = FIXED if not selected else ADJUSTED if options.adjust else UNADJUSTED
    suspects, assumption = None, INSTRUMENTS[options.instrument].assumption
    if (paper := result.paper) is not None:
        used = ", ".join(design.encoding.names[j] for j in paper.instrument.columns)
        described = [used or NO_INSTRUMENT] * len(kept)
        notes, cautions = paper.instrument.notes, paper.instrument.warnings + paper.fit.warnings
    else:
        described = instruments(fit, kept.tolist(), design.encoding)
        notes, cautions = remarks(fit, names)
        cautions += _within_warning(within, names, design.encoding.scale[kept])
        suspects = [j for j, own in zip(kept, fit.controls, strict=True) if own.aliases]
        if fit.is_least_squares:
            assumption = INSTRUMENTS["ols"].assumption
        elif not all(own.identified for own in fit.controls):
            assumption += f" {BLIND}"
        elif design.keep is not None and len(kept) >= MANY_NAMED:
            assumption += f" {DILUTED}"
            notes += (DILUTED,)
    if (least_squares := result.least_squares) is not None:
        found = with_errors(names, least_squares.estimate, least_squares.std_error)
        notes += (f"Least squares on all columns (instrument='ols') gives {found}.",)
    if design.groups is None and (repeats := repeated_rows(design.X)):
        notes += (
            f"{repeats:,} of the {len(design.y):,} rows repeat another row's predictors. If they "
            "are repeated measures of one subject, pass groups (--cluster), or the intervals will "
            "be too short.",
        )
    cautions += fit_warnings(names, fit, inference, design)
    if unused := options.unused():
        cautions += (
            f"Ignored: {listing(unused, quote=False)}. These options serve only the paper's "
            f"instruments, not instrument={options.instrument!r}.",
        )
    chosen = selection.notes if selection else ()
    return Messages(
        guarantee=f"{GUARANTEES[status]} {assumption} {standard_errors(design, options)}",
        bias_guarantee=bias_test_guarantee(status) + TWO_WAY * (len(design.clusters) > 1),
        instruments=described,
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
    names: Sequence[str], estimates: Coefficients, inference: Inference, design: Design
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


def instruments(fit: Coefficients, kept: Sequence[int], encoding: Encoding) -> list[str]:
    """Describe what was held fixed for each kept predictor. Lists are complete."""
    described = []
    for column, own in zip(kept, fit.controls, strict=True):
        members = [j for j in dict.fromkeys(own.for_target + own.for_outcome) if j != column]
        sizes = Counter(encoding.source[members].tolist())
        names = [
            encoding.names[j] if sizes[source] == 1 else encoding.input_names[source]
            for j, source in zip(members, encoding.source[members].tolist(), strict=True)
        ]
        names = list(dict.fromkeys(names))
        if fit.is_least_squares and len(names) > 3:
            names[2:] = [f"{names[2]} and all other removed columns"]
        parts = [
            ", ".join(names),
            counted(own.components, "principal component") * bool(own.components),
            "ridge fit on all others" * own.dense,
        ]
        described.append("; ".join(filter(None, parts)) or NO_INSTRUMENT)
    return described


def remarks(fit: Coefficients, names: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the notes and the warnings about the kept predictors, which have these `names`."""

    def about(applies: Callable[[Controls], object], text: str) -> tuple[str, ...]:
        found = [name for name, own in zip(names, fit.controls, strict=True) if applies(own)]
        return (text.format(listing(found)),) if found else ()

    notes = about(
        lambda own: own.dense,
        "The data do not rule out that many other columns each confound {} a little. The "
        "interval allows for that, and is wider for it.",
    )
    if not all(own.identified for own in fit.controls):
        notes += (BLIND,)
    if 0 < fit.least_squares_weight < 1:
        notes += (
            f"The rows nearly suffice to hold every column fixed, so least squares has "
            f"{fit.least_squares_weight:.0%} of the weight.",
        )
    if fit.is_least_squares and names:
        notes += ("The rows suffice to hold every column fixed, so this is least squares.",)
    cautions = about(
        lambda own: own.exhausted,
        "There are too few rows to hold fixed all the columns that clearly predict {}. The rest "
        "are treated as having small effects, and a large one among them would bias the estimate.",
    )
    cautions += about(
        lambda own: own.aliases,
        "Other columns add up exactly to {}, so the data cannot tell the effects apart. One column "
        "of each sum is not held fixed, and the estimate includes that column's effect.",
    )
    return notes, cautions


def _within_warning(
    within: Mapping[int, tuple[float, float]], names: Sequence[str], scale: Floats
) -> tuple[str, ...]:
    if not within:
        return ()
    names = [names[place] for place in within]
    found = with_errors(names, *np.transpose(list(within.values())) / scale[list(within)])
    return (
        f"The effect of {listing(names)} differs within and between clusters, so the clusters may "
        "confound it. The table pools the two. Comparing rows within clusters only gives "
        f"{found}. For that estimate, absorb the cluster's column (absorb, --absorb).",
    )


def with_errors(names: Sequence[str], estimates: Floats, errors: Floats) -> str:
    """List estimates with their standard errors."""
    found = [
        f"{estimate:.4g} (standard error {error:.2g}) for {listing([name])}"
        for name, estimate, error in zip(names, estimates, errors, strict=True)
    ]
    return listing(found, quote=False)


def check_sampling(design: Design, options: Options) -> tuple[str, ...]:
    """Refuse what cannot be served, and return warnings."""
    used = {
        "sampling weights (sample_weight, --weights)": design.weights is not None,
        "fixed effects (absorb, --absorb)": bool(design.factors),
        "two-way clusters": len(design.clusters) > 1,
    }
    if options.instrument in PAPERS and any(used.values()):
        unserved = listing([name for name, given in used.items() if given], quote=False)
        raise ValueError(
            f"instrument={options.instrument!r} is the paper's, and does not provide for "
            f"{unserved}. Use the default instrument, 'blanket'."
        )
    found = []
    if design.weights is not None and not options.robust:
        found.append(
            "Classical errors take the weights for inverse variances. For sampling weights they "
            "are wrong: use covariance='robust'."
        )
    if design.weights is not None:
        effective = len(design.y) / np.mean(design.weights**2)
        if effective < FEW_EFFECTIVE and 2 * effective < len(design.y):
            found.append(
                f"The weights are so unequal that the {len(design.y):,} rows count as about "
                f"{effective:.0f} (Kish's effective size). The intervals may cover less often than "
                "stated. Check the largest weights."
            )
    if design.outcomes and (rarer := int(np.bincount(design.y.astype(int)).min())) < FEW_EVENTS:
        found.append(
            f"The rarer of the response's two values is in only {rarer} of the rows, so the "
            "intervals and p-values are rough."
        )
    return tuple(found)


def warn_of_far_rows(result: Result, columns: Floats, X: Any) -> None:
    """Warn if rows of X, whose design `columns` are given, lie far outside the training data."""
    design, paper = result.design, result.paper
    used = paper.instrument.inputs if paper else np.arange(design.X.shape[1])
    if not len(used):
        return
    if isinstance(result.forecast, StackedForecast):
        extent, remedy = (
            result.forecast.extent,
            "Predictions there are less sure, and intervals wider",
        )
    else:
        extent, columns = Extent.of(design.X[:, used]), columns[:, used]
        remedy = "Predictions there are unreliable, and intervals too short"
    rows, places = extent.far(columns)
    if not len(rows):
        return
    inputs, encoding, described = as_inputs(X), design.encoding, []
    for row, place in zip(rows[:SHOWN], places, strict=False):
        j, standard = used[place], [columns[row, place], extent.low[place], extent.high[place]]
        own = encoding.centre[j] + encoding.scale[j] * np.array(standard)
        value, low, high = own * (np.abs(own) > 1e-12 * encoding.scale[j]) + 0.0
        slack = 1e-9 * (high - low)
        if low - slack <= value <= high + slack:
            described.append(f"{inputs.row(row)} has many unusual values together")
        else:
            described.append(
                f"{inputs.row(row)} has {encoding.names[j]!r} = {value:.6g}, where the fit saw "
                f"{low:.6g} to {high:.6g}"
            )
    more = "; ..." if len(rows) > SHOWN else "."
    warnings.warn(
        f"Extrapolation in {counted(len(rows), 'row')}: {'; '.join(described)}{more} {remedy}. "
        "Check the values and their units.",
        QIVWarning,
        stacklevel=3,
    )

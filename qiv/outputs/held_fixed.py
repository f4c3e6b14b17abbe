"""What a fit holds fixed, by the user's names: for the fit as a whole, and for each coefficient."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qiv.core.estimates import Coefficients, Controls
from qiv.inputs.encoding import Encoding
from qiv.inputs.names import counted
from qiv.result import Result

if TYPE_CHECKING:
    from qiv.inputs.formula.terms import Terms

NO_INSTRUMENT = "none needed"
# Of least squares' controls, the summary's `instruments` names so many.
CLOSEST = 3


def removed_variables(result: Result, terms: "Terms | None") -> dict[str, float]:
    """Name the variables behind the columns that are not kept, in the order of the data.

    Each has the largest correlation, in size, that one of its columns has with the response. A
    formula's term stands for its variables, unless one of them is in a kept term too.
    """
    encoding, sample = result.design.encoding, result.sample
    sources = [encoding.input_names[j] for j in encoding.source.tolist()]
    kept_sources = {sources[j] for j in result.kept}
    kept_variables = {name for source in kept_sources for name in _variables(source, terms)}
    correlations = np.abs(sample.y @ sample.X) / np.sqrt(len(sample.y) * (sample.y @ sample.y))
    found: dict[str, float] = {}
    for j in np.setdiff1d(np.arange(len(sources)), result.kept).tolist():
        names = _variables(sources[j], terms)
        if sources[j] in kept_sources:
            names = [f"the other levels of {sources[j]}"]
        elif kept_variables.intersection(names):
            names = [sources[j]]
        for name in names:
            found[name] = max(found.get(name, 0.0), correlations[j])
    return found


def _variables(predictor: str, terms: "Terms | None") -> list[str]:
    return [predictor] if terms is None else terms.variables(predictor)


def controls(result: Result, join: Callable[[list[str]], str] = ", ".join) -> list[str]:
    """Say for each coefficient what was held fixed. `join` writes a list of names."""
    design, fit, kept = result.design, result.estimates, result.kept.tolist()
    # The joint model gives each selected predictor a fit of its own, beside the named ones.
    all_together = design.keep is not None or fit.is_least_squares or result.paper is not None
    together = kept if all_together else design.include.tolist()
    widths = Counter(design.encoding.source.tolist())
    described = []
    for place, column in enumerate(kept):
        own = fit.controls[place] if fit.controls else Controls(())
        held = dict.fromkeys([*together, *own.for_target, *own.for_outcome])
        held.pop(column, None)
        parts = [join(_whole_factors(list(held), design.encoding, widths))] if held else []
        if design.absorb_names:
            parts.append("the absorbed fixed effects")
        if result.paper is not None:
            if used := [design.encoding.names[j] for j in result.paper.instrument.columns]:
                parts.append(f"a quasi-instrument from {join(used)}")
        elif not fit.is_least_squares:
            others = design.X.shape[1] - len({*kept, *held})
            parts += _joint_parts(own, others, fit.least_squares_weight)
        described.append("; ".join(parts) or "none")
    return described


def _joint_parts(own: Controls, others: int, least_squares_weight: float) -> list[str]:
    """Describe what the joint model holds fixed beside its selected controls."""
    parts = []
    if own.components:
        parts.append(counted(own.components, "principal component"))
    if others:
        parts.append(f"{counted(others, 'other')} as random effects")
    if least_squares_weight:
        parts.append(f"all columns in least squares, with weight {least_squares_weight:.0%}")
    return parts


def _whole_factors(columns: list[int], encoding: Encoding, widths: Counter[int]) -> list[str]:
    """Name these columns, or their variable if they are all of its `widths` columns."""
    sources = encoding.source[columns].tolist()
    present = Counter(sources)
    names = (
        encoding.input_names[source] if present[source] == widths[source] else encoding.names[j]
        for j, source in zip(columns, sources, strict=True)
    )
    return list(dict.fromkeys(names))


def instruments(fit: Coefficients, kept: Sequence[int], encoding: Encoding) -> list[str]:
    """Write the summary's column of that name: each coefficient's selected controls."""
    described = []
    for column, own in zip(kept, fit.controls, strict=True):
        selected = [j for j in dict.fromkeys(own.for_target + own.for_outcome) if j != column]
        sources = encoding.source[selected].tolist()
        present = Counter(sources)
        names = [
            encoding.names[j] if present[source] == 1 else encoding.input_names[source]
            for j, source in zip(selected, sources, strict=True)
        ]
        names = list(dict.fromkeys(names))
        listed = ", ".join(names)
        if fit.is_least_squares and len(names) > CLOSEST:
            listed = f"{', '.join(names[:CLOSEST])} and all other removed columns"
        parts = [listed] if listed else []
        if own.components:
            parts.append(counted(own.components, "principal component"))
        if own.dense:
            parts.append("ridge fit on all others")
        described.append("; ".join(parts) or NO_INSTRUMENT)
    return described

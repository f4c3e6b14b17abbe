"""What comes with each row beside its predictors: response, weights, clusters, fixed effects.

Factors among the columns that are also a cluster variable.

Such a factor's indicators ask for the clusters' fixed effects. As candidates they would be selected
or shrunk one by one, each on the evidence of a single cluster, so they are absorbed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from qiv.core.fixed_effects import nests
from qiv.core.linalg import Floats, Positions
from qiv.inputs.columns import Factor, as_numbers, interpret, read_response
from qiv.inputs.frames import Gaps, Inputs, as_inputs, as_series, complete_rows, find_gaps
from qiv.inputs.labels import Labels, without_singletons
from qiv.inputs.names import Names, counted, listing

MIN_ROWS = 3  # an intercept, a slope and one residual


@dataclass(eq=False)
class Companions:
    """These, for every row of the input.

    `outcomes` are what 0 and 1 stand for in a response with two values. `gaps` are the missing
    values, and `taken` the columns of X that serve here and so are no predictors.
    """

    name: str
    response: Floats
    outcomes: tuple[str, ...] | None
    gaps: Gaps
    clusters: list[Labels] = field(default_factory=list)
    factors: list[Labels] = field(default_factory=list)
    weights: Floats | None = None
    variance: Floats | str | None = None
    taken: set[int] = field(default_factory=set)

    def add_gaps(self, labels: Labels) -> None:
        """Enter the rows that lack a label."""
        if (labels.codes < 0).any():
            self.gaps[labels.name] = np.flatnonzero(labels.codes < 0)

    def choose_rows(
        self, gaps: Gaps, inputs: Inputs, missing: str, hint: str
    ) -> tuple[Positions, list[str]]:
        """Return the complete rows that have weight and are no singletons, with notes."""
        weighs = np.ones(inputs.height, dtype=bool) if self.weights is None else self.weights > 0
        gaps = {name: rows[weighs[rows]] for name, rows in gaps.items() if weighs[rows].any()}
        rows, notes = complete_rows(gaps, inputs, missing, hint)
        if not weighs.all():
            notes.append(f"Dropped {counted(int((~weighs).sum()), 'row')} with a weight of zero.")
            rows = rows[weighs[rows]]
        stay = without_singletons(self.factors, rows)
        if len(stay) < len(rows):
            notes.append(
                f"Dropped {counted(len(rows) - len(stay), 'singleton')}: a row that is alone in "
                f"its level of {' or '.join(repr(each.name) for each in self.factors)} says "
                "nothing about the coefficients."
            )
        if len(stay) < MIN_ROWS:
            advice = " Leave out the emptiest columns with drop (--drop)." if gaps else ""
            raise ValueError(
                f"A fit needs at least {MIN_ROWS} complete rows, but n_samples={len(stay)}. "
                f"{' '.join(notes)}{advice}"
            )
        return stay, notes


def read_companions(
    inputs: Inputs, y: Any, groups: Any, variance: Any, weights: Any, absorb: Any
) -> Companions:
    """Read and check them. Each but `y` and `variance` may be given as names of columns of X."""
    series = as_series(y, inputs, "y")
    name, (response, outcomes) = str(series.name), read_response(series, inputs.row)
    found = Companions(name, response, outcomes, find_gaps(response, name, inputs))
    found.clusters = read_labels(groups, inputs, "groups", found.taken)
    if len(found.clusters) > 2:
        raise ValueError(
            f"groups (--cluster) takes one or two columns, not {len(found.clusters)}: "
            f"{listing([way.name for way in found.clusters])}."
        )
    found.factors = read_labels(absorb, inputs, "absorb", found.taken)
    for labels in found.clusters + found.factors:
        found.add_gaps(labels)
    for factor in found.factors:
        # X's own copy would become as many indicators as there are levels, only to be absorbed.
        j = None if inputs.labels is None else Names(inputs.names()).exact.get(factor.name)
        if j is not None and np.array_equal(Labels.read(inputs.column(j)).codes, factor.codes):
            found.taken.add(j)
    if weights is not None:
        found.weights = _read_weights(weights, inputs, found.taken)
    if isinstance(variance, str) and variance != "estimate":
        raise ValueError(f"noise_variance must be an array or 'estimate', not {variance!r}.")
    if variance is not None and not isinstance(variance, str):
        series = as_series(variance, inputs, "noise_variance")
        variance = as_numbers(series, str(series.name), inputs.row)
        found.gaps |= find_gaps(variance, str(series.name), inputs)
        if (variance <= 0).any():
            first = int((variance <= 0).argmax())
            raise ValueError(
                f"noise_variance must be positive, but is {variance[first]:g} in "
                f"{inputs.row(first)}."
            )
    found.variance = variance
    return found


def read_labels(given: Any, inputs: Inputs, what: str, taken: set[int]) -> list[Labels]:
    """Read one or more columns of labels. Those that are named in X are added to `taken`."""
    if given is None:
        return []
    if isinstance(given, str):
        columns = [_named(given, inputs, what, taken)]
    elif isinstance(given, list | tuple) and len(given) < inputs.height and _are_columns(given):
        columns = [_named(each, inputs, what, taken) for each in given]
    elif isinstance(given, dict):
        columns = [as_series(each, inputs, what).rename(key) for key, each in given.items()]
    elif len(getattr(given, "shape", ())) == 2 or np.ndim(given) == 2:
        table = as_inputs(given)
        columns = [table.column(j) for j in range(table.width)]
        by_label = table.index is not None
        columns = [as_series(c if by_label else c.to_numpy(), inputs, what) for c in columns]
        if table.labels is not None:
            columns = [each.rename(name) for each, name in zip(columns, table.names(), strict=True)]
    else:
        columns = [as_series(given, inputs, what)]
    unnamed = len(columns) > 1 and all(each.name == what for each in columns)
    return [
        Labels.read(each.rename(f"{what}[{k}]") if unnamed else each)
        for k, each in enumerate(columns)
    ]


def _are_columns(items: list | tuple) -> bool:
    """Tell a short list of names or of columns from a list of labels that is too short."""
    if all(isinstance(item, str) for item in items):
        return len(set(items)) == len(items)
    return all(isinstance(item, str) or np.ndim(item) == 1 for item in items)


def _named(given: Any, inputs: Inputs, what: str, taken: set[int]) -> pd.Series:
    if not isinstance(given, str):
        return as_series(given, inputs, what)
    names = inputs.names()
    taken.add(j := Names(names).find(given, what))
    return inputs.column(j).rename(names[j])


def _read_weights(given: Any, inputs: Inputs, taken: set[int]) -> Floats:
    series = _named(given, inputs, "sample_weight", taken)
    weights = as_numbers(series, str(series.name), inputs.row)
    if len(bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))):
        value = "missing" if np.isnan(weights[bad[0]]) else f"{weights[bad[0]]:g}"
        others = f" (and {len(bad) - 1:,} more are unusable)" * (len(bad) > 1)
        raise ValueError(
            f"The weight {series.name!r} is {value} in {inputs.row(bad[0])}{others}. A weight "
            "must be finite and not negative. Correct it, or set it to 0 to drop the row."
        )
    if not weights.any():
        raise ValueError(f"Every weight in {series.name!r} is zero, so no row is left to fit.")
    return weights


def absorb_cluster_factors(
    inputs: Inputs, given: Companions, dropped: set[int], wanted: set[int]
) -> tuple[str, ...]:
    """Move such columns to the factors of `given`, unless `wanted`, and return their names."""
    absorbed = given.factors
    ways = [way for way in given.clusters if not any(_alike(way, each) for each in absorbed)]
    if not ways:
        return ()
    names, unused, found = inputs.names(), dropped | given.taken, {}
    for j in np.flatnonzero(~inputs.numeric).tolist():
        if j in unused or j in wanted or any(each.name == names[j] for each in absorbed):
            continue
        column = interpret(inputs.column(j), names[j], inputs.row, wanted=False)
        if isinstance(column, Factor):
            labels = Labels(names[j], column.codes, column.levels)
            if any(_alike(labels, way) for way in ways):
                found[j] = labels
    if len((unused - wanted) | found.keys()) == inputs.width:  # no other predictor is left
        return ()
    given.taken.update(found)
    for labels in found.values():
        given.factors.append(labels)
        given.add_gaps(labels)
    return tuple(labels.name for labels in found.values())


def cluster_factor_notes(names: Sequence[str]) -> list[str]:
    """Say why they were absorbed, and how to prevent it."""
    if not names:
        return []
    return [
        f"A factor that is also the cluster variable is absorbed as a fixed effect: "
        f"{listing(names)}. To only cluster by it, leave it out of the columns or the controls."
    ]


def _alike(first: Labels, second: Labels) -> bool:
    """Say whether both part the rows in the same way, where neither is missing."""
    both = (first.codes >= 0) & (second.codes >= 0)
    a, b = first.codes[both], second.codes[both]
    return bool(both.any()) and nests(a, b) and nests(b, a)

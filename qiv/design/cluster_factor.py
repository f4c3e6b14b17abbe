"""Factors among the columns that are also a cluster variable.

Such a factor's indicators ask for the clusters' fixed effects. As candidates they would be selected
or shrunk one by one, each on the evidence of a single cluster, so they are absorbed.
"""

from collections.abc import Sequence

import numpy as np

from qiv.common.names import listing
from qiv.design.columns import Factor, interpret
from qiv.design.companions import Companions
from qiv.design.inputs import Inputs
from qiv.design.labels import Labels
from qiv.linear.effects import nests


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

"""Columns that add nothing once the fixed effects are absorbed."""

import numpy as np

from qiv.common.arrays import Floats, Positions
from qiv.common.names import counted, listing
from qiv.design.redundant import set_aside
from qiv.linear.independence import ALIASED
from qiv.linear.sample import Sample


def set_aside_within(
    within: Sample,
    used: Positions,
    columns: list[str],
    protected: list[int],
    search: bool,
    copies: dict[int, list[int]],
    relations: dict[int, list[int]],
    notes: list[str],
) -> tuple[Positions, list[str]]:
    """Do as `set_aside` does, on the columns `used`, which `within` holds without their effects.

    Returns the positions in `within` that stay, and a warning if a `protected` column is lost.
    What is found joins `copies`, `relations` and `notes`.
    """
    names, place = [columns[j] for j in used], {j: k for k, j in enumerate(used.tolist())}
    varies, found = np.asarray(within.X.any(axis=0)), list[str]()
    asked = [place[j] for j in protected if j in place]
    if others := [names[k] for k in np.flatnonzero(~varies) if k not in asked]:
        notes.append(
            f"Set aside {counted(len(others), 'column')} that the fixed effects absorb: "
            f"{listing(others)}."
        )
    left = [k for k in asked if varies[k]]
    stay, twins, sums = set_aside(
        within.X, np.zeros(len(used)), varies.astype(float), names, left, search, found
    )
    # Its first note would call the absorbed columns constant.
    notes += [f"Given the fixed effects: s{note[1:]}" for note in found[int(not varies.all()) :]]
    for k, same in twins.items():
        copies.setdefault(int(used[k]), []).extend(used[same].tolist())
    relations.update({int(used[k]): used[parts].tolist() for k, parts in sums.items()})
    if lost := [names[k] for k in asked if k not in stay]:
        how = "" if not varies[np.setdiff1d(asked, stay)].any() else ", with the other kept columns"
        return stay, [
            f"No estimate for {listing(lost)}: the fixed effects absorb all the variation{how}. "
            "To get one, absorb fewer columns."
        ]
    return stay, []


def within_refusal(
    within: Sample,
    y: Floats,
    used: Positions,
    kept: list[int] | None,
    protected: list[int],
    reasons: list[str],
) -> str | None:
    """Give the reason to refuse a fit to which the fixed effects leave nothing."""
    if within.y @ within.y <= ALIASED * len(y) * y.var():
        return (
            "The fixed effects absorb the response: it does not vary within their levels, so "
            "there is nothing to explain. Absorb fewer columns."
        )
    if not len(used) or (kept and not np.isin(kept, used).any()):
        return f"No predictor is left to estimate. {reasons[0]}"
    if max(count := int(np.isin(protected, used).sum()), 1) >= within.dof:
        return (
            f"The fixed effects leave {counted(max(within.dof, 0), 'degree')} of freedom, too few "
            f"for {counted(max(count, 1), 'coefficient')} and the noise. Absorb or keep fewer."
        )
    return None

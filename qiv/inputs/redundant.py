"""Standardised columns that add nothing, or too much, and what the user is told about them."""

from collections.abc import Sequence

import numpy as np

from qiv.core.linalg import ALIASED, Floats, Positions
from qiv.core.sample import Sample
from qiv.inputs import aliases
from qiv.inputs.design import Design
from qiv.inputs.names import counted, listing


def set_aside(
    X: Floats,
    centre: Floats,
    scale: Floats,
    columns: list[str],
    protected: list[int],
    search: bool,
    notes: list[str],
) -> tuple[Positions, dict[int, list[int]], dict[int, list[int]]]:
    """Return the columns that stay, the duplicates and the relations; add to `notes`."""
    rank = {j: k for k, j in enumerate(protected)}

    def prefer(j: int) -> tuple:
        # By name, not position, so that the order of a frame's columns does not matter.
        return rank.get(j, len(rank)), len(columns[j]), columns[j]

    stays = scale > 0
    if constant := [columns[j] for j in np.flatnonzero(~stays)]:
        notes.append(f"Set aside {counted(len(constant), 'constant column')}: {listing(constant)}.")
    copies = aliases.duplicates(X, np.flatnonzero(stays), prefer)
    if pairs := sorted((k, j) for j, others in copies.items() for k in others):
        stays[[k for k, _ in pairs]] = False
        shown = listing([f"{columns[k]!r} (of {columns[j]!r})" for k, j in pairs], quote=False)
        notes.append(
            f"Set aside {counted(len(pairs), 'duplicate column')}, up to units and sign: {shown}."
        )
    original = {k: j for k, j in pairs}
    sets = [
        np.unique([original.get(j, j) for j in run.tolist()])
        for run in aliases.indicator_sets(X, centre, scale)
    ]
    relations = aliases.set_aside_relations(
        X, np.flatnonzero(stays), sets, protected, prefer, search
    )
    if relations:
        stays[list(relations)] = False
        notes.append(
            f"Set aside {counted(len(relations), 'column')} that the others determine exactly "
            f"(linear aliases): {listing([columns[j] for j in sorted(relations)])}."
        )
    return np.flatnonzero(stays), copies, relations


def refuse_response(X: Floats, y: Floats, columns: list[str], allowed: list[int]) -> None:
    """Refuse a column that is the standardised response `y`, unless it is `allowed`."""
    for j in np.flatnonzero(np.abs(y @ X) > len(y) * (1 - 1e-9)):
        if j not in allowed and np.var(y - np.sign(y @ X[:, j]) * X[:, j]) <= aliases.EXACT:
            raise ValueError(
                f"Column {columns[j]!r} repeats the response, up to units, and would fit it "
                "perfectly. Leave it out with drop (--drop)."
            )


def counter_notes(
    X: Floats, used: Positions, centre: Floats, scale: Floats, columns: list[str], asked: list[int]
) -> list[str]:
    """Point out columns of consecutive whole numbers, which may be a trend or an identifier."""
    n = len(X)
    counters = [
        columns[j]
        for j in used[np.abs(12 * scale[used] ** 2 / (n * n - 1) - 1) < 1e-9]
        if j not in asked and np.allclose(np.diff(np.sort(X[:, j])) * scale[j], 1)
    ]
    if not counters:
        return []
    return [
        f"Used as a predictor, although it counts the rows: {listing(counters)}. If it is an "
        "identifier, leave it out with drop (--drop)."
    ]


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


def alias_notes(
    design: Design, kept: Sequence[int] | Positions, suspects: Sequence[int] | None = None
) -> tuple[str, ...]:
    """Say which estimates belong to a group of columns, and not to one.

    Parameters
    ----------
    design : Design
        With its `X` as `build_design` returned it.
    kept : sequence of int
        Positions in `design.X`.
    suspects : sequence of int, optional
        Those of `kept` that may be a combination of other columns; by default all. The search
        for their partners takes a few passes over X.

    Returns
    -------
    tuple of str
    """
    names, notes = design.encoding.names, []
    partners = {}
    if not aliases.is_tall(*design.X.shape):
        X = design.sample().X if design.absorb else design.X
        partners = aliases.partners(X, list(kept if suspects is None else suspects))
    for j in map(int, kept):
        ties = []
        if j in design.encoding.aliases:
            ties.append(f"a duplicate of {listing(design.encoding.aliases[j])}")
        if j in partners:
            ties.append(f"an exact combination of {listing([names[k] for k in partners[j]])}")
        if ties:
            notes.append(
                f"The estimate of {names[j]!r} belongs to a group of aliases that the data cannot "
                f"tell apart: the column is {', and '.join(ties)}."
            )
    for aside, parts in design.relations.items():
        if affected := [names[j] for j in kept if j in parts]:
            notes.append(
                f"The estimate of {listing(affected)} belongs to a group: {aside!r} is an exact "
                f"linear combination of {listing([names[j] for j in parts])}. That alias was set "
                "aside, so its effect is carried by the others; in a full set of indicators it "
                "is the reference."
            )
    return tuple(notes)

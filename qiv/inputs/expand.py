"""From input columns to one matrix of numbers and indicators, on the complete rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qiv.core.linalg import Floats, Positions
from qiv.inputs import columns
from qiv.inputs.columns import DATE, EMPTY, IDENTIFIER, Factor
from qiv.inputs.files.cells import NA_AS_LEVEL, code_notes, may_hide_a_level
from qiv.inputs.frames import Gaps, Inputs, as_slice, blocks, complete_rows, find_gaps
from qiv.inputs.limits import cell_limit, check_size
from qiv.inputs.names import counted, fold, listing

# A small file can hide a huge, square design, which is the slowest kind. So a factor with very many
# levels may take only one of this many parts of the size limit.
MANY_LEVELS, FACTOR_PARTS = 1000, 10

LEFT_OUT = {
    IDENTIFIER: "Left out as identifiers of rows: {}.",
    DATE: "Left out as dates or times: {}. To use one, turn it into a number.",
    EMPTY: "Left out as empty: {}.",
}

# A spread this small beside the mean is the rounding error of a constant, as in 0.1 + 0.2 and 0.3.
CONSTANT_SPREAD = 1e-15


@dataclass(frozen=True, eq=False)
class Expanded:
    """The matrix before standardising. `source`, `level` and `levels` are as in `Encoding`."""

    X: Floats
    sums: Floats
    rows: Positions
    source: Positions
    level: Positions
    levels: dict[int, tuple[str, ...]]
    left_out: dict[int, str]
    notes: list[str]


def expand(
    inputs: Inputs,
    names: list[str],
    dropped: set[int],
    wanted: set[int],
    gaps: Gaps,
    missing: str,
    max_cells: float | None,
    choose_rows: Callable[..., tuple[Positions, list[str]]] = complete_rows,
) -> Expanded:
    """Read every column that is not `dropped`. `gaps` are those of the response and its kin."""
    parsed, factors, left_out = _read_columns(inputs, names, dropped, wanted)
    widths = np.ones(inputs.width, dtype=np.intp)
    widths[[*dropped, *left_out]] = 0
    for j, factor in factors.items():
        widths[j] = len(factor.levels)
    _check_indicators(inputs.height, int(widths.sum()), factors, names, max_cells)

    # Each level has a column at first, since dropping rows may change the reference.
    start = np.cumsum(widths) - widths
    source = np.repeat(np.arange(inputs.width), widths)
    level = np.full(len(source), -1)
    X = np.zeros((inputs.height, len(source)))
    stored = np.flatnonzero(inputs.numeric & (widths > 0))
    inputs.copy_numbers(stored, X, start[stored])
    for j, values in parsed.items():
        X[:, start[j]] = values
    gaps = dict(gaps)
    for j, factor in factors.items():
        present = np.flatnonzero(factor.codes >= 0)
        X[present, start[j] + factor.codes[present]] = 1
        if len(present) < inputs.height:
            gaps[names[j]] = np.flatnonzero(factor.codes < 0)

    sums, used = column_sums(X), np.ones(len(source), dtype=bool)
    for k in np.flatnonzero(~np.isfinite(sums)):
        found = find_gaps(X[:, k], names[source[k]], inputs)
        if any(len(rows) == inputs.height for rows in found.values()):
            left_out[int(source[k])], used[k] = EMPTY, False
        else:
            gaps |= found
    rows, notes = choose_rows(gaps, inputs, missing, _na_hint(factors, names))

    levels = {}
    for j, factor in factors.items():
        taken = np.unique(factor.codes[rows])
        levels[j] = tuple(factor.levels[k] for k in taken)
        level[start[j] + taken] = np.arange(len(taken))
        used[start[j] : start[j] + widths[j]] = False
        # A factor with one level keeps its column, to be reported with the other constants.
        used[start[j] + (taken[1:] if len(taken) > 1 else taken)] = True
    X, origin = shrink(X, rows, np.flatnonzero(used)), source[used]
    sums = sums[used] if len(rows) == inputs.height else column_sums(X)
    for reason, text in LEFT_OUT.items():
        if found_names := [names[j] for j in sorted(left_out) if left_out[j] == reason]:
            notes.append(text.format(listing(found_names)))
    notes += _factor_notes(levels, names)
    notes += code_notes(X, lambda k: names[origin[k]])
    return Expanded(X, sums, rows, origin, level[used], levels, left_out, notes)


def _read_columns(
    inputs: Inputs, names: list[str], dropped: set[int], wanted: set[int]
) -> tuple[dict[int, Floats], dict[int, Factor], dict[int, str]]:
    """Sort out the columns that are not plainly numeric: parsed numbers, factors, left out."""
    parsed, factors, left_out = {}, {}, {}
    for j in np.flatnonzero(~inputs.numeric).tolist():
        if j in dropped:
            continue
        column = columns.interpret(inputs.column(j), names[j], inputs.row, j in wanted)
        if isinstance(column, str):
            left_out[j] = column
        elif isinstance(column, Factor):
            factors[j] = column
        else:
            parsed[j] = column
    for j in columns.telling_names(names) if inputs.labels is not None else []:
        if j in dropped or j in wanted or not (inputs.numeric[j] or j in parsed):
            continue
        values = columns.as_numbers(inputs.column(j), names[j], inputs.row)
        if reason := columns.numbers_left_out(values, names[j]):
            left_out[j] = reason
            parsed.pop(j, None)
    return parsed, factors, left_out


def _check_indicators(
    height: int, width: int, factors: dict[int, Factor], names: list[str], max_cells: float | None
) -> None:
    if factors:
        j = max(factors, key=lambda j: len(factors[j].levels))
        what = (
            f"The factor {names[j]!r} has {counted(len(factors[j].levels), 'level')}, so the "
            f"design would have {height:,} rows and {width - len(factors):,} columns"
        )
        remedy = "Merge its levels, or leave it out with drop (--drop). "
        check_size(height * (width - len(factors)), max_cells, what, remedy)
        levels, allowed = len(factors[j].levels), cell_limit(max_cells) // FACTOR_PARTS
        if levels > MANY_LEVELS and height * levels > allowed:
            raise ValueError(
                f"{what}. That is past the size limit for a factor with over {MANY_LEVELS:,} "
                f"levels, which is {allowed:,} cells. {remedy}If you have the memory and the "
                f"time, set max_cells (--max-cells) to {FACTOR_PARTS * height * levels}."
            )


def _na_hint(factors: dict[int, Factor], names: list[str]) -> str:
    for j, factor in factors.items():
        if "NA" not in factor.levels and may_hide_a_level(factor.levels) and factor.codes.min() < 0:
            return f" In {names[j]!r}, the text NA counts as missing. {NA_AS_LEVEL}"
    return ""


def _factor_notes(levels: dict[int, tuple[str, ...]], names: list[str]) -> list[str]:
    notes = []
    pairs = [
        f"{names[j]!r} ({len(own):,} levels) with {own[0]!r}"
        for j, own in levels.items()
        if len(own) > 1
    ]
    if pairs:
        notes.append(f"Factors are compared with a reference level: {listing(pairs, False)}.")
    for j, own in levels.items():
        first: dict[str, str] = {}
        if alike := [level for level in own if first.setdefault(fold(level), level) != level]:
            notes.append(
                f"In {names[j]!r}, {first[fold(alike[0])]!r} and {alike[0]!r} count as different "
                "levels. If they are the same, spell them alike."
            )
    return notes


def column_sums(X: Floats) -> Floats:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.ones(len(X)) @ X


def shrink(X: Floats, rows: Positions, columns: Positions) -> Floats:
    """Move the given rows and columns, both ascending, to the front of X's own memory."""
    if (len(rows), len(columns)) == X.shape:
        return X
    out = X.reshape(-1)[: len(rows) * len(columns)].reshape(len(rows), len(columns))
    for part in blocks(len(rows), X.shape[1]):
        out[part] = X[as_slice(rows[part])].take(columns, axis=1)
    return out


def standardise(X: Floats, sums: Floats) -> tuple[Floats, Floats]:
    """Give each column mean 0 and mean square 1; return centres, and scales (0 if constant)."""
    n, m = X.shape
    centre, error, square = sums / n, np.zeros(m), np.zeros(m)
    with np.errstate(invalid="ignore", over="ignore"):
        # Centring twice removes the rounding error of the first mean, which matters at an offset.
        for rows in blocks(n, m):
            block = X[rows]
            block -= centre
            error += column_sums(block)
            square += np.einsum("ij,ij->j", block, block)
        error /= n
        scale = np.sqrt(np.maximum(square / n - error**2, 0))
        scale[scale <= CONSTANT_SPREAD * np.abs(centre)] = 0
        factor = np.divide(1, scale, out=np.zeros(m), where=scale > 0)
        for rows in blocks(n, m):
            block = X[rows]
            block -= error
            block *= factor
    return centre + error, scale

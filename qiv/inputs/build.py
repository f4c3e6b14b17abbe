"""The one path from a user's X and y to the design matrix."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qiv.core.linalg import Floats, Positions
from qiv.core.sample import prepare
from qiv.inputs.columns import outcome_note
from qiv.inputs.companions import (
    MIN_ROWS,
    Companions,
    absorb_cluster_factors,
    cluster_factor_notes,
    read_companions,
)
from qiv.inputs.design import Design, combine_weights
from qiv.inputs.encoding import Encoding
from qiv.inputs.expand import Expanded, expand, shrink, standardise
from qiv.inputs.files.cells import code_notes
from qiv.inputs.frames import Inputs, as_inputs
from qiv.inputs.labels import crossed_clusters, finest_factors
from qiv.inputs.limits import check_size
from qiv.inputs.names import Names, counted
from qiv.inputs.redundant import (
    counter_notes,
    refuse_response,
    set_aside,
    set_aside_within,
    within_refusal,
)
from qiv.inputs.request import Request

# Squares of values outside this range overflow or vanish in float64.
SAFE_SPREAD = (1e-140, 1e140)


def build_design(
    X: Any,
    y: Any,
    *,
    keep: Any = None,
    include: Any = None,
    drop: Any = None,
    missing: str = "raise",
    max_cells: float | None = None,
    groups: Any = None,
    noise_variance: Any = None,
    resolve_kept: bool = True,
    sample_weight: Any = None,
    absorb: Any = None,
    absorb_clusters: bool = True,
) -> Design:
    """Check X and y, and turn X into standardised numbers and indicators.

    Identifiers, dates, constants, duplicates and linear aliases are set aside with a note.

    Parameters
    ----------
    X : pandas or Polars DataFrame, or array-like of shape (n, p)
    y : array-like of shape (n,)
    keep, include, drop : str, int or a sequence of them, optional
        Strings are names and integers are positions. A factor stands for all its indicators.
    missing : {"raise", "drop"}
        Whether to refuse missing values or to drop their rows.
    max_cells : int, optional
        The limit on rows times columns, indicators included; by default 500 million.
    groups, noise_variance, sample_weight, absorb : optional
        As in `QIVRegressor.fit`.
    resolve_kept : bool
        Whether, in a wide X, to set aside a column that completes an exact relation between a
        kept column and a few others. The blanket instrument deals with such columns itself.
    absorb_clusters : bool
        Whether to absorb a factor in X that parts the rows as `groups` does, and is not kept.

    Returns
    -------
    Design

    Raises
    ------
    ValueError
        For bad input, naming the column, row or option.
    """
    if missing not in ("raise", "drop"):
        raise ValueError(f"missing must be 'raise' or 'drop', not {missing!r}.")
    if y is None:
        raise ValueError("QIVRegressor requires y to be passed, but the target y is None.")
    inputs = as_inputs(X)
    _check_shape(inputs, max_cells)
    names = inputs.names()
    request = Request(Names(names), inputs.labels, keep, include, drop)
    given = read_companions(inputs, y, groups, noise_variance, sample_weight, absorb)
    cluster_factors: tuple[str, ...] = ()
    if absorb_clusters:
        cluster_factors = absorb_cluster_factors(inputs, given, request.dropped, request.wanted)
    why_absorbed = cluster_factor_notes(cluster_factors)
    dropped = request.dropped | (given.taken - request.wanted)
    table = expand(
        inputs, names, dropped, request.wanted, given.gaps, missing, max_cells, given.choose_rows
    )
    rows, notes = table.rows, [*table.notes, *why_absorbed]
    response = given.response[rows]
    notes += code_notes(response[:, None], lambda _: given.name)
    variance = given.variance[rows] if isinstance(given.variance, np.ndarray) else given.variance
    weights = _sampling_weights(given, rows)
    target = _standard_response(response)
    columns = _column_names(table, names)
    centre, scale = standardise(table.X, table.sums)
    _check_spread(scale, columns)
    kept, included = request.resolve(table, columns, scale)
    protected = list(dict.fromkeys([*(kept or []), *included]))
    if len(protected) > len(rows) - 2:
        raise ValueError(
            f"{counted(len(protected), 'column')} cannot be kept with only {len(rows)} rows "
            f"(n_samples={len(rows)}): at most {len(rows) - 2} can. Keep fewer."
        )
    # scikit-learn's checks fit an array to its own first column, so that alone is let through.
    if inputs.labels is not None or kept is not None:
        refuse_response(table.X, target, columns, protected if inputs.labels is None else [])

    used, copies, relations = set_aside(
        table.X, centre, scale, columns, protected, resolve_kept, notes
    )
    if not len(used):
        raise ValueError(" ".join(["No predictor is left to fit.", *notes]))
    if inputs.labels is not None:
        notes += counter_notes(table.X, used, centre, scale, columns, protected)
    factors = finest_factors([factor.on(rows) for factor in given.factors], notes)
    clusters = crossed_clusters([way.on(rows) for way in given.clusters], notes)
    if given.outcomes:
        notes.append(outcome_note(given.name, given.outcomes, response))
    X, within, cautions = shrink(table.X, np.arange(len(rows)), used), None, list[str]()
    if factors:
        codes = tuple(factor.codes for factor in factors)
        within = prepare(X, response, combine_weights(weights, variance), None, None, codes)
        stay, cautions = set_aside_within(
            within, used, columns, protected, resolve_kept, copies, relations, notes
        )
        reasons = [*cautions, *notes[-1:]]
        if refusal := within_refusal(within, response, used[stay], kept, protected, reasons):
            raise ValueError(" ".join([refusal, *why_absorbed]))
        X, used = shrink(X, np.arange(len(rows)), stay), used[stay]
        within = replace(
            within,
            X=shrink(within.X, np.arange(len(rows)), stay),
            scale=within.scale[stay],
            variables=table.source[used],
        )
    place = np.full(len(columns), -1)
    place[used] = np.arange(len(used))

    def placed(chosen: Sequence[int]) -> Positions:
        return np.array([place[j] for j in chosen if place[j] >= 0], dtype=np.intp)

    textual = inputs.labels is not None and all(isinstance(label, str) for label in inputs.labels)
    encoding = Encoding(
        names=columns if len(used) == len(columns) else [columns[j] for j in used],
        source=table.source[used],
        level=table.level[used],
        centre=centre[used],
        scale=scale[used],
        levels=table.levels,
        input_names=names,
        by_name=inputs.labels is not None,
        feature_names_in=np.array(names, dtype=object) if textual else None,
        aliases={
            int(place[j]): tuple(columns[k] for k in others)
            for j, others in copies.items()
            if place[j] >= 0
        },
    )
    design = Design(
        X=X,
        y=response,
        rows=rows,
        groups=clusters[0].codes if clusters else None,
        noise_variance=variance,
        keep=None if kept is None else placed(kept),
        include=placed(included),
        encoding=encoding,
        relations={columns[j]: tuple(placed(parts).tolist()) for j, parts in relations.items()},
        notes=tuple(notes),
        warnings=tuple(cautions),
        weights=weights,
        factors=factors,
        clusters=clusters,
        absorb_names=tuple(factor.name for factor in given.factors),
        response=given.name,
        outcomes=given.outcomes,
        cluster_factors=cluster_factors,
    )
    if within is not None:
        vars(design)["_absorbed"] = within
    return design


def _sampling_weights(given: Companions, rows: Positions) -> Floats | None:
    """Equal weights are no weights."""
    if given.weights is None or np.ptp(weights := given.weights[rows]) == 0:
        return None
    weights = weights / weights.max()
    return weights / weights.mean()


def _check_shape(inputs: Inputs, max_cells: float | None) -> None:
    n, p = inputs.height, inputs.width
    if not p:
        raise ValueError(
            f"There are no predictors: X has 0 feature(s) (shape=({n}, 0)) while a minimum of 1 "
            "is required."
        )
    if n < MIN_ROWS:
        raise ValueError(f"Too few rows: a fit needs at least {MIN_ROWS}, but n_samples={n}.")
    check_size(n * p, max_cells, f"X has {n:,} rows and {p:,} columns")


def _standard_response(y: Floats) -> Floats:
    column = y[:, None].copy()
    _, scale = standardise(column, column.sum(axis=0))
    if np.ptp(y) > 0 and np.abs(y).max() < SAFE_SPREAD[0]:
        scale[0] = np.nan
    _check_spread(scale, ["y"])
    if not scale[0]:
        raise ValueError(
            f"The response is constant (always {y[0]:g}): there is nothing to explain."
        )
    return column[:, 0]


def _check_spread(scale: Floats, columns: list[str]) -> None:
    safe = (scale == 0) | ((scale > SAFE_SPREAD[0]) & (scale < SAFE_SPREAD[1]))
    if not safe.all():
        raise ValueError(
            f"The values of {columns[safe.argmin()]!r} are too large or too small to be squared. "
            "Change their units, and check for a code that stands for a missing value."
        )


def _column_names(table: Expanded, names: list[str]) -> list[str]:
    columns = [
        names[j] if level < 1 else f"{names[j]}={table.levels[j][level]}"
        for j, level in zip(table.source.tolist(), table.level.tolist(), strict=True)
    ]
    if table.levels and len(set(columns)) < len(columns):
        name = Counter(columns).most_common(1)[0][0]
        raise ValueError(f"{name!r} names both a column and a factor's level. Rename the column.")
    return columns

"""Turn a user's description of linear combinations into a matrix."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qiv.core.linalg import Floats
from qiv.inputs.encoding import Encoding
from qiv.inputs.names import Names, listing

if TYPE_CHECKING:
    from qiv.inputs.formula.terms import Terms


def contrast_matrix(
    contrast: Any,
    value: Any,
    names: Sequence[str],
    families: Mapping[str, Sequence[str]] | None = None,
) -> tuple[Floats, Floats]:
    """Return the matrix (s, q) and the values (s,) of the hypothesis `contrast` · θ = `value`.

    The name of one of the `families` stands for a row for each of its columns.
    """
    if isinstance(contrast, pd.DataFrame):
        contrast = contrast.fillna(0).to_dict("records")
    elif isinstance(contrast, str | Mapping | pd.Series):
        contrast = [contrast]
    if isinstance(contrast, list | tuple):
        contrast = [row for given in contrast for row in _members(given, names, families or {})]
        contrast = [_by_name(row, names) for row in contrast]
    try:
        matrix = np.atleast_2d(np.asarray(contrast, dtype=float))
        values = np.broadcast_to(np.asarray(value, dtype=float), len(matrix))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "contrast must hold rows of numbers, and value one number or one for each row."
        ) from error
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not matrix.size:
        raise ValueError(
            f"contrast needs a column for each of the {len(names)} kept predictors, but its shape "
            f"is {matrix.shape}. Names work too, as in {{'a': 1, 'b': -1}}."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise ValueError("contrast and value must be finite, and no row of contrast all zero.")
    return matrix, values


def _members(row: Any, names: Sequence[str], families: Mapping[str, Sequence[str]]) -> Sequence:
    if not isinstance(row, str) or row in names:
        return [row]
    if (k := Names(list(families)).get(row)) is None:
        return [row]
    members = list(families.values())[k]
    if removed := [member for member in members if member not in names]:
        raise ValueError(
            f"To test all of {row!r}, name it in keep or include (--keep, --include): the model "
            f"has no estimate for {listing(removed)}."
        )
    return members


def _by_name(row: Any, names: Sequence[str]) -> Any:
    if not isinstance(row, str | Mapping | pd.Series):
        return row
    weights: list[Any] = [0.0] * len(names)
    for name, weight in ({row: 1.0} if isinstance(row, str) else row).items():
        weights[Names(names).find(str(name), "contrast, among the kept predictors")] = weight
    return weights


def families(encoding: Encoding, terms: "Terms | None") -> dict[str, list[str]]:
    """Map each such name to the names of its columns in the design."""
    by_input: dict[str, list[str]] = {}
    for name, source in zip(encoding.names, encoding.source.tolist(), strict=True):
        by_input.setdefault(encoding.input_names[source], []).append(name)
    found = {name: columns for name, columns in by_input.items() if columns != [name]}
    for name, inputs in terms.families.items() if terms is not None else ():
        if columns := [column for each in inputs for column in by_input.get(each, [])]:
            found[name] = columns
    return found

"""One view of arrays, lists, sparse matrices, pandas frames and Polars frames."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from qiv.core.linalg import Floats, Positions
from qiv.errors import QIVWarning
from qiv.inputs.names import counted, listing

BLOCK_CELLS = 2**18  # 2 MB of float64: large arrays are worked on in pieces that stay in cache
TILE_WIDTH = 16  # a frame is copied this many columns at a time or more, to fill cache lines
WIDE_FRAME = 2000  # columns

Gaps = dict[str, Positions]  # column name -> the rows where it is missing


def blocks(length: int, breadth: int, least: int = 1) -> Iterator[slice]:
    """Cut `length` rows (or columns) of `breadth` cells each into pieces."""
    step = max(least, BLOCK_CELLS // max(breadth, 1))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def as_slice(positions: Positions) -> slice | Positions:
    """Prefer a slice, which indexes without a copy."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


class Inputs:
    """The columns of X, held in an array.

    `numeric` marks the columns stored as numbers or booleans, `labels` are a frame's column labels
    (None for an array), and `index` is a pandas frame's row index.
    """

    labels: Sequence[Any] | None = None
    index: pd.Index | None = None

    def __init__(self, data: Any, numeric: Any, labels: Sequence[Any] | None = None) -> None:
        self.data, self.labels = data, labels
        self.height, self.width = data.shape
        self.numeric = np.broadcast_to(np.asarray(numeric, dtype=bool), self.width)

    def names(self) -> list[str]:
        if self.labels is None:
            return [f"x{j}" for j in range(self.width)]
        names = [str(label) for label in self.labels]
        if len(set(names)) < len(names):
            repeated = [name for name, count in Counter(names).items() if count > 1]
            raise ValueError(f"More than one column is named {listing(repeated)}. Rename them.")
        return names

    def row(self, position: int) -> str:
        """Name a row as its owner would look it up."""
        if self.index is None:
            return f"row {position}"
        unit = self.index.name if self.index.name in ("line", "column") else "row"
        return f"{unit} {self.index[position]}"

    def column(self, position: int) -> pd.Series:
        return pd.Series(self.data[:, position])

    def numbers(self, rows: slice, positions: Positions) -> Any:
        return self.data[rows, as_slice(positions)]

    def copy_numbers(self, positions: Positions, out: Floats, targets: Positions) -> None:
        """Write numeric columns into `out[:, targets]`, with NaN for what is missing."""
        by_rows = isinstance(self.data, np.ndarray) and self.data.flags.c_contiguous
        least = max(len(positions), 1) if by_rows else TILE_WIDTH
        for part in blocks(len(positions), self.height, least):
            target = as_slice(targets[part])
            for rows in blocks(self.height, len(positions[part])):
                out[rows, target] = self.numbers(rows, positions[part])


class SparseInputs(Inputs):
    def column(self, position: int) -> pd.Series:
        return pd.Series(self.data[:, [position]].toarray()[:, 0])

    def copy_numbers(self, positions: Positions, out: Floats, targets: Positions) -> None:
        for part in blocks(len(positions), self.height, TILE_WIDTH):
            out[:, as_slice(targets[part])] = self.data[:, positions[part]].toarray()


class PandasInputs(Inputs):
    def column(self, position: int) -> pd.Series:
        return self.data.iloc[:, position]

    def copy_numbers(self, positions: Positions, out: Floats, targets: Positions) -> None:
        # Dropping a column can leave each of the others in a block of its own. pandas converts such
        # a frame ten times faster whole than in slices, at the price of a passing copy.
        if len(positions) > max(WIDE_FRAME, self.width / 2):
            whole = self.data
            if not self.numeric.all():
                whole = whole.select_dtypes(["number", "bool"], exclude="timedelta")
            if whole.shape[1] == self.numeric.sum():
                place = np.cumsum(self.numeric) - 1
                Inputs(_frame_numbers(whole), True).copy_numbers(place[positions], out, targets)
                return
        super().copy_numbers(positions, out, targets)

    def numbers(self, rows: slice, positions: Positions) -> Any:
        part = self.data  # pandas takes its time even over a selection of everything
        if len(positions) < self.width or (np.diff(positions) != 1).any():
            part = part.iloc[:, as_slice(positions)]
        if rows != slice(0, self.height):
            part = part.iloc[rows]
        return _frame_numbers(part)


def _frame_numbers(frame: pd.DataFrame) -> Floats:
    try:
        return frame.to_numpy(dtype=np.float64)
    except (TypeError, ValueError):  # a nullable column that holds pd.NA
        return frame.to_numpy(dtype=np.float64, na_value=np.nan)


class PolarsInputs(Inputs):
    def column(self, position: int) -> pd.Series:
        column = self.data.to_series(position)
        values = column.to_pandas()
        if str(column.dtype).startswith("Categorical"):  # its levels come in order of appearance
            return values.cat.reorder_categories(sorted(values.cat.categories))
        return values

    def numbers(self, rows: slice, positions: Positions) -> Any:
        columns = (self.data.to_series(j)[rows] for j in positions.tolist())
        return np.array([column.cast(float).to_numpy() for column in columns]).T


def as_inputs(X: Any) -> Inputs:
    """Wrap X, or say why it is not a table. The wording of some errors is scikit-learn's."""
    if sparse.issparse(X):
        refuse_complex(X.dtype.kind == "c", "X")
        if X.ndim == 2:
            return SparseInputs(sparse.csc_array(X), True)
        X = X.toarray()
    if type(X).__module__.startswith("polars") and hasattr(X, "collect_schema"):
        X = X.lazy().collect()
        numeric = [dtype.is_numeric() or str(dtype) == "Boolean" for dtype in X.dtypes]
        return PolarsInputs(X, numeric, X.columns)
    if hasattr(X, "to_pandas"):
        X = X.to_pandas()
    if isinstance(X, pd.DataFrame):
        if X.attrs:  # pandas would copy them in depth for each column that is read
            X = X.copy(deep=False)
            X.attrs = {}
        kinds = [dtype.kind for dtype in X.dtypes.to_numpy()]
        refuse_complex("c" in kinds, "X")
        inputs = PandasInputs(X, [kind in "fiub" for kind in kinds], X.columns.tolist())
        inputs.index = X.index
        return inputs
    array = as_array(X, "X")
    if array.ndim != 2:
        raise ValueError(
            f"X must have rows and columns, but its shape is {array.shape}. Reshape your data "
            "with X.reshape(-1, 1) if it is one column, or X.reshape(1, -1) if it is one row."
        )
    return Inputs(array, array.dtype.kind in "fiub")


def as_array(values: Any, what: str) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.float64), np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {what} are not all of the same length.") from None
    refuse_complex(array.dtype.kind == "c", what)
    return array


def refuse_complex(found: bool, what: str) -> None:
    if found:
        raise ValueError(f"Complex data not supported: {what} must hold real numbers.")


def as_series(values: Any, inputs: Inputs, what: str) -> pd.Series:
    """Check that `values` has one entry for each row of X. The result is named for messages."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        name = getattr(values, "name", None)
        values = as_array(values, what)
    else:
        _check_index(values.index, inputs, what)
        name = values.name if isinstance(values, pd.Series) else None
    if values.ndim == 2 and values.shape[1] == 1:
        if what == "y":
            message = "A column-vector y was passed when a 1d array was expected; it was flattened."
            warnings.warn(message, DataConversionWarning, stacklevel=5)
        values = np.asarray(values)[:, 0]
    if values.ndim != 1:
        raise ValueError(f"{what} should be a 1d array, but its shape is {values.shape}.")
    if len(values) != inputs.height:
        raise ValueError(
            f"X and {what} have inconsistent numbers of samples: X has "
            f"{counted(inputs.height, 'row')} and {what} has {len(values):,}."
        )
    if values.dtype == np.float16:
        values = values.astype(np.float64)
    return pd.Series(values, name=name if isinstance(name, str) and name else what, copy=False)


def _check_index(index: pd.Index, inputs: Inputs, what: str) -> None:
    if inputs.index is None or len(index) != inputs.height or index.equals(inputs.index):
        return
    if set(index) == set(inputs.index):
        raise ValueError(
            f"X and {what} have the same row labels in different orders. Pass {what}.loc[X.index] "
            f"to pair the rows by label, or {what}.to_numpy() to pair them by position."
        )
    warnings.warn(
        f"X and {what} have different row labels, so their rows were paired by position. "
        f"If that is what you mean, pass {what}.to_numpy().",
        QIVWarning,
        stacklevel=6,
    )


def find_gaps(values: Floats, name: str, inputs: Inputs) -> Gaps:
    """Find the missing values of a numeric column, and refuse infinite ones."""
    if np.isfinite(values).all():
        return {}
    infinite = np.flatnonzero(np.isinf(values))
    if len(infinite):
        raise ValueError(
            f"Column {name!r} has {counted(len(infinite), 'infinite value')} (first in "
            f"{inputs.row(infinite[0])}). Correct such values, or mark them as missing."
        )
    return {name: np.flatnonzero(np.isnan(values))}


def describe_gaps(gaps: Gaps, inputs: Inputs) -> str:
    if len(gaps) == 1:
        ((name, rows),) = gaps.items()
        count = counted(len(rows), "missing value")
        return f"Column {name!r} has {count} (NaN or empty; first in {inputs.row(rows[0])})."
    parts = [
        f"{name!r} has {len(rows):,} (first in {inputs.row(rows[0])})"
        for name, rows in gaps.items()
    ]
    return f"{len(gaps):,} columns have missing values (NaN or empty): {listing(parts, False)}."


def complete_rows(
    gaps: Gaps, inputs: Inputs, missing: str, hint: str
) -> tuple[Positions, list[str]]:
    """Return the rows to use, and a note if some were dropped."""
    complete = np.ones(inputs.height, dtype=bool)
    for rows in gaps.values():
        complete[rows] = False
    lost = inputs.height - int(complete.sum())
    if not lost:
        return np.arange(inputs.height), []
    if missing == "raise":
        raise ValueError(
            f"{describe_gaps(gaps, inputs)} Fill them, or drop {counted(lost, 'row')} with "
            f"missing='drop' (--missing drop).{hint}"
        )
    counts = listing([f"{name!r} ({len(rows):,})" for name, rows in gaps.items()], quote=False)
    note = f"Dropped {lost:,} of {inputs.height:,} rows for missing values in {counts}."
    return np.flatnonzero(complete), [note]

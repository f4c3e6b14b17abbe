"""Numbers such as -9 or 999, which may stand for a missing value."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from qiv.core.linalg import Floats
from qiv.inputs.names import listing

Suspects = dict[str, list[float]]  # column name -> its values that may be codes

_NINES = [10**k - 1 for k in range(2, 10)]
_LONG = [
    *(nines - less for nines in _NINES for less in (0, 1, 2, 3)),  # 99, 98, 97, 96, 999, ...
    *(nines // 9 * digit for nines in _NINES for digit in (6, 7, 8)),  # 66, 77, 88, 666, ...
    *(nines + part for nines in [9, *_NINES[:3]] for part in (0.9, 0.99)),
]
# The customary codes of surveys, registers and instruments. They are compared in single precision.
CUSTOMARY = np.array([*range(-9, 0), 7, 8, 9, *_LONG, *np.negative(_LONG)], dtype=np.float32)
# These are codes only among a question's answers, which are numbered from 0 or 1.
ONE_DIGIT = (7, 8, 9)
# A shorter code than this is often a true value, so it takes two cells to raise a doubt.
PLAIN_CODE = 99
# A repeated code is far if the gap to the other values exceeds this many standard deviations.
FAR = 2
# A code is chosen to be impossible. Within this share of its size from other values, it is not.
MARGIN = 0.1
HUGE = 1e100  # larger values cannot be squared with safety


def is_code(values: np.ndarray, codes: list[float]) -> np.ndarray:
    """Mark the values that equal one of `codes` in the precision in which they were stored."""
    with np.errstate(over="ignore"):
        if values.dtype.kind == "f" and values.itemsize < 8:
            return np.isin(values, np.array(codes, dtype=values.dtype))
        # -99.9, once stored in single precision, is -99.9000015258789 in any later copy.
        widened = [float(np.float32(code)) for code in codes if code % 1]
    return np.isin(values, [*codes, *widened, *(float(f"{code:.15g}") for code in widened)])


def is_customary(values: Floats) -> np.ndarray:
    """Mark the values that are often used as codes."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), CUSTOMARY)


def suspects(column: Floats) -> list[float]:
    """Find customary codes that lie at either end of a column, apart from all its other values."""
    values, counts = np.unique(column[np.abs(column) < HUGE], return_counts=True)
    equal_steps = not np.diff(values, 2).any()
    symmetric = (values == -values[::-1]).all()
    if len(values) > 2 and (equal_steps or symmetric):
        return []
    found = set()
    for end, middle in _ends(values):
        if _stand_apart(values[end], counts[end].sum(), values[middle], counts[middle]):
            found.update(values[end].tolist())
    return sorted(found)


def _ends(values: Floats) -> Iterator[tuple[slice, slice]]:
    """Yield each run of codes, such as 97, 98 and 99, at an end of the sorted `values`.

    With it come the values to judge it by: the rest, less the other end's codes if two remain.
    """
    usual = is_customary(values)
    low = _leading(usual & (values < 0))
    high = len(values) - _leading((usual & (values > 0))[::-1])
    for k in range(1, low + 1):
        yield slice(k), slice(k, max(high, k + 2))
    for k in range(high, len(values)):
        yield slice(k, None), slice(max(min(low, k - 2), 0), k)


def _leading(marks: np.ndarray) -> int:
    """Count the marks before the first that is false."""
    return int(np.argmin([*marks, False]))


def _stand_apart(codes: Floats, cells: int, rest: Floats, counts: np.ndarray) -> bool:
    """Judge `codes`, found in so many `cells`, by the `rest` of the values and their `counts`."""
    plain = np.abs(codes).max() >= PLAIN_CODE
    if len(rest) < (1 if plain else 2):
        return False
    gap = max(rest[0] - codes[-1], codes[0] - rest[-1])
    if gap < MARGIN * np.abs(codes).min():
        return False
    if codes[0] in ONE_DIGIT and not (rest[0] in (0, 1) and (rest % 1 == 0).all()):
        return False
    only_negatives = codes[-1] < 0 <= rest[0]
    if plain and (only_negatives or gap > np.ptp(rest)):
        return True
    spread = np.sqrt(np.cov(rest, fweights=counts, ddof=0))
    return bool(cells > 1 and gap > 1 and (only_negatives or gap > FAR * spread))


def in_matrix(numbers: Floats, names: Sequence[str]) -> Suspects:
    """Find the suspects of each column that has any."""
    if not numbers.size:
        return {}
    ends = is_customary(np.fmin.reduce(numbers)) | is_customary(np.fmax.reduce(numbers))
    found = {names[j]: suspects(numbers[:, j]) for j in np.flatnonzero(ends).tolist()}
    return {name: codes for name, codes in found.items() if codes}


def in_frame(frame: pd.DataFrame) -> Suspects:
    """Do the same for a frame's columns of numbers."""
    numeric = frame.select_dtypes(["integer", "floating"], exclude="timedelta")
    return in_matrix(numeric.to_numpy(dtype=np.float64, na_value=np.nan), numeric.columns)


def hints(found: Suspects) -> list[str]:
    """Write one note for each code."""
    columns: dict[str, list[str]] = {}
    for name, codes in found.items():
        for code in codes:
            digits = 7 if code % 1 else 10  # a fraction may have been in single precision
            columns.setdefault(f"{code:.{digits}g}", []).append(name)
    return [
        f"The value {code} in {listing(names)} was read as a number. If it stands for a missing "
        f"value, say so with --na {code} (in Python, make it NaN or read the file with na={code})."
        for code, names in columns.items()
    ]

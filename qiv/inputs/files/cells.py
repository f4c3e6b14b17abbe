"""What the text of a cell may stand for: nothing, a number or a date."""

import re
import unicodedata
from collections.abc import Callable, Collection
from string import ascii_lowercase

import numpy as np
import pandas as pd

from qiv.core.linalg import Floats
from qiv.inputs.names import listing

# Missing wherever they stand. Letter case counts, since "Na" is sodium and "Nan" a name.
MISSING = frozenset(
    {"", ".", "?", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN"}
    | {"NaT", "NULL", "null", "\\N"}
    | {f".{letter}" for letter in ascii_lowercase + "_"}  # the special missings of Stata and SAS
)
# Missing only among numbers, in any letter case: among words, "-" may well be a level.
MISSING_NUMBER = frozenset(
    {text.lower() for text in MISSING} | {"-", "--", "\u2013", "\u2014", "..", "-nan", "missing"}
)
NA_AS_LEVEL = "If NA is a level there, read the file with na='' (--na '')."
TRUTH = {"true": 1.0, "false": 0.0}

NUMBER = re.compile(r"[+-]?(?:(?:\d++\.?\d*+|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.I | re.ASCII)
AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # a thousand and more, or just over 1?
# A number with something around or inside it: 1,5 or $12 or 40% or <0.1 or (3.2).
DRESSED_NUMBER = re.compile(
    r"[(+\-\u2212<>$€£¥\s]*+[.,]?\d[\d.,'\u2019\s]*+(?:[eE][+-]?\d+)?[)%$€£¥\s-]*"
)
# A measurement with its unit, such as 12.5 kg.
QUANTITY = re.compile(r"[+-]?\d[\d.,]*\s?([^\d\s.,][^\d]{0,9})")

_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|(?:nov|dec)(?:ember)?)\.?"
)
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s?(?:[ap]m)?\s?(?:z|utc|gmt|[+-]\d\d:?\d\d)?"
_DAYS = (
    r"\d{4}([-/.])\d\d?\1\d\d?",
    r"\d\d?([-/.])\d\d?\2(?:\d{4}|\d\d)",
    r"(?:19|20)\d\d[-/](?:0[1-9]|1[0-2])",
    rf"\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/ ,]*\d{{2,4}}",
    rf"{_MONTH}[-/ ](?:\d\d?(?:st|nd|rd|th)?,?[-/ ]\d{{2,4}}|\d\d|\d{{4}})",
)
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
DATE = re.compile(rf"(?:{_WEEKDAY})?(?:{'|'.join(_DAYS)})(?:[t ,]+{_TIME})?|{_TIME}", re.I)

_NINES = [10**k - 1 for k in range(2, 10)]
_LONG = [
    *(nines - less for nines in _NINES for less in (0, 1, 2, 3)),  # 99, 98, 97, 96, 999, ...
    *(nines // 9 * digit for nines in _NINES for digit in (6, 7, 8)),  # 66, 77, 88, 666, ...
    *(nines + part for nines in [9, *_NINES[:3]] for part in (0.9, 0.99)),
]
# The customary codes of surveys, registers and instruments. They are compared in single precision.
CUSTOMARY = np.array([*range(-9, 0), 7, 8, 9, *_LONG, *np.negative(_LONG)], dtype=np.float32)
# A shorter code than this is often a true value, so it takes two cells to raise a doubt.
PLAIN_CODE = 99
# A repeated code is far if the gap to the other values exceeds this many standard deviations.
FAR = 2
HUGE = 1e100  # larger values cannot be squared with safety


def as_number(text: str) -> float | None:
    """Read trimmed text as a plain number: NaN if it is missing, None if it is something else."""
    if NUMBER.fullmatch(text):
        return float(text)
    return float("nan") if text.lower() in MISSING_NUMBER else None


def may_hide_a_level(levels: Collection[str]) -> bool:
    """Say whether NA would fit among these levels, as North America does beside EU and AS."""
    return bool(levels) and all(len(level) == 2 and level.isupper() for level in levels)


def as_text(value: object) -> str:
    """Spell a name or a level so that 3, 3.0 and " 3" agree."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return " ".join(unicodedata.normalize("NFC", str(value)).split())


def is_code(values: np.ndarray, codes: list[float]) -> np.ndarray:
    """Mark the values that equal one of `codes` in the precision in which they were stored."""
    with np.errstate(over="ignore"):
        if values.dtype.kind == "f" and values.itemsize < 8:
            return np.isin(values, np.array(codes, dtype=values.dtype))
        # -99.9, once stored in single precision, is -99.9000015258789 in any later copy.
        widened = [float(np.float32(code)) for code in codes if code % 1]
    return np.isin(values, [*codes, *widened, *(float(f"{code:.15g}") for code in widened)])


def is_customary(values: Floats) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), CUSTOMARY)


def suspects(column: Floats) -> list[float]:
    """Find customary codes that lie at either end of a column, apart from all its other values."""
    values, counts = np.unique(column[np.abs(column) < HUGE], return_counts=True)
    if len(values) > 2 and (not np.diff(values, 2).any() or (values == -values[::-1]).all()):
        return []  # a scale with equal steps, or with the same points on both sides of zero
    usual, found = is_customary(values), []
    low = int(np.argmin([*(usual & (values < 0)), False]))
    high = len(values) - int(np.argmin([*(usual & (values > 0))[::-1], False]))
    # Codes come in runs, such as 97, 98 and 99. Each end is judged without the other's.
    ends = [(slice(k), slice(k, max(high, k + 2))) for k in range(low, 0, -1)]
    ends += [(slice(k, None), slice(max(min(low, k - 2), 0), k)) for k in range(high, len(values))]
    for end, middle in ends:
        codes, rest, weights = values[end], values[middle], counts[middle]
        plain, repeated = np.abs(codes).max() >= PLAIN_CODE, counts[end].sum() > 1
        if len(rest) < 2 - plain:
            continue
        gap = max(rest[0] - codes[-1], codes[0] - rest[-1])
        spread = np.sqrt(np.cov(rest, fweights=weights, ddof=0))
        alone = codes[-1] < 0 <= rest[0]  # the only values below zero
        if (plain and (alone or gap > np.ptp(rest))) or (
            repeated and gap > 1 and (alone or gap > FAR * spread)
        ):
            found += codes.tolist()
    return sorted(set(found))


def code_notes(numbers: Floats, name: Callable[[int], str]) -> list[str]:
    """Point out the suspects in each column of a matrix."""
    found: dict[str, list[str]] = {}
    if numbers.size:
        ends = is_customary(np.fmin.reduce(numbers)) | is_customary(np.fmax.reduce(numbers))
        for j in np.flatnonzero(ends).tolist():
            for code in suspects(numbers[:, j]):
                found.setdefault(f"{code:.{7 if code % 1 else 10}g}", []).append(name(j))
    return [
        f"The value {code} in {listing(columns)} was read as a number. If it stands for a missing "
        f"value, say so with --na {code} (in Python, make it NaN or read the file with na={code})."
        for code, columns in found.items()
    ]


def frame_code_notes(frame: pd.DataFrame) -> list[str]:
    numeric = frame.select_dtypes(["integer", "floating"], exclude="timedelta")
    numbers = numeric.to_numpy(dtype=np.float64, na_value=np.nan)
    return code_notes(numbers, lambda j: numeric.columns[j])

"""What the text of a cell may stand for: nothing, a number or a date."""

import re
import unicodedata
from collections.abc import Collection
from string import ascii_lowercase

import pandas as pd

from qiv.inputs import missing_codes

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


def frame_code_notes(frame: pd.DataFrame) -> list[str]:
    """Point out the numbers in a file's cells that may stand for nothing."""
    return missing_codes.hints(missing_codes.in_frame(frame))

"""Where the table starts and ends, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from qiv.core.linalg import Floats
from qiv.inputs.files.cells import DATE, DRESSED_NUMBER, MISSING_NUMBER, NUMBER, as_text
from qiv.inputs.files.state import ReadOptions
from qiv.inputs.files.text import Record
from qiv.inputs.names import listing

MAX_CAPTIONS = 4  # rows of question text, units or the like under the header
COMPARED = 60  # columns enough to tell a row of totals from a row of data
MAX_STATISTICS = 8  # rows below a table
ROUNDING = 0.02  # of a printed mean, as a share of its column's spread
STATISTIC = re.compile(
    r"(?:(?:grand )?totals?|sum|mean|average|avg|median|min|max|count|s\.?d|st\.?d(?:ev)?)[.:]?",
    re.I,
)


def filled(row: list[str]) -> int:
    """Count the cells that are not blank."""
    return sum(map(bool, map(str.strip, row)))


def has_numbers(row: list[str]) -> bool:
    return any(DRESSED_NUMBER.fullmatch(cell) for cell in row)


def find_header(head: list[Record], given: int | None, unit: str) -> int:
    """Return the header's place among the first records, passing over titles and comments."""
    if given is not None:
        if head[0][0] != given:
            raise ValueError(f"The header is said to be in {unit} {given}, which is empty.")
        return 0
    rows = [row for _, row in head]
    body = rows[len(rows) // 2 :]
    length = Counter(len(row) for row in body).most_common(1)[0][0]
    width = sorted(filled(row) for row in body)[len(body) // 2]

    def is_title(row: list[str], below: list[str]) -> bool:
        if len(row) == width == 2 and not filled(row[:1]) and has_numbers(below[1:]):
            return False  # one column, beside the names of the rows
        if filled(row) < min(width, 2) or (filled(row) <= width / 2 and not has_numbers(row[:1])):
            return True
        if row[0].startswith("#") and len(row[0]) > 1 and len(row) != length:
            return True
        # Otherwise only a better header just below it makes a row a title.
        names = filled(row) if row[0].strip() else filled(row) + 1  # row names need no header
        fuller = filled(below) > names
        return not has_numbers(below) and (fuller or len(row) != length == len(below))

    k = next((k for k in range(len(rows) - 1) if not is_title(rows[k], rows[k + 1])), 0)
    cells = [cell.strip() for cell in rows[k] if cell.strip()]
    only_numbers = all(map(NUMBER.fullmatch, cells))
    if only_numbers and k and 2 * filled(rows[k - 1]) == len(cells) > 2:
        return k - 1  # unquoted decimal commas have cut each number in two
    if only_numbers and any(float(cell) % 1 for cell in cells):
        raise ValueError(
            f"The first {unit} of the table holds only numbers, so the file seems to have no "
            f"header. Add column names or, if these are the names, pass --header {head[k][0]}."
        )
    return k


def count_captions(rows: list[list[str]], options: ReadOptions) -> int:
    """Count the first rows below the header that describe the columns, as questions or units do.

    Such a row has text over a column of numbers, and none of its cells looks like an observation:
    a number, a date, or a value that recurs further down.
    """

    def given(cells: Iterable[str]) -> list[str]:
        cells = map(str.strip, cells)
        return [c for c in cells if c.lower() not in MISSING_NUMBER and not options.is_na(c)]

    count = 0
    for row in rows[: min(MAX_CAPTIONS, len(rows) - 1)]:
        if has_numbers(given(row)) or any(map(DATE.fullmatch, given(row))):
            break
        count += 1
    # Among new rows, where each is owed a prediction, a lone stray cell is rather a fault.
    least = 2 if options.known.names and not options.like.dialect.captions else 1
    for k, row in enumerate(rows[:count]):
        over_numbers = 0.0
        for j, cell in enumerate(map(str.strip, row)):
            below = given(other[j] for other in rows[count:] if j < len(other))
            if given([cell]) and cell in below:
                return k
            if below and all(has_numbers([value]) for value in below):
                if given([cell]):
                    over_numbers += 1
                elif cell == "-":  # it may stand for no unit, or for no value
                    over_numbers += 0.5
        if over_numbers < least:
            return k
    return count


def clean_names(cells: Iterable[object]) -> list[str]:
    """Trim the names, put each on one line, and refuse one that is repeated."""
    names = [as_text(cell).strip("\ufeff\u200b") for cell in cells]
    for name, count in Counter(names).items():
        if name and count > 1:
            places = [str(j + 1) for j, other in enumerate(names) if other == name]
            raise ValueError(
                f"The name {name!r} is repeated in the header, in columns "
                f"{listing(places, quote=False)}. Rename or remove the duplicate."
            )
    return names


def end_of_data(numbers: Floats, texts: list[list[str]]) -> int:
    """Count the rows above a block of totals or means. `texts` are the columns of text.

    Totals are told by their values. Means need a label too, since the centre point of an
    experiment equals them.
    """
    n = start = len(numbers)
    while start > max(n - MAX_STATISTICS, 1) and any(
        STATISTIC.fullmatch(cells[start - 1]) for cells in texts
    ):
        start -= 1
    for end in range(start, n):
        if any(_sums_up(row, numbers[:end], labelled=True) for row in numbers[end:]):
            return end
    return n - 1 if _sums_up(numbers[-1], numbers[:-1], labelled=False) else n


def _sums_up(row: Floats, above: Floats, labelled: bool) -> bool:
    columns = np.flatnonzero(np.isfinite(row) & (row != 0))[:COMPARED]
    row, above = row[columns], above[:, columns]
    many = np.count_nonzero(above, axis=0) > 2  # else a rare 1 could pass for a total
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        totals = np.nansum(above, axis=0)
        matches = np.isclose(totals, row, rtol=1e-3, atol=0)
        if labelled:
            means = totals / np.count_nonzero(~np.isnan(above), axis=0)
            spread = np.nansum(np.abs(above - means), axis=0) / len(above)
            matches |= np.abs(means - row) <= ROUNDING * spread
    return bool((matches & many).sum() >= max(2, 0.75 * len(columns)))

"""Plain text in 80 columns, the same on a terminal and in a pipe."""

import math
import textwrap
from collections.abc import Callable

from rich.cells import cell_len

from qiv._display import printable

WIDTH = 80
GAP = "  "
PROSE_WIDTH = 36  # the least that is left for a column of running text
# Numbers outside this range are written with an exponent.
FIXED_POINT = (1e-3, 1e7)
MAX_DIGITS = 7


def paragraph(text: str, indent: int = 2) -> str:
    """Wrap at spaces only, so that a name can be searched for; indent all lines but the first."""
    return "\n".join(_wrap(printable(text), WIDTH, " " * indent))


def grid(header: list[str], rows: list[list[str]], prose: bool = False) -> str:
    """Draw a table of names and numbers. With `prose`, the last column is text that wraps.

    Nothing is cut: a name that is too long stands on a line of its own.
    """
    table = [[printable(cell) for cell in row] for row in [header, *rows]]
    first, *widths = (max(map(cell_len, column)) for column in zip(*table, strict=True))
    if prose:
        widths.pop()
    taken = sum(len(GAP) + width for width in widths)
    room = WIDTH - taken - prose * (len(GAP) + PROSE_WIDTH)
    if first > room:
        first = max(
            n for n in (cell_len(row[0]) for row in table) if n <= max(room, len(header[0]))
        )
    lines = []
    for name, *cells in table:
        if cell_len(name) > first:
            lines.append(name)
            name = ""
        line = name + " " * (first - cell_len(name))
        line += "".join(GAP + cell.rjust(width) for cell, width in zip(cells, widths, strict=False))
        margin = " " * (first + taken)
        for text in _wrap(cells[-1], WIDTH - len(margin + GAP)) if prose else []:
            lines.append(line + GAP + text)
            line = margin
        if not prose:
            lines.append(line)
    rule = "-" * min(max(map(cell_len, lines)), WIDTH)
    return "\n".join([lines[0], rule, *lines[1:]])


def number_writers(errors: list[float], sizes: list[float]) -> list[Callable[[float], str]]:
    """Choose how to write each row, whose numbers reach `size` and are uncertain by `error`.

    A row shows at least two digits of its error. Rows share their decimals where that fits.
    """

    def decimals(error: float, size: float) -> int | None:
        if not FIXED_POINT[0] <= size < FIXED_POINT[1]:
            return None
        needed = 1 - math.floor(math.log10(max(error, size / 1e5)))
        return min(max(needed, 3 if size < 10 else 0), MAX_DIGITS - 1)

    own = [decimals(error, size) for error, size in zip(errors, sizes, strict=True)]
    shared = max((places for places in own if places is not None), default=0)

    def writer(places: int | None, size: float) -> Callable[[float], str]:
        if places is not None and size * 10**shared < 10**MAX_DIGITS:
            places = shared
        return ("{:z.2e}" if places is None else f"{{:z.{places}f}}").format

    return [writer(places, size) for places, size in zip(own, sizes, strict=True)]


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    return textwrap.wrap(
        text, width, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )

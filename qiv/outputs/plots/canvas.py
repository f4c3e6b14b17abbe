"""What the figures share: colours, sizes, and users' names drawn as text."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qiv.core.linalg import Floats

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis


# The Okabe-Ito palette, which colour-blind readers can tell apart.
COLOURS = {
    "blanket": "#0072B2",
    "ols": "#000000",
    "refit": "#D55E00",
    "gauss-dantzig": "#E69F00",
    "method1": "#CC79A7",
    "method2": "#56B4E9",
    "exact": "#009E73",
}
GREY = "0.55"

# More rows than this do not fit on a page.
MAX_ROWS = 30
# A row this many times shorter than the longest would shrink to a dot on a shared scale.
MAX_LENGTH_RATIO = 30
# A longer name would squeeze the plot beside it.
MAX_NAME_LENGTH = 32
# Above this many points, a vector file stays small only if the points are stored as an image.
MAX_VECTOR_POINTS = 2000
# Tick labels outside these powers of ten are so long that they would run together.
PLAIN_POWERS = (-3, 5)

WIDTH, HEIGHT, ROW_HEIGHT = 6.5, 3.4, 0.3  # inches
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def axes(ax: Axes | None, height: float = HEIGHT) -> Axes:
    import matplotlib.pyplot as plt
    import seaborn as sns

    if ax is None:
        _, ax = plt.subplots(figsize=(WIDTH, height), layout="constrained")
        sns.despine(ax=ax)
    return ax


def say(ax: Axes, message: str) -> Axes:
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def scatter(ax: Axes, x: Floats, y: Floats, **style: Any) -> None:
    import seaborn as sns

    crowded = len(x) > MAX_VECTOR_POINTS
    size, opacity = (4, 0.25) if crowded else (16, 0.7)
    sns.scatterplot(
        x=x, y=y, ax=ax, s=size, alpha=opacity, linewidth=0, rasterized=crowded, **style
    )
    shorten_ticks(ax.xaxis)


def shorten_ticks(axis: Axis) -> None:
    from matplotlib.ticker import ScalarFormatter

    if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
        formatter.set_powerlimits(PLAIN_POWERS)


def label(name: object) -> str:
    """Return a name on one line. A long one loses its middle, as names often differ at the end."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    half = MAX_NAME_LENGTH // 2
    return text if len(text) <= MAX_NAME_LENGTH else f"{text[: half - 1]}…{text[-half:]}"


def literal_style(names: Sequence[str]) -> dict[str, Any]:
    """Return text properties that draw names as written: no formulas, and any alphabet.

    Letters that the current font lacks, such as Chinese ones, come from other installed fonts.
    """
    from matplotlib import font_manager as fonts
    from matplotlib import rcParams

    def lacking(path: str, letters: set[str]) -> set[str]:
        font = fonts.get_font(path)
        return {letter for letter in letters if not font.get_char_index(ord(letter))}

    families = list(rcParams["font.family"])
    missing = lacking(fonts.findfont(fonts.FontProperties()), set("".join(names)))
    for font in fonts.fontManager.ttflist if missing else ():
        # "Last Resort" claims every letter, and draws a box for each.
        is_usable = (font.style, font.weight) == ("normal", 400) and "Last Resort" not in font.name
        if is_usable and Path(font.fname).exists():
            still_missing = lacking(font.fname, missing)
            if still_missing != missing:
                families.append(font.name)
                missing = still_missing
    return {"parse_math": False, "usetex": False, "fontfamily": families}


def legend_beside(
    ax: Axes, handles: Sequence[Artist], labels: Sequence[str], title: str | None = None
) -> None:
    """Put a legend to the right of the plot, with its labels drawn as written."""
    # The labels go in afterwards, since a legend skips any that starts with an underscore.
    blanks = [" "] * len(handles)
    legend = ax.legend(
        handles, blanks, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    style = literal_style(labels)
    for text, wording in zip(legend.get_texts(), labels, strict=True):
        text.set(text=wording, **style)


def legend_above(ax: Axes) -> None:
    """Put a legend of two entries above the plot."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def powers_of_ten(values: Floats) -> np.ndarray:
    """Return the unit of each row as a power of ten: 0 throughout if one scale serves them all."""
    lengths = np.max(np.abs(values), axis=1, where=np.isfinite(values), initial=0)
    lengths[lengths == 0] = lengths.max() or 1
    if lengths.max() <= MAX_LENGTH_RATIO * lengths.min():
        return np.zeros(len(values), dtype=int)
    return np.floor(np.log10(lengths)).astype(int)

"""A report: paragraphs and grids, shown as text in 80 columns or as HTML.

Blocks hold plain text, and only this module lays it out, so users' names stay text in both forms.
It knows nothing of a model: `explanation` says what the report on a fit holds.
"""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import pandas as pd

from qiv._display import printable, without_mathematics
from qiv.outputs import layout

WARNING, NOTE = "Warning", "Note"
SMALLEST_P = 0.001  # less is shown as "<0.001"
# Inline, since notebooks drop style sheets. No colour is set for text, so dark themes work.
STYLES = {
    "paragraph": "margin: 0.3em 0; max-width: 52em",
    "warning": "border-left: 3px solid #d55e00; padding-left: 0.6em",
    "table": "margin: 0.7em 0; border-collapse: collapse; width: auto; table-layout: auto",
    "th": "padding: 0.2em 0.7em; border-bottom: 1px solid #888",
    "td": "padding: 0.2em 0.7em",
}


@dataclass(frozen=True)
class Paragraph:
    """Running text. The `label`, such as `WARNING`, stands before it."""

    text: str
    label: str = ""

    def to_text(self) -> str:
        return layout.paragraph(f"{self.label}: {self.text}" if self.label else self.text)

    def to_html(self) -> str:
        style = STYLES["paragraph"]
        if self.label == WARNING:
            style += f"; {STYLES['warning']}"
        label = f"<strong>{_escape(self.label)}:</strong> " if self.label else ""
        return f'<p style="{style}">{label}{_escape(self.text)}</p>'


@dataclass(frozen=True)
class TextGrid:
    """A table whose `rows` are each a name and then numbers, already written as text.

    With `prose`, the last column is running text. The `footnotes` stand directly below.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    footnotes: Sequence[str] = ()
    prose: bool = False

    def to_text(self) -> str:
        table = layout.grid(self.header, self.rows, self.prose)
        return "\n".join([table, *map(layout.paragraph, self.footnotes)])

    def to_html(self) -> str:
        head = self._html_row(self.header, "th")
        body = "\n".join(self._html_row(row, "td") for row in self.rows)
        table = (
            f'<table style="{STYLES["table"]}">\n'
            f"<thead>{head}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
        )
        return "\n".join([table, *(Paragraph(text).to_html() for text in self.footnotes)])

    def _html_row(self, row: Sequence[str], tag: str) -> str:
        sides = ["left", *["right"] * (len(row) - 1)]
        if self.prose:
            sides[-1] = "left"
        cells = [
            f'<{tag} style="{STYLES[tag]}; text-align: {side}">{_escape(cell)}</{tag}>'
            for cell, side in zip(row, sides, strict=True)
        ]
        return f"<tr>{''.join(cells)}</tr>"


Block = Paragraph | TextGrid


@dataclass(frozen=True, repr=False)
class Report:
    """A sequence of `blocks`. It prints as text, and a notebook shows it as HTML."""

    blocks: Sequence[Block]

    def labelled(self, *labels: str) -> "Report":
        """Keep only the paragraphs that have one of these labels."""
        paragraphs = [block for block in self.blocks if isinstance(block, Paragraph)]
        return Report([block for block in paragraphs if block.label in labels])

    def without(self, label: str) -> "Report":
        """Leave out the paragraphs that have this label."""
        unwanted = self.labelled(label).blocks
        return Report([block for block in self.blocks if block not in unwanted])

    def to_html(self) -> str:
        """Return one ``div`` element."""
        return without_mathematics("\n".join(block.to_html() for block in self.blocks))

    def __repr__(self) -> str:
        """Paragraphs follow each other closely, and a grid has a blank line on either side."""
        parts = []
        for kind, blocks in groupby(self.blocks, type):
            gap = "\n" if kind is Paragraph else "\n\n"
            parts.append(gap.join(block.to_text() for block in blocks))
        return "\n\n".join(parts)

    _repr_html_ = to_html


def estimates_grid(
    table: pd.DataFrame,
    alpha: float,
    beside: Mapping[str, pd.DataFrame],
    footnotes: Sequence[str] = (),
    p_title: str = "p-value",
) -> TextGrid:
    """Lay out a `table`'s ``estimate``, ``std_error``, ``ci_low``, ``ci_high`` and ``p_value``.

    Each table `beside` it adds a column under its key: its ``estimate`` for the same row, and in
    parentheses its ``std_error`` if it has one.
    """
    others = [other["estimate"].loc[table.index] for other in beside.values()]
    sizes = pd.concat([table["ci_low"], table["ci_high"], *others], axis=1).abs().max(axis=1)
    writers = layout.number_writers(table["std_error"].tolist(), sizes.tolist())
    rows = []
    for write, (name, row) in zip(writers, table.iterrows(), strict=True):
        cells = [write(row[key]) for key in ("estimate", "std_error", "ci_low", "ci_high")]
        cells.append(p_cell(row["p_value"]))
        for other in beside.values():
            error = f" ({write(other.at[name, 'std_error'])})" if "std_error" in other else ""
            cells.append(write(other.at[name, "estimate"]) + error)
        rows.append([str(name), *cells])
    titles = ["estimate", "std error", f"{level(alpha)} from", "to", p_title, *beside]
    return TextGrid([str(table.index.name or ""), *titles], rows, footnotes)


def level(alpha: float) -> str:
    """Write the level of an interval, as in "95%"."""
    return f"{100 * (1 - alpha):.10g}%"


def p_cell(p: float) -> str:
    """Write a p-value for a grid."""
    return f"<{SMALLEST_P}" if p < SMALLEST_P else f"{p:.3f}"


def p_phrase(p: float) -> str:
    """Write a p-value for a sentence."""
    return f"p < {SMALLEST_P}" if p < SMALLEST_P else f"p = {p:.3f}"


def _escape(text: str) -> str:
    return html.escape(printable(text))

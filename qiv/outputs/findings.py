"""The discoveries, as blocks of a report."""

import pandas as pd

from qiv.discovery.findings import verdict
from qiv.inputs.names import listing
from qiv.outputs.layout import number_writers
from qiv.outputs.report import Block, Paragraph, TextGrid

LEGEND = (
    "The probability is that a member's effect stands out from the many small ones. The effect is "
    "the whole group's, for one unit of its lead."
)
# A report that is to fit one screen shows no more findings, or candidates, than these.
BRIEF_FINDINGS, BRIEF_CANDIDATES = 8, 3


def blocks(
    groups: pd.DataFrame, response: str, fdr: float, brief: bool = False, runners_up: bool = False
) -> list[Block]:
    """Show the findings among `groups`, and the best candidates if asked or if there are none."""
    found, others = groups[groups["found"]], groups[~groups["found"]]
    shown: list[Block] = [Paragraph(verdict(len(found), fdr), f"Discoveries for {response}")]
    if len(found):
        best = found.head(BRIEF_FINDINGS) if brief else found
        footnotes = _members(best, brief)
        if len(best) < len(found):
            footnotes.append(f"And {len(found) - len(best):,} more, which verbose lists.")
        shown.append(_grid(best, footnotes))
    if len(others) and (runners_up or found.empty):
        shown.append(Paragraph("The best candidates, which fell short:"))
        if brief:
            shown.append(_grid(others.head(BRIEF_CANDIDATES), []))
        else:
            shown.append(_grid(others, _members(others, brief)))
    if len(groups) and not brief:
        shown.append(Paragraph(LEGEND))
    return shown


def _grid(groups: pd.DataFrame, footnotes: list[str]) -> TextGrid:
    effects = groups[["effect", "ci_low", "ci_high"]]
    errors = (effects["ci_high"] - effects["ci_low"]) / 4
    writers = number_writers(errors.tolist(), effects.abs().max(axis=1).tolist())
    rows = []
    for write, (_, group) in zip(writers, groups.iterrows(), strict=True):
        size = len(group["members"])
        correlation = "" if size == 1 else f"{group['correlation']:.2f}"
        probability = ">0.99" if group["probability"] > 0.99 else f"{group['probability']:.2f}"
        numbers = map(write, group[effects.columns])
        rows.append([group["lead"], f"{size:,}", correlation, probability, *numbers])
    header = ["lead", "members", "correlation", "probability", "effect", "95% from", "to"]
    return TextGrid(header, rows, footnotes)


def _members(groups: pd.DataFrame, brief: bool) -> list[str]:
    """Name the members beside each lead that has any."""
    lines = []
    for lead, (_, *others) in zip(groups["lead"], groups["members"], strict=True):
        if others:
            listed = listing(others, quote=False) if brief else ", ".join(others)
            lines.append(f"With {lead}: {listed}.")
    return lines

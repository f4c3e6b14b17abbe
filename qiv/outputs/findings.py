"""The discoveries, laid out for the terminal."""

import pandas as pd

from qiv.discovery.findings import verdict
from qiv.inputs.names import listing
from qiv.outputs.layout import grid, number_writers, paragraph

LEGEND = (
    "The probability is that a member's effect stands out from the many small ones. The effect is "
    "the whole group's, for one unit of its lead."
)
# A report that is to fit one screen shows no more findings, or candidates, than these.
BRIEF_FINDINGS, BRIEF_CANDIDATES = 8, 3


def as_table(
    groups: pd.DataFrame, fdr: float, brief: bool = False, runners_up: bool = False
) -> str:
    """Show the findings among `groups`, and the best candidates if asked or if there are none."""
    found, others = groups[groups["found"]], groups[~groups["found"]]
    blocks = [paragraph(verdict(len(found), fdr))]
    if len(found):
        shown = found.head(BRIEF_FINDINGS if brief else len(found))
        blocks.append(_groups(shown, brief))
        if len(shown) < len(found):
            blocks[-1] += f"\nAnd {len(found) - len(shown):,} more, which --verbose lists."
    if len(others) and (runners_up or found.empty):
        best = _groups(others.head(BRIEF_CANDIDATES if brief else len(others)), brief)
        blocks.append(f"The best candidates, which fell short:\n{best}")
    if len(groups) and not brief:
        blocks.append(paragraph(LEGEND, 0))
    return "\n\n".join(blocks)


def _groups(groups: pd.DataFrame, brief: bool) -> str:
    effects = groups[["effect", "ci_low", "ci_high"]]
    errors = (effects["ci_high"] - effects["ci_low"]) / 4
    writers = number_writers(errors.tolist(), effects.abs().max(axis=1).tolist())
    rows, lines = [], []
    for write, (_, group) in zip(writers, groups.iterrows(), strict=True):
        members = group["members"]
        closeness = "" if len(members) == 1 else f"{group['correlation']:.2f}"
        probability = ">0.99" if group["probability"] > 0.99 else f"{group['probability']:.2f}"
        numbers = map(write, group[effects.columns])
        rows.append([group["lead"], f"{len(members):,}", closeness, probability, *numbers])
        if len(members) > 1 and not (brief and not group["found"]):
            others = listing(members[1:], quote=False) if brief else ", ".join(members[1:])
            lines.append(paragraph(f"With {group['lead']}: {others}."))
    header = ["lead", "members", "correlation", "probability", "effect", "95% from", "to"]
    return "\n".join([grid(header, rows), *([""] if lines and not brief else []), *lines])

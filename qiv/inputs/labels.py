"""Columns of labels: the clusters, and the factors whose effects are absorbed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qiv.core.fixed_effects import nests
from qiv.core.linalg import Positions
from qiv.inputs.columns import Factor, as_factor
from qiv.inputs.names import counted, listing


@dataclass(frozen=True, eq=False)
class Labels:
    """A named column of labels. `codes` are places in `levels`, or -1 where it is missing."""

    name: str
    codes: Positions
    levels: tuple[str, ...]

    @classmethod
    def read(cls, column: pd.Series) -> "Labels":
        """Read labels as text, so that 3, 3.0 and "3" are one level."""
        factor: Factor = as_factor(column, str(column.name))
        return cls(str(column.name), factor.codes, factor.levels)

    def on(self, rows: Positions) -> "Labels":
        """Keep these rows, and the levels that they have."""
        codes = self.codes[rows]
        taken = np.bincount(codes, minlength=len(self.levels)) > 0
        levels = tuple(self.levels[k] for k in np.flatnonzero(taken))
        return Labels(self.name, (np.cumsum(taken) - 1)[codes], levels)

    def match(self, other: "Labels") -> Positions:
        """Give the rows of `other` their codes here, with -1 for a level that is not here."""
        return np.append(pd.Index(self.levels).get_indexer(other.levels), -1)[other.codes]


def without_singletons(factors: Sequence[Labels], rows: Positions) -> Positions:
    """Drop the rows that are alone in a level, again and again until none is (Correia, 2015)."""
    while factors and len(rows):
        codes = [factor.codes[rows] for factor in factors]
        alone = np.any([np.bincount(each)[each] == 1 for each in codes], axis=0)
        if not alone.any():
            break
        rows = rows[~alone]
    return rows


def finest_factors(factors: Sequence[Labels], notes: list[str]) -> tuple[Labels, ...]:
    """Order the absorbed factors as `FixedEffects` takes them, without those that add nothing."""
    stay: list[Labels] = []
    for factor in sorted(factors, key=lambda factor: (-len(factor.levels), factor.name)):
        if finer := [other.name for other in stay if nests(other.codes, factor.codes)]:
            notes.append(f"The effects of {finer[0]!r} already hold those of {factor.name!r}.")
        else:
            stay.append(factor)
    if stay:
        sizes = [f"{each.name!r} ({counted(len(each.levels), 'level')})" for each in stay]
        notes.append(f"Absorbed the fixed effects of {listing(sizes, quote=False)}.")
    return tuple(stay)


def crossed_clusters(ways: Sequence[Labels], notes: list[str]) -> tuple[Labels, ...]:
    """Order the clusterings with the finer first, and keep only the coarser of nested ones."""
    for way in ways:
        if len(way.levels) < 2:
            raise ValueError(
                f"All rows are in one cluster of {way.name!r}; groups (--cluster) needs at least 2."
            )
    ways = sorted(ways, key=lambda way: (-len(way.levels), way.name))
    if len(ways) == 2 and nests(ways[0].codes, ways[1].codes):
        notes.append(
            f"Each cluster of {ways[0].name!r} lies within one of {ways[1].name!r}, so clustering "
            f"by {ways[1].name!r} alone allows for both."
        )
        return (ways[1],)
    return tuple(ways)

"""The columns that the user asked to keep, include or drop."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qiv.inputs.columns import DATE
from qiv.inputs.expand import Expanded, Standardised
from qiv.inputs.names import Names, counted, listing

Choice = tuple[int, str | None]  # an input column and, for "factor=level", the level


@dataclass(frozen=True)
class Chosen:
    """`keep` and `include` as positions among the expanded columns."""

    keep: list[int] | None
    include: list[int]

    @cached_property
    def protected(self) -> list[int]:
        """The columns of both, in the order given."""
        return list(dict.fromkeys([*(self.keep or []), *self.include]))


class Request:
    """`keep`, `include` and `drop`, checked against the input's names before any cell is read."""

    def __init__(
        self, names: Names, labels: Sequence[Any] | None, keep: Any, include: Any, drop: Any
    ) -> None:
        self.names = names
        self.labels = labels
        width = len(names.names)
        self.dropped = {locate(i, names, labels, "drop") for i in references(drop, width, "drop")}
        self.keep = None if keep is None else self._choices(keep, "keep")
        self.include = self._choices(include, "include")
        self.wanted = {j for j, _ in [*(self.keep or []), *self.include]}
        if both := [names.names[j] for j in sorted(self.wanted & self.dropped)]:
            raise ValueError(f"{listing(both)} cannot be both kept and dropped. Choose one.")

    def _choices(self, wanted: Any, option: str) -> list[Choice]:
        items = references(wanted, len(self.names.names), option)
        return [self._choice(item, option) for item in items]

    def _choice(self, item: str | int, option: str) -> Choice:
        if isinstance(item, str) and self.names.get(item) is None:
            for cut in (k for k, character in enumerate(item) if character == "="):
                if (j := self.names.get(item[:cut])) is not None:
                    return j, item[cut + 1 :].strip()
        return locate(item, self.names, self.labels, option), None

    def resolve(self, table: Expanded, columns: Standardised) -> Chosen:
        """Find the columns that were asked for, now that factors are expanded."""

        def positions(choices: list[Choice]) -> list[int]:
            found = [k for choice in choices for k in self._positions(table, *choice)]
            if constant := [columns.names[k] for k in found if not columns.scale[k]]:
                raise ValueError(
                    f"Cannot keep {listing(constant)}: a constant column has no effect apart "
                    "from the intercept, which is always fitted."
                )
            return list(dict.fromkeys(found))

        keep = None if self.keep is None else positions(self.keep)
        return Chosen(keep, positions(self.include))

    def _positions(self, table: Expanded, j: int, level: str | None) -> list[int]:
        name = self.names.names[j]
        if j in table.left_out:
            if table.left_out[j] == DATE:
                raise ValueError(
                    f"Cannot keep {name!r}: it holds dates or times. Turn it into a number, such "
                    "as days since the start, or make it categorical (--factor)."
                )
            raise ValueError(f"Cannot keep {name!r}: all its values are missing (NaN or empty).")
        own = table.columns_of(j).tolist()
        if level is None:
            return own
        levels = table.levels.get(j)
        if levels is None:
            raise ValueError(f"Cannot keep the level {level!r}: {name!r} is not a factor.")
        if level not in levels[1:]:
            raise ValueError(
                f"{name!r} has no indicator for {level!r}. Its reference level is {levels[0]!r}, "
                f"and its other levels are {listing(levels[1:]) or 'none'}."
            )
        return [own[levels.index(level) - 1]]


def references(wanted: Any, width: int, option: str) -> list[str | int]:
    """Turn a name, a position, a collection of them or a boolean mask into a list."""
    if wanted is None:
        return []
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        wanted = [wanted]
    items = sorted(wanted, key=str) if isinstance(wanted, set | frozenset) else list(wanted)
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    if len(items) == width and all(isinstance(item, bool) for item in items):
        return [j for j, chosen in enumerate(items) if chosen]
    for item in items:
        if isinstance(item, bool) or not isinstance(item, str | int):
            raise ValueError(
                f"{option} takes column names, whole-number positions, or one True or False "
                f"for each of the {width} columns; {item!r} is none of these."
            )
    return items


def locate(item: str | int, names: Names, labels: Sequence[Any] | None, option: str) -> int:
    """Find one input column. `labels` are a frame's own column labels, which may be integers."""
    if isinstance(item, str):
        return names.find(item, option)
    width, namesake = len(names.names), names.exact.get(str(item))
    if not 0 <= item < width:
        hint = "" if namesake is None else f" For the column of that name, pass '{item}'."
        raise ValueError(
            f"{option}: position {item} is out of range; X has {counted(width, 'column')}, "
            f"at positions 0 to {width - 1}.{hint}"
        )
    if labels is not None and namesake not in (None, item) and labels[namesake] == item:
        raise ValueError(
            f"{option}: {item} is ambiguous, as it labels one column and is the position of "
            f"another. Pass '{item}' for the first, or {names.names[item]!r} for the second."
        )
    return item

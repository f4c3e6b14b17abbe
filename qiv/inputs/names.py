"""Finding columns by name, with a suggestion when that fails."""

import difflib
import unicodedata
from collections.abc import Sequence
from functools import cached_property

LISTED = 6  # names shown in a message before "and 12 more"


def listing(names: Sequence[str], quote: bool = True) -> str:
    """Join names for a message, cutting a long list short."""
    shown = [repr(str(name)) if quote else name for name in names[:LISTED]]
    if len(names) > LISTED:
        shown.append(f"{len(names) - LISTED:,} more")
    return " and ".join([", ".join(shown[:-1]), shown[-1]]) if len(shown) > 1 else "".join(shown)


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def fold(name: str) -> str:
    """Reduce a name to what is left when letter case and spacing do not count."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


class Names:
    """An index of column names. An exact match wins over one that differs in case or spacing."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names

    @cached_property
    def exact(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    @cached_property
    def folded(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for j, name in enumerate(self.names):
            found.setdefault(fold(name), []).append(j)
        return found

    def get(self, name: str) -> int | None:
        if name in self.exact:
            return self.exact[name]
        matches = self.folded.get(fold(name), [])
        return matches[0] if len(matches) == 1 else None

    def suggest(self, name: str) -> str:
        close = difflib.get_close_matches(fold(name), self.folded, n=1, cutoff=0.5)
        if close:
            options = " or ".join(repr(self.names[j]) for j in self.folded[close[0]])
            return f"Did you mean {options}?"
        return ""

    def find(self, name: str, option: str) -> int:
        position = self.get(name)
        if position is None:
            hint = self.suggest(name) or f"The columns are {listing(self.names)}."
            raise ValueError(f"{option}: there is no column {name!r}. {hint}")
        return position

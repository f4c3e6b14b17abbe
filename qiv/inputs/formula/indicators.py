"""fixest's ``i(factor, variable, ref=level)``: an indicator for each level, times the variable."""

import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import stateful_transform

from qiv.core.linalg import Floats
from qiv.inputs.formula.text import STAND_IN
from qiv.inputs.labels import Labels
from qiv.inputs.names import listing

# formulaic's name for one of the columns, if the factor and the variable are columns as they are.
COLUMN = re.compile(
    rf"\bi\((?P<factor>{STAND_IN.pattern})(?:, (?P<variable>{STAND_IN.pattern}))?"
    r"(?:, ref=[^()]*)?\)\[(?P<level>[^\]]*)\]"
)


@stateful_transform
def indicators(
    factor: Any, variable: Any = None, *, ref: Any = None, _state: Any = None
) -> dict[str, Floats]:
    """Leave out the levels in `ref`, or with neither that nor a `variable`, the first."""
    given = Labels.read(pd.Series(factor))
    if variable is not None and not pd.api.types.is_numeric_dtype(variable):
        raise ValueError(
            "The second argument of i() must be numbers, such as 0 and 1. For a factor, write "
            "i(year, group == 'treated', ref=...)."
        )
    values = np.ones(len(given.codes)) if variable is None else np.asarray(variable, dtype=float)
    if "levels" not in _state:
        order = given.ranks().argsort()
        given = Labels("", given.ranks()[given.codes], tuple(given.levels[k] for k in order))
        references = _references(given, ref, first=variable is None)
        # A level in which the variable is always zero has nothing to estimate.
        used = [given.levels[k] for k in np.unique(given.codes[values != 0])]
        _state["levels"] = list(given.levels)
        _state["shown"] = [level for level in used if level not in references]
        if not _state["shown"]:
            raise ValueError("i() has no level left beside its reference.")
    levels = np.array(given.levels, dtype=object)[given.codes]
    if new := sorted(set(levels) - set(_state["levels"])):
        raise ValueError(f"i() met the level {listing(new)}, which the fit did not have.")
    return {level: values * (levels == level) for level in _state["shown"]}


def _references(given: Labels, ref: Any, first: bool) -> tuple[str, ...]:
    if ref is None:
        return given.levels[:1] if first else ()
    references = Labels.read(pd.Series(np.atleast_1d(ref))).levels
    if absent := [level for level in references if level not in given.levels]:
        raise ValueError(
            f"In i(), ref={listing(absent)} is no level. The levels are {listing(given.levels)}."
        )
    return references


def short_names(text: str) -> str:
    """Write ``i(year, treated, ref=2011)[2009]`` as ``year=2009:treated``."""

    def short(match: re.Match[str]) -> str:
        times = f":{match['variable']}" if match["variable"] else ""
        return f"{match['factor']}={match['level']}{times}"

    return COLUMN.sub(short, text)

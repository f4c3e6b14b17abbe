"""Staggered adoption: a yes-or-no predictor that switches on for good, at different times."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qiv.core.linalg import Floats, Positions
from qiv.inputs.labels import Labels


@dataclass(frozen=True)
class Adoption:
    """A `column` that is staggered, with the names of the absorbed `unit` and `time`."""

    column: int
    unit: str
    time: str


def find_staggered(X: Floats, columns: Positions, factors: Sequence[Labels]) -> list[Adoption]:
    """Try each pair of the absorbed factors as units and periods."""
    found: dict[int, Adoption] = {}
    for j in columns.tolist() if len(factors) > 1 else ():
        is_on = X[:, j] == X[:, j].max()
        if not (is_on | (X[:, j] == X[:, j].min())).all():
            continue
        for unit, time in permutations(factors, 2):
            if j not in found and _is_staggered(is_on, unit.codes, _periods(time)):
                found[j] = Adoption(j, unit.name, time.name)
    return list(found.values())


def _periods(time: Labels) -> Positions:
    """Number the periods by their values if those are numbers, and else in the levels' order."""
    values = pd.to_numeric(pd.Series(time.levels), errors="coerce").to_numpy(dtype=float)
    return time.codes if np.isnan(values).any() else values.argsort().argsort()[time.codes]


def _is_staggered(is_on: NDArray[np.bool_], unit: Positions, period: Positions) -> bool:
    switches = (np.bincount(unit, is_on) % np.bincount(unit) > 0)[unit]
    is_on, unit, period = is_on[switches], unit[switches], period[switches]
    # With one date, the units that switch agree in every period.
    if not np.isin(period[is_on], period[~is_on]).any():
        return False
    order = np.lexsort((period, unit))
    steps = np.diff(is_on[order].astype(int))
    in_unit = (np.diff(unit[order]) == 0) & (steps != 0)
    between_periods = np.diff(period[order])[in_unit].all()
    # Either value may be the treated one, as a factor's reference level may be.
    return bool(between_periods and np.ptp(steps[in_unit]) == 0)

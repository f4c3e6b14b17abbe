"""Where the training rows lie, and how far a new row is outside them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qiv.core.linalg import Floats, Positions, row_blocks, row_products

# The predictor follows a column for at most this many of its ranges past the training data. Fewer
# would suit a misplaced decimal point, and more a line that truly goes on.
REACH = 3.0
# A row is called far if a value is this many of its column's ranges outside the training data,
FAR_VALUE = 1.0
# or if the whole row is this many times as far from the mean as any training row.
FAR_ROW = 2.0
# Beyond this many standard deviations, squares could overflow and nothing more changes.
LARGEST = 1e50


@dataclass(frozen=True, eq=False)
class Extent:
    """The range of each standardised column, and the largest `distance` of a training row."""

    low: Floats
    high: Floats
    farthest: float

    @classmethod
    def of(cls, X: Floats) -> Self:
        return cls(X.min(axis=0), X.max(axis=0), float(distance(X).max()))

    def excess(self, rows: Floats) -> Floats:
        """How far each value lies outside its column's range, in units of that range."""
        return (rows - rows.clip(self.low, self.high)) / (self.high - self.low)

    def damp(self, rows: Floats) -> Floats:
        """Clip each value to within `REACH` ranges of its column's training values."""
        margin = REACH * (self.high - self.low)
        return rows.clip(self.low - margin, self.high + margin)

    def worst_values(self, rows: Floats) -> tuple[Floats, Positions]:
        """Return each row's largest absolute `excess`, and the column that has it."""
        worst = np.empty(len(rows))
        column = np.empty(len(rows), dtype=np.intp)
        for part in row_blocks(*rows.shape):
            excess = np.abs(self.excess(rows[part]))
            worst[part] = excess.max(axis=1)
            column[part] = excess.argmax(axis=1)
        return worst, column

    def far(self, rows: Floats) -> tuple[Positions, Positions]:
        """Return the far rows, the worst first, and the worst column of each."""
        worst, column = self.worst_values(rows)
        far = np.flatnonzero((worst > FAR_VALUE) | (distance(rows) > FAR_ROW * self.farthest))
        far = far[np.argsort(-worst[far], kind="stable")]
        return far, column[far]


def distance(rows: Floats) -> Floats:
    """The root mean square of each standardised row. A typical training row has 1."""
    return np.sqrt(row_products(rows, rows) / max(rows.shape[1], 1))

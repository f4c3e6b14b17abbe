"""The leverage of old and new rows in a ridge fit: how unsure it is there, beside the noise."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qiv.common.arrays import Floats
from qiv.forecast.folds import Folds
from qiv.forecast.ridge import Axes, Ridge
from qiv.linear.blocks import row_blocks


@dataclass(frozen=True, eq=False)
class Leverage:
    """Leverage in a ridge fit, for unweighted rows.

    Attributes
    ----------
    ratio, unit : float
        τ, and the scale of the eigenvalues, as in `Ridge`.
    centre, scale : (m,)
        The fit saw a row as ``(row - centre) / scale``.
    own : (n,)
        Each training row's, when its fold was left out.
    """

    ratio: float
    unit: float
    centre: Floats
    scale: Floats
    own: Floats

    @classmethod
    def of(cls, ridge: Ridge, ratio: float, folds: Folds, X: Floats) -> Self:
        """Find it for the fit of `ridge` at τ = `ratio`, whose unweighted rows are X."""
        sample, n = folds.sample, len(X)
        leverage = cls(ratio, ridge.unit, sample.constant**2 @ X, sample.scale, np.zeros(n))
        if sample.effects is not None:
            return leverage
        if ridge.folds is not folds:  # with so many rows, a fold changes little
            return replace(leverage, own=leverage(X, ridge.axes))
        own = ridge.left_out_leverage(ratio).clip(min=0) / (n * sample.constant**2)
        return replace(leverage, own=own)

    def __call__(self, rows: Floats, axes: Axes | None) -> Floats:
        """Return the leverage of new rows. Without `axes`, all count as zero."""
        leverage = np.zeros(len(rows))
        if axes is None:
            return leverage
        for part in row_blocks(len(rows), len(axes.values)):
            leverage[part] = axes.leverage((rows[part] - self.centre) / self.scale, self.ratio)
        return leverage

    def unseen(self) -> Floats:
        """What a value of 1 adds, in each column, to a fit that has seen that column constant."""
        return self.ratio / self.unit / self.scale**2

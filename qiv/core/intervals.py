"""Intervals and p-values, from a one-sided test on each side of an estimate.

A value is rejected when an error as large as its distance from the estimate has a probability below
α / 2. By default that is a tail of t. Selection raises it on the side that faces zero, since a
selector keeps estimates that err away from zero. That side takes the better of two bounds: a
conditional one, from the truncated normal (Lee, Sun, Sun and Taylor), and the false coverage rate's
(Benjamini and Yekutieli).
"""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import special

from qiv.core.linalg import Floats

# The part of the error rate that is spent on the false-coverage bound. The conditional bound gets
# the rest, and alone it is infinitely long on average.
FALSE_COVERAGE_SHARE = 0.2
# Halvings of an end's range. An interpolation in what is left gives about ten digits.
BISECTIONS = 16
# The sign of the estimate's error when the truth lies at the lower end, and at the upper.
SIDES = np.array([[1.0], [-1.0]])


@dataclass(frozen=True)
class SelectionEvent:
    """How the data chose the kept predictors.

    Attributes
    ----------
    sign : (q,)
        The direction in which each estimate was pushed; 0 for a column that the user included.
    rate : float
        The share of the candidates that were chosen.
    margin : (q,) or None
        How far each estimate could move towards zero before its column was dropped, if known.
    """

    sign: Floats
    rate: float
    margin: Floats | None


@dataclass(frozen=True)
class Inference:
    """Estimates with their sampling distribution.

    Attributes
    ----------
    estimate : ndarray of shape (q,)
    covariance : ndarray of shape (q, q)
    dof : ndarray of shape (q,)
        Degrees of freedom of each estimate's t distribution.
    chosen : SelectionEvent or None
        None if the kept set was fixed in advance, or is to be treated so.
    """

    estimate: Floats
    covariance: Floats
    dof: Floats
    chosen: SelectionEvent | None = None

    @property
    def std_error(self) -> Floats:
        """The standard errors."""
        return np.sqrt(self.covariance.diagonal())

    def intervals(self, alpha: float = 0.05, simultaneous: bool = False) -> tuple[Floats, Floats]:
        """Return the lower and upper ends, at level 1 - alpha for each or for all together."""
        alpha = check_alpha(alpha) / (max(len(self.estimate), 1) if simultaneous else 1)
        low, high = self.estimate - SIDES * self._critical_values(alpha) * self.std_error
        return np.minimum(low, self.estimate), np.maximum(high, self.estimate)

    def longest(self, alpha: float) -> Floats:
        """Return how many standard errors the t distribution alone can add to one side."""
        share = np.ones_like(self.dof)
        if self.chosen is not None:
            share = np.where(self.chosen.sign, self.chosen.rate * FALSE_COVERAGE_SHARE, 1)
        return -special.stdtrit(self.dof, alpha / 2 * share)

    def allowance(self, alpha: float) -> Floats:
        """Return the signed length that selection adds to each interval at level 1 - alpha."""
        below, above = self._critical_values(alpha)
        return (below - above) * self.std_error

    def p_values(self, null: Floats | float = 0.0) -> Floats:
        """Return, for each coefficient, the smallest alpha whose interval excludes `null`."""
        t = (self.estimate - null) / self.std_error
        return np.minimum(self._level(np.abs(t), np.where(t < 0, -1.0, 1.0)), 1.0)

    def adjusted_p_values(self) -> Floats:
        """Return Bonferroni's p-values, which go with the simultaneous intervals."""
        return np.minimum(len(self.estimate) * self.p_values(), 1.0)

    def _level(self, t: Floats, side: Floats) -> Floats:
        """Return the α at which an error of t standard errors towards `side` is just rejected."""
        tail = special.stdtr(self.dof, -t)
        if self.chosen is None:
            return 2 * tail
        selected = np.maximum(self._selected_tail(self.chosen, t, tail), tail)
        return 2 * np.where(self.chosen.sign == side, selected, tail)

    def _selected_tail(self, chosen: SelectionEvent, t: Floats, tail: Floats) -> Floats:
        """Bound the probability that a chosen estimate exceeds the truth by t standard errors."""
        if chosen.margin is None:
            return tail / chosen.rate
        selected = special.stdtr(self.dof, chosen.margin / self.std_error - t)
        conditional = np.divide(tail, selected, out=np.ones_like(tail), where=selected > 0)
        return np.minimum(
            conditional / (1 - FALSE_COVERAGE_SHARE), tail / (chosen.rate * FALSE_COVERAGE_SHARE)
        )

    def _critical_values(self, alpha: float) -> Floats:
        """Return the distances (2, q) to the lower and upper ends, in standard errors."""
        if self.chosen is None:
            return np.tile(-special.stdtrit(self.dof, alpha / 2), (2, 1))
        return self._bisect(alpha, *self._bracket(alpha))

    def _bracket(self, alpha: float) -> tuple[Floats, Floats]:
        """Return values that lie well below and well above the critical ones."""
        rate = 1 if self.chosen is None else self.chosen.rate * FALSE_COVERAGE_SHARE
        low = -special.stdtrit(self.dof, 0.9 * alpha)
        high = -special.stdtrit(self.dof, 0.1 * alpha * rate)
        return low, high

    def _bisect(self, alpha: float, low: Floats, high: Floats) -> Floats:
        # On the scale of arcsinh, the heavy tails of few degrees of freedom give a short range.
        low, high = (np.tile(np.arcsinh(end), (2, 1)) for end in (low, high))
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            inside = self._level(np.sinh(middle), SIDES) > alpha
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        near, far = (self._level(np.sinh(end), SIDES) - alpha for end in (low, high))
        step = np.divide(near, near - far, out=np.zeros_like(near), where=near > far)
        return np.sinh(low + step.clip(0, 1) * (high - low))


def check_alpha(alpha: float) -> float:
    """Return alpha as a float, or say why it is no error rate."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}."
        )
    return float(alpha)

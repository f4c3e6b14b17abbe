"""Intervals and p-values, from a one-sided test on each side of an estimate.

A value is rejected when the chance of an error as large as its distance from the estimate is below
that side's share of α. By default the chance is a tail of t and the share is one half. Selection
raises the chance on the side that faces zero, since a selector keeps estimates that err away from
it. That side takes the better of two bounds: a conditional one, from the truncated normal (Lee,
Sun, Sun and Taylor), and the false coverage rate's (Benjamini and Yekutieli). Only models that
qiv 0.2 or earlier stored have mixtures, or a `Hint`. That moves the shares, which gives a FAB
interval (Pratt; Yu and Hoff).
"""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy import special

from qiv.common.arrays import Floats

# The part of the error rate that is spent on the false-coverage bound. The conditional bound gets
# the rest, and alone it is infinitely long on average.
FALSE_COVERAGE_SHARE = 0.2
# The least share of α that a side keeps. At 95% and with many degrees of freedom, a right hint then
# saves up to 14% of the length, and a wrong one adds at most 9%.
LEAST_SHARE = 0.1
# With this slope a logistic curve follows the shares that give the shortest 95% intervals.
LEAN = 6.0
# Halvings of an end's range. An interpolation in what is left gives about ten digits.
BISECTIONS = 16
# The sign of the estimate's error when the truth lies at the lower end, and at the upper.
SIDES = np.array([[1.0], [-1.0]])


@dataclass(frozen=True)
class Chosen:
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
class Hint:
    """A guess at each coefficient, in standard errors of its estimate.

    Attributes
    ----------
    distance : (q,)
        The guess less the estimate.
    precision : (q,)
        One over the guess's variance; 0 if there is no guess.
    slope : (q,)
        The regression of the guess on the estimate, at most 1.
    """

    distance: Floats
    precision: Floats
    slope: Floats


@dataclass(frozen=True)
class Inference:
    """Estimates with their sampling distribution.

    Attributes
    ----------
    estimate : ndarray of shape (q,)
    covariance : ndarray of shape (q, q)
    dof : ndarray of shape (q,)
        Degrees of freedom of each estimate's t distribution.
    chosen : Chosen or None
        None if the kept set was fixed in advance, or is to be treated so.
    hint : Hint or None
        None gives each side half of α.
    shapes : ndarray of shape (3, q, components), or None
        If the error is a mixture of t distributions: their chances, and the centres and spreads of
        the truth around the estimate, in standard errors.
    """

    estimate: Floats
    covariance: Floats
    dof: Floats
    chosen: Chosen | None = None
    hint: Hint | None = None
    shapes: Floats | None = None

    @property
    def std_error(self) -> Floats:
        """The standard errors."""
        return np.sqrt(self.covariance.diagonal())

    def intervals(self, alpha: float = 0.05, simultaneous: bool = False) -> tuple[Floats, Floats]:
        """Return the lower and upper ends, at level 1 - alpha for each or for all together."""
        alpha = check_alpha(alpha) / (max(len(self.estimate), 1) if simultaneous else 1)
        low, high = self.estimate - SIDES * self._reach(alpha) * self.std_error
        return np.minimum(low, self.estimate), np.maximum(high, self.estimate)

    def longest(self, alpha: float) -> Floats:
        """Return how many standard errors the t distribution alone can add to one side."""
        share = np.ones_like(self.dof)
        if self.chosen is not None:
            share = np.where(self.chosen.sign, self.chosen.rate * FALSE_COVERAGE_SHARE, 1)
        return -special.stdtrit(self.dof, alpha / 2 * share)

    def allowance(self, alpha: float) -> Floats:
        """Return the signed length that selection adds to each interval at level 1 - alpha."""
        below, above = replace(self, hint=None, shapes=None)._reach(alpha)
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
        chance = tail if self.shapes is None else self._mixture_tail(self.shapes, t, side)
        if self.chosen is not None:
            # Selection acts on the sampling error, and not on the long tail of a mixture.
            selected = self._selected_tail(self.chosen, t, tail)
            chance = np.where(self.chosen.sign == side, np.maximum(selected, chance), chance)
        if self.hint is None:
            return 2 * chance
        # The hint's distance from the tested value, less its regression on the estimate's error.
        distance = side * self.hint.distance + (1 - self.hint.slope) * t
        lean = special.expit(LEAN * self.hint.precision * distance)
        return chance / (LEAST_SHARE + (1 - 2 * LEAST_SHARE) * lean)

    def _mixture_tail(self, shapes: Floats, t: Floats, side: Floats) -> Floats:
        """Return the chance of an error of at least t standard errors towards `side`."""
        chances, centres, spreads = shapes
        beyond = (t[..., None] + side[..., None] * centres) / spreads
        return (chances * special.stdtr(self.dof[:, None], -beyond)).sum(axis=-1)

    def _selected_tail(self, chosen: Chosen, t: Floats, tail: Floats) -> Floats:
        """Bound the chance that a chosen estimate exceeds the truth by t standard errors."""
        if chosen.margin is None:
            return tail / chosen.rate
        selected = special.stdtr(self.dof, chosen.margin / self.std_error - t)
        conditional = np.divide(tail, selected, out=np.ones_like(tail), where=selected > 0)
        return np.minimum(
            conditional / (1 - FALSE_COVERAGE_SHARE), tail / (chosen.rate * FALSE_COVERAGE_SHARE)
        )

    def _reach(self, alpha: float) -> Floats:
        """Return the distances (2, q) to the lower and upper ends, in standard errors."""
        if self.chosen is None and self.hint is None and self.shapes is None:
            return np.tile(-special.stdtrit(self.dof, alpha / 2), (2, 1))
        rate = 1 if self.chosen is None else self.chosen.rate * FALSE_COVERAGE_SHARE
        # On this scale the heavy tails of few degrees of freedom still give a short range.
        low, high = (
            -special.stdtrit(self.dof, alpha * share)
            for share in (1 - LEAST_SHARE, LEAST_SHARE * rate)
        )
        if self.shapes is not None:
            farthest = (abs(self.shapes[1]) + self.shapes[2] * high[:, None]).max(axis=1)
            low, high = -np.ones_like(low), np.maximum(high, farthest)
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

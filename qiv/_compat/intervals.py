"""The intervals that qiv 0.1 and 0.2 stored: posterior mixtures, and FAB intervals.

A `Hint` moves each side's share of α, which gives a FAB interval (Pratt; Yu and Hoff).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from qiv.core.intervals import Inference
from qiv.core.linalg import Floats

# The least share of α that a side keeps. At 95% and with many degrees of freedom, a right hint then
# saves up to 14% of the length, and a wrong one adds at most 9%.
LEAST_SHARE = 0.1
# With this slope a logistic curve follows the shares that give the shortest 95% intervals.
LEAN = 6.0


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
class MixtureInference(Inference):
    """An `Inference` with two more fields.

    Attributes
    ----------
    hint : Hint or None
        None gives each side half of α.
    shapes : ndarray of shape (3, q, components), or None
        If the error is a mixture of t distributions: their probabilities, and the centres and
        spreads of the truth around the estimate, in standard errors.
    """

    hint: Hint | None = None
    shapes: Floats | None = None

    def allowance(self, alpha: float) -> Floats:
        return Inference(self.estimate, self.covariance, self.dof, self.chosen).allowance(alpha)

    def _level(self, t: Floats, side: Floats) -> Floats:
        tail = special.stdtr(self.dof, -t)
        probability = tail if self.shapes is None else self._mixture_tail(self.shapes, t, side)
        if self.chosen is not None:
            # Selection acts on the sampling error, and not on the long tail of a mixture.
            selected = np.maximum(self._selected_tail(self.chosen, t, tail), probability)
            probability = np.where(self.chosen.sign == side, selected, probability)
        if self.hint is None:
            return 2 * probability
        # The hint's distance from the tested value, less its regression on the estimate's error.
        distance = side * self.hint.distance + (1 - self.hint.slope) * t
        lean = special.expit(LEAN * self.hint.precision * distance)
        return probability / (LEAST_SHARE + (1 - 2 * LEAST_SHARE) * lean)

    def _mixture_tail(self, shapes: Floats, t: Floats, side: Floats) -> Floats:
        """Return the probability of an error of at least t standard errors towards `side`."""
        probabilities, centres, spreads = shapes
        beyond = (t[..., None] + side[..., None] * centres) / spreads
        return (probabilities * special.stdtr(self.dof[:, None], -beyond)).sum(axis=-1)

    def _critical_values(self, alpha: float) -> Floats:
        if self.hint is None and self.shapes is None:
            return super()._critical_values(alpha)
        low, high = self._bracket(alpha)
        if self.shapes is not None:
            _, centres, spreads = self.shapes
            farthest = (abs(centres) + spreads * high[:, None]).max(axis=1)
            low, high = -np.ones_like(low), np.maximum(high, farthest)
        return self._bisect(alpha, low, high)

"""Conformal prediction intervals, from each training row's out-of-sample error.

How large a row's error is expected to be, which scales its conformal interval.

This is Lei and others' locally weighted conformal inference. The scale is log-linear in three
traits of a row: log √(1 + leverage), log √(1 + distance²), and the prediction.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, special

from qiv.core.linalg import Floats

# What the slopes are pulled towards, and how far they may be expected to stray. Least squares with
# one noise variance has (1, 0, 0). The prediction is counted in its standard deviations.
PRIOR_SLOPES = np.array([1.0, 0.0, 0.0])
PRIOR_SPREADS = np.array([0.3, 0.7, 0.2])


class Forecast(ABC):
    """The prediction (3.3), on standardised columns."""

    @property
    @abstractmethod
    def errors(self) -> Floats:
        """The error of each training row when it is left out."""

    @abstractmethod
    def predict(self, columns: Floats) -> Floats:
        """Predict the response."""

    @property
    def residuals(self) -> Floats:
        """By default `errors`: with more columns than rows, in-sample residuals show nothing."""
        return self.errors

    def interval(self, columns: Floats, alpha: float) -> Floats:
        """Return the lower and upper ends (rows, 2) for new responses."""
        return self.predict(columns)[:, None] + half_width(self.errors, alpha) * np.array([-1, 1])


def half_width(errors: Floats, alpha: float, weights: Floats | None = None) -> float:
    """Return the conformal quantile of the absolute out-of-sample errors.

    With sampling `weights` it is that of the population, and the new row counts as the typical
    weight of a row from there. With too few rows for the quantile to exist, the errors are taken to
    be normal.
    """
    n, order = len(errors), np.argsort(np.abs(errors))
    sizes, weights = np.abs(errors[order]), np.ones(n) if weights is None else weights[order]
    rank = (1 - alpha) * (weights.sum() + np.average(weights, weights=weights))
    if rank <= weights.sum():
        return float(np.interp(rank, weights.cumsum(), sizes))
    spread = np.sqrt(np.average(sizes**2, weights=weights))
    return max(sizes[-1], -special.stdtrit(n - 1, alpha / 2) * spread)


@dataclass(frozen=True, eq=False)
class Spread:
    """`slopes` on the traits, which count only between the training rows' `low` and `high`."""

    slopes: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, traits: Floats, errors: Floats) -> Self:
        """Fit the scale of a Laplace distribution to the errors. Distance cannot lower it."""
        centred = traits - traits.mean(axis=0)
        unit = np.array([1, 1, centred[:, 2].std() or 1])
        centred /= unit
        sizes = np.abs(errors) / (np.abs(errors).mean() or 1) + 1e-9

        def loss(slopes: Floats) -> tuple[float, Floats]:
            relative = sizes * np.exp(-centred @ slopes)
            strays = (slopes - PRIOR_SLOPES) / PRIOR_SPREADS
            value = np.log(relative.mean()) + strays @ strays / (2 * len(sizes))
            return value, strays / PRIOR_SPREADS / len(sizes) - relative @ centred / relative.sum()

        bounds = [(0, 2), (0, 2), (-1, 1)]
        found = optimize.minimize(loss, PRIOR_SLOPES, jac=True, bounds=bounds, tol=1e-12)
        return cls(found.x / unit, traits.min(axis=0), traits.max(axis=0))

    def __call__(self, traits: Floats) -> Floats:
        """Return the scales. Past the farthest training row they grow in proportion to distance."""
        beyond = (traits - self.high)[:, :2].max(axis=1).clip(min=0)
        return np.exp((traits.clip(self.low, self.high) - self.low) @ self.slopes + beyond)


def row_traits(leverage: Floats, distance: Floats, prediction: Floats) -> Floats:
    """Return the traits (rows, 3)."""
    return np.column_stack([np.log1p(leverage) / 2, np.log1p(distance**2) / 2, prediction])

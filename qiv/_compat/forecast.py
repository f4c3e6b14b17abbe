"""Predictors that an earlier version had fitted before they were pickled. They keep their rules."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiv.core.linalg import Floats, Positions, row_products
from qiv.forecast.conformal import Forecast, ScaleFeatures
from qiv.forecast.far_rows import distance
from qiv.forecast.folds import Folds
from qiv.forecast.ridge import Leverage, Ridge
from qiv.forecast.stack import prepare_features
from qiv.forecast.stacked import StackedForecast
from qiv.inputs.design import Design

# The linear parts of formats 2 and 3 approach this many ranges past the training data.
REACH = 4.0


@dataclass(frozen=True)
class Predictor:
    """A linear predictor on standardised columns.

    Attributes
    ----------
    intercept : float
    coef : (m,)
    errors : (n,)
        Each training row's error when it was left out.
    weights : dict
        The share of "lasso", "ridge" and "mixed" in the average.
    """

    intercept: float
    coef: Floats
    errors: Floats
    weights: dict[str, float]


@dataclass(frozen=True)
class AveragedForecast(Forecast):
    """Format 1, with intervals of one width. Without a `predictor`, it is replaced on loading."""

    design: Design
    kept: Positions
    seed: int
    predictor: Predictor | None = None

    @property
    def errors(self) -> Floats:
        assert self.predictor is not None
        return self.predictor.errors

    def predict(self, columns: Floats) -> Floats:
        assert self.predictor is not None
        return self.predictor.intercept + columns @ self.predictor.coef


@dataclass(frozen=True, eq=False)
class DampedForecast(StackedForecast):
    """The stack of formats 2 and 3, with their rules for far rows.

    The kernel part loses weight where its predictive variance, over the noise's, exceeds
    `usual_variance`.
    """

    kernel_leverage: Leverage
    usual_variance: float

    def _damped(self, rows: Floats) -> Floats:
        low, high = self.extent.low, self.extent.high
        excess = self.extent.excess(rows)
        near = rows.clip(low, high) + (high - low) * excess / np.sqrt(1 + (excess / REACH) ** 2)
        line = self.stack.linear(rows)
        return self.stack.linear(near).clip(np.minimum(line, 0), np.maximum(line, 0))

    def _average(self, rows: Floats) -> Floats:
        linear = self._damped(rows)
        if not (weight := self.stack.weights["kernel"]):
            return linear
        features = self.stack.kernel.features(rows)
        ridge = self._kernel_ridge
        leverage = self.kernel_leverage(features, None if self.sample.effects else ridge.axes)
        unspanned = (1 - row_products(features, features)).clip(min=0)
        variance = 1 + leverage + unspanned * self.kernel_leverage.ratio / ridge.unit
        trusted = weight / np.maximum(variance / self.usual_variance, 1)
        return linear + trusted / (1 - weight + trusted) * (self.stack.curved(rows) - linear)

    @cached_property
    def _kernel_ridge(self) -> Ridge:
        features = prepare_features(
            self.stack.kernel.training_features(), self.design.y, self.sample
        )
        return Ridge(Folds(features, self.stack.fold, self.sample.dof).compressed())

    def _widening(self, columns: Floats, from_columns: Floats) -> Floats:
        return np.abs(self.stack.linear(columns) - self._damped(columns))

    def _scales(self, columns: Floats, predicted: Floats) -> Floats:
        """Past the farthest training row, the scale grows in proportion to distance."""
        new, seen = self._features(columns, predicted), self._training_features
        terms, seen_terms = new.regressors(seen), seen.regressors(seen)
        within = terms.clip(seen_terms.min(axis=0), seen_terms.max(axis=0))
        beyond = (terms - within).max(axis=1).clip(min=0)
        return np.exp(within @ self._scale_model.slopes + beyond)

    @cached_property
    def _training_features(self) -> ScaleFeatures:
        """A column in which one row differs from all others does not count for that row."""
        n, m = self.design.X.shape
        lone = np.maximum(self.extent.high, -self.extent.low) ** 2 > (n - 1) * (1 - 1e-9)
        lone_squares = np.where(self.design.X[:, lone] ** 2 > 1, n - 1.0, 0)
        squares = distance(self.design.X) ** 2 - lone_squares.sum(axis=1) / m
        leverage = self.stack.leverage
        own = leverage.own
        if self._axes:
            prior_variances = leverage.ratio / self._axes.unit / leverage.scale[lone] ** 2
            own = (own - lone_squares @ prior_variances * (n / (n - 1)) ** 2).clip(min=0)
        return ScaleFeatures(own, np.sqrt(squares.clip(min=0)), self.design.y - self.errors)

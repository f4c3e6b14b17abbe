"""The default prediction of new rows, with fixed effects, and its intervals.

One rule serves far rows: stay near the training data, and let the interval reach the straight line.
The parts and the scale model see each value at most `REACH` of its column's ranges outside. No part
leaves the responses' range further than the line does. The line may go on all the same, so the
interval widens by the distance to it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiv.core.linalg import Floats, Positions, row_blocks
from qiv.core.sample import Sample
from qiv.core.threads import scipy_threads
from qiv.forecast.conformal import Forecast, ScaleFeatures, ScaleModel, half_width
from qiv.forecast.far_rows import FAR_VALUE, LARGEST, Extent, distance
from qiv.forecast.folds import Folds
from qiv.forecast.ridge import Axes, Ridge
from qiv.forecast.stack import Stack, fit_stack
from qiv.inputs.design import Design

# The errors also chose the penalties, the weights and the scale, which makes them too small. As in
# Akaike's final prediction error, they are raised as if for this many parameters.
TUNED = 5

Levels = tuple[Positions, ...]  # for each absorbed factor, the rows' codes; -1 for a new level


@dataclass(frozen=True, eq=False)
class StackedForecast(Forecast):
    """The default predictor. It costs more than the estimates, so it is fitted on first use.

    `sample` is the design's, with the eigendecomposition that the fit may already have made.
    """

    design: Design
    sample: Sample
    kept: Positions
    seed: int

    @cached_property
    @scipy_threads()
    def stack(self) -> Stack:
        design = self.design
        fixed = design.include if design.keep is None else self.kept
        selected = len(self.kept) - len(fixed)
        rng = np.random.default_rng(self.seed)
        return fit_stack(design.X, design.y, self.sample, fixed, selected, rng)

    @cached_property
    def errors(self) -> Floats:
        """With fixed effects, these are the errors for a level that the fit has seen."""
        effects = self.sample.effects
        return self.stack.errors / (1 if effects is None else effects.diagonal.clip(min=1e-8))

    @cached_property
    def extent(self) -> Extent:
        """Where the training rows lie."""
        return Extent.of(self.design.X)

    def predict(self, columns: Floats, levels: Levels = ()) -> Floats:
        return self._from_columns(columns) + self._from_levels(levels)

    def interval(self, columns: Floats, alpha: float, levels: Levels = ()) -> Floats:
        columns = columns.clip(-LARGEST, LARGEST)
        from_columns = self._from_columns(columns)
        predicted = from_columns + self._from_levels(levels)
        half = self._quantiles(alpha, levels) * self._scales(columns, predicted)
        half += self._widening(columns, from_columns)
        return np.column_stack([predicted - half, predicted + half])

    def _from_columns(self, columns: Floats) -> Floats:
        """The prediction without the intercept and the fixed effects."""
        predicted = np.empty(len(columns))
        for part in row_blocks(len(columns), max(self.stack.kernel.points.shape)):
            predicted[part] = self._average(columns[part].clip(-LARGEST, LARGEST))
        return predicted

    def _average(self, rows: Floats) -> Floats:
        """Average the parts, each held between the training responses and the line.

        A kernel fit can overshoot. So can a linear one at a clipped row, if its columns are
        collinear and their large coefficients no longer cancel.
        """
        stack = self.stack
        line = stack.linear(rows)
        low = np.minimum(line, self._responses.min())
        high = np.maximum(line, self._responses.max())
        near = self.extent.damp(rows)
        linear = stack.linear(near).clip(low, high)
        if not (weight := stack.weights["kernel"]):
            return linear
        return (1 - weight) * linear + weight * stack.curved(near).clip(low, high)

    @cached_property
    def _responses(self) -> Floats:
        """The training responses without the intercept and the fixed effects."""
        return self.design.y - self._from_levels(self.design.absorb)

    def _widening(self, columns: Floats, from_columns: Floats) -> Floats:
        """The distance to the straight line: none of it within the range, all for a far value."""
        excess, _ = self.extent.worst_values(columns)
        share = np.minimum(excess / FAR_VALUE, 1)
        return share * np.abs(self.stack.linear(columns) - from_columns)

    def _from_levels(self, levels: Levels) -> Floats | float:
        """The intercept and the fixed effects. A new level gets the average effect, which is 0."""
        intercept = self.sample.constant**2 @ (self.design.y - self.stack.fitted)
        pairs = zip(levels, self._level_effects, strict=True)
        return intercept + sum(np.where(codes < 0, 0, effects[codes]) for codes, effects in pairs)

    @cached_property
    def _level_effects(self) -> list[Floats]:
        """The effects of each absorbed factor's levels."""
        effects = self.sample.effects
        return [] if effects is None else effects.estimate(self.design.y - self.stack.fitted)

    def _quantiles(self, alpha: float, levels: Levels) -> Floats | float:
        """Each row's conformal quantile. A row of a new level also misses by its level's effect."""
        if not levels:
            return self._quantile(self.errors, alpha)
        is_new = np.column_stack(levels) < 0
        factors = zip(self.design.absorb, self._level_effects, strict=True)
        row_effects = np.array([effects[codes] for codes, effects in factors])
        quantiles = np.empty(len(is_new))
        for pattern in np.unique(is_new, axis=0):
            errors = self.errors + row_effects[pattern].sum(axis=0)
            quantiles[(is_new == pattern).all(axis=1)] = self._quantile(errors, alpha)
        return quantiles

    def _quantile(self, errors: Floats, alpha: float) -> float:
        scaled = errors / self._scale_model(self._training_features)
        return half_width(scaled, alpha, self.design.weights) * (1 + TUNED / len(errors))

    def _scales(self, columns: Floats, predicted: Floats) -> Floats:
        return self._scale_model(self._features(self.extent.damp(columns), predicted))

    def _features(self, rows: Floats, predicted: Floats) -> ScaleFeatures:
        return ScaleFeatures(self.stack.leverage(rows, self._axes), distance(rows), predicted)

    @cached_property
    def _training_features(self) -> ScaleFeatures:
        """Those of each training row when it is left out."""
        predicted = self.design.y - self.errors
        return ScaleFeatures(self.stack.leverage.own, distance(self.design.X), predicted)

    @cached_property
    def _scale_model(self) -> ScaleModel:
        return ScaleModel.fit(self._training_features, self.errors)

    @cached_property
    @scipy_threads()
    def _axes(self) -> Axes | None:
        """None with fixed effects, where a new row's leverage would need its level's mean row."""
        if self.sample.effects is not None:
            return None
        if self.stack.axes is not None:
            return self.stack.axes
        return Ridge(Folds(self.sample, self.stack.fold, self.sample.dof).compressed()).axes

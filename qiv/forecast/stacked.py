"""The default prediction of new rows, with fixed effects, and its intervals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiv.core.linalg import Floats, Positions, row_blocks
from qiv.core.sample import Sample
from qiv.core.threads import scipy_threads
from qiv.forecast.conformal import Forecast, Spread, half_width, row_traits
from qiv.forecast.far_rows import LARGEST, Extent, distance
from qiv.forecast.stack import Decompositions, Stack, fit_stack
from qiv.inputs.design import Design

# The errors also chose the penalties, the weights and the scale, which makes them too small. As in
# Akaike's final prediction error, they are raised as if for this many parameters.
TUNED = 5

Levels = tuple[Positions, ...]  # for each absorbed factor, the rows' codes; -1 for a new level


@dataclass(frozen=True, eq=False)
class StackedForecast(Forecast):
    """The blanket's predictor. It costs more than the estimates, so it is built on first use.

    `sample` is the design's, with the eigendecomposition that the fit may already have made.
    """

    design: Design
    sample: Sample
    kept: Positions
    seed: int

    @cached_property
    @scipy_threads()
    def stack(self) -> Stack:
        design, rng = self.design, np.random.default_rng(self.seed)
        fixed = design.include if design.keep is None else self.kept
        selected = len(self.kept) - len(fixed)
        stack, decompositions = fit_stack(design.X, design.y, self.sample, fixed, selected, rng)
        vars(self)["_decompositions"] = decompositions
        return stack

    @cached_property
    @scipy_threads()
    def _decompositions(self) -> Decompositions:
        """Fitting the `stack` leaves them here, but a pickle does not hold them."""
        return self.stack.decompose(self.design.y, self.sample)

    @cached_property
    def errors(self) -> Floats:
        """With fixed effects, these are the errors for a level that the fit has seen."""
        effects = self.sample.effects
        return self.stack.errors / (1 if effects is None else effects.diagonal.clip(min=1e-8))

    def predict(self, columns: Floats, levels: Levels = ()) -> Floats:
        return self._from_columns(columns)[0] + self._from_levels(levels)

    def interval(self, columns: Floats, alpha: float, levels: Levels = ()) -> Floats:
        """Scale a conformal quantile by each row's `Spread`, and add what damping took away."""
        predicted, damped = self._from_columns(columns)
        predicted += self._from_levels(levels)
        spread, own = self._spread
        columns = columns.clip(-LARGEST, LARGEST)
        leverage = self.stack.leverage(columns, self._decompositions.linear)
        scales = spread(row_traits(leverage, distance(columns), predicted))
        unseen = np.array([codes < 0 for codes in levels]).reshape(len(levels), len(columns)).T
        for pattern in np.unique(unseen, axis=0) if levels else unseen[:1]:
            # A row of a new level also misses by that level's effect.
            pairs = zip(pattern, self.design.absorb, self._effects[1], strict=True)
            errors = self.errors + sum(effects[codes] for new, codes, effects in pairs if new)
            quantile = half_width(errors / own, alpha, self.design.weights)
            quantile *= 1 + TUNED / len(errors)
            scales[(unseen == pattern).all(axis=1)] *= quantile
        return predicted[:, None] + np.outer(scales + np.abs(damped), [-1, 1])

    @cached_property
    def extent(self) -> Extent:
        """Where the training rows lie."""
        return Extent.of(self.design.X)

    def _from_columns(self, columns: Floats) -> tuple[Floats, Floats]:
        """Return the prediction before fixed effects, and what damping far values took from it."""
        stack, (predicted, damped) = self.stack, np.empty((2, len(columns)))
        for part in row_blocks(len(columns), max(stack.kernel.points.shape)):
            rows, mean = columns[part].clip(-LARGEST, LARGEST), stack.leverage.centre @ stack.coef
            plain = rows @ stack.coef - mean
            # Among collinear columns damping could spoil a cancellation, so it may only shrink.
            linear = self.extent.damp(rows) @ stack.coef - mean
            linear = linear.clip(plain.clip(max=0), plain.clip(min=0))
            predicted[part] = stack.combine(rows, linear, self._decompositions.curved)
            damped[part] = plain - linear
        return predicted + self._effects[0], damped

    def _from_levels(self, levels: Levels) -> Floats | int:
        pairs = zip(levels, self._effects[1], strict=True)
        return sum(np.where(codes < 0, 0, effects[codes]) for codes, effects in pairs)

    @cached_property
    def _effects(self) -> tuple[float, list[Floats]]:
        """The intercept, and the effects of each absorbed factor, which have mean zero."""
        left, effects = self.design.y - self.stack.fitted, self.sample.effects
        intercept = float(self.sample.constant**2 @ left)
        return intercept, [] if effects is None else effects.estimate(left)

    @cached_property
    def _spread(self) -> tuple[Spread, Floats]:
        """The model of the errors' scale, and its values on the training rows."""
        X, stack, n = self.design.X, self.stack, len(self.design.y)
        # A column in which one row differs from all others would be dropped without that row. A new
        # row shows nothing in a dropped column, so this row must not either.
        lone = np.maximum(self.extent.high, -self.extent.low) ** 2 > (n - 1) * (1 - 1e-9)
        own = (X[:, lone] ** 2 > 1) * (n - 1.0)
        squares = distance(X) ** 2 - own.sum(axis=1) / X.shape[1]
        unseen = own @ stack.leverage.unseen()[lone] * (n / (n - 1)) ** 2
        leverage = (stack.leverage.own - unseen).clip(min=0)
        traits = row_traits(leverage, np.sqrt(squares.clip(min=0)), self.design.y - self.errors)
        spread = Spread.of(traits, self.errors)
        return spread, spread(traits)

"""A predictor that qiv 0.1.0 had fitted before it was pickled. Its intervals have one width."""

from dataclasses import dataclass

from qiv.core.linalg import Floats, Positions
from qiv.forecast.conformal import Forecast
from qiv.inputs.design import Design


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
    """Evaluates its `predictor`. A model that was pickled without one gets a `StackedForecast`."""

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

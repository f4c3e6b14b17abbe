"""The default predictor: a stack of linear and curved fits, with conformal intervals."""

from qiv.forecast.far_rows import Extent
from qiv.forecast.stacked import StackedForecast

__all__ = ["Extent", "StackedForecast"]

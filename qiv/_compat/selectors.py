"""Keep scikit-learn's RFE and SelectFromModel working with their default arguments."""

import sys
from typing import Any

from qiv.core.linalg import Floats


class HiddenFromSelectors:
    """`coef_`, which has an entry for each kept predictor and not for each column of X.

    RFE and SelectFromModel take any attribute of this name for one by column, and prefer it to
    `feature_importances_`. They would keep the wrong columns, so from them alone it is hidden.
    Nothing but the caller's frame tells who asks.
    """

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        asker = sys._getframe(1).f_globals.get("__name__", "")
        if model is None or "coef_" not in vars(model):
            raise AttributeError("A model has no coef_ until it is fitted.")
        if asker.startswith("sklearn.feature_selection."):
            raise AttributeError("coef_ is not by column. Use feature_importances_.")
        return vars(model)["coef_"]

    def __set__(self, model: Any, value: Floats) -> None:
        vars(model)["coef_"] = value

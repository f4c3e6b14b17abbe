"""Each method's estimate and 95% interval for one draw."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.ratios.designs import Draw
from qiv.generalised import GeneralisedRegressor

# The peer's lassos choose among so many penalties by three folds, to keep its time within reach.
PENALTIES, FOLDS = 10, 3


def ours(draw: Draw, family: str, seed: int, **options: Any) -> tuple[float, ...]:
    """qiv with its defaults, which include the check for curves."""
    model = GeneralisedRegressor([0], family, **options).fit(draw.X, draw.y, **draw.given)
    return tuple(model.summary().iloc[0][["estimate", "ci_low", "ci_high"]])


def doubleml(draw: Draw, family: str, seed: int) -> tuple[float, ...]:
    """DoubleML's logistic partially linear model, with cross-validated lassos and its own folds."""
    import doubleml as dml
    from sklearn.linear_model import LassoCV, LogisticRegressionCV

    np.random.seed(seed)  # noqa: NPY002
    d = draw.X[:, 0]
    lasso = LassoCV(alphas=PENALTIES, eps=0.03, cv=FOLDS)
    logistic = LogisticRegressionCV(
        Cs=np.geomspace(0.02, 1, PENALTIES),
        cv=FOLDS,
        penalty="l1",
        solver="liblinear",
        scoring="neg_log_loss",
        intercept_scaling=10,
    )
    data = dml.DoubleMLData.from_arrays(draw.X[:, 1:], draw.y, d)
    for_treatment = logistic if np.isin(d, (0, 1)).all() else lasso
    model = dml.DoubleMLLPLR(data, logistic, lasso, for_treatment).fit()
    return model.coef[0], *model.confint().iloc[0]


METHODS: dict[str, Callable[[Draw, str, int], tuple[float, ...]]] = {
    "qiv": ours,
    "likelihood": partial(ours, instrument="ols"),
    "DoubleML": doubleml,
}

"""Each method's estimates on one case, as rows with their errors, widths and CPU times."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.curves.designs import Case
from qiv import QIVRegressor

Row = dict[str, Any]
ESTIMANDS = ("all", "treated")
# LightGBM as it comes, and with smaller and slower trees, which suit few rows better.
BOOSTING: dict[str, dict[str, Any]] = {
    "DoubleML": {},
    "DoubleML, small trees": {"num_leaves": 8, "learning_rate": 0.05},
}


def _row(estimand: str, truth: float, found: Any, start: float, **more: Any) -> Row:
    estimate, low, high = found
    scores = {"error": estimate - truth, "covered": low <= truth <= high, "width": high - low}
    return {"estimand": estimand, **scores, "seconds": time.process_time() - start, **more}


def coefficient(case: Case, seed: int, curves: bool | str) -> list[Row]:
    """qiv's coefficient, and whether it warned of curves."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = QIVRegressor(keep=[0], curves=curves).fit(case.X, case.y, **case.given)
    found = model.summary().iloc[0][["estimate", "ci_low", "ci_high"]]
    warned = any("curves=True" in text for text in model.warnings_)
    return [_row("coefficient", case.truth[0], found, start, warned=warned)]


def averages(case: Case, seed: int) -> list[Row]:
    """qiv's two average effects. The time runs on from the fit, so the second row has the total."""
    start, rows = time.process_time(), []
    with warnings.catch_warnings(action="ignore"):
        model = QIVRegressor(keep=[0]).fit(case.X, case.y, **case.given)
        for on, truth in zip(ESTIMANDS, case.truth, strict=True):
            table = model.average_effect(on)
            found = table.iloc[0][["estimate", "ci_low", "ci_high"]]
            rows.append(_row(on, truth, found, start, warned=bool(table.attrs["warnings"])))
    return rows


def doubleml(case: Case, seed: int, settings: dict[str, Any], average: bool) -> list[Row]:
    """DoubleMLPLR, or DoubleMLIRM, whose second effect reuses the first one's learners."""
    import doubleml as dml
    from lightgbm import LGBMClassifier, LGBMRegressor

    np.random.seed(seed)  # noqa: NPY002
    start, d = time.process_time(), case.X[:, 0]
    data = dml.DoubleMLData.from_arrays(case.X[:, 1:], case.y, d)
    settings = settings | {"verbose": -1, "n_jobs": 1}
    for_treatment = LGBMClassifier if np.isin(d, (0, 1)).all() else LGBMRegressor
    learners = LGBMRegressor(**settings), for_treatment(**settings)

    def row(estimand: str, truth: float, model: Any) -> Row:
        return _row(estimand, truth, (model.coef[0], *model.confint().iloc[0]), start)

    with warnings.catch_warnings(action="ignore"):
        if not average:
            return [row("coefficient", case.truth[0], dml.DoubleMLPLR(data, *learners).fit())]
        model = dml.DoubleMLIRM(data, *learners).fit()
        first = row("all", case.truth[0], model)
        learnt = {"d": {name: values[:, :, 0] for name, values in model.predictions.items()}}
        model = dml.DoubleMLIRM(data, *learners, score="ATTE").fit(external_predictions=learnt)
        return [first, row("treated", case.truth[1], model)]


METHODS: dict[str, Callable[[Case, int], list[Row]]] = {
    "linear": partial(coefficient, curves=False),
    "default": partial(coefficient, curves="check"),
    "curves": partial(coefficient, curves=True),
    "average_effect": averages,
    **{name: partial(doubleml, settings=own, average=False) for name, own in BOOSTING.items()},
    **{f"{n} IRM": partial(doubleml, settings=own, average=True) for n, own in BOOSTING.items()},
}

"""Open a model in format 1 or 2, which qiv 0.1.0 and 0.2.0 pickled as objects of their classes.

Such an object arrives with its stored attributes, whatever fields its class has now.
"""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from qiv.common.arrays import Floats, Positions
from qiv.forecast import StackedForecast
from qiv.forecast.average import FOLDS
from qiv.forecast.kernel import Kernel
from qiv.linear.sample import Sample, prepare
from qiv.model import correction, pipeline, words
from qiv.model.discoveries import Contenders
from qiv.model.options import read_options
from qiv.model.result import Result
from qiv.partially_linear.smoothers import LinearSmoother
from qiv.released.prediction import AveragedForecast

__all__ = ["AveragedForecast", "Correction", "ReselectedForecast", "migrate"]


class Correction(SimpleNamespace):
    """Receives the stored fields of the class with this name."""


class ReselectedForecast(SimpleNamespace):
    """Receives the stored fields of the class with this name."""


class FormedSmoother(LinearSmoother):
    """A linear smoother of format 1, which holds `left` and `right` but not the V behind them."""


class ReleasedResult(Result):
    """A result of format 1, whose path must be that of the selection that it holds."""

    def _selected_on(self) -> Sample:
        return prepare(self.design.X, self.design.y)  # without weights or clusters


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    """Give a model's objects the fields that format 3 stores. What else they hold is ignored."""
    state = _gather(state)
    if "_fit" not in state:
        return state
    result = state["_fit"]
    forecast = result.forecast
    if isinstance(forecast, AveragedForecast) and forecast.predictor is None:
        fresh = StackedForecast(result.design, result.weighted, result.kept, forecast.seed)
        vars(result)["forecast"] = fresh
    if paper := result.correction.paper:
        linear = getattr(paper.fit._smoother, "trend", paper.fit._smoother)
        if isinstance(linear, LinearSmoother) and "_V" not in vars(linear):
            linear.__class__ = FormedSmoother
    if "stack" in vars(forecast):
        _complete_stack(forecast.stack, result.design.X)
    if search := vars(result).get("search"):
        vars(search)["candidates"] = Contenders.among(search.candidates, search.posterior)
    return state


def _complete_stack(stack: Any, X: Floats) -> None:
    for leverage in (stack.leverage, stack.kernel_leverage):
        vars(leverage)["unit"] = leverage.ridge.unit
    # Only rounding depends on the folds, once the stack is fitted.
    vars(stack)["fold"] = np.arange(len(X)) % FOLDS
    vars(stack.kernel)["landmarks"] = _landmarks(stack.kernel, X)


def _landmarks(kernel: Kernel, X: Floats) -> Positions:
    """Find the rows behind the kernel's points. Bending is exact arithmetic on any machine."""
    rows: dict[bytes, list[int]] = {}
    for position, row in enumerate(kernel.bent(X)):
        rows.setdefault(row.tobytes(), []).append(position)
    return np.array([rows[point.tobytes()].pop() for point in kernel.points], dtype=np.intp)


def _gather(state: dict[str, Any]) -> dict[str, Any]:
    """Gather the private attributes of a fitted model in format 1 into a `Result`."""
    if "_design" not in state:
        return state
    design, kept, old = state.pop("_design"), state.pop("_kept"), state.pop("_correction")
    forecast, robust = old.forecast, state.pop("_robust")
    # The parameters may have been set anew since the fit, so what the fit stored comes first.
    parameters = state | vars(getattr(forecast, "template", SimpleNamespace()))
    parameters["random_state"] = getattr(forecast, "seed", 0)
    options = replace(read_options(parameters, clustered=False), robust=robust)
    if isinstance(forecast, ReselectedForecast):
        forecast = pipeline.ReselectedForecast(forecast.instrument, forecast.fit, design, options)
        if hasattr(old.forecast, "errors"):
            vars(forecast)["errors"] = old.forecast.errors
    state["_fit"] = ReleasedResult(
        design=design,
        options=options,
        weighted=design.sample(old.noise_variance),
        selection=state["selection_"],
        kept=kept,
        correction=correction.Correction(
            *(old.estimates, old.level, old.added, old.noise_variance, old.blanket),
            paper=None if old.blanket else forecast,
            instrument_values=old.instrument_values,
        ),
        refit=state.pop("_refit"),
        inference=state.pop("_inference"),
        plain=state.pop("_plain"),
        forecast=forecast,
        words=words.Words(
            guarantee=state["guarantee_"],
            bias_guarantee=words.bias_test_guarantee(state.pop("_status")),
            instruments=old.instruments,
            guarantees=[state.pop("_short_guarantee")] * len(kept),
            notes=tuple(state["notes_"]),
            warnings=tuple(state["warnings_"]),
        ),
    )
    return state

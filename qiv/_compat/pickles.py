"""Open a model in an earlier format.

Formats 1 and 2, of qiv 0.1.0 and 0.2.0, hold objects of their own classes. Such an object arrives
with its stored attributes, whatever fields its class has now. In formats 2 and 3 the result is
split into a result, a correction and a blanket fit.
"""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from qiv import pipeline
from qiv._compat.blanket import with_controls
from qiv._compat.forecast import DampedForecast
from qiv._compat.storage import KIND
from qiv.core.linalg import Floats, Positions
from qiv.core.sample import Sample, prepare
from qiv.discovery.findings import Contenders
from qiv.forecast import StackedForecast
from qiv.forecast.conformal import Forecast
from qiv.forecast.kernel import Kernel
from qiv.forecast.stack import FOLDS, Stack
from qiv.inputs.design import Design
from qiv.inputs.options import read_options
from qiv.outputs import messages
from qiv.paper.correction import PaperForecast
from qiv.paper.smoothers import LinearSmoother
from qiv.result import Messages, Result

# The answers that a result kept, with their names now.
ANSWERS = {"search": "discoveries", "bias_test": "bias_test", "selection_path": "selection_path"}


class Stored(SimpleNamespace):
    """Receives the attributes of an object whose class is gone."""


class StoredReselection(Stored):
    """Receives those of a `ReselectedForecast` in format 1."""


class FormedSmoother(LinearSmoother):
    """A linear smoother of format 1, which holds `left` and `right` but not the V behind them."""


class ReleasedResult(Result):
    """A result of format 1, whose path must be that of the selection that it holds."""

    def _selected_on(self) -> Sample:
        return prepare(self.design.X, self.design.y)  # without weights or clusters


def migrate(state: dict[str, Any], numbered: bool) -> dict[str, Any]:
    """Give a model's objects the fields that are stored now. What else they hold is ignored."""
    if "_design" in state:
        state["_fit"] = _gather(state)
    if "_fit" not in state:
        return state
    state["_fit"] = result = _merge(state["_fit"])
    if numbered:
        return state
    if paper := result.paper:
        linear = getattr(paper.fit._smoother, "trend", paper.fit._smoother)
        if isinstance(linear, LinearSmoother) and "_V" not in vars(linear):
            linear.__class__ = FormedSmoother
    if found := vars(result).get("discoveries"):
        vars(found)["candidates"] = Contenders.among(found.candidates, found.posterior)
    return state


def _merge(old: Any) -> Result:
    """Make one result of the three."""
    stored = vars(old)
    correction = old.correction
    sample = old.design.sample(correction.noise_variance)
    estimates = correction.estimates
    if correction.blanket is not None:
        estimates = with_controls(estimates, correction.blanket)
    result = (ReleasedResult if stored.get(KIND) == "result 1" else Result)(
        design=old.design,
        options=old.options,
        sample=sample,
        noise_variance=correction.noise_variance,
        selection=old.selection,
        kept=old.kept,
        estimates=estimates,
        refit=old.refit,
        level=correction.level,
        inference=old.inference,
        refit_inference=old.plain,
        least_squares=stored.get("least_squares"),
        instrument_values=correction.instrument_values,
        forecast=_predictor(old.forecast, old.design, sample),
        messages=old.words,
    )
    vars(result).update({now: stored[then] for then, now in ANSWERS.items() if then in stored})
    return result


def _predictor(old: Any, design: Design, sample: Sample) -> Forecast:
    """Keep a predictor that was fitted, with its rules. Any other becomes the current one."""
    if isinstance(old, PaperForecast) or getattr(old, "predictor", None):
        return old
    if "stack" not in vars(old):
        return StackedForecast(design, sample, old.kept, old.seed)
    stack = old.stack
    if "fold" not in vars(stack):  # format 2
        # Only rounding depends on the folds, once the stack is fitted.
        vars(stack)["fold"] = np.arange(len(design.X)) % FOLDS
        vars(stack.kernel)["landmarks"] = _landmarks(stack.kernel, design.X)
    forecast = DampedForecast(
        design, sample, old.kept, old.seed, stack.kernel_leverage, stack.usual_variance
    )
    vars(forecast)["stack"] = Stack(
        weights=stack.weights,
        coef=stack.coef,
        kernel=stack.kernel,
        kernel_centre=stack.kernel_leverage.centre,
        kernel_coef=stack.kernel_coef,
        fitted=stack.fitted,
        errors=stack.errors,
        leverage=stack.leverage,
        fold=stack.fold,
    )
    return forecast


def _landmarks(kernel: Kernel, X: Floats) -> Positions:
    """Find the rows behind the kernel's points. The transform is exact on any machine."""
    rows: dict[bytes, list[int]] = {}
    for position, row in enumerate(kernel.transform(X)):
        rows.setdefault(row.tobytes(), []).append(position)
    return np.array([rows[point.tobytes()].pop() for point in kernel.points], dtype=np.intp)


def _gather(state: dict[str, Any]) -> Stored:
    """Take the private attributes of a model in format 1, and arrange them as format 2 did."""
    design = state.pop("_design")
    kept = state.pop("_kept")
    old = state.pop("_correction")
    forecast = old.forecast
    # The parameters may have been set anew since the fit, so what the fit stored comes first.
    parameters = state | vars(getattr(forecast, "template", SimpleNamespace()))
    parameters["curves"] = False
    parameters["random_state"] = getattr(forecast, "seed", 0)
    options = replace(read_options(parameters, clustered=False), robust=state.pop("_robust"))
    if isinstance(forecast, StoredReselection):
        forecast = pipeline.ReselectedForecast(forecast.instrument, forecast.fit, design, options)
        if hasattr(old.forecast, "errors"):
            vars(forecast)["errors"] = old.forecast.errors
    return Stored(
        **{KIND: "result 1"},
        design=design,
        options=options,
        selection=state["selection_"],
        kept=kept,
        correction=old,
        refit=state.pop("_refit"),
        inference=state.pop("_inference"),
        plain=state.pop("_plain"),
        forecast=forecast,
        words=Messages(
            guarantee=state["guarantee_"],
            bias_guarantee=messages.bias_test_guarantee(state.pop("_status")),
            instruments=old.instruments,
            guarantees=[state.pop("_short_guarantee")] * len(kept),
            notes=tuple(state["notes_"]),
            warnings=tuple(state["warnings_"]),
        ),
    )

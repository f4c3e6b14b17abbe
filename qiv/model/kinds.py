"""What a pickle keeps of each class, and under which name.

The keys of `KINDS` and the names of the attributes are the format. A class may move or change its
name, gain a field that has a default, or lose a field. Anything else needs a new format number.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller
from typing import Any


@dataclass(frozen=True)
class Kind:
    """A class whose objects are stored as their attributes.

    Attributes
    ----------
    home : str
        Where the class is now, as ``module:name`` within qiv.
    also : tuple of str
        What is stored beside a dataclass's fields, if the object has it.
    without : tuple of str
        Fields that are not stored.
    pack : callable or None
        Returns plain values to store in place of some attributes.
    restore : callable or None
        Gives a loaded object what was not stored, or was packed.
    """

    home: str
    also: tuple[str, ...] = ()
    without: tuple[str, ...] = ()
    pack: Callable[[Any], dict[str, Any]] | None = None
    restore: Callable[[Any], None] | None = None


def _restore_sample(result: Any) -> None:
    sample = result.design.sample(result.correction.noise_variance)
    vars(result)["weighted"] = sample
    if "sample" in result.forecast.__dataclass_fields__:
        vars(result.forecast)["sample"] = sample


def _restore_kernel_rows(forecast: Any) -> None:
    """joblib writes an array once for each place that holds it."""
    if "stack" in vars(forecast):
        vars(forecast.stack.kernel)["X"] = forecast.design.X


def _restore_bins(smoother: Any) -> None:
    smoother.__init__(smoother.V, smoother.bandwidth, smoother.order)


def _restore_blocks(smoother: Any) -> None:
    smoother._stored = None


def _result(home: str) -> Kind:
    answers = ("search", "bias_test", "selection_path")
    return Kind(home, also=answers, without=("weighted",), restore=_restore_sample)


KINDS = {
    # The data
    "design": Kind("design.data:Design"),
    "encoding": Kind("design.encoding:Encoding"),
    "labels": Kind("design.labels:Labels"),
    "terms": Kind(
        "design.formula.terms:Terms", pack=methodcaller("packed"), restore=methodcaller("unpack")
    ),
    # The fit
    "result": _result("model.result:Result"),
    "options": Kind("model.options:Options"),
    "selection": Kind("selection.working_model:Selection"),
    "selection path": Kind("selection.solvers.path:DantzigPath"),
    "correction": Kind("model.correction:Correction"),
    "estimates": Kind("linear.sandwich:Estimates"),
    "blanket": Kind("blanket.result:Blanket"),
    "blanket fit": Kind("blanket.result:BlanketFit"),
    "inference": Kind("inference.intervals:Inference"),
    "chosen": Kind("inference.intervals:Chosen"),
    "hint": Kind("inference.intervals:Hint"),
    "test": Kind("inference.wald:WaldTest"),
    "words": Kind("model.words:Words"),
    # The default predictor
    "stacked forecast": Kind(
        "forecast.stacked:StackedForecast",
        also=("stack", "_effects", "_spread"),
        without=("sample",),
        restore=_restore_kernel_rows,
    ),
    "stack": Kind("forecast.average:Stack"),
    "kernel": Kind("forecast.kernel:Kernel", without=("X",)),
    "leverage": Kind("forecast.leverage:Leverage"),
    "spread": Kind("forecast.spread:Spread"),
    # The discoveries
    "search": Kind("model.discoveries:Search"),
    "contenders": Kind("model.discoveries:Contenders"),
    "posterior": Kind("discovery.posterior:Posterior"),
    # The paper's instruments
    "paper forecast": Kind("model.correction:PaperForecast"),
    "reselected forecast": Kind("model.pipeline:ReselectedForecast", also=("errors",)),
    "instrument": Kind("remodel.instrument:Instrument"),
    "partially linear fit": Kind("partially_linear.fit:PartiallyLinearFit"),
    "linear smoother": Kind(
        "partially_linear.smoothers:LinearSmoother", also=("_V", "_variances", "_rotation")
    ),
    "detrended smoother": Kind(
        "partially_linear.smoothers:DetrendedSmoother", also=("trend", "kernel")
    ),
    "kernel smoother": Kind(
        "partially_linear.kernel:KernelSmoother",
        also=("data", "bandwidth", "order"),
        restore=_restore_blocks,
    ),
    "binned smoother": Kind(
        "partially_linear.binned:BinnedSmoother",
        also=("V", "bandwidth", "order"),
        restore=_restore_bins,
    ),
    # What came from format 1
    "result 1": _result("released.pickles:ReleasedResult"),
    "forecast 1": Kind("released.prediction:AveragedForecast"),
    "predictor 1": Kind("released.prediction:Predictor"),
    "linear smoother 1": Kind(
        "released.pickles:FormedSmoother", also=("left", "right", "_rotation")
    ),
}

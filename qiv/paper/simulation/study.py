"""From an estimator's answer on one draw to its scores, and from all the scores to a summary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qiv.core.linalg import Floats
from qiv.paper.simulation.setting import Draw, Setting

FIT = ["setting", "estimator", "repetition"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimator's answer on one draw. Give the parts that it has.

    Parameters
    ----------
    coef : array of shape (q,)
        Estimates of the kept coefficients. Scored as ``mse``, their mean squared error.
    ci_low, ci_high : array of shape (q,)
        Their intervals. Scored as ``coverage``, ``width`` and ``interval_score``, each a mean over
        the kept coefficients.
    kept : array of shape (q,)
        Their positions, if the estimator did not keep the draw's working model.
    predictions : array of shape (n_test,)
        Predictions for the draw's test rows. Scored as ``pe``, their mean squared error.
    predictions_working : array of shape (n_test,)
        Predictions from the kept columns alone. Scored as ``pe_working``.
    extra : mapping
        Further metrics by name, such as ``{"rejected": pvalue < 0.05}``.
    alpha : float, default 0.05
        One minus the level of the intervals.
    """

    coef: ArrayLike | None = None
    ci_low: ArrayLike | None = None
    ci_high: ArrayLike | None = None
    kept: ArrayLike | None = None
    predictions: ArrayLike | None = None
    predictions_working: ArrayLike | None = None
    extra: Mapping[str, float] = field(default_factory=dict)
    alpha: float = 0.05


def interval_score(low: Floats, high: Floats, truth: Floats, alpha: float = 0.05) -> Floats:
    """Return each interval's width plus 2/α times the distance by which it misses the truth.

    Lower is better. The score is proper: neither narrowing nor widening honest intervals helps.
    """
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return high - low + 2 / alpha * miss


def score(estimate: Estimate, draw: Draw) -> dict[str, float]:
    """Return the metrics of one fit. An empty working model has none for its coefficients."""
    if not isinstance(estimate, Estimate):
        raise TypeError(f"An estimator must return an Estimate, not {type(estimate).__name__}.")
    kept = draw.kept if estimate.kept is None else np.asarray(estimate.kept, dtype=np.intp)
    truth = draw.beta[kept]

    def part(name: str, like: Floats) -> Floats:
        values = np.asarray(getattr(estimate, name), dtype=float)
        if values.shape != like.shape:
            raise ValueError(f"{name} has shape {values.shape}; it must have {like.shape}.")
        if not np.isfinite(values).all():
            raise ValueError(f"{name} is not finite.")
        return values

    terms: dict[str, ArrayLike] = {}
    if estimate.coef is not None and truth.size:
        terms["mse"] = (part("coef", truth) - truth) ** 2
    for metric, name in (("pe", "predictions"), ("pe_working", "predictions_working")):
        if getattr(estimate, name) is not None and draw.y_test.size:
            terms[metric] = (part(name, draw.y_test) - draw.y_test) ** 2
    if (estimate.ci_low is not None or estimate.ci_high is not None) and truth.size:
        low, high = part("ci_low", truth), part("ci_high", truth)
        terms["coverage"] = (low <= truth) & (truth <= high)
        terms["width"] = high - low
        terms["interval_score"] = interval_score(low, high, truth, estimate.alpha)
    metrics = {name: float(np.asarray(values).mean()) for name, values in terms.items()}
    for name, value in estimate.extra.items():
        if name in metrics or not np.isfinite(value):
            raise ValueError(
                f"The extra metric {name!r} must be finite and have a name of its own."
            )
        metrics[name] = float(value)
    return metrics


class Record(TypedDict):
    """The outcome of one estimator on one draw, as a checkpoint stores it."""

    estimator: str
    repetition: int
    metrics: dict[str, float]
    error: str | None
    warning: str | None


@dataclass(frozen=True, eq=False)
class Study:
    """What `run` returns.

    Attributes
    ----------
    values : DataFrame
        Every score, with the columns ``setting, estimator, repetition, metric, value``.
    fits : DataFrame
        Every fit, with the columns ``setting, estimator, repetition, error, warning``. The last two
        hold the error that ended the fit and its first warning, and are missing otherwise.
    labels : mapping
        The labels of each setting.
    provenance : mapping
        The seed, the number of repetitions and the versions of the libraries.
    """

    values: pd.DataFrame
    fits: pd.DataFrame
    labels: Mapping[str, Mapping[str, str | float]]
    provenance: Mapping[str, Any]

    @property
    def failures(self) -> pd.DataFrame:
        """The fits that failed, each with its error."""
        return self.fits.loc[self.fits["error"].notna(), [*FIT, "error"]].reset_index(drop=True)

    def summary(self) -> pd.DataFrame:
        """Summarise each metric over the repetitions.

        Returns
        -------
        DataFrame
            One row for each ``setting``, ``estimator`` and ``metric``, with its ``mean``, ``sd``,
            the Monte Carlo error ``mc_error`` of the mean, and the ``count`` of values behind
            them. ``failed`` and ``warned`` count fits. The setting's labels follow. An estimator
            with no value at all keeps one row, with a count of 0.
        """
        pair = ["setting", "estimator"]
        by_metric = self.values.groupby([*pair, "metric"], sort=False)["value"]
        scores = by_metric.agg(mean="mean", sd="std", mc_error="sem", count="count").reset_index()
        by_pair = self.fits.groupby(pair, sort=False)
        troubles = by_pair.agg(failed=("error", "count"), warned=("warning", "count")).reset_index()
        table = troubles.merge(scores, how="left", on=pair)[[*scores.columns, "failed", "warned"]]
        table = table.fillna({"metric": "mse", "count": 0}).astype({"count": int})
        labels = pd.DataFrame([dict(self.labels[name]) for name in table["setting"]])
        return table.join(labels.rename(columns={name: f"{name}_label" for name in table}))


def collect(
    settings: Sequence[Setting], records: Mapping[str, list[Record]], provenance: Mapping[str, Any]
) -> Study:
    """Arrange the records of each setting as a `Study`."""
    values, fits = [], []
    for setting in settings:
        for record in records[setting.name]:
            fit = (setting.name, record["estimator"], record["repetition"])
            values += [(*fit, metric, value) for metric, value in record["metrics"].items()]
            fits.append((*fit, record["error"], record["warning"]))
    return Study(
        pd.DataFrame(values, columns=[*FIT, "metric", "value"]).astype({"value": np.float64}),
        pd.DataFrame(fits, columns=[*FIT, "error", "warning"]),
        {setting.name: setting.labels for setting in settings},
        provenance,
    )

"""`qiv.blanket`: the default estimator under the names that qiv 0.1 and 0.2 gave it."""

from dataclasses import dataclass, replace

import numpy as np

from qiv.core.effect import fit_default
from qiv.core.estimates import Coefficients, Controls, Targets
from qiv.core.linalg import Floats, Positions
from qiv.core.sample import Sample, prepare
from qiv.core.tests import within_estimates

__all__ = ["Blanket", "BlanketFit", "estimate", "fit_blanket", "rescaled"]


@dataclass(frozen=True)
class Blanket:
    """The `Controls` of one kept predictor.

    `members` is `for_target`, `small` is not `exhausted`, and `blind` is not `identified`.
    `complete` says that all columns are held fixed, and `discordant` that the estimate within
    clusters differs clearly. Only stored models have `summed` and `strata`.
    """

    members: tuple[int, ...]
    summed: int = 0
    aliases: tuple[int, ...] = ()
    small: bool = True
    dense: bool = False
    blind: bool = False
    complete: bool = False
    strata: str = ""
    discordant: bool = False


@dataclass(frozen=True)
class BlanketFit:
    """The outcome of `fit_blanket`, with a `Blanket` for each kept predictor.

    `factors` counts the principal components, and `predictors` are the controls for y. `ratio` is
    the variance ratio, and `complete` says that the fit is least squares on all columns.
    `controls` and `shapes` are not used.
    """

    estimates: Coefficients
    blankets: tuple[Blanket, ...]
    factors: int = 0
    predictors: tuple[int, ...] = ()
    ratio: float = 0.0
    complete: bool = False
    controls: None = None
    shapes: Floats | None = None


def fit_blanket(
    X: Floats,
    y: Floats,
    kept: Positions,
    groups: Positions | None = None,
    noise_variance: Floats | None = None,
) -> BlanketFit:
    """Estimate the coefficients of the independent columns `kept` of standardised X.

    `groups` are cluster codes 0, 1, ..., and `noise_variance` is known up to a common factor.
    """
    kept = np.asarray(kept, dtype=np.intp)
    weights = None if noise_variance is None else noise_variance.min() / noise_variance
    return estimate(prepare(X, y, weights, groups), kept, kept)


def estimate(sample: Sample, kept: Positions, fixed: Positions) -> BlanketFit:
    """Estimate the coefficients of `kept`, among which the user named those that are `fixed`."""
    targets = Targets(kept, named=fixed)
    fit = fit_default(sample, targets)
    within = within_estimates(fit_default, sample, targets, fit)
    blankets = tuple(
        Blanket(
            members=own.for_target,
            aliases=own.aliases,
            small=not own.exhausted,
            dense=own.dense,
            blind=not own.identified,
            complete=fit.is_least_squares,
            discordant=place in within,
        )
        for place, own in enumerate(fit.controls)
    )
    common = fit.controls[0] if fit.controls else Controls(())
    shared = common.components, common.for_outcome, common.variance_ratio
    return BlanketFit(fit, blankets, *shared, complete=fit.is_least_squares)


def rescaled(estimates: Coefficients, scale: Floats) -> Coefficients:
    """Turn the coefficients of columns that were divided by `scale` into those of the originals."""
    return estimates.rescaled(scale)


def with_controls(estimates: Coefficients, fit: BlanketFit) -> Coefficients:
    """Give stored `estimates` what their `fit` says about the controls."""
    controls = tuple(
        Controls(
            for_target=own.members,
            for_outcome=fit.predictors,
            components=fit.factors,
            aliases=own.aliases,
            exhausted=not own.small,
            dense=own.dense,
            identified=not own.blind,
            variance_ratio=fit.ratio,
        )
        for own in fit.blankets
    )
    weight = 1.0 if fit.complete else getattr(fit, "blend", 0.0)
    return replace(estimates, controls=controls, least_squares_weight=weight)

"""The default estimator: the joint model, giving way to least squares as the rows allow."""

from dataclasses import fields, replace

import numpy as np
from scipy import special

from qiv.blanket.complete import fit_complete, has_room
from qiv.blanket.result import Blanket, BlanketFit
from qiv.common.arrays import Floats, Positions
from qiv.common.names import counted
from qiv.core.clusters import between_shares, cluster_means, row_errors
from qiv.core.joint import fit_joint
from qiv.core.search import Path, orthonormal, residualise
from qiv.linear.independence import independent
from qiv.linear.least_squares import regress
from qiv.linear.sample import Sample, prepare
from qiv.linear.sandwich import Estimates

# Pickles of qiv 0.1.0 look for the two classes here.
__all__ = ["Blanket", "BlanketFit", "estimate", "fit_blanket", "rescaled"]

# Up to the first number of columns for each row, holding all of them fixed widens an interval by
# at most 29%, about what the joint model costs, and it needs no assumption about the predictors.
# From there to the second, the joint model takes over by degrees.
LEAST_SQUARES_UNTIL, JOINT_FROM = 0.4, 0.6
# However unequal their weights, so many rows count in full, so that a small regression stays one.
FULL_ROWS = 50
# The words say that an interval allows for dense confounding if that raised its variance this much.
WIDENED = 1.5
# The chance that a fit is said to differ from the one within clusters when it does not.
DISCORD_LEVEL = 0.01


def fit_blanket(
    X: Floats,
    y: Floats,
    kept: Positions,
    groups: Positions | None = None,
    noise_variance: Floats | None = None,
) -> BlanketFit:
    """Estimate the kept coefficients with the blanket instrument, which is not in the paper.

    The columns that clearly predict the kept predictors or y are held fixed, and the others are
    random effects on both. With few columns all are held fixed, which is least squares.

    Parameters
    ----------
    X : ndarray of shape (n, m)
        Standardised predictors: each column has mean 0 and mean square 1.
    y : ndarray of shape (n,)
        The response.
    kept : ndarray of shape (q,)
        Positions of linearly independent columns, with q at most n - 2.
    groups : ndarray of shape (n,), optional
        Cluster codes 0, 1, ...
    noise_variance : ndarray of shape (n,), optional
        Variances of the errors, up to a common factor.

    Returns
    -------
    BlanketFit
    """
    kept = np.asarray(kept, dtype=np.intp)
    weights = None if noise_variance is None else noise_variance.min() / noise_variance
    return estimate(prepare(X, y, weights, groups), kept, kept)


def estimate(sample: Sample, kept: Positions, fixed: Positions, ols: bool = False) -> BlanketFit:
    """Estimate the coefficients of `kept`, on the scale of the design's columns.

    `fixed` are those that the user named. With `ols` the fit is least squares on all columns.
    """
    if not len(kept):
        return BlanketFit(regress(sample, kept, kept), ())
    fit = _pooled(sample, kept, fixed, ols)
    within = _discordant(sample, kept, fixed, ols, fit.estimates)
    blankets = (
        replace(blanket, discordant=bool(np.isfinite(value)))
        for blanket, value in zip(fit.blankets, within[0], strict=True)
    )
    return replace(fit, blankets=tuple(blankets), within=within)


def _pooled(sample: Sample, kept: Positions, fixed: Positions, ols: bool) -> BlanketFit:
    ramp = (JOINT_FROM - _columns_per_row(sample, kept)) / (JOINT_FROM - LEAST_SQUARES_UNTIL)
    share = 1.0 if ols else float(np.clip(ramp, 0, 1))
    complete = fit_complete(sample, kept) if share == 1 or has_room(sample) else None
    if complete is not None:
        complete = replace(complete, estimates=rescaled(complete.estimates, sample.scale[kept]))
        if share == 1:
            return complete
    _check_clusters(sample, kept)
    fit = _joint(sample, kept, fixed)
    estimates = rescaled(fit.estimates, sample.scale[kept])
    if complete is None:
        return replace(fit, estimates=estimates)
    exists = not any(blanket.aliases for blanket in complete.blankets)
    # An exact sum of more columns than a search can hold shows only in least squares. Several
    # sums mean rather that the columns outnumber the distinct rows, as in any wide fit.
    blankets = tuple(
        replace(own, aliases=own.aliases or other.aliases * (len(other.aliases) == 1))
        for own, other in zip(fit.blankets, complete.blankets, strict=True)
    )
    return replace(
        fit,
        blankets=blankets,
        estimates=_blend(complete.estimates, estimates, share),
        blend=share,
        least_squares=complete.estimates if exists else None,
    )


def _columns_per_row(sample: Sample, kept: Positions) -> float:
    """Count the columns for each effective row, or cluster-level columns for each cluster."""
    columns = np.count_nonzero(sample.X.any(axis=0))
    if columns <= len(kept):
        return 0.0
    load = columns / max(sample.dof / sample.design_effect, min(sample.dof, FULL_ROWS))
    if sample.groups is None or sample.groups.max() == 0:
        return load
    # Squares, since a column that varies freely has a little between clusters too.
    own = between_shares(sample, np.linalg.qr(sample.X[:, kept])[0]).mean() ** 2
    others = between_shares(sample, sample.X) ** 2
    return max(load, float(own * others.sum() / sample.groups.max()))


def _check_clusters(sample: Sample, kept: Positions) -> None:
    """Refuse cluster-level predictors that leave no residual between the clusters."""
    if sample.groups is None or not 0 < sample.groups.max() <= len(kept):
        return
    if np.allclose(between_shares(sample, sample.X[:, kept]), 1):
        raise ValueError(
            f"The kept predictors vary only between {sample.groups.max() + 1:,} clusters, which "
            f"are too few to estimate {counted(len(kept), 'coefficient')} with standard errors. "
            "Keep fewer predictors, or give finer clusters."
        )


def _joint(sample: Sample, kept: Positions, fixed: Positions) -> BlanketFit:
    if (means := cluster_means(sample)) is not None:
        fit = _joint(means, kept, fixed)
        errors = row_errors(sample, means, fit.estimates.loo_residuals)
        estimates = replace(rescaled(fit.estimates, means.scale[kept]), loo_residuals=errors)
        return replace(fit, estimates=estimates)
    if sample.weights is None:
        plain, found = sample, fit_joint(sample, kept, fixed)
        estimates = found.estimates
    else:
        plain = sample.without_weights()
        found = fit_joint(plain, kept, fixed, sample)
        errors = found.estimates.loo_residuals * np.sqrt(sample.weights)
        estimates = replace(rescaled(found.estimates, plain.scale[kept]), loo_residuals=errors)
    blankets = tuple(
        Blanket(
            members=(*_closest_first(plain, column, path), *found.space.indicators),
            aliases=_aliases(plain, found.space.removed, column, fixed, path),
            small=not path.exhausted,
            dense=bool(widening > WIDENED),
            blind=bool(found.blind and widening <= WIDENED),
        )
        for column, path, widening in zip(kept, found.paths, found.widening, strict=True)
    )
    components, predictors = found.space.components, tuple(found.predictors)
    return BlanketFit(estimates, blankets, components, predictors, found.ratio)


def _closest_first(sample: Sample, column: int, path: Path) -> list[int]:
    closeness = np.abs(sample.X[:, column] @ sample.X[:, path.members])
    return [path.members[j] for j in np.argsort(-closeness.round(6), stable=True)]


def _aliases(
    sample: Sample, removed: Floats, column: int, fixed: Positions, path: Path
) -> tuple[int, ...]:
    """Pick the path's aliases that the held columns cannot explain without this `column`."""
    if not path.aliases:
        return ()
    others = [*fixed[fixed != column], *path.members]
    basis = np.hstack([removed, orthonormal(sample.X[:, others], removed)])
    left = residualise(sample.X[:, path.aliases], basis)
    return tuple(np.compress(np.mean(left**2, axis=0) > 1e-6, path.aliases).tolist())


def _blend(first: Estimates, second: Estimates, share: float) -> Estimates:
    """Average two fits. Their errors count as perfectly correlated, unless the scores say less."""
    return Estimates(
        **{
            name: share * getattr(first, name) + (1 - share) * getattr(second, name)
            for name in (field.name for field in fields(Estimates))
        }
    )


def _discordant(
    sample: Sample, kept: Positions, fixed: Positions, ols: bool, pooled: Estimates
) -> Floats:
    """Return the estimates within clusters and their errors (2, q), where they differ clearly.

    Elsewhere they are NaN. This is Hausman's test, from the difference of the clusters' scores.
    """
    found, within = np.full((2, len(kept)), np.nan), sample.within_clusters()
    if within is None:
        return found
    varying = np.flatnonzero(within.X[:, kept].any(axis=0))
    columns = kept[varying]
    # Columns such as age and time are one and the same within clusters.
    if not 0 < len(independent(within.X[:, columns])) == len(columns) < within.dof - 1:
        return found
    ols = ols and has_room(within)
    fit = _pooled(within, columns, fixed[np.isin(fixed, columns)], ols)
    other = fit.estimates
    dof = np.minimum(pooled.robust_dof[varying], other.robust_dof)
    critical = -special.stdtrit(dof, DISCORD_LEVEL / (2 * len(varying)))
    chance = critical * np.linalg.norm(pooled.scores[:, varying] - other.scores, axis=0)
    # A difference below the standard error is of no account, however certain it is.
    error = np.sqrt(pooled.robust_covariance.diagonal()[varying])
    clear = np.abs(pooled.theta[varying] - other.theta) > np.maximum(chance, error)
    clear &= [not blanket.aliases for blanket in fit.blankets]
    found[:, varying[clear]] = other.theta[clear], other.robust_covariance.diagonal()[clear] ** 0.5
    return found


def rescaled(estimates: Estimates, scale: Floats) -> Estimates:
    """Turn the coefficients of columns that were divided by `scale` into those of the originals."""
    square = np.outer(scale, scale)
    return replace(
        estimates,
        theta=estimates.theta / scale,
        scores=estimates.scores / scale,
        classical=estimates.classical / square,
        crossed=estimates.crossed / square,
    )

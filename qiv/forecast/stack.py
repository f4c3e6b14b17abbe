"""Average a sparse, a dense, a mixed and a curved predictor (stacking; Wolpert, Breiman).

No one of them is best on all data. Cross-validation sets each one's penalty and the weights of the
average, and its errors give the prediction intervals.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from qiv.core.linalg import Floats, Positions, row_products
from qiv.core.sample import Sample, prepare
from qiv.forecast.folds import Folds
from qiv.forecast.kernel import Kernel, fit_kernel
from qiv.forecast.lasso import fit_lasso
from qiv.forecast.ridge import Axes, Leverage, Ridge
from qiv.inputs.folds import assign_folds, row_ranks

FOLDS = 10
PARTS = ("lasso", "ridge", "mixed", "kernel")
# Pulls the weights of the average towards equality, which cross-validation alone estimates poorly.
# The ridge penalty on them is a + b / n, in units of the best part's mean squared error.
EVENNESS = (2.0, 1000.0)
# The kernel has its full weight where it is as sure as for this share of the training rows.
USUAL = 0.9


@dataclass(frozen=True, eq=False)
class Decompositions:
    """The axes of the ridge part and of the kernel part, which give the leverage of new rows.

    With fixed effects there are none: a new row's leverage would need its level's mean row.
    """

    linear: Axes | None = None
    curved: Axes | None = None


@dataclass(frozen=True, eq=False)
class Stack:
    """The average of the parts, on the design's columns and with mean zero on the training rows.

    Attributes
    ----------
    weights : dict
        The share of each of `PARTS`.
    coef : (m,)
        The average of the three linear parts alone.
    kernel, kernel_coef
        The kernel part has these coefficients on ``kernel.features(rows)``.
    fitted, errors : (n,)
        The average on the training rows, and each one's error when its fold was left out.
    leverage, kernel_leverage : Leverage
        In the ridge part and in the kernel part.
    usual_variance : float
        The kernel's predictive variance, over the noise's, that few training rows exceed.
    fold : (n,)
        Each training row's fold.
    """

    weights: dict[str, float]
    coef: Floats
    kernel: Kernel
    kernel_coef: Floats
    fitted: Floats
    errors: Floats
    leverage: Leverage
    kernel_leverage: Leverage
    usual_variance: float
    fold: Positions

    def decompose(self, y: Floats, sample: Sample) -> Decompositions:
        """Repeat the decompositions that `fit_stack` made of the same y and `sample`."""
        if sample.effects is not None:
            return Decompositions()
        folds = Folds(sample, self.fold, sample.dof)
        curved = replace(folds, sample=_treated_alike(self.kernel.training_features(), y, sample))
        return Decompositions(Ridge(folds.compressed()).axes, Ridge(curved.compressed()).axes)

    def combine(self, rows: Floats, linear: Floats, axes: Axes | None) -> Floats:
        """Average the kernel part with `linear`, the others' prediction of these rows.

        Where the kernel's predictive variance is unusually large, its weight falls in proportion.
        """
        weight, leverage = self.weights["kernel"], self.kernel_leverage
        if not weight:
            return linear
        features = self.kernel.features(rows)
        variance = 1 + leverage(features, axes) + _unspanned(features, leverage)
        trusted = weight / np.maximum(variance / self.usual_variance, 1)
        curved = (features - leverage.centre) @ self.kernel_coef
        return linear + trusted / (1 - weight + trusted) * (curved - linear)


def fit_stack(
    X: Floats, y: Floats, sample: Sample, fixed: Positions, selected: int, rng: np.random.Generator
) -> tuple[Stack, Decompositions]:
    """Build the average from standardised X (n, m) and y, whose `sample` has weights and effects.

    The mixed part is ridge with the working model unpenalised: the columns `fixed` by the user, and
    about `selected` more. Each fold picks those anew from its own lasso path, so that the errors
    are not flattered by a selection that saw the rows left out.
    """
    blocks = _copies(X, y) if sample.blocks is None else sample.blocks
    fold = np.unique(assign_folds(X, y, FOLDS, rng, blocks), return_inverse=True)[1]
    folds, root = Folds(sample, fold, sample.dof), sample.constant * np.sqrt(len(y))
    few = folds.compressed()
    lasso, ridge = fit_lasso(few), Ridge(few)
    sizes = np.array([len(supports[-1]) for supports in lasso.supports])
    strong = lasso.supports[np.abs(sizes - selected).argmin()]
    dense = ridge.fit()
    mixed = ridge.fit([np.union1d(fixed, each) if selected else fixed for each in strong])
    linear = [lasso.coefs, dense.coefs, mixed.coefs]
    errors = [folds.errors(coefs) for coefs in linear]

    kernel, features = fit_kernel(X, np.argsort(rng.permutation(len(y))[row_ranks(X, y)]))
    curved = replace(folds, sample=_treated_alike(features, y, sample))
    kernel_ridge = Ridge(curved.compressed())
    curve = kernel_ridge.fit()
    errors.append(curved.errors(curve.coefs))

    weights = _average(np.column_stack(errors))
    shares = weights[:-1] / (weights[:-1].sum() or 1)
    coef = shares @ [coefs[:, -1] for coefs in linear] / sample.scale
    leverage = Leverage.of(ridge, dense.ratio, folds, X)
    unsure = Leverage.of(kernel_ridge, curve.ratio, curved, features)
    fitted = (1 - weights[-1]) * (X @ coef) + weights[-1] * (features @ curve.coefs[:, -1])
    stack = Stack(
        weights=dict(zip(PARTS, weights.tolist(), strict=True)),
        coef=coef,
        kernel=kernel,
        kernel_coef=curve.coefs[:, -1],
        fitted=fitted - sample.constant**2 @ fitted,
        errors=weights @ errors / root,
        leverage=leverage,
        kernel_leverage=unsure,
        usual_variance=float(np.quantile(1 + unsure.own + _unspanned(features, unsure), USUAL)),
        fold=fold,
    )
    if sample.effects is not None:
        return stack, Decompositions()
    return stack, Decompositions(ridge.axes, kernel_ridge.axes)


def _unspanned(features: Floats, leverage: Leverage) -> Floats:
    """The variance of the kernel part outside the landmarks' span, over the noise's."""
    return (1 - row_products(features, features)).clip(min=0) * leverage.unseen()[0]


def _copies(X: Floats, y: Floats) -> Positions | None:
    """Number the distinct rows, so that none is predicted from its own copy.

    With few values of y, or only indicators in X, rows repeat by chance, as new ones will.
    """
    values = len(np.unique(y))
    if not FOLDS < values < len(y):
        return None
    key = (X @ np.random.default_rng(0).standard_normal(X.shape[1])).round(8)
    rows, codes = np.unique(key + 1j * y, return_inverse=True)
    if len(rows) == len(y) or len(rows) > 2 * values:
        return None
    return codes if ((X.min(axis=0) < X) & (X.max(axis=0) > X)).any() else None


def _treated_alike(features: Floats, y: Floats, sample: Sample) -> Sample:
    """Weight the features and absorb effects as in `sample`, but leave them their scales."""
    factors = () if sample.effects is None else sample.effects.codes
    treated = prepare(features, y, sample.constant**2, factors=factors)
    np.multiply(treated.X, treated.scale, out=treated.X)
    return replace(treated, scale=np.ones(features.shape[1]))


def _average(errors: Floats) -> Floats:
    """Find the weights, non-negative with sum 1, that minimise the averaged error."""
    k = errors.shape[1]
    unit = max(np.sqrt((errors**2).mean(axis=0).min()), 1e-12 * np.abs(errors).max()) or 1.0
    penalty = EVENNESS[0] + EVENNESS[1] / len(errors)
    # The loss is homogeneous in the weights, so one more row fixes their sum up to a factor.
    system = np.vstack([errors / unit, np.sqrt(penalty) * np.eye(k), np.ones(k)])
    weights, _ = optimize.nnls(system, np.eye(1, len(system), len(system) - 1)[0])
    return weights / weights.sum()

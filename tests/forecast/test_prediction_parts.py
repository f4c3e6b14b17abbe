"""Each part of the predictor against a plain refit without each fold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.linear_model import Lasso

from qiv.core.sample import prepare
from qiv.forecast import kernel, lasso
from qiv.forecast.folds import Folds
from qiv.forecast.ridge import Ridge

SHAPES = pytest.mark.parametrize("shape", [(30, 70), (40, 12), (300, 8)], ids=str)


def weighted_folds(n, m):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, m)) + rng.standard_normal((n, 1))
    y = 2 * X[:, 0] - X[:, 1] + X @ rng.normal(0, 0.2, m) + rng.standard_normal(n)
    sample = prepare((X - X.mean(axis=0)) / X.std(axis=0), y, rng.uniform(0.3, 3, n))
    return Folds(sample, np.arange(n) % 4, sample.dof)


def training_rows(folds, k):
    """The rows of fit k, with its own intercept partialled out."""
    sample, rows = folds.sample, folds.fold != k
    one, table = sample.constant[rows], np.column_stack([sample.X, sample.y])[rows]
    table -= np.outer(one, one @ table) / (one @ one)
    return table[:, :-1], table[:, -1]


@SHAPES
@pytest.mark.parametrize(
    "free", [[[]] * 5, [[0], [0, 1], [], [1, 5], [0, 1]]], ids=["ridge", "mixed"]
)
def test_ridge_equals_the_normal_equations_of_each_fold(shape, free):
    folds = weighted_folds(*shape)
    few = folds.compressed()
    assert (few is not folds) == (shape[0] == 300)
    fit = Ridge(few).fit([np.array(each, dtype=np.intp) for each in free])
    errors = folds.errors(fit.coefs)
    for k in range(5):
        X, y = training_rows(folds, k)
        penalties = np.full(shape[1], shape[1] / fit.ratio)
        penalties[free[k]] = 0
        coef = np.linalg.solve(X.T @ X + np.diag(penalties), X.T @ y)
        assert_allclose(fit.coefs[:, k], coef, atol=1e-4)
        left, one, held = (
            folds.sample.y - folds.sample.X @ coef,
            folds.sample.constant,
            folds.fold == k,
        )
        intercept = one[~held] @ left[~held] / (one[~held] @ one[~held])
        assert_allclose(errors[held], (left - intercept * one)[held], atol=1e-3)


@SHAPES
def test_leverage_is_the_variance_of_the_fit(shape):
    folds, m = weighted_folds(*shape), shape[1]
    X, new = folds.sample.X, np.random.default_rng(1).standard_normal((5, m))
    expected = (new @ np.linalg.inv(X.T @ X + m / 3 * np.eye(m)) * new).sum(axis=1)
    assert_allclose(Ridge(folds.compressed()).axes.leverage(new, 3.0), expected)

    full, held = np.column_stack([folds.sample.constant, X]), folds.fold == 2
    inverse = np.linalg.inv(full[~held].T @ full[~held] + np.diag([0] + [m / 3] * m))
    expected = (full[held] @ inverse * full[held]).sum(axis=1)
    assert_allclose(Ridge(folds).left_out_leverage(3.0)[held], expected)


@SHAPES
def test_the_lasso_of_each_fold_is_scikit_learns(shape, monkeypatch):
    monkeypatch.setattr(lasso, "TOLERANCE", 1e-12)
    monkeypatch.setattr(lasso, "PENALTIES", np.array([[0.5, 0.2, 0.1]]))
    monkeypatch.setattr(lasso, "CANDIDATES", 70)
    folds = weighted_folds(*shape)
    coefs, sample = lasso.fit_lasso(folds.compressed()).coefs, folds.sample
    penalty = np.abs((sample.y - sample.X @ coefs[:, -1]) @ sample.X).max()
    assert penalty / np.abs(sample.y @ sample.X).max() == pytest.approx(0.1, abs=1e-4)
    for k in range(5):
        X, y = training_rows(folds, k)
        alpha = penalty * np.sum(sample.constant[folds.fold != k] ** 2) / len(y)
        expected = Lasso(alpha, fit_intercept=False, tol=1e-12).fit(X, y).coef_
        assert_allclose(coefs[:, k], expected, atol=1e-4)


@pytest.mark.parametrize("landmarks", [60, 25])
def test_the_features_give_the_gaussian_kernel_to_each_landmark(landmarks, monkeypatch):
    monkeypatch.setattr(kernel, "LANDMARKS", landmarks)
    rng = np.random.default_rng(0)
    X, order = rng.exponential(size=(60, 7)), rng.permutation(60)
    fitted = kernel.fit_kernel(X, order)
    features = fitted.training_features()
    marks = order[:landmarks]
    centred = X - np.median(X[marks], axis=0)
    u = centred / (2 * np.abs(centred[marks]).mean(axis=0))
    shrunk = u / (1 + u**2) ** 0.25
    shrunk /= shrunk[marks].std(axis=0)
    expected = np.exp(-cdist(shrunk, shrunk[marks], "sqeuclidean") / (16 * 7))
    assert_allclose(features @ features[marks].T, expected, atol=1e-8)
    assert_allclose(fitted.features(X), features, atol=1e-6)

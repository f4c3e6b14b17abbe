"""Whitened columns should have the spectrum of independent ones, however they are listed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from qiv.core import whitening
from qiv.core.columns import ArrayColumns
from qiv.core.whitening import whitened_spectrum


def chain(n, p, correlation):
    root = np.linalg.cholesky(linalg.toeplitz(correlation ** np.arange(p)))
    return stats.zscore(np.random.default_rng(0).normal(size=(n, p)) @ root.T)


def whiten(X):
    n, p = X.shape
    return whitened_spectrum(ArrayColumns(X), np.arange(p), np.full((n, 1), n**-0.5), n - 1)


def kernel(spectrum):
    return spectrum.basis * spectrum.values @ spectrum.basis.T


def mean_squared_correlation(K, p):
    """Of the p columns of norm 1 that make up K. Independent ones give 1 / (n − 1)."""
    return (np.sum(K**2) - p) / (p * (p - 1))


@pytest.mark.parametrize("shape", [(300, 100), (200, 400)])
@pytest.mark.parametrize("correlation", [0.7, 0.9, -0.8])
def test_a_chain_becomes_nearly_uncorrelated(shape, correlation):
    X, (n, p) = chain(*shape, correlation), shape
    before = mean_squared_correlation(X @ X.T / n, p) - 1 / (n - 1)
    after = mean_squared_correlation(kernel(whiten(X)), p) - 1 / (n - 1)
    assert after < 0.1 * before


@pytest.mark.parametrize("shape", [(150, 60), (80, 160)])
def test_the_order_and_the_signs_of_the_columns_do_not_matter(shape):
    X, rng = chain(*shape, 0.8), np.random.default_rng(1)
    other = X[:, rng.permutation(shape[1])] * rng.choice([-1, 1], shape[1])
    assert_allclose(kernel(whiten(other)), kernel(whiten(X)), atol=1e-6)


def test_a_few_correlated_columns_become_an_orthonormal_basis_of_their_span():
    rng = np.random.default_rng(0)
    X = stats.zscore(rng.normal(size=(100, 5)) + 2 * rng.normal(size=(100, 1)))
    assert_allclose(kernel(whiten(X)), X @ np.linalg.pinv(X), atol=1e-6)


def test_independent_columns_are_left_alone():
    assert whiten(chain(100, 300, 0.0)) is None


def test_a_copy_of_a_column_leaves_no_innovation():
    X = chain(200, 20, 0.0)
    spectrum = whiten(np.hstack([X, -X]))
    assert len(spectrum.values) == 20 and spectrum.values.sum() == pytest.approx(20)


def test_only_the_listed_columns_count_and_removed_directions_stay_out():
    X = chain(80, 120, 0.8)
    removed = np.linalg.qr(np.c_[np.ones(80), X[:, :2]])[0]
    spectrum = whitened_spectrum(ArrayColumns(X), np.arange(10, 120), removed, 77)
    assert_allclose(removed.T @ spectrum.basis, 0, atol=1e-8)
    assert spectrum.values.sum() == pytest.approx(110)


def test_panels_lose_only_the_links_across_their_borders(monkeypatch):
    X = chain(100, 450, 0.8)
    whole = mean_squared_correlation(kernel(whiten(X)), 450)
    monkeypatch.setattr(whitening, "PAIRS", 1)
    in_panels = kernel(whiten(X))
    assert np.trace(in_panels) == pytest.approx(450)
    assert mean_squared_correlation(in_panels, 450) == pytest.approx(whole, rel=0.03)

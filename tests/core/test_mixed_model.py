"""The mixed model on a spectrum, against n × n formulas, statsmodels and refitting."""

from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg

from qiv.core.mixed_model import (
    RATIOS,
    Covariance,
    Gls,
    Spectrum,
    precisions,
    ratio_posterior,
    ratio_prior,
    ratio_quantiles,
    restricted_deviance,
    weighted_grams,
)

N, RATIO = 24, 0.3
ONE = np.full((N, 1), N**-0.5)


@pytest.fixture(params=[(5, 5), (60, 60), (60, 8)], ids=["tall", "wide", "wide of low rank"])
def data(request):
    """Centred columns U of the kernel, fixed columns C and a response y."""
    (m, rank), rng = request.param, np.random.default_rng(0)
    U = rng.normal(size=(N, rank)) @ rng.normal(size=(rank, m)) / np.sqrt(rank)
    C = rng.normal(size=(N, 2)) + U[:, :2]
    y = C @ [1, -2] + U @ rng.normal(0, RATIO**0.5, m) + rng.normal(size=N)
    U, C, y = (A - A.mean(axis=0) for A in (U, C, y))
    spectrum = Spectrum.of_columns(U, N - 1)
    eigenvalues = spectrum.extend(spectrum.values)
    return SimpleNamespace(
        K=U @ U.T,
        C=C,
        y=y,
        rank=min(rank, N - 1),
        spectrum=spectrum,
        eigenvalues=eigenvalues,
        covariance=Covariance(spectrum, precisions(RATIO, eigenvalues)),
        omega=np.eye(N) + RATIO * U @ U.T,
    )


def dense_projection(omega, fixed):
    inverse = np.linalg.inv(omega)
    return inverse - inverse @ fixed @ np.linalg.solve(fixed.T @ inverse @ fixed, fixed.T @ inverse)


def test_the_spectrum_gives_back_the_kernel(data):
    for spectrum in (data.spectrum, Spectrum.of_kernel(data.K, N - 1)):
        basis, values = spectrum.basis, spectrum.values
        assert_allclose(basis * values @ basis.T, data.K, atol=1e-9)
        assert_allclose(basis.T @ basis, np.eye(data.rank), atol=1e-9)
        assert (np.diff(values) < 0).all()
        assert spectrum.nullity == N - 1 - data.rank


def test_rotation_keeps_products_and_can_be_undone(data):
    rotated = data.spectrum.rotate(data.C)
    assert_allclose(rotated.T @ rotated, data.C.T @ data.C)
    assert_allclose(data.spectrum.restore(rotated), data.C)


def test_the_profile_is_a_power_of_the_kernel_with_mean_one(data):
    spectrum, square = data.spectrum, data.K @ data.K
    rotated = spectrum.rotate(data.y)
    expected = data.y @ square @ data.y * (N - 1) / np.trace(square)
    assert rotated**2 @ spectrum.profile(2) == pytest.approx(expected)
    assert spectrum.counts.sum() == pytest.approx(N - 1)


def test_a_kernel_of_zeros_leaves_white_noise():
    spectrum = Spectrum.of_columns(np.zeros((N, 3)), N - 1)
    assert_array_equal(spectrum.profile(), np.zeros(N))
    assert_array_equal(spectrum.rotate(np.eye(N)), np.eye(N))


def test_the_restricted_deviance_is_that_of_the_error_contrasts(data):
    ratios, dof = np.array([0, 0.01, RATIO, 1e3]), N - 3
    diagonals = precisions(ratios, data.eigenvalues)
    grams = weighted_grams(data.spectrum.rotate(np.column_stack([data.C, data.y])), diagonals)
    found = restricted_deviance(grams, -np.log(diagonals).sum(axis=1), dof)

    contrasts = linalg.null_space(np.hstack([ONE, data.C]).T)
    z, constant = contrasts.T @ data.y, np.linalg.slogdet(data.C.T @ data.C)[1]
    for ratio, deviance in zip(ratios, found, strict=True):
        V = np.eye(dof) + ratio * contrasts.T @ data.K @ contrasts
        expected = np.linalg.slogdet(V)[1] + dof * np.log(z @ np.linalg.solve(V, z))
        assert deviance == pytest.approx(expected + constant)


def test_a_perfect_fit_has_a_finite_deviance(data):
    columns = np.column_stack([data.C, data.C @ [1, 2]])
    assert -np.inf < restricted_deviance(columns.T @ columns, 0.0, N - 3) < -100


def test_least_squares_on_whitened_rows_is_statsmodels_gls(data):
    oracle = sm.GLS(data.y, np.hstack([data.C, ONE]), data.omega).fit()
    white = data.covariance.whiten(np.column_stack([data.C, data.y]))
    coef, squares = np.linalg.lstsq(white[:, :2], white[:, 2])[:2]
    assert_allclose(coef, oracle.params[:2])
    assert squares[0] / (N - 3) == pytest.approx(oracle.scale)
    weights = data.covariance.row_weights(np.linalg.pinv(white[:, :2]).T)
    assert_allclose(data.y @ weights, oracle.params[:2])


def test_the_projection_leaves_what_the_fixed_effects_and_the_blup_do_not_explain(data):
    fixed = np.hstack([data.C, ONE])
    left = sm.GLS(data.y, fixed, data.omega).fit().resid
    blup = RATIO * data.K @ np.linalg.solve(data.omega, left)
    gls = Gls.of(data.covariance, ONE, data.C, np.zeros(2))
    assert_allclose(gls.project(data.y[:, None])[:, 0], left - blup)


def test_a_penalised_column_is_a_random_effect(data):
    flat, random = np.hsplit(data.C, 2)
    P = dense_projection(data.omega + random @ random.T / 4, np.hstack([ONE, flat]))
    gls = Gls.of(data.covariance, ONE, data.C, np.array([0, 4.0]))
    factor = gls.hat.rows(np.arange(N))
    assert_allclose(gls.project(np.eye(N)), P, atol=1e-10)
    assert_allclose(np.eye(N) - factor @ factor.T, P, atol=1e-10)


def test_left_out_errors_are_those_of_refitting(data):
    fixed, y, omega = np.hstack([data.C, ONE]), data.y, data.omega

    def refit_without(rows):
        rest = np.delete(np.arange(N), rows)
        inner = omega[np.ix_(rest, rest)]
        fit = sm.GLS(y[rest], fixed[rest], inner).fit()
        blup = omega[np.ix_(rows, rest)] @ np.linalg.solve(inner, fit.resid)
        return y[rows] - fixed[rows] @ fit.params - blup

    gls, fold = Gls.of(data.covariance, ONE, data.C, np.zeros(2)), np.array([1, 5, 20])
    left = gls.project(y[:, None])[:, 0]
    assert_allclose(left / gls.diagonal, [refit_without([i])[0] for i in range(N)])
    assert_allclose(np.linalg.solve(gls.block(fold), left[fold]), refit_without(fold))


def test_the_grid_integrates_over_a_uniform_share():
    def likelihood(share):
        return share**6 * (1 - share) ** 3

    shares = RATIOS / (1 + RATIOS)
    log_marginal, chances = ratio_posterior(-2 * np.log(likelihood(shares)), RATIOS)
    assert ratio_prior(RATIOS).sum() == pytest.approx(1)
    assert np.exp(log_marginal) == pytest.approx(integrate.quad(likelihood, 0, 1)[0], rel=0.01)
    assert chances @ shares == pytest.approx(7 / 11, abs=0.002)  # the mean of Beta(7, 4)


def test_a_quantile_is_the_first_point_that_reaches_its_level():
    chances = np.array([[0.25, 0.5, 0.25], [0, 0, 1]])
    assert_array_equal(ratio_quantiles(chances, np.array([0.1, 0.5, 0.9])).T, [[0, 1, 2], [2] * 3])

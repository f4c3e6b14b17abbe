"""The instruments on covariance matrices, against the paper's formulas written out."""

import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power, subspace_angles, toeplitz

from qiv import NotIdentifiedError
from qiv.remodel import population_fit

SIGMA = toeplitz((-0.7) ** np.arange(30))
BETA = np.r_[1, 0.4, 0.3, 0.5, 0.3, 0.3, 0.3, [0.05] * 23]
KEPT = [0, 3]


def printed_q1(covariance, kept, columns):
    """Return Q₁ of Section 2, with each variable written as a row of coefficients on X."""
    rows = np.eye(len(covariance))
    Z = fractional_matrix_power(covariance[np.ix_(kept, kept)], -0.5) @ rows[kept]
    residual = rows[columns] - (rows[columns] @ covariance @ Z.T) @ Z
    U_tilde = fractional_matrix_power(residual @ covariance @ residual.T, -0.5) @ residual
    cross = np.delete(rows, kept, axis=0) @ covariance @ np.vstack([Z, U_tilde]).T
    values, vectors = np.linalg.eigh(cross.T @ cross)
    return vectors[:, values > 1e-12][:, ::-1]


@pytest.mark.parametrize(("columns", "rank"), [([1], 2), ([1, 2], 3)])
def test_rank_above_d_is_not_identified(columns, rank):
    Q1 = printed_q1(SIGMA, KEPT, columns)
    assert Q1.shape[1] == rank
    assert np.linalg.eigvalsh(Q1[:2].T @ Q1[:2])[-1] == pytest.approx(1)
    with pytest.raises(NotIdentifiedError, match=f"r = {rank} with d = {len(columns)}"):
        population_fit(SIGMA, BETA, KEPT, "exact", columns=columns)


def test_exact_finds_the_blanket_and_has_no_bias():
    fit = population_fit(SIGMA, BETA, KEPT, "exact")
    assert sorted(fit.instrument.columns) == [1, 2, 4] and fit.rank == 3
    np.testing.assert_allclose(fit.bias, 0, atol=1e-12)
    np.testing.assert_allclose(fit.refit_bias, [-0.156, -0.226], atol=5e-4)
    Q1 = printed_q1(SIGMA, KEPT, fit.instrument.columns)
    np.testing.assert_allclose(np.abs(fit.instrument.A @ Q1), np.eye(3), atol=1e-9)


def test_the_corrected_covariance():
    fit = population_fit(SIGMA, BETA, KEPT, "exact")
    root = fractional_matrix_power(SIGMA[np.ix_(KEPT, KEPT)], 0.5)
    whitened = root @ fit.covariance @ root / fit.noise_variance
    Q11, Q12 = np.split(printed_q1(SIGMA, KEPT, [1, 2, 4]), [2])
    np.testing.assert_allclose(whitened, np.linalg.inv(np.eye(2) - Q11 @ Q11.T))
    np.testing.assert_allclose(whitened, [[1.990, -0.837], [-0.837, 2.892]], atol=5e-4)
    printed = np.linalg.eigvalsh(np.linalg.inv(Q12.T @ Q12))  # three eigenvalues, for q = 2
    np.testing.assert_allclose(printed, [1, *np.linalg.eigvalsh(whitened)])


def test_the_printed_rule_stops_before_the_blanket_is_complete():
    fit = population_fit(SIGMA, BETA, KEPT, "method1")
    assert len(fit.instrument.columns) == 1 and fit.rank == 2


def test_marginal_correlation_misses_a_blanket_member():
    # X2 = X0 + X1 + noise, so X1 is uncorrelated with X0 and yet in its blanket.
    mixing = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 1, 0], [1, 1, 1, 2.0]])
    covariance, beta = mixing @ mixing.T, np.ones(4)
    assert list(population_fit(covariance, beta, [0], "method1", d=2).instrument.columns) == [2, 3]
    assert list(population_fit(covariance, beta, [0], "exact").instrument.columns) == [2, 1]


@pytest.mark.parametrize("seed", range(10))
def test_identities_on_random_sparse_precision_matrices(seed):
    rng = np.random.default_rng(seed)
    links = np.tril(rng.normal(size=(12, 12)) * (rng.random((12, 12)) < 0.15), -1) + np.eye(12)
    precision = links.T @ links
    covariance, beta, kept = np.linalg.inv(precision), rng.normal(size=12), [7, 2]
    exact = population_fit(covariance, beta, kept, "exact")
    np.testing.assert_allclose(exact.bias, 0, atol=1e-9)
    blanket = set(np.flatnonzero(np.abs(precision[kept]).sum(axis=0))) - set(kept)
    assert blanket <= set(exact.instrument.columns)
    np.testing.assert_allclose(
        exact.covariance / exact.noise_variance, precision[np.ix_(kept, kept)], atol=1e-8
    )
    refit = np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[kept] @ beta) - beta[kept]
    for d in (None, 4):
        first = population_fit(covariance, beta, kept, "method1", d=d)
        np.testing.assert_allclose([first.bias, first.refit_bias], [refit, refit], atol=1e-9)


def test_every_unit_vector_in_the_span_minimises_method2s_criterion():
    Q1, rng = printed_q1(SIGMA, KEPT, [1]), np.random.default_rng(0)

    def criterion(a):
        return np.sum((np.outer(a, a) / (a @ a) - Q1 @ Q1.T) ** 2)

    assert [criterion(Q1 @ c) for c in rng.normal(size=(5, 2))] == pytest.approx([1] * 5)
    assert min(criterion(a) for a in rng.normal(size=(50, 3))) > 1
    A = population_fit(SIGMA, BETA, KEPT, "method2").instrument.A
    assert np.linalg.norm(A) == pytest.approx(1)
    assert abs(np.sign(A[0]) @ np.sign(Q1[:, 0])) == 3
    assert subspace_angles(A.T, Q1)[0] > 0.01  # the solution of (4.6) is not a minimiser


def test_method2_by_hand():
    # One kept and one removed predictor: Q₁ = (ρ, √(1 - ρ²)), and ‖A_k‖² ∝ 1.4 Q₁ₖ² + 0.04.
    rho = 0.6
    a = np.sqrt(1.4 * np.array([0.36, 0.64]) + 0.04)
    fit = population_fit([[1, rho], [rho, 1]], [1, 1], [0], "method2")
    assert fit.bias[0] == pytest.approx(rho - 0.8 * a[0] / a[1])


@pytest.mark.parametrize("method", ["exact", "method1", "method2"])
def test_results_are_in_the_units_of_the_covariance(method):
    units = np.random.default_rng(0).choice([-100, 0.01, 3], 30)
    plain = population_fit(SIGMA, BETA, KEPT, method)
    scaled = population_fit(SIGMA * np.outer(units, units), BETA / units, KEPT, method)
    np.testing.assert_allclose(scaled.bias * units[KEPT], plain.bias, atol=1e-10)
    np.testing.assert_allclose(
        scaled.covariance * np.outer(units[KEPT], units[KEPT]), plain.covariance, atol=1e-10
    )


@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1, 0], [0, 0]], [1, 1]])
def test_bad_covariance(matrix):
    with pytest.raises(ValueError, match="positive semi-definite"):
        population_fit(matrix, [1, 1], [0], "exact")


def test_bad_coefficients():
    with pytest.raises(ValueError, match="beta must hold 30"):
        population_fit(SIGMA, [1, 1], [0], "exact")

"""Whitening, the U-statistic and the three instruments, on samples."""

import tracemalloc
from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power, subspace_angles

from qiv import NotIdentifiedError
from qiv.paper.whitening import Removed
from qiv.partially_linear import fit_partially_linear
from qiv.remodel import build_instrument, estimate_rank, rank_removed, u_statistic, whitening_matrix

METHODS = ["exact", "method1", "method2"]
KEPT, BLANKET = [0, 3], [1, 2, 4]
BETA = np.r_[1, 0.4, 0.3, 0.5, 0.3, 0.3, 0.3, [0.05] * 23]


def standardise(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def chain(rng, n, p, rho=-0.7):
    X = rng.standard_normal((p, n))
    for j in range(1, p):
        X[j] = rho * X[j - 1] + np.sqrt(1 - rho**2) * X[j]
    return X.T


def fit(X, y, kept, method, **options):
    """Return the instrument, the fit, and θ̂ and its covariance in the units of X."""
    scale, X = X.std(axis=0)[kept], standardise(X)
    instrument = build_instrument(X, kept, method)
    inputs = X[:, instrument.inputs]
    result = fit_partially_linear(X[:, kept], instrument.values(inputs), y, **options)
    covariance = result.covariance + instrument.added_covariance(inputs, result.g_values)
    return instrument, result, result.theta / scale, covariance / np.outer(scale, scale)


@pytest.fixture
def X():
    return standardise(chain(np.random.default_rng(0), 200, 30))


def test_whitening_follows_the_printed_definition(X):
    Z, U_star = X[:, KEPT], X[:, BLANKET]
    white = Z @ fractional_matrix_power(Z.T @ Z / 200, -0.5)
    cross = U_star.T @ white / 200
    root = fractional_matrix_power(U_star.T @ U_star / 200 - cross @ cross.T, -0.5)
    Z_tilde = np.hstack([Z, U_star]) @ whitening_matrix(Z, U_star)
    np.testing.assert_allclose(Z_tilde, np.hstack([white, (U_star - white @ cross.T) @ root]))
    np.testing.assert_allclose(Z_tilde.T @ Z_tilde / 200, np.eye(5), atol=1e-12)


def test_u_statistic_is_the_printed_double_sum_symmetrised():
    rng = np.random.default_rng(0)
    U, Z = rng.standard_normal((12, 20)), rng.standard_normal((12, 4))
    pairs = [np.outer(Z[i], Z[j]) * (U[i] @ U[j]) for i, j in combinations(range(12), 2)]
    printed = np.mean(pairs, axis=0) / 20
    assert not np.allclose(printed, printed.T)
    np.testing.assert_allclose(u_statistic(U, Z), (printed + printed.T) / 2)
    eigenvalues = np.linalg.eigvalsh(u_statistic(U, Z))
    assert eigenvalues[0] < 0 and np.abs(eigenvalues).min() > 1e-6  # although the true rank is 0


@pytest.mark.parametrize("shape", [(30, 20_000), (20_000, 30)])
def test_the_view_of_u_equals_the_matrix(shape):
    rng = np.random.default_rng(0)
    X, weights = rng.standard_normal(shape), rng.uniform(0.5, 2, shape[0])
    view = Removed.of(X, np.delete(np.arange(shape[1]), KEPT)).weighted(weights)
    U = np.delete(X, KEPT, axis=1)
    U = (U - np.average(U, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
    for actual, expected in [
        (view.column(4), U[:, 4]),
        (view.products(X[:, 0]), U.T @ X[:, 0]),
        (view.products(X[:, :2]), U.T @ X[:, :2]),
        (view.column_sums(2, weights), weights @ U**2),
        (view.column_sums(4), (U**4).sum(axis=0)),
        (view.row_squares(), (U**2).sum(axis=1)),
        (view.gram(), U @ U.T if shape[0] < shape[1] else U.T @ U),
    ]:
        np.testing.assert_allclose(actual, expected, atol=1e-9)


def test_ranking_is_by_the_sum_of_absolute_correlations(X):
    scores = np.abs(np.corrcoef(X.T)[:, KEPT]).sum(axis=1)
    assert list(rank_removed(X, KEPT)) == [j for j in np.argsort(-scores) if j not in KEPT]


@pytest.mark.parametrize(("n", "p"), [(20, 10), (200, 30), (50, 1000)])
@pytest.mark.parametrize("tails", ["normal", "t5"])
def test_rank_test_holds_its_level(n, p, tails):
    rng, too_high = np.random.default_rng(1), []
    for _ in range(200):
        X = chain(rng, n, p)
        if tails == "t5":
            X /= np.sqrt(rng.chisquare(5, (n, 1)))
        X = standardise(X)
        too_high.append([estimate_rank(X, KEPT, columns) > 3 for columns in (BLANKET, [1, 2])])
    assert np.mean(too_high, axis=0).max() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 200)


@pytest.mark.parametrize("p", [30, 3000])
def test_rank_test_finds_the_population_ranks(p):
    rng, cases = np.random.default_rng(2), {(): 2, (1,): 2, (1, 2): 3, (1, 2, 4): 3}
    right = []
    for _ in range(20):
        X = standardise(chain(rng, 150, p))
        right.append([estimate_rank(X, KEPT, columns) == r for columns, r in cases.items()])
    assert np.mean(right, axis=0).min() >= 0.8


def test_rank_test_sees_a_factor_that_no_single_column_shows():
    rng = np.random.default_rng(3)
    ranks = []
    for _ in range(20):
        X, factor = rng.standard_normal((60, 2000)), rng.standard_normal((60, 1))
        X += factor * np.r_[1, 1, [0.12] * 1998]
        ranks.append(estimate_rank(standardise(X), [0, 1], []))
    assert ranks.count(1) >= 17


@pytest.mark.parametrize("method", METHODS)
def test_instrument_is_white(X, method):
    instrument = build_instrument(X, KEPT, method)
    V = instrument.values(X[:, instrument.inputs])
    np.testing.assert_allclose(V.T @ V / 200, np.eye(instrument.rank), atol=1e-12)
    assert bool(instrument.warnings) == (method != "exact")


def test_exact_instrument_spans_the_blanket(X):
    instrument = build_instrument(X, KEPT, "exact", d=3)
    assert sorted(instrument.columns) == BLANKET
    assert subspace_angles(instrument.values(X[:, instrument.inputs]), X[:, BLANKET]).max() < 1e-8


@pytest.mark.parametrize("choice", [{"d": 1}, {"d": 2}, {"columns": [1, 2, 9]}])
def test_too_small_a_blanket_is_refused(X, choice):
    with pytest.raises(NotIdentifiedError, match=r"condition \(2.2\) fails"):
        build_instrument(X, KEPT, "exact", **choice)


def test_dependence_without_a_small_blanket_is_refused():
    rng = np.random.default_rng(4)
    X = rng.standard_normal((200, 150)) @ rng.standard_normal((150, 1000))
    X += rng.standard_normal(X.shape)
    with pytest.raises(NotIdentifiedError, match="instrument='blanket'"):
        build_instrument(standardise(X), range(8), "exact")


def test_method1_follows_the_printed_rule_and_equals_the_refit(X):
    kept = [0, 10, 20]
    order = rank_removed(X, kept)
    d = next(d for d in range(1, 20) if estimate_rank(X, kept, order[:d]) - d <= 1)
    instrument, result, theta, _ = fit(X, X @ BETA, kept, "method1", smoother="linear")
    assert d > 1 and list(instrument.columns) == list(order[:d])
    np.testing.assert_allclose(theta, np.linalg.lstsq(X[:, kept], X @ BETA)[0])


def test_method2_follows_the_printed_formula(X):
    Z_tilde = X[:, [0, 3, 1]] @ whitening_matrix(X[:, KEPT], X[:, [1]])
    Q = np.linalg.eigh(u_statistic(np.delete(X, KEPT, axis=1), Z_tilde))[1][:, ::-1]
    r, S, identity = estimate_rank(X, KEPT, [1]), Z_tilde.T @ Z_tilde / 200, np.eye(3)
    D, c, c_k = Q[:, :r] @ Q[:, :r].T, 2, 0.2
    rows = [
        (D[k] @ S + c * c_k * identity[k] / 2) @ np.linalg.inv(S + c_k * identity) for k in range(3)
    ]
    a = np.sign(Q[:, 0]) * np.linalg.norm(rows, axis=1)
    instrument = build_instrument(X, KEPT, "method2")
    assert list(instrument.columns) == [1]
    assert abs(instrument.A[0] @ a) == pytest.approx(np.linalg.norm(a), rel=1e-12)


def test_exact_removes_the_bias_and_covers():
    rng, errors, scores = np.random.default_rng(5), [], []
    for _ in range(300):
        X = chain(rng, 150, 30)
        *_, theta, covariance = fit(X, X @ BETA + 0.5 * rng.standard_normal(150), KEPT, "exact")
        errors.append(theta - BETA[KEPT])
        scores.append(errors[-1] / np.sqrt(np.diag(covariance)))
    assert np.abs(np.mean(errors, axis=0)).max() < 0.02  # the refit's are 0.16 and 0.23
    assert 0.92 < np.mean(np.abs(scores) < 1.98) < 0.98


def test_method1_covers_when_unbiased_only_with_the_added_covariance():
    rng, scores = np.random.default_rng(6), []
    for _ in range(300):
        X = rng.standard_normal((80, 2))
        _, result, theta, covariance = fit(X, X @ [1, 2] + rng.standard_normal(80), [0], "method1")
        variances = [covariance[0, 0], result.covariance[0, 0] / X[:, 0].var()]
        scores.append((theta[0] - 1) / np.sqrt(variances))
    with_it, without = np.mean(np.abs(scores) < 2, axis=0)
    assert 0.92 < with_it < 0.98 and without < 0.75


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["normal", "binary", "heavy"])
@pytest.mark.parametrize("options", [{}, {"smoother": "kernel", "order": 4, "bandwidth": 1.5}])
def test_fit_ignores_row_order_and_column_units_signs_and_order(method, kind, options):
    rng = np.random.default_rng(7)
    X = chain(rng, 60, 30)
    X = {"normal": X, "binary": 1.0 * (X > 0.5), "heavy": X * rng.exponential(size=(60, 1))}[kind]
    y = X @ BETA + rng.standard_normal(60)
    _, _, theta, covariance = fit(X, y, KEPT, method, **options)
    rows, units = rng.permutation(60), rng.choice([-1, 1], 30) * 10 ** rng.uniform(-4, 4, 30)
    order = np.r_[1, rng.permutation(np.delete(np.arange(30), 1))]  # Method 2 uses the first of U
    kept = np.argsort(order)[KEPT]
    _, _, moved, spread = fit(((X + 5) * units)[rows][:, order], y[rows], kept, method, **options)
    np.testing.assert_allclose(moved * units[KEPT], theta, rtol=1e-6)
    np.testing.assert_allclose(np.diag(spread) * units[KEPT] ** 2, np.diag(covariance), rtol=1e-6)


def test_tied_columns_are_ranked_alike_in_any_order():
    rng = np.random.default_rng(8)
    X = standardise(np.array([rng.permutation(np.arange(20) < 6) for _ in range(40)]).T * 1.0)
    order = np.r_[0, 1 + rng.permutation(39)]
    assert list(order[rank_removed(X[:, order], [0])][:5]) == list(rank_removed(X, [0])[:5])


@pytest.mark.parametrize("method", METHODS)
def test_no_removed_column_and_one(X, method):
    assert build_instrument(X[:, :2], [0, 1], method).values(X[:, :2]).shape == (200, 0)
    assert list(build_instrument(X[:, :2], [0], method).columns) == [1]
    assert build_instrument(X, [], method).rank == (method != "exact")


def test_a_kept_predictor_that_is_linear_in_the_removed_is_not_identified(X):
    X = standardise(np.column_stack([X[:, 1] + X[:, 7], X[:, 1:]]))
    with pytest.raises(NotIdentifiedError, match="linear function of the removed"):
        build_instrument(X, [0], "exact")


@pytest.mark.parametrize("method", METHODS)
def test_repeated_columns(X, method):
    twice = np.column_stack([X, X[:, 1:3]])
    assert build_instrument(twice, KEPT, method).rank >= 1
    with pytest.raises(NotIdentifiedError, match="linearly dependent"):
        build_instrument(twice, [1, 30], method)


def test_small_samples_give_a_finite_fit_or_a_value_error():
    rng, fitted = np.random.default_rng(9), 0
    for _ in range(400):
        n, p = rng.integers(3, 10), rng.integers(2, 12)
        X = rng.integers(0, 2, (n, p)) if rng.random() < 0.5 else chain(rng, n, p, 0.99)
        X = 1.0 * X[:, X.std(axis=0) > 0]
        kept = list(range(min(X.shape[1], rng.integers(0, 4))))
        options = {"smoother": rng.choice(["auto", "kernel"]), "order": rng.choice([2, 4])}
        try:
            _, result, theta, covariance = fit(
                X, rng.normal(size=n), kept, rng.choice(METHODS), **options
            )
        except ValueError as error:
            assert type(error) in (ValueError, NotIdentifiedError) and str(error).endswith(".")
            continue
        fitted += 1
        assert np.isfinite(theta).all() and (np.diag(covariance) > 0).all() and result.dof > 0
    assert fitted > 200


@pytest.mark.parametrize("shape", [(60, 20_000), (20_000, 60)])
def test_the_search_holds_no_copy_of_the_data(shape):
    X = standardise(chain(np.random.default_rng(10), *shape))
    tracemalloc.start()
    for method in METHODS:
        build_instrument(X, KEPT, method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes


@pytest.mark.parametrize(
    ("kept", "method", "options", "message"),
    [
        (KEPT, "lemma", {}, "method must be one of"),
        (KEPT, "exact", {"d": 0}, "positive whole number"),
        (KEPT, "exact", {"d": 1.5}, "positive whole number"),
        (KEPT, "exact", {"d": 29}, "at most 28"),
        (KEPT, "method2", {"d": 2}, "one removed predictor"),
        (KEPT, "exact", {"d": 1, "columns": [1]}, "not both"),
        (KEPT, "exact", {"columns": [0]}, "is kept"),
        ([0, 0], "exact", {}, "distinct positions"),
        ([30], "exact", {}, "from 0 to 29"),
        (["a"], "exact", {}, "list of column positions"),
    ],
)
def test_bad_requests(X, kept, method, options, message):
    with pytest.raises(ValueError, match=message):
        build_instrument(X, kept, method, **options)


def test_raw_predictors_are_refused(X):
    with pytest.raises(ValueError, match="must be standardised"):
        build_instrument(X + 1, KEPT, "exact")

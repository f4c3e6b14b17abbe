"""The estimator (3.2) against a literal loop and statsmodels, and its standard errors."""

import pickle
import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm

from qiv import NotIdentifiedError
from qiv.paper.partially_linear import MULTIPLES
from qiv.paper.smoothers import BinnedSmoother, KernelSmoother, kernel_average, polynomial
from qiv.partially_linear import estimate_variances, fit_partially_linear

SMOOTHERS = ["auto", "kernel", "linear"]
THETA = np.array([1.0, -0.5])


def draw(n=60, r=2, seed=0, sd=lambda V: 0.5):
    rng = np.random.default_rng(seed)
    V = rng.uniform(-1, 1, (n, r))
    V = (V - V.mean(axis=0)) / V.std(axis=0)
    Z = rng.standard_normal((n, 2)) + 0.5 * V[:, :1] + 3
    return Z, V, Z @ THETA + np.sin(2 * V[:, 0]) + sd(V) * rng.standard_normal(n) + 2


def literal_weights(points, V, h, order=2):
    S = np.ones((len(points), len(V)))
    for i, k in np.ndindex(S.shape):
        for u in (V[k] - points[i]) / h:
            S[i, k] *= np.exp(-(u**2) / 2) * (1 if order == 2 else (3 - u**2) / 2)
    return S / S.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("smoother", ["kernel", "auto"])
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("weighted", [False, True])
def test_against_a_literal_loop(smoother, order, weighted):
    Z, V, y = draw()
    v = np.exp(V[:, 0]) if weighted else np.ones(60)
    new, identity = V[:5] / 2, np.eye(60)
    S, S_new = literal_weights(V, V, 0.8, order), literal_weights(new, V, 0.8, order)
    if smoother == "auto":
        D = sm.add_constant(V)
        slopes = np.linalg.solve(D.T / v @ D, D.T / v)
        S = D @ slopes + S @ (identity - D @ slopes)
        S_new = sm.add_constant(new) @ slopes + S_new @ (identity - D @ slopes)
    Z_hat = Z - S @ Z
    B = np.linalg.solve(Z_hat.T / v @ Z_hat, Z_hat.T / v) @ (identity - S)
    M = identity - S - Z_hat @ B
    left = M**2 @ v / v

    fit = fit_partially_linear(
        Z, V, y, smoother=smoother, bandwidth=0.8, order=order, noise_variance=v
    )
    np.testing.assert_allclose(fit.theta, B @ y)
    np.testing.assert_allclose(fit.weights, B.T)
    np.testing.assert_allclose(fit.residuals, M @ y)
    np.testing.assert_allclose(fit.leverage, 1 - left)
    np.testing.assert_allclose(
        fit.covariance, np.sum((M @ y) ** 2 / v) / left.sum() * (B * v) @ B.T
    )
    np.testing.assert_allclose(fit.g_values, S @ (y - Z @ B @ y))
    np.testing.assert_allclose(fit.g(new), S_new @ (y - Z @ B @ y))


@pytest.mark.parametrize("r", [1, 6])
@pytest.mark.parametrize("weighted", [False, True])
def test_linear_smoother_against_statsmodels(r, weighted):
    Z, V, y = draw(r=r)
    v = np.exp(Z[:, 0]) if weighted else np.ones(60)
    design = np.column_stack([Z, np.ones(60), V])
    oracle = sm.WLS(y, design, weights=1 / v).fit()
    hat = sm.OLS(y / v**0.5, design / v[:, None] ** 0.5).fit().get_influence().hat_matrix_diag
    fit = fit_partially_linear(Z, V, y, smoother="linear", noise_variance=v)
    np.testing.assert_allclose(fit.theta, oracle.params[:2])
    np.testing.assert_allclose(fit.covariance, oracle.cov_params()[:2, :2])
    np.testing.assert_allclose(fit.leverage, hat)
    np.testing.assert_allclose(fit.loo_residuals, oracle.resid / (1 - hat))
    np.testing.assert_allclose(fit.g(2 * V), oracle.params[2] + 2 * V @ oracle.params[3:])
    assert fit.dof == pytest.approx(oracle.df_resid) and fit.bandwidth is None
    if not weighted:
        assert fit.variation_left[0] == pytest.approx(
            1 - sm.OLS(Z[:, 0], design[:, 1:]).fit().rsquared
        )


def test_bandwidth_minimises_generalised_cross_validation():
    Z, V, y = draw(r=1)
    grid, scores = MULTIPLES * 60**-0.2, []
    for h in grid:
        S = literal_weights(V, V, h)
        rss = np.linalg.lstsq(Z - S @ Z, y - S @ y)[1][0]
        scores.append(rss / (60 - 2 - np.trace(S)) ** 2)
    assert 0 < np.argmin(scores) < len(grid) - 1
    assert fit_partially_linear(Z, V, y, smoother="kernel").bandwidth == grid[np.argmin(scores)]


@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_kernels_meet_condition_c2(order):
    u, w = np.polynomial.hermite_e.hermegauss(20)
    moments = [w @ (u**j * polynomial(u, order)) / w.sum() for j in range(order + 1)]
    np.testing.assert_allclose(moments[:-1], np.eye(order)[0], atol=1e-10)
    assert abs(moments[-1]) >= 1 - 1e-10


@pytest.mark.parametrize(
    ("n", "r", "order", "kernel"),
    [
        (60, 3, 2, True),
        (60, 4, 2, False),
        (60, 4, 4, True),
        (5001, 2, 2, False),
        (5001, 1, 2, True),
    ],
)
def test_auto_takes_the_kernel_where_it_serves(n, r, order, kernel):
    fit = fit_partially_linear(*draw(n, r), order=order)
    assert (fit.bandwidth is not None) == kernel and not fit.warnings


def test_a_kernel_of_too_low_an_order_warns():
    assert "too rough" in fit_partially_linear(*draw(r=4), smoother="kernel").warnings[0]


@pytest.mark.parametrize("smoother", ["auto", "kernel"])
@pytest.mark.parametrize("variances", [None, "known", "estimate"])
def test_intervals_cover_and_weights_help(smoother, variances):
    def sd(V):
        return 0.5 * np.exp(0.8 * V[:, 0]) if variances else 0.5

    errors, scores, plain = [], [], []
    for seed in range(250):
        Z, V, y = draw(100, 1, seed, sd)
        given = sd(V) ** 2 if variances == "known" else variances
        fit = fit_partially_linear(Z, V, y, smoother=smoother, noise_variance=given)
        errors.append(fit.theta - THETA)
        scores.append(errors[-1] / np.sqrt(np.diag(fit.covariance)))
        if variances:
            plain.append(fit_partially_linear(Z, V, y, bandwidth=0.3).theta - THETA)
    assert 0.92 < np.mean(np.abs(scores) < 1.99) < 0.98
    if variances:
        assert np.mean(np.square(errors)) < 0.5 * np.mean(np.square(plain))


def test_estimated_variances_follow_the_truth():
    rng = np.random.default_rng(0)
    V = rng.uniform(-1, 1, 3000)
    truth = np.exp(2 * V)
    ratio = estimate_variances(V, np.sqrt(truth) * rng.standard_normal(3000)) / truth
    assert ratio.min() > 0.7 and ratio.max() < 1.5
    assert estimate_variances(V, 1.0 * (V > 0.99)).min() > 0
    assert (estimate_variances(V, 0 * V) == 1).all()


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("bandwidth", [0.002, 0.1, 2.0])
def test_binned_sums_are_within_1e_4_of_the_exact_ones(order, bandwidth):
    rng = np.random.default_rng(0)
    V, values = rng.standard_t(2, (1200, 1)), rng.uniform(-1, 1, (1200, 2))
    binned, exact = BinnedSmoother(V, bandwidth, order), KernelSmoother(V, bandwidth, order)
    # A row on the edge of falling back on the Gaussian weights may go either way.
    tolerance = 1e-5 if order == 2 else 1e-4
    for ours, theirs in zip(binned.smooth(values), exact.smooth(values), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tolerance)
    np.testing.assert_allclose(binned.transposed(values), exact.transposed(values), atol=tolerance)
    np.testing.assert_allclose(binned.squared(V[:, 0] ** 0), exact.squared(V[:, 0] ** 0), rtol=1e-3)
    new = np.r_[rng.standard_t(2, 500), -1e4, 1e4][:, None]
    np.testing.assert_allclose(binned.at(new, values[:, 0]), exact.at(new, values[:, 0]), atol=1e-3)


def test_a_hundred_thousand_rows():
    rng = np.random.default_rng(0)
    V = rng.standard_normal((100_000, 1))
    Z = V + rng.standard_normal((100_000, 2))
    y = Z @ THETA + np.sin(2 * V[:, 0]) + rng.standard_normal(100_000)
    tracemalloc.start()
    fit = fit_partially_linear(Z, V, y, smoother="kernel")
    g = fit.g(V)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert (np.abs(fit.theta - THETA) < 4 * np.sqrt(np.diag(fit.covariance))).all()
    rows, unit = (
        np.argsort(V[:, 0])[np.linspace(0, 99_999, 100).astype(int)],
        V.std() * fit.bandwidth,
    )
    exact = kernel_average(V[rows] / unit, V / unit, y - Z @ fit.theta, 2)
    np.testing.assert_allclose([g[rows], fit.g_values[rows]], [exact, exact], atol=1e-5)


def test_several_instruments_hold_no_n_by_n_matrix():
    Z, V, y = draw(2500)
    tracemalloc.start()
    fit_partially_linear(Z, V, y, bandwidth=0.3).g(V)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2500**2 * 8 / 5


@pytest.mark.parametrize(("n", "r"), [(60, 1), (60, 3), (1500, 1)])
@pytest.mark.parametrize("order", [2, 4])
def test_far_from_the_data_the_kernel_follows_the_nearest_row(n, r, order):
    Z, V, y = draw(n, r)
    fit = fit_partially_linear(Z, V, y, smoother="kernel", order=order)
    far = np.outer([-1e200, -1e5, 20, 1e5, 1e200], np.ones(r))
    partial = y - Z @ fit.theta
    assert np.abs(fit.g(far)).max() <= 5 * np.abs(partial).max()
    assert fit.g(far)[3] == pytest.approx(partial[V.sum(axis=1).argmax()])
    assert fit.g(far[:0]).shape == (0,)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize(("n", "r"), [(60, 2), (1500, 1)])
def test_units_signs_and_row_order_do_not_matter(smoother, n, r):
    Z, V, y = draw(n, r)
    options = {"smoother": smoother, "order": 4, "noise_variance": "estimate"}
    fit, units = fit_partially_linear(Z, V, y, **options), np.array([1e6, -1e-3])
    moved = fit_partially_linear(
        Z[::-1] * units, 7 - 1e3 * V[::-1, ::-1], 1e-9 * y[::-1], **options
    )
    np.testing.assert_allclose(moved.theta * units * 1e9, fit.theta)
    np.testing.assert_allclose(
        moved.covariance * np.outer(units, units) * 1e18, fit.covariance, rtol=1e-6
    )
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).g(V), fit.g_values)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize("variances", [None, "estimate"])
def test_edges(smoother, variances):
    Z, V, y = draw()

    def fit(Z, V, y):
        return fit_partially_linear(Z, V, y, smoother=smoother, noise_variance=variances)

    perfect = fit(Z, V, Z @ THETA + 3)
    np.testing.assert_allclose([*perfect.theta, perfect.g_mean], [*THETA, 3])
    assert np.abs(perfect.covariance).max() < 1e-20
    assert (fit(Z, V, np.ones(60)).theta == 0).all()
    np.testing.assert_allclose(
        fit(Z, V[:, :0], y).theta, sm.OLS(y, sm.add_constant(Z)).fit().params[1:]
    )
    np.testing.assert_allclose(fit(Z[:, :0], V[:, :0], y).g(V[:3, :0]), y.mean())
    assert fit(Z[:, :0], V, y).residuals.var() < y.var()
    for awkward in (np.eye(60)[:, :1], V[:, [0, 0]], np.ones(60), 1.0 * (V > 0)):
        result = fit(Z, awkward, y)
        assert np.isfinite([result.loo_residuals, result.g(awkward)]).all()
        assert (np.abs(result.theta - THETA) < 4 * np.sqrt(np.diag(result.covariance))).all()


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_a_kept_predictor_without_variation_of_its_own_is_refused(smoother):
    Z, V, y = draw()
    for column in (V.sum(axis=1), 2 * Z[:, 0] - V[:, 1], np.full(60, 0.1)):
        with pytest.raises(NotIdentifiedError, match=r"condition \(2.2\) fails"):
            fit_partially_linear(np.column_stack([Z, column]), V, y, smoother=smoother)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoother": "spline"}, "smoother must be one of"),
        ({"order": 3}, "order must be one of"),
        ({"bandwidth": 0}, "positive number"),
        ({"bandwidth": "gcv"}, "positive number"),
        ({"bandwidth": 1e-6}, "larger bandwidth"),
        ({"bandwidth": 1, "smoother": "linear"}, "has no bandwidth"),
        ({"noise_variance": "guess"}, "array or 'estimate'"),
        ({"noise_variance": np.zeros(60)}, "positive number for each row"),
        ({"noise_variance": np.ones(5)}, "one row for each"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit_partially_linear(*draw(), **options)


def test_an_instrument_that_encodes_an_indicator_identifies_only_the_linear_fit():
    z, u = np.random.default_rng(0).integers(0, 2, (2, 200))
    with pytest.raises(NotIdentifiedError, match="smoother='linear'"):
        fit_partially_linear(z, z + 2 * u, z + u, smoother="kernel")
    assert fit_partially_linear(z, z + 2 * u, z + u).bandwidth is None


def test_bad_data():
    Z, V, y = draw()
    with pytest.raises(ValueError, match="at least 6 are needed"):
        fit_partially_linear(Z[:5], V[:5], y[:5])
    with pytest.raises(ValueError, match="V must have 2 columns"):
        fit_partially_linear(Z, V, y).g(V[:, :1])
    V[7, 1] = np.nan
    with pytest.raises(ValueError, match="V has a missing or infinite value in row 7"):
        fit_partially_linear(Z, V, y)

"""Robust errors, intervals and tests against closed forms, statsmodels and exact simulations."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from qiv import QIVRegressor
from qiv._compat.intervals import Hint, MixtureInference
from qiv.core.estimates import Targets
from qiv.core.intervals import Inference, SelectionEvent
from qiv.core.least_squares import fit_least_squares
from qiv.core.sample import prepare
from qiv.simulation import Autoregressive, Blocks, Setting

pytestmark = pytest.mark.filterwarnings("ignore::qiv.QIVWarning")

rng = np.random.default_rng(0)
X = rng.standard_normal((60, 4))
X -= X.mean(axis=0)
Y = X @ [1, 0.5, 0, 0.5] + rng.standard_normal(60) * (1 + np.abs(X[:, 0]))
GROUPS = rng.permutation(np.arange(60) ** 2 // 300)


@pytest.mark.parametrize("groups", [None, GROUPS])
def test_robust_errors_against_the_literal_quadratic_form(groups):
    fit = fit_least_squares(prepare(X, Y, None, groups), Targets(np.arange(4), np.arange(4)))
    design = sm.add_constant(X, prepend=False)
    weights = np.linalg.pinv(design)
    maker = np.eye(60) - design @ weights
    labels = np.arange(60) if groups is None else groups
    for j in range(4):
        # The variance estimate is ‖Ay‖², with each row of A scaled to be unbiased for its cluster.
        parts = (labels == np.unique(labels)[:, None]) * weights[j]
        A = parts @ maker
        A *= (np.linalg.norm(parts, axis=1) / np.linalg.norm(A, axis=1))[:, None]
        assert_allclose(fit.scores[:, j], A @ Y)
        values = np.linalg.eigvalsh(A @ A.T)
        assert_allclose(fit.robust_dof[j], values.sum() ** 2 / (values**2).sum())


def test_the_refit_and_its_tests_match_statsmodels():
    model = QIVRegressor(keep=[0, 1, 2, 3], covariance="classical").fit(X, Y)
    oracle, table = sm.OLS(Y, sm.add_constant(X, prepend=False)).fit(), model.summary(alpha=0.1)
    assert_allclose(table[["ci_low", "ci_high"]], oracle.conf_int(0.1)[:4])
    assert_allclose(table[["refit_ci_low", "refit_ci_high"]], oracle.conf_int(0.1)[:4])
    assert_allclose(table.p_value, oracle.pvalues[:4])
    assert_allclose(table.p_adjusted, np.minimum(4 * oracle.pvalues[:4], 1))
    assert_allclose(model.cov_params(), oracle.cov_params()[:4, :4])
    together = model.summary(simultaneous=True)[["ci_low", "ci_high"]]
    assert_allclose(together, oracle.conf_int(0.05 / 4)[:4])

    test = model.linear_test([{"x1": 1, "x3": -1}, "x0"], [0, 1])
    expected = oracle.f_test(([[0, 1, 0, -1, 0], [1, 0, 0, 0, 0]], [0, 1]))
    assert_allclose([test.statistic / 2, test.pvalue], [expected.fvalue, expected.pvalue])
    assert_allclose(model.linear_test({"x1": 2}, 1).pvalue, oracle.t_test("x2 = 0.5").pvalue)


def test_the_robust_covariance_is_hc2():
    oracle = sm.OLS(Y, sm.add_constant(X, prepend=False)).fit(cov_type="HC2")
    model = QIVRegressor(keep=[0, 1, 2, 3]).fit(X, Y)
    assert_allclose(model.cov_params(), oracle.cov_params()[:4, :4])


def test_known_variances_give_weighted_least_squares():
    variance = (1 + np.abs(X[:, 0])) ** 2
    oracle = sm.WLS(Y, sm.add_constant(X, prepend=False), 1 / variance).fit(cov_type="HC2")
    table = QIVRegressor(keep=[0, 1, 2, 3]).fit(X, Y, noise_variance=variance).summary()
    assert_allclose(table[["estimate", "std_error"]].T, [oracle.params[:4], oracle.bse[:4]])


@pytest.mark.parametrize(
    ("contrast", "value", "message"),
    [
        ([1, 0], 0, "a column for each of the 4"),
        ("x7", 0, "x7"),
        ([0, 0, 0, 0], 0, "all zero"),
        (["x0", "x1"], [1, 2, 3], "one for each row"),
    ],
)
def test_a_bad_contrast_is_explained(contrast, value, message):
    with pytest.raises(ValueError, match=message):
        QIVRegressor(keep=[0, 1, 2, 3]).fit(X, Y).linear_test(contrast, value)


def unit_normal(estimate, **parts):
    """Inference on independent estimates with variance 1, without the q × q matrix."""
    covariance = np.broadcast_to(1.0, (len(estimate), len(estimate)))
    kind = MixtureInference if "hint" in parts else Inference
    return kind(estimate, covariance, np.full(len(estimate), 1e6), **parts)


@pytest.mark.parametrize("slope", [0, 0.6, -0.6])
@pytest.mark.parametrize("wrong_by", [0, 1.5, -10])
def test_a_hint_never_changes_the_level(wrong_by, slope):
    error, noise = np.random.default_rng(1).standard_normal((2, 40_000))
    ones = np.ones_like(error)
    hint = Hint(wrong_by + slope * error + noise - error, ones, slope * ones)
    assert abs((unit_normal(error, hint=hint).p_values() < 0.05).mean() - 0.05) < 0.004


@pytest.mark.parametrize("truth", [0.5, 2, 3, 6])
def test_intervals_cover_among_the_estimates_that_pass_a_threshold(truth):
    estimate = stats.truncnorm.ppf((np.arange(2000) + 0.5) / 2000, 3 - truth, np.inf, truth)
    # Where the false-coverage bound never binds, what is left is the conditional one.
    chosen = SelectionEvent(np.ones(2000), 1e-9, estimate - 3)
    low, high = unit_normal(estimate, chosen=chosen).intervals()
    assert (low > truth).mean() == pytest.approx(0.025 * 0.8, abs=0.002)
    assert (high < truth).mean() <= 0.026


def test_without_margins_the_allowance_is_that_of_the_false_coverage_rate():
    chosen = SelectionEvent(np.array([1.0, -1, 0]), 0.01, None)
    low, high = unit_normal(np.array([4.0, -4, 4]), chosen=chosen).intervals()
    far, near = stats.norm.isf([0.025 * 0.01, 0.025])
    assert_allclose([4 - low[0], high[1] + 4], far, rtol=1e-4)
    assert_allclose([high[0] - 4, -4 - low[1], 4 - low[2], high[2] - 4], near, rtol=1e-4)


def chain(predictors, tail, n=120, p=80):
    beta = np.full(p, tail)
    beta[[5, 30, 55]] = 1, 0.5, -0.5
    return Setting(name="a", n=n, beta=beta, kept=(5, 30, 55), sigma=0.5, predictors=predictors)


@pytest.mark.parametrize("options", [{"keep": [5, 30, 55]}, {}, {"include": 7, "screen": 30}])
@pytest.mark.parametrize("alpha", [0.3, 0.05, 1e-4])
def test_an_interval_ends_where_its_p_value_is_alpha(options, alpha):
    draw = chain(Autoregressive(0.8), 0.02).draw()
    model = QIVRegressor(**options).fit(draw.X, draw.y)
    for name, row in model.summary(alpha).iterrows():
        ends = [model.linear_test(name, end).pvalue for end in (row.ci_low, row.ci_high)]
        assert_allclose(ends, alpha, rtol=1e-4)
        assert (row.p_value < alpha) == (row.ci_low * row.ci_high > 0)


def test_intervals_after_selection_cover_and_say_what_they_promise():
    setting, inside = chain(Autoregressive(0.5), 0.05, p=150), []
    for draw in map(setting.draw, range(40)):
        model = QIVRegressor().fit(draw.X, draw.y)
        table, truth = model.summary(), draw.beta[model.selected_]
        inside += list((table.ci_low <= truth) & (truth <= table.ci_high))
        assert set(table.guarantee) == {"allows for selection"}
    assert np.mean(inside) > 0.93
    table = QIVRegressor(adjust=False).fit(draw.X, draw.y).summary()
    assert set(table.guarantee) == {"ignores selection"}


def test_weak_signals_are_covered_only_if_the_intervals_allow_for_selection():
    """Effects near the threshold are selected when their noise flatters them."""
    beta = np.where(np.arange(150) % 10, 0, 0.2)
    setting = Setting(name="weak", n=200, beta=beta, sigma=1.0, predictors=Autoregressive(0.0))
    inside = {True: [], False: []}
    for draw in map(setting.draw, range(80)):
        for adjust, found in inside.items():
            model = QIVRegressor(adjust=adjust).fit(draw.X, draw.y)
            table, truth = model.summary(), draw.beta[model.selected_]
            found += list((table.ci_low <= truth) & (truth <= table.ci_high))
    assert len(inside[True]) > 100
    assert np.mean(inside[True]) > 0.93 > np.mean(inside[False])


def test_a_joint_test_allows_for_selection():
    draw = chain(Autoregressive(0.5), 0.05).draw()
    models = [QIVRegressor(adjust=adjust).fit(draw.X, draw.y) for adjust in (True, False)]
    adjusted, plain = (model.linear_test(model.kept_names_, 0.0) for model in models)
    assert 0 < adjusted.statistic < plain.statistic and adjusted.pvalue > plain.pvalue


def bias_p_values(setting, repetitions, groups=None):
    model = QIVRegressor(keep=setting.kept)
    draws = map(setting.draw, range(repetitions))
    return np.array([model.fit(d.X, d.y, groups=groups).bias_test().pvalue for d in draws])


@pytest.mark.parametrize(
    ("setting", "groups"),
    [
        (chain(Autoregressive(0.8), 0.0), None),
        (chain(Autoregressive(0.0), 0.1), None),
        (chain(Autoregressive(0.0), 0.1), np.arange(120) // 3),
        (chain(Autoregressive(0.8), 0.0, n=600, p=60), None),
    ],
)
def test_the_bias_test_is_calibrated_when_the_refit_is_unbiased(setting, groups):
    assert stats.kstest(bias_p_values(setting, 100, groups), "uniform").pvalue > 0.001


def test_the_bias_test_keeps_its_level_with_a_common_factor():
    """It is conservative here: the three differences are nearly one, yet count as three."""
    found = bias_p_values(chain(Blocks(0.5), 0.0), 100, np.arange(120) // 3)
    assert stats.kstest(found, "uniform", alternative="greater").pvalue > 0.001
    assert np.mean(found < 0.5) > 0.15


@pytest.mark.parametrize("n", [120, 800])
@pytest.mark.parametrize("predictors", [Blocks(0.5, size=10), Blocks(0.5)])
def test_the_bias_test_finds_a_bias(predictors, n):
    assert np.median(bias_p_values(chain(predictors, 0.1, n=n), 5)) < 0.01


def test_the_bias_test_reports_the_bias_and_ignores_the_instrument():
    draw = chain(Blocks(0.5), 0.1).draw()
    model, other = (
        QIVRegressor(keep=draw.kept, instrument=name).fit(draw.X, draw.y)
        for name in ("blanket", "method1")
    )
    table, test = model.summary(), model.bias_test()
    assert_allclose(test.estimate, table.refit - table.estimate)
    assert (test.df, test.pvalue) == (3, other.bias_test().pvalue)

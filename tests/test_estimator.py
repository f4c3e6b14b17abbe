"""`QIVRegressor` with its defaults, as a scikit-learn estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from benchmarks.settings import real_predictors
from qiv import QIVRegressor, QIVWarning, __version__
from qiv.simulation import Autoregressive, Blocks, Setting

pytestmark = pytest.mark.filterwarnings("ignore::qiv.QIVWarning")


def data(predictors=None, n=90, p=120):
    beta = np.r_[2, 0, 0, -1.5, 0, 0, 1, np.full(p - 7, 0.03)]
    predictors = predictors or Autoregressive(0.6)
    draw = Setting(name="a", n=n, beta=beta, sigma=0.5, predictors=predictors).draw()
    return pd.DataFrame(draw.X.copy()).add_prefix("v"), pd.Series(draw.y.copy())


def binary_data():
    X = pd.DataFrame(real_predictors("permeability_qsar")).add_prefix("v")
    return X, 2 * X.v0 - X.v3 + X.v6 + np.random.default_rng(0).standard_normal(len(X))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learn_conventions():
    reason = "Sampling weights are not counts of repeated rows."
    exempt = {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }
    results = check_estimator(QIVRegressor(), expected_failed_checks=exempt)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_pipelines_and_searches_keep_names():
    X, y = data()
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), QIVRegressor())
    grid = {"qivregressor__selector": ["dantzig", "lasso"]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, y)
    assert search.best_score_ > 0.7
    assert {"v0", "v3", "v6"} <= set(search.best_estimator_[-1].summary().index)


@pytest.mark.parametrize("instrument", ["blanket", "exact"])
def test_a_pickled_model_gives_the_same_answers(instrument):
    X, y = data()
    model = QIVRegressor(instrument=instrument).fit(X, y)
    assert __version__.encode() in pickle.dumps(model)
    copy = pickle.loads(pickle.dumps(model))
    assert_frame_equal(copy.summary(), model.summary())
    assert_array_equal(copy.predict_interval(X), model.predict_interval(X))
    assert copy.bias_test().pvalue == pytest.approx(model.bias_test().pvalue)


@pytest.mark.parametrize("selector", ["dantzig", "lasso", "adaptive-lasso"])
@pytest.mark.parametrize("lam", ["empirical", "cv"])
def test_a_fit_repeats_itself_and_touches_nothing(lam, selector):
    X, y = data()
    before, generator = (X.copy(), y.copy()), np.random.default_rng(1)
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    options = {"selector": selector, "lam": lam, "random_state": generator}
    first, second = (QIVRegressor(**options).fit(X, y) for _ in range(2))
    assert_frame_equal(first.summary(), second.summary())
    assert_array_equal(first.predict(X), second.predict(X))
    assert X.equals(before[0]) and y.equals(before[1])
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


@pytest.mark.parametrize("keep", [None, ["v0", "v3", "v6"]])
@pytest.mark.parametrize(
    "make", [data, lambda: data(Blocks(0.5, size=10)), lambda: data(n=300, p=20), binary_data]
)
def test_units_signs_and_order_do_not_matter(make, keep):
    X, y = make()
    rng = np.random.default_rng(0)
    units = pd.Series(rng.choice([-1, 1], X.shape[1]) * 10 ** rng.uniform(-3, 3, X.shape[1]))
    units.index = X.columns
    moved = ((X + 5) * units).iloc[rng.permutation(len(X)), rng.permutation(X.shape[1])]
    first = QIVRegressor(keep=keep).fit(X, y)
    second = QIVRegressor(keep=keep).fit(moved, -3 * y[moved.index] + 1)

    ours = first.summary()
    assert set(ours.index) == set(second.kept_names_)
    other, back = second.summary().loc[ours.index], units[ours.index] / -3
    ends = np.sort(other[["ci_low", "ci_high"]].mul(back, axis=0), axis=1)
    assert_allclose(other.estimate * back, ours.estimate, rtol=1e-6)
    assert_allclose(ends, ours[["ci_low", "ci_high"]], rtol=1e-5)
    assert_allclose(other.p_value, ours.p_value, rtol=1e-4)
    assert_allclose(second.bias_test().statistic, first.bias_test().statistic, rtol=1e-5)
    predicted = (second.predict(moved.sort_index()) - 1) / -3
    assert_allclose(predicted, first.predict(X), atol=1e-5)


def test_the_predictions_agree_with_the_coefficients():
    X, y = data()
    model = QIVRegressor(keep=["v3", "v0"]).fit(X, y)
    linear = X[["v3", "v0"]].to_numpy() @ model.coef_
    assert_array_equal(model.selected_, [3, 0])
    assert_allclose(model.predict_working(X[["v0", "v3"]]), linear + model.intercept_)
    assert_allclose(model.predict_g(X), model.predict(X) - linear)


def test_fitted_values_and_g_are_those_of_a_linear_fit_on_the_instrument():
    X, y = data()
    model = QIVRegressor(keep=["v3", "v0"], instrument="exact", smoother="linear").fit(X, y)
    controls = sm.add_constant(X[model.summary().instruments.iloc[0].split(", ")])
    oracle = sm.OLS(y, controls.join(X[["v3", "v0"]])).fit()
    assert_allclose(model.fitted_, oracle.fittedvalues)
    assert_allclose(model.g_, controls @ oracle.params[controls.columns])


def test_an_option_that_the_instrument_does_not_use_is_reported():
    with pytest.warns(QIVWarning, match="Ignored: smoother='nonsense'"):
        QIVRegressor(smoother="nonsense").fit(*data())


def test_answers_are_computed_once_and_cannot_be_spoilt(monkeypatch):
    X, y = data()
    model = QIVRegressor().fit(X, y)
    test, (_, names), refit = model.bias_test(), model.selection_path(), model.predict_refit(X)
    bias = test.estimate.copy()
    test.estimate[:], names[:] = 0, []
    for name in ("lstsq", "qr", "svd"):
        monkeypatch.delattr(np.linalg, name)
    assert_array_equal(model.bias_test().estimate, bias)
    assert model.selection_path()[1] == list(X.columns)
    assert_array_equal(model.predict_refit(X), refit)


def test_an_included_column_gets_no_allowance_for_selection():
    X, y = data()
    tables = [QIVRegressor(include="v50", adjust=a).fit(X, y).summary() for a in (True, False)]
    adjusted, plain = (table.ci_high - table.ci_low for table in tables)
    assert adjusted["v50"] == pytest.approx(plain["v50"])
    assert (adjusted.drop("v50") > plain.drop("v50")).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instrument": "blankets"}, "instrument must be one of 'blanket'"),
        ({"covariance": "HC3"}, "covariance must be one of"),
        ({"lean": "no"}, "lean must be one of"),
        ({"random_state": -1}, "random_state must be"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        QIVRegressor(**options).fit(*data())


def test_misuse_is_explained():
    X, y = data()
    with pytest.raises(NotFittedError):
        QIVRegressor().summary()
    with pytest.raises(ValueError, match="Clusters need covariance='robust'"):
        QIVRegressor(covariance="classical").fit(X, y, groups=np.arange(90) // 3)
    with pytest.raises(ValueError, match="alpha must lie between 0 and 1"):
        QIVRegressor().fit(X, y).summary(alpha=95)

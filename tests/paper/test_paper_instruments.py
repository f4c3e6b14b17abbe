"""The paper's three instruments, as a user reaches them: through `QIVRegressor`."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.utils.estimator_checks import check_estimator

from qiv import NotIdentifiedError, QIVRegressor, QIVWarning
from qiv.simulation import Autoregressive

pytestmark = pytest.mark.filterwarnings("ignore::qiv.QIVWarning")

DATA = Path(__file__).parents[2] / "data"
METHODS = ["exact", "method1", "method2"]
KEPT = [0, 10, 20]


def draw(rng, n=120, p=40):
    """A chain of predictors in which no coefficient is zero. The kept ones are 1."""
    X = Autoregressive(0.7).sample(rng, n, p)
    beta = np.full(p, 0.1)
    beta[KEPT], beta[np.add(KEPT, 1)] = 1.0, 0.6
    return X, beta


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    X, beta = draw(rng)
    return X, X @ beta + rng.standard_normal(len(X))


def instrument_columns(model):
    return [int(name[1:]) for name in model.summary().instruments.iloc[0].split(", ")]


def results(model, X, units=1.0):
    """Estimates and standard errors in the original units, and prediction intervals."""
    table = model.summary()
    intervals = model.predict_interval(X).ravel()
    return np.r_[table.estimate * units, table.std_error * np.abs(units), intervals]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("method", METHODS)
def test_scikit_learn_conventions(method):
    weighted = [
        "check_sample_weights_not_overwritten",
        "check_sample_weight_equivalence_on_dense_data",
        "check_sample_weight_equivalence_on_sparse_data",
    ]
    exempt = dict.fromkeys(weighted, "The paper's instruments refuse sampling weights.")
    results = check_estimator(QIVRegressor(instrument=method), expected_failed_checks=exempt)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("covariance", ["classical", "robust"])
def test_exact_with_a_linear_smoother_is_least_squares_on_the_blanket(data, covariance, weighted):
    X, y = data
    X = X * np.geomspace(1e-2, 1e2, X.shape[1]) + 5
    variances = np.exp(np.random.default_rng(1).standard_normal(len(y))) if weighted else None
    model = QIVRegressor(KEPT, instrument="exact", smoother="linear", covariance=covariance)
    table = model.fit(X, y, noise_variance=variances).summary()

    design = sm.add_constant(X[:, KEPT + instrument_columns(model)])
    oracle = sm.WLS(y, design, 1 / variances if weighted else 1.0).fit()
    np.testing.assert_allclose(table.estimate, oracle.params[1:4])
    np.testing.assert_allclose(model.predict(X), oracle.fittedvalues)
    whitened = sm.OLS(oracle.model.wendog, oracle.model.wexog).fit()
    errors = whitened.HC2_se if covariance == "robust" else oracle.bse
    np.testing.assert_allclose(table.std_error, errors[1:4], rtol=1e-6)


def test_the_three_predictions_follow_their_equations(data):
    X, y = data
    new = draw(np.random.default_rng(1), 7)[0]
    model = QIVRegressor(KEPT, instrument="exact", smoother="kernel", bandwidth=0.8).fit(X, y)

    # An isotropic kernel on a white V sees only the Mahalanobis distance between rows of U*.
    columns = instrument_columns(model)
    precision = np.linalg.inv(np.cov(X[:, columns].T, bias=True))
    partial = y - X[:, KEPT] @ model.coef_

    def g(row):
        gaps = X[:, columns] - row[columns]
        distances = ((gaps @ precision) * gaps).sum(axis=1)
        return np.average(partial, weights=np.exp(-distances / (2 * 0.8**2)))

    linear = new[:, KEPT] @ model.coef_
    np.testing.assert_allclose(model.predict(new), linear + [g(row) for row in new])
    np.testing.assert_allclose(model.predict_working(new), linear + np.mean([g(r) for r in X]))
    refit = sm.OLS(y, X[:, KEPT]).fit()
    np.testing.assert_allclose(model.predict_refit(new), refit.predict(new[:, KEPT]))


@pytest.mark.parametrize("errors", ["equal", "unequal", "known", "estimated", "clustered"])
def test_exact_covers_under_a_dense_tail_where_the_refit_does_not(errors):
    def covers(low, high):
        return (low.to_numpy() < 1) & (high.to_numpy() > 1)

    rng = np.random.default_rng(2)
    corrected, plain = [], []
    for _ in range(150):
        X, beta = draw(rng)
        noise, options = rng.standard_normal(120), {}
        if errors == "clustered":
            groups = np.arange(120) // 3
            X = (X + draw(rng, 40)[0][groups]) / np.sqrt(2)
            noise, options = noise + rng.standard_normal(40)[groups], {"groups": groups}
        elif errors != "equal":
            variances = np.exp(X[:, 1])
            given = {"known": variances, "estimated": "estimate"}.get(errors)
            noise, options = noise * np.sqrt(variances), {"noise_variance": given}
        model = QIVRegressor(KEPT, instrument="exact").fit(X, X @ beta + noise, **options)
        table = model.summary()
        corrected.append(covers(table["ci_low"], table["ci_high"]))
        plain.append(covers(table["refit_ci_low"], table["refit_ci_high"]))
    assert 0.92 < np.mean(corrected) < 0.98 and np.mean(plain) < 0.5


@pytest.mark.parametrize("method", METHODS)
def test_prediction_intervals_cover_for_a_fixed_working_model(method):
    rng, covered = np.random.default_rng(3), []
    for _ in range(30):
        X, beta = draw(rng, 320)
        y = X @ beta + rng.standard_t(3, 320)
        model = QIVRegressor(KEPT, instrument=method).fit(X[:120], y[:120])
        low, high = model.predict_interval(X[120:], alpha=0.1).T
        covered.append((low < y[120:]) & (y[120:] < high))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.02)


def test_prediction_errors_allow_for_selection():
    """A low λ keeps columns that fit only the noise, and leaving out one row would not show it."""
    rng, covered = np.random.default_rng(7), []
    for _ in range(12):
        X, y = rng.standard_normal((380, 100)), rng.standard_normal(380)
        model = QIVRegressor(instrument="method2", smoother="linear", lam=1.3).fit(X[:80], y[:80])
        low, high = model.predict_interval(X[80:], alpha=0.2).T
        covered.append((low < y[80:]) & (y[80:] < high))
        assert len(model.selected_) > 5
    assert np.mean(covered) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_units_signs_and_order_do_not_matter(data, method, binary):
    X, y = data
    X, rng = (X > 0.3) * 1.0 if binary else X, np.random.default_rng(4)
    expected = results(QIVRegressor(KEPT, instrument=method).fit(X, y), X)

    units = rng.choice([-1, 1], 40) * 10 ** rng.uniform(-5, 5, 40)
    # Method 2 is defined by the first removed column, which must therefore stay first.
    order = np.r_[1, rng.permutation(np.delete(np.arange(40), 1))]
    order = order if method == "method2" else rng.permutation(40)
    changed, rows = ((X + 100) * units)[:, order], rng.permutation(len(y))
    model = QIVRegressor(np.argsort(order)[KEPT], instrument=method).fit(changed[rows], y[rows])
    np.testing.assert_allclose(results(model, changed, units[KEPT]), expected, rtol=1e-7)


@pytest.mark.parametrize("method", ["method1", "method2"])
def test_the_approximate_methods_warn(data, method):
    with pytest.warns(QIVWarning, match="does not remove the plain refit's bias"):
        QIVRegressor(KEPT, instrument=method).fit(*data)


def test_an_unidentified_model_gives_no_numbers(data):
    model = QIVRegressor(KEPT, instrument="exact", d=1)
    with pytest.raises(NotIdentifiedError, match=r"condition \(2.2\) fails"):
        model.fit(*data)
    assert not hasattr(model, "coef_")


@pytest.mark.parametrize("variances", [None, "estimate"])
@pytest.mark.parametrize("method", METHODS)
def test_edges_give_finite_results(data, method, variances):
    X, y = data
    single = np.eye(len(y))[5]
    cases = {
        "nothing selected": (X, np.random.default_rng(5).standard_normal(len(y)), None),
        "one column": (X[:, :1], y, None),
        "nothing removed": (X[:, :3], y, [0, 1, 2]),
        "five rows": (X[:5], y[:5], [0]),
        "perfect fit": (X, 2 * X[:, 0], [0]),
        "a single 1 kept": (np.c_[single, X], y, [0]),
        "a single 1 removed": (np.c_[single, X], y, [1]),
        "a kept column repeated": (np.c_[X, X[:, 0]], y, [0]),
        "a tiny response": (X.astype(np.float32), y * 1e-9, None),
    }
    for name, (predictors, response, keep) in cases.items():
        model = QIVRegressor(keep, instrument=method)
        model.fit(predictors, response, noise_variance=variances)
        assert np.isfinite(results(model, predictors)).all(), name
        assert (model.summary().std_error > 0).all(), name


def test_with_few_columns_exact_agrees_with_the_full_model_on_real_data():
    X = pd.read_csv(DATA / "diabetes.csv")
    y = X.pop("progression")
    table = QIVRegressor(instrument="exact", adjust=False).fit(X, y).summary()
    full = sm.OLS(y, sm.add_constant(X)).fit().params[table.index]
    assert len(table) > 2 and ((table.estimate - full).abs() < table.std_error).all()


@pytest.mark.parametrize("shape", [(200, 20_000), (20_000, 200)])
@pytest.mark.parametrize("tails", [3, 100])
def test_a_fit_needs_less_than_twice_the_memory_of_x(shape, tails):
    rng = np.random.default_rng(6)
    X, beta = draw(rng, *shape)
    X /= np.sqrt(rng.chisquare(tails, (len(X), 1)))
    y = X @ beta + rng.standard_normal(len(X))
    tracemalloc.start()
    for method in METHODS:
        QIVRegressor(KEPT, instrument=method).fit(X, y).summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * X.nbytes

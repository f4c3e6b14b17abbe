"""Awkward data through the estimator: a right result or a plain ValueError, and never NaN."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from qiv import QIVRegressor, QIVWarning

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "error::scipy.linalg.LinAlgWarning", "ignore::qiv.QIVWarning"
)

N, P = 60, 80
rng = np.random.default_rng(0)
X = rng.normal(size=(N, P))
X[:, 1:] += 0.5 * X[:, :-1]
NOISE = rng.normal(size=N)
SIGNAL = 3 * X[:, 0] - 2 * X[:, 5]
Y = SIGNAL + 0.5 * NOISE
IN_UNITS = ["estimate", "std_error", "ci_low", "ci_high", "refit"]
INSTRUMENTS = ["blanket", "exact", "method1", "method2"]
CHOICES = {
    **{f"{name}, keep": {"instrument": name, "keep": [0, 5]} for name in INSTRUMENTS},
    **{f"{name}, select": {"instrument": name} for name in INSTRUMENTS},
    "blanket, cv": {"lam": "cv"},  # selection is the same for every instrument
}


@pytest.fixture(params=INSTRUMENTS)
def instrument(request):
    return request.param


@pytest.fixture(params=CHOICES)
def options(request):
    return dict(CHOICES[request.param])


def fitted(X, y, **options):
    """Fit, and check that everything the model reports is a number."""
    model = QIVRegressor(**options).fit(X, y)
    summary, predicted = model.summary(), model.predict(X)
    assert np.isfinite(summary.select_dtypes("number").to_numpy()).all()
    assert (summary["ci_low"] <= summary["ci_high"]).all()
    assert summary["p_value"].between(0, 1).all()
    low, high = model.predict_interval(X).T
    assert np.isfinite([low, high, model.predict_working(X)]).all()
    assert ((low <= predicted) & (predicted <= high)).all()
    assert 0 <= model.bias_test().pvalue <= 1
    return model


def refusal(X, y, **options):
    """Return the message of a plain refusal, or None after a sound fit."""
    try:
        fitted(X, y, **options)
    except np.linalg.LinAlgError:  # which is a ValueError too
        raise
    except ValueError as error:
        return str(error)
    return None


def assert_same_fit(model, reference, units=1.0, rtol=1e-5):
    assert_array_equal(model.selected_, reference.selected_)
    found, expected = model.summary(), reference.summary()
    units = np.broadcast_to(units, P)[model.selected_, None]
    assert_allclose(found[IN_UNITS] / units, expected[IN_UNITS], rtol=rtol, atol=rtol)
    assert_allclose(found["p_value"], expected["p_value"], atol=10 * rtol)
    assert_allclose(model.bias_test().pvalue, reference.bias_test().pvalue, atol=100 * rtol)


@pytest.mark.parametrize("choice", [{"lam": 1e6}, {"keep": []}])
def test_nothing_selected_leaves_an_empty_table_and_predictions(instrument, choice):
    with pytest.warns(QIVWarning, match="No predictor was kept"):
        model = fitted(X, Y, instrument=instrument, **choice)
    assert model.summary().empty and not len(model.selected_)
    assert_allclose(model.predict_working(X), model.intercept_)
    assert abs(model.intercept_ - Y.mean()) < Y.std() / N**0.5  # a kernel's mean is not quite y's
    assert model.bias_test().pvalue == 1


def test_a_response_that_is_pure_noise(options):
    assert refusal(X, NOISE, **options) is None


@pytest.mark.parametrize("columns", [[0], [0, 5]], ids=["one column", "two columns"])
def test_with_no_removed_column_the_fit_is_least_squares(options, columns):
    if "keep" in options:
        options["keep"] = range(len(columns))
    model = fitted(X[:, columns], Y, covariance="classical", **options)
    oracle = sm.OLS(Y, sm.add_constant(X[:, columns])).fit()
    assert_allclose(model.coef_, oracle.params[1:])
    assert_allclose(model.summary()["std_error"], oracle.bse[1:], rtol=0.02)
    assert model.bias_test().pvalue > 0.99


@pytest.mark.parametrize("option", ["keep", "include"])
def test_more_kept_columns_than_rows(instrument, option):
    message = refusal(X, Y, instrument=instrument, **{option: range(70)})
    assert "70 columns cannot be kept with only 60 rows" in message


@pytest.mark.parametrize("choice", [{"keep": range(58)}, {"keep": range(55)}, {"lam": 1e-9}])
def test_nearly_as_many_kept_columns_as_rows(instrument, choice):
    message = refusal(X, Y, instrument=instrument, **choice)
    assert message is None or "rows" in message


@pytest.mark.parametrize("rows", [0, 1, 2, 3, 4, 5, 8])
def test_very_few_rows(options, rows):
    message = refusal(X[:rows], Y[:rows], **options)
    assert (message is None and rows > 2) or "rows" in message


def test_a_constant_response(options):
    assert "response is constant" in refusal(X, np.full(N, 0.1), **options)


def test_a_perfect_fit_gives_the_coefficients_and_says_so(options):
    model = fitted(X, SIGNAL, **options)
    coef = np.zeros(P)
    coef[model.selected_] = model.coef_
    assert_allclose(coef, 3 * np.eye(P)[0] - 2 * np.eye(P)[5], atol=1e-6)
    assert any("perfect" in warning for warning in model.warnings_)
    assert_allclose(model.predict(X), SIGNAL, atol=0.05 * SIGNAL.std())
    assert model.bias_test().pvalue > 0.5


def test_a_response_repeated_among_the_predictors(options):
    leaky = np.column_stack([X, 2 * Y + 1])
    assert "'x80' repeats the response" in refusal(
        pd.DataFrame(leaky).add_prefix("x"), Y, **options
    )
    if "keep" in options:
        assert "'x80' repeats the response" in refusal(leaky, Y, **options)
    else:
        model = fitted(leaky, Y, **options)
        assert model.summary().loc["x80", "estimate"] == pytest.approx(0.5)
        assert any("perfect" in warning for warning in model.warnings_)


@pytest.mark.parametrize("copy", [-10 * X[:, 0], X[:, 0] + X[:, 40]], ids=["duplicate", "sum"])
def test_a_kept_column_repeated_among_the_removed_is_reported(instrument, copy):
    model = fitted(np.column_stack([X, copy]), Y, keep=[0, 5], instrument=instrument)
    (note,) = [note for note in model.notes_ if "belongs to a group" in note]
    assert "'x0'" in note and "'x80'" in note
    row = model.summary().loc["x0"]
    assert abs(row["estimate"] - 3) < 4 * row["std_error"]


@pytest.mark.parametrize("effect", [0, 30])
def test_an_indicator_with_a_single_one_among_the_candidates(options, effect):
    single = np.eye(N)[7]
    model = fitted(np.column_stack([X, single]), Y + effect * single, **options)
    row = model.summary().loc["x0"]
    assert abs(row["estimate"] - 3) < 4 * row["std_error"]


def test_a_kept_indicator_with_a_single_one_has_an_honest_interval(options):
    single = np.eye(N)[7]
    model = fitted(np.column_stack([X, single]), Y + 4 * single, include=[P], **options)
    row = model.summary().loc["x80"]
    # One row carries the estimate, so the interval must allow for that row's noise.
    assert row["ci_high"] - row["ci_low"] > 2 * 1.5 * 0.5 and row["ci_low"] < 4 < row["ci_high"]


def test_infinities(options):
    spoilt = X.copy()
    spoilt[3, 0] = -np.inf
    assert "'x0' has 1 infinite value (first in row 3)" in refusal(spoilt, Y, **options)
    assert "'y' has 1 infinite value" in refusal(X, spoilt[:, 0], **options)
    with pytest.raises(ValueError, match="'x0' has 1 infinite value"):
        fitted(X, Y, **options).predict(spoilt)


def test_units_and_offsets_change_nothing(options):
    reference = fitted(X, Y, **options)
    tiny = fitted(X, 1e-9 * Y, **options)
    assert_same_fit(tiny, reference, 1e-9)
    assert_allclose(1e9 * tiny.predict_interval(X), reference.predict_interval(X), atol=1e-4)
    units = np.resize([1e9, 1, 1e-9], P)
    for moved, y, scale in [(X * units, Y, 1 / units), (X + 1e7, Y + 1e7, 1)]:
        model = fitted(moved, y, **options)
        assert_same_fit(model, reference, scale)
        shift = y[0] - Y[0]
        assert_allclose(
            model.predict_interval(moved) - shift, reference.predict_interval(X), atol=1e-4
        )


def test_float32_integer_and_read_only_arrays(options):
    whole, y = np.round(20 * X), np.round(10 * Y)
    reference = fitted(whole, y, **options)
    for dtype in (np.float32, np.int8):
        given, response = whole.astype(dtype), y.astype(dtype)
        given.flags.writeable = response.flags.writeable = False
        model = fitted(given, response, **options)
        assert_same_fit(model, reference, rtol=1e-10)
        assert_allclose(model.predict(given), reference.predict(whole))

"""Least squares on all columns: as an instrument, beside the default, and as its limit."""

import json

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from click.testing import CliRunner
from numpy.testing import assert_allclose

import qiv
from qiv import QIVRegressor, QIVWarning
from qiv.blanket import fit_blanket
from qiv.outputs.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # within pyfixest

NUMBERS = ["estimate", "std_error", "ci_low", "ci_high"]


def table(n, p):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, p)) + 0.3 * rng.normal(size=(n, 1))).add_prefix("x")
    y = X.x0 + X @ rng.normal(0, 0.1, p) + rng.normal(size=n)
    labels = {"firm": np.arange(n) // 5, "year": rng.integers(6, size=n)}
    return X, pd.DataFrame(labels | {"y": y, "w": rng.lognormal(0, 0.4, n)})


def ols(X, y, **given):
    return QIVRegressor(keep="x0", instrument="ols").fit(X, y, **given)


@pytest.mark.parametrize("shape", [(200, 30), (100, 70), (100, 97)])
def test_it_is_statsmodels_with_classical_errors(shape):
    X, data = table(*shape)
    model = QIVRegressor(keep=["x0", "x3"], instrument="ols", covariance="classical")
    if shape[1] == 97:
        with pytest.warns(QIVWarning, match="Very few rows"):
            found = model.fit(X, data.y).summary()
    else:
        found = model.fit(X, data.y).summary()
    fit = sm.OLS(data.y, sm.add_constant(X)).fit()
    oracle = pd.concat([fit.params, fit.bse, fit.conf_int(), fit.pvalues], axis=1)
    assert_allclose(found[[*NUMBERS, "p_value"]], oracle.loc[found.index], rtol=1e-6)
    assert "least squares" in model.guarantee_ and "blanket" not in model.guarantee_


@pytest.mark.parametrize("weighted", [False, True])
def test_its_robust_error_is_hc2(weighted):
    X, data = table(400, 40)
    weights = data.w if weighted else np.ones(400)
    row = ols(X, data.y, sample_weight=weights if weighted else None).summary().iloc[0]
    oracle = sm.WLS(data.y, sm.add_constant(X), weights=weights).fit(cov_type="HC2")
    assert_allclose([row.estimate, row.std_error], [oracle.params.x0, oracle.bse.x0])


@pytest.mark.parametrize("absorb", [[], ["year"], ["firm", "year"]], ids="+".join)
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("p", [20, 200])
def test_it_is_pyfixest(p, weighted, clustered, absorb):
    X, data = table(400, p)
    row = ols(
        X,
        data.y,
        sample_weight=data.w if weighted else None,
        groups=data.firm if clustered else None,
        absorb=data[absorb] if absorb else None,
    ).summary()
    oracle = pyfixest.feols(
        " | ".join(filter(None, [f"y ~ {' + '.join(X)}", " + ".join(absorb)])),
        pd.concat([X, data], axis=1),
        weights="w" if weighted else None,
        vcov={"CRV1": "firm"} if clustered else "hetero",
    )
    assert row.estimate.x0 == pytest.approx(oracle.coef().x0, rel=1e-5)
    # Its errors are corrected by the mean leverage, and ours by each row's or cluster's own. It
    # also leaves nested effects out of that mean, which matters with many columns.
    assert row.std_error.x0 == pytest.approx(oracle.se().x0, rel=0.05 if p == 20 else 0.2)


def test_after_selection_it_is_still_the_regression_on_all_columns():
    X, data = table(100, 70)
    model = QIVRegressor(instrument="ols").fit(X, data.y + 2 * X.x5)
    oracle = sm.OLS(data.y + 2 * X.x5, sm.add_constant(X)).fit()
    assert {"x0", "x5"} <= set(model.kept_names_)
    assert_allclose(model.coef_, oracle.params[model.kept_names_])


@pytest.mark.parametrize(("p", "absorbed"), [(150, False), (99, False), (85, True)])
def test_it_is_refused_when_the_rows_leave_no_residual(p, absorbed):
    X, data = table(100, p)
    with pytest.raises(ValueError, match=f"there are {p} columns.*Use the default"):
        ols(X, data.y, absorb=data.firm if absorbed else None)


def test_a_column_that_adds_up_with_others_to_a_kept_one_is_set_aside_by_name():
    X, data = table(100, 30)
    model = ols(X.assign(x1=X.x0 - X.x2), data.y)
    assert any("'x1' is an exact linear combination of 'x0'" in note for note in model.notes_)
    assert_allclose(model.coef_, ols(X.drop(columns="x1"), data.y).coef_)


def test_a_sum_among_the_controls_changes_nothing():
    X, data = table(100, 30)
    found = ols(X.assign(total=X.x1 + X.x2), data.y).summary()
    assert_allclose(found[NUMBERS], ols(X, data.y).summary()[NUMBERS])


def in_json(X, y):
    """Return what the command's JSON says of least squares."""
    line = "fit - -y y --keep x0 --alpha 0.1 --format json"
    result = CliRunner().invoke(main, line, input=X.assign(y=y).to_csv(index=False))
    return json.loads(result.stdout)["least_squares"]


def test_with_enough_rows_the_default_is_least_squares_and_is_shown_once():
    X, data = table(150, 50)
    model = QIVRegressor(keep="x0").fit(X, data.y)
    assert_allclose(model.summary()[NUMBERS], ols(X, data.y).summary()[NUMBERS])
    assert "Method: least squares;" in str(model) and str(model).count("east squares") == 1
    assert in_json(X, data.y) is None


def test_the_function_on_arrays_gives_least_squares_on_standardised_columns():
    X, data = table(150, 20)
    X = (X - X.mean()) / X.std(ddof=0)
    fit = fit_blanket(X.to_numpy(), data.y.to_numpy(), [0, 3])
    oracle = sm.OLS(data.y, sm.add_constant(X)).fit(cov_type="HC2")
    assert fit.complete
    assert_allclose(fit.estimates.theta, oracle.params[["x0", "x3"]])
    assert_allclose(fit.estimates.robust_covariance.diagonal(), oracle.bse[["x0", "x3"]] ** 2)


def test_half_way_the_report_gives_least_squares_half_the_weight():
    X, data = table(101, 50)
    assert "least squares (weight 50%)" in str(QIVRegressor(keep="x0").fit(X, data.y))


@pytest.mark.parametrize("p", [50, 80])
def test_the_note_the_table_and_the_json_show_it_beside_the_default(p):
    X, data = table(100, p)
    model, oracle = QIVRegressor(keep="x0").fit(X, data.y), ols(X, data.y).summary(0.1).iloc[0]
    assert model.coef_[0] != pytest.approx(oracle.estimate, abs=1e-4)
    assert f"{oracle.estimate:.4g} (standard error {oracle.std_error:.2g})" in model.notes_[-1]

    (stored,) = in_json(X, data.y)
    assert stored["predictor"] == "x0"
    assert_allclose([stored[key] for key in NUMBERS], oracle[NUMBERS].tolist())
    printed = str(model).split("least squares\n---")[1].splitlines()[1].split()[-2:]
    expected = [oracle.estimate, oracle.std_error]
    assert_allclose([float(word.strip("()")) for word in printed], expected, atol=expected[1] / 10)


def test_nothing_is_shown_where_least_squares_does_not_exist():
    X, data = table(100, 150)
    model = QIVRegressor(keep="x0").fit(X, data.y)
    assert "east squares" not in str(model) + "".join(model.notes_)
    assert in_json(X, data.y) is None


def test_weighted_fixed_effects_give_one_answer_in_both_spellings():
    """A staggered policy in 50 states, with weights as unequal as their populations."""
    rng, state, year = np.random.default_rng(0), *np.divmod(np.arange(550), 11)
    data = pd.DataFrame({"state": state, "year": year, "w": rng.lognormal(0, 1, 50)[state]})
    data["post"] = 1.0 * (year >= rng.integers(4, 20, 50)[state])
    data["y"] = 0.1 * data.post + rng.normal(size=50)[state] + year / 20 + rng.normal(0, 0.2, 550)
    oracle = smf.wls("y ~ post + C(state) + C(year)", data, weights=data.w).fit().params.post

    given = {"weights": "w", "cluster": "state"}
    absorbed = qiv.fit("y ~ post | state + year", data, controls="1", **given).summary()
    spelt_out = qiv.fit("y ~ post", data, controls="C(state) + C(year)", **given).summary()
    assert_allclose([absorbed.estimate.post, spelt_out.estimate.post], oracle)
    assert spelt_out.std_error.post == pytest.approx(absorbed.std_error.post, rel=0.05)

"""A factor that is also the cluster variable is absorbed. The oracle is least squares."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qiv

NOTE = "also the cluster variable is absorbed"
STATES, YEARS = 40, 6
pytestmark = pytest.mark.filterwarnings("ignore:The weights are so unequal")


@pytest.fixture
def panel():
    """The states' effects confound d."""
    rng, n = np.random.default_rng(0), STATES * YEARS
    code, year = np.divmod(rng.permutation(n), YEARS)
    effect = 3 * rng.normal(size=STATES)[code]
    d, x = effect / 3 + year / 5 + rng.normal(size=n), rng.normal(size=n)
    y = 0.5 * d + x + effect + year / 2 + 0.3 * rng.normal(size=n)
    state, w = [f"s{k}" for k in code], rng.uniform(1, 3, STATES)[code]
    return pd.DataFrame(
        {"y": y, "d": d, "x": x, "state": state, "code": code, "year": year, "w": w}
    )


def least_squares(data, factors, weights=1.0):
    """Return the coefficient of d and the fitted values, with an indicator for every level."""
    indicators = [pd.get_dummies(data[name]) for name in factors]
    A = np.column_stack([data.d, data.x, *indicators]).astype(float)
    root = np.sqrt(weights * np.ones(len(data)))
    coef = np.linalg.lstsq(A * np.asarray(root)[:, None], data.y * root, rcond=None)[0]
    return coef[0], A @ coef


def fit(data, columns=("d", "x", "state"), options=None, **arguments):
    model = qiv.QIVRegressor(**{"keep": ["d"], **(options or {})})
    return model.fit(data[list(columns)], data.y, **{"groups": data.code, **arguments})


def noted(model):
    return any(NOTE in note for note in model.notes_)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_the_fit_is_that_with_absorbed_effects(panel, dtype):
    model = fit(panel.astype({"state": dtype}))
    assert noted(model)
    assert model.encoding_.names == ["d", "x"]
    assert_allclose(model.coef_, least_squares(panel, ["state"])[0])
    explicit = fit(panel, absorb="state")
    assert not noted(explicit)
    pd.testing.assert_frame_equal(model.summary(), explicit.summary())


@pytest.mark.parametrize("cluster", ["code", "state", "year + code"])
def test_both_spellings_of_a_weighted_panel_agree(panel, cluster):
    options = {"weights": "w", "cluster": cluster}
    controlled = qiv.fit("y ~ d", panel, controls="x + C(code) + C(year)", **options)
    absorbed = qiv.fit("y ~ d | code + year", panel, controls="x", **options)
    expected = least_squares(panel, ["code", "year"], panel.w)[0]
    assert_allclose([*controlled.coef_, *absorbed.coef_], expected)
    # The errors' small-sample correction differs a little between absorbed years and indicators.
    assert_allclose(controlled.summary().std_error, absorbed.summary().std_error, rtol=0.01)
    between = qiv.fit("y ~ d | code", panel, controls="x + C(year)", **options)
    pd.testing.assert_frame_equal(controlled.summary(), between.summary())
    assert noted(controlled)


def test_either_of_two_clusterings_counts(panel):
    model = fit(panel, groups=panel[["year", "code"]])
    assert noted(model)
    assert_allclose(model.coef_, least_squares(panel, ["state"])[0])


@pytest.mark.filterwarnings("ignore::qiv.QIVWarning")
def test_other_columns_are_not_absorbed(panel):
    for model in (
        fit(panel, groups=panel.code // 2),
        fit(panel, groups=panel.code * 2 + panel.year % 2),
        fit(panel, options={"keep": ["d", "state"]}),
        fit(panel, options={"include": ["state"]}),
        fit(panel, options={"drop": ["state"]}),
        fit(panel, options={"instrument": "exact"}),
        fit(panel, ["d", "x", "code"]),
        fit(panel, ["state"], options={"keep": None}),
        fit(panel, groups="state"),
        qiv.fit("y ~ d", panel[["y", "d", "x", "state"]], cluster="state"),
    ):
        assert not noted(model)
        assert not model._result.design.factors


@pytest.mark.filterwarnings("error")
def test_predictions_use_the_level_of_each_row(panel):
    fitted, table = least_squares(panel, ["state", "year"])[1], panel.astype({"year": "category"})
    columns = ["d", "x", "state", "year"]
    array = panel.assign(year="y" + panel.year.astype(str))[columns].to_numpy()
    from_array = qiv.QIVRegressor(keep=[0]).fit(array, panel.y, groups=panel.code)
    formula = qiv.fit("y ~ d", panel, controls="x + C(code) + C(year)", cluster="code")
    mixed = fit(panel, absorb=panel.year.to_numpy())
    for predicted in (
        fit(table, columns).predict(table),
        from_array.predict(array),
        formula.predict(panel),
        pickle.loads(pickle.dumps(formula)).predict(panel),
        qiv.fit("y ~ d | year", panel, controls="x + state", cluster="state").predict(panel),
        mixed.predict(panel, absorb=panel.year.to_numpy()),
    ):
        assert np.std(predicted - fitted) < 0.05 * fitted.std()


def test_an_array_of_new_rows_is_matched_by_position(panel):
    model, new = fit(panel), panel[["d", "x", "state"]][:5]
    with pytest.warns(UserWarning, match="valid feature names"):
        assert_allclose(model.predict(new.to_numpy()), model.predict(new))


def test_a_new_or_absent_level_gets_the_average_effect(panel):
    model = qiv.fit("y ~ d", panel, controls="x + C(code)", cluster="code")
    with pytest.warns(qiv.QIVWarning, match="no effect for the level"):
        unseen = model.predict_interval(panel[:5].assign(code=99))
    with pytest.warns(qiv.QIVWarning, match="no labels"):
        assert_allclose(model.predict_interval(panel[["d", "x"]][:5]), unseen)
    seen = model.predict_interval(panel[:5])
    assert_allclose(model.predict_interval(panel[["d", "x"]][:5], absorb=panel.code[:5]), seen)
    assert (np.diff(unseen) > np.diff(seen)).all()


def test_a_missing_level_is_refused_or_dropped(panel):
    panel.loc[3, "state"] = None
    with pytest.raises(ValueError, match="'state' has 1 missing value"):
        fit(panel)
    model = fit(panel, options={"missing": "drop"})
    assert noted(model)
    assert_allclose(model.coef_, least_squares(panel.dropna(), ["state"])[0])


def test_a_predictor_that_is_constant_within_clusters_is_refused_with_the_cause(panel):
    with pytest.raises(ValueError, match=f"No estimate for 'd'.*{NOTE}.*'state'"):
        fit(panel.assign(d=panel.code % 2))

"""Formulas give the columns that statsmodels and pyfixest give, and treat data as data."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyfixest
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import qiv

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # within pyfixest


def candidates(model):
    return [name for name in model.encoding_.names if name not in model.kept_names_]


@pytest.mark.parametrize(
    "terms",
    [
        "d * age + np.log(w)",
        "d * region",
        "region + d:region + I(age**2)",
        "d + bs(age, df=5) + center(z)",
        "d + C(region, Treatment('west')) + C(year)",
    ],
)
def test_terms_are_those_of_statsmodels(panel, terms):
    model = qiv.fit(f"y ~ {terms}", panel, controls="1")
    oracle = smf.ols(f"y ~ {terms}", panel).fit(cov_type="HC2")
    assert isinstance(model, qiv.QIVRegressor)
    assert_allclose(np.sort(model.coef_), np.sort(oracle.params.iloc[1:]), rtol=1e-6)
    assert_allclose(np.sort(model.summary().std_error), np.sort(oracle.bse.iloc[1:]), rtol=1e-6)
    new = panel[panel.region == "north"][:5]
    again = pickle.loads(pickle.dumps(model))
    assert_allclose(again.predict_working(new), oracle.predict(new), rtol=1e-6)


def test_all_parts_together_are_pyfixests(panel):
    panel["era"] = panel.year // 5
    model = qiv.fit("y ~ d + d:age | firm + region^era", panel, "age + z", "firm", "w")
    oracle = pyfixest.feols(
        "y ~ d + d:age + age + z | firm + region^era", panel, {"CRV1": "firm"}, weights="w"
    )
    assert model.kept_names_ == ["d", "d:age"]
    assert_allclose(model.coef_, oracle.coef()[model.kept_names_], rtol=1e-5)
    assert_allclose(model.summary().std_error, oracle.se()[model.kept_names_], rtol=0.06)
    assert np.std(model.predict(panel[:200]) - (panel.y - oracle.resid())[:200]) < 0.5


@pytest.mark.parametrize(
    "formula, options, expected",
    [
        ("y ~ d | firm", {"cluster": "year", "weights": "w", "drop": "region"}, ["age", "z"]),
        ("y - z ~ log(age) | firm + region^year", {"noise_variance": "w"}, ["d"]),
        ("y ~ d + d:age | firm + year + region", {}, ["age", "z", "w"]),
        ("y ~ d | firm + year + region", {"controls": "(. - w)^2 + d"}, ["age", "z", "age:z"]),
        ("y ~ d", {"controls": ["z", "region"]}, ["z", "region=north", "region=west"]),
    ],
)
def test_the_candidates(panel, formula, options, expected):
    assert candidates(qiv.fit(formula, panel, **options)) == expected


def test_controls_expand_to_hundreds_of_terms_and_one_alone_selects():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 25))).add_prefix("x")
    data["y"] = data.x0 + 2 * data.x3 * data.x7 + rng.normal(size=200)
    model = qiv.fit("y ~ 1", data, controls=".**2")
    assert len(model.encoding_.names) == 325 and {"x0", "x3:x7"} <= set(model.kept_names_)


@pytest.mark.filterwarnings("ignore:Barely identified")
def test_names_and_cells_are_never_run(panel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "open('made', 'w')"
    names = {
        "d": "dose (mg) ~ a|b",
        "age": "class",
        "z": code,
        "w": "C",
        "year": "a.b",
        "firm": "`{",
    }
    odd = panel.rename(columns=names).replace({"region": {"west": f"{{{code}}}"}})
    formula = "y ~ `dose (mg) ~ a|b` * log(class) + C(region):C + center(a.b)"
    model = qiv.fit(formula, odd, controls=".^2")
    plain = qiv.fit("y ~ d * log(age) + C(region):w + center(year)", panel, controls=".^2")
    assert_allclose(model.coef_, plain.coef_)
    assert_allclose(model.predict_working(odd[:3]), plain.predict_working(panel[:3]))
    assert "dose (mg) ~ a|b:log(class)" in model.kept_names_ and code in candidates(model)
    assert not list(tmp_path.iterdir())


def test_small_integers_do_not_overflow_and_polars_serves(panel):
    panel["age"] = panel.age.astype("int8")
    model = qiv.fit("y ~ I(age^2)", pl.from_pandas(panel), controls="1")
    assert model.coef_[0] == pytest.approx(np.polyfit(panel.age.astype(float) ** 2, panel.y, 1)[0])


def test_rows_that_are_dropped_set_no_mean(panel):
    panel.loc[:49, "w"], panel.loc[[3, 60], "age"] = 0, np.nan
    formula, options = "y ~ d * center(age)", {"controls": "z", "weights": "w"}
    with pytest.raises(ValueError, match="'age' has 1 missing value.*row 60"):
        qiv.fit(formula, panel, **options)
    model = qiv.fit(formula, panel, missing="drop", **options)
    assert_frame_equal(model.summary(), qiv.fit(formula, panel[50:].dropna(), **options).summary())


def test_only_the_users_own_columns_are_suspected_of_missing_codes(panel):
    def hints(formula, data, controls):
        return [note for note in qiv.fit(formula, data, controls).notes_ if "--na" in note]

    panel["a"], panel["b"] = 1 + panel.firm % 6, 1 + panel.year % 2
    panel.loc[:1, "a"], panel.loc[:1, "b"] = 7, 11
    assert "value 77" in hints("y ~ d", panel.assign(ab=panel.a * panel.b), "ab")[0]
    assert not hints("y ~ d", panel, "a:b")
    assert not hints("I(a * b) ~ d", panel, "z")
    panel.loc[:1, "a"] = 99
    for controls in ("log(a)", "a * b"):
        (hint,) = hints("y ~ d", panel, controls)
        assert "value 99 in 'a' was" in hint
    assert not hints("y ~ d", panel, "C(a):z")


def test_new_rows_that_cannot_be_transformed_are_refused(panel):
    model = qiv.fit("y ~ d:region + bs(age, df=4)", panel, controls="z")
    assert np.isfinite(model.predict_working(panel[:1].assign(age=panel.age.max() + 1))).all()
    for new, message in [
        (panel.assign(region="south"), "level 'south' in row 0"),
        (panel.drop(columns="age"), "no column 'age'"),
        (panel.assign(age=np.nan), "'age' has 900 missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(new)
    with pytest.raises(ValueError, match=r"other training rows. Use center\(\)"):
        qiv.fit("y ~ I(age - age.mean())", panel, controls="z").predict(panel[:9])


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y + d", {}, "such as 'y ~ d"),
        ("y ~ agee", {}, "no column 'agee'. Did you mean 'age'"),
        ("y ~ d - 1", {}, "intercept"),
        ("y ~ d +", {}, "could not be evaluated"),
        ("y ~ logg(age)", {}, "logg"),
        ("y ~ log(d)", {}, r"'log\(d\)' has \d+ missing"),
        ("y ~ 1 | firm | year | d ~ z", {}, "instrumental"),
        ("y ~ d | firm[age]", {}, "columns joined by"),
        ("y - z ~ d", {"controls": "log(age) + z"}, "'z' is part of the response"),
        ("y ~ d", {"keep": "z"}, "leave out keep"),
        ("y ~ d", {"groups": "firm"}, "use cluster"),
        ("y ~ d", {"weights": "ww"}, "weights: there is no column"),
        ("y ~ C(firm):C(age)", {"max_cells": 1e6}, "size limit"),
    ],
)
def test_a_bad_formula_is_explained(panel, formula, options, message):
    with pytest.raises(ValueError, match=message):
        qiv.fit(formula, panel, **options)


@pytest.mark.parametrize(
    "values, note",
    [
        ([False, True], "1 for 'True'"),
        (["no", "yes"], "1 for 'yes'"),
        (["alive", "dead"], "1 for 'dead'"),
        (["control", "case"], "1 for 'case'"),
        (pd.Categorical(["low", "high"], ["low", "unused", "high"]), "1 for 'high'"),
        (pd.Categorical(["No", "Yes"], ["Yes", "No"]), "1 for 'Yes'"),
        ([0, 1], "has two values"),
    ],
)
def test_a_response_with_two_values_is_a_probability(panel, values, note):
    panel["event"] = (panel.y > panel.y.quantile(0.8)).astype(int)
    oracle = smf.ols("event ~ d + z", panel).fit(cov_type="HC2")
    y = pd.Series(values).take(panel.event).reset_index(drop=True)
    model = qiv.QIVRegressor(keep="d").fit(X := panel[["d", "z"]], y)
    assert_allclose(
        model.summary().loc["d", ["estimate", "std_error"]].tolist(),
        [oracle.params.d, oracle.bse.d],
    )
    assert any(note in each and "differences in the probability" in each for each in model.notes_)
    assert 0 == model.predict(X).min() < model.predict(X).max() <= 1
    assert model.score(X, y) == model.score(X, panel.event) > 0.2

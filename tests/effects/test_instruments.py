"""Real instruments against pyfixest, statsmodels and literal formulas."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.base import clone

import qiv
from qiv.inputs.formula.text import parts

pytestmark = pytest.mark.filterwarnings("ignore::qiv.QIVWarning")


def simulate(n=600, strength=1.0, seed=0, controls=2):
    rng = np.random.default_rng(seed)
    names = ["x", "z1", "z2", "z3", *(f"u{j}" for j in range(controls))]
    data = pd.DataFrame(rng.normal(size=(n, len(names))), columns=names)
    v = rng.normal(size=n)
    data["z1"] += data.u0
    data["d"] = strength * (data.z1 + data.z2 / 2) + data.x + data.u0 + v
    data["e"] = data.z2 - data.z3 + v + rng.normal(size=n)
    data["y"] = 2 * data.d - data.x + data.u0 + v + rng.normal(size=n) * (1 + data.x.abs())
    labels = {"firm": np.arange(n) % 40, "year": rng.integers(12, size=n)}
    return data.assign(w=rng.uniform(0.8, 1.2, n), **labels)


DATA = simulate()


def fit(formula, data=DATA, **options):
    return qiv.fit(formula, data, **{"controls": "u0 + u1", "curves": False} | options)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [None, "firm"])
@pytest.mark.parametrize("absorbed", ["", "| firm + year"])
@pytest.mark.parametrize("instruments", ["z1", "z1 + z2 + z3"])
def test_few_columns_give_pyfixests_estimates(weights, cluster, absorbed, instruments):
    data = DATA.assign(w=DATA.w**4)
    ours = fit(f"y ~ x {absorbed} | d ~ {instruments}", data, weights=weights, cluster=cluster)
    vcov = {"CRV1": cluster} if cluster else "hetero"
    formula = f"y ~ x + u0 + u1 {absorbed} | d ~ {instruments}"
    theirs = pf.feols(formula, data, vcov, weights=weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef()[["d", "x"]], rtol=5e-7)
    np.testing.assert_allclose(ours.summary().std_error, theirs.se()[["d", "x"]], rtol=0.04)


def two_stage(y, regressors, instruments):
    R, Z = (np.column_stack([DATA[own], np.ones(len(y))]) for own in (regressors, instruments))
    fitted = Z @ np.linalg.lstsq(Z, R)[0]
    weights = np.linalg.pinv(fitted)
    errors = y - R @ (weights @ y)
    return weights @ y, (weights * errors**2) @ weights.T, errors, R, Z


def test_several_endogenous_predictors_follow_the_literal_formulas():
    model, held = fit("y ~ x | d + e ~ z1 + z2 + z3"), ["x", "u0", "u1"]
    instruments = ["z1", "z2", "z3", *held]
    theta, covariance, errors, R, Z = two_stage(DATA.y.values, ["d", "e", *held], instruments)
    np.testing.assert_allclose(model.coef_, theta[:3], rtol=1e-9)
    np.testing.assert_allclose(model.cov_params(), covariance[:3, :3], rtol=0.04, atol=1e-4)

    root = np.linalg.cholesky(np.linalg.inv((Z.T * errors**2) @ Z)).T
    hansen = np.linalg.lstsq(root @ Z.T @ R, root @ Z.T @ DATA.y)[1].item()
    assert model.overidentification().statistic == pytest.approx(hansen, rel=0.03)
    assert model.overidentification().df == 1

    left = two_stage(DATA.d.values, ["e", *held], instruments)[2]
    conditional = smf.ols(f"left ~ {'+'.join(instruments)}", DATA.assign(left=left)).fit(
        "pinv", "HC2"
    )
    wald = conditional.f_test("z1, z2, z3").fvalue * 3
    assert model.first_stage().F["d"].iloc[0] == pytest.approx(wald / 2)
    with pytest.raises(ValueError, match="one endogenous predictor"):
        model.anderson_rubin()


def test_cards_data_give_the_textbook_value():
    data = pd.read_csv(Path(__file__).parents[2] / "data" / "schooling.csv.gz")
    model = qiv.fit("lwage ~ I(exper**2) + exper | region66 | educ ~ nearc4", data, drop="nearc2")
    row = model.summary().loc["educ"]
    assert (round(row.estimate, 4), round(row.std_error, 3)) == (0.1315, 0.054)
    assert model.warnings_ == []

    # Experience is age less schooling, so an instrument is an exact sum of endogenous predictors.
    data = data[["lwage", "educ", "exper", "nearc4"]].assign(age=data.educ + data.exper + 6)
    R, Z = (np.c_[data[own], np.ones(3010)] for own in (["educ", "exper"], ["nearc4", "age"]))
    model = qiv.fit("lwage ~ 1 | educ + exper ~ nearc4 + age", data)
    np.testing.assert_allclose(model.coef_, np.linalg.solve(Z.T @ R, Z.T @ data.lwage)[:2])


def test_the_first_stage_is_statsmodels():
    table = fit("y ~ x | d ~ z1 + z2").first_stage().loc["d"]
    theirs = smf.ols("d ~ z1 + z2 + x + u0 + u1", DATA).fit(cov_type="HC2")
    np.testing.assert_allclose(table.estimate, theirs.params[["z1", "z2"]])
    np.testing.assert_allclose(table.std_error, theirs.bse[["z1", "z2"]])
    np.testing.assert_allclose(table.F, theirs.f_test("z1, z2").fvalue)


def test_the_anderson_rubin_set_inverts_the_robust_test_in_all_its_shapes():
    shapes = set()
    for instruments, strength, seed in [
        (own, strength, seed)
        for own in ("z1", "z1 + z2")
        for strength in (0.05, 0.1, 1)
        for seed in range(2)
    ]:
        data = simulate(strength=strength, seed=seed)
        data["y"] += 8 * (data.d - data.x - strength * (data.z1 + data.z2 / 2))
        pieces = fit(f"y ~ 1 | d ~ {instruments}", data).anderson_rubin(0.1)
        shapes.add((len(pieces), bool(np.isfinite(pieces).all())))

        def p_value(theta, data=data, instruments=instruments):
            rows = data.assign(rest=data.y - theta * data.d)
            theirs = smf.ols(f"rest ~ {instruments} + u0 + u1", rows).fit(cov_type="HC2")
            test = theirs.f_test(instruments.replace("+", ","))
            return stats.chi2.sf(test.fvalue * test.df_num, test.df_num)

        for end in filter(np.isfinite, np.ravel(pieces)):
            assert 0.093 < p_value(end) < 0.1  # Hotelling's law is a little wider than χ²
        for theta in (2.0, 1e6):
            assert any(low <= theta <= high for low, high in pieces) == (p_value(theta) > 0.1)
    assert shapes >= {(1, True), (1, False), (2, False)}


def test_an_invalid_instrument_empties_the_set_and_fails_hansens_test():
    model = fit("y ~ x | d ~ z1 + z2", DATA.assign(y=DATA.y + 2 * DATA.z2))
    assert model.anderson_rubin() == []
    assert model.overidentification().pvalue < 1e-6
    assert "the instruments disagree, so" in " ".join(str(model).split())
    assert model._details()["anderson_rubin_95"] == []


def test_a_weak_first_stage_warns():
    with pytest.warns(qiv.QIVWarning, match=r"weak for 'd'.*anderson_rubin\(\)"):
        model = fit("y ~ x | d ~ z3")
    json.dumps(model._details(), allow_nan=False)
    assert fit("y ~ x | d ~ z1").warnings_ == []


def test_two_way_clusters_give_the_larger_error():
    errors = [
        fit("y ~ x | d ~ z1 + z2", cluster=own).summary().std_error
        for own in ("firm", "year", "firm + year")
    ]
    assert (errors[2] >= np.maximum(errors[0], errors[1]) * 0.999).all()


def test_judges_within_courts_may_be_both_the_instruments_and_the_clusters():
    rng = np.random.default_rng(1)
    harsh, shock = rng.normal(size=(2, 40))[:, DATA.firm]
    data = DATA.assign(court=DATA.firm // 10, d=DATA.d + 3 * harsh, y=DATA.y + 6 * harsh + shock)
    model = fit("y ~ 1 | court | d ~ C(firm)", data, cluster="firm")
    literal = data.assign(fitted=smf.ols("d ~ C(firm) + u0 + u1", data).fit().fittedvalues)
    theirs = pf.feols("y ~ u0 + u1 | court | d ~ fitted", literal, {"CRV1": "firm"})
    assert model.coef_[0] == pytest.approx(theirs.coef()["d"])
    assert model.summary().std_error["d"] == pytest.approx(theirs.se()["d"], rel=0.1)
    with pytest.raises(ValueError, match="40 clusters are too few to test 39 instruments"):
        fit("y ~ 1 | d ~ C(firm)", data, cluster="firm").anderson_rubin()


def test_default_controls_hold_no_instrument_and_no_endogenous_variable():
    data = DATA[["y", "d", "x", "z1", "z2", "u0"]]
    model = qiv.fit("y ~ x | d + d:x ~ z1 + z1:x + I(z2 > 0)", data)
    assert model.kept_names_ == ["d", "d:x", "x"]
    assert set(model.summary().controls["d"].split(", ")) == {"d:x", "x", "u0"}
    assert "Held fixed: u0." in str(model)
    assert "uses it: 'z2'." in model.notes_[-1]


WIDE = simulate(n=120, controls=150).drop(columns=["e", "z3", "w", "firm", "year"])


def test_a_wide_fit_is_equivariant():
    model = qiv.fit("y ~ x | d ~ z1 + z2", WIDE)
    row = model.summary().loc["d"]
    assert "joint model" in str(model)
    assert row.ci_low < 2 < row.ci_high < row.ci_low + 1.2
    changed = WIDE.assign(y=WIDE.y + 5 * WIDE.d, d=-10 * WIDE.d, z1=3 - WIDE.z1 / 7).iloc[
        ::-1, ::-1
    ]
    other = qiv.fit("y ~ x | d ~ z2 + z1", changed)
    assert -10 * other.coef_[0] - 5 == pytest.approx(row.estimate, rel=1e-5)
    back = -10 * np.ravel(other.anderson_rubin())[::-1] - 5
    np.testing.assert_allclose(back, np.ravel(model.anderson_rubin()), rtol=1e-5)


def test_a_wide_fit_refuses_an_instrument_that_controls_add_up_to():
    with pytest.raises(ValueError, match="'z1' is in an exact linear relation"):
        qiv.fit("y ~ x | d ~ z1", WIDE.assign(z1=WIDE.u3 + WIDE.u4))


def test_curves_remove_a_bias_of_which_the_check_warns():
    data = simulate(n=1000)[["y", "d", "z2", "x", "u0", "u1"]]
    bend = data.u1**2
    data = data.assign(z2=data.z2 + bend, d=data.d + bend / 2, y=data.y + 4 * bend)
    linear, curved = (qiv.fit("y ~ 1 | d ~ z2", data, curves=own) for own in ("check", True))
    assert linear.summary().ci_low["d"] > 3
    assert "curves=True" in linear.warnings_[0]
    assert curved.summary().ci_low["d"] < 2 < curved.summary().ci_high["d"]
    terms = curved._fit.curves.terms
    assert terms and not any("d" in term or "z2" in term for term in terms)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1 | d + e ~ z1", {}, "Too few instruments: 2 endogenous columns"),
        ("y ~ z1 | d ~ z1 + z2", {}, "'z1' cannot be both an instrument and a predictor"),
        ("y ~ 1 | d ~ u0", {}, "'u0' cannot be both"),
        ("y ~ 1 | d ~ d", {}, "'d' cannot be both"),
        ("y ~ d | d ~ z1", {}, "'d' is endogenous"),
        ("y ~ d:x | d ~ z1", {}, "'d' is endogenous"),
        ("y ~ 1 | d ~ y", {}, "from the response"),
        ("y ~ 1 | d ~ 1", {}, "Name an endogenous predictor"),
        ("y ~ 1 | firm | d ~ z1 + I(firm % 2)", {}, "determine 'I.firm % 2.' exactly"),
        ("y ~ 1 | firm | I(firm % 2) ~ z1", {}, "no effect to estimate"),
        ("y ~ 1 | d ~ I(2 * u0)", {}, "exact linear relation with the control 'u0'"),
        ("y ~ 1 | d ~ z1 + I(u0 + u1)", {}, "exact linear relation with the control"),
        ("y ~ 1 | I(u0 + u1) ~ z1", {}, "do not move each endogenous predictor"),
        ("y ~ 1 | I(z1 + u1) ~ z1", {}, "as exogenous as they are"),
        ("y ~ d ~ z1", {}, r"'y ~ 1 \| d ~ z'"),
        ("y ~ 1 | d ~ z1 | firm", {}, "another order"),
        ("y ~ 1 | d ~ z1", {"instrument": "exact"}, "quasi-instruments"),
        ("y ~ 1 | d ~ z1", {"covariance": "classical"}, "leave out covariance"),
        ("y ~ 1 | d ~ z1", {"noise_variance": "estimate"}, "known variances"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, **options)


def test_what_takes_every_predictor_for_exogenous_refuses():
    model = fit("y ~ x | d ~ z1")
    methods = ["average_effect", "bias_test", "discoveries", "sensitivity", "predict", "score"]
    for name in [*methods, "predict_interval", "predict_g", "residuals_", "fitted_", "g_"]:
        with pytest.raises(ValueError, match="with instruments has no"):
            getattr(model, name)()
    with pytest.raises(ValueError, match="more instruments than"):
        model.overidentification()


def test_pickles_arrays_and_formulas_agree():
    model = fit("y ~ x | firm | d ~ z1 + z2", weights="w", cluster="firm")
    again = pickle.loads(pickle.dumps(model))
    assert str(again.report(verbose=True)) == str(model.report(verbose=True))
    assert again.anderson_rubin() == model.anderson_rubin()
    X = DATA[["z1", "u0", "d", "x", "z2", "u1"]].to_numpy()
    given = {"groups": DATA.firm, "absorb": DATA.firm, "sample_weight": DATA.w}
    plain = clone(qiv.InstrumentedRegressor(2, [0, 4], keep=3)).fit(X, DATA.y, **given)
    np.testing.assert_allclose(plain.cov_params(), model.cov_params())
    np.testing.assert_allclose(plain.predict_working(X), again.predict_working(DATA))
    assert again.linear_test("d", 2).pvalue > 0.05


@pytest.mark.parametrize(
    "text", ["y ~ d", "y ~ d | a", "y ~ 1 | d ~ z", "y ~ x | a + b | d ~ `z|`"]
)
def test_a_formulas_parts_make_it_up_again(text):
    assert str(parts(text)) == text


def test_one_bar_absorbs_and_gives_the_spelling_for_an_instrument():
    spelling = "'y ~ 1 | d ~ z'"
    assert spelling in " ".join(str(fit("y ~ d | z1", DATA.assign(z1=DATA.z1 > 0))).split())
    assert spelling in " ".join(fit("y ~ d | z1", DATA.round(1)).notes_)
    assert spelling not in " ".join(fit("y ~ d | firm").notes_)
    with pytest.raises(ValueError, match=r"singletons.*'y ~ 1 \| d ~ z'"):
        fit("y ~ d | z1")


def test_the_two_way_set_allows_for_shocks_that_only_the_second_way_has():
    # Shocks of a year move d and y − 2d alike, so they are absent from y − 3d.
    rng = np.random.default_rng(2)
    shock, common = rng.normal(size=(2, 12))[:, DATA.year]
    data = DATA.assign(z3=DATA.z3 + common, d=DATA.d + 9 * shock, y=DATA.y + 27 * shock)
    moments = fit("y ~ 1 | d ~ z3", data, cluster="firm + year")._fit.moments
    for theta in (0, 2, 5):
        rows = data.assign(y=data.y - theta * data.d)
        theirs = smf.ols("y ~ z3 + u0 + u1", rows).fit()
        theirs = theirs.get_robustcov_results("cluster", groups=rows[["firm", "year"]].to_numpy())
        _, variance = moments.at(np.array([theta * data.d.std(ddof=0)]))
        error = np.sqrt(variance.item()) / data.z3.std(ddof=0)
        assert 0.95 < error / theirs.bse[1] < 1.3


def test_factors_serve_on_both_sides_and_may_lose_columns_to_the_fixed_effects():
    data = DATA.assign(q=pd.qcut(DATA.z1, 3, list("pqr")), g=pd.qcut(DATA.d, 3, list("abc")))
    model = fit("y ~ x | year | d ~ q:C(year)", data)
    fitted = smf.ols("d ~ q * C(year) + x + u0 + u1", data).fit().fittedvalues
    theirs = smf.ols("y ~ fitted + C(year) + x + u0 + u1", data.assign(fitted=fitted)).fit()
    assert len(model.first_stage()) == 24
    np.testing.assert_allclose(model.coef_, theirs.params[["fitted", "x"]])
    assert fit("y ~ 1 | g ~ q + z2", data, curves="check").kept_names_ == ["g=b", "g=c"]

"""Logit and Poisson fits, against statsmodels, pyfixest and closed forms."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import qiv
from qiv.effects import glm, likelihood
from qiv.generalised import GeneralisedRegressor

pytestmark = pytest.mark.filterwarnings("ignore::qiv.QIVWarning")
LAWS = {"logit": sm.families.Binomial(), "poisson": sm.families.Poisson()}
each_family = pytest.mark.parametrize("family", LAWS)


def respond(rng, family, eta):
    return rng.binomial(1, special.expit(eta)) if family == "logit" else rng.poisson(np.exp(eta))


def table(family, n=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["d", "a", "b"])
    data = data.assign(
        d=data.d + data.a / 2,
        firm=rng.integers(12, size=n),
        year=rng.integers(4, size=n),
        town=rng.integers(40, size=n),
        w=rng.uniform(1, 3, n),
        t=rng.uniform(-1, 1, n),
    )
    eta = 0.5 * data.d - 0.4 * data.a + data.firm / 12 + data.t - 0.5
    return data.assign(y=respond(rng, family, eta))


def wide(family, seed=0, n=240, p=300):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X[:, 0] += X[:, 1]
    eta = 0.4 * X[:, 0] - 0.8 * X[:, 1]
    return X, respond(rng, family, eta), eta


def fit(data, family, formula="y ~ d", **options):
    return qiv.fit(formula, data, family=family, **{"controls": "a + b", **options})


@each_family
@pytest.mark.parametrize(
    ("weights", "cluster", "absorbed"), list(product([None, "w"], [None, "town"], [False, True]))
)
def test_few_columns_give_the_maximum_likelihood_fit(family, weights, cluster, absorbed):
    data = table(family)
    formula = "y ~ d | firm + year" if absorbed else "y ~ d"
    model = fit(data, family, formula, weights=weights, cluster=cluster, offset="t")
    oracle = smf.glm(
        "y ~ d + a + b" + " + C(firm) + C(year)" * absorbed,
        data,
        family=LAWS[family],
        offset=data.t,
        var_weights=data.w if weights else None,
    ).fit(tol=1e-12)
    assert_allclose(model.coef_, oracle.params["d"], rtol=1e-8)
    assert_allclose(model.predict(data), oracle.fittedvalues, rtol=1e-6)
    assert_allclose(model.fitted_, oracle.fittedvalues, rtol=1e-6)

    # The plain sandwich, which HC2 and CR2 enlarge a little.
    X, w = oracle.model.exog, data.w.to_numpy() if weights else 1
    mean = oracle.fittedvalues.to_numpy()
    bread = np.linalg.inv((X.T * w * LAWS[family].variance(mean)) @ X)
    scores = w * (data.y - mean) * (X @ bread[oracle.model.exog_names.index("d")])
    plain = np.linalg.norm(scores.groupby(data.town).sum() if cluster else scores)
    assert 1 < model.summary().std_error.item() / plain < 1.12


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("weights", [None, "w"])
def test_poisson_drops_the_levels_that_pyfixest_drops(weights):
    data = table("poisson")
    data.loc[data.firm < 2, "y"] = 0
    model = fit(data, "poisson", "y ~ d | firm + year", weights=weights)
    formula = "y ~ d + a + b | firm + year"
    oracle = pf.fepois(formula, data, weights=weights, iwls_tol=1e-12)
    assert_allclose(model.coef_, oracle.coef()["d"], rtol=1e-6)
    assert model.n_samples_ == (data.firm >= 2).sum()
    assert f"Dropped {(data.firm < 2).sum()} rows in levels of" in str(model)
    assert "weight of zero" not in " ".join(model.notes_)


def test_a_two_by_two_table_has_its_closed_form():
    data = pd.DataFrame({"d": np.repeat([0, 0, 1, 1], [60, 40, 30, 70])})
    data["y"] = np.repeat(["no", "yes", "no", "yes"], [60, 40, 30, 70])
    model = qiv.fit("y ~ d", data, family="logit")
    logs, ratios = model.summary().iloc[0], model.summary(exponentiate=True).iloc[0]
    assert_allclose(ratios.estimate, 70 * 60 / (30 * 40))
    woolf = np.sqrt(1 / 60 + 1 / 40 + 1 / 30 + 1 / 70)
    assert_allclose(logs.std_error, woolf * np.sqrt(100 / 99))
    assert_allclose([ratios.ci_low, ratios.std_error], [np.exp(logs.ci_low), 3.5 * logs.std_error])
    report = " ".join(str(model.report(verbose=True)).split())
    assert "an odds ratio: the factor on the odds that y = yes" in report
    assert "linear probability" not in report


@each_family
def test_the_refit_is_the_likelihood_of_the_kept_columns(family):
    data = table(family)
    oracle = smf.glm("y ~ d", data, family=LAWS[family], offset=data.t).fit()
    assert_allclose(fit(data, family, offset="t").summary().refit, oracle.params["d"], rtol=1e-7)


def test_every_spelling_of_an_offset_gives_one_fit():
    data = table("poisson")[["y", "d", "a", "t"]]
    X = data.drop(columns="y")
    named = GeneralisedRegressor("d", "poisson").fit(X, data.y, offset="t")
    array = GeneralisedRegressor(0, "poisson").fit(X.to_numpy()[:, :2], data.y, offset=X.t.values)
    formula = qiv.fit("y ~ d", data, family="poisson", offset="t")
    series = qiv.fit("y ~ d", data, family="poisson", offset=data.t)
    assert_allclose([array.coef_, formula.coef_, series.coef_], [named.coef_] * 3)
    assert_allclose(series.predict(X), named.predict(X))
    assert_allclose(named.predict(X), array.predict(X.to_numpy()[:, :2], offset=X.t))
    assert_allclose(formula.predict(X), named.predict(X, offset=0) * np.exp(X.t))
    with pytest.raises(ValueError, match="pass that of the new rows"):
        array.predict(X.to_numpy()[:, :2])


def test_a_missing_offset_is_refused_or_dropped():
    data = table("poisson")
    data.loc[:4, "t"] = np.nan
    with pytest.raises(ValueError, match="'t' has 5 missing values"):
        fit(data, "poisson", offset="t")
    dropped = fit(data, "poisson", offset="t", missing="drop", weights="w")
    assert_allclose(dropped.coef_, fit(data[5:], "poisson", offset="t", weights="w").coef_)


@each_family
def test_many_columns_remove_the_confounding_and_predict(family):
    X, y, _ = wide(family)
    model = GeneralisedRegressor(0, family).fit(X, y)
    row = model.summary().iloc[0]
    assert row.ci_low < 0.4 < row.ci_high and row.refit_ci_high < 0.4
    new, _, eta = wide(family, seed=1)
    truth = LAWS[family].link.inverse(eta)
    assert np.mean((model.predict(new) - truth) ** 2) < truth.var() / 2
    assert "orthogonal step" in str(model)


@each_family
def test_the_wide_fit_ignores_units_order_and_coding(family):
    X, y, _ = wide(family)
    model, rows = GeneralisedRegressor(0, family).fit(X, y), np.arange(len(y))[::-1]
    other, sign = (1 - y, -1) if family == "logit" else (1000 * y, 1)
    again = GeneralisedRegressor(0, family).fit(3 - 2 * X[rows], other[rows], offset=7)
    assert_allclose(-2 * sign * again.coef_, model.coef_, rtol=1e-6)
    assert_allclose(4 * again.cov_params(), model.cov_params(), rtol=1e-6)


@each_family
def test_the_step_is_near_the_likelihood_where_both_serve(family, monkeypatch):
    data, options = table(family, n=1500), {"weights": "w", "cluster": "town", "offset": "t"}
    exact = fit(data, family, "y ~ d | firm", **options)
    monkeypatch.setattr(glm, "likelihood_weight", lambda *_: 0.0)
    step = fit(data, family, "y ~ d | firm", **options)
    error = exact.summary().std_error.item()
    assert 0 < abs(step.coef_ - exact.coef_) < error / 2
    assert_allclose(step.summary().std_error, error, rtol=0.15)
    assert np.corrcoef(step.predict(data), exact.predict(data))[0, 1] > 0.99


def test_events_and_not_rows_decide_the_blend():
    rng = np.random.default_rng(0)
    X, rank = rng.normal(size=(800, 22)), rng.permutation(800)
    models = [GeneralisedRegressor(0).fit(X, rank < events) for events in (400, 125, 60)]
    weights = [model._details()["likelihood_weight"] for model in models]
    assert_allclose(weights, [1, (0.2 - 22 / 125) / 0.1, 0])
    insisted = GeneralisedRegressor(0, instrument="ols").fit(X, rank < 60)
    assert_allclose(insisted.coef_, sm.Logit(rank < 60, sm.add_constant(X)).fit(disp=0).params[1])


@each_family
def test_curves_are_found_held_fixed_and_predicted(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.uniform(-2, 2, 2000), "b": rng.normal(size=2000)})
    data["d"] = data.a**2 + rng.normal(size=2000)
    eta = 0.2 * data.d + 0.6 * data.a**2 - 1
    data["y"] = respond(rng, family, eta)
    with pytest.warns(qiv.QIVWarning, match="Use curves=True.*on the scale of the log"):
        assert fit(data, family).summary().ci_low.item() > 0.2
    model = pickle.loads(pickle.dumps(fit(data, family, curves=True)))
    assert abs(model.coef_ - 0.2) < 3 * model.summary().std_error.item()
    assert_allclose(model.predict(data), model.fitted_, rtol=1e-6)
    assert "Curves held fixed" in str(model)


@each_family
def test_a_control_that_separates_leaves_the_fit_of_the_other_rows(family):
    data = table(family)
    data["rare"] = (data.y == 0) & (data.town < 5)
    with pytest.warns(qiv.QIVWarning, match=f"'rare' can single out {data.rare.sum()} rows"):
        model = fit(data, family, controls="a + b + rare")
    assert_allclose(model.coef_, fit(data[~data.rare], family).coef_, rtol=1e-6)
    assert model.predict(data[data.rare]).max() < 1e-5
    with pytest.raises(ValueError, match="the ratio for 'rare' is 0 or infinite"):
        fit(data, family, "y ~ rare")


def test_complete_separation_names_its_columns():
    data = table("logit")
    with pytest.raises(ValueError, match="without error from 'a',"):
        fit(data.assign(y=data.a > 0), "logit")
    with pytest.raises(ValueError, match=r"without error from '[ab]'.*'[ab]'"):
        fit(data.assign(y=data.a > data.b), "logit")


def test_small_fixed_effects_get_a_warning_with_their_bias():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"pair": np.arange(1000) // 2, "d": rng.normal(size=1000)})
    data["y"] = respond(rng, "logit", data.d)
    model = qiv.fit("y ~ d | pair", data, family="logit")
    change = data.groupby("pair").diff().query("y != 0").dropna()
    conditional = sm.Logit(change.y > 0, change.d).fit(disp=0).params.item()
    assert_allclose(model.coef_, 2 * conditional)
    assert f"about {np.exp(conditional):.2g}" in model.warnings_[-1]


def test_the_likelihood_needs_spare_rows():
    X, y, _ = wide("poisson")
    with pytest.raises(ValueError, match="on all 300 columns needs more rows"):
        GeneralisedRegressor(0, "poisson", instrument="ols").fit(X, y)


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(likelihood, "ITERATIONS", 1)
    with pytest.raises(ValueError, match=r"did not converge.*'d'"):
        fit(table("poisson"), "poisson")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "probit"}, "family must be 'logit' or 'poisson'"),
        ({"family": "logit"}, r"of 0 and 1, .* is \d+ in row"),
        ({"formula": "d ~ y"}, "not negative, but 'd' is -"),
        ({"formula": "y ~ 1"}, "selects no predictors"),
        ({"formula": "firm ~ d | firm"}, "absorb the response"),
        ({"offset": "time"}, "offset: there is no column 'time'"),
        ({"offset": np.arange(600)}, "Pass the logarithm"),
        ({"covariance": "classical", "lam": "cv"}, "does not take covariance and lam"),
        ({"noise_variance": "w"}, "does not take noise_variance"),
        ({"instrument": "exact"}, "need a linear model"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(table("poisson"), **{"family": "poisson", **options})


def test_each_inherited_method_serves_or_refuses():
    data = table("logit")
    model = fit(data, "logit", "y ~ d | firm", offset="t", cluster="town + year")
    serving = {
        *("fit", "report", "summary", "cov_params", "linear_test", "predict", "score"),
        *("fitted_", "residuals_", "feature_importances_", "coef_", "curves"),
    }
    public = {name for name in vars(qiv.QIVRegressor) if not name.startswith(("_", "set_"))}
    for name in public - serving:
        with pytest.raises(ValueError, match="needs a linear model"):
            getattr(model, name)(data)
    assert_allclose(model.linear_test("d").pvalue, model.summary().p_value)
    assert 0 < model.score(data, data.y) < 1
    again = pickle.loads(pickle.dumps(model))
    assert str(again) == str(model)
    assert_allclose(again.predict(data), model.predict(data))


def test_the_floor_on_the_weights_adds_no_information():
    """Most untreated rows lie under it. Two groups' log rate ratio has variance 1/A + 1/B."""
    rng = np.random.default_rng(0)
    d = np.arange(400) % 2
    X, y = np.column_stack([d, rng.normal(size=(400, 200))]), rng.poisson(0.3 * 60**d)
    error = GeneralisedRegressor([0], "poisson").fit(X, y).summary().std_error.iloc[0]
    assert error == pytest.approx(np.sqrt(1 / y[d == 0].sum() + 1 / y[d == 1].sum()), rel=0.3)

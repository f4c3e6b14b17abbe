"""Average effects, against closed forms, a literal estimator and designs with a known answer."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.special import expit

import qiv
from qiv import QIVWarning
from qiv.outputs.cli import main

pytestmark = pytest.mark.filterwarnings("error::qiv.QIVWarning")
NUMBERS = ["estimate", "std_error", "ci_low", "ci_high", "p_value"]


def draw(n=1200, seed=0):
    """Return the data, and each row's propensity and effect."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    data["sex"] = rng.choice(["f", "m"], n)
    e, effect = expit(0.8 * data.a - 0.4 * data.b**2), 1 + data.a + (data.sex == "m")
    data["d"] = 1 * (rng.random(n) < e)
    data["y"] = data.d * effect + data.b**2 + data.a * data.c + rng.normal(size=n)
    return data, e, effect


def fit(data, formula="y ~ d", **options):
    return qiv.fit(formula, data, curves=False, **options)


@pytest.fixture(scope="module")
def model():
    return fit(draw()[0])


def test_without_controls_it_is_the_difference_of_means_with_hc3_errors():
    data = draw(80)[0]
    oracle = sm.OLS(data.y, sm.add_constant(data.d)).fit(cov_type="HC3")
    for on in ("all", "treated"):
        row = fit(data, controls="1").average_effect(on).loc["d"]
        assert_allclose([row.estimate, row.std_error], [oracle.params.d, oracle.bse.d])
        assert (row.effective_treated, row.trimmed) == pytest.approx((data.d.sum(), 0))


@pytest.mark.parametrize("weighted", [False, True])
def test_with_strata_it_is_the_stratified_difference(weighted):
    rng = np.random.default_rng(0)
    old = rng.integers(2, size=900)
    d = 1 * (rng.random(900) < 0.25 + 0.45 * old)
    w = rng.lognormal(0, 0.5, 900) if weighted else np.ones(900)
    data = pd.DataFrame({"y": 3 * d * old + old + rng.normal(size=900), "d": d, "old": old, "w": w})
    cells = data.assign(wy=w * data.y).groupby(["old", "d"])[["wy", "w"]].sum()
    means, sizes = (cells.wy / cells.w).unstack(), cells.w.unstack()
    model, differences = fit(data, weights="w"), means[1] - means[0]
    for on, shares in {"all": sizes.sum(axis=1), "treated": sizes[1]}.items():
        expected = np.average(differences, weights=shares)
        assert model.average_effect(on).estimate.d == pytest.approx(expected)
    assert_allclose(model.average_effect(by="old").estimate.loc[[0, 1]], differences)


@pytest.mark.parametrize("on", ["all", "treated"])
def test_it_is_the_literal_estimator_on_a_design_that_needs_no_terms(on):
    rng = np.random.default_rng(3)
    X = sm.add_constant(rng.normal(size=(700, 2)))
    d = rng.random(700) < expit(X @ [0, 0.6, -0.5])
    y = d + X @ [0, 1, 1] + rng.normal(size=700)
    found = qiv.QIVRegressor(keep=[0]).fit(np.c_[d, X[:, 1:]], y).average_effect(on)
    assert found.attrs["terms"] == ()
    outcome, e = sm.OLS(y, np.c_[d, X]).fit(), sm.Logit(d, X).fit(disp=0).predict()
    weights = (d / e, ~d / (1 - e)) if on == "all" else (d, ~d * e / (1 - e))
    treated, untreated = (np.average(outcome.resid, weights=own) for own in weights)
    assert found.estimate.x0 == pytest.approx(outcome.params[0] + treated - untreated, abs=1e-4)
    assert found.propensity_high.x0 == pytest.approx(e.max(), abs=1e-4)


def test_the_errors_are_calibrated_with_clusters_and_weights():
    """Clusters share a shock to the effect, and the weights undo an oversampling of high a."""
    z = []
    for seed in range(40):
        rng, (data, _, _) = np.random.default_rng(100 + seed), draw(1000, seed)
        data = data[rng.random(1000) < np.where(data.a > 0, 0.9, 0.3)]
        firm = rng.integers(40, size=len(data))
        y = data.y + 1.5 * rng.normal(size=40)[firm] * data.d
        data = data.assign(y=y, firm=firm, w=np.where(data.a > 0, 1, 3))
        row = fit(data, cluster="firm", weights="w")._treatment(None).table("all", None, 0.05)
        z.append((row.estimate.d - 1.5) / row.std_error.d)
    assert abs(np.mean(z)) < 0.45 and 0.7 < np.std(z) < 1.3


def test_the_estimands_differ_as_they_should():
    data, e, effect = draw(8000)
    model = fit(data)
    groups = model.average_effect("treated", by="sex")
    found = pd.concat([model.average_effect(), model.average_effect("treated"), groups])
    on_treated = [
        np.average(effect, weights=e * rows) for rows in (1, data.sex == "f", data.sex == "m")
    ]
    assert list(groups.index) == ["f", "m"] and groups.index.name == "sex"
    assert (abs(found.estimate - [1.5, *on_treated]) < 2.5 * found.std_error).all()
    assert found.std_error.max() < 0.06 < 0.3 < on_treated[0] - 1.5


def test_more_columns_than_rows():
    data, rng = draw(400)[0], np.random.default_rng(1)
    noise = pd.DataFrame(rng.normal(size=(400, 600))).add_prefix("u")
    row = fit(data.join(noise)).average_effect().loc["d"]
    assert abs(row.estimate - 1.5) < 2.5 * row.std_error < 0.5


def test_absorbed_effects_are_held_fixed():
    data, rng = draw(2000)[0], np.random.default_rng(1)
    site = np.where(
        rng.random(2000) < 0.5,
        rng.integers(20, size=2000),
        10 * data.d + rng.integers(10, size=2000),
    )
    data = data.assign(site=site, y=data.y + site / 3)
    row = fit(data, "y ~ d | site").average_effect().loc["d"]
    assert abs(row.estimate - 1.5) < 2.5 * row.std_error < 0.25


def test_the_spelling_does_not_matter(model):
    data, expected = draw()[0], model.average_effect("treated")[NUMBERS].to_numpy()
    others = [
        fit(data.sample(frac=1, random_state=0).iloc[:, ::-1].assign(a=lambda t: 5 - 9 * t.a)),
        fit(data.assign(d=np.where(data.d, "treated", "control"))),
        fit(data.assign(d=2 + 3 * data.d)),
        fit(data, "y ~ d + d:a + c"),
        fit(data.assign(v=np.linspace(1, 9, 1200)), noise_variance="v"),
        fit(data, instrument="exact"),
    ]
    for other in others:
        assert_allclose(other.average_effect("treated")[NUMBERS], expected, rtol=1e-5)
    second = fit(data, "y ~ a + d").average_effect("treated", predictor="d")
    assert_allclose(second[NUMBERS], expected, rtol=1e-5)


def test_poor_overlap_gets_a_warning_that_depends_on_the_estimand():
    data = draw(3000)[0]
    model = fit(data.assign(d=data.d * (data.c > -0.5)))
    with pytest.warns(QIVWarning, match="Overlap is poor: up to [23].% of the rows"):
        assert 0.2 < model.average_effect().trimmed.d < 0.4
    assert model.average_effect("treated").trimmed.d == 0


@pytest.mark.parametrize("n", [100, 4000])
@pytest.mark.parametrize("rule", ["a > 0", "a + b > 0.5"])
def test_no_overlap_is_refused(n, rule):
    data = draw(n)[0]
    with pytest.raises(ValueError, match="There is no overlap"):
        fit(data.assign(d=data.eval(rule))).average_effect()


def test_a_group_without_overlap_has_no_estimate():
    data = draw()[0]
    with pytest.warns(QIVWarning, match="no overlap where 'sex' is 'm'"):
        table = fit(data.assign(d=data.d * (data.sex == "f"))).average_effect(by="sex")
    assert table.estimate.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", {}, "compares two arms, but 'a' has 1,200 values"),
        ("y ~ C(np.sign(a) + np.sign(b))", {}, "has 3 values"),
        ("y ~ 1", {}, "Name one with keep"),
        ("y ~ d", {"on": "untreated"}, "on must be 'all' or 'treated'"),
        ("y ~ d", {"by": "sx"}, "Did you mean 'sex'"),
        ("y ~ d", {"by": "a"}, "Cut it into bands"),
        ("y ~ d", {"by": ["sex"]}, "name of one column"),
        ("y ~ d", {"by": "d"}, "no overlap in any group"),
        ("y ~ d", {"predictor": "sex"}, "among those that you named"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(draw()[0], formula).average_effect(**options)


def test_the_table_prints_as_a_report_until_it_is_cut(model):
    table = model.average_effect("treated")
    text = " ".join(repr(table).split())
    assert "averaged over the treated" in text and "Overlap: propensities run from" in text
    assert f"{model.coef_[0]:.3f} (" in text and "b²" in text
    assert "Overlap" not in repr(table[NUMBERS])
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)
    assert repr(pickle.loads(pickle.dumps(model)).average_effect("treated")) == repr(table)


def test_names_stay_text():
    data = draw(300)[0].rename(columns={"b": "<b>$x$"}).replace({"m": "<i>m"})
    html = fit(data).average_effect(by="sex")._repr_html_()
    assert "<b>" not in html and "<i>" not in html and "$x$" not in html and "&lt;i&gt;m" in html


def test_compare_takes_models_and_average_effects(model):
    narrow = model.average_effect("treated", alpha=0.5)
    frame = qiv.compare([model, narrow, model.average_effect(by="sex")], digits=3).frame
    row = model.average_effect("treated").loc["d"]
    assert frame.iloc[2, 1] == f"[{row.ci_low:.3f}, {row.ci_high:.3f}]"
    assert frame.loc["Estimate"].tolist() == [
        "coefficient",
        "average on the treated",
        "average on all",
    ]
    assert frame.loc["d, sex=m", "(3)"] != ""


def test_the_plot_shows_that_weighting_balances_the_arms(model):
    data = draw()[0]
    _, right = qiv.plots.plot_overlap(model)
    before, after = (line.get_xdata() for line in right.lines)
    arms = data.groupby("d").a
    assert right.get_yticklabels()[0].get_text() == "a"
    assert before[0] == pytest.approx(arms.mean().diff()[1] / arms.var(ddof=0).mean() ** 0.5)
    assert abs(after).max() < 0.15
    plt.close("all")


def test_the_command(model, tmp_path):
    draw()[0].to_csv(path := tmp_path / "data.csv", index=False)

    def run(*more):
        return CliRunner().invoke(main, ["fit", str(path), "--formula", "y ~ d", *map(str, more)])

    expected = model.average_effect("treated", by="sex")
    asked = "--average-effect", "treated", "--by", "sex"
    assert run(*asked, "--overlap-plot", tmp_path / "o.png").stdout == f"{expected!r}\n"
    assert (tmp_path / "o.png").stat().st_size
    assert run(*asked, "--format", "csv").stdout.startswith("sex,estimate,std_error,")
    assert "average on the treated" in run(*asked, "--format", "markdown").stdout
    found = json.loads(run(*asked, "--curves", "--format", "json").stdout)
    assert_allclose(
        [row["estimate"] for row in found["average_effect"]["effects"]], expected.estimate
    )
    assert "b²" in found["curves"]["terms"]
    assert "over all rows" in run("--average-effect").stdout
    assert "--curves" in run().stderr and not run("--no-curves").stderr
    for refused in (["--by", "sex"], ["--average-effect", "--sensitivity"]):
        assert run(*refused).exit_code == 2

"""The report on a model says what was fitted, as text and as HTML, and users' names stay text."""

import pickle
import re
import warnings
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from IPython.core.formatters import DisplayFormatter
from IPython.lib.pretty import pretty
from numpy.testing import assert_allclose
from rich.cells import cell_len
from sklearn import clone, config_context
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import qiv
from qiv import QIVRegressor
from qiv.outputs.report import Paragraph, Report, estimates_grid

pytestmark = pytest.mark.filterwarnings("ignore::qiv.QIVWarning")

NAMES = ["=1+1", "<b>x</b>", "[red]", "$a_1$"]
SHOWN = ["estimate", "std_error", "ci_low", "ci_high", "refit"]
rng = np.random.default_rng(0)
X = rng.normal(size=(80, 12))
Y = X[:, :4] @ [1, -2, 3, 0.5] + rng.normal(size=80)


def fit(names=NAMES, units=1.0, rows=80):
    frame = pd.DataFrame(X * np.resize(units, 12), columns=[*names, *"abcdefgh"])
    return QIVRegressor(keep=names).fit(frame[:rows], Y[:rows])


def wide(n, p):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    return X.assign(y=X.x0 + 2 * X.x5 + rng.normal(size=n))


def prose(report):
    return " ".join(str(report).split())


def held(model):
    return re.search(r"Held fixed[^:]*: (.*?)\. Use drop", prose(model))[1]


def numbers_after(name, text):
    words = text.split("\n---", 1)[1].split(name, 1)[1].split()
    return [float(words[k]) for k in (0, 1, 2, 3, 5)]


@pytest.mark.parametrize("units", [1, 1e-9, 1e9, 1e-3, 1e3, [1e-4, 1, 1e3, 1e9]])
@pytest.mark.parametrize("names", [NAMES, ["long_name_" * 7, "血圧の値", "two words", "z" * 21]])
def test_the_table_shows_whole_names_and_enough_digits_in_80_columns(names, units):
    model = fit(names, units)
    table = str(model.report(verbose=True))
    assert max(map(cell_len, table.splitlines())) <= 80
    for name, row in model.summary().iterrows():
        assert_allclose(numbers_after(name, table), row[SHOWN].tolist(), atol=row["std_error"] / 10)


def test_a_column_without_room_moves_below_the_table():
    text = str(fit(units=-1e-9, rows=22))
    assert max(map(len, text.splitlines())) <= 80
    assert re.search(r"\n\npredictor +least squares\n-+\n=1\+1 +\S+e\+\d+ \(", text)


def test_wide_characters_wrap_within_80_columns():
    lines = Paragraph(", ".join(["血圧の値"] * 30)).to_text().splitlines()
    assert 70 < max(map(cell_len, lines)) <= 80


def test_wide_characters_keep_the_columns_in_line():
    lines = str(fit(["血圧の値", "größe", "x", "y1"])).splitlines()
    start = next(k for k, line in enumerate(lines) if line.startswith("predictor"))
    assert len(set(map(cell_len, lines[start : start + 6]))) == 1


def test_the_report_states_its_level_and_with_verbose_its_whole_guarantee():
    model = fit()
    report = model.report(0.1, simultaneous=True, verbose=True)
    for text in ("90% from", "adj. p", "hold all at once", model.guarantee_):
        assert text in prose(report)
    expected = model.summary(0.1, simultaneous=True).loc["[red]", SHOWN].tolist()
    assert_allclose(numbers_after("[red]", str(report)), expected, atol=1e-3)
    assert model.guarantee_ not in prose(model) and "Assumption: the model is linear" in str(model)


def test_control_characters_are_spelt_out():
    report = fit(["\x1b[2Jx", "a\nb", "\u202ecba", "w"]).report(verbose=True)
    for text in (str(report), "".join(ElementTree.fromstring(report.to_html()).itertext())):
        assert all(name in text for name in (r"\x1b[2Jx", r"a\nb", r"\u202ecba"))
        assert text.isascii() and "\x1b" not in text


def test_the_html_has_the_same_words_and_no_markup_of_the_users():
    frame = pd.DataFrame(X[:, :6], columns=[*NAMES, "<script>", r"\(u\)&amp;"])
    model = QIVRegressor(keep=NAMES).fit(frame, pd.Series(Y, name="<i>y"))
    report = model.report(fdr=0.1)
    page = ElementTree.fromstring(report.to_html())
    tags = {"div", "p", "strong", "span", "table", "thead", "tbody", "tr", "th", "td"}
    assert {element.tag for element in page.iter()} <= tags
    assert "".join("".join(page.itertext()).split()) == re.sub(r"\s|---+", "", str(report))
    assert "<span>$</span>a_1<span>$</span>" in report.to_html()


def test_names_stay_text_in_a_notebooks_frames():
    model = fit()
    for frame in (model.summary(), model.summary()[["estimate"]].round(2), model.cov_params()):
        html = frame._repr_html_()
        assert "&lt;b&gt;x&lt;/b&gt;" in html and "<b>" not in html
        assert "<span>$</span>a_1<span>$</span>" in html


def test_a_very_long_interval_is_explained_below_its_row():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"rare": 1.0 * (np.arange(60) < 2), "common": rng.normal(size=60)})
    text = str(QIVRegressor(keep=["rare", "common"]).fit(X, rng.normal(size=60)))
    assert "rare: the interval is long, as few rows" in text and "common: the" not in text
    assert "refit" not in text  # nothing is removed


def test_a_panel_is_described_on_one_screen(panel):
    model = qiv.fit("y ~ d + region | firm + year", panel, cluster="firm", weights="w")
    dof = model.summary()["df"]
    for text in (
        "change in y per unit of d, or for a level against region=east",
        "the population that the weights stand for",
        "900 rows in 60 clusters of firm",
        "fixed effects of firm and year; sampling weights",
        f"least squares; cluster-robust errors, {dof.min():.0f} to {dof.max():.0f} degrees",
    ):
        assert text in prose(model)
    assert held(model) == "age, z" and len(str(model).splitlines()) <= 24


def test_routine_notes_wait_for_verbose_and_the_others_do_not(panel):
    data = panel.assign(one=1, twin=2 * panel.z, total=panel.z + panel.age, size=panel.firm % 7)
    data = data.assign(
        y=np.where(panel.y > panel.y.median(), "yes", "no"), area=panel.firm // 10, blank=np.nan
    )
    data = data.assign(person=[f"p{k}" for k in panel.index], z=panel.z.mask(panel.index == 3))
    model = qiv.fit("y ~ d | firm + area", data, cluster="firm + area", missing="drop")
    assert len(model.notes_) >= 10
    assert all(note in prose(model.report(verbose=True)) for note in model.notes_)
    (shown,) = [note for note in model.notes_ if note in prose(model)]
    assert shown.startswith("Dropped 1 of 900 rows")
    assert "the probability that y = yes" in prose(model) and "'east'" not in prose(model)


def test_another_outcome_is_listed_first_among_very_many_columns():
    data = wide(150, 60)
    data["total"] = data.y + data.x59 + np.random.default_rng(1).normal(size=150)
    model = qiv.fit("y ~ x0", data)
    order = data.drop(columns=["x0", "y"]).corrwith(data.y).abs().nlargest(30).index
    assert order[0] == "total" and held(model) == f"{', '.join(order)} and 30 more"
    assert "for any that x0 affects" in prose(model)
    assert "x59, total." in prose(model.report(verbose=True))


@pytest.mark.parametrize(
    ("formula", "controls", "expected"),
    [
        ("y ~ d", "(age + z + C(year))**2 + bs(w, df=4)", "age, z, year, w"),
        ("y ~ d", "age + d:age", "age, d:age"),
        ("y ~ d:age", "d + age + region", "d, age, region"),
    ],
)
def test_terms_are_listed_by_their_variables(panel, formula, controls, expected):
    assert set(held(qiv.fit(formula, panel, controls)).split(", ")) == set(expected.split(", "))


def test_a_kept_level_is_not_said_to_be_held_fixed(panel):
    model = QIVRegressor(keep="region=west").fit(panel[["region", "z"]], panel.y)
    assert held(model) == "the other levels of region, z"
    assert set(model.summary().controls.iloc[0].split(", ")) == {"region=north", "z"}


@pytest.mark.parametrize(
    ("shape", "instrument", "said"),
    [
        ((101, 50), "blanket", "least squares (weight 50%) blended with the joint model"),
        ((101, 150), "blanket", "Method: the joint model"),
        ((101, 80), "ols", "Method: least squares;"),
        ((101, 8), "exact", "Method: the paper's Lemma 2.2"),
        ((101, 8), "method1", "Assumption: The level is right only if"),
    ],
)
def test_the_estimator_is_named(shape, instrument, said):
    assert said in prose(qiv.fit("y ~ x0", wide(*shape), instrument=instrument))


def test_the_summary_has_the_degrees_of_freedom_and_all_the_controls(panel):
    model = qiv.fit("y ~ d + age | firm", panel, "z + region", covariance="classical")
    oracle = smf.ols("y ~ d + age + z + region + C(firm)", panel).fit()
    summary = model.summary()
    assert list(summary)[-3:] == ["guarantee", "df", "controls"]
    assert (summary["df"] == oracle.df_resid).all()
    columns, effects = summary.controls.d.split("; ")
    assert set(columns.split(", ")) == {"age", "z", "region"} and "fixed effects" in effects


def test_the_controls_of_a_wide_fit_account_for_every_column():
    summary = qiv.fit("y ~ x0 + x1", wide(100, 400)).summary()
    assert summary.controls.x0 == "x1, x5; 397 others as random effects"


def test_the_discoveries_lead_unless_columns_are_kept():
    selected, named = (qiv.fit(formula, wide(100, 20)) for formula in ("y ~ 1", "y ~ x0"))
    assert str(selected).startswith("Discoveries for y: 2 findings")
    assert "Intervals allow for selection" in prose(selected)
    assert "finding" not in str(named) and "1 finding" in str(named.report(fdr=0.2))
    with pytest.raises(ValueError, match="fdr must lie"):
        named.report(fdr=0)


def test_a_long_selection_is_cut_but_never_what_was_included():
    model = qiv.fit("y ~ 1", wide(100, 40), include="x9", lam=0.5)
    more = len(model.coef_) - 6
    assert more > 0 and f"And {more} more" in str(model) and "\nx9 " in str(model)
    assert all(f"\n{name} " in str(model.report(verbose=True)) for name in model.kept_names_)


def test_a_fitted_model_shows_its_report_everywhere_but_in_repr():
    model = fit()
    report = model.report()
    assert str(model) == str(report) == repr(report) == pretty(model)
    for shown in (model, report):
        bundle, _ = DisplayFormatter().format(shown)
        assert bundle == {"text/plain": str(report), "text/html": report.to_html()}
    assert model._repr_html_() == report.to_html()
    assert repr(model) == repr(clone(model)) == str(clone(model))
    assert "Held fixed" not in pretty([model])
    with config_context(display="text"):
        assert DisplayFormatter().format(model)[0] == {"text/plain": str(report)}


def test_an_unfitted_model_and_scikit_learns_containers_keep_their_diagrams():
    pipeline = make_pipeline(StandardScaler(), QIVRegressor(keep=[0])).fit(X, Y)
    search = GridSearchCV(QIVRegressor(), {"keep": [[0], [1]]}, cv=2).fit(X, Y)
    for shown in (QIVRegressor(), pipeline, search):
        assert (
            str(shown) == repr(shown) and "sk-container" in shown._repr_mimebundle_()["text/html"]
        )
    with pytest.raises(NotFittedError):
        QIVRegressor().report()


def test_the_report_holds_the_warnings_and_raises_none():
    rows = np.arange(80) // 2
    model = QIVRegressor(bandwidth=1).fit(X[rows], Y[rows])
    with warnings.catch_warnings(action="error"):
        text = prose(pickle.loads(pickle.dumps(model)))
    assert "Warning: Ignored: bandwidth" in text and "Warning: The discoveries count 40" in text


def test_the_report_is_of_the_fit_and_not_of_parameters_set_since():
    model = fit()
    before = str(model)
    assert str(model.set_params(keep=None, instrument="exact", covariance="classical")) == before


def test_the_papers_instrument_is_reported_where_the_bias_test_cannot_be_made():
    rng, cluster = np.random.default_rng(0), np.arange(60) // 20
    X = np.column_stack([rng.normal(size=(3, 2))[cluster], rng.normal(size=(60, 80))])
    model = QIVRegressor(keep=[0, 1], instrument="method2").fit(X, rng.normal(size=60), cluster)
    with pytest.raises(ValueError, match="too few to estimate"):
        model.bias_test()
    assert "Method 2" in str(model) and "Bias test" not in str(model)


def test_a_report_can_be_made_from_any_table_of_estimates():
    numbers = {"estimate": 1.5, "std_error": 0.25, "ci_low": 1, "ci_high": 2, "p_value": 0.5}
    table = pd.DataFrame(numbers, pd.Index(["men"], name="group"))
    report = Report([Paragraph("Odds.", "Scale"), estimates_grid(table, 0.1, {"crude": table})])
    assert str(report).splitlines() == [
        "Scale: Odds.",
        "",
        "group  estimate  std error  90% from     to  p-value          crude",
        "-" * 67,
        "men       1.500      0.250     1.000  2.000    0.500  1.500 (0.250)",
    ]

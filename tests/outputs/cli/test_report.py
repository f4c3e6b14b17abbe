"""A report says what the model found, in each format, and users' text stays text."""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from rich.cells import cell_len

from qiv import QIVRegressor
from qiv.outputs.cli import report

NAMES = ["=1+1", "<b>x</b>", "[red]", "$a_1$"]
SHOWN = ["estimate", "std_error", "ci_low", "ci_high", "refit"]
rng = np.random.default_rng(0)
X = rng.normal(size=(80, 12))
Y = X[:, :4] @ [1, -2, 3, 0.5] + rng.normal(size=80)


def fit(names=NAMES, units=1.0, **options):
    frame = pd.DataFrame(X * np.resize(units, 12), columns=[*names, *"abcdefgh"])
    return QIVRegressor(keep=names, **options).fit(frame.assign(copy=frame[names[0]]), Y)


def describe(model, alpha=0.05, simultaneous=False):
    return report.describe(model, "y", None, alpha, simultaneous)


def numbers_after(name, table):
    words = table.split(name, 1)[1].split()
    return [float(words[k]) for k in (0, 1, 2, 3, 5)]


@pytest.mark.parametrize("units", [1, 1e-9, 1e9, 1e-3, 1e3, [1e-4, 1, 1e3, 1e9]])
@pytest.mark.parametrize("names", [NAMES, ["long_name_" * 7, "血圧の値", "two words", "z" * 21]])
def test_the_table_shows_whole_names_and_enough_digits_in_80_columns(names, units):
    model = fit(names, units)
    table = report.as_table(describe(model))
    assert max(map(cell_len, table.splitlines())) <= 80
    for name, row in model.summary().iterrows():
        assert_allclose(numbers_after(name, table), row[SHOWN].tolist(), atol=row["std_error"] / 10)


def test_wide_characters_keep_the_columns_in_line():
    lines = report.as_table(describe(fit(["血圧の値", "größe", "x", "y1"]))).splitlines()
    start = next(k for k, line in enumerate(lines) if line.startswith("predictor"))
    assert len(set(map(cell_len, lines[start : start + 6]))) == 1


def test_the_table_states_its_level_its_instrument_and_its_guarantee():
    model = fit()
    table = " ".join(report.as_table(describe(model, 0.1, simultaneous=True)).split())
    for text in ("90% from", "adj. p", "not the paper's", "hold all at once", model.guarantee_):
        assert text in table
    expected = model.summary(0.1, simultaneous=True).loc["[red]", SHOWN].tolist()
    assert_allclose(numbers_after("[red]", table), expected, atol=1e-3)


def test_control_characters_are_spelt_out():
    table = report.as_table(describe(fit(["\x1b[2Jx", "a\nb", "\u202ecba", "w"])))
    assert all(name in table for name in (r"\x1b[2Jx", r"a\nb", r"\u202ecba"))
    assert table.isascii() and "\x1b" not in table


def test_csv_is_the_summary_to_the_last_bit():
    model = fit()
    found = pd.read_csv(io.StringIO(report.as_csv(describe(model))), dtype=str)
    assert found.pop("predictor").tolist() == ["'=1+1", *NAMES[1:]]
    summary = model.summary()
    assert found.astype(summary.dtypes).to_dict("list") == summary.to_dict("list")


def test_json_holds_the_whole_report_and_no_bare_nan():
    model = fit()
    described = replace(describe(model), bias_test={"statistic": np.inf, "p_value": np.nan})
    found = json.loads(report.as_json(described), parse_constant=pytest.fail)
    assert found["summary"] == model.summary().reset_index().to_dict("records")
    assert found["bias_test"] == {"statistic": None, "p_value": None}
    assert found["duplicates"] == {"=1+1": ["copy"]}
    assert (found["rows"], found["columns"], found["predictors"]) == (80, 13, 12)
    assert found["guarantee"] == model.guarantee_ and found["notes"] == model.notes_


def test_names_stay_text_in_a_notebook():
    model = fit()
    for frame in (model.summary(), model.summary()[["estimate"]].round(2), model.cov_params()):
        html = frame._repr_html_()
        assert "&lt;b&gt;x&lt;/b&gt;" in html and "<b>" not in html
        assert "<span>$</span>a_1<span>$</span>" in html


@pytest.mark.filterwarnings("ignore::qiv.QIVWarning")
def test_a_very_long_interval_is_explained_below_its_row():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"rare": 1.0 * (np.arange(60) < 2), "common": rng.normal(size=60)})
    model = QIVRegressor(keep=["rare", "common"]).fit(X, rng.normal(size=60))
    table = report.as_table(report.describe(model, "y", None, 0.05, False), verbose=False)
    assert "rare: the interval is long, as few rows" in table and "common: the" not in table

"""``qiv fit`` and ``qiv simulate`` give what the library gives, or one plain message."""

import gzip
import io
import json
import shlex
import subprocess
import sys
import threading
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner
from numpy.testing import assert_allclose

from qiv import QIVRegressor
from qiv.outputs.cli import main, terminal
from qiv.outputs.cli.fit import fit

pytestmark = pytest.mark.filterwarnings("ignore::qiv.QIVWarning")

N = 90
rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(N, 30)).round(3), columns=["dose", "17", *range(102, 130)])
X = X.rename(columns=str).assign(site=rng.choice(["north", "None", "Zürich"], N))
Y = (2 * X["dose"] - X["17"] + (X["site"] == "north") + rng.normal(size=N)).round(3)
DATA = X.assign(y=Y)
NUMBERS = ["estimate", "std_error", "ci_low", "ci_high", "p_value", "refit"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)


def run(line, status=0, **options):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return result


def summary(line, **options):
    text = run(f"fit {line} --format csv", **options).stdout
    return pd.read_csv(io.StringIO(text), index_col="predictor", dtype={"predictor": str})


def assert_same(found, expected):
    assert found.index.tolist() == expected.index.tolist()
    assert list(found) == list(expected)
    assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-8)


@pytest.mark.parametrize(
    "line, options",
    [
        ("", {}),
        ("--keep 'DOSE, 17' --keep site", {"keep": ["dose", "17", "site"]}),
        (
            "--keep site=north --covariance classical",
            {"keep": "site=north", "covariance": "classical"},
        ),
        ("--include 110 --drop 17,site", {"include": "110", "drop": ["17", "site"]}),
        ("--keep dose --no-lean", {"keep": "dose", "lean": False}),
        ("--selector lasso --unadjusted", {"selector": "lasso", "adjust": False}),
        ("--lam cv --seed 3 --screen 9", {"lam": "cv", "random_state": 3, "screen": 9}),
        ("--lam 1.5 --threshold 0.2", {"lam": 1.5, "threshold": 0.2}),
        ("--sigma 0.7 --screen auto", {"sigma": 0.7, "screen": True}),
        ("--instrument exact --smoother linear", {"instrument": "exact", "smoother": "linear"}),
        (
            "--instrument method1 --d 2 --bandwidth 0.8 --kernel-order 4",
            {"instrument": "method1", "d": 2, "bandwidth": 0.8, "kernel_order": 4},
        ),
    ],
)
def test_options_reach_the_estimator(line, options):
    expected = QIVRegressor(**options).fit(X, Y).summary()
    assert_same(summary(f"data.csv --response y {line}"), expected)


def test_the_level_and_simultaneous_intervals():
    expected = QIVRegressor().fit(X, Y).summary(alpha=0.2, simultaneous=True)
    assert_same(summary("data.csv -y y --alpha 0.2 --simultaneous"), expected)


def test_a_small_model_agrees_with_statsmodels():
    data = DATA[["y", "dose", "site"]].assign(batch=np.arange(N) % 3 + 8)
    data.to_csv("small.csv", index=False)
    found = summary("small.csv -y y --keep site,batch,dose --factor batch")
    oracle = smf.ols("y ~ site + C(batch) + dose", data).fit(cov_type="HC2")
    terms = ["site[T.north]", "site[T.Zürich]", "C(batch)[T.9]", "C(batch)[T.10]", "dose"]
    names = ["site=north", "site=Zürich", "batch=9", "batch=10", "dose"]
    assert_allclose(found.loc[names, "estimate"], oracle.params[terms])
    assert_allclose(found.loc[names, "std_error"], oracle.bse[terms], rtol=1e-6)


def european(path):
    data = DATA.assign(id=range(N), seen=pd.date_range("2024-01-01", periods=N))
    text = "Trial 7\n\n" + data.rename(columns={"y": " Y "}).to_csv(sep=";", decimal=",")
    Path(path).write_bytes(text.encode("utf-16"))


def two_sheets(path):
    with pd.ExcelWriter(path) as book:
        DATA[:9].to_excel(book, sheet_name="Pilot")
        DATA.to_excel(book, sheet_name="Main")


@pytest.mark.parametrize(
    "line, write",
    [
        ("a.csv", european),
        ("a.tsv.gz", lambda path: DATA.to_csv(path, sep="\t")),
        ("a.xlsx --sheet Main", two_sheets),
        ("a.parquet", DATA.to_parquet),
    ],
)
def test_every_file_gives_the_same_fit_by_name_or_on_standard_input(line, write):
    path, _, options = line.partition(" ")
    write(path)
    expected = QIVRegressor(keep=["dose", "site"]).fit(X, Y).summary()
    options += " -y y --keep dose,site"
    assert_same(summary(f"{path} {options}"), expected)
    assert_same(summary(f"- {options}", input=Path(path).read_bytes()), expected)


def test_a_stata_file_gives_the_same_fit():
    data = DATA.drop(columns="y").add_prefix("v")
    data.assign(y=Y).to_stata("a.dta", version=118)
    assert_same(summary("a.dta -y y"), QIVRegressor().fit(data, Y).summary())


def test_clusters_and_variances_are_columns_but_not_predictors():
    groups, variance = np.arange(N) // 3, 1 + np.arange(N) % 4
    DATA.assign(clinic=groups, v=variance).to_csv("a.csv", index=False)
    model = QIVRegressor(keep="dose").fit(X, Y, groups=groups, noise_variance=variance)
    line = "a.csv -y y --keep dose --cluster Clinic --noise-variance v"
    assert_same(summary(line), model.summary())
    text = " ".join(run(f"fit {line}").stdout.split())
    assert "30 clusters of clinic" in text and "cluster-robust" in text and "given inverse" in text


def test_missing_values_are_refused_or_dropped_and_counted():
    DATA.assign(dose=X["dose"].mask(X.index.isin([3, 8]), -999)).to_csv("a.csv", index=False)
    refused = run("fit a.csv -y y --na -999", 2).stderr
    assert "'dose' has 2 missing values" in refused and "line 5" in refused
    line = "a.csv -y y --na -999 --missing drop"
    assert_same(summary(line), QIVRegressor().fit(X.drop([3, 8]), Y.drop([3, 8])).summary())
    result = run(f"fit {line}")
    assert "88 rows" in result.stdout and "Dropped 2 of 90 rows" in result.stderr


def test_a_name_with_a_comma_can_be_kept():
    DATA.rename(columns={"dose": "dose, mg"}).to_csv("a.csv", index=False)
    assert summary("a.csv -y y --keep 'dose, mg'").index.tolist() == ["dose, mg"]
    assert summary("""a.csv -y y --keep '17,"dose, mg"'""").index.tolist() == ["17", "dose, mg"]


def test_predictions_match_columns_by_name_in_every_format():
    X.iloc[:3, ::-1].assign(y=np.nan).to_excel("new.xlsx", index=False)
    model = QIVRegressor().fit(X, Y)
    expected = np.column_stack([model.predict(X[:3]), model.predict_interval(X[:3], alpha=0.1)])
    line = "fit data.csv -y y --predict new.xlsx --alpha 0.1"
    assert_allclose(pd.read_csv(io.StringIO(run(f"{line} --format csv").stdout)), expected)
    both = json.loads(run(f"{line} --format json").stdout)
    assert_allclose(pd.DataFrame(both["predictions"]), expected)
    assert [row["predictor"] for row in both["summary"]] == model.kept_names_
    result = run(line)
    assert_allclose(np.loadtxt(io.StringIO(result.stdout), skiprows=2)[:, 1:], expected, atol=0.01)
    assert "plain refit" in result.stderr


def test_levels_that_look_like_numbers_are_read_alike_in_the_file_to_predict():
    data = DATA.assign(site=X["site"].map({"north": "01", "None": "B", "Zürich": "C"}))
    data.to_csv("a.csv", index=False)
    new = data[data["site"] == "01"]
    text = run("fit a.csv -y y --predict - --format csv", input=new.to_csv()).stdout
    expected = QIVRegressor().fit(data.drop(columns="y"), Y).predict(new)
    assert_allclose(pd.read_csv(io.StringIO(text))["prediction"], expected)


def test_the_suffix_of_out_chooses_the_format():
    assert run("fit data.csv -y y --out a.csv.gz").stdout == ""
    printed = run("fit data.csv -y y --format csv").stdout_bytes
    assert gzip.decompress(Path("a.csv.gz").read_bytes()) == printed
    run("fit data.csv -y y --out a.json")
    assert json.loads(Path("a.json").read_text())["rows"] == N


def test_a_figure_shows_awkward_names_as_text():
    names = {"dose": r"$\oops_1$", "17": "<b>x</b>"}
    DATA.rename(columns=names).to_csv("a.csv", index=False)
    result = run("fit a.csv -y y --plot a.svg")
    figure = Path("a.svg").read_text()
    assert all(name in result.stdout for name in names.values())
    assert r"$\oops_1$" in figure and "&lt;b&gt;x" in figure and "<b>" not in figure


def test_nothing_selected_is_said_in_every_format():
    line = "fit data.csv -y y --lam 1e6"
    result = run(f"{line} --plot a.png")
    assert "No predictor was kept" in result.stdout and "--keep" in result.stderr
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(run(f"{line} --format json").stdout)["summary"] == []
    assert summary("data.csv -y y --lam 1e6").empty


@pytest.mark.parametrize(
    "line, message",
    [
        ("absent.csv -y y", "absent.csv: No such file"),
        (". -y y", "directory"),
        ("- -y y", "standard input: The file is empty"),
        ("- -y y --predict -", "only one of"),
        ("data.csv -y doze", "Did you mean 'dose'"),
        ("data.csv -y site", "response must be numeric"),
        ("data.csv -y y --keep sight", "--keep: there is no column 'sight'. Did you mean 'site'"),
        ("data.csv -y y --keep y", "is the response"),
        ("data.csv -y y --keep ,", "--keep is empty"),
        ("data.csv -y y --cluster clinic", "--cluster: there is no column"),
        ("data.csv -y y --cluster y", "--cluster: 'y' is the response"),
        ("data.csv -y y --lam -1", "lam"),
        ("data.csv -y y --alpha nan", "alpha"),
        ("data.csv -y y --max-cells 100", "size limit of 100 cells"),
        ("data.csv -y y --out ./data.csv", "would overwrite the input"),
        ("data.csv -y y --predict new.csv --out new.csv", "would overwrite the input"),
        ("data.csv -y y --out a.xlsx", "writes text"),
        ("data.csv -y y --plot a.docx", ".png"),
        ("data.csv -y y --predict new.csv --plot a.png --out a.csv", "level 'west' in line 2"),
    ],
)
def test_bad_input_gets_one_message_and_changes_no_file(line, message):
    X[:1].assign(site="west").to_csv("new.csv", index=False)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(f"fit {line}", 2)
    (error,) = [text for text in result.stderr.splitlines() if not text.endswith(" s)")]
    assert message in error and result.stdout == ""
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_simulated_example_is_seeded_and_its_truth_is_found():
    told = run("simulate --out a.csv").stderr
    assert run("simulate --out -").stdout_bytes == Path("a.csv").read_bytes()
    assert (
        run("simulate --out - --rows 5").stdout != run("simulate --out - --rows 5 --seed 1").stdout
    )
    truth = pd.Series(dict(word.split("=") for word in told.split() if "=" in word)).astype(float)
    found = summary(told.split("Try: qiv fit ")[1])
    assert len(truth) == 7 and ((found["estimate"] - truth).abs() < 3 * found["std_error"]).all()
    assert ((found["refit"] - truth).abs() > 3 * found["std_error"]).any()


def test_a_long_step_reports_progress_and_a_short_one_does_not(monkeypatch):
    said, reported = [], threading.Event()
    monkeypatch.setattr(click, "echo", lambda text, err: (said.append((text, err)), reported.set()))
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    monkeypatch.setattr(terminal, "QUIET_SECONDS", 600)
    with terminal.progress("Reading"):
        pass
    monkeypatch.setattr(terminal, "QUIET_SECONDS", 0)
    with terminal.progress("Fitting"):
        reported.wait(60)
    ((text, to_stderr),) = said
    assert text.startswith("Fitting (") and to_stderr


def test_help_explains_every_option_in_80_columns():
    text = run("fit --help", terminal_width=80).stdout
    assert max(map(len, text.splitlines())) <= 80 and ":" not in text.splitlines()
    assert all(option.help and option.opts[0] in text for option in fit.params[1:])


@pytest.mark.parametrize("command", ["", "fit", "simulate", "reproduce"])
def test_help_loads_no_numerical_library(command):
    line = [sys.executable, "-X", "importtime", "-m", "qiv", *command.split(), "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    loaded = {text.split("|")[-1].strip() for text in done.stderr.splitlines()}
    assert "Usage: qiv" in done.stdout and "click" in loaded
    assert not loaded & {"numpy", "scipy", "pandas", "sklearn", "matplotlib", "cvxpy"}


def test_redirected_input_is_not_overwritten():
    line = [sys.executable, "-m", "qiv", "fit", "-", "-y", "y", "--out", "data.csv"]
    with open("data.csv") as file:
        done = subprocess.run(line, stdin=file, capture_output=True, text=True)
    assert done.returncode == 2 and "would overwrite the input" in done.stderr

"""The reproduction of the paper: its baselines, its comparison and its command."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner

from qiv.outputs.cli import main
from qiv.simulation.paper import (
    ESTIMATORS,
    compare,
    conclusions,
    experiments,
    published,
    read_results,
)

FIGURE = ["setting", "estimator", "metric"]


def reproduce(*arguments):
    return CliRunner().invoke(main, ["reproduce", "--jobs", "1", *map(str, arguments)])


@pytest.mark.parametrize("name", ["gauss-dantzig", "refit"])
def test_the_baselines_match_statsmodels(name):
    draw = experiments(3)[1].draw()
    Z, Z_test = draw.X[:, draw.kept], draw.X_test[:, draw.kept]
    if name == "refit":
        Z, Z_test = (sm.add_constant(z, prepend=False) for z in (Z, Z_test))
    reference, estimate = sm.OLS(draw.y, Z).fit(), ESTIMATORS[name](draw)
    np.testing.assert_allclose(estimate.coef, reference.params[:5])
    np.testing.assert_allclose(np.c_[estimate.ci_low, estimate.ci_high], reference.conf_int()[:5])
    np.testing.assert_allclose(estimate.predictions, reference.predict(Z_test))


def test_the_published_figures_are_complete():
    figures = published().set_index(FIGURE)[["mean", "sd"]]
    names = [row.name for table in range(1, 6) for row in experiments(table)]
    assert len(names) == 59
    assert figures.groupby("setting").size().to_dict() == dict.fromkeys(names, 8)
    assert (figures > 0).all(axis=None)
    for figure, printed in {
        ("table1 type=I r2=0.97", "method1", "mse"): [0.0076, 0.0290],
        ("table2 type=III r2=0.23", "method2", "pe_working"): [4.4944, 1.2940],
        ("table3 rho=0.1 case=1", "gauss-dantzig", "pe"): [17.6573, 2.6412],
        ("table4 rho=0.9 case=2", "method1", "pe_working"): [16.5675, 3.3055],
        ("table5 type=III r2=0.98", "method1", "mse"): [0.9803e-3, 0.0049],
    }.items():
        assert figures.loc[figure].tolist() == printed


def test_conclusions_on_figures_made_by_hand():
    # The methods' errors are ρ × case; Gauss-Dantzig's are always larger, and the refit's are 0.45.
    rows = [
        {"setting": row.name, "estimator": name, "metric": metric, "mean": error, "sd": error}
        | dict(row.labels)
        for row in experiments(3)
        for own in [row.labels["rho"] * row.labels["case"]]
        for name, error in {
            "method1": own,
            "method2": own,
            "gauss-dantzig": 9,
            "refit": 0.45,
        }.items()
        for metric in ("mse", "pe", "pe_working")
    ]
    ours = conclusions(pd.DataFrame(rows)).query("source == 'ours'")
    verdicts = ours.set_index(["claim", "baseline"])[["agreeing", "comparisons", "holds"]]
    for claim, expected in {
        ("Smaller MSE in every row", "gauss-dantzig"): [16, 16, True],
        ("Smaller MSE in every row", "refit"): [6, 16, False],
        ("MSE rises with the correlation", "none"): [12, 12, True],
        ("Smaller MSE in the better working model", "none"): [8, 8, True],
    }.items():
        assert verdicts.loc[claim].tolist() == expected


def test_the_command_writes_resumes_and_refuses(tmp_path):
    first = reproduce("--table", 3, "--reps", 2, "--out", tmp_path)
    assert first.exit_code == 0, first.output
    assert "[17.7]" in first.stdout
    assert "0 of 160 fits failed" in first.stderr
    table = pd.read_csv(tmp_path / "table3.csv")
    assert list(table.columns[:5]) == [*FIGURE, "mean", "sd"]
    assert list(table["setting"].unique()) == [row.name for row in experiments(3)]
    assert set(table["estimator"]) == set(ESTIMATORS)
    assert (
        table.query("metric in ['mse', 'pe', 'pe_working', 'coverage']")["count"] == 2
    ).sum() == 160
    assert set(pd.read_csv(tmp_path / "table3-reselected.csv")["selection"]) == {"repeated"}
    comparison = pd.read_csv(tmp_path / "comparison.csv")
    assert len(comparison) == 64
    np.testing.assert_allclose(comparison.eval("ours / published"), comparison["ratio"], rtol=1e-4)
    record = json.loads((tmp_path / "run.json").read_text())
    assert (record["seed"], record["repetitions"]) == (0, 2)
    assert record["versions"]["numpy"] == np.__version__

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*.*")}

    before = contents()
    next((tmp_path / "checkpoints").iterdir()).unlink()
    second = reproduce("--table", 3, "--reps", 2, "--out", tmp_path)
    assert "15 of 16 settings are stored" in second.stderr
    assert (second.stdout, contents()) == (first.stdout, before)
    refused = reproduce("--table", 3, "--reps", 3, "--out", tmp_path)
    assert (refused.exit_code, contents()) == (2, before)
    assert "repetitions was 2 and is now 3" in refused.stderr


def test_the_command_reports_failed_fits(tmp_path, monkeypatch):
    for name in ("method1", "method2", "blanket"):
        monkeypatch.setitem(ESTIMATORS, name, lambda draw: 1 / 0)
    result = reproduce("--table", 5, "--reps", 1, "--out", tmp_path)
    assert "45 of 75 fits failed" in result.stderr
    assert result.stdout.count("1 failed") == len(pd.read_csv(tmp_path / "failures.csv")) == 45
    assert not pd.read_csv(tmp_path / "conclusions.csv").query("source == 'ours'")["holds"].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--table", 6), "--table"),
        (("--reps", 0), "--reps"),
        (("--jobs", 0), "--jobs must be at least 1"),
        (("--out", "file/below"), "Cannot write to"),
    ],
)
def test_bad_options_exit_with_2(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    result = reproduce(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_table_of_version_1_is_read_and_a_newer_one_refused(tmp_path):
    path = shutil.copy(Path(__file__).parent / "stored" / "table-1.csv", tmp_path / "table3.csv")
    figure = compare(read_results(tmp_path)).dropna().iloc[0]
    assert (figure["estimator"], figure["published"]) == ("gauss-dantzig", 0.3804)
    assert figure["ours"] == pd.read_csv(path)["mean"][0]
    pd.read_csv(path).assign(format_version=2).to_csv(path)
    with pytest.raises(ValueError, match="format version 1"):
        read_results(tmp_path)


def test_the_manuals_example_runs(tmp_path, monkeypatch):
    page = Path(__file__).parents[3] / "chapters" / "reproduce.qmd"
    (code,) = re.findall(r"(?s)```python\n(.*?)```", page.read_text(encoding="utf-8"))
    monkeypatch.chdir(tmp_path)
    example = {}
    exec(code.replace("repetitions=20", "repetitions=2"), example)
    errors = example["study"].summary().query("metric in ['mse', 'pe']")
    assert errors["count"].tolist() == [2] * 8

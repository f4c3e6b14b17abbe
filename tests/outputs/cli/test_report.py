"""The command writes the model's own report, its summary and its JSON, each to its stream."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import qiv
from qiv.outputs.cli import main, report

pytestmark = pytest.mark.filterwarnings("ignore::qiv.QIVWarning")

NAMES = ["=1+1", "<b>x</b>", "[red]", "$a_1$"]
KEEP = ["--keep", ",".join(NAMES)]
rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(size=(80, 12)), columns=[*NAMES, *"abcdefgh"])
DATA["y"] = DATA[NAMES] @ [1, -2, 3, 0.5] + rng.normal(size=80)
# The copy gets a note, and the near copy a warning.
DATA = DATA.assign(copy=DATA[NAMES[0]], a=DATA[NAMES[1]] + DATA.a / 100)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("a.csv", index=False)


def run(*arguments):
    return CliRunner().invoke(main, ["fit", "a.csv", "-y", "y", *arguments], catch_exceptions=False)


def fit(keep=NAMES):
    data = qiv.read_table("a.csv")
    return qiv.QIVRegressor(keep=keep).fit(data.drop(columns="y"), data["y"])


@pytest.mark.parametrize(
    ("arguments", "keep", "options"),
    [
        (KEEP, NAMES, {}),
        ([], None, {}),
        (
            [*KEEP, "--alpha", "0.1", "--simultaneous", "--fdr", "0.2", "-v"],
            NAMES,
            {"alpha": 0.1, "simultaneous": True, "fdr": 0.2, "verbose": True},
        ),
    ],
)
def test_the_result_is_the_models_report_without_its_notes(arguments, keep, options):
    expected, result = fit(keep).report(**options), run(*arguments)
    assert result.stdout == f"{expected.without('Note')}\n"
    assert result.stderr.endswith(f"{expected.labelled('Warning', 'Note')}\n")
    assert "Warning: Barely" in result.stdout and "Note:" not in result.stdout


def test_a_report_in_a_file_has_its_warnings_repeated():
    result = run(*KEEP, "--out", "a.txt")
    assert "Warning: Barely" in result.stderr and "Warning: Barely" in Path("a.txt").read_text()


def test_two_streams_into_one_file_read_as_the_printed_model():
    line = [sys.executable, "-m", "qiv", "fit", "a.csv", "-y", "y", *KEEP]
    with open("both.txt", "w") as file:
        subprocess.run(line, stdout=file, stderr=file, check=True)
    lines = Path("both.txt").read_text().splitlines()
    expected = str(fit())
    assert [line for line in lines if not line.endswith(" s)")] == expected.splitlines()
    assert "Warning:" in expected and "Note:" in expected


def test_csv_is_the_summary_to_the_last_bit():
    found = pd.read_csv(io.StringIO(run(*KEEP, "--format", "csv").stdout), dtype=str)
    assert found.pop("predictor").tolist() == ["'=1+1", *NAMES[1:]]
    summary = fit().summary()
    assert found.pop("controls").tolist()[1] == f"'{summary.pop('controls').iloc[1]}"
    assert found.astype(summary.dtypes).to_dict("list") == summary.to_dict("list")


def test_json_holds_the_whole_fit():
    model, found = fit(), json.loads(run(*KEEP, "--format", "json").stdout)
    assert found["summary"] == model.summary().reset_index().to_dict("records")
    assert found["duplicates"] == {"=1+1": ["copy"]}
    assert (found["rows"], found["columns"], found["predictors"]) == (80, 13, 12)
    assert found["guarantee"] == model.guarantee_
    *notes, method = found["notes"]
    assert notes == model.notes_ and method.startswith("Method: least squares")
    assert found["warnings"] == model.warnings_


def test_json_has_no_bare_nan():
    text = report.json_text({"test": {"statistic": np.inf, "p_value": np.nan}})
    assert json.loads(text, parse_constant=pytest.fail)["test"] == {
        "statistic": None,
        "p_value": None,
    }

"""Files as people keep them, through the command line, against least squares on the true table."""

import io
import json
import os
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import qiv.outputs.cli
from qiv.outputs.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::qiv.QIVWarning")

N = 40
rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(5, 1, (N, 2)).round(2), [f"S{i}" for i in range(N)], ["a", "b"])
DATA["y"] = (2 * DATA["a"] - DATA["b"] + rng.normal(size=N)).round(2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, status=0):
    result = CliRunner().invoke(main, ["fit", *shlex.split(line)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def check(line, true):
    """Compare the slopes of a and b with least squares, and return the notes."""
    report = json.loads(run(f"{line} -y y --keep a,b --format json").stdout)
    slopes = np.linalg.lstsq(true[["a", "b"]].assign(constant=1), true["y"].astype(float))[0][:2]
    assert_allclose([row["estimate"] for row in report["summary"]], slopes, rtol=1e-5)
    assert report["rows"] == len(true)
    return " ".join(report["notes"])


def test_a_code_in_single_precision_is_dropped_or_else_pointed_out():
    coded = DATA.assign(a=[-99.9] * 3 + DATA["a"][3:].tolist())
    coded.astype(np.float32).to_stata("data.dta", write_index=False)
    check("data.dta --na -99.9 --missing drop", DATA[3:])
    assert check("data.dta", coded).count("--na -99.9 ") == 1


def test_a_code_in_the_response_is_pointed_out():
    coded = DATA.assign(y=[-9] * 4 + [1, 2] * 18)
    coded.to_csv("data.raw", sep=" ", index=False)
    assert "-9 in 'y'" in check("data.raw", coded)


@pytest.mark.parametrize(
    "labels, values", [({1: "No", 5: "Yes"}, [0, 1]), ({1: "Low", 2: "Mid", 4: "High"}, [1, 2, 4])]
)
def test_a_labelled_response_is_zero_and_one_or_else_its_codes(labels, values):
    coded = DATA.assign(y=np.resize([*labels], N))
    coded.to_stata("data.dta", write_index=False, value_labels={"y": labels})
    assert labels[1] in check("data.dta", DATA.assign(y=np.resize(values, N)))


def test_a_factor_that_also_labels_the_clusters_is_held_fixed():
    firm = np.arange(N) // 4
    panel = DATA.assign(firm_id=firm, a=DATA["a"] + firm, y=DATA["y"] + 5 * firm)
    panel.to_csv("panel.csv", index=False)
    within = panel.groupby("firm_id").transform(lambda column: column - column.mean())
    check("panel.csv --factor firm_id --cluster firm_id", within)


def test_rows_of_questions_are_skipped_with_a_note():
    header, rows = DATA.to_csv(index=False).split("\n", 1)
    Path("data.csv").write_text(f"{header}\nHow old,How tall,Score\nQID1,QID2,QID3\n{rows}")
    notes = check("data.csv", DATA)
    assert "line 2" in notes and "line 3" in notes


def test_a_response_that_is_a_row_names_the_option_that_transposes():
    DATA.T.to_csv("genes.csv", index_label="gene")
    assert "'y' is a row" in run("genes.csv -y y", 2).stderr
    check("genes.csv --transpose", DATA)


def test_the_response_comes_from_a_second_file_and_rows_without_a_match_are_named():
    DATA[["a", "b"]].T.to_csv("genes.csv")
    line = "genes.csv --transpose --join patients.xlsx --id sample"
    DATA[["y"]][::-1].to_excel("patients.xlsx", index_label="sample")
    check(line, DATA)
    assert "input" in run(f"{line} -y y --out genes.csv", 2).stderr
    DATA[["y"]][:1:-1].to_excel("patients.xlsx", index_label="sample")
    assert "no match for 2 rows: 'S0' and 'S1'" in run(f"{line} -y y", 2).stderr
    assert "'S0' and 'S1'" in check(f"{line} --missing drop", DATA[2:])


def test_the_file_to_join_is_never_overwritten():
    DATA[["a", "b"]].to_csv("x.csv")
    DATA[["y"]].to_csv("y.csv")
    run("x.csv --join y.csv -y y --out y.csv", 2)
    check("x.csv --join y.csv", DATA)


def test_new_rows_are_read_as_the_training_file_was():
    Path("data.csv").write_text(
        "price;y\n1.250,5;2,6\n2.100,0;4,1\n3.400,5;6,9\n4.050,0;8,0\n5.300,5;10,7\n"
    )

    def predicted(text, options=""):
        Path("new.csv").write_text(text)
        line = f"data.csv -y y --keep price --predict new.csv --format csv {options}"
        return pd.read_csv(io.StringIO(run(line).stdout))["prediction"]

    expected = predicted("price\n5200\n4100\n")
    assert_allclose(expected, [10.4, 8.2], atol=0.2)
    assert_allclose(predicted("price\n5.200\n4.100\n"), expected)
    assert_allclose(predicted("price,shop\n5.200,a\n4.100,b\n", "--predict-decimal ,"), expected)
    assert "--predict-decimal" in run("data.csv -y y --predict new.csv", 2).stderr


def test_a_star_is_text_on_windows_too(monkeypatch, capsys):
    class Windows:
        name, path = "nt", os.path

        def __getattr__(self, name):
            return getattr(os, name)

    DATA.astype(str).assign(a=["*", *DATA["a"][1:]]).to_csv("data.csv")
    monkeypatch.setattr("click.core.os", Windows())
    monkeypatch.setattr(qiv.outputs.cli, "os", Windows())
    line = "qiv fit data.csv -y y --na * --missing drop --format json"
    monkeypatch.setattr(sys, "argv", line.split())
    main(standalone_mode=False)
    assert json.loads(capsys.readouterr().out)["rows"] == N - 1

"""Missing codes are compared as stored. Labels make a factor only if they cover the column."""

import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from table_files import read, readstat, spss, stata, workbook, written

from qiv.inputs.build import build_design

Y = [1.0, 2, 4, 3, 7, 5]
LABELLED = {
    "Stata 10": lambda frame, labels: stata(frame, labels, 114),
    "Stata 13": lambda frame, labels: stata(frame, labels, 117),
    "Stata 14": stata,
    "Stata 15": lambda frame, labels: stata(frame, labels, 119),
    "Stata, by other names": lambda frame, labels: readstat(
        "dta", frame, variable_value_labels=labels
    ),
    "Stata 8": lambda frame, labels: readstat(
        "dta", frame, variable_value_labels=labels, version=8
    ),
    "SPSS": spss,
}


@pytest.fixture(params=LABELLED)
def labelled(request):
    def write(codes, labels):
        frame = pd.DataFrame({"y": Y, "g": np.array(codes, dtype=np.int32), "z": Y[::-1]})
        return LABELLED[request.param](frame, {"g": labels})

    return write


@pytest.mark.parametrize("code", ["-99.9", "99999999", "-9", "9.96921e36"])
@pytest.mark.parametrize(
    "write",
    [
        stata,
        lambda frame: written(frame.to_parquet),
        lambda frame: written(frame.to_feather),
        lambda frame: written(frame.astype("Float32").to_parquet),
        lambda frame: written(frame.astype("float32[pyarrow]").to_parquet),
    ],
)
def test_a_code_is_compared_in_the_precision_of_its_column(write, code):
    frame = pd.DataFrame({"x": np.array([0.5, code, -99.875], dtype=np.float32)})
    assert read(write(frame), na=code)["x"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    "content",
    [
        written(pd.DataFrame({"x": map(Decimal, ["0.50", "-99.90", "-99.91"])}).to_parquet),
        written(pd.DataFrame({"x": ["0.5", "-99.90", "-99.91"]}).to_parquet),
        written(pd.DataFrame({"x": pd.Categorical([0.5, -99.9, -99.91])}).to_parquet),
        spss(pd.DataFrame({"x": [0.5, np.float32(-99.9), -99.900001]}, dtype=float)),
        readstat("xport", pd.DataFrame({"x": [0.5, -99.9, -99.91]})),
        workbook(S=[["x", "y"], [0.5, 1], [float(np.float32(-99.9)), 1], [-99.91, 1]]),
        "x\n0.5\n-99.9000015258789\n-99.91\n",
        "x;y\n0,5;1\n-99,90;1\n-99,91;1\n",
    ],
    ids=range(8),
)
def test_a_code_matches_however_its_value_was_stored(content):
    assert read(content, na="-99.9")["x"].isna().tolist() == [False, True, False]


def test_a_whole_code_does_not_catch_its_neighbours_in_single_precision():
    assert read("x\n99999999\n100000000\n", na="99999999")["x"].isna().tolist() == [True, False]


@pytest.mark.parametrize("kind", [bool, "boolean", object, "category"])
def test_false_is_not_the_code_zero(kind):
    frame = pd.DataFrame({"b": pd.Series([True, False], dtype=kind), "x": [0, 3]})
    found = read(written(frame.to_parquet), na="0")
    assert found["b"].tolist() == [True, False] and found["x"].isna().tolist() == [True, False]


def test_labels_that_cover_a_column_make_a_factor_in_the_order_of_the_codes(labelled):
    found = read(labelled([2, 1, 10, 1, 2, 2], {1: "Low", 2: "Mid", 10: "High", 11: "Unused"}))
    assert found["g"].tolist() == ["Mid", "Low", "High", "Low", "Mid", "Mid"]
    assert found["g"].cat.categories.tolist() == ["Low", "Mid", "High"]
    assert found["y"].tolist() == Y


@pytest.mark.parametrize("na", ["-9", "Refused"])
def test_a_labelled_code_is_missing_by_its_number_or_its_label(labelled, na):
    found = read(labelled([-9, 1, 2, 1, -9, 2], {-9: "Refused", 1: "Low", 2: "Mid"}), na=na)
    assert found["g"].cat.codes.tolist() == [-1, 0, 1, 0, -1, 1]


def test_a_scale_with_labelled_ends_is_a_number(labelled):
    content = labelled([1, 2, 7, 4, 9, 6], {1: "Very low", 7: "Very high", 9: "Refused"})
    found = read(content, na="Refused")
    assert_array_equal(found["g"], [1, 2, 7, 4, np.nan, 6])
    assert "Only some values in 'g' have labels" in found.attrs["notes"][0]
    assert read(content, numeric="g")["g"].tolist() == [1, 2, 7, 4, 9, 6]
    assert read(content, factors="g")["g"].tolist()[:3] == ["Very low", "2", "Very high"]


def test_a_labelled_code_apart_from_the_numbers_stops_only_a_fit_that_uses_it(labelled):
    found = read(labelled([30, 41, 99, 52, 18, 77], {99: "refused"}))
    with pytest.raises(ValueError, match="'g'.*'refused'.*--na"):
        build_design(found[["g", "z"]], Y)
    assert build_design(found[["g", "z"]], Y, drop="g").encoding.names == ["z"]
    assert read(labelled([30, 41, 99, 52, 18, 77], {99: "99 or more"}))["g"][2] == 99


def test_the_ends_of_a_scale_are_numbers_unless_their_labels_deny_it(labelled):
    scale = [4, 5, 6, 7, 8, 9]
    assert read(labelled(scale, {7: "Good", 8: "Better", 9: "Best"}))["g"].tolist() == scale
    assert read(labelled(scale, {7: "Best", 8: "Don't know"}))["g"].tolist()[3:5] == [
        7,
        "Don't know",
    ]


def test_codes_that_share_a_label_stay_apart(labelled):
    found = read(labelled([1, 2, 3, 1, 2, 3], {1: "Low", 2: "Mid", 3: "Mid"}))
    assert found["g"].tolist()[:3] == ["Low", "Mid (2)", "Mid (3)"]


def test_what_spss_declares_missing_is_missing_and_text_can_have_labels():
    frame = pd.DataFrame({"x": [1.0, 8, 3], "sex": list("fmf")})
    found = read(spss(frame, {"sex": {"f": "woman", "m": "man"}}, missing_ranges={"x": [8]}))
    assert found["x"].isna().tolist() == [False, True, False]
    assert found["sex"].tolist() == ["woman", "man", "woman"]


@pytest.mark.parametrize("kind", ["sav", "por", "xport"])
def test_spss_and_sas_files_keep_the_size_limit_and_name_their_library(kind, monkeypatch):
    content = readstat(kind, pd.DataFrame({"Y": Y, "X": Y[::-1]}))
    assert read(content, max_cells=12).to_dict("list") == {"Y": Y, "X": Y[::-1]}
    with pytest.raises(ValueError, match="size limit"):
        read(content, max_cells=11)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ValueError, match="(SPSS|SAS).* needs pyreadstat.*CSV"):
        read(content)


def test_a_column_of_lists_does_not_block_the_others():
    content = written(pd.DataFrame({"x": [1, -9], "tags": [[1], [2, 3]]}).to_parquet)
    assert read(content, na=["-9", ""], factors="tags")["x"].isna().tolist() == [False, True]


rng = np.random.default_rng(0)
NORMAL, AGES, SCALE = rng.normal(size=60), rng.integers(18, 66, 60), rng.integers(1, 6, 60)


@pytest.mark.parametrize(
    "values, codes, named",
    [
        (SCALE % 2 + 1, [-9, -9], ["-9"]),
        (SCALE, [9, 9], ["9"]),
        (SCALE, [-8, -9, 98, 99], ["-9", "-8", "98", "99"]),
        (NORMAL, [-9, -9], ["-9"]),
        (NORMAL, [np.float32(-99.9)], ["-99.9"]),
        (AGES, [-1, -1], ["-1"]),
        (AGES, [99, 99], ["99"]),
        (AGES * 1000, [-999], ["-999"]),
        (AGES, [99999999], ["99999999"]),
        (NORMAL, [-9], []),
        (SCALE // 3 + 4, [8] * 20, []),
        (NORMAL, [8, 8], []),
        (SCALE % 2 * 3 + 92, [99] * 30, []),
        (SCALE - 1, [-1, -1], []),
        (SCALE + 3, [9, 9], []),
        (AGES + 30, [99, 99], []),
        (SCALE % 2, [-1, -1], []),
        (np.ones(60), [-1] * 30, []),
        (SCALE % 3 * 3, [9] * 20, []),
        (SCALE * 2 - 7, [-7] * 12, []),
        (np.zeros(60), [9] * 9, []),
        (SCALE % 2 + 1, [-2, -1] * 9, []),
    ],
)
def test_a_suspicious_code_gets_a_note_from_a_file_a_frame_or_an_array(values, codes, named):
    frame = pd.DataFrame({"x": np.r_[codes, values].astype(float)})
    y = np.arange(len(frame))
    for notes in (
        read(frame.to_csv(index=False)).attrs["notes"],
        read(written(frame.to_parquet)).attrs["notes"],
        build_design(frame, y).notes,
        build_design(frame.to_numpy(), y).notes,
    ):
        assert [note.partition("--na ")[2].split()[0] for note in notes] == named

"""A file of new rows is read as the training file was, or as it plainly is, or not at all."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from table_files import opened, read, stata, workbook, written

from qiv.inputs.build import build_design

GROUPED = "price;y\n1.250,5;2,6\n2.100,0;4,0\n"
COMMAS = "price;y\n1,25;2,6\n2,1;4,0\n"
POINTS = "price,y\n1.25,2.6\n2.1,4.0\n"


@pytest.mark.parametrize(
    "first, new, price",
    [
        (GROUPED, "price\n5.200\n4.100\n", [5200, 4100]),
        (GROUPED, "y;price\n1;5.200\n2;4,100\n", [5200, 4.1]),
        (GROUPED, "price\n5.200\n950,5\n", [5200, 950.5]),
        (COMMAS, "price\n5,2\n4,1\n", [5.2, 4.1]),
        (COMMAS, "price\n1,3\n3\n2,3\n", [1.3, 3, 2.3]),
        (COMMAS, "price;y\n5,200;1\n", [5.2]),
        (POINTS, "price\n5.200\n", [5.2]),
        ('price,y\n"1,250.5",2\n', 'price\n"5,200"\n', [5200]),
        (GROUPED, "price,y\n5.200,0.5\n", [5.2]),
        (GROUPED, "price\n5.200\n4.15\n", [5.2, 4.15]),
        (POINTS, "Price;y\n5.200;0,5\n", [5200]),
        (GROUPED, workbook(S=[["price"], [5.2], [4.125]]), [5.2, 4.125]),
        (GROUPED, written(pd.DataFrame({"price": [5.2]}).to_parquet), [5.2]),
        (POINTS, "New prices, May, all shops\n\nprice\n5.2\n", [5.2]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_numbers_are_read_as_before_unless_plainly_otherwise(first, new, price):
    assert read(new, like=read(first)).rename(columns=str.lower)["price"].tolist() == price


@pytest.mark.parametrize(
    "first, new",
    [
        (COMMAS, "price\n5.200\n"),
        (GROUPED, "price,y\n5.200,1\n"),
        (POINTS, 'price,y\n"5,200",1\n'),
        (POINTS, "price;y\n5.200;1\n"),
    ],
)
def test_a_doubt_is_a_message_with_a_way_out(first, new):
    with pytest.raises(ValueError, match="'price' has '5.200' in line 2.*--predict-decimal"):
        read(new, like=read(first))
    assert {read(new, like=read(first), decimal=mark)["price"][0] for mark in ".,"} == {5.2, 5200}


def test_what_the_user_stated_holds_until_the_file_contradicts_it():
    first = read("größe;y\n1.250;2\n".encode("cp850"), decimal=",", separator=";", encoding="cp850")
    assert read("größe\ty\n5.200\t1\n".encode("cp850"), like=first)["größe"][0] == 5200
    other = read("größe,y\n5.25,1\n", like=first)
    assert other["größe"][0] == 5.25 and "unlike that of the first" in other.attrs["notes"][0]


def test_names_that_are_numbers_are_known_for_the_header():
    first = read("400.5,401.5\n1,2\n", header=1)
    assert read("400.5,401.5\n3,4\n", like=first).to_dict("list") == {"400.5": [3], "401.5": [4]}


def test_missing_codes_and_types_carry_over():
    first = read("x,site\n-9,01\n2,A\n3,B\n", na="-9")
    new = read("x,site\n-9.0,01\n", like=first)
    assert np.isnan(new["x"][0]) and new["site"][0] == "01"


def test_a_stray_first_row_is_skipped_only_if_the_first_file_had_units():
    assert len(read("price\nEUR\n5\n", like=read(POINTS))) == 2
    assert len(read("price\nEUR\n5\n", like=read(POINTS.replace("\n", "\nEUR,\n", 1)))) == 1


def test_percentages_are_never_mixed_with_whole_numbers():
    signs, whole = "rate,y\n5%,1\n7%,2\n", "rate,y\n5,1\n7,2\n"
    for first, new in ((signs, whole), (whole, signs)):
        with pytest.raises(ValueError, match="'rate' has per cent signs in only one"):
            read(new, like=read(first))
    assert read("rate\n0.05\n", like=read(signs))["rate"][0] == 0.05


LABELS = {"g": {1: "Low", 2: "Mid", 3: "Mid"}, "sat": {1: "Bad", 5: "Good", 9: "Refused"}}
SURVEY = pd.DataFrame({"g": [1, 2, 3, 1, 2], "sat": [1, 5, 9, 2, 3]})


@pytest.mark.parametrize(
    "new",
    [
        stata(SURVEY[:3], LABELS),
        stata(SURVEY[:3]),
        SURVEY[:3].to_csv(index=False),
        SURVEY[:3].astype(float).to_csv(index=False),
        "g,sat\nLow,1\nMid (2),5\nMid (3),Refused\n",
    ],
    ids=range(5),
)
def test_labels_carry_over_whether_the_new_file_has_codes_or_labels(new):
    found = read(new, like=read(stata(SURVEY, LABELS), na="Refused"))
    assert found["g"].tolist() == ["Low", "Mid (2)", "Mid (3)"]
    assert_array_equal(found["sat"], [1, 5, np.nan])


def test_a_labelled_code_that_first_turns_up_in_new_rows_is_no_number():
    first = read(stata(SURVEY[SURVEY["sat"] < 9], LABELS))
    assert read("sat\n1\n5\n9\n", like=first)["sat"].tolist() == [1, 5, "Refused"]
    first = read(stata(SURVEY, LABELS), numeric="sat")
    assert read("sat\n1\n9\n", like=first)["sat"].tolist() == [1, 9]


def test_a_level_that_is_a_number_is_matched_by_its_value():
    design = build_design(read("g\n1\n2\n01\n2\n", factors="g"), [1, 2, 4, 3])
    assert_array_equal(design.encoding.transform(pd.DataFrame({"g": ["2.0"]})), design.X[[1]])
    with pytest.raises(ValueError, match="'1.0'.*not seen"):
        design.encoding.transform(pd.DataFrame({"g": ["1.0"]}))


def test_a_table_that_was_read_can_be_saved_with_what_was_learnt():
    first = pd.read_parquet(opened(written(read(GROUPED).to_parquet)))
    assert read("price\n5.200\n", like=first)["price"][0] == 5200

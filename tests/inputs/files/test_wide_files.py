"""Variables in rows, and a second file joined by the names of the rows."""

import numpy as np
import pandas as pd
import pytest
from table_files import opened, read, workbook, written

SAMPLES = pd.DataFrame(
    {"TP53": [0.5, 1.25, np.nan], "EGFR": [3.0, 1.0, 2.0], "17": [7.0, 0.25, 9.5]},
    index=["101", "007", "S3"],
)
GENES = SAMPLES.T.rename_axis("gene")
CSV = GENES.to_csv(lineterminator="\n")
PATIENTS = "sample,bmi\nS3,30\n101,10\n007,20\n"


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        GENES.to_csv(sep=";", decimal=","),
        GENES.to_csv(sep="\t", index_label=False),
        "# counts\n" + CSV,
        GENES.assign(about=["a b", "c", "d"]).iloc[:, [3, 0, 1, 2]].to_csv(),
        workbook(
            S=[
                [None, "gene", *GENES],
                *([None, *row] for row in GENES.reset_index().values.tolist()),
            ]
        ),
        written(GENES.to_parquet),
        written(GENES.reset_index().assign(about="a").to_feather),
    ],
    ids=range(8),
)
def test_variables_in_rows_give_the_table_by_sample(content):
    found = read(content, transpose=True)
    assert found.index.tolist() == SAMPLES.index.tolist() and list(found) == list(SAMPLES)
    np.testing.assert_array_equal(found, SAMPLES)
    for new in (content, SAMPLES.to_csv()):
        np.testing.assert_array_equal(read(new, like=found), SAMPLES)


def test_a_row_of_text_becomes_a_factor_and_a_fault_is_placed_by_its_column():
    assert read(CSV + "arm,A,B,A\n", transpose=True)["arm"].tolist() == list("ABA")
    with pytest.raises(ValueError, match="'x' has '1,234' in column 3"):
        read('gene,A,B\nx,7,"1,234"\ny,1,2\n', transpose=True)


@pytest.mark.parametrize(
    "content, options",
    [
        (CSV, {"transpose": True}),
        (SAMPLES.to_csv(), {}),
        (SAMPLES.to_csv(index_label="Sample"), {}),
        (written(SAMPLES.rename_axis("sample").to_parquet), {}),
    ],
    ids=range(4),
)
def test_rows_are_joined_by_name_and_not_by_position(content, options):
    found = read(content, join=opened(PATIENTS), id="sample", **options)
    assert found["bmi"].to_dict() == {"101": 10, "007": 20, "S3": 30}
    assert list(found) == [*SAMPLES, "bmi"]


def test_rows_without_a_match_are_named():
    found = read(CSV, transpose=True, join=opened(PATIENTS.replace("007", "7")), id="sample")
    assert found["bmi"].isna().tolist() == [False, True, False]
    notes = " ".join(found.attrs["notes"])
    assert "no match for 1 row: '007'" in notes and "only the joined file has: '7'" in notes


def test_several_rows_may_share_a_match_and_the_identifier_can_stay():
    found = read(
        "sample,x\nS3,1\n101,2\nS3,3\n", join=opened(PATIENTS), id="sample", factors="sample"
    )
    assert found.to_dict("list") == {
        "sample": ["S3", "101", "S3"],
        "x": [1, 2, 3],
        "bmi": [30, 10, 30],
    }


@pytest.mark.parametrize(
    "first, second, name, message",
    [
        (SAMPLES.to_csv(), PATIENTS, None, "joined file have no names.*--id"),
        (SAMPLES.to_csv(), PATIENTS, "smaple", "Did you mean 'sample'"),
        (SAMPLES.to_csv(index=False), PATIENTS, "sample", "first file have no names"),
        (",x\n1,5\n2,6\n", ",y\n1,7\n2,8\n", None, "no names"),
        (SAMPLES.to_csv(), PATIENTS + "S3,31\n", "sample", "more than one row for 'S3'"),
        (SAMPLES.to_csv(), PATIENTS.replace("bmi", "EGFR"), "sample", "Both files.*'EGFR'"),
        (SAMPLES.to_csv(), "sample,y\nA,1\n", "sample", "No row.*'A'.*'101'"),
    ],
    ids=range(7),
)
def test_a_join_that_would_be_a_guess_is_refused(first, second, name, message):
    with pytest.raises(ValueError, match=message):
        read(first, join=opened(second), id=name)

"""Every form of a file gives the clean table, or an error that names the cause."""

import bz2
import csv
import datetime
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from table_files import read, workbook, written, zipped

from qiv import read_table
from qiv.inputs.build import build_design

CLEAN = {
    "y": [1.5, -2.25, 3.0, 0.125],
    "größe": [1234.5, 20000.0, 3.0, 1234567.0],
    "site": ["Zürich", "None", "Genève", "None"],
    "17": [1.0, 2.0, 4.0, 8.0],
}
FRAME = pd.DataFrame(CLEAN)
CSV = FRAME.to_csv(index=False, lineterminator="\n")


ROWS = [["y", "größe", "site", 17], *FRAME.to_numpy().tolist()]
FORMS = {
    "csv": CSV,
    "tsv": CSV.replace(",", "\t"),
    "pipes": CSV.replace(",", "|"),
    "spaces": CSV.replace(",", "  "),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "bzip2, fast": bz2.compress(CSV.encode(), 1),
    "xz": lzma.compress(CSV.encode()),
    "zip": zipped(data=CSV),
    **{code: CSV.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    "decomposed accents": CSV.replace("ö", "o\u0308").replace("ü", "u\u0308"),
    "windows lines": CSV.replace("\n", "\r\n"),
    "old mac lines": CSV.replace("\n", "\r"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "separator line": "sep=;\n" + CSV.replace(",", ";"),
    "thousands": CSV.replace("1234.5", '"1,234.5"').replace("20000.0", '"20,000"'),
    "thousands points": FRAME.to_csv(index=False, sep=";", decimal=",").replace("1234,", "1.234,"),
    "thousands spaces": CSV.replace("1234567", "1\u202f234\u202f567").replace("20000", "20'000"),
    "typeset minus": CSV.replace("-", "\u2212"),
    "title": "Trial of 2024\nExported by the lab, in May\n\n" + CSV,
    "padded title": "Trial,,,\n,,,\n" + CSV,
    "comment": "# a, b, c, d, e\n" + CSV,
    "footnote": CSV + "\nSource: the lab\n",
    "totals": CSV + "2.375,1255804.5,Total,15\n",
    "totals and means": CSV + "2.375,1255804.5,Sum,15\n0.59,313951,Mean,3.75\n2,6e5,SD,3\n",
    "repeated header": CSV.replace("\n3.0", "\ny,größe,site,17\n3.0"),
    "empty rows and columns": "".join(f",{line},,\n,,,,,,\n\n" for line in CSV.splitlines()),
    "padded cells": CSV.replace(",", " , "),
    "padded quotes": FRAME.to_csv(index=False, quoting=1).replace(",", ", "),
    "trailing separators": CSV.replace(".0\n", ".0,\n"),
    "pandas index": FRAME.to_csv(),
    "R write.csv": FRAME.set_axis(list("abcd")).to_csv(quoting=2),
    "R write.table": FRAME.to_csv(sep="\t", index_label=False),
    "xlsx": workbook(Data=ROWS),
    "xlsx with a title": workbook(Data=[[None, "Trial"], [], *([None, *row] for row in ROWS)]),
    "xlsx with a cover": workbook(About=[["Read me"]], Data=ROWS),
    "parquet": written(FRAME.set_axis([9, 3, 5, 7]).to_parquet),
    "feather": written(FRAME.to_feather),
    "units": CSV.replace("17\n", "17\n,cm,,-\n", 1),
    "no units": CSV.replace("17\n", "17\n-,-,,-\n", 1),
    "questions": CSV.replace(
        "17\n", "17\nScore?,How tall,Where,Dose\n" + '"{""Id"":""Q1""}",' * 3 + "id\n", 1
    ),
    "xlsx with escapes": workbook(Data=[["y_x000D_", "gr_x00F6_ße", *ROWS[0][2:]], *ROWS[1:]]),
    "gzipped parquet": gzip.compress(written(FRAME.to_parquet)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(form, tmp_path):
    content, path = FORMS[form], tmp_path / "data"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    for frame in (read_table(path), read(content)):
        assert list(frame.to_dict("list").items()) == list(CLEAN.items())


@pytest.mark.parametrize(
    "form", ["cp1252", "title", "footnote", "totals", "pandas index", "xlsx with a cover", "units"]
)
def test_what_is_guessed_or_left_out_is_noted(form):
    assert len(read(FORMS[form]).attrs["notes"]) == 1
    assert read(CSV).attrs["notes"] == ()


def test_numbers_are_read_to_the_last_bit():
    values = np.random.default_rng(0).normal(size=(20, 5)) * np.geomspace(1e-12, 1e12, 5)
    for options in ({}, {"sep": ";", "decimal": ","}):
        assert_array_equal(read(pd.DataFrame(values).to_csv(index=False, **options)), values)


@pytest.mark.parametrize(
    "content, options, x",
    [
        ('y,x\n1,"1,234"\n2,7\n', {"decimal": "."}, [1234, 7]),
        ('y,x\n1,"1,234"\n2,7\n', {"decimal": ","}, [1.234, 7]),
        ('y,x\n0.5,"1,234"\n2,7\n', {}, [1234, 7]),
        ("y;x\n0,5;1.234\n2;7\n", {}, [1234, 7]),
        ("y;x\n0.5;1.234\n2;7\n", {}, [1.234, 7]),
        ("y;x\n1;1,234\n2;7,5\n", {}, [1.234, 7.5]),
        ("y,x\n1,1.234\n2,7\n", {}, [1.234, 7]),
        ("y\tx\n" + "1\t1.234\n" * 70 + "0,5\t7\n", {}, [1234] * 70 + [7]),
        ('y,x\n0.5,"1,3"\n2,3\n3,"2,3"\n', {"numeric": "x"}, [1.3, 3, 2.3]),
        ("y;x\n1;1,5\n2;5\n3;2,5\n", {}, [1.5, 5, 2.5]),
        ("y;x\n0,5;1,3\n2;3\n3;2,3\n", {}, [1.3, 3, 2.3]),
        (
            workbook(S=[["y", "x"], *([1, datetime.timedelta(hours=h)] for h in (6, 36))]),
            {},
            [0.25, 1.5],
        ),
        ('y,x\n1,"$1,200.50"\n2,($7.00)\n', {}, [1200.5, -7]),
        ("y,x\n1,12.5%\n2,50%\n", {}, [0.125, 0.5]),
        ("y,x\n1,-999\n2,NA\n3,4\n", {"na": "-999"}, [np.nan, np.nan, 4]),
        ("a,b\ny,x\n1,2\n", {"header": 2}, [2]),
        ("y:x\n1:2\n", {"separator": ":"}, [2]),
        ("x\n1\n2\n", {}, [1, 2]),
        (",x\nS1,1\nS2,2\nS3,4\n", {}, [1, 2, 4]),
        (workbook(S=[["y", "x"], ["0,5", 1.234], ["1,5", None]]), {}, [1.234, np.nan]),
        ("y;x\n0,5;99.000\n2;99,0\n3;1.250,5\n", {"na": "99"}, [99000, np.nan, 1250.5]),
        ("y,x\n1,-999.0\n2,4\n", {"na": "-999"}, [np.nan, 4]),
        ("y,x,rating\n1,1,Poor\n2,3,Good\n3,5,Good\n7,3,Average\n", {}, [1, 3, 5, 3]),
        ("y,x,z\n1,1,1\n2,3,3\n3,1,3\n4,3,1\n2.5,2,2\n", {}, [1, 3, 1, 3, 2]),
    ],
)
def test_numbers_have_their_value(content, options, x):
    assert_array_equal(read(content, **options)["x"], x)


@pytest.mark.parametrize(
    "text", ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "#N/A", ".", "?", ".a", ".z"]
)
def test_the_usual_spellings_of_a_missing_value(text):
    frame = read(f"y,x,site\n1,{text},{text}\n2,5,None\n3,-,-\n")
    assert frame["x"].isna().tolist() == [True, False, True]
    assert frame["site"].isna().tolist() == [True, False, False]


def test_text_can_be_declared_to_be_levels():
    frame = read("y,region,code\n1,NA,01\n2,EU,10\n3,NA,2\n4,EU,01\n", na="", factors="code")
    design = build_design(frame[["region", "code"]], frame["y"])
    assert design.encoding.levels == {0: ("EU", "NA"), 1: ("01", "2", "10")}


def test_a_code_for_missing_values_adds_to_the_usual_spellings():
    content = "y,x,site\n1,-999,NA\n2,5,north\n3,7,-999\n"
    assert read(content, na="-999").isna().sum().tolist() == [0, 1, 2]
    assert "-999 in 'x' was read as a number" in read(content).attrs["notes"][0]
    assert not read("y,x\n1,999\n2,100\n3,800\n").attrs["notes"]


def test_a_level_that_may_have_been_taken_for_missing_is_pointed_out():
    frame = read("y,region\n1,NA\n2,EU\n3,AS\n4,EU\n")
    assert "--na ''" in frame.attrs["notes"][0]
    with pytest.raises(ValueError, match="'region' has 1 missing.*--na ''"):
        build_design(frame[["region"]], frame["y"])
    regions = pd.DataFrame({"region": ["NA", "EU", "NA", "EU"]})
    frame = read(written(regions.to_parquet), na="")
    assert build_design(frame, [1, 2, 4, 3]).encoding.names == ["region=NA"]


def test_a_stray_cell_is_named_even_when_NA_may_be_a_level():
    frame = read("y,x\n1,NA\n2,5\n3,7\n4,oops\n5,7\n", na="")
    with pytest.raises(ValueError, match="'x'.*'oops'"):
        build_design(frame[["x"]], frame["y"])


def test_a_name_that_a_workbook_stores_as_a_formula_stays_the_name():
    frame = read(workbook(S=[["y", "=1+1"], [1, 2], [3, 4]]))
    assert frame.to_dict("list") == {"y": [1, 3], "=1+1": [2, 4]}


def test_digits_joined_by_an_underscore_are_text():
    assert read("y,x\n1,2020_1\n2,2020_2\n")["x"].tolist() == ["2020_1", "2020_2"]


@pytest.mark.parametrize(
    "names, encoding, options",
    [
        (["возраст", "давление крови"], "cp1251", {}),
        (["ねんれい", "血圧の値"], "cp932", {}),
        (["długość", "wiek"], "cp1250", {"encoding": "cp1250"}),
    ],
)
def test_code_pages(names, encoding, options):
    assert list(read(f"{','.join(names)}\n1,2\n".encode(encoding), **options)) == names


def test_a_sheet_is_chosen_by_name_or_number():
    content = workbook(Old=[["y", "x"], [1, 2], [3, 4]], New=ROWS)
    with pytest.raises(ValueError, match="'Old' and 'New'.*--sheet"):
        read(content)
    for sheet in ("New", "new", 2, "2"):
        assert read(content, sheet=sheet).to_dict("list") == CLEAN


@pytest.mark.parametrize(
    "content, options, message",
    [
        ("", {}, "empty"),
        ("\n,,\n", {}, "empty"),
        ("y,x\n", {}, "no rows"),
        ("1.5,2\n3,4\n", {}, "no header"),
        ("y,x, x\n1,2,3\n", {}, "'x' is repeated in the header, in columns 2 and 3"),
        ("y,x\n1,2\n\n3,4,5\n6,7\n", {}, "Line 4 has 3 cells, but the header has 2"),
        ("y,x,z\n1,2,3\n4,5,6\n7,8", {}, "Line 4 has 2 cells"),
        ("y,x\n1,5,2,5\n3,5,4,5\n", {}, "Line 2 has 4 cells"),
        ('y,x\n1,"a\n2,b\n', {}, "Line 2 has a quotation mark"),
        ('y,x\n1,7\n2,"1,234"\n', {}, "'x' has '1,234' in line 3.*--decimal"),
        ("y;x\n1;1.234\n2;7\n", {}, "'1.234' in line 2.*--decimal"),
        ('y,x\n1,0.5\n2,"1,234"\n3,0.7\n', {}, "'1,234' in line 3"),
        ("y;x\n1;0,5\n2;0.6\n3;0,7\n", {}, "'0.6' in line 3"),
        ("y,x\n1,5%\n2,0.06\n3,7%\n", {}, "'0.06' in line 3"),
        ('y,x\n0.5,"3,1"\n2,3\n3,"2,3"\n', {}, "'3,1' in line 2.*list of choices.*--factor"),
        ('y,x\n1,"1,3"\n2,3\n3,"2,3"\n', {}, "list of choices"),
        ("y;x\n1;1,3\n2;3\n3;2,3\n", {}, "list of choices"),
        (CSV, {"factors": "y", "numeric": "y"}, "both numeric and a factor"),
        (CSV.encode() + b"1,2,Gen\xe8ve,3\n", {}, "mixes encodings.*line 6"),
        (CSV.encode("cp1252"), {"encoding": "utf-8"}, "not valid utf-8"),
        (CSV, {"encoding": "klingon"}, "Unknown encoding"),
        (CSV, {"sheet": "A"}, "not an xlsx"),
        (CSV, {"factors": "sight"}, "Did you mean 'site'"),
        (FORMS["xlsx"], {"sheet": "Date"}, "no sheet 'Date'.*'Data'"),
        (workbook(S=[["y", "x"], [1, 2], [2, "=B2*2"]]), {}, "B3 holds a formula"),
        (FORMS["gzip"][:-12], {}, "damaged"),
        (FORMS["xlsx"][:-200], {}, "damaged"),
        (FORMS["parquet"][:-20], {}, "damaged"),
        (FORMS["zip"].replace(b"\x14\0\0\0\x08", b"\x14\0\1\0\x08"), {}, "encrypted.*Unpack it"),
        (FORMS["zip"][:40] + FORMS["zip"][50:], {}, "damaged"),
        (zipped(a=CSV, b=CSV), {}, "several files"),
        (b"\xd0\xcf\x11\xe0", {}, r"\.xls"),
        (FORMS["feather"][:-20], {}, "Feather file is damaged"),
        (gzip.compress(b"X\n\0\0\0\3\0\4"), {}, r"R data file.*write\.csv"),
        (lzma.compress(b"RDX3\nX\n"), {}, "R data file"),
        (written(FRAME.to_pickle), {}, "pickle"),
        (written(np.save, arr=[1.0]), {}, "NumPy"),
        (written(np.savez, x=[1.0]), {}, "NumPy"),
        (FRAME.to_json(), {}, "JSON"),
        (FRAME.to_json(orient="records"), {}, "JSON"),
        (FRAME.to_html(), {}, "HTML"),
        (zipped(**{"META-INF/manifest.xml": "", "content.xml": ""}), {}, "OpenDocument"),
        (zipped(**{"xl/workbook.xml": "xmlns='/ooxml/spreadsheetml/main'"}), {}, "Strict Open"),
        (b"\x89PNG\r\n\x1a\n\0" + bytes(range(1, 200)), {}, "not CSV"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_damaged_or_ambiguous_file_is_refused(content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("form", ["csv", "gzip", "xlsx", "parquet", "feather", "stata"])
def test_the_size_limit_holds_for_every_format(form):
    stata = FRAME.set_axis(list("abcd"), axis=1).to_stata
    content = FORMS.get(form) or written(stata, write_index=False)
    with pytest.raises(ValueError, match="size limit of 10 cells"):
        read(content, max_cells=10)
    assert read(content, max_cells=20).shape == (4, 4)


@pytest.mark.parametrize("unit", [b"0,0,0,0\n", b"00000000", b"\n" * 8])
def test_a_compressed_file_is_refused_without_being_unpacked(unit):
    # The end is cut off, so reading that far would give another error.
    content = (gzip.compress(unit * 2**17) * 1000)[:-9]
    with pytest.raises(ValueError, match="size limit"):
        read(content, max_cells=1e6)


@pytest.mark.parametrize("end", ["\n", ",\r\n\r\n"])
def test_a_file_just_past_the_limit_is_refused_before_it_is_parsed(end):
    names, row = ",".join(f"x{j}" for j in range(100)), '"a,\nb",' + "1.2500000000," * 98 + "1"
    content = end.join([names, *[row] * 1000, ""])
    assert read(content, max_cells=100_000 + 1000 * ("," in end)).shape == (1000, 100)
    # A parser would first stumble over the short line.
    with pytest.raises(ValueError, match="1,001 rows of 10.* size limit"):
        read(content.replace(row, f"1,2{end}{row}", 1), max_cells=99_000)


def test_a_long_cell_is_read_and_the_limit_of_the_csv_module_is_left_alone():
    before, cell = csv.field_size_limit(), "1 " * 100_000 + "x"
    assert read(f'y,x\n1,"{cell}"\n2,a\n3,b\n')["x"][0] == cell
    assert csv.field_size_limit() == before


@pytest.mark.parametrize("row", ["oops,north", "7,ND", "-,", "NA,NA"])
def test_a_first_row_that_may_be_data_is_no_description(row):
    assert len(read(f"y,site\n{row}\n2,north\n3,east\n4,north\n")) == 4


def test_one_enormous_line_is_refused():
    with pytest.raises(ValueError, match="columns or more.*size limit"):
        read(gzip.compress(b"," * 2**20) * 20)


def test_an_endless_stream_is_refused():
    class Endless:
        def read(self, size):
            return b"1,2\n" * (size // 4)

    with pytest.raises(ValueError, match="size limit"):
        read_table(Endless(), max_cells=1e6)


def test_a_workbook_is_measured_before_it_is_opened():
    content = zipped(**{"xl/workbook.xml": "", "xl/sharedStrings.xml": " " * 2**23})
    with pytest.raises(ValueError, match="unpacks to.*size limit"):
        read(content, max_cells=1e6)

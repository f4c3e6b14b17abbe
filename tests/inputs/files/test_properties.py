"""One random table, written in every format and dialect, gives one fit. Damage gives an error."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from table_files import read, readstat, spss, stata, workbook, written

from qiv import QIVRegressor

N = 40
ARMS = {1: "a: control", 2: "b; low", 5: 'c, "high"'}


def draw(seed):
    """Return the true table, the table as stored with codes, and the codes."""
    rng = np.random.default_rng(seed)
    codes = rng.choice(["-99.9", "-999", "9999.9"]), rng.choice(["-9", "99"])
    stored = pd.DataFrame(
        {
            "dose": rng.integers(1, 400, N) / 8,  # exact in single precision, and often like 1.125
            "price": rng.integers(2, 4000, N) * 2.5,
            "arm": rng.permutation(np.resize([*ARMS], N)),
            "sat": rng.integers(1, 6, N),
        }
    )
    stored["y"] = (stored @ [0.1, 0.001, 1, -1] + rng.normal(size=N)).round(2)
    true = stored.assign(arm=stored["arm"].map(ARMS))
    for name, code in zip(["dose", "arm", "sat"], [codes[0], codes[1], codes[1]], strict=True):
        rows = rng.choice(N, 2)
        stored.loc[rows, name] = float(code) if name == "dose" else int(code)
        true[name] = true[name].mask(true.index.isin(rows))
    return true, stored, codes


def worded(stored):
    return stored.assign(arm=stored["arm"].map(lambda code: ARMS.get(code, str(code))))


def text(stored, rng):
    """Write delimited text in a random dialect."""
    decimal, group = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", " ")][
        rng.integers(6)
    ]
    marks = str.maketrans({".": decimal, ",": group})
    frame = worded(stored)
    for name in ("dose", "price", "y"):
        frame[name] = [f"{value:,}".translate(marks) for value in frame[name]]
    if turned := rng.random() < 0.25:
        frame = frame.T
    elif rng.random() < 0.3:
        frame = pd.concat(
            [pd.DataFrame([["mg", "EUR", "", "How good?", "Score"]], columns=frame.columns), frame]
        )
    content = frame.to_csv(
        sep=rng.choice(list(",;\t|")),
        index=bool(turned or rng.random() < 0.3),
        quoting=int(rng.integers(2)),
        lineterminator=str(rng.choice(["\n", "\r\n", "\r"])),
    )
    content = (rng.choice(["", "Étude 7\n\n"]) + content).encode(
        rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    )
    return [bytes, gzip.compress, bz2.compress, lzma.compress][rng.integers(4)](content), turned


def labelled(write):
    def labelled_file(stored, rng):
        refused = dict.fromkeys(set(stored["arm"].tolist()) - ARMS.keys(), "Refused")
        labels = {"arm": ARMS | refused, "sat": {1: "Bad", 5: "Good"} | refused}
        return write(stored.astype({"dose": np.float32}), labels), False

    return labelled_file


FORMATS = {
    "Stata": labelled(stata),
    "SPSS": labelled(spss),
    "SAS": lambda stored, rng: (readstat("xport", worded(stored)), False),
    "Parquet": lambda stored, rng: (
        written(worded(stored).astype({"dose": "f4", "arm": "category"}).to_parquet),
        False,
    ),
    "Feather": lambda stored, rng: (written(worded(stored).convert_dtypes().to_feather), False),
    "xlsx": lambda stored, rng: (
        workbook(S=[list(stored), *worded(stored).values.tolist()]),
        False,
    ),
    **{f"text {k}": text for k in range(8)},
}


def fitted(frame):
    model = QIVRegressor(keep=["dose", "price", "arm", "sat"], missing="drop")
    return model.fit(frame.drop(columns="y"), frame["y"])


@pytest.mark.filterwarnings("ignore::qiv.QIVWarning")
@pytest.mark.parametrize("seed", range(5))
def test_every_format_and_dialect_gives_the_same_fit_and_the_same_predictions(seed):
    true, stored, codes = draw(seed)
    rng, complete = np.random.default_rng(seed), true.dropna()
    X = pd.get_dummies(complete.drop(columns="y"), drop_first=True).assign(constant=1).astype(float)
    coef = np.linalg.lstsq(X, complete["y"])[0]
    for name, write in FORMATS.items():
        content, turned = write(stored, rng)
        frame = read(content, na=codes, transpose=turned)
        model = fitted(frame)
        assert_allclose(model.coef_, coef[[0, 1, 3, 4, 2]], rtol=1e-8, err_msg=name)
        other = rng.choice(list(FORMATS))
        content, turned = FORMATS[other](stored.loc[complete.index], rng)
        new = read(content, like=frame, transpose=turned)
        assert_allclose(model.predict_working(new), X @ coef, atol=1e-8, err_msg=f"{name}, {other}")


PIECES = [
    *(bytes([byte]) for byte in b',;\t| \n\r".-#\0\xa0\xff'),
    b"",
    b"NA",
    b"1,234",
    b"1e999",
    b"\xef\xbb\xbf",
    b"Total",
    b"sep=;\n",
    b"5%",
]


def mutated(content, rng):
    for _ in range(rng.integers(1, 6)):
        start, source = rng.integers(len(content) + 1, size=2)
        piece = PIECES[rng.integers(len(PIECES))] if rng.random() < 0.8 else content[source:][:30]
        content = content[:start] + piece + content[start + rng.choice([0, 0, 1, 3, 30]) :]
    return content


def test_damaged_text_gives_a_table_or_a_message_of_our_own():
    rng, tables = np.random.default_rng(0), 0
    sample = worded(draw(0)[1][:6])
    first = read(sample.to_csv(sep=";", decimal=","))
    for _ in range(300):
        content = mutated(sample.to_csv(sep=rng.choice(list(",;\t"))).encode(), rng)
        options = [{}, {"transpose": True}, {"like": first}, {"na": "-9"}][rng.integers(4)]
        try:
            tables += len(read(content, **options)) > 0
        except ValueError as error:
            assert type(error) is ValueError and str(error).endswith((".", "?")), content
    assert 30 < tables < 270

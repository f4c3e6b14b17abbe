"""The design matrix: what each kind of column becomes, and what is refused."""

import datetime
import pickle
import tracemalloc
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from qiv import QIVWarning
from qiv.inputs.build import build_design
from qiv.inputs.redundant import alias_notes

N = 60
rng = np.random.default_rng(0)
NUMBERS = rng.normal(size=(N, 3))
Y = rng.normal(size=N)
SITE = rng.choice(["north", "None", "east"], N)
WIDE = rng.normal(size=(N, 200))


def frame(**extra):
    return pd.DataFrame(NUMBERS, columns=["dose", "age", "weight"]).assign(**extra)


def widened(X):
    return pd.concat([X, pd.DataFrame(WIDE).add_prefix("gene")], axis=1)


def original(design):
    return design.X * design.encoding.scale + design.encoding.centre


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


@pytest.mark.parametrize(
    "form",
    [
        read_only,
        np.asfortranarray,
        np.ndarray.tolist,
        np.ma.masked_invalid,
        pd.DataFrame,
        pl.DataFrame,
        pl.LazyFrame,
        sparse.coo_matrix,
        sparse.csr_array,
        lambda X: X.astype(np.int8),
        lambda X: X.astype(np.float32),
        lambda X: X.astype(object),
        lambda X: X.astype(str),
        lambda X: pd.DataFrame(X).astype("Int64"),
        lambda X: pd.DataFrame(X).astype("double[pyarrow]"),
        lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
        lambda X: pd.DataFrame(X).map(Decimal),
    ],
)
def test_every_container_gives_the_standardised_numbers(form):
    X = np.round(10 * NUMBERS)
    design = build_design(form(X), Y.tolist())
    assert_allclose(design.X, (X - X.mean(axis=0)) / X.std(axis=0), atol=1e-13)
    assert design.X.flags.c_contiguous and design.X.flags.writeable
    assert_allclose(design.encoding.transform(form(X)), design.X, atol=1e-13)


@pytest.mark.parametrize("shape", [(40, 20_000), (40_000, 20)])
@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        np.asfortranarray,
        sparse.csr_array,
        pd.DataFrame,
        lambda X: pd.DataFrame(X).astype({7: "Float64"}),
    ],
)
def test_large_inputs_are_copied_piecewise_without_loss(shape, form):
    X = np.random.default_rng(1).normal(size=shape)
    X[:, 3], X[5, 7] = 2.0, np.nan
    design = build_design(form(X), np.arange(len(X)), missing="drop")
    assert_allclose(original(design), np.delete(np.delete(X, 3, 1), 5, 0), atol=1e-12)


def test_a_wide_frame_of_mixed_and_scattered_columns_is_read_as_its_array_is():
    X = np.random.default_rng(1).normal(size=(N, 2100))
    X[:, 5], X[:, 6] = X[:, 5] > 0, np.round(9 * X[:, 6])
    table = pd.DataFrame(X).add_prefix("g").astype({"g5": bool, "g6": "Int64"})
    table = pd.concat(
        [pd.DataFrame({"site": SITE, "wait": pd.to_timedelta(range(N))}), table], axis=1
    )
    design = build_design(table.drop(columns="g9"), Y, drop=["site", "g0"])
    assert_array_equal(design.X, build_design(np.delete(X, [0, 9], axis=1), Y).X)


def test_there_is_one_copy_of_X_even_when_columns_are_set_aside():
    X = np.random.default_rng(1).normal(size=(1000, 5000))
    X[:, 1], X[:, 2] = X[:, 0], 1
    tracemalloc.start()
    design = build_design(X, np.arange(1000), keep=[0, 5])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert design.X.shape == (1000, 4998) and peak < 1.2 * X.nbytes


def test_units_and_offsets_do_not_matter():
    design = build_design(NUMBERS * [1e-9, 1, 1e9] + [0, 1e7, 0], Y)
    assert_allclose(design.X, build_design(NUMBERS, Y).X, atol=1e-8)
    assert np.abs(design.X.mean(axis=0)).max() < 1e-15


@pytest.mark.parametrize("kind", [object, "string", "category", "polars"])
def test_a_factor_becomes_indicators_whatever_the_order_of_rows(kind):
    for rows in (slice(None), slice(None, None, -1)):
        X = frame(site=SITE)[rows]
        if kind == "polars":
            X = pl.from_pandas(X).cast({"site": pl.Categorical})
        else:
            X = X.astype({"site": kind})
        design = build_design(X, Y[rows], keep=["site", "dose"])
        reference, *levels = design.encoding.levels[3]
        assert reference == ("None" if kind in ("category", "polars") else "east")
        assert [design.encoding.names[j] for j in design.keep] == [
            *(f"site={level}" for level in levels),
            "dose",
        ]
        assert_allclose(original(design)[:, 3:], SITE[rows, None] == levels, atol=1e-14)


def test_a_categorical_chooses_its_reference_and_one_level_can_be_kept():
    site = pd.Categorical(SITE, categories=["unused", "north", "east", "None"])
    design = build_design(frame(site=site), Y, keep="site=None")
    assert design.encoding.names[3:] == ["site=east", "site=None"]
    assert design.keep.tolist() == [4]


@pytest.mark.parametrize("spell", [np.asarray, pd.array, lambda b: np.where(b, "TRUE", "false")])
def test_a_boolean_keeps_its_name(spell):
    design = build_design(frame(smoker=spell(Y > 0)), Y)
    assert design.encoding.names[3] == "smoker"
    assert_allclose(original(design)[:, 3], Y > 0, atol=1e-14)


DAYS = pd.date_range("2024-01-01", periods=N)


@pytest.mark.parametrize(
    "name, values, reason",
    [
        ("code", [f"P{i}" for i in range(N)], "identifiers"),
        ("id", np.arange(N), "identifiers"),
        ("PatientID", np.arange(N) // 3 * 7, "identifiers"),
        ("subject", np.arange(N) * 13, "identifiers"),
        ("Unnamed: 0", np.arange(N) * 2, "identifiers"),
        ("index", np.arange(N)[::-1], "identifiers"),
        ("index", np.arange(N) * 7 % 101, "identifiers"),
        ("when", DAYS, "dates"),
        ("when", DAYS.strftime("%b-%y"), "dates"),
        ("when", DAYS.tz_localize("UTC"), "dates"),
        ("when", [datetime.date(2024, 1, 1 + i % 3) for i in range(N)], "dates"),
        ("when", DAYS.strftime("%d.%m.%Y"), "dates"),
        ("when", DAYS.strftime("%b %d, %Y"), "dates"),
        ("when", DAYS.strftime("%Y-%m-%dT%H:%M:%SZ"), "dates"),
        ("visit date", 45000 + np.arange(N) % 5, "dates"),
        ("spare", np.nan, "empty"),
    ],
)
def test_what_is_no_predictor_is_left_out_with_a_note(name, values, reason):
    design = build_design(frame(**{name: values}), Y)
    assert_allclose(original(design), NUMBERS)
    assert reason in design.notes[0] and repr(name) in design.notes[0]


@pytest.mark.parametrize(
    "name, values",
    [
        ("income", np.arange(N) ** 2),
        ("year", np.arange(N) + 1950),
        ("lipid", np.arange(N) ** 2),
        ("ACID", np.arange(N) ** 2),
        ("id", Y**2),
        ("has_id", np.arange(N) % 2),
        ("index", np.arange(N) ** 2),
        ("days_to_date", np.arange(N) ** 2),
    ],
)
def test_a_numeric_predictor_is_not_taken_for_an_identifier(name, values):
    assert_allclose(original(build_design(frame(**{name: values}), Y))[:, 3], values, atol=1e-11)


@pytest.mark.parametrize("levels", [["<18", ">65", "18-65"], ["Market 10", "Market 11", "Novel"]])
def test_levels_that_resemble_numbers_or_dates_are_levels(levels):
    design = build_design(frame(group=np.resize(levels, N)), Y)
    assert design.encoding.levels == {3: tuple(sorted(levels))}


def test_a_counter_is_pointed_out_and_an_identifier_can_be_kept():
    assert "counts the rows: 't'" in build_design(frame(t=range(N)), Y).notes[0]
    assert build_design(frame(id=range(N)), Y, keep="id").keep.tolist() == [3]
    assert not build_design(frame(Year=1950 + np.arange(N)), Y).notes


def test_a_reference_level_is_named_only_if_its_factor_can_be_estimated():
    X = frame(site=SITE, arm=np.resize(["a", "b"], N))
    assert not build_design(X, Y, keep="dose").notes
    for options in ({"keep": "arm"}, {"keep": "dose", "include": "arm"}):
        (note,) = build_design(X, Y, **options).notes
        assert "'arm'" in note and "'site'" not in note
    (note,) = build_design(X, Y).notes
    assert "'arm'" in note and "'site'" in note


@pytest.mark.parametrize(
    "values, cell",
    [
        ([*Y[:17], "12o", *Y[18:]], "'12o' in row 17"),
        ([*[0, 1] * 29, "x", 1], "'x' in row 58"),
        (["<0.1"] * 40 + list(Y[:20]), "'<0.1' in row 0"),
        ([f"{i},5" for i in range(N)], "'0,5' in row 0"),
        ([f"{i}.5 kg" for i in range(N)], "'0.5 kg' in row 0"),
    ],
)
def test_numbers_with_stray_text_are_never_a_factor_or_an_identifier(values, cell):
    with pytest.raises(ValueError, match=f"'lead'.*{cell}"):
        build_design(frame(lead=values), Y)
    assert build_design(frame(lead=values), Y, drop="lead").X.shape == (N, 3)


def test_missing_values_are_counted_or_dropped():
    X, y = frame(site=SITE), Y.copy()
    X.loc[[4, 9], "age"], X.loc[9, "site"], y[20] = np.nan, "NA", np.nan
    X.loc[4, "site"] = "a level of a dropped row"
    with pytest.raises(
        ValueError, match=r"'y' has 1 .*'site' has 1 .*'age' has 2 \(first in row 4"
    ):
        build_design(X, y)
    groups = np.arange(N) // 2
    design = build_design(X, y, missing="drop", groups=groups, noise_variance=1 + groups)
    rows = np.delete(np.arange(N), [4, 9, 20])
    assert_array_equal(design.rows, rows)
    assert_array_equal(design.noise_variance, 1 + groups[rows])
    assert_array_equal(pd.factorize(design.groups)[0], pd.factorize(groups[rows])[0])
    assert_allclose(design.X, build_design(frame(site=SITE).iloc[rows], Y[rows]).X, atol=1e-14)
    assert "Dropped 3 of 60 rows" in design.notes[0]


def test_a_kept_column_stands_for_its_duplicates():
    X = frame(grams=1e7 - 1000 * NUMBERS[:, 2], one=0.1, near=NUMBERS[:, 0] + 1e-5 * Y**2)
    design = build_design(X, Y, keep=["grams", "age"])
    assert design.encoding.names == ["dose", "age", "grams", "near"]
    assert "1 constant column: 'one'" in design.notes[0]
    (note,) = alias_notes(design, design.keep)
    assert "'grams' belongs to a group" in note and "'weight'" in note


@pytest.mark.parametrize("shape", [lambda X: X, widened])
class TestLinearAliases:
    def test_a_full_set_of_indicators_loses_its_commonest_level(self, shape):
        X = shape(frame(**pd.get_dummies(SITE)))
        for columns in (X.columns, X.columns[::-1]):
            design = build_design(X[columns], Y)
            assert list(design.relations) == [pd.Series(SITE).mode()[0]]

    def test_the_last_kept_indicator_is_the_reference(self, shape):
        X = shape(frame(**pd.get_dummies(SITE)))
        design = build_design(X, Y, keep=["north", "None", "east"])
        assert [design.encoding.names[j] for j in design.keep] == ["north", "None"]
        assert "'east' is an exact linear combination" in alias_notes(design, design.keep)[0]

    def test_a_kept_column_is_left_some_variation(self, shape):
        design = build_design(shape(frame(total=NUMBERS @ [1, 2, 3])), Y, keep="total")
        assert list(design.relations) == ["weight"]
        assert "estimate of 'total' belongs to a group" in alias_notes(design, design.keep)[0]


@pytest.mark.parametrize("options", [{}, {"keep": [2, 3, 10], "resolve_kept": False}])
def test_an_alias_that_stays_in_wide_data_is_reported(options):
    design = build_design(widened(frame(total=NUMBERS[:, :2].sum(axis=1))), Y, **options)
    assert not design.relations
    (note,) = alias_notes(design, [2, 3, 10])
    assert "'total'" in note and "'dose' and 'age'" in note


@pytest.mark.parametrize("subjects, between, within", [(60, 100, 0), (30, 50, 50)])
@pytest.mark.parametrize("values", [np.linspace(0, 1, 999), [0, 1, 2], [0, 1]])
def test_columns_that_outnumber_their_subjects_are_no_aliases(subjects, between, within, values):
    rng = np.random.default_rng(0)
    X = rng.choice(values, (subjects, between)).repeat(240 // subjects, axis=0)
    visits = rng.normal(size=(240, within + 2))
    X = np.column_stack([X, visits, visits[:, :2].sum(axis=1)])
    assert list(build_design(X, rng.normal(size=240)).relations) == [f"x{X.shape[1] - 1}"]


def test_a_column_that_the_indicators_of_subjects_determine_is_an_alias():
    subject, rng = np.arange(120) // 4, np.random.default_rng(0)
    X = pd.DataFrame({"person": pd.Categorical(subject), "height": rng.normal(size=30)[subject]})
    X["region"] = pd.Categorical(subject // 15)
    design = build_design(X, rng.normal(size=120))
    assert len(design.relations) == 2 and np.linalg.matrix_rank(design.X) == design.X.shape[1]


class TestAliasesWithFixedEffects:
    firm = np.arange(N) // 6

    def test_the_commonest_indicator_goes_although_it_varies_least_within(self):
        site = np.where(self.firm < 4, "a", np.resize(["b", "c"], N))
        site[[24, 25]] = "a"
        design = build_design(frame(**pd.get_dummies(site)), Y, absorb=self.firm)
        assert list(design.relations) == ["a"]

    def test_rounding_error_is_judged_beside_the_whole_column(self):
        a, b = (100 * WIDE[self.firm, :2] + NUMBERS[:, :2]).T
        X = pd.DataFrame({"a": a, "b": b, "total": a + b, "thrice": 3 * a}, dtype=np.float32)
        design = build_design(X, Y, absorb=self.firm)
        assert design.X.shape[1] == 2 and design.encoding.aliases == {0: ("thrice",)}

    def test_a_column_that_is_all_but_absorbed_is_no_alias_of_one_that_it_resembles(self):
        X = frame(size=self.firm + 1e-5 * (NUMBERS[:, 0] + 0.05 * WIDE[:, 0]))
        assert build_design(X, Y, absorb=self.firm).encoding.names == list(X)

    def test_the_effects_are_blamed_only_for_what_they_cause(self):
        X = frame(copy=2 * NUMBERS[:, 0], shifted=NUMBERS[:, 0] + self.firm)
        design = build_design(X, Y, keep=["dose", "copy", "shifted"], absorb=self.firm)
        assert design.encoding.aliases == {0: ("copy", "shifted")}
        (warning,) = design.warnings
        assert warning.startswith("No estimate for 'shifted':")

    def test_a_changed_design_absorbs_anew(self):
        weighted = build_design(frame(), Y, absorb=self.firm, sample_weight=1 + Y**2)
        plain = replace(weighted, weights=None).sample()
        assert_allclose(plain.y, Y - pd.Series(Y).groupby(self.firm).transform("mean"), atol=1e-12)


def test_integers_are_positions_and_strings_are_names():
    X = pd.DataFrame(NUMBERS, columns=[1, 2, 30])
    assert build_design(X, Y, keep=["30", 0]).keep.tolist() == [2, 0]
    assert build_design(frame(), Y, keep=[" AGE"], drop=0).keep.tolist() == [0]
    assert build_design(frame(), Y, keep=np.array([True, False, True])).keep.tolist() == [0, 2]
    with pytest.raises(ValueError, match="1 is ambiguous"):
        build_design(X, Y, keep=[1])
    with pytest.raises(ValueError, match="pass '30'"):
        build_design(X, Y, keep=[30])


def test_rows_are_never_paired_silently_against_their_labels():
    with pytest.raises(ValueError, match="same row labels in different orders"):
        build_design(frame(), pd.Series(Y)[::-1])
    with pytest.warns(QIVWarning, match="paired by position"):
        assert_array_equal(build_design(frame(), pd.Series(Y, index=np.arange(N) + 5)).y, Y)


@pytest.mark.parametrize(
    "X, options, message",
    [
        (frame(), {"keep": "dosse"}, "Did you mean 'dose'"),
        (frame(), {"keep": [1.5]}, "whole-number positions"),
        (frame(), {"keep": [-1]}, "out of range"),
        (frame(), {"keep": "age", "drop": "age"}, "both kept and dropped"),
        (frame(c=1), {"include": "c"}, "'c': a constant"),
        (frame(day=DAYS), {"keep": "day"}, "holds dates"),
        (frame(site=SITE), {"keep": "site=east"}, "reference level is 'east'"),
        (frame(site=SITE, **{"site=north": Y**2}), {}, "both a column and"),
        (frame(echo=3 - 2 * Y), {}, "'echo' repeats the response"),
        (frame(z=np.r_[Y[1:], np.inf]), {"missing": "drop"}, "'z' has 1 infinite value .*row 59"),
        (frame(z=1e200 * Y**2), {}, "'z' are too large"),
        (frame(z=[[1]] * N), {}, "'z' holds lists"),
        (frame().set_axis(list("aba"), axis=1), {}, "More than one column is named 'a'"),
        (np.ones((N, 2)), {}, "No predictor is left"),
        (WIDE, {"keep": range(59)}, "59 columns cannot be kept"),
        (sparse.csr_array((N, 10**7)), {}, "size limit"),
        (NUMBERS[1:], {}, "59 rows and y has 60"),
        (NUMBERS, {"missing": "fill"}, "'raise' or 'drop'"),
        (NUMBERS, {"groups": ["a"] * N}, "one cluster"),
        (NUMBERS, {"groups": [None, *range(59)]}, "'groups' has 1 missing"),
        (NUMBERS, {"noise_variance": Y}, "must be positive"),
        (NUMBERS, {"max_cells": 179}, "size limit of 179 cells"),
        (np.broadcast_to(0.0, (N, 10**7)), {}, "size limit"),
    ],
)
def test_bad_input_is_named(X, options, message):
    with pytest.raises(ValueError, match=message):
        build_design(X, Y, **options)


@pytest.mark.parametrize("levels", [6000, 20_000])
def test_a_factor_with_very_many_levels_is_refused_before_it_is_expanded(levels):
    X = pd.DataFrame({"street": [f"s{i // 2}" for i in range(2 * levels)]})
    with pytest.raises(ValueError, match=f"'street' has {levels:,} levels.*size limit"):
        build_design(X, np.arange(2 * levels))


class TestNewRows:
    X = frame(site=SITE, id=range(N))
    design = build_design(X, Y)
    encoding = pickle.loads(pickle.dumps(design.encoding))

    def test_frames_are_matched_by_name(self):
        new = self.X.drop(columns="id").assign(extra="?").rename(columns={"age": " Age"})
        for form in (new.iloc[:2, ::-1], pl.from_pandas(new[:2])):
            assert_allclose(self.encoding.transform(form), self.design.X[:2])

    def test_some_columns_need_only_their_inputs(self):
        expected = self.design.X[:, [2, 0]]
        assert_allclose(self.encoding.transform(self.X[["dose", "weight"]], [2, 0]), expected)
        for new in (NUMBERS[:, [2, 0]], self.X.to_numpy()):
            with pytest.warns(UserWarning, match="does not have valid feature names"):
                assert_allclose(self.encoding.transform(new, [2, 0]), expected)

    @pytest.mark.parametrize(
        "new, message",
        [
            (X.rename(columns={"weight": "wieght"}), "'weight'.*Did you mean 'wieght'"),
            (X.assign(site="west"), "'site' has the level 'west' in row 0.*'east'"),
            (X.assign(site="NA"), "'site' has 60 missing"),
            (X.assign(age=np.nan), "'age' has 60 missing"),
            (X.assign(age="old"), "'age' should hold numbers"),
            (NUMBERS, "X has 3 features, but QIVRegressor is expecting 5"),
        ],
    )
    @pytest.mark.filterwarnings("ignore:X does not have valid feature names")
    def test_a_mismatch_is_named(self, new, message):
        with pytest.raises(ValueError, match=message):
            self.encoding.transform(new)

    def test_a_column_of_the_fit_does_not_stand_in_for_its_namesake(self):
        X = frame(Age=Y**2)
        with pytest.raises(ValueError, match="lack 1 column of the fit: 'Age'"):
            build_design(X, Y).encoding.transform(frame())

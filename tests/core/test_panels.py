"""Clusters change the standard error, and fixed effects the estimand, whatever the width."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.intervals import blanket, selected
from benchmarks.panels import KINDS, knowing, panels
from qiv import QIVRegressor, QIVWarning
from qiv.core.sample import prepare
from qiv.inputs.decorrelate import decorrelate
from qiv.paper.simulation.study import score

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PANELS = {(s.kind, s.clusters, s.balanced): s for s in panels()}
FIRM = np.arange(320) // 4
DIFFERS = "differs within and between clusters.*absorb"


def staggered(seed, columns):
    """80 firms enter in different years and stay four. Their own effects confound d."""
    rng = np.random.default_rng(seed)
    entry = rng.integers(8, size=80)
    own = (entry / 2 + rng.normal(size=80))[FIRM]
    d = own + rng.normal(size=320)
    X = np.c_[d, rng.normal(size=(320, columns))]
    return X, d + 2 * own + rng.normal(size=320), entry[FIRM] + np.arange(320) % 4, own


def first_row(X, y, **given):
    return QIVRegressor(keep=[0]).fit(X, y, **given).summary().iloc[0]


def covers(rows, truth):
    """Say whether the count of intervals that hold the truth is compatible with 95%."""
    hits = sum(row.ci_low <= truth <= row.ci_high for row in rows)
    return hits >= stats.binom.ppf(0.005, len(rows), 0.95)


@pytest.mark.parametrize("columns", [60, 400])
@pytest.mark.parametrize("by", ["years", "weights"])
def test_confounded_firms_give_the_pooled_estimate_and_a_warning(by, columns):
    X, y, year, own = staggered(0, columns)
    weights = np.where(np.abs(own - own.mean()) > 1, 4.0, 1.0)
    given = {"absorb": year} if by == "years" else {"sample_weight": weights}
    with pytest.warns(QIVWarning, match=DIFFERS):
        row = first_row(X, y, groups=FIRM, **given)
    if by == "years":
        pooled = sm.OLS(y, np.c_[X[:, 0], np.eye(11)[year]]).fit().params[0]
    else:
        pooled = sm.WLS(y, sm.add_constant(X[:, 0]), weights=weights).fit().params[1]
    assert pooled > 2 and abs(row.estimate - pooled) < 1.5 * row.std_error < 0.5


@pytest.mark.parametrize("columns", [60, 300])
@pytest.mark.parametrize("by", ["years", "weights"])
def test_absorbed_firms_give_intervals_that_cover(by, columns):
    rows = []
    for X, y, year, own in (staggered(seed, columns) for seed in range(40)):
        weights = np.where(np.abs(own - own.mean()) > 1, 4.0, 1.0)
        given = {"absorb": FIRM, "sample_weight": weights}
        given = {"absorb": np.c_[FIRM, year]} if by == "years" else given
        rows.append(first_row(X, y, groups=FIRM, **given))
    assert covers(rows, 1) and abs(np.mean([row.estimate for row in rows]) - 1) < 0.05


@pytest.mark.filterwarnings("ignore::qiv.QIVWarning")  # one row carries all that varies in a firm
@pytest.mark.parametrize("columns", [49, 50, 300])
def test_a_policy_of_states_is_covered_when_firms_are_clustered_too(columns):
    rows, state = [], FIRM // 4
    crossed = np.r_[1, state[1:]]
    for rng in map(np.random.default_rng, range(40)):
        d, shock = rng.normal(size=(2, 20))[:, state]
        X, y = np.c_[d, rng.normal(size=(320, columns))], d + shock + rng.normal(size=320)
        rows.append(first_row(X, y, groups=np.c_[FIRM, crossed]))
    assert covers(rows, 1)
    # A regression on the 20 states' means has a standard error of about 0.24.
    assert 0.19 < np.median([row.std_error for row in rows]) < 0.45


@pytest.mark.parametrize("columns", [48, 49, 50, 51, 100])
def test_with_few_columns_a_row_clusters_leave_the_estimate_as_it_is(columns):
    X, y, _, _ = staggered(0, columns)
    with pytest.warns(QIVWarning, match=DIFFERS):
        row = first_row(X, y, groups=FIRM)
    assert row.estimate == pytest.approx(sm.OLS(y, sm.add_constant(X)).fit().params[1])


@pytest.mark.parametrize("columns", [49, 50])
def test_large_clusters_count_by_their_rows(columns):
    """The treatment works only in the eight large clusters, which hold most of the rows."""
    rng, sizes = np.random.default_rng(0), np.repeat([150, 8], [8, 72])
    cluster = np.arange(80).repeat(sizes)
    d = cluster % 2
    y = 2 * d * (cluster < 8) + rng.normal(0, 0.5, 80)[cluster] + rng.normal(size=len(d))
    X = np.c_[d, rng.normal(size=(len(d), columns))]
    oracle = sm.OLS(y, sm.add_constant(X)).fit().params[1]
    assert oracle > 1 and first_row(X, y, groups=cluster).estimate == pytest.approx(oracle)


def test_least_squares_on_decorrelated_rows_is_the_mixed_model():
    draw = replace(PANELS["both levels", 60, False], beta=np.array([1.0, -1])).draw()
    X = stats.zscore(draw.X)
    white = decorrelate(prepare(X, draw.y, groups=draw.groups))
    oracle = sm.MixedLM(draw.y, sm.add_constant(X), draw.groups).fit()
    ours = sm.OLS(white.y, white.X).fit()
    assert_allclose(ours.params / white.scale, oracle.params[1:3], atol=0.1 * oracle.bse[1])
    assert_allclose(ours.bse / white.scale, oracle.bse[1:3], rtol=0.1)


@pytest.mark.parametrize("keep", [None, [0, 1]])
def test_repeated_rows_give_the_fit_to_the_distinct_rows(keep):
    draw = PANELS["repeated rows", 60, True].draw()
    repeated = QIVRegressor(keep=keep).fit(draw.X, draw.y, groups=draw.groups).summary()
    once = QIVRegressor(keep=keep).fit(draw.X[::4], draw.y[::4]).summary()
    assert {"x0", "x1"} <= set(once.index)
    columns = ["estimate", "std_error", "ci_low", "ci_high"]
    pd.testing.assert_frame_equal(repeated[columns], once[columns], rtol=0.01)


def test_more_columns_than_distinct_rows_are_no_exact_sum_to_warn_of():
    draw = PANELS["subject-level", 60, True].draw()
    assert QIVRegressor(keep=[0]).fit(draw.X, draw.y, groups=draw.groups).warnings_ == []


@pytest.mark.filterwarnings("ignore:Barely identified")
def test_repeated_rows_without_groups_get_a_note_and_chance_repeats_do_not():
    draw = PANELS["subject-level", 30, True].draw()
    for X, expected in [(draw.X, True), (draw.X[:, :3] > 0, False)]:
        notes = QIVRegressor(keep=[0]).fit(X, draw.y).notes_
        assert any("pass groups" in note for note in notes) == expected


def test_a_factor_that_names_the_clusters_gives_the_fixed_effects_estimate():
    draw = replace(PANELS["firm effects", 60, False], beta=np.array([1.0, -1, 0, 0])).draw()
    X = pd.DataFrame(draw.X).add_prefix("x").assign(firm=pd.Categorical(draw.groups))
    model = QIVRegressor(keep=["x0", "x1"]).fit(X, draw.y, groups=draw.groups)
    oracle = sm.OLS(draw.y, pd.get_dummies(X, dtype=float)).fit()
    assert_allclose(model.coef_, oracle.params[:2])
    within = sm.OLS(draw.y, pd.get_dummies(X[["x0", "x1", "firm"]], dtype=float)).fit()
    assert_allclose(model.summary().refit, within.params[:2])


@pytest.mark.parametrize("keep", [["time"], ["age", "time"]])
def test_age_and_time_are_told_apart_by_pooling(keep):
    draw = PANELS["both levels", 60, True].draw()
    time = np.tile(np.arange(4.0), 60)
    age = np.random.default_rng(0).normal(50, 5, 60).repeat(4) + time
    X = pd.DataFrame(draw.X).add_prefix("x").assign(age=age, time=time)
    model = QIVRegressor(keep=keep).fit(X, draw.y + 2 * age - time, groups=draw.groups)
    row = model.summary().loc["time"]
    assert abs(row.estimate + 1) < 3 * row.std_error < 0.6


@pytest.mark.parametrize("kind", ["repeated rows", "subject-level"])
def test_more_kept_predictors_than_clusters_are_refused(kind):
    draw = PANELS[kind, 30, True].draw()
    with pytest.raises(ValueError, match="between 30 clusters, which are too few"):
        QIVRegressor(keep=range(29)).fit(draw.X, draw.y, groups=draw.groups)


@pytest.mark.parametrize("periods", [2, 4])
def test_clustering_on_absorbed_firms_leaves_the_estimate_as_it_is(periods):
    rng, firm = np.random.default_rng(0), np.arange(360) // periods
    U = rng.normal(size=(360, 300))
    cause = U.sum(axis=1) / np.sqrt(300)
    d = cause + rng.normal(size=360)
    X, y = np.c_[d, U], d + 2 * cause + rng.normal(size=360)
    plain, clustered = first_row(X, y, absorb=firm), first_row(X, y, absorb=firm, groups=firm)
    assert clustered.estimate == pytest.approx(plain.estimate, abs=0.5 * plain.std_error)


@pytest.mark.filterwarnings("ignore::qiv.QIVWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_panels_are_covered_at_a_bounded_cost(kind):
    draws = list(map(PANELS[kind, 60, False].draw, range(25)))
    kept, chosen, known = (
        pd.DataFrame([score(fit(draw), draw) for draw in draws]).mean()
        for fit in (blanket, selected, knowing)
    )
    assert min(kept.coverage, chosen.coverage) > 0.85 and chosen.kept < 4
    # Sixty clusters cannot rule out dense confounding by 100 columns that describe them.
    assert kept.width < (1.5 if kind == "firm effects" else 1.8) * known.width

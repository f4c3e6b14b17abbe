"""Weights, fixed effects and two-way clusters, against statsmodels, pyfixest and indicators."""

import pickle

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from benchmarks.applied.designs import STRUCTURES, draw
from qiv import QIVRegressor, QIVWarning
from qiv.core import vcov
from qiv.core.estimates import Targets
from qiv.core.fixed_effects import FixedEffects
from qiv.core.least_squares import fit_least_squares
from qiv.core.sample import prepare

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # within pyfixest

COLUMNS = ["d", "age", "z"]


def fit(data, keep="d", covariance="robust", **given):
    model = QIVRegressor(keep=keep, covariance=covariance)
    return model.fit(data[COLUMNS], data.y, **{key: data[name] for key, name in given.items()})


def wide(n=120, p=200, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return rng, X, 2 * X[:, 0] - 2 * X[:, 5] + rng.normal(size=n)


class TestWeights:
    def test_they_give_weighted_least_squares_with_hc2(self, panel):
        table = fit(panel, sample_weight="w").summary()
        oracle = smf.wls("y ~ d + age + z", panel, weights=panel.w).fit(cov_type="HC2")
        assert_allclose(
            table.loc["d", ["estimate", "std_error"]].tolist(), [oracle.params.d, oracle.bse.d]
        )
        assert table.refit.d == pytest.approx(
            smf.wls("y ~ d", panel, weights=panel.w).fit().params.d
        )
        model = fit(panel, keep=COLUMNS, sample_weight="w")
        assert model.intercept_ == pytest.approx(oracle.params.Intercept)

    def test_known_variances_divide_them(self, panel):
        panel["v"] = 1 + panel.year
        oracle = smf.wls("y ~ d + age + z", panel, weights=panel.w / panel.v).fit()
        assert fit(panel, sample_weight="w", noise_variance="v").coef_ == pytest.approx(
            oracle.params.d
        )

    def test_their_unit_does_not_matter_and_a_zero_drops_the_row(self):
        rng, X, y = wide()
        weights = rng.lognormal(0, 0.5, len(y))
        plain = QIVRegressor().fit(X[9:], y[9:], sample_weight=weights[9:])
        weights[:9], X[0, 0], y[1] = 0, np.nan, 1e9
        other = QIVRegressor().fit(X, y, sample_weight=1e-200 * weights)
        assert {0, 5} <= set(plain.selected_) and other.n_samples_ == len(y) - 9
        assert_frame_equal(other.summary(), plain.summary())
        assert_allclose(other.predict(X[1:9]), plain.predict(X[1:9]), rtol=1e-5)

    @pytest.mark.parametrize("kind", ["sample_weight", "noise_variance"])
    def test_they_reach_the_selection_and_the_predictor(self, kind):
        _, X, y = wide(400, 60)
        y[200:] = 4 * X[200:, 9]
        weights = np.repeat([1, 1e-4], 200)
        model = QIVRegressor().fit(
            X, y, **{kind: weights if kind == "sample_weight" else 1 / weights}
        )
        assert {0, 5} <= set(model.selected_) and 9 not in model.selected_
        assert np.std(model.predict(X[200:]) - 2 * X[200:, 0] + 2 * X[200:, 5]) < 0.6

    @pytest.mark.parametrize("value, word", [(-1, "-1"), (np.nan, "missing"), (np.inf, "inf")])
    def test_a_bad_one_is_refused_by_its_row(self, panel, value, word):
        panel.loc[17, "w"] = value
        with pytest.raises(ValueError, match=f"'w' is {word} in row 17"):
            QIVRegressor(missing="drop").fit(panel[COLUMNS], panel.y, sample_weight=panel.w)

    def test_classical_errors_are_warned_of(self, panel):
        with pytest.warns(QIVWarning, match="inverse variances"):
            fit(panel, covariance="classical", sample_weight="w")


class TestAbsorb:
    @pytest.mark.parametrize("shape", ["crossed", "three", "chain", "islands"])
    def test_residuals_and_rank_are_those_of_indicators(self, shape):
        rng, rows = np.random.default_rng(1), np.arange(600)
        codes = {
            "crossed": (rows % 50, rng.integers(7, size=600)),
            "three": (rows % 50, rng.integers(9, size=600), rng.integers(4, size=600)),
            "chain": ((rows + 2) // 4, rows // 4),
            "islands": (rows // 6, rows // 60 * 3 + rng.integers(3, size=600)),
        }[shape]
        root, X = rng.lognormal(0, 1, 600), rng.normal(size=(600, 3))
        D = np.hstack([np.eye(each.max() + 1)[each] for each in codes]) * root[:, None]
        X[:, 2] = D @ rng.normal(size=D.shape[1])
        expected, effects = X - D @ np.linalg.lstsq(D, X, rcond=None)[0], FixedEffects(codes, root)
        effects.remove(X)
        assert_allclose(X, expected, atol=1e-8)
        assert effects.rank == np.linalg.matrix_rank(D)

    @pytest.mark.parametrize("factors, rtol", [(["firm"], 1e-8), (["firm", "year"], 2e-3)])
    def test_robust_errors_are_hc2_with_indicators(self, panel, factors, rtol):
        terms = " + ".join([*COLUMNS, *(f"C({name})" for name in factors)])
        oracle = smf.wls(f"y ~ {terms}", panel, weights=panel.w).fit(cov_type="HC2")
        table = fit(panel, absorb=factors, sample_weight="w").summary()
        assert table.estimate.d == pytest.approx(oracle.params.d)
        assert table.std_error.d == pytest.approx(oracle.bse.d, rel=rtol)

    @pytest.mark.filterwarnings("ignore:.*singleton")
    def test_singletons_and_degrees_of_freedom_are_pyfixests(self, panel):
        # Once the lone firm is gone, the year 99 is alone too.
        panel.loc[[0, 1], ["firm", "year"]] = [[900, 99], [3, 99]]
        oracle = pyfixest.feols("y ~ d + age + z | firm + year", panel, "iid", fixef_rm="singleton")
        model = fit(panel, COLUMNS, "classical", absorb=["firm", "year"])
        found = model.summary()[["estimate", "std_error", "ci_low", "ci_high"]]
        assert_allclose(found, oracle.tidy().iloc[:, [0, 1, 4, 5]], rtol=1e-6)
        assert model.n_samples_ == 898 and any("2 singletons" in note for note in model.notes_)

    @pytest.mark.parametrize("cluster", ["firm", "year"])
    def test_effects_cost_freedom_only_if_not_nested_in_the_clusters(self, cluster):
        rng, rows = np.random.default_rng(2), np.arange(4000)
        data = pd.DataFrame(rng.normal(size=(4000, 4)), columns=["y", *COLUMNS])
        data = data.assign(firm=rows // 2, year=rng.integers(500, size=4000))
        oracle = pyfixest.feols("y ~ d + age + z | firm", data, {"CRV1": cluster})
        table = fit(data, absorb="firm", groups=cluster).summary()
        assert table.std_error.d == pytest.approx(oracle.se().d, rel=0.01)

    def test_effects_change_nothing_in_a_wide_fit_with_selection(self):
        rng, X, y = wide(180)
        labels = np.column_stack([np.arange(180) // 6, np.arange(180) % 6])
        shift = sum(5 * rng.normal(size=(30, 201))[codes] for codes in labels.T)
        plain = QIVRegressor().fit(X, y, absorb=labels)
        moved = QIVRegressor().fit(X + shift[:, 1:], y + shift[:, 0], absorb=labels[:, ::-1])
        assert {0, 5} <= set(plain.selected_)
        assert_frame_equal(moved.summary(), plain.summary(), rtol=1e-5)

    def test_an_absorbed_predictor_is_named(self, panel):
        X = panel[COLUMNS].assign(
            size=panel.firm**2, tenure=panel.firm + panel.year, twin=panel.z + panel.firm
        )
        labels = panel[["firm", "year"]]
        with pytest.warns(QIVWarning, match="No estimate for 'size'"):
            model = QIVRegressor(keep=["size", "d"]).fit(X, panel.y, absorb=labels)
        assert_allclose(model.coef_, fit(panel, absorb=["firm", "year"]).coef_)
        assert all(name in " ".join(model.notes_) for name in ("'tenure'", "'twin'"))
        with pytest.raises(ValueError, match="'tenure': the fixed effects absorb"):
            QIVRegressor(keep="tenure").fit(X, panel.y, absorb=labels)
        with pytest.raises(ValueError, match="absorb the response"):
            QIVRegressor(keep="d").fit(panel[COLUMNS], X["size"], absorb=labels)
        with pytest.raises(ValueError, match="900 singletons"):
            QIVRegressor(keep="d").fit(X, panel.y, absorb=np.arange(900))

    def test_labels_may_be_names_lists_or_arrays(self, panel):
        expected, X = fit(panel, absorb=["firm", "year"]).summary(), panel[COLUMNS]
        both = panel[[*COLUMNS, "firm", "year"]]
        for data, absorb in [
            (both, ["year", "firm"]),
            (both, panel[["firm", "year"]]),
            (X, [panel.firm.astype(str), panel.year.to_numpy()]),
            (X, panel[["firm", "year"]].assign(industry=panel.firm // 10).to_numpy().tolist()),
        ]:
            model = QIVRegressor(keep="d").fit(data, panel.y, absorb=absorb)
            assert_frame_equal(model.summary(), expected)

    def test_predictions_add_a_levels_effect_and_warn_of_a_new_level(self, panel):
        panel["y"] += 10 * (panel.firm % 5)
        old, new = panel[:700], panel[700:]
        model = pickle.loads(pickle.dumps(fit(old, absorb=["firm", "year"], sample_weight="w")))
        oracle = smf.wls("y ~ d + age + z + C(firm) + C(year)", old, weights=old.w).fit()
        known = model.predict(new)
        assert np.std(known - oracle.predict(new)) < 0.5
        assert_allclose(model.predict(new[COLUMNS], new[["firm", "year"]].to_numpy()), known)
        low, high = model.predict_interval(new).T
        assert new.y.between(low, high).mean() > 0.88 and (high - low).mean() < 12
        with pytest.warns(QIVWarning, match="'firm' in 200 rows.*average effect"):
            low, high = model.predict_interval(new.assign(firm=-1)).T
        assert new.y.between(low, high).mean() > 0.88 and (high - low).mean() > 30


class TestTwoWayClusters:
    def test_errors_are_pyfixests_but_for_the_small_sample_factor(self, panel):
        ssc = pyfixest.ssc(G_df="conventional")
        oracle = pyfixest.feols(
            "y ~ d + age + z", panel, {"CRV1": "firm+year"}, weights="w", ssc=ssc
        )
        model = fit(panel, COLUMNS, groups=["firm", "year"], sample_weight="w")
        assert_allclose(model.coef_, oracle.coef()[COLUMNS])
        assert_allclose(model.summary().std_error, oracle.se()[COLUMNS], rtol=0.06)
        other = fit(panel, COLUMNS, groups=["year", "firm"], sample_weight="w")
        assert_frame_equal(other.summary(), model.summary())

    @pytest.mark.parametrize("seed", range(4))
    def test_variance_is_the_largest_of_the_sum_and_its_one_way_parts(self, panel, seed):
        panel[["y", *COLUMNS]] = np.random.default_rng(seed).normal(size=(900, 4))
        panel["pair"] = 100 * panel.firm + panel.year
        a, b, both, found = (
            fit(panel, COLUMNS, groups=way).cov_params().to_numpy()
            for way in ("firm", "year", "pair", ["firm", "year"])
        )
        assert_allclose(found.diagonal(), np.max([a, b, a + b - both], axis=0).diagonal())
        assert np.linalg.eigvalsh(found).min() > 0

    def test_nested_clusters_are_the_coarser_ones(self, panel):
        panel["industry"] = panel.firm // 3
        nested = fit(panel, groups=["firm", "industry"])
        assert_frame_equal(nested.summary(), fit(panel, groups="industry").summary())

    def test_three_ways_are_refused(self, panel):
        with pytest.raises(ValueError, match="one or two columns, not 3"):
            fit(panel, groups=["firm", "year", "region"])


@pytest.mark.parametrize(
    "key, name, words",
    [
        ("sample_weight", "w", "sampling weights"),
        ("absorb", "firm", "fixed effects"),
        ("groups", ["firm", "year"], "two-way clusters"),
    ],
)
def test_the_papers_instruments_refuse_them(panel, key, name, words):
    with pytest.raises(ValueError, match=f"'exact' is the paper's.*{words}"):
        QIVRegressor(instrument="exact").fit(panel[COLUMNS], panel.y, **{key: panel[name]})


def test_with_many_columns_weights_remove_the_bias_of_an_informative_sample():
    weighted, unweighted = [], []
    for seed in range(10):
        data = draw(STRUCTURES["weights"], 400, seed, dense=False)
        weighted.append(QIVRegressor(keep=0).fit(data.X, data.y, **data.given).coef_[0])
        unweighted.append(QIVRegressor(keep=0).fit(data.X, data.y).coef_[0])
    assert np.mean(weighted) == pytest.approx(1, abs=0.08) and np.mean(unweighted) > 1.2


def test_with_many_columns_robust_errors_are_not_smoothed_towards_classical_ones():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(30):
        X = rng.normal(size=(300, 110))
        X, spread = X - X.mean(axis=0), np.abs(X[:, 0])
        found = fit_least_squares(
            prepare(X, spread * rng.normal(size=300)), Targets(np.array([0]), np.array([0]))
        )
        ratios.append(found.robust_covariance[0, 0] / np.sum((np.linalg.pinv(X)[0] * spread) ** 2))
    assert 0.86 < np.mean(ratios) < 1.1  # HC2 gives about 0.78


def test_the_shortcut_for_very_many_clusters_changes_next_to_nothing(panel, monkeypatch):
    data = pd.concat([panel.assign(firm=panel.firm + 60 * k) for k in range(40)], ignore_index=True)
    exact = fit(data, groups="firm", absorb="firm").summary()
    monkeypatch.setattr(vcov, "MANY_CLUSTERS", 0)
    quick = fit(data, groups="firm", absorb="firm").summary()
    assert 0 < abs(quick.std_error.d / exact.std_error.d - 1) < 1e-3

"""Choosing the working model: λ, σ, the threshold, screening and the other selectors."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression

from qiv import QIVRegressor, dantzig
from qiv.inputs.folds import assign_folds
from qiv.paper.selection.penalised import GRID
from qiv.selection import check_conditions, estimate_sigma, select, sure_screening

SIGNALS = [0, 7, 14, 21]
RULES = ["universal", "empirical", "proposition", "cv"]


def standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def sample(n=80, p=120, sigma=0.5, seed=0):
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((n, p + 1))
    X = standardised(noise[:, 1:] + 0.5 * noise[:, :-1])
    y = X[:, SIGNALS] @ [2, -1.5, 1, 0.8] + sigma * rng.standard_normal(n)
    return X, y - y.mean()


def residuals(values, columns):
    return values - columns @ np.linalg.lstsq(columns, values)[0]


@pytest.mark.parametrize("solver", ["path", "cvxpy"])
def test_a_given_lam_is_for_columns_of_unit_norm(solver):
    X, y = sample()
    chosen = select(X, y, lam=1.5, solver=solver)
    assert chosen.coef == pytest.approx(dantzig(X / 80**0.5, y, 1.5) / 80**0.5, abs=1e-7)
    assert np.array_equal(chosen.kept, np.flatnonzero(chosen.coef))
    assert (chosen.lam, chosen.sigma, chosen.notes) == (1.5, None, ())


def test_the_formulas_for_lam():
    X, y = sample()
    assert select(X, y, sigma=0.4).lam == pytest.approx(0.4 * np.sqrt(2 * np.log(120)))
    # The paper bounds Xᵀr / n, and the bound is reached.
    coef = select(X, y, lam="proposition", sigma=0.4).coef
    assert np.abs(X.T @ (y - X @ coef)).max() / 80 == pytest.approx(0.8 * np.sqrt(np.log(120) / 80))


def test_new_noise_exceeds_the_empirical_maximum_one_time_in_21():
    X, y = sample(30, 40)
    lams = np.array([select(X, y, lam="empirical", sigma=2, rng=seed).lam for seed in range(200)])
    noise = 2 * np.random.default_rng(999).standard_normal((5000, 30))
    maxima = np.abs(noise @ X).max(axis=1) / np.sqrt(30)
    assert (maxima > lams[:, None]).mean() == pytest.approx(1 / 21, abs=0.012)


@pytest.mark.parametrize("groups", [None, np.arange(60) // 4], ids=["rows", "clusters"])
@pytest.mark.parametrize("include", [[], [3, 7]], ids=["plain", "include"])
def test_cross_validation_against_a_literal_loop(groups, include):
    X, y = sample(60, 22, sigma=1.5)
    fixed, free = np.column_stack([np.ones(60), X[:, include]]), np.delete(X, include, axis=1)
    grid = GRID * np.abs(free.T @ residuals(y, fixed)).max() / np.sqrt(60)
    folds = assign_folds(X, residuals(y, fixed), 5, np.random.default_rng(0), groups)
    errors = np.zeros(len(grid))
    for fold in range(5):
        train, test = folds != fold, folds == fold
        left = residuals(free[train], fixed[train])
        for index, lam in enumerate(grid):
            rest = y - free @ dantzig(left, y[train], lam * np.sqrt(train.sum()))
            rest -= fixed @ np.linalg.lstsq(fixed[train], rest[train])[0]
            errors[index] += rest[test] @ rest[test]
    assert 0 < errors.argmin() < len(grid) - 1
    chosen = select(X, y, lam="cv", groups=groups, include=include)
    assert chosen.lam == pytest.approx(grid[errors.argmin()])


def test_cross_validation_survives_an_indicator_with_a_single_one():
    X, y = sample(40, 30)
    X[:, [1, 2]] = standardised(np.eye(40)[:, :2])
    assert {1, *SIGNALS} <= set(select(X, y, lam="cv", include=[1]).kept)


def test_sigma_is_that_of_least_squares_when_rows_abound():
    X, y = sample(100, 25)
    expected = np.sqrt(sm.OLS(y, sm.add_constant(X)).fit().scale)
    messy = np.column_stack([X * np.geomspace(1e-4, 1e5, 25) + 7, X[:, 0], np.ones(100)])
    assert estimate_sigma(messy, y + 3) == pytest.approx(expected)
    assert select(X, y).sigma == pytest.approx(expected)


def test_sigma_is_near_the_truth_when_columns_abound():
    draws = [sample(100, 300, seed=seed) for seed in range(20)]
    assert np.mean([estimate_sigma(X, y) for X, y in draws]) == pytest.approx(0.5, rel=0.06)
    rng = np.random.default_rng(99)
    unrelated = [estimate_sigma(X, rng.standard_normal(100)) for X, _ in draws]
    assert np.mean(unrelated) == pytest.approx(1, rel=0.06)


@pytest.mark.parametrize("p", [25, 300])
def test_a_perfect_fit_has_no_noise_and_keeps_its_columns(p):
    X, y = sample(100, p, sigma=0)
    chosen = select(X, y)
    assert (chosen.sigma, chosen.kept.tolist()) == (0, SIGNALS)


@pytest.mark.parametrize("lam", RULES)
def test_a_constant_response_selects_nothing(lam):
    assert not len(select(sample()[0], np.full(80, 0.1), lam=lam).kept)


def test_the_threshold_is_inclusive():
    X, y = sample()
    size = np.abs(select(X, y, lam=0.7).coef)
    assert np.count_nonzero(size) > 10
    weakest = size[SIGNALS].min()
    assert select(X, y, lam=0.7, threshold=weakest).kept.tolist() == SIGNALS
    assert len(select(X, y, lam=0.7, threshold=weakest * 1.001).kept) == 3


def test_screening_ranks_by_correlation():
    X, y = sample()
    order = np.argsort(-np.abs(np.corrcoef(X.T, y)[-1, :-1]))
    messy = np.column_stack([X * np.geomspace(1e-5, 1e4, 120) + 100, np.full(80, 0.1)])
    assert set(sure_screening(messy, y)) == set(order[: int(80 / np.log(80))])
    assert sure_screening(messy, y, 1000).tolist() == list(range(120))

    chosen = select(X, y, screen=10, lam=0.5)
    assert set(chosen.screened) == set(order[:10]) >= set(chosen.kept)
    assert chosen.coef[chosen.screened] == pytest.approx(
        dantzig(X[:, chosen.screened], y, 0.5 * np.sqrt(80))
    )


def test_columns_that_are_screened_out_still_correct_the_estimate():
    rng = np.random.default_rng(0)
    z, e, noise = rng.standard_normal((3, 400))
    u = -0.5 * z + np.sqrt(0.75) * e
    X = pd.DataFrame({"z": z, "u": u}).join(pd.DataFrame(rng.random((400, 500))).add_prefix("x"))
    model = QIVRegressor(screen=1).fit(X, 2 * z + u + 0.3 * noise)
    row = model.summary().loc["z"]
    assert model.selection_.screened.tolist() == [0]
    assert (row.estimate, row.refit) == pytest.approx((2, 1.5), abs=0.12)


def penalty_slope(selector, size, alpha):
    if selector == "scad":
        return np.clip((3.7 * alpha - size) / 2.7, 0, alpha)
    return np.maximum(alpha - size / 3, 0) if selector == "mcp" else np.full(len(size), alpha)


def assert_stationary(X, y, coef, slopes):
    pull, active = X.T @ (y - X @ coef) / len(y), coef != 0
    assert active.any()
    assert pull[active] == pytest.approx(
        (slopes * np.sign(coef))[active], abs=1e-3 * slopes.min() + 1e-6
    )
    assert (np.abs(pull) <= 1.001 * slopes)[~active].all()


@pytest.mark.parametrize("selector", ["lasso", "scad", "mcp"])
def test_penalised_selectors_meet_their_optimality_conditions(selector, monkeypatch):
    monkeypatch.setenv("NUMBA_OPT", "0")  # optimising skglm takes far longer than running it
    X, y = sample()
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    chosen = select(X, y, selector=selector)
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002
    assert set(SIGNALS) <= set(chosen.kept)
    slopes = penalty_slope(selector, np.abs(chosen.coef), chosen.lam / np.sqrt(80))
    assert_stationary(X, y, chosen.coef, slopes)


def test_the_adaptive_lasso_weighs_by_a_first_lasso():
    X, y = sample()
    pilot = select(X, y, selector="lasso", lam=0.5).coef
    coef, used = select(X, y, selector="adaptive-lasso", lam=1.0).coef, pilot != 0
    assert not coef[~used].any()
    assert_stationary(X[:, used], y, coef[used], 1 / (2 * 80 * np.abs(pilot[used])))


@pytest.mark.filterwarnings("error")
def test_the_lasso_converges_on_nearly_collinear_spectra():
    values = pd.read_csv(Path(__file__).parents[3] / "data" / "meats.csv").to_numpy()
    X, y = standardised(values[:, 1:]), values[:, 0] - values[:, 0].mean()
    coef = select(X, y, selector="lasso", lam=0.1).coef
    assert_stationary(X, y, coef, np.full(100, 0.1 / np.sqrt(len(y))))


def test_a_missing_skglm_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "skglm", None)
    with pytest.raises(ValueError, match="pip install skglm"):
        select(*sample(), selector="mcp")


def test_a_scikit_learn_selector_is_copied_and_seeded():
    X, y = sample()
    best = SelectKBest(f_regression, k=5)
    chosen = select(X, y, selector=best)
    assert not hasattr(best, "scores_")
    assert np.array_equal(chosen.kept, best.fit(X, y).get_support(indices=True))
    assert (chosen.selector, chosen.coef, chosen.lam) == ("SelectKBest", None, None)
    assert np.array_equal(select(X, y, selector=best, screen=20).kept, chosen.kept)

    forest = SelectFromModel(ExtraTreesRegressor(5))
    first, second = (select(X[rows], y[rows], selector=forest) for rows in np.s_[:, ::-1])
    assert np.array_equal(first.kept, second.kept)


@pytest.mark.parametrize("selector", ["dantzig", "lasso"])
def test_included_columns_are_partialled_out(selector):
    X, y = sample()
    chosen = select(X, y, include=[50, 7], lam=1.5, selector=selector)
    assert {50, *SIGNALS} <= set(chosen.kept)
    pull = X.T @ (y - X @ chosen.coef) / np.sqrt(80)
    assert pull[[7, 50]] == pytest.approx([0, 0], abs=1e-9)
    assert np.abs(pull).max() == pytest.approx(1.5, rel=1e-5)


def test_keep_and_include_in_the_estimator():
    X, y = sample()
    fixed = QIVRegressor(keep=[30, 0], include=[5]).fit(X, y)
    assert (fixed.selected_.tolist(), fixed.selection_) == ([30, 0, 5], None)
    assert {5, *SIGNALS} <= set(QIVRegressor(include=[5]).fit(X, y).selected_)


def test_the_kept_columns_can_always_be_refitted():
    X, y = sample(20, 60)
    chosen = select(X, y, lam=0)
    assert len(chosen.kept) == 14
    assert "20 rows cannot support more" in chosen.notes[0]

    X, y = sample()
    X[:, 1] = X[:, 0]
    chosen = select(X, y, selector=SelectKBest(f_regression, k=3))
    assert np.linalg.matrix_rank(X[:, chosen.kept]) == len(chosen.kept) == 2
    assert "linear combinations" in chosen.notes[0]


@pytest.mark.parametrize(
    "options",
    [{"lam": rule} for rule in RULES]
    + [{"selector": name} for name in ("lasso", "adaptive-lasso", "mcp")]
    + [{"screen": 30, "lam": "cv"}, {"threshold": 0.05}],
    ids=str,
)
def test_selection_ignores_units_signs_and_order(options):
    X, y = sample(50, 150, sigma=1)
    rng = np.random.default_rng(1)
    rows, columns = rng.permutation(50), rng.permutation(150)
    units = rng.choice([-1, 1], 150) * 10 ** rng.uniform(-4, 4, 150)
    changed = ((X + rng.normal(0, 100, 150)) * units)[rows][:, columns]
    first, second = select(X, y, **options), select(standardised(changed), y[rows] + 5, **options)
    assert len(first.kept) >= 3
    assert sorted(columns[second.kept]) == first.kept.tolist()
    assert second.lam == pytest.approx(first.lam)


@pytest.mark.parametrize("lam", RULES)
def test_selection_ignores_the_units_of_y(lam):
    X, y = sample(50, 60)
    assert np.array_equal(select(X, -1e-9 * y, lam=lam).kept, select(X, y, lam=lam).kept)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selector": "ridge"}, "selector must be one of"),
        ({"selector": ExtraTreesRegressor()}, "SelectFromModel"),
        ({"lam": "bic"}, "lam must be a number or one of"),
        ({"lam": -1}, "lam must be"),
        ({"sigma": np.inf}, "sigma must be"),
        ({"threshold": -0.1}, "threshold must be"),
        ({"screen": 0}, "screen must be"),
        ({"screen": 0.5}, "screen must be"),
        ({"solver": "glpk"}, "solver must be"),
        ({"solver": "glpk", "selector": "lasso"}, "solver must be"),
        ({"include": [120]}, "from 0 to 119"),
        ({"lam": "cv", "groups": np.zeros(80, int)}, "2 groups"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        select(*sample(), **options)


def test_columns_must_be_standardised():
    X, y = sample()
    assert len(select(X / X.std(axis=0, ddof=1), y).kept)
    X[:, 3] *= 2
    with pytest.raises(ValueError, match="Column 3 of X has mean square 4"):
        select(X, y)


def test_the_conditions_by_hand():
    # With q = 2 and σ = 1, a tail of 1 unit needs c4 > 8 + 3 + √(16 + 32).
    unit, need = np.sqrt(np.log(50) / 400), 11 + np.sqrt(48)
    beta = unit * np.r_[100, -2 * need * 1.001, 0.25, -0.75, np.zeros(46)]
    met = check_conditions(beta, [1, 0], 400, 1)
    assert (met.holds, met.failures) == (True, ())
    assert np.exp(400**met.c) == pytest.approx(50)
    assert (met.c1, met.c2, met.c3) == pytest.approx((0.5, 1, 2.002 * need))
    assert met.thresholds == pytest.approx((need * unit, 1.001 * need * unit))
    assert not check_conditions(beta, [0, 1], 400, 1, c1=0.49).holds
    beta[1] *= 0.998
    assert "must exceed" in check_conditions(beta, [0, 1], 400, 1).failures[0]


def test_a_heavy_tail_or_too_many_columns_fail_the_conditions():
    heavy = check_conditions([1, 0.1, 0.1], [0], 10**9, 0)
    assert not heavy.holds
    assert "must be below 0.167" in heavy.failures[-1]
    assert "log p must lie" in check_conditions(np.eye(1, 100)[0], [0], 4, 0).failures[0]


def test_selection_succeeds_where_the_conditions_hold():
    beta = np.r_[8, -8, np.full(98, 0.001)]
    conditions = check_conditions(beta, [0, 1], 200, 1, c1=0.4)
    assert conditions.holds
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = standardised(rng.standard_normal((200, 100)))
        y, tau = X @ beta + rng.standard_normal(200), np.mean(conditions.thresholds)
        assert select(X, y, lam="proposition", sigma=1, threshold=tau).kept.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beta": [1, np.nan]}, "beta"),
        ({"beta": [[1, 0]]}, "beta"),
        *[({"kept": kept}, "kept") for kept in ([], [3], [-1], [0.5], [True, False, False])],
        ({"n": 1}, "n must"),
        ({"sigma": -1}, "sigma"),
        ({"c1": 0}, "c1"),
    ],
)
def test_bad_arguments_of_the_conditions_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        check_conditions(**{"beta": [1, 0, 0], "kept": [0], "n": 50, "sigma": 1} | change)

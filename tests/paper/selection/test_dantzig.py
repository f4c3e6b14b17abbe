"""The Dantzig selector and its path, against the program written literally in cvxpy."""

import tracemalloc
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from qiv import QIVWarning, dantzig, dantzig_path
from qiv.paper.selection import path, solver
from qiv.paper.selection.program import Vertex, checked_program
from qiv.paper.selection.simplex import Basis, Breakdown
from qiv.selection import gauss_dantzig

DATA = Path(__file__).parents[3] / "data"
SHARES = (0, 1e-4, 0.02, 0.2, 0.6, 1, 1.5)

DESIGNS = {
    "normal": lambda rng, X: X,
    "binary": lambda rng, X: 1.0 * (X > 0.7),
    "signs": lambda rng, X: np.sign(X),
    "duplicate and zero": lambda rng, X: (
        X[:, rng.integers(0, X.shape[1] // 2, X.shape[1])] * rng.choice([-1, 0, 1, 2], X.shape[1])
    ),
    "averages": lambda rng, X: np.hstack([X, (X + np.roll(X, 1, axis=1)) / 2]),
    "low rank": lambda rng, X: X[:, :3] @ rng.standard_normal((3, X.shape[1])),
    "correlated": lambda rng, X: X[:, :1] + 0.1 * X,
    "odd scales": lambda rng, X: X * 10 ** rng.uniform(-2, 2, X.shape[1]),
    "steps": lambda rng, X: np.hstack([np.eye(len(X)), np.tri(len(X))]),
}


def problem(design, n, p, seed=0):
    """Whole-number coefficients and noise make ties wherever the design allows them."""
    rng = np.random.default_rng(seed)
    X = DESIGNS[design](rng, rng.standard_normal((n, p)))
    beta = rng.integers(-2, 3, X.shape[1]) * (rng.random(X.shape[1]) < 8 / p)
    return X, X @ beta + rng.integers(-1, 2, n)


def top(X, y):
    return np.abs(X.T @ y).max()


def optimal_value(X, y, lam):
    b = cp.Variable(X.shape[1])
    slack = X.T @ y - X.T @ X @ b
    program = cp.Problem(cp.Minimize(cp.norm1(b)), [slack <= lam, -lam <= slack])
    with np.errstate(invalid="ignore"):
        return program.solve(solver=cp.HIGHS, primal_feasibility_tolerance=1e-9)


def assert_optimal(X, y, lam, coef, value=None):
    assert top(X, y - X @ coef) <= lam + 1e-8 * top(X, y)
    value = optimal_value(X, y, lam) if value is None else value
    assert np.abs(coef).sum() == pytest.approx(value, rel=1e-6, abs=1e-10)


def breakdown(*args):
    raise Breakdown


@pytest.fixture
def unaided(monkeypatch):
    """Forbid the fallback, which would hide a fault of the simplex method."""
    monkeypatch.setattr(solver, "solve_lp", lambda *args: pytest.fail("fell back on cvxpy"))


@pytest.mark.parametrize("shape", [(30, 8), (15, 15), (12, 50)], ids=str)
@pytest.mark.parametrize("design", DESIGNS)
def test_solver_and_path_agree_with_cvxpy(design, shape, unaided):
    X, y = problem(design, *shape)
    whole = dantzig_path(X, y)
    for share in SHARES:
        lam = share * top(X, y)
        coef, value = dantzig(X, y, lam), optimal_value(X, y, lam)
        assert coef.any() == (share < 1)
        assert_optimal(X, y, lam, coef, value)
        assert_optimal(X, y, lam, whole.at(lam), value)


@pytest.mark.parametrize("design", DESIGNS)
def test_first_order_steps_do_not_change_the_optimum(design, unaided, monkeypatch):
    monkeypatch.setattr(solver, "FEW", 0)
    X, y = problem(design, 40, 150)
    lam = 0.02 * top(X, y)
    plain = np.abs(dantzig_path(X, y, lam).at(lam)).sum()
    assert_optimal(X, y, lam, dantzig(X, y, lam), plain)


def test_first_order_steps_save_pivots_when_the_support_is_large(monkeypatch):
    rng, pivots, pivot = np.random.default_rng(0), [], Basis._pivot
    X, y = rng.standard_normal((200, 1000)), rng.standard_normal(200)
    monkeypatch.setattr(Basis, "_pivot", lambda *args: pivots.append(pivot(*args)))
    refined, count = dantzig(X, y, 0.3 * top(X, y)), len(pivots)
    monkeypatch.setattr(solver, "CROWDED", 1)
    assert dantzig(X, y, 0.3 * top(X, y)) == pytest.approx(refined, abs=1e-9)
    assert count < (len(pivots) - count) / 2


@pytest.mark.parametrize("design", DESIGNS)
def test_working_sets_reach_the_optimum_of_the_path(design, unaided):
    """With many columns the two algorithms share no start and no pivots."""
    for seed in range(3):
        X, y = problem(design, 40, 600, seed)
        whole = dantzig_path(X, y, 0.005 * top(X, y))
        for lam in np.array([0.3, 0.05, 0.005]) * top(X, y):
            assert_optimal(X, y, lam, dantzig(X, y, lam), np.abs(whole.at(lam)).sum())


@pytest.mark.parametrize("shape", [(30, 8), (12, 50)], ids=str)
@pytest.mark.parametrize("design", ["normal", "duplicate and zero", "odd scales", "steps"])
@pytest.mark.filterwarnings("error")
def test_cvxpy_is_a_selectable_solver(design, shape):
    X, y = problem(design, *shape)
    for lam in np.array([0, 0.1, 2]) * top(X, y):
        assert_optimal(X, y, lam, dantzig(X, y, lam, solver="cvxpy"))


def test_orthonormal_columns_give_soft_thresholding():
    X = np.linalg.qr(np.random.default_rng(0).standard_normal((9, 6)))[0]
    z = np.array([3, -3, 3, 2, -0.5, 0])
    assert dantzig(X, X @ z, 1) == pytest.approx([2, -2, 2, 1, 0, 0])
    assert (dantzig(X, X @ z, 1)[4:] == 0).all()
    assert dantzig_path(X, X @ z).lambdas == pytest.approx([3, 2, 0.5, 0], abs=1e-12)


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-9, 1), (1e9, 1), (1, 1e-9), (1e-6, 1e12)])
def test_the_solution_follows_the_units(x_unit, y_unit, unaided):
    X, y = problem("normal", 30, 90)
    scaled = dantzig(X * x_unit, y * y_unit, 5 * x_unit * y_unit)
    assert scaled * x_unit / y_unit == pytest.approx(dantzig(X, y, 5), abs=1e-9)


def test_zero_lam_is_least_squares_whatever_the_units():
    X, y = problem("normal", 40, 6)
    units = np.geomspace(1e-5, 1e4, 6)
    assert dantzig(X * units, y, 0) * units == pytest.approx(np.linalg.lstsq(X, y)[0])


def test_one_solver_moves_up_and_down_in_lam(unaided):
    X, y = problem("binary", 25, 100)
    reused = solver.Solver(checked_program(X, y))
    for lam in np.array([0.3, 0.28, 0.01, 0.011, 0.5, 2, 0.1]) * top(X, y):
        assert_optimal(X, y, lam, reused.solve(lam))


@pytest.mark.parametrize("name", ["diabetes", "meats", "permeability_qsar"])
def test_real_data(name, unaided):
    values = pd.read_csv(DATA / f"{name}.csv").to_numpy()[:, :150]
    values = values - values.mean(axis=0)
    X, y = values[:, 1:], values[:, 0]
    for lam in np.array([0.1, 0.001]) * top(X, y):
        assert_optimal(X, y, lam, dantzig(X, y, lam))


def test_nearly_collinear_spectra_at_zero_lam():
    values = pd.read_csv(DATA / "meats.csv").to_numpy()
    X, y = values[:, 1:], values[:, 0]
    assert dantzig(X, y, 0) == pytest.approx(np.linalg.lstsq(X, y)[0], rel=1e-4)


def test_the_certificate_refuses_a_wrong_solution():
    program = checked_program(np.eye(2), [3, 0.5])
    first = np.array([0])

    def certified(coef, dual):
        vertex = Vertex(first, np.array([coef]), first, np.array([dual]))
        return program.certifies(vertex, program.slacks(vertex), 1.0)

    assert certified(2.0, 1.0)
    assert not certified(2.001, 1.0)  # feasible, with a gap
    assert not certified(1.8, 0.9)  # no gap, but b is infeasible
    assert not certified(2.2, 1.1)  # no gap, but u is infeasible


def test_an_uncertified_result_is_never_returned(monkeypatch):
    X, y = problem("normal", 15, 30)
    monkeypatch.setattr(Basis, "move", lambda *args: iter(()))
    assert_optimal(X, y, 1, dantzig(X, y, 1))


def test_the_path_finds_its_knots_after_a_breakdown(monkeypatch):
    X, y = problem("normal", 12, 20)
    expected = dantzig_path(X, y, 1)
    monkeypatch.setattr(Basis, "_pivot", breakdown)
    found = dantzig_path(X, y, 1)
    for lam in expected.lambdas:
        assert found.at(lam) == pytest.approx(expected.at(lam), abs=1e-5)


def test_a_path_that_cannot_go_on_says_where_it_ends(monkeypatch):
    def fail(*args, **options):
        raise cp.SolverError

    X, y = problem("normal", 12, 20)
    follow = path._follow
    monkeypatch.setattr(path, "_follow", lambda *args: follow(*args)[:3])
    monkeypatch.setattr(solver.Solver, "_descend", breakdown)
    monkeypatch.setattr(cp.Problem, "solve", fail)
    with pytest.warns(QIVWarning, match="The path ends at"):
        short = dantzig_path(X, y)
    assert len(short.lambdas) == 4
    with pytest.raises(ValueError, match="path ends at"):
        short.at(0)
    with pytest.raises(ValueError, match="could not be solved"):
        dantzig(X, y, 1)


def test_the_shape_of_a_path():
    X, y = problem("normal", 20, 40)
    whole = dantzig_path(X, y, 2)
    assert whole.lambdas[[0, -1]] == pytest.approx([top(X, y), 2])
    assert (np.diff(whole.lambdas) < 0).all()
    assert np.array_equal(whole.active, np.flatnonzero(whole.coefs.any(axis=0)))
    assert whole.coefs[-1] == pytest.approx(dantzig(X, y, 2))
    assert not dantzig_path(X, y, 1e9).coefs.any()


def test_trivial_problems():
    assert dantzig([[2]], [3], 2) == pytest.approx([1])
    assert dantzig([[1, 2, 0]], [4], 0) == pytest.approx([0, 2, 0])
    for X, y in [(np.zeros((3, 2)), np.ones(3)), (np.ones((3, 2)), np.zeros(3))]:
        assert not dantzig(X, y, 0).any()
        assert not dantzig_path(X, y).at(0).any()


def test_any_kind_of_array_is_taken_and_left_alone():
    X, y = problem("binary", 20, 30)
    X.flags.writeable = y.flags.writeable = False
    value = optimal_value(X, y, 1)
    strided = np.repeat(X, 2, axis=1)[:, ::2]
    kinds = [
        X.astype(bool),
        X.astype(np.float32),
        X.tolist(),
        pd.DataFrame(X),
        X.copy("F"),
        strided,
    ]
    for given in [X, *kinds]:
        assert_optimal(X, y, 1, dantzig(given, y[:, None], 1), value)


@pytest.mark.parametrize("shape", [(100, 20_000), (40_000, 50)], ids=str)
def test_a_large_matrix_is_not_copied(shape):
    X, y = problem("normal", *shape)
    tracemalloc.start()
    coef = dantzig(X, y, 0.5 * top(X, y))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert coef.any()
    assert peak < 1.1 * X.nbytes if shape[0] > shape[1] else peak < 0.5 * X.nbytes


@pytest.mark.parametrize("function", [dantzig, dantzig_path, gauss_dantzig])
@pytest.mark.parametrize(
    ("X", "y", "lam", "message"),
    [
        ([[1, 2], [3, np.nan]], [1, 2], 1, r"Column 1 of X .*row 1"),
        ([[np.inf, 2], [3, 4]], [1, 2], 1, r"Column 0 of X .*row 0"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 2), [1, 2], 1, "Column 1 of X"),
        (np.eye(2), [1, np.nan], 1, r"y has a missing .*row 1"),
        (np.eye(2), [1, 2, 3], 1, "each of X's 2 rows"),
        ([1, 2], [1, 2], 1, "must be a matrix"),
        (np.empty((2, 0)), [1, 2], 1, "must be a matrix"),
        ([["a"], ["b"]], [1, 2], 1, "real numbers"),
        (np.eye(2) * 1j, [1, 2], 1, "real numbers"),
        (sparse.eye(2), [1, 2], 1, "sparse"),
        *[(np.eye(2), [1, 2], lam, "at least 0") for lam in (-1, np.nan, "cv", None, True)],
    ],
)
def test_bad_input_is_named(function, X, y, lam, message):
    with pytest.raises(ValueError, match=message):
        function(X, y, lam)


def test_an_unknown_solver_is_named():
    with pytest.raises(ValueError, match="'path' or 'cvxpy', not 'glpk'"):
        dantzig(np.eye(2), [1, 2], 1, solver="glpk")


def test_gauss_dantzig_refits_what_passes_the_threshold():
    X, y = problem("normal", 40, 60)
    size = np.abs(dantzig(X, y, 12))
    for threshold in (0, np.median(size[size > 0]), 100):
        kept = (size > 0) & (size >= threshold)
        coef = gauss_dantzig(X, y, 12, threshold=threshold)
        assert np.array_equal(coef != 0, kept)
        assert X[:, kept].T @ (y - X @ coef) == pytest.approx(0, abs=1e-9)

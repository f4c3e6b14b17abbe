"""The Dantzig selector beside cvxpy, pyprimal and scikit-learn's lasso path."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
from sklearn.linear_model import lars_path

import qiv
from benchmarks.speed.measure import Row, problem, shape, timed
from qiv.core.linalg import Floats

Rival = Callable[[Floats, Floats, float], Floats]

# The relative difference in objective that still counts as agreement.
AGREE = 1e-6
# Draws of the 200 × 2000 problem for the lasso's path.
DRAWS = 8
# pyprimal allocates its whole path in advance.
MAX_KNOTS = 5000
ONE_THREAD = {cp.HIGHS: {"threads": 1}, cp.CLARABEL: {"max_threads": 1}}


def cvxpy_as_stated(X: Floats, y: Floats, lam: float, solver: str) -> Floats:
    """The program with its two norms, as a user would write it, but without forming XᵀX."""
    b, residual = cp.Variable(X.shape[1]), cp.Variable(len(y))
    constraints = [residual == y - X @ b, cp.norm_inf(X.T @ residual) <= lam]
    cp.Problem(cp.Minimize(cp.norm1(b)), constraints).solve(solver=solver, **ONE_THREAD[solver])
    return np.asarray(b.value)


def cvxpy_tuned(X: Floats, y: Floats, lam: float, solver: str) -> Floats:
    """The fastest form that we found: b split by sign, and the constraints as variable bounds."""
    plus, minus = (cp.Variable(X.shape[1], nonneg=True) for _ in range(2))
    residual, slack = cp.Variable(len(y)), cp.Variable(X.shape[1], bounds=[-lam, lam])
    constraints = [residual == y - X @ (plus - minus), X.T @ residual == slack]
    cp.Problem(cp.Minimize(cp.sum(plus + minus)), constraints).solve(
        solver=solver, **ONE_THREAD[solver]
    )
    return np.asarray((plus - minus).value)


def pyprimal(X: Floats, y: Floats, lam: float) -> Floats:
    """Its path stops at the first knot past λ, so the last segment is interpolated."""
    from pyprimal import dantzig_solver

    path = dantzig_solver(X, y, max_it=MAX_KNOTS, lambda_threshold=lam)
    return np.array([np.interp(lam, path.lambda_[::-1], row[::-1]) for row in path.beta])


def lars(X: Floats, y: Floats, lam: float) -> Floats:
    """The lasso at the same λ. Only the last knot is stored, which saves time."""
    options = {"method": "lasso", "max_iter": MAX_KNOTS, "return_path": False}
    return lars_path(X, y, alpha_min=lam / len(y), **options)[2]


def check_optimal(X: Floats, y: Floats, lam: float, coef: Floats) -> None:
    """Rebuild the dual vector from a solution alone, and check that its objective is the same."""
    slack, support = X.T @ (y - X @ coef), coef != 0
    tight = X[:, np.abs(slack) > lam * (1 - 1e-9)]
    dual = np.linalg.lstsq(X[:, support].T @ tight, np.sign(coef[support]))[0]
    image = tight @ dual
    bound = (y @ image - lam * np.abs(dual).sum()) / max(np.abs(image @ X).max(), 1)
    if np.abs(slack).max() > lam * (1 + AGREE) or bound < np.abs(coef).sum() * (1 - AGREE):
        raise RuntimeError(f"qiv's solution at {shape(*X.shape)} is not optimal.")


def compare(group: str, name: str, rival: Rival, draws: list[tuple[Floats, Floats, float]]) -> Row:
    """Time both sides on each draw, check the objectives, and report the mean times."""
    seconds, kept, gaps = [], [], []
    for X, y, lam in draws:
        ours, coef = timed(partial(qiv.dantzig, X, y, lam))
        with np.errstate(invalid="ignore"):  # cvxpy multiplies infinite bounds by zero
            theirs, other = timed(partial(rival, X, y, lam))
        check_optimal(X, y, lam, coef)
        gap = np.abs(other).sum() / np.abs(coef).sum() - 1
        # The lasso is feasible for the Dantzig program, so its norm can only be larger.
        if gap < -AGREE or (gap > AGREE and rival is not lars):
            raise RuntimeError(f"{name} and qiv differ by {gap:.1e} in objective.")
        seconds.append((ours, theirs))
        kept.append(np.count_nonzero(coef))
        gaps.append(max(abs(gap), 1e-15))
    agreement = "optimal by duality" if rival is lars else f"objectives within {max(gaps):.0e}"
    count = f"; mean of {len(draws)} draws" if len(draws) > 1 else ""
    note = f"{np.mean(kept):.0f} columns kept; {agreement}{count}"
    ours, theirs = np.mean(seconds, axis=0)
    return Row(group, shape(*X.shape), name, ours, theirs, note=note)


def hardened(X: Floats, y: Floats, lam: float) -> tuple[Floats, Floats, float]:
    """Lower λ in steps of a tenth until nearly n / 2 columns are kept."""
    while np.count_nonzero(qiv.dantzig(X, y, lam)) < 0.47 * len(y):
        lam *= 0.9
    return X, y, lam


def solver_rows() -> Iterator[Row]:
    """Compare with the other solvers of the same program."""
    draws = [problem(200, 2000, seed) for seed in range(5)]
    highs = partial(cvxpy_tuned, solver=cp.HIGHS)
    highs(*problem(10, 30))  # loads the solver
    # SCS and OSQP do not reach the required accuracy in this time, and SCIPY is HiGHS again.
    rivals: dict[str, Rival] = {
        "cvxpy, tuned, HiGHS": highs,
        "cvxpy, tuned, Clarabel": partial(cvxpy_tuned, solver=cp.CLARABEL),
        "cvxpy, as stated, HiGHS": partial(cvxpy_as_stated, solver=cp.HIGHS),
        "cvxpy, as stated, Clarabel": partial(cvxpy_as_stated, solver=cp.CLARABEL),
    }
    for name, rival in rivals.items():
        some = draws if rival is highs else draws[:1]  # the others are slow
        yield replace(compare("dantzig", name, rival, some), target=1 / 1000)
    try:
        yield replace(compare("dantzig", "pyprimal", pyprimal, draws[:1]), target=1 / 500)
    except (ImportError, OSError):
        note = "not measured: pyprimal does not load on this platform"
        yield Row("dantzig", shape(200, 2000), "pyprimal", np.nan, np.nan, note=note)


def lasso_rows() -> Iterator[Row]:
    """Compare with the lasso's path, on the usual and the hard problem at each size."""
    draws = [problem(200, 2000, seed) for seed in range(DRAWS)]
    yield compare("dantzig", "lars_path", lars, draws)
    hard = [hardened(*draw) for draw in draws]
    yield replace(compare("dantzig-hard", "lars_path", lars, hard), target=0.6)
    tight = [hardened(*problem(200, 2000, seed, rho=0.9)) for seed in range(2)]
    yield replace(compare("dantzig-hard", "lars_path", lars, tight), case="200 × 2000; AR(0.9)")
    for n, p in [(500, 20_000), (1000, 100_000)]:
        yield replace(compare("dantzig", "lars_path", lars, [problem(n, p)]), target=0.5)
    yield compare("dantzig-hard", "lars_path", lars, [hardened(*problem(500, 20_000))])

"""Settings and their draws, the coverage grid, and the paper's experiments."""

from dataclasses import replace

import numpy as np
import pytest

from qiv import dantzig
from qiv.simulation import Autoregressive, Blocks, Factors, Setting, coverage_grid
from qiv.simulation.paper import experiments

LAG = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))


@pytest.mark.parametrize(
    ("predictors", "covariance"),
    [
        (Autoregressive(-0.7), (-0.7) ** LAG),
        (Autoregressive(0), np.eye(4)),
        (Blocks(0.5), np.where(LAG == 0, 1, 0.5)),
        (Blocks(0.5, 3), [[1, 0.5, 0.5, 0], [0.5, 1, 0.5, 0], [0.5, 0.5, 1, 0], [0, 0, 0, 1]]),
        (Factors(np.full((4, 2), 0.5)), np.where(LAG == 0, 1.5, 0.5)),
    ],
)
def test_draws_follow_the_model(predictors, covariance):
    beta, mean = [1, -2, 0, 0.5], np.arange(4.0)
    setting = Setting(
        name="model",
        n=40_000,
        beta=beta,
        sigma=0.3,
        predictors=predictors,
        mean=mean,
        n_test=40_000,
    )
    np.testing.assert_allclose(setting.covariance(), covariance)
    draw = setting.draw()
    for X, y in ((draw.X, draw.y), (draw.X_test, draw.y_test)):
        np.testing.assert_allclose(np.cov(X.T), covariance, atol=0.04)
        np.testing.assert_allclose(X.mean(axis=0), mean, atol=0.03)
        assert np.std(y - X @ beta) == pytest.approx(0.3, rel=0.02)
    assert abs(np.corrcoef(draw.y, draw.y_test)[0, 1]) < 0.02


def test_a_draw_depends_on_seed_name_and_repetition_alone():
    setting = Setting(name="a", n=4, beta=[1, 2])
    X = setting.draw(3, seed=1).X
    assert (replace(setting, n_test=9, sigma=5, beta=[0, 0]).draw(3, seed=1).X == X).all()
    others = [setting.draw(4, seed=1), setting.draw(3, seed=2), setting.draw(1, seed=3)]
    others.append(replace(setting, name="b").draw(3, seed=1))
    assert not any(np.isin(other.X, X).any() for other in others)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beta": [1, np.nan]}, "finite numbers"),
        ({"beta": 1}, "vector"),
        ({"kept": (2,)}, "positions from 0 to 1"),
        ({"kept": (0, 0)}, "distinct"),
        ({"mean": np.zeros(3)}, "one number or 2"),
        ({"n": 0}, "at least 1"),
        ({"sigma": -1}, "sigma"),
        ({"predictors": Factors(np.ones((3, 1)))}, "loadings must have 2 rows"),
    ],
)
def test_bad_settings(change, message):
    with pytest.raises(ValueError, match=message):
        Setting(**{"name": "bad", "n": 5, "beta": [1, 2]} | change).draw()


@pytest.mark.parametrize("make", [lambda: Autoregressive(1), lambda: Blocks(-0.1)])
def test_bad_correlations(make):
    with pytest.raises(ValueError, match="rho must"):
        make()


def test_the_coverage_grid():
    grid = coverage_grid()
    assert len({(cell.labels["design"], cell.labels["tail"]) for cell in grid}) == 15
    for cell in grid:
        assert (cell.n, cell.p, cell.sigma, cell.kept) == (200, 500, 0.5, tuple(range(0, 97, 16)))
        assert cell.beta[list(cell.kept)].tolist() == [1, 0.4, 0.3, 0.5, 0.3, 0.3, 0.3]
    zero, paper, normal = (np.delete(cell.beta, cell.kept) for cell in grid[::5])
    assert not zero.any()
    assert paper.min() == 0
    assert paper.max() < 0.15
    assert np.mean(paper > 0) == pytest.approx(0.15 / 0.65, abs=0.06)
    assert normal.std() == pytest.approx(0.1, rel=0.1)


def test_the_experiments_have_the_papers_shape():
    shapes = {t: [(row.n, row.p) for row in experiments(t)] for t in range(1, 6)}
    small, wide = [(50, 100)], [(100, 1000)]
    assert shapes == {1: small * 15, 2: small * 15, 3: small * 8, 4: wide * 6, 5: small * 15}
    row = experiments(2)[5]
    assert row.name == "table2 type=II r2=0.98"
    assert (np.flatnonzero(row.mean != 2) + 1).tolist() == [1, 17, 33, 49, 65, 81, 97]
    assert row.covariance()[0, :3] == pytest.approx([1, -0.7, 0.49])
    assert np.count_nonzero(experiments(5)[0].beta) == 7
    assert experiments(3)[1].draw().kept.tolist() == [0, 1, 2, 3, 24]
    with pytest.raises(ValueError, match="table must be one of"):
        experiments(6)


@pytest.mark.parametrize(("table", "index"), [(1, 4), (2, 11), (5, 7)])
def test_sigma_gives_the_printed_r_squared(table, index):
    row = experiments(table)[index]
    y = replace(row, n=20_000, kept=(0,)).draw().y
    assert 1 - row.sigma**2 / y.var() == pytest.approx(row.labels["r2"], abs=0.025)


def test_another_tail_changes_nothing_else():
    first, second = (experiments(3, tail=tail)[0].draw() for tail in (0, 1))
    assert (first.X == second.X).all()
    assert (first.beta[:7] == second.beta[:7]).all()
    assert (first.beta[7:] != second.beta[7:]).any()
    np.testing.assert_allclose(first.y - first.X @ first.beta, second.y - second.X @ second.beta)


@pytest.mark.parametrize(("table", "size", "threshold"), [(3, 100, 0.15), (4, 21, 0.5)])
def test_reselection_matches_the_linear_program(table, size, threshold):
    row = experiments(table, reselect=True)[1]
    draw = row.draw()
    strength = np.abs(np.corrcoef(draw.y, draw.X.T)[0, 1:])
    screened = np.sort(np.argsort(-strength)[:size])
    X = draw.X[:, screened] / np.sqrt(np.mean(draw.X[:, screened] ** 2, axis=0))
    coef = dantzig(X, draw.y, row.lam * 0.2 * np.sqrt(row.n), solver="cvxpy")
    assert len(draw.kept) > 1
    assert draw.kept.tolist() == screened[np.abs(coef) > threshold].tolist()
    assert draw.kept.tolist() != row.draw(1).kept.tolist()


def test_a_selection_that_keeps_nothing_keeps_the_first_column_of_the_path():
    row = replace(experiments(5)[4], lam=1e6)
    for repetition in range(5):
        draw = row.draw(repetition)
        unit = draw.X / np.linalg.norm(draw.X, axis=0)
        first = dantzig(unit, draw.y, 0.999 * np.abs(draw.y @ unit).max())
        assert draw.kept.tolist() == np.flatnonzero(first).tolist()

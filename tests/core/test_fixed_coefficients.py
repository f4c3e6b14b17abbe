"""Bias and coverage when the coefficients are fixed, and so owe nothing to the model's prior.

In most designs d = c + e and y = d + 2c + ε, where the confounder c = Uφ has variance 1. The plain
refit is then 2, for a truth of 1.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from benchmarks import settings
from qiv import QIVRegressor, QIVWarning
from qiv.simulation import Autoregressive, Setting
from qiv.simulation.paper import experiments

DRAWS = 60


def chain(p, correlation):
    return linalg.toeplitz(correlation ** np.arange(p))


def blocks(p, correlation, size):
    return np.kron(np.eye(p // size), correlation + (1 - correlation) * np.eye(size))


def draws(n, correlations, effects):
    """Yield a generator, the columns U and the confounder."""
    root, effects = linalg.cholesky(correlations), np.resize(effects, len(correlations))
    for seed in range(DRAWS):
        rng = np.random.default_rng(seed)
        U = rng.normal(size=(n, len(root))) @ root
        yield rng, U, U @ effects / np.sqrt(effects @ correlations @ effects)


def check(rows, truth=1.0, bias=0.15, width=2.0):
    """Coverage must be compatible with 95%, from intervals that are centred and not too wide."""
    rows = pd.DataFrame(rows)
    covered = (rows.ci_low <= truth) & (truth <= rows.ci_high)
    assert covered.sum() >= stats.binom.ppf(0.005, len(rows), 0.95)
    assert abs(rows.estimate.mean() - truth) < bias
    assert np.median(rows.ci_high - rows.ci_low) < width


def first_row(X, y, keep=(0,), **given):
    return QIVRegressor(keep=list(keep)).fit(X, y, **given).summary().iloc[0]


DESIGNS = {
    "independent": (200, chain(300, 0.0), [1, -1, 1]),
    "one sign, wide": (200, chain(400, 0.7), [1]),
    "one sign, tall": (300, chain(200, 0.7), [1]),
    "contrasts, wide": (200, chain(400, 0.7), [1, -1]),
    "contrasts, tall": (300, chain(200, 0.7), [1, -1]),
    "one sign in blocks": (200, blocks(400, 0.5, 10), [1]),
    "decaying": (200, chain(300, 0.5), 1 / np.arange(1, 301)),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.filterwarnings("ignore:Barely identified")
def test_dense_confounding_is_removed(design):
    rows = []
    for rng, U, cause in draws(*DESIGNS[design]):
        d = cause + rng.normal(size=len(U))
        rows.append(first_row(np.c_[d, U], d + 2 * cause + rng.normal(size=len(U))))
    assert np.mean([row.refit for row in rows]) > 1.9
    check(rows)


@pytest.mark.parametrize("keep", [[0], [0, 1]])
def test_a_second_column_may_share_the_confounder(keep):
    rows = []
    for rng, U, cause in draws(*DESIGNS["independent"]):
        D = cause[:, None] + rng.normal(size=(200, 2))
        rows.append(first_row(np.c_[D, U], D[:, 0] + 2 * cause + rng.normal(size=200), keep))
    check(rows)


def test_a_member_of_a_block_is_parted_from_its_fellows_whose_effects_have_one_sign():
    """No few of the fellows stand in for the block's mean, which is what confounds."""
    rows = []
    for rng, U, _ in draws(150, blocks(300, 0.3, 30), [1]):
        y = U[:, 0] + 0.1 * U[:, 1:].sum(axis=1) + rng.normal(size=150)
        rows.append(first_row(U, y))
    check(rows, bias=0.1, width=0.9)


@pytest.mark.parametrize("clustered", [False, True])
def test_weights_give_the_weighted_coefficient_on_a_wide_design(clustered):
    """The effect is 2 in half of the rows and 0 in the rest, which weigh a quarter as much."""
    rows, heavy, groups = [], np.arange(200) < 100, np.arange(200) // 2
    for rng, U, _ in draws(200, chain(300, 0.0), [1]):
        d = U[:, 0] + rng.normal(size=200)
        y = (2 * heavy - 1) * (d - U[:, 0]) + d + U[:, 0] + rng.normal(size=200)
        given = {"sample_weight": 1 + 3 * heavy, "groups": groups if clustered else None}
        rows.append(first_row(np.c_[d, U], y, **given))
    check(rows, truth=1.6, width=1.0)


def test_an_unconfounded_predictor_pays_little_for_the_allowance():
    rows = []
    for rng, U, cause in draws(200, chain(300, 0.0), [1]):
        d = rng.normal(size=200)
        rows.append(first_row(np.c_[d, U], d + cause + rng.normal(size=200)))
    refit = np.median([row.refit_ci_high - row.refit_ci_low for row in rows])
    check(rows, bias=0.05, width=1.5 * refit)


def test_columns_that_the_dense_part_chose_as_controls_do_not_bias_the_estimate():
    rows = []
    for rng, U, cause in draws(150, chain(300, 0.7), np.random.default_rng(0).normal(size=300)):
        d = cause + rng.normal(size=150)
        rows.append(first_row(np.c_[d, U], d + cause + rng.normal(size=150)))
    assert np.mean([row.instruments.startswith("x") for row in rows]) > 0.5
    assert abs(np.mean([(row.estimate - 1) / row.std_error for row in rows])) < 0.35


@pytest.mark.filterwarnings("ignore::qiv.QIVWarning")
def test_selected_noise_does_not_bias_the_large_coefficients():
    errors = []
    for draw in map(replace(experiments(1)[0], kept=(0,), n_test=0).draw, range(40)):
        table = QIVRegressor().fit(draw.X, draw.y).summary()
        large = table.loc[table.index.intersection(["x0", "x1", "x3"])]
        truth = draw.beta[[int(name[1:]) for name in large.index]]
        errors += list((large.estimate - truth) / large.std_error)
    assert abs(np.mean(errors)) < 0.4 and np.std(errors) < 1.15


@pytest.mark.parametrize("kind", [Setting, settings.Heteroscedastic, settings.Clustered])
def test_intervals_cover_when_neighbours_have_large_effects(kind):
    kept, beta = np.array([3, 20, 40]), np.random.default_rng(0).normal(0, 0.02, 100)
    beta[kept], beta[kept - 1], beta[kept + 1] = (1, -0.5, 0.5), 0.25, 0.25
    setting = Setting(
        name="chain", n=150, beta=beta, kept=kept, sigma=0.5, predictors=Autoregressive(0.8)
    )
    ours, plain = [], []
    for draw in map(settings.vary(setting, kind, "neighbours").draw, range(DRAWS)):
        with warnings.catch_warnings(action="ignore", category=QIVWarning):
            table = QIVRegressor(keep=kept).fit(draw.X, draw.y, groups=draw.groups).summary()
        ours += list((table.ci_low <= beta[kept]) & (beta[kept] <= table.ci_high))
        plain += list((table.refit_ci_low <= beta[kept]) & (beta[kept] <= table.refit_ci_high))
    assert 0.91 < np.mean(ours) < 0.99 and np.mean(plain) < 0.2

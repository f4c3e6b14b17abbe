"""The sampler against exact enumeration, with every covariance matrix written out."""

from itertools import combinations

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special

from qiv.core.sample import prepare
from qiv.discovery import Candidates, find_groups, noise, posterior, sample_posterior
from qiv.discovery.model import LOG_SLAB_PRIOR, SIZE_SCALE, SLABS, build_model


def make_sample(n, p, seed=0, sizes=(0.9, 0.5), twin=0.3):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X[:, 1] = X[:, 0] + twin * X[:, 1]
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    return prepare(X, X[:, [0, 3]] @ sizes + rng.normal(0, 0.1, p) @ X.T + rng.normal(size=n))


def enumerate_models(sample, fixed):
    """Return each support's probability, and the mean and variance of β given each."""
    p = sample.X.shape[1]
    free = [j for j in range(p) if j not in fixed]
    model = build_model(sample, fixed, len(free))
    contrasts = linalg.null_space(np.column_stack([sample.constant, sample.X[:, fixed]]).T)
    X, y = contrasts.T @ sample.X[:, free], contrasts.T @ sample.y
    n, m = X.shape
    supports = [list(S) for k in range(min(m, n) + 1) for S in combinations(range(m), k)]
    inside = np.array([np.isin(np.arange(m), S) for S in supports])
    sizes = inside.sum(axis=1)
    log_size = special.betaln(1 + sizes, max(m / SIZE_SCALE, 1) + m - sizes)
    logs, firsts, seconds = [], [], []
    for t, log_prior in zip(model.ratios, model.log_ratio_prior, strict=True):
        typical = np.trace(X.T @ np.linalg.solve(np.eye(n) + t * X @ X.T, X)) / m
        for h, log_slab in zip(SLABS[:10], LOG_SLAB_PRIOR, strict=False):
            prior = t + inside * h / typical
            covariance = np.eye(n) + (X * prior[:, None]) @ X.T
            precision = np.linalg.inv(covariance)
            squares = precision @ y @ y
            fit = np.linalg.slogdet(covariance)[1] + n * np.log(squares)
            logs.append(log_prior + log_slab + log_size - fit / 2)
            firsts.append(prior * (precision @ y @ X))
            spread = prior - prior**2 * ((precision @ X) * X).sum(axis=1)
            seconds.append(firsts[-1] ** 2 + spread * squares[:, None] / (n - 2))
    weights = special.softmax(np.array(logs))
    moments = (np.einsum("gs,gsm->sm", weights, np.array(v)) for v in (firsts, seconds))
    return free, inside, weights.sum(axis=0), *moments


@pytest.fixture
def plain(monkeypatch):
    """One long round, and none of the guards, which are no part of the model."""
    monkeypatch.setattr(posterior, "ROUNDS", (600,))
    monkeypatch.setattr(
        noise, "robust_penalties", lambda *given: (np.zeros(len(given[3])), np.ones(len(given[3])))
    )


@pytest.mark.parametrize(("n", "p", "fixed"), [(24, 6, [2]), (6, 6, [])])
def test_the_draws_follow_the_exact_posterior(plain, n, p, fixed):
    sample, fixed = make_sample(n, p), np.array(fixed, dtype=int)
    free, inside, exact, first, second = enumerate_models(sample, fixed)
    found = sample_posterior(sample, fixed, winsorise=False)
    drawn = (found.supports[:, :, None] == free).any(axis=1)
    shares = (drawn[:, None] == inside).all(axis=2).mean(axis=0)
    assert 0.15 < (exact @ inside).max() < 0.99
    assert_allclose(found.probabilities[free], exact @ inside, atol=0.03)
    assert_allclose(shares, exact, atol=0.03)
    assert not found.probabilities[fixed].any()
    if n > p:
        given = inside[:, 0]
        mean, square = (v[given, 0].sum() / exact[given].sum() for v in (first, second))
        effects = found.effects[found.supports == 0]
        assert_allclose([effects.mean(), effects.std()], [mean, (square - mean**2) ** 0.5], 0.12)
        group = find_groups(found, Candidates(sample.X, sample.X[:, :0], sample.variables), 0.01)[0]
        members = np.isin(free, group.columns)
        assert group.probability == pytest.approx(exact @ inside[:, members].any(axis=1), abs=0.03)


def test_screening_changes_little(plain, monkeypatch):
    monkeypatch.setattr(posterior, "ROUNDS", (48,))
    sample = make_sample(100, 300, sizes=(0.8, 0.6))
    screened = sample_posterior(sample)
    monkeypatch.setattr(posterior, "LEAST", 300)
    whole = sample_posterior(sample)
    assert len(np.unique(whole.supports)) > len(np.unique(screened.supports))
    assert_allclose(screened.probabilities, whole.probabilities, atol=0.1)
    assert whole.probabilities[:4].sum() > 1.5 and screened.probabilities.min() > 0


def test_a_signal_that_shows_only_beside_another_is_found():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(150, 8 * posterior.LEAST))
    X[:, 900] = 0.7 * X[:, 5] + 0.7 * X[:, 900]
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = 2 * X[:, 5] + rng.normal(size=150)
    y -= X[:, 900] * (X[:, 900] @ y) / 150
    assert sample_posterior(prepare(X, y)).probabilities[[5, 900]].min() > 0.99


def test_the_number_of_signals_has_no_cap():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(400, 200))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    found = sample_posterior(prepare(X, X[:, :45].sum(axis=1) + rng.normal(size=400)))
    assert_array_equal(np.flatnonzero(found.probabilities > 0.9), np.arange(45))


def test_the_seed_alone_decides_the_draws(monkeypatch):
    monkeypatch.setattr(posterior, "ROUNDS", (posterior.LONG,))
    sample = make_sample(30, 6)
    first = sample_posterior(sample, seed=3)
    with parallel_config(backend="threading", n_jobs=2):
        assert_array_equal(sample_posterior(sample, seed=3).effects, first.effects)
    assert not np.array_equal(sample_posterior(sample, seed=4).supports, first.supports)


def test_leave_one_out_errors_are_those_of_refitting():
    sample = make_sample(20, 30)
    model = build_model(sample, np.array([], dtype=int), 30)
    X, y, t, g = sample.X, sample.y, model.ratios[1], model.slab_variance(1, 2)
    errors = noise.fit_pilot(model, model.rotate(X[:, [0, 3]]), 1, 2).errors(y)
    covariance = np.eye(20) + t * X @ X.T + g * X[:, [0, 3]] @ X[:, [0, 3]].T + 1e7
    for i in range(20):
        rest = np.arange(20) != i
        guess = covariance[i, rest] @ np.linalg.solve(covariance[rest][:, rest], y[rest])
        assert errors[i] == pytest.approx(y[i] - guess, abs=1e-4)

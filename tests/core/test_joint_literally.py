"""The joint model for one kept column, written out with n × n matrices.

The oracle imports nothing from qiv, and restates the priors. It covers independent columns none
of which stands out, so there is one shape and no selected control.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from qiv import QIVRegressor

GRID = np.r_[np.logspace(-2, 2, 33), np.logspace(2.5, 6, 8)]
EDGES = np.sqrt(GRID[1:] * GRID[:-1])
# The dense part's share of the variance is uniform.
PRIOR = np.diff(np.r_[0, EDGES / (1 + EDGES), 1])
HERMITE = {-(3**0.5): 1 / 6, 0.0: 4 / 6, 3**0.5: 1 / 6}


def gls(y, z, covariance):
    """Return θ, its variance over σ², the residual sum of squares and the restricted likelihood."""
    inverse = np.linalg.inv(covariance)
    information = z @ inverse @ z
    theta = z @ inverse @ y / information
    rss = (y - theta * z) @ inverse @ (y - theta * z)
    deviance = np.linalg.slogdet(covariance)[1] + np.log(information) + (len(y) - 1) * np.log(rss)
    return theta, 1 / information, rss, -deviance / 2


def normalised(log_weights):
    weights = np.exp(log_weights - np.max(log_weights))
    return weights / weights.sum()


def quantile(chances, level):
    return GRID[np.searchsorted(np.cumsum(chances), level)]


def treatment_nodes(z, K):
    """Return three BLUPs of z's dense part, each with its odds against there being none."""
    n, eye = len(z), np.eye(len(z))
    bayes_factors = np.array(
        [
            np.exp(-np.linalg.slogdet(eye + a * K)[1] / 2)
            * (z @ np.linalg.solve(eye + a * K, z) / (z @ z)) ** (-n / 2)
            for a in GRID
        ]
    )
    evidence = PRIOR @ bayes_factors
    spread = 16 * np.var(np.linalg.eigvalsh(np.linalg.inv(eye + K)))
    assert spread * (n - 1) > 20, "The oracle leaves out the fading of the prior odds."
    nodes = []
    for point, weight in HERMITE.items():
        a = quantile(PRIOR * bayes_factors / evidence, stats.norm.cdf(point))
        smoother = a * K @ np.linalg.inv(eye + a * K)
        noise = z @ (z - smoother @ z) / n
        V = smoother @ z / np.sqrt(noise * (np.trace(smoother) / n + a / 20))
        nodes.append((V, 4 / spread * evidence * weight))
    return nodes


def literal(z, U, y):
    """Return the estimate, its classical variance, and the chance that z has a dense part."""
    contrasts = linalg.null_space(np.ones((1, len(y))))
    z, U, y = contrasts.T @ z, contrasts.T @ stats.zscore(U), contrasts.T @ y
    n, eye = len(y), np.eye(len(y))
    K = U @ U.T * n / np.sum(U**2)
    nodes = treatment_nodes(z, K)

    def covariance(b, V, confounding):
        return eye + b * K + confounding * (1 + b) * np.outer(V, V)

    middle = nodes[1][0]
    chances = normalised(np.log(PRIOR) + [gls(y, z, covariance(b, middle, 2))[3] for b in GRID])
    b = quantile(chances, 0.5)
    noise = gls(y, z, covariance(b, middle, 2))[2] / (n - 1)

    models = [(covariance(b, middle, 0), 0.6 + 0.4 * chances[0] / PRIOR[0])]
    models += [(covariance(b, V, 2), odds) for V, odds in nodes]
    theta, unit_variance, rss, likelihood = np.array([gls(y, z, each) for each, _ in models]).T
    chances = normalised(likelihood + np.log([odds for _, odds in models]))
    estimate = chances @ theta
    between = chances @ (theta - estimate) ** 2 + 0.15**2 * chances @ (theta - theta[0]) ** 2
    variance = noise * (chances @ unit_variance + between / max(noise, rss[0] / (n - 1)))
    return estimate, variance, 1 - chances[0]


def unremarkable(rng, U, size):
    """Draw noise plus a dense part of this size, with no column that stands out for it."""
    while True:
        dense = U @ rng.choice([-1, 1], U.shape[1]) / np.sqrt(U.shape[1])
        z = size * dense + rng.normal(size=len(U))
        if np.abs(stats.zscore(z) @ stats.zscore(U)).max() < 2.9 * np.sqrt(len(U)):
            return z, dense


@pytest.mark.parametrize(
    ("dependence", "confounding", "seed"), [(0, 0, 0), (0, 1, 2), (1, 2, 3), (1.5, -2, 4)]
)
def test_the_estimate_and_its_variance_are_the_literal_posterior(dependence, confounding, seed):
    rng = np.random.default_rng(seed)
    U = rng.normal(size=(90, 130))
    z, dense = unremarkable(rng, U, dependence)
    y = z + confounding * dense + rng.normal(size=90)
    model = QIVRegressor(keep=[0], covariance="classical").fit(np.c_[z, U], y)
    row = model.summary().iloc[0]
    assert row.instruments in ("none needed", "ridge fit on all others")

    estimate, variance, dense_chance = literal(z, U, y)
    assert dense_chance > (0.9 if dependence else 0.01)
    assert_allclose([row.estimate, row.std_error**2], [estimate, variance], rtol=1e-6)
    reach = stats.t.ppf(0.975, 88) * np.sqrt(variance)
    assert_allclose([row.ci_low, row.ci_high], [estimate - reach, estimate + reach], atol=1e-6)

"""Decorrelated rows against the random-intercept model of statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from qiv.core.sample import prepare
from qiv.inputs.decorrelate import decorrelate


def draw(m, effect):
    """Even columns are constant within the unequal clusters. The first four columns matter."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(60), rng.integers(1, 8, 60))
    X = rng.normal(size=(len(groups), m))
    X[:, ::2] = rng.normal(size=(60, m // 2))[groups]
    noise = effect * rng.normal(size=60)[groups] + rng.normal(size=len(groups))
    return stats.zscore(X), X[:, :4] @ [3, 1, -2, 1] + noise, groups


@pytest.mark.parametrize("m", [4, 400], ids=["tall", "wide"])
def test_signals_between_clusters_do_not_pass_for_a_cluster_effect(m):
    X, y, groups = draw(m, effect=1.0)
    white = decorrelate(prepare(X, y, groups=groups))
    oracle = sm.MixedLM(y, sm.add_constant(X[:, :4]), groups).fit()
    ours = sm.OLS(white.y, white.X[:, :4] * white.scale[:4]).fit()
    assert_allclose(ours.params, oracle.fe_params[1:], atol=0.02)
    assert ours.scale == pytest.approx(oracle.scale, rel=0.1)
    assert_allclose(ours.bse, oracle.bse_fe[1:], rtol=0.1)


def test_an_exact_response_keeps_its_coefficients():
    X, _, groups = draw(10, effect=0.0)
    white = decorrelate(prepare(X, X[:, :2] @ [1, 2], groups=groups))
    assert_allclose(white.y, white.X[:, :2] @ (white.scale[:2] * [1, 2]), atol=1e-9)

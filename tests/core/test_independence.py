"""Dropping collinear columns, against the rank of each leading set."""

import numpy as np
import pytest

from qiv.core.linalg import independent


@pytest.mark.parametrize("seed", range(20))
def test_a_column_stays_when_it_raises_the_rank(seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(12, 8)) @ (rng.random((8, 15)) < 0.2)
    basis = np.linalg.qr(columns[:, :1] + 1)[0]
    ranks = [np.linalg.matrix_rank(np.hstack([basis, columns[:, :k]])) for k in range(16)]
    assert independent(columns, basis).tolist() == np.flatnonzero(np.diff(ranks)).tolist()

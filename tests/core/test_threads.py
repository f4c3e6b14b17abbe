from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from qiv import QIVRegressor
from qiv.core.threads import scipy_threads


def counts():
    return sorted(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_numpy_keeps_its_threads_and_a_long_call_gets_as_many():
    with threadpool_limits(2):
        before = counts()
        with scipy_threads():
            assert counts()[-1] == before[-1]
            with scipy_threads(many=True):
                assert counts() == before
        assert counts() == before


def test_a_users_limit_is_never_exceeded():
    with threadpool_limits(1), scipy_threads(many=True):
        assert set(counts()) == {1}


def test_fits_in_threads_and_failed_fits_leave_the_limits_as_they_were():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(40, 60)), rng.normal(size=40)
    with threadpool_limits(2):
        before = counts()
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda j: QIVRegressor(keep=[j]).fit(X, y).predict(X), range(6)))
        with pytest.raises(ZeroDivisionError), scipy_threads():
            _ = 1 / 0
        assert counts() == before

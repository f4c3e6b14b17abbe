"""The default on large data, beside the linear algebra that it cannot avoid."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.speed.measure import Row, problem, shape, side_by_side, timed
from qiv import QIVRegressor
from qiv.core.linalg import Floats

WIDE, MEDIUM = (1000, 100_000), (900, 10_000)

JOBS: dict[str, Callable[[Floats, Floats], Any]] = {
    "fit": lambda X, y: QIVRegressor().fit(X, y),
    "fit and predict": lambda X, y: QIVRegressor().fit(X, y).predict(X[:10]),
    "fit and discoveries": lambda X, y: QIVRegressor().fit(X, y).discoveries(),
}
TARGETS = {"fit and predict": 5, "fit and discoveries": 6}


def _load_libraries() -> None:
    for job in JOBS.values():
        job(*problem(100, 300)[:2])


def wide_rows() -> Iterator[Row]:
    """Time the fit with selection on very many columns."""
    _load_libraries()
    X, y, _ = problem(*WIDE)
    gram, seconds = side_by_side(lambda: X @ X.T, partial(JOBS["fit"], X, y))
    yield Row("fit", shape(*WIDE), "X @ X.T", seconds, gram, target=2.5)


def medium_rows() -> Iterator[Row]:
    """Time each job beside the one eigendecomposition that they share."""
    _load_libraries()
    X, y, _ = problem(*MEDIUM)
    calls = [partial(job, X, y) for job in JOBS.values()]
    reference, *times = side_by_side(lambda: np.linalg.eigh(X @ X.T), *calls, rounds=3)
    for name, seconds in zip(JOBS, times, strict=True):
        target = TARGETS.get(name)
        yield Row(name, shape(*MEDIUM), "eigh(X @ X.T)", seconds, reference, target=target)


def core_rows() -> Iterator[Row]:
    """Time each job by the wall clock, with two BLAS threads and with one."""
    _load_libraries()
    for size, names in [(MEDIUM, list(JOBS)), (WIDE, ["fit"])]:
        X, y, _ = problem(*size)
        for name in names:
            seconds = {1: np.inf, 2: np.inf}
            for threads in (1, 2, 1, 2):
                with threadpool_limits(threads):
                    once = timed(partial(JOBS[name], X, y), clock=time.perf_counter)[0]
                seconds[threads] = min(seconds[threads], once)
            yield Row(name, shape(*size), "one thread", seconds[2], seconds[1], note="wall clock")

"""The stored results in data/simulations are complete, and are what today's code gives."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.simulations import default_rows
from qiv.simulation import run
from qiv.simulation.paper import (
    ESTIMATORS,
    compare,
    conclusions,
    experiments,
    published,
    read_results,
)

STORE = Path(__file__).parents[3] / "data" / "simulations"
FIGURE = ["setting", "estimator", "metric"]
SETTINGS = {row.name: row for table in range(1, 6) for row in experiments(table)}
RESELECTED = {row.name: row for table in (3, 4) for row in experiments(table, reselect=True)}


def test_the_stored_results_are_complete():
    results = read_results(STORE)
    errors = results[results["metric"].isin(["pe", "pe_working"])]
    assert errors.groupby("setting").size().to_dict() == dict.fromkeys(SETTINGS | RESELECTED, 10)
    assert (errors["count"] + errors["failed"] == errors["repetitions"]).all()
    assert (errors["repetitions"] == 200)[errors["estimator"] != "blanket"].all()
    assert errors["failed"].sum() == 2 * len(pd.read_csv(STORE / "failures.csv"))
    derived = {"published": published(), "comparison": compare(results)}
    for name, fresh in (derived | {"conclusions": conclusions(results)}).items():
        stored = pd.read_csv(STORE / f"{name}.csv", dtype={"case": "Int64"})[fresh.columns]
        pd.testing.assert_frame_equal(stored, fresh, check_dtype=False, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "estimators"),
    [
        ("table3 rho=0.7 case=1", ["method1", "method2", "gauss-dantzig", "refit"]),
        ("table1 type=II r2=0.7", ["method2", "gauss-dantzig"]),
        ("table4 rho=0.9 case=2 reselected", ["refit"]),
        ("table5 type=III r2=0.3", ["refit"]),
    ],
)
def test_the_stored_results_are_fresh(name, estimators):
    study = run([(SETTINGS | RESELECTED)[name]], {key: ESTIMATORS[key] for key in estimators})
    fresh = study.summary().set_index(FIGURE)[["mean", "sd", "count", "failed"]]
    stored = read_results(STORE).set_index(FIGURE).loc[fresh.index, fresh.columns]
    stale = "Stale: run `python -m benchmarks.simulations`."
    np.testing.assert_allclose(fresh, stored, rtol=1e-3, err_msg=stale)


@pytest.mark.pinned
def test_the_defaults_stored_results_are_fresh():
    fresh = default_rows([SETTINGS["table3 rho=0.7 case=1"]]).set_index(FIGURE)["mean"]
    stored = read_results(STORE).set_index(FIGURE).loc[fresh.index, "mean"]
    stale = "Stale: run `python -m benchmarks.simulations --only default`."
    np.testing.assert_allclose(fresh, stored, rtol=1e-3, err_msg=stale)


def test_the_stored_tails_are_fresh():
    stored = pd.read_csv(STORE / "tails.csv").query("tail == 7").set_index(FIGURE)["mean"]
    estimators = {name: ESTIMATORS[name] for name in ("method1", "gauss-dantzig")}
    fresh = run(experiments(3, tail=7)[:1], estimators, 10).summary().set_index(FIGURE)["mean"]
    both = fresh.index.intersection(stored.index)
    assert len(both) == 4
    np.testing.assert_allclose(fresh[both], stored[both], rtol=1e-3)

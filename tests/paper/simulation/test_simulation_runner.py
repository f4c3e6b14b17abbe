"""The runner: its scores, its failures, its back ends and its checkpoints."""

import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_info, threadpool_limits

from qiv import QIVWarning
from qiv.paper.simulation import checkpoint
from qiv.simulation import Autoregressive, Estimate, Setting, run

SETTINGS = [
    Setting(
        name=f"rho {rho}",
        n=30,
        beta=[1.0, 0.5, 0.2],
        kept=(0, 1),
        predictors=Autoregressive(rho),
        n_test=5,
        labels={"rho": rho},
    )
    for rho in (0.0, 0.4, 0.8)
]


def portable_estimators():
    """Return closures, which travel by value to workers that cannot import this file."""

    def ridge(draw, penalty):
        Z = draw.X[:, draw.kept]
        coef = np.linalg.solve(Z.T @ Z + penalty * np.eye(2), Z.T @ draw.y)
        threads = max(pool["num_threads"] for pool in threadpool_info())
        return Estimate(
            coef,
            coef - 0.3,
            coef + 0.3,
            predictions=draw.X_test[:, draw.kept] @ coef,
            extra={"threads": threads, "seed": draw.random_state},
        )

    return {"plain": partial(ridge, penalty=0.0), "ridge": partial(ridge, penalty=3.0)}


ESTIMATORS = portable_estimators()


@pytest.fixture(scope="module")
def serial():
    return run(SETTINGS, ESTIMATORS, 12)


def assert_same(study, other):
    pd.testing.assert_frame_equal(study.values, other.values, check_exact=True)
    pd.testing.assert_frame_equal(study.summary(), other.summary(), check_exact=True)


def test_scores_by_hand():
    def fixed(draw):
        return Estimate(
            coef=[1.1, 0.5],
            ci_low=[0.5, 0.3],
            ci_high=[1.5, 0.7],
            kept=[0, 2],
            predictions=draw.y_test + 2,
            predictions_working=draw.y_test - 3,
            extra={"rejected": True},
        )

    means = run(SETTINGS[:1], {"fixed": fixed}, 2).summary().set_index("metric")["mean"]
    assert means.to_dict() == pytest.approx(
        {
            "mse": (0.1**2 + 0.3**2) / 2,
            "pe": 4,
            "pe_working": 9,
            "coverage": 0.5,
            "width": 0.7,
            "interval_score": 0.7 + 40 * 0.1 / 2,
            "rejected": 1,
        }
    )


def test_summary_matches_a_literal_loop(serial):
    errors = []
    for repetition in range(12):
        draw = SETTINGS[2].draw(repetition)
        errors.append(np.mean((np.linalg.lstsq(draw.X[:, :2], draw.y)[0] - [1, 0.5]) ** 2))
    table = serial.summary().set_index(["setting", "estimator", "metric"])
    row, sd = table.loc["rho 0.8", "plain", "mse"], np.std(errors, ddof=1)
    expected = [np.mean(errors), sd, sd / np.sqrt(12), 12, 0, 0, 0.8]
    assert row.tolist() == pytest.approx(expected)


def test_failures_and_warnings_are_counted():
    def fragile(draw):
        if draw.y[0] > 0:
            raise np.linalg.LinAlgError("singular")
        np.log(draw.y[:1])
        return Estimate([0.0, 0.0])

    estimators = {
        "fragile": fragile,
        "not finite": lambda draw: Estimate([np.nan, 0.0]),
        "wrong shape": lambda draw: Estimate([0.0]),
        "wrong type": lambda draw: [0.0, 0.0],
        "writes": lambda draw: draw.X.sort(),
    }
    positive = sum(SETTINGS[0].draw(repetition).y[0] > 0 for repetition in range(10))
    assert 0 < positive < 10
    with pytest.warns(QIVWarning, match=f"{40 + positive} of 50 fits failed"):
        study = run(SETTINGS[:1], estimators, 10)
    table = study.summary().set_index("estimator")
    assert table["failed"].tolist() == [positive, 10, 10, 10, 10]
    assert table["count"].tolist() == table["warned"].tolist() == [10 - positive, 0, 0, 0, 0]
    errors = study.failures.groupby("estimator")["error"].first()
    causes = ["LinAlgError: singular", "not finite", "shape (1,)", "not list", "read-only"]
    assert all(cause in errors[name] for name, cause in zip(estimators, causes, strict=True))


def test_a_failed_selection_fails_every_estimator():
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Broken(Setting):
        def working_model(self, rng, X, y):
            raise ValueError("no model")

    with pytest.warns(QIVWarning, match="6 of 6 fits failed.*no model"):
        table = run([Broken(name="broken", n=5, beta=[1])], ESTIMATORS, 3).summary()
    assert table["failed"].tolist() == [3, 3]
    assert table["mean"].isna().all()


def test_an_empty_working_model_still_predicts():
    empty = {"zero": lambda draw: Estimate([], [], [], predictions=np.zeros(5))}
    table = run([replace(SETTINGS[0], kept=())], empty, 3).summary()
    assert table[["metric", "count", "failed"]].to_numpy().tolist() == [["pe", 3, 0]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], ESTIMATORS), "at least one setting"),
        ((SETTINGS * 2, ESTIMATORS), "Two settings are named 'rho 0.0'"),
        ((SETTINGS, [print]), "map names to functions"),
        ((SETTINGS, {"ridge": Ridge()}), "map names to functions"),
        ((SETTINGS, ESTIMATORS, 0), "repetitions must be at least 1"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(ValueError, match=message):
        run(*arguments)


def test_results_do_not_depend_on_workers_threads_or_company(serial):
    assert_same(serial, run(SETTINGS, ESTIMATORS, 12, jobs=2))
    with threadpool_limits(2):
        assert_same(serial, run(SETTINGS, ESTIMATORS, 12))
    alone = run(SETTINGS[1:2], {"ridge": ESTIMATORS["ridge"]}, 5).values
    part = serial.values.query("setting == 'rho 0.4' and estimator == 'ridge' and repetition < 5")
    assert alone["value"].tolist() == part["value"].tolist()


def test_a_dask_cluster_gives_the_same_results(serial, monkeypatch):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=2, **local) as cluster:
        address = cluster.scheduler_address
        with monkeypatch.context() as patch, pytest.raises(ValueError, match="no workers"):
            patch.setattr("qiv.paper.simulation.runner.WORKER_TIMEOUT", 0.1)
            run(SETTINGS, ESTIMATORS, 12, scheduler=address)
        cluster.scale(1)
        assert_same(serial, run(SETTINGS, ESTIMATORS, 12, scheduler=address))
        with monkeypatch.context() as patch, pytest.raises(ValueError, match="same versions"):
            patch.setattr(checkpoint, "version", lambda name: "0")
            run(SETTINGS, ESTIMATORS, 12, scheduler=address)

        # When the scheduler is lost, Dask cancels the tasks.
        def cancelled(futures, loop):
            futures[0].cancel()
            return futures

        with monkeypatch.context() as patch, pytest.raises(ConnectionError, match="lost its"):
            patch.setattr(distributed, "as_completed", cancelled)
            run(SETTINGS, ESTIMATORS, 12, scheduler=address)


def test_a_dead_worker_is_reported():
    with pytest.raises(ChildProcessError, match="worker process died"):
        run(SETTINGS[:1], {"fatal": lambda draw: os._exit(1)}, 1, jobs=2)


KILLED = """
import os, signal, sys
from qiv.simulation import Setting, run
from test_simulation_runner import ESTIMATORS, SETTINGS

def draw_or_die(setting, repetition, seed, draw=Setting.draw):
    if setting.name == "rho 0.8" and repetition == 11:
        os.kill(os.getpid(), signal.SIGKILL)
    return draw(setting, repetition, seed)

for setting in SETTINGS:
    vars(setting)["draw"] = draw_or_die.__get__(setting)
run(SETTINGS, ESTIMATORS, 12, checkpoint=sys.argv[1])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_run_resumes_to_the_same_result(serial, tmp_path, capsys):
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=Path(__file__).parent)
    assert killed.returncode == -signal.SIGKILL
    finished = {path: path.stat().st_ino for path in tmp_path.iterdir()}
    assert len(finished) == 2
    assert_same(serial, run(SETTINGS, ESTIMATORS, 12, checkpoint=tmp_path, progress=True))
    assert finished == {path: path.stat().st_ino for path in finished}
    printed = capsys.readouterr()
    assert not printed.out
    assert "2 of 3 settings are stored" in printed.err
    assert "time left" in printed.err


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"repetitions": 3}, "repetitions was 2 and is now 3"),
        ({"settings": [replace(SETTINGS[0], sigma=2, beta=[1, 1, 1])]}, "differs in beta, sigma"),
        ({"settings": [replace(SETTINGS[0], predictors=Autoregressive(0.1))]}, "in predictors"),
        ({"estimators": {"plain": ESTIMATORS["plain"]}}, r"are now \['plain'\]"),
        ({"estimators": {**ESTIMATORS, "ridge": ESTIMATORS["plain"]}}, "'ridge' has changed"),
    ],
)
def test_another_study_is_refused_and_nothing_is_lost(change, reason, tmp_path):
    study = {"settings": SETTINGS[:1], "estimators": ESTIMATORS, "repetitions": 2}
    run(**study, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=reason):
        run(**study | change, checkpoint=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_another_library_version_is_refused(tmp_path, monkeypatch):
    run(SETTINGS[:1], ESTIMATORS, 2, checkpoint=tmp_path)
    monkeypatch.setattr(checkpoint, "version", lambda name: "99")
    with pytest.raises(ValueError, match=f"numpy was {np.__version__} and is now 99"):
        run(SETTINGS[:1], ESTIMATORS, 2, checkpoint=tmp_path)


def test_fingerprints_follow_code_closures_and_models():
    def closure(model):
        return lambda draw: model.fit(draw.X, draw.y)

    things = [closure(Ridge(1)), closure(Ridge(2)), lambda x: x + 1, lambda x: x + 2, np.sin, abs]
    things += [min, Path("a"), Path("b"), np.arange(3), np.arange(3)[:, None]]
    things += [lambda X: X[:, :5], lambda X: X[:, :50], slice(5), slice(50), 1j, 2j]
    things += [np.dtype("f4"), np.dtype("f8")]
    assert len({checkpoint.fingerprint(thing) for thing in things}) == len(things)
    assert checkpoint.fingerprint(closure(Ridge(1))) == checkpoint.fingerprint(things[0])


def test_a_stored_checkpoint_of_version_1_is_read(tmp_path):
    path = Path(shutil.copy(Path(__file__).parent / "stored" / "checkpoint-1.json", tmp_path))
    stored = checkpoint.read(path)
    assert stored["study"]["repetitions"] == 2
    scores = [value for record in stored["records"] for value in record["metrics"].values()]
    assert scores == pytest.approx(run(SETTINGS[:1], ESTIMATORS, 2).values["value"].tolist())

    path.write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        checkpoint.read(path)
    path.write_text("{")
    with pytest.raises(ValueError, match="not a readable checkpoint"):
        checkpoint.read(path)

"""The command, `compare` and the plots, for ratios and for instruments."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import qiv
from qiv.outputs.cli import main


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z, u, exposure = rng.normal(size=(4, 600))
    d = z + x + u + rng.normal(size=600)
    columns = {"d": d, "x": x, "z": z, "firm": rng.integers(20, size=600), "t": exposure}
    return pd.DataFrame({"y": rng.poisson(np.exp(0.2 * d + 0.2 * u + exposure)), **columns})


@pytest.fixture
def run(data, tmp_path):
    data.to_csv(path := tmp_path / "data.csv", index=False)

    def run(*more, status=0):
        more = [str(path) if each == "FILE" else str(each) for each in more]
        result = CliRunner().invoke(main, ["fit", str(path), "--no-curves", *more])
        assert result.exit_code == status, result.output
        return result

    return run


def test_rate_ratios(data, run, tmp_path):
    model = qiv.fit("y ~ d | firm", data, family="poisson", offset="t", curves=False)
    asked = ["-y", "y", "--keep", "d", "--absorb", "firm", "--family", "poisson", "--offset", "t"]
    assert run(*asked, "--plot", tmp_path / "a.png").stdout == f"{model}\n"
    table = pd.read_csv(io.StringIO(run(*asked, "--exponentiate", "--format", "csv").stdout))
    assert_allclose(table.estimate, np.exp(model.coef_))
    found = json.loads(run(*asked, "--test", "d", "--format", "json").stdout)
    assert found["family"] == "poisson" and found["bias_test"] is None and found["tests"]
    assert_allclose(found["summary"][0]["estimate"], model.coef_)
    means = pd.read_csv(io.StringIO(run(*asked, "--predict", "FILE", "--format", "csv").stdout))
    assert_allclose(means.prediction, model.predict(data))
    assert len(run(*asked, "--predict", "FILE").stdout.splitlines()) == 602
    assert (
        f"{np.exp(model.coef_[0]):.3f}"
        in run(*asked, "--exponentiate", "--format", "markdown").stdout
    )
    assert "log of ratio" in repr(qiv.compare([model]))
    assert "log of the ratio" in qiv.plots.plot_intervals(model).get_xlabel()


def test_instruments(data, run, tmp_path):
    model = qiv.fit("y ~ 1 | firm | d ~ z", data, curves=False)
    asked = "-y", "y", "--formula", "1 | d ~ z", "--absorb", "firm"
    assert run(*asked, "--plot", tmp_path / "a.png").stdout == f"{model}\n"
    found = json.loads(run(*asked, "--format", "json").stdout)
    assert_allclose(found["anderson_rubin_95"], model.anderson_rubin())
    assert found["instruments"] == ["z"]


def test_one_models_instrument_is_no_control_in_another(data, run):
    output = run("--formula", "y ~ d", "--formula", "y ~ 1 | d ~ z", "--format", "csv").stdout
    table = pd.read_csv(io.StringIO(output), index_col=0)
    plain = qiv.fit("y ~ d", data.drop(columns="z"), curves=False)
    assert float(table.loc["d", "(1)"]) == pytest.approx(plain.coef_[0], abs=0.006)
    assert table.loc["Instruments"].tolist() == ["none", "z"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-y y --keep d --offset t", "offset goes with"),
        ("-y y --keep d --exponentiate", "goes with --family"),
        ("-y y --family poisson", "Name those"),
        ("-y y --keep d --family logit", "0 and 1"),
        ("-y y --keep d --family poisson --sensitivity", "needs a linear model"),
        ("-y y --keep d --family poisson --fdr 0.1", "needs a linear model"),
        ("-y y --keep d --family poisson --average-effect", "needs a linear model"),
        ("--formula y~1|d~z --family poisson", "need a linear model"),
        ("--formula y~1|d~z --predict FILE", "predict"),
    ],
)
def test_refusals(run, arguments, message):
    assert message in " ".join(run(*arguments.split(), status=2).stderr.split())

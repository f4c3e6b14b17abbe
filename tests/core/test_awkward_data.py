"""Awkward data with options in combination: finite numbers, or a refusal in qiv's own words."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qiv

pytestmark = pytest.mark.filterwarnings("error", "ignore::qiv.QIVWarning")

COLUMNS = {
    "normal": lambda X, group: X,
    "binary": lambda X, group: 1.0 * (X > 0),
    "rare": lambda X, group: 1.0 * (X > 1.5),
    "copies": lambda X, group: X[:, np.arange(X.shape[1]) // 3],
    "sums": lambda X, group: np.c_[X, X[:, :2].sum(axis=1), X.sum(axis=1)],
    "low rank": lambda X, group: X[:, :4] @ X[np.arange(4) % len(X)][: X.shape[1]],
    "by cluster": lambda X, group: X[group],
    "controls by cluster": lambda X, group: np.c_[X[:, 0], X[group]],
    "constant controls": lambda X, group: np.c_[X[:, 0], 0 * X],
    "one row each": lambda X, group: np.c_[X[:, 0], np.eye(len(X))],
}
RESPONSES = {
    "noisy": lambda X, noise, group: 3 * X[:, 0] + noise,
    "perfect": lambda X, noise, group: 3 * X[:, 0] - X[:, -1],
    "perfect in all": lambda X, noise, group: X.sum(axis=1),
    "by cluster": lambda X, noise, group: noise[group],
    "binary": lambda X, noise, group: noise > np.median(noise),
}


def awkward(rng, columns, response):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n = pick(3, 5, 8, 20, 40)
    p, group = pick(1, 2, n // 2, n - 2, n - 1, n, 3 * n), np.arange(n) // pick(1, 2, 4, n // 2)
    X = COLUMNS[columns](rng.normal(size=(n, p)), group)
    y = RESPONSES[response](X, rng.normal(size=n), group)
    many = {"keep": range(min(X.shape[1], n - 2))}
    options = pick({"keep": [0]}, {"keep": [0], "instrument": "ols"}, many, {}, {"include": [0]})
    given = {
        "groups": pick(None, None, group, np.c_[group, np.arange(n) % 3]),
        "sample_weight": pick(None, None, rng.lognormal(0, 2, n)),
        "absorb": pick(None, None, None, group, np.arange(n) % 2),
        "noise_variance": pick(None, None, None, "estimate"),
    }
    X = pd.DataFrame(X).add_prefix("x")
    return options, X.assign(site=rng.choice(list("abc"), n)) if pick(0, 0, 1) else X, y, given


def check(model):
    table = model.summary()
    assert np.isfinite(table.select_dtypes("number").to_numpy()).all()
    assert (table.std_error > 0).all() and (table.ci_low <= table.ci_high).all()
    assert table.empty or 0 <= model.bias_test().pvalue <= 1
    assert "nan" not in " ".join(model.notes_ + model.warnings_).split()


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("columns", COLUMNS)
def test_there_is_a_number_or_a_plain_refusal(columns, response):
    rng, fitted = np.random.default_rng([*columns.encode(), *response.encode()]), 0
    for _ in range(25):
        options, X, y, given = awkward(rng, columns, response)
        try:
            model = qiv.QIVRegressor(**options).fit(X, y, **given)
        except ValueError:
            caught = pytest.ExceptionInfo.from_current()
            last = caught.traceback[-1]
            assert caught.type is ValueError and Path(qiv.__file__).parent in last.path.parents
            assert str(last.statement).lstrip().startswith("raise"), caught.value
        else:
            check(model)
            fitted += 1
    # A response that repeats a column is always refused.
    assert fitted or (columns in ("constant controls", "one row each") and "perfect" in response)


def test_columns_of_rank_four_are_not_searched_past_their_rank():
    for rng in map(np.random.default_rng, range(60)):
        X = rng.normal(size=(40, 4)) * [1, 1, 1, 1e-4] @ rng.normal(size=(4, 38))
        model = qiv.QIVRegressor(keep=[0]).fit(X, X[:, 0] + rng.normal(size=40))
        check(model)
        assert any(re.search("exact|Barely", text) for text in model.warnings_ + model.notes_)


def test_a_perfect_fit_on_indicators_of_single_rows_in_clusters():
    X = np.eye(40)[:, np.arange(41) % 40]
    for rng in map(np.random.default_rng, range(20)):
        X[:, 0] = rng.normal(size=40)
        y = X[:, 40] - 2 * X[:, 20]
        model = qiv.QIVRegressor(keep=[40]).fit(X, y, groups=np.arange(40) // 2)
        check(model)
        assert model.coef_ == pytest.approx([1], abs=1e-5)

"""Changes that must not matter, with and without weights, clusters and fixed effects."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qiv import QIVRegressor

# Some cases confound the clusters on purpose. Any other warning is a failure.
pytestmark = pytest.mark.filterwarnings("error", "ignore:The effect of:qiv.QIVWarning")

ROWS, FIRMS = 240, 60
COLUMNS = {"tall": 20, "between": 110, "wide": 300}
NUMBERS = ["estimate", "std_error", "ci_low", "ci_high", "p_value"]
OPTIONS = [
    [name for name in names if name]
    for names in product(["", "sample_weight"], ["", "groups"], ["", "absorb"])
]

each_shape = pytest.mark.parametrize("shape", COLUMNS)
each_option = pytest.mark.parametrize("options", OPTIONS, ids="+".join)
each_but_groups = pytest.mark.parametrize(
    "options", [each for each in OPTIONS if "groups" not in each], ids="+".join
)


@dataclass
class Panel:
    """Firms that stay four years. The columns x0 and x1 share a dense confounder with y."""

    X: pd.DataFrame
    y: np.ndarray
    firm: np.ndarray
    year: np.ndarray
    given: dict
    rng: np.random.Generator

    def fit(self, X=None, y=None, keep="x0", **changes):
        X, y = self.X if X is None else X, self.y if y is None else y
        return QIVRegressor(keep=keep).fit(X, y, **self.given | changes)


def make_panel(columns, options, confounding=1.0):
    rng, firm = np.random.default_rng(0), np.arange(ROWS) // 4
    year = rng.integers(5, size=FIRMS)[firm] + np.arange(ROWS) % 4
    weights, noise = rng.lognormal(0, 0.4, ROWS), rng.normal(size=(3, ROWS))
    X = rng.normal(size=(ROWS, columns))
    cause = confounding * X[:, 2:].sum(axis=1) / np.sqrt(columns)
    X[:, :2] = (cause + noise[:2]).T
    y = X[:, 0] + cause + 0.5 * rng.normal(size=FIRMS)[firm] + noise[2]
    given = {"sample_weight": weights, "groups": firm, "absorb": year}
    given = {name: given[name] for name in options}
    return Panel(pd.DataFrame(X).add_prefix("x"), y, firm, year, given, rng)


@each_shape
@each_option
def test_constants_of_absorbed_firms_change_nothing(shape, options):
    panel = make_panel(COLUMNS[shape], options)
    absorb = np.c_[panel.firm, panel.year] if "absorb" in options else panel.firm
    first, second = 10 * panel.rng.normal(size=(2, FIRMS))[:, panel.firm]
    moved = panel.fit(panel.X.assign(x0=panel.X.x0 + first), panel.y + second, absorb=absorb)
    assert_allclose(moved.summary()[NUMBERS], panel.fit(absorb=absorb).summary()[NUMBERS], 1e-5)


@each_shape
@each_but_groups
def test_the_warning_gives_the_estimate_with_the_clusters_absorbed(shape, options):
    panel = make_panel(COLUMNS[shape], [*options, "groups"], confounding=0)
    own = 2 * panel.rng.normal(size=FIRMS)[panel.firm]
    X = panel.X.assign(x0=panel.X.x0 + own)
    absorb = np.c_[panel.firm, panel.year] if "absorb" in options else panel.firm
    within = panel.fit(X, absorb=absorb).summary().iloc[0]
    for size in (3, -5):
        (said,) = panel.fit(X, panel.y + size * own).warnings_
        assert f"{within.estimate:.4g} (standard error {within.std_error:.2g})" in said


@each_shape
@each_but_groups
def test_a_two_way_error_is_about_as_large_as_each_one_way_error(shape, options):
    panel = make_panel(COLUMNS[shape], options, confounding=0)
    market = np.arange(ROWS) % 15
    shocks = panel.rng.normal(size=(2, 15))[:, market]
    X, y = panel.X.assign(x0=0.5 * panel.X.x0 + shocks[0]), panel.y + 2 * shocks[1]
    both, by_firm, by_market = (
        panel.fit(X, y, groups=groups).summary().std_error.x0
        for groups in (np.c_[panel.firm, market], panel.firm, market)
    )
    assert by_market > 1.4 * by_firm
    assert both > 0.8 * by_market


@each_shape
@each_option
def test_a_mix_of_the_kept_columns_changes_no_contrast(shape, options):
    panel, mix = make_panel(COLUMNS[shape], options), np.array([[1.0, 2.0], [1.0, -0.5]])
    X, keep = panel.X.copy(), ["x0", "x1"]
    X[keep] = X[keep].to_numpy() @ mix
    plain, mixed = panel.fit(keep=keep), panel.fit(X, keep=keep)
    assert_allclose(mix @ mixed.coef_, plain.coef_, atol=1e-6)
    # The small-sample correction of a robust error belongs to each coefficient.
    assert_allclose(mixed.linear_test(list(mix)).std_error, plain.summary().std_error, rtol=0.05)


@each_shape
@each_option
def test_the_reference_level_changes_no_contrast(shape, options):
    panel = make_panel(COLUMNS[shape], options)
    arm, found = pd.qcut(panel.X.x0, 3, labels=list("abc")), []
    for order, contrast in (("abc", {"x0=c": 1}), ("bca", {"x0=c": 1, "x0=a": -1})):
        model = panel.fit(panel.X.assign(x0=arm.cat.reorder_categories(list(order))))
        assert f"x0={order[0]}" not in model.kept_names_
        found.append(model.linear_test(contrast))
    assert_allclose(found[1].estimate, found[0].estimate, atol=1e-6)
    assert_allclose(found[1].std_error, found[0].std_error, rtol=0.05)


@each_shape
@pytest.mark.parametrize("options", OPTIONS[:4], ids="+".join)
@pytest.mark.parametrize(("spread", "rtol"), [(1e-9, 1e-4), (1e-3, 0.02)])
def test_nearly_equal_weights_give_nearly_the_unweighted_table(shape, options, spread, rtol):
    panel = make_panel(COLUMNS[shape], options)
    weights = 1 + spread * panel.rng.random(ROWS)
    plain, weighted = panel.fit().summary(), panel.fit(sample_weight=weights).summary()
    assert_allclose(weighted[NUMBERS[:4]], plain[NUMBERS[:4]], atol=rtol * plain.std_error.x0)
    assert_allclose(np.log(weighted.p_value), np.log(plain.p_value), rtol=rtol)


@each_option
def test_one_noise_column_moves_the_estimate_by_less_than_a_standard_error(options):
    """The counts run through the blend with least squares, and past as many columns as rows."""
    panel = make_panel(70, options)
    noise = pd.DataFrame(panel.rng.normal(size=(ROWS, 180))).add_prefix("noise")
    X = pd.concat([panel.X, noise], axis=1)
    for counts in (range(70, 148), range(229, 243)):
        rows = pd.concat([panel.fit(X.iloc[:, :count]).summary() for count in counts])
        steps = np.abs(np.diff(rows.estimate)) / rows.std_error[1:]
        assert steps.max() < 1
        assert np.abs(np.diff(np.log(rows.std_error))).max() < np.log(1.5)
        if counts.start == 70:
            assert "all other removed" in rows.instruments.iloc[0]
            assert "all other removed" not in rows.instruments.iloc[-1]


@each_shape
@each_option
def test_the_order_of_rows_and_columns_and_their_units_change_nothing(shape, options):
    panel = make_panel(COLUMNS[shape], options)
    rows, columns = panel.rng.permutation(ROWS), panel.rng.permutation(COLUMNS[shape])
    X = (5 - 100 * panel.X).iloc[rows, columns].reset_index(drop=True)
    given = {name: values[rows] for name, values in panel.given.items()}
    moved = panel.fit(X, 7 - 100 * panel.y[rows], **given)
    assert_allclose(moved.summary()[NUMBERS], panel.fit().summary()[NUMBERS], rtol=1e-5)

"""The forward search against one that refits every regression."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from qiv.core import search
from qiv.core.search import Rule, critical_r2, forward_search

SHAPES = pytest.mark.parametrize("shape", [(120, 15), (60, 150)], ids=["tall", "wide"])
LEVEL = 0.002


def draw(n, m, q=1):
    """Correlated columns, of which the first five matter, and two columns to hold fixed."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, m)) + 0.5 * rng.normal(size=(n, 1))
    effects = np.linspace(2, 1, 5)[:, None] * rng.choice([-1, 1], (5, q))
    held = np.linalg.qr(np.column_stack([np.ones(n), rng.normal(size=n)]))[0]
    return X, X[:, :5] @ effects + rng.normal(size=(n, q)), held


def find(X, targets, held, level=LEVEL, room=30, **options):
    return forward_search(X, targets, held, Rule(level, len(X) - held.shape[1], room, **options))


def literal(X, targets, held, barred=()):
    """Add the column on which the targets have the least p-value in an F test, while it is low."""
    members = []
    while True:
        given = np.hstack([held, X[:, members]])
        pvalues = np.ones(X.shape[1])
        for j in set(range(X.shape[1])) - {*members, *barred}:
            small, large = (
                np.linalg.lstsq(A, X[:, j])[1][0] for A in (given, np.hstack([given, targets]))
            )
            q, dof = targets.shape[1], len(X) - given.shape[1] - targets.shape[1]
            pvalues[j] = stats.f.sf((small - large) / q / (large / dof), q, dof)
        if pvalues.min() >= LEVEL:
            return members
        members.append(int(pvalues.argmin()))


@SHAPES
@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("barred", [(), (0, 3)], ids=["free", "barred"])
def test_the_path_is_that_of_literal_forward_selection(shape, q, barred):
    X, targets, held = draw(*shape, q)
    path = find(X, targets, held, barred=barred)
    assert path.members == literal(X, targets, held, barred)
    assert len(path.members) >= 2 and not path.exhausted and not path.aliases


@SHAPES
def test_a_short_list_misses_no_column_that_qualifies(shape, monkeypatch):
    monkeypatch.setattr(search, "SHORTLIST", 2)
    X, y, held = draw(*shape)
    members = find(X, y, held).members
    assert set(members) >= set(range(5))
    assert literal(X, y, np.hstack([held, X[:, members]]), members) == []


def test_the_critical_r2_is_that_of_the_f_test():
    rng = np.random.default_rng(0)
    fit = sm.OLS(rng.normal(size=30), sm.add_constant(rng.normal(size=(30, 3)))).fit()
    assert critical_r2(fit.f_pvalue, 3, 29) == pytest.approx(fit.rsquared)


@SHAPES
def test_only_the_span_of_the_targets_and_the_directions_of_the_columns_matter(shape):
    X, targets, held = draw(*shape, 2)
    scaled, mixed = X * np.geomspace(1e-3, 1e3, shape[1]), targets @ [[1, 5], [-2, 0.1]] + 7
    assert find(scaled, mixed, held).members == find(X, targets, held).members != []


def test_copies_zeros_and_held_columns_add_nothing():
    X, y, held = draw(120, 15)
    wider = np.hstack([X, X[:, :5], np.zeros((120, 1)), held])
    assert find(wider, y, held).members == find(X, y, held).members != []


def test_a_search_says_whether_it_ran_out_of_room():
    X, y, held = draw(120, 15)
    members = find(X, y, held).members
    for room in (0, 2, len(members)):
        path = find(X, y, held, room=room)
        assert path.members == members[:room]
        assert path.exhausted == (room < len(members))


def test_a_column_that_is_the_target_is_passed_over_unless_it_may_be_exact():
    X, y, held = draw(120, 15)
    wider = np.hstack([X, 3 * y])
    path = find(wider, y, held)
    assert (path.members, path.aliases) == (find(X, y, held).members, [15])
    assert find(wider, y, held, exact=True).members == [15]


def test_a_column_whose_r2_is_inflated_by_chance_needs_more():
    X, y, held = draw(120, 15)
    inflation = np.where(np.arange(15) == 0, 100.0, 1)
    assert 0 in find(X, y, held).members
    assert find(X, y, held, inflation=inflation).members == literal(X, y, held, [0])

"""Random choices about rows that do not depend on how the data were laid out."""

import numpy as np

from qiv.core.linalg import Floats, Positions

# Keys that are equal in exact arithmetic must stay equal after a change of units.
KEY_DECIMALS = 7


def row_ranks(X: Floats, y: Floats) -> Positions:
    """Rank the rows by keys that ignore the order of rows and the order and sign of columns.

    `X` (n, p) is standardised. Giving row i the `ranks[i]`-th random draw makes a seeded
    procedure give the same result on shuffled data.
    """
    centred = y - y.mean()
    keys = np.abs([X @ (centred @ X), np.einsum("ij,ij->i", X, X), centred])
    largest = keys.max(axis=1, keepdims=True)
    order = np.lexsort((keys / np.where(largest > 0, largest, 1)).round(KEY_DECIMALS))
    return np.argsort(order)


def assign_folds(
    X: Floats, y: Floats, folds: int, rng: np.random.Generator, groups: Positions | None = None
) -> Positions:
    """Give each row a fold number below `folds`. The rows of one group share a fold."""
    ranks = row_ranks(X, y)
    if groups is not None:
        first = np.full(groups.max() + 1, len(y))
        np.minimum.at(first, groups, ranks)
        ranks = np.argsort(np.argsort(first))[groups]
    return rng.permutation(int(ranks.max()) + 1)[ranks] % folds

"""Forward selection: add the column that explains most of some targets, while it stands out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from qiv.common.arrays import Floats, Positions
from qiv.linear.independence import SPANNED

# So many of the best columns are searched in memory between two passes over X.
SHORTLIST = 256
# A column that leaves less than this share of a target explains it exactly.
EXACT = 1e-7


@dataclass
class Path:
    """The columns that a search added, in order.

    `aliases` would have explained a combination of the targets exactly, and were passed over.
    `exhausted` says that the search ran out of room while columns still qualified.
    """

    members: list[int] = field(default_factory=list)
    aliases: list[int] = field(default_factory=list)
    exhausted: bool = False


def residualise(A: Floats, basis: Floats) -> Floats:
    """Return what the orthonormal `basis` leaves of the columns of A."""
    return A - basis @ (basis.T @ A)


def orthonormal(A: Floats, basis: Floats) -> Floats:
    """Return an orthonormal basis of what `basis` leaves of the independent columns A."""
    return np.linalg.qr(residualise(residualise(A, basis), basis))[0]


def critical_r2(level: float, q: int, dof: float) -> float:
    """The R² on q targets that an unrelated column exceeds with probability `level`."""
    return float(special.betainccinv(q / 2, max(dof - q, 1) / 2, level))


def forward_search(
    X: Floats,
    targets: Floats,
    held: Floats,
    level: float,
    dof: float,
    room: int,
    barred: Sequence[int] = (),
    exact: bool = False,
    inflation: Floats | float = 1.0,
) -> Path:
    """Add columns of X one at a time, by their partial R² on the `targets` (Pillai's trace).

    That depends only on the targets' span, so any invertible mix of them gives the same path.

    Parameters
    ----------
    X : (n, m)
    targets : (n, q)
    held : (n, k)
        Orthonormal columns that are held fixed throughout.
    level : float
        A column qualifies if its p-value is below this.
    dof : float
        The independent observations that `held` leaves.
    room : int
        The most columns to add.
    barred : sequence of int
        Columns that may not be added.
    exact : bool
        Whether a column may explain a target exactly, which ends the search.
    inflation : (m,) or float
        How many times the usual R² each column gets by chance, as it does in clustered rows.
    """
    path, q = Path(), targets.shape[1]
    squares = np.einsum("ij,ij->j", X, X)
    floor = SPANNED * squares
    floor[list(barred)] = np.inf
    inflation = np.broadcast_to(inflation, len(floor))
    left, added = squares.copy(), held
    while True:
        left -= _squared_overlaps(added, X)
        r2 = _partial_r2(_squared_overlaps(orthonormal(targets, held), X), left, floor) / inflation
        if r2.max() <= critical_r2(level, q, dof - len(path.members)):
            return path
        listed = _best(r2, SHORTLIST)
        columns, start = residualise(X[:, listed], held), held.shape[1]
        while True:
            explained = _squared_overlaps(orthonormal(targets, held), columns)
            r2 = _partial_r2(explained, np.einsum("ij,ij->j", columns, columns), floor[listed])
            best = int((r2 / inflation[listed]).round(10).argmax())
            if r2[best] / inflation[listed[best]] <= critical_r2(level, q, dof - len(path.members)):
                break
            if r2[best] > 1 - EXACT and not exact:
                path.aliases.append(int(listed[best]))
                floor[listed[best]] = np.inf
                continue
            path.exhausted = len(path.members) >= room
            if not path.exhausted:
                path.members.append(int(listed[best]))
            if path.exhausted or r2[best] > 1 - EXACT:
                return path
            direction = orthonormal(columns[:, [best]], held)
            held, columns = np.hstack([held, direction]), residualise(columns, direction)
        added = held[:, start:]
        if not added.size and not np.isin(listed, path.aliases).any():
            return path


def _squared_overlaps(basis: Floats, X: Floats) -> Floats:
    overlaps = basis.T @ X
    return np.einsum("ij,ij->j", overlaps, overlaps)


def _partial_r2(explained: Floats, left: Floats, floor: Floats) -> Floats:
    """A column of which no more than its `floor` is left adds nothing."""
    return explained / np.where(left > floor, left, np.inf)


def _best(scores: Floats, count: int) -> Positions:
    """The positions of the highest scores, from the highest down."""
    near = (
        np.argpartition(-scores, count)[:count] if len(scores) > count else np.arange(len(scores))
    )
    near = np.sort(near[scores[near] > 0])
    return near[np.argsort(-scores[near].round(10), stable=True)]

"""A closer start for the simplex method when the support is large, from first-order steps.

With many columns in the support, the lasso is hundreds of pivots from the Dantzig selector. Steps
of the primal-dual hybrid gradient method (Chambolle and Pock), with reflection and Halpern's
anchor, cover most of that way at a small part of the cost. As in `start`, nothing needs to be
exact, and all columns have unit norm.

With about n/2 of AR(0.5) columns kept, the steps save two fifths to three quarters of the pivots.
That makes a solution 1.3 times as fast at 200 × 2000, 1.2 times at 500 × 20,000 and twice at
1000 × 5000. With a small support, or with AR(0.9) columns, they gain nothing.
"""

import numpy as np

from qiv.core.linalg import Floats, Positions
from qiv.paper.selection.start import Start

# Steps between restarts, at each of which the anchor moves to the last point.
ROUNDS = (30, 40, 50)
# Only the columns in use limit the step, so it is set by their largest eigenvalue, times this.
CAUTION = 1.2
POWER_STEPS = 6
# The primal's step over the dual's, each relative to its vector's length. The lasso leaves the
# primal much nearer to its optimum.
BALANCE = 0.25
# The starting dual is a ridge solution: the plain one has wrong signs.
RIDGE = 0.3


def refined_basis(
    gram: Floats,
    correlations: Floats,
    bounds: tuple[Floats, Floats],
    support: Positions,
    coef: Floats,
) -> Start | None:
    """From the lasso, return members, signs and nearby bounds for which they are a basis.

    Returns None if the steps did not come near a solution.
    """
    b, u = _iterate(gram, correlations, bounds, support, coef)
    k = min(np.count_nonzero(b), np.count_nonzero(u))
    support, tight = np.argsort(-np.abs(b))[:k], np.argsort(-np.abs(u))[:k]
    signs, block = (np.sign(b[support]), np.sign(u[tight])), gram[tight][:, support]
    # The bounds are whatever makes these two vectors tight.
    primal, dual = bounds[0].copy(), bounds[1].copy()
    primal[tight] = signs[1] * (correlations[tight] - block @ b[support])
    dual[support] = signs[0] * (u[tight] @ block)
    near = np.abs(np.concatenate([primal / bounds[0], dual / bounds[1]]) - 1) < 0.5
    return ((support, tight), signs, (primal, dual)) if k and near.all() else None


def _iterate(
    gram: Floats,
    correlations: Floats,
    bounds: tuple[Floats, Floats],
    support: Positions,
    coef: Floats,
) -> tuple[Floats, Floats]:
    """Seek the saddle point of ‖b‖₁ + uᵀ(c − Gb) − λ‖u‖₁, in single precision."""
    block, signs = gram[support][:, support], np.sign(coef)
    dual = np.linalg.solve(block + RIDGE * np.eye(len(support)), signs * bounds[1][support])
    dual *= dual * signs > 0
    direction = signs
    for _ in range(POWER_STEPS):
        direction = block @ direction / np.linalg.norm(direction)
    step = 1 / (CAUTION * np.linalg.norm(direction))

    # In these units both vectors take the same step.
    units = np.array([np.linalg.norm(coef) * BALANCE, np.linalg.norm(dual)])
    G = gram.astype(np.float32)
    G *= step
    c, u_cut, b_cut = (
        (values * (step / unit)).astype(np.float32)
        for values, unit in zip((correlations, *bounds), units[[0, 0, 1]], strict=True)
    )
    u_floor, b_floor = -u_cut, -b_cut
    point, stepped, mirror = np.zeros((3, 2, len(G)), np.float32)
    stepped[:, support] = coef / units[0], dual / units[1]
    (b, u), (new_b, new_u), (far_b, far_u) = point, stepped, mirror
    for length in ROUNDS:
        anchor = stepped.copy()
        point[:] = anchor
        for count in range(1, length + 1):
            moved = G.dot(u) + b
            np.subtract(moved, np.minimum(np.maximum(moved, b_floor), b_cut), new_b)
            np.subtract(new_b + new_b, b, far_b)
            moved = c + u - G.dot(far_b)
            np.subtract(moved, np.minimum(np.maximum(moved, u_floor), u_cut), new_u)
            np.subtract(new_u + new_u, u, far_u)
            mirror -= anchor
            mirror *= count / (count + 1)
            np.add(mirror, anchor, point)
    return new_b * units[0], new_u * units[1]

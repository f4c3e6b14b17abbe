"""A starting basis for the simplex method, from the lasso.

The lasso at λ satisfies the Dantzig constraints, with equality on its support. It is often the
Dantzig solution itself, or a few pivots from it, and an active-set method finds it by adding many
columns at a time. Nothing here needs to be exact: a poor start only costs pivots.

All columns have unit norm. A signed support is a pair of positions and signs.
"""

import numpy as np
from scipy.linalg.blas import dtrsv

from qiv.core.linalg import Floats, Positions

# Columns that a step may add, unless the support is already larger.
STEP = 48
# The search normally ends within ten steps.
MAX_STEPS = 20
# A column is refused if less than this share of its norm lies outside the span of earlier ones.
SMALLEST_PIVOT = 1e-3
# Added to the diagonal, so that a factorisation shows dependent columns instead of failing.
JITTER = 1e-12
# The starting dual is a ridge solution, with this share of the coherence as its penalty and no
# entry below this share of the largest. The plain solution has wrong signs, and costs more pivots.
RIDGE, SMALLEST_DUAL = 0.2, 0.01

# The members, signs and bounds of a basis, each for the primal and the dual.
Start = tuple[tuple[Positions, Positions], tuple[Floats, Floats], tuple[Floats, Floats]]


def lasso(
    gram: Floats, correlations: Floats, bound: Floats, support: Positions, signs: Floats
) -> tuple[Positions, Floats]:
    """Improve a signed support towards the lasso's, and return it with its coefficients."""
    support, coef = _consistent(gram, correlations, bound, support, signs)
    # Twice the fall in the lasso's objective from b = 0.
    best = coef @ correlations[support] - np.abs(coef) @ bound[support]
    step, limit = max(STEP, len(support)), bound * (1 + 1e-9)
    for _ in range(MAX_STEPS):
        slack = correlations - coef @ gram[support]
        excess = np.abs(slack) - limit
        excess[support] = 0
        entering = (excess > 0).nonzero()[0]
        if not len(entering) or not step:
            break
        entering = entering[(-excess[entering]).argsort(kind="stable")[:step]]
        signs = np.sign(np.concatenate([coef, slack[entering]]))
        trial = np.concatenate([support, entering])
        trial, values = _consistent(gram, correlations, bound, trial, signs)
        gain = values @ correlations[trial] - np.abs(values) @ bound[trial]
        if gain > best * (1 + 1e-12):
            support, coef, best = trial, values, gain
        else:
            step = len(entering) // 2
    return support, coef


def coherence(gram: Floats, support: Positions, signs: Floats) -> float:
    """Return 1 for orthogonal columns, and up to their number if they all pull the same way."""
    return float(signs @ (signs @ gram[support])[support]) / max(len(support), 1)


def weighted_basis(
    gram: Floats,
    correlations: Floats,
    bounds: tuple[Floats, Floats],
    support: Positions,
    signs: Floats,
) -> Start:
    """Return the lasso's signed support with weights for ‖b‖₁ that make it an optimal basis.

    A basis needs a dual vector with the signs of b, which the true weights `bounds[1]` rarely
    give. So the dual is chosen first, and the weights on the support follow from it.
    """
    weights = bounds[1].copy()
    while len(support):
        signed = gram[support][:, support] * signs * signs[:, None]
        penalty = RIDGE * max(coherence(gram, support, signs), 1)
        dual = np.linalg.solve(signed + penalty * np.eye(len(support)), weights[support])
        implied = signed @ np.maximum(dual, SMALLEST_DUAL * dual.max())
        usable = implied > SMALLEST_DUAL * weights[support]
        if usable.all():
            weights[support] = implied
            break
        support, coef = _consistent(gram, correlations, bounds[0], support[usable], signs[usable])
        signs = np.sign(coef)
    return (support, support), (signs, signs), (bounds[0], weights)


def _consistent(
    gram: Floats, correlations: Floats, bound: Floats, support: Positions, signs: Floats
) -> tuple[Positions, Floats]:
    """Make the constraints on a support tight, dropping columns until b has the given signs."""
    while len(support):
        block = gram.take(support, 0).take(support, 1)
        block.flat[:: len(support) + 1] += JITTER
        try:
            upper = np.linalg.cholesky(block).T
        except np.linalg.LinAlgError:
            break
        right = upper.diagonal() > SMALLEST_PIVOT
        if right.all():
            target = correlations[support] - signs * bound[support]
            coef = dtrsv(upper, dtrsv(upper, target, trans=1))
            right = coef * signs > 0
            if right.all():
                return support, coef
        support, signs = support[right], signs[right]
    return support[:0], signs[:0]

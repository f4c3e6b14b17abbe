"""Selected controls: the columns that clearly predict the kept predictors, or y.

This is double selection (Belloni, Chernozhukov and Hansen), by forward search. A dense part makes
some columns look strong by chance. So a column enters an equation only if it stands out from that
equation's random effect.
"""

import numpy as np

from qiv.common.arrays import Floats, Positions
from qiv.core.mixed_model import (
    RATIOS,
    cholesky,
    log_pivots,
    precisions,
    ratio_posterior,
    weighted_grams,
)
from qiv.core.search import Path, critical_r2, forward_search, orthonormal, residualise
from qiv.core.shapes import Shape, between_shares
from qiv.core.space import Space
from qiv.linear.sample import Sample

# The expected number of unrelated columns that a search lets in. A false control costs a little
# precision and a missed one costs bias, so this is looser than a test's usual level.
FALSE_CONTROLS = 0.2
# To stand out, a column must gain this many times the deviance that let it into the search. For
# one target that is near the extended BIC's penalty (Chen and Chen).
PENALTY = 1.5
# A search may use up this share of the spare rows.
SEARCH_ROWS = 0.3
# A residual with less than this share of y's sum of squares is rounding error.
ROUNDING = 1e-20


def treatment_controls(sample: Sample, space: Space, block: Positions) -> Path:
    """Search for the columns that predict the kept columns `block`."""
    targets = orthonormal(sample.X[:, block], space.removed)
    return _search(sample, sample.X, targets, space.removed, block.tolist())


def _search(sample: Sample, X: Floats, targets: Floats, held: Floats, barred: list[int]) -> Path:
    """Search X for the orthonormal `targets`. With nothing `barred`, the target is y."""
    dof, inflation = sample.dof + 1 - held.shape[1], np.ones(1)
    if sample.groups is not None and 0 < (clusters := sample.groups.max()) < dof:
        # A chance correlation has a part between clusters and a part within them.
        own, others = between_shares(sample, targets).mean(), between_shares(sample, X) / len(X)
        variance = own * others / clusters + (1 - own) * (1 - others) / (dof - clusters)
        inflation = np.maximum(dof * variance, 1)
    room = int(SEARCH_ROWS * (dof / np.median(inflation) - targets.shape[1]))
    return forward_search(
        X, targets, held, _level(X.shape[1]), dof, room, barred, not barred, inflation
    )


def outcome_controls(
    sample: Sample, space: Space, shapes: list[Shape], held: list[int], selected: Positions
) -> list[int]:
    """Find the columns that stand out for y, beside those that are `held` already.

    Several signals can mask each other, so the `selected` columns get a first hearing.
    """
    X, found = sample.X, []
    y = residualise(sample.y[:, None], space.removed)
    for candidates in (selected, None) if len(selected) else (None,):
        basis = np.hstack([space.removed, orthonormal(X[:, held + found], space.removed)])
        left = residualise(y, basis)
        if np.sum(left**2) <= ROUNDING * (sample.y @ sample.y):
            break
        columns = X if candidates is None else X[:, candidates]
        members = _search(sample, columns, left / np.linalg.norm(left), basis, []).members
        found += members if candidates is None else candidates[members].tolist()
    if not found:
        return []
    forced, optional = (residualise(X[:, each], space.removed) for each in (held, found))
    penalty = column_penalty(sample, 1, space.dof - len(held))
    evidence = [prefix_evidence(shape, forced, optional, y, penalty)[1] for shape in shapes]
    return found[: np.max(evidence, axis=0).argmax()]


def fellow_outcomes(
    shapes: list[Shape], controls: Floats, targets: Floats, dof: float
) -> list[int]:
    """Find the controls that share the targets' dense part: their BLUPs predict the targets too.

    Such a column, as a baseline measurement often is, needs an equation of its own.
    """
    k = controls.shape[1]
    linear = [shape for shape in shapes if shape.power == 1]
    blups = [
        shape.restore((1 - precisions(1.0, shape.eigenvalues))[:, None] * shape.rotate(controls))
        for shape in linear
    ]
    level, held = FALSE_CONTROLS / (k * len(blups)), np.linalg.qr(controls)[0]
    path = forward_search(np.hstack(blups), targets, held, level, dof - k, k)
    return sorted({member % k for member in path.members})


def prefix_evidence(
    shape: Shape, forced: Floats, optional: Floats, targets: Floats, penalty: float
) -> tuple[Floats, Floats]:
    """Weigh the models that have the first 0, 1, … of the `optional` controls.

    Returns their penalised log likelihoods without a dense part, and with one whose ratio is
    common to the `targets` and integrated out.
    """
    first, q = forced.shape[1], targets.shape[1]
    last = first + optional.shape[1]
    basis, triangle = np.linalg.qr(shape.rotate(np.hstack([forced, optional, targets])))
    # The targets keep their parts along the optional controls.
    columns = np.hstack([basis[:, :last], basis[:, first:] @ triangle[first:, last:]])
    weights = np.vstack([np.ones(len(columns)), shape.precisions])
    factors = cholesky(weighted_grams(columns, weights))
    # Entry j of a target's row of a Cholesky factor is what column j takes from the target.
    taken = np.moveaxis(factors[:, last:, first:], -1, 0)
    left = np.cumsum((taken[..., :, None] * taken[..., None, :])[::-1], axis=0)[::-1]
    log_determinants = np.append(0, shape.log_determinants) + np.sum(
        shape.counts * np.log(shape.noise)
    )
    log_determinants += log_pivots(factors)[:, :first].sum(axis=1)
    sizes = np.arange(last - first + 1)
    deviances = q * log_determinants + (shape.dof - first) * np.linalg.slogdet(left[sizes])[1]
    deviances += penalty * sizes[:, None]
    return -deviances[:, 0] / 2, ratio_posterior(deviances[:, 1:], RATIOS)[0]


def column_penalty(sample: Sample, q: int, dof: float) -> float:
    """The deviance that a control must gain for q targets."""
    return -PENALTY * dof * np.log1p(-critical_r2(_level(sample.X.shape[1]), q, dof) * (1 - 1e-9))


def _level(candidates: int) -> float:
    return FALSE_CONTROLS / max(candidates, 1)

"""Selected controls: the columns that clearly predict the kept predictors, or y.

This is double selection (Belloni, Chernozhukov and Hansen), by forward search. A dense part makes
some columns look strong by chance. So a column enters an equation only if it stands out from that
equation's random effect.
"""

from dataclasses import dataclass

import numpy as np

from qiv.common.arrays import Floats, Positions
from qiv.core.clusters import between_shares, inflation, with_cluster_effects
from qiv.core.mixed_model import (
    RATIOS,
    cholesky,
    log_pivots,
    precisions,
    ratio_posterior,
    weighted_grams,
)
from qiv.core.search import (
    Path,
    Rule,
    critical_r2,
    forward_search,
    forward_searches,
    orthonormal,
    residualise,
)
from qiv.core.shapes import Shape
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
# Counting controls needs only this part of the grid of ratios.
COARSE = slice(None, None, 2)
# A residual with less than this share of y's sum of squares is rounding error.
ROUNDING = 1e-20


@dataclass(frozen=True)
class Choice:
    """A `shape` with its cluster effect, and the number `size` of leading controls that it holds.

    `evidence` is its penalised log likelihood. Without a dense part, its log likelihood is
    `handicap` from that of the best choice, so that is never positive. `spread` is that of the
    eigenvalues, less what the largest cluster effect would mimic.
    """

    shape: Shape
    size: int
    evidence: float
    handicap: float
    spread: float


def treatment_controls(sample: Sample, space: Space, blocks: list[Positions]) -> list[Path]:
    """Search for the columns that predict each block of kept columns."""
    targets = [orthonormal(sample.X[:, block], space.removed) for block in blocks]
    shares = between_shares(sample, sample.X)
    pairs = zip(targets, blocks, strict=True)
    rules = [_rule(sample, each, shares, space.dof, block.tolist()) for each, block in pairs]
    return forward_searches(sample.X, targets, space.removed, rules)


def _rule(sample: Sample, targets: Floats, shares: Floats, dof: int, barred: list[int]) -> Rule:
    """The rule for candidates with these `shares` between clusters. For y none is `barred`."""
    chance = inflation(sample, targets, shares)
    room = int(SEARCH_ROWS * (dof / np.mean(chance) - targets.shape[1]))
    return Rule(_level(len(shares)), dof, room, barred, not barred, chance)


def outcome_controls(
    sample: Sample, space: Space, shapes: list[Shape], held: list[int], selected: Positions
) -> list[int]:
    """Find the columns that stand out for y, beside those that are `held` already.

    Several signals can mask each other, so the `selected` columns get a first hearing.
    """
    X, y = sample.X, residualise(sample.y[:, None], space.removed)
    found: list[int] = []
    for candidates in (selected, None) if len(selected) else (None,):
        basis = np.hstack([space.removed, orthonormal(X[:, held + found], space.removed)])
        left = residualise(y, basis)
        if np.sum(left**2) <= ROUNDING * (sample.y @ sample.y):
            break
        columns = X if candidates is None else X[:, candidates]
        shares, dof = between_shares(sample, columns), space.dof - len(held + found)
        members = forward_search(columns, y, basis, _rule(sample, left, shares, dof, [])).members
        found += members if candidates is None else candidates[members].tolist()
    if not found:
        return []
    forced, optional = (residualise(X[:, each], space.removed) for each in (held, found))
    choices = standing_controls(sample, shapes, forced, optional, y)
    return found[: max(choices, key=lambda choice: round(choice.evidence, 6)).size]


def standing_controls(
    sample: Sample, shapes: list[Shape], forced: Floats, optional: Floats, targets: Floats
) -> list[Choice]:
    """For each shape, choose the cluster effect and how many of the `optional` controls to hold."""
    q, dof = targets.shape[1], shapes[0].spectrum.dof - forced.shape[1]
    critical = critical_r2(_level(sample.X.shape[1]), q, dof)
    penalty = -PENALTY * dof * np.log(max(1 - critical, 1e-9))
    first, last = forced.shape[1], forced.shape[1] + optional.shape[1]
    basis, triangle = np.linalg.qr(np.hstack([forced, optional, targets]))
    # The targets keep their parts along the optional controls.
    columns = np.hstack([basis[:, :last], basis[:, first:] @ triangle[first:, last:]])
    choices = []
    for shape in shapes:
        variants = with_cluster_effects(shape, sample, basis[:, last:])
        if len(variants) == 1 and not optional.size:
            choices.append(Choice(variants[0], 0, 0.0, 0.0, shape.spread))
            continue
        found = [_prefix_evidence(each, columns, first, last, penalty) for each in variants]
        sparse, dense = np.moveaxis(np.array(found), 1, 0)
        best = np.unravel_index(dense.round(6).argmax(), dense.shape)
        handicap = sparse[best] - sparse.max() - np.log(len(variants))
        variant, size = variants[best[0]], int(best[1])
        choices.append(Choice(variant, size, dense[best], handicap, variants[0].spread))
    return choices


def fellow_outcomes(
    sample: Sample, shapes: list[Shape], controls: Floats, targets: Floats, blocks: int
) -> list[int]:
    """Find the controls that share the targets' dense part: their BLUPs predict the targets too.

    Such a column, as a baseline measurement often is, needs an equation of its own. The more
    controls there are, the sparser the dependence is, and the stricter the test. So many
    `blocks` share its level.
    """
    k, dof = controls.shape[1], shapes[0].spectrum.dof
    linear = [shape for shape in shapes if shape.power == 1]
    blups = [
        shape.restore((1 - precisions(1.0, shape.eigenvalues))[:, None] * shape.rotate(controls))
        for shape in linear
    ]
    level, held = FALSE_CONTROLS / (k**2 * len(blups) * blocks), np.linalg.qr(controls)[0]
    candidates = residualise(np.hstack(blups), held)
    chance = inflation(sample, orthonormal(targets, held), between_shares(sample, candidates))
    path = forward_search(candidates, targets, held, Rule(level, dof - k, k, (), True, chance))
    return sorted({member % k for member in path.members})


def _prefix_evidence(
    shape: Shape, columns: Floats, first: int, last: int, penalty: float
) -> tuple[Floats, Floats]:
    """Weigh the models that hold `first`, …, `last` of the `columns`. The others are the targets.

    Returns their penalised log likelihoods without a dense part, and with one whose ratio is
    common to the targets and integrated out.
    """
    columns, q = shape.rotate(columns), columns.shape[1] - last
    weights = np.vstack([np.ones(len(columns)), shape.precisions[COARSE]])
    factors = cholesky(weighted_grams(columns, weights))
    # Entry j of a target's row of a Cholesky factor is what column j takes from the target.
    taken = np.moveaxis(factors[:, last:, first:], -1, 0)
    left = np.cumsum((taken[..., :, None] * taken[..., None, :])[::-1], axis=0)[::-1]
    log_determinants = np.append(shape.log_noise, shape.log_determinants[COARSE])
    log_determinants += log_pivots(factors)[:, :first].sum(axis=1)
    sizes = np.arange(last - first + 1)
    deviances = q * log_determinants + (shape.dof - first) * _log_determinant(left[sizes])
    deviances += penalty * sizes[:, None]
    return -deviances[:, 0] / 2, ratio_posterior(deviances[:, 1:], RATIOS[COARSE])[0]


def _log_determinant(grams: Floats) -> Floats:
    return np.log(grams[..., 0, 0]) if grams.shape[-1] == 1 else np.linalg.slogdet(grams)[1]


def _level(candidates: int) -> float:
    return FALSE_CONTROLS / max(candidates, 1)

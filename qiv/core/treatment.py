"""The treatment model: how the kept predictors depend on the dense part.

    W = HB + Uγ + e,

where W holds the kept predictors and their fellow outcomes, and H the selected controls. The dense
part Uγ has some rank r. It lies along the first r canonical variates of W, each of which follows
the mixed model with a ratio a of its own. Their BLUPs V = E(Uγ | W) are the quasi-instruments:
control functions for confounding that is spread over many columns, as in multivariate GREML.

Shape, rank and ratios are unknown. Each choice of them is a node, with its odds against r = 0.
Canonical variates do not depend on how the columns of W are mixed, so neither do the nodes.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import special

from qiv.common.arrays import Floats, Positions
from qiv.core.clusters import between_shares, inflation, levels
from qiv.core.controls import Choice, fellow_outcomes, standing_controls
from qiv.core.mixed_model import (
    RATIOS,
    cholesky,
    log_pivots,
    ratio_posterior,
    ratio_prior,
    ratio_quantiles,
    weighted_grams,
)
from qiv.core.search import Path, orthonormal, residualise
from qiv.core.shapes import Shape, dense_shapes
from qiv.core.space import Space, kernel_without
from qiv.linear.sample import Sample

# The prior odds on a dense part are this over the spread of the eigenvalues, which for independent
# columns is n / p. The less the data can say, the more it takes to rule it out.
ODDS = 4.0
# Only that spread tells V from W, and the information is n times it. Below this much, the data can
# hardly refute a dense part, and every interval would be too wide to use. So the odds fade, down to
# `BLIND_ODDS` times their value at half as much, and the fit says so.
INFORMATION, BLIND_ODDS = 20.0, 1e-7
# The Gauss-Hermite rule that integrates over a ratio, through the quantiles of its posterior.
QUANTILES, QUANTILE_WEIGHTS = special.ndtr(np.sqrt(3) * np.arange(-1, 2)), np.array([1, 4, 1]) / 6
# A rank whose log odds are this far behind the best of its shape is left out.
HOPELESS = 8.0
# From about this ratio on, the prior bounds the effect of the whole dense part on y.
DWARFED = 20.0


@dataclass(frozen=True)
class Nodes:
    """Models with a dense part.

    Attributes
    ----------
    log_odds : (nodes,)
        Each one's posterior odds against no dense part, given W alone.
    instruments : (nodes, m, n)
        Its BLUPs, scaled so that their effects on y have one prior variance.
    blind : bool
        Whether the rows were too few to test for a dense part.
    """

    log_odds: Floats
    instruments: Floats
    blind: bool = False


@dataclass(frozen=True)
class Equations:
    """The orthonormal columns W, their controls H, and each shape's choice among those."""

    W: Floats
    H: Floats
    choices: list[Choice]


def treatment_models(
    sample: Sample, space: Space, kept: Positions, blocks: list[Positions], paths: list[Path]
) -> tuple[list[Shape], list[Nodes]]:
    """Model each block of the `kept` columns, given the controls on its path.

    Also returns the shapes. A column with an equation of its own may not be in their kernels, and
    nor may an alias.
    """
    X, y = sample.X, residualise(sample.y, space.removed)
    chance = float(inflation(sample, X, between_shares(sample, X).mean(keepdims=True))[0])

    def shapes_without(positions: list[int]) -> list[Shape]:
        without, raw = np.union1d(kept, np.array(positions, dtype=np.intp)), space.spectrum
        if len(without) > len(kept):
            raw = kernel_without(sample, without, space.removed)
        return dense_shapes(sample, without, space.removed, raw, chance)

    def equations(block: Positions, path: Path, fellows: list[int]) -> list[Equations]:
        W = orthonormal(X[:, [*block, *fellows]], space.removed)
        H = residualise(X[:, [j for j in path.members if j not in fellows]], space.removed)
        return [
            Equations(part, H, standing_controls(sample, shapes, H[:, :0], H, part))
            for part in levels(sample, W)
        ]

    def fellows_of(path: Path, parts: list[Equations]) -> list[int]:
        standing = max(min(choice.size for choice in part.choices) for part in parts)
        if not standing:
            return []
        targets = np.column_stack([*(part.W for part in parts), y])
        found = fellow_outcomes(sample, shapes, parts[0].H[:, :standing], targets, len(blocks))
        return [path.members[j] for j in found]

    aliases = [column for path in paths for column in path.aliases]
    shapes = shapes_without(aliases)
    models = [equations(block, path, []) for block, path in zip(blocks, paths, strict=True)]
    fellows = [fellows_of(path, parts) for path, parts in zip(paths, models, strict=True)]
    if any(fellows):
        shapes = shapes_without(aliases + [column for each in fellows for column in each])
        models = [equations(*each) for each in zip(blocks, paths, fellows, strict=True)]
    nodes = [reduce(_crossed, [_nodes(part, len(kept)) for part in parts]) for parts in models]
    return shapes, nodes


def _nodes(equations: Equations, kept: int) -> Nodes:
    """List the models with a dense part. So many `kept` columns divide its prior odds."""
    W, H, choices = equations.W, equations.H, equations.choices
    spectra = [choice.shape.spectrum for choice in choices]
    odds = ODDS / (kept * max(choices[0].spread, 1e-3))
    log_odds, instruments, informed = [], [], []
    for choice in choices:
        shape = choice.shape
        spread = min(choice.spread, choices[0].spread)
        information = spread * (shape.dof - H.shape[1] - W.shape[1])
        informed.append(np.clip(2 * information / INFORMATION - 1, 0, 1) ** 2)
        # Each kernel has an equal share of the prior, which its powers divide.
        share = 1 / len(set(spectra)) / spectra.count(shape.spectrum)
        prior = odds * share * max(informed[-1], BLIND_ODDS)
        own = _nodes_of_shape(shape, W, H[:, : choice.size])
        log_odds.append(own.log_odds + choice.handicap + np.log(prior))
        instruments.append(own.instruments)
    return Nodes(np.concatenate(log_odds), np.concatenate(instruments), bool(informed[0] < 1))


def _crossed(first: Nodes, second: Nodes) -> Nodes:
    """Join the models of two sets of columns, of which either or both may be dense."""
    log_odds = np.add.outer(np.append(0, first.log_odds), np.append(0, second.log_odds))
    pairs = np.argwhere(log_odds > log_odds.ravel()[1:].max() - HOPELESS)
    pairs = pairs[pairs.any(axis=1)]
    padded = (np.insert(each.instruments, 0, 0, axis=0) for each in (first, second))
    instruments = [each[chosen] for each, chosen in zip(padded, pairs.T, strict=True)]
    return Nodes(log_odds[*pairs.T], np.hstack(instruments), first.blind or second.blind)


def _nodes_of_shape(shape: Shape, W: Floats, H: Floats) -> Nodes:
    """Find the canonical variates, and their BLUPs at each rank and quantile of the ratios."""
    k, m = H.shape[1], W.shape[1]
    dof = max(shape.dof - k, 1)
    basis = np.linalg.qr(shape.rotate(np.hstack([H, W])))[0]
    grams = weighted_grams(basis, shape.precisions)
    factors = cholesky(grams)
    log_determinants = shape.log_determinants - shape.log_noise
    log_determinants += log_pivots(factors)[:, :k].sum(axis=1)
    left = factors[:, k:, k:] @ factors[:, k:, k:].swapaxes(1, 2)

    # The variates are the eigenvectors of WᵀPW, at the ratio that suits the first of them best.
    first = log_determinants + dof * np.log(np.linalg.eigvalsh(left)[:, 0].clip(min=1e-300))
    variates = np.linalg.eigh(left[np.argmin(first / 2 - np.log(ratio_prior(RATIOS)))])[1]
    rss = np.sum((left @ variates) * variates, axis=1).T
    deviances, shares = _over_directions(log_determinants + dof * np.log(rss))
    evidence, chances = ratio_posterior(deviances, RATIOS)
    rank_prior = 1 / np.arange(1, m + 1)
    rank_odds = np.cumsum(evidence) + np.log(rank_prior / rank_prior.sum())
    ranks = np.flatnonzero(rank_odds > rank_odds.max() - HOPELESS)

    # At rank r the earlier variates are dense, and the later ones share one more dense direction.
    variate, quantiles = np.arange(m), ratio_quantiles(chances, QUANTILES)
    ratio = quantiles[:, np.minimum.outer(ranks, variate)].reshape(-1, m)
    rank = np.tile(ranks, len(QUANTILES))[:, None]
    slopes = np.linalg.solve(
        grams[ratio, :k, :k], (grams[:, :k, k:] @ variates)[ratio, :, variate, None]
    )
    residuals = (basis[:, k:] @ variates).T - slopes[..., 0] @ basis[:, :k].T
    shrinkage = 1 - shape.precisions[ratio]
    # ρ is in units of the variate's own noise, unless the dense part dwarfs that.
    size = shrinkage @ shape.counts / shape.dof + RATIOS[ratio] / DWARFED
    variance = size * rss[variate, ratio] / dof
    scale = np.sqrt(shares[rank, variate, ratio] / np.where(variance > 0, variance, np.inf))
    blups = (scale[..., None] * shrinkage * residuals).reshape(-1, len(basis))
    return Nodes(
        log_odds=np.add.outer(np.log(QUANTILE_WEIGHTS), rank_odds[ranks]).ravel(),
        instruments=shape.restore(blups.T).T.reshape(len(ratio), m, -1),
    )


def _over_directions(deviances: Floats) -> tuple[Floats, Floats]:
    """Allow for the search among directions, which makes the first variates look too dense.

    Row j of `deviances` (m, ratios) becomes that of a direction drawn uniformly from the span of
    variates j, j + 1, …. Its posterior is a Bingham law, whose constant has a saddlepoint
    approximation (Kume and Wood). Also returns the direction's mean square along each variate.
    """
    m = len(deviances)
    averaged, shares = deviances.copy(), np.ones((m, *deviances.shape))
    for j in range(m - 1):
        lowest = deviances[j:].min(axis=0)
        gaps, saddle = deviances[j:] - lowest, np.ones_like(lowest)
        for _ in range(4):  # Newton's method, for shares that add up to 1
            total = np.sum(1 / (saddle + gaps), axis=0)
            saddle += total * (total - 1) / np.sum((saddle + gaps) ** -2, axis=0)
        shares[j, j:] = 1 / (saddle + gaps)
        averaged[j] = lowest + m - j - saddle - np.log((m - j) * shares[j, j:]).sum(axis=0)
    return averaged, shares

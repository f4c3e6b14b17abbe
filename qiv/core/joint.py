"""The joint model from start to end: controls, treatment model, outcome model, robust errors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qiv.common.arrays import Floats, Positions
from qiv.core import controls, treatment
from qiv.core.outcome import Average, Noise, average, fit_noise
from qiv.core.search import Path, orthonormal, residualise
from qiv.core.shapes import Shape, dense_shapes
from qiv.core.space import Space, common_space, kernel_without
from qiv.core.treatment import Nodes
from qiv.core.weights import reweight
from qiv.linear.independence import independent
from qiv.linear.sample import Sample
from qiv.linear.sandwich import Estimates, sandwich


@dataclass(frozen=True)
class JointFit:
    """The estimates, and what they rest on.

    Attributes
    ----------
    paths : list of Path
        The search for each kept predictor's controls.
    predictors : list of int
        The controls that y chose.
    widening : (q,)
        The factor by which the allowance for dense confounding raised each variance.
    blind : bool
        Whether the rows were too few to test for it.
    ratio : float
        The variance of y's dense part over that of its noise.
    """

    estimates: Estimates
    space: Space
    paths: list[Path]
    predictors: list[int]
    widening: Floats
    blind: bool
    ratio: float


def fit_joint(
    sample: Sample, kept: Positions, named: Positions, weighted: Sample | None = None
) -> JointFit:
    """Estimate the coefficients of `kept`, among which the user `named` some in advance.

    The named columns are modelled together, as one block. Each selected column joins them in a
    block of its own, and stays out of the noise's fit unless it stands out: it would bring along
    the noise that chose it. `weighted` is the same sample with its sampling weights, if any.
    """
    space, selected = common_space(sample, kept), kept[~np.isin(kept, named)]
    blocks = [named] * bool(len(named)) + [np.append(named, column) for column in selected]
    paths = [controls.treatment_controls(sample, space, block) for block in blocks]
    shapes, nodes = _treatment_models(sample, space, kept, blocks, paths)

    def columns(positions: list[int]) -> Floats:
        return residualise(sample.X[:, positions], space.removed)

    common = [*named.tolist(), *paths[0].members] if len(named) else []
    predictors = controls.outcome_controls(sample, space, shapes, common, selected)
    y = residualise(sample.y, space.removed)
    fitted = [
        each for each, block in zip(nodes, blocks, strict=True) if block[-1] in common + predictors
    ]
    V = np.vstack([y[None][:0], *(each.instruments[each.log_odds.argmax()] for each in fitted)]).T
    noise = fit_noise(shapes, space.removed, columns(common + predictors), V, y)

    theta, widening = np.empty((2, len(kept)))
    variation, weights = np.empty((2, len(y), len(kept)))
    own_paths = [Path()] * len(kept)
    for block, path, own in reversed(list(zip(blocks, paths, nodes, strict=True))):
        held = _held(sample, space, block, path.members + predictors, selected)
        found = average(noise, own, columns(held), columns(block.tolist()), y)
        if weighted is not None:
            found = reweight(found, noise, sample, weighted)
        # The named block comes last, and has the last word on the named columns.
        places = [kept.tolist().index(column) for column in block]
        theta[places], widening[places] = y @ found.weights, found.widening
        weights[:, places], variation[:, places] = found.weights, _variation(found)
        own_paths = [path if j in places else old for j, old in enumerate(own_paths)]

    most = max(len(block) + len(path.members) for block, path in zip(blocks, paths, strict=True))
    blind = treatment.information(shapes[0], most) < treatment.INFORMATION
    estimates = _estimates(sample, noise, theta, weights, variation)
    return JointFit(estimates, space, own_paths, predictors, widening, blind, noise.ratio)


def _treatment_models(
    sample: Sample, space: Space, kept: Positions, blocks: list[Positions], paths: list[Path]
) -> tuple[list[Shape], list[Nodes]]:
    """Model each block. A column with an equation of its own may not be in the kernel."""

    def shapes_without(positions: list[int]) -> list[Shape]:
        without, raw = np.union1d(kept, np.array(positions, dtype=np.intp)), space.spectrum
        if len(without) > len(kept):
            raw = kernel_without(sample, without, space.removed)
        return dense_shapes(sample, without, space.removed, raw)

    def equations(block: Positions, path: Path, fellows: list[int]) -> tuple[list, Floats, Floats]:
        others = [column for column in path.members if column not in fellows]
        W = orthonormal(sample.X[:, [*block, *fellows]], space.removed)
        H = residualise(sample.X[:, others], space.removed)
        penalty = controls.column_penalty(sample, W.shape[1], space.dof)
        return treatment.standing_controls(sample, shapes, W, H, penalty), W, H

    aliases = [column for path in paths for column in path.aliases]
    shapes = shapes_without(aliases)
    models = [equations(block, path, []) for block, path in zip(blocks, paths, strict=True)]
    fellows = []
    for path, (choices, W, H) in zip(paths, models, strict=True):
        standing = H[:, : min(size for _, size, _ in choices)]
        found = controls.fellow_outcomes(shapes, standing, W, space.dof) if standing.size else []
        fellows.append([path.members[j] for j in found])
    if any(fellows):
        shapes = shapes_without(aliases + [column for each in fellows for column in each])
        models = [equations(*each) for each in zip(blocks, paths, fellows, strict=True)]
    return shapes, [treatment.dense_nodes(*model, len(blocks)) for model in models]


def _held(
    sample: Sample, space: Space, block: Positions, found: list[int], selected: Positions
) -> list[int]:
    """List a block's controls: those `found`, and the other selected columns, which K lacks."""
    X = sample.X
    others = np.setdiff1d(selected, [*block, *found])
    closest = np.argsort(-np.abs(X[:, block[-1]] @ X[:, others]).round(6), stable=True)
    others = others[closest][: int(controls.SEARCH_ROWS * space.dof)]
    # With the block first, a control that would complete an exact relation with it is passed over.
    listed = np.array(list(dict.fromkeys([*block, *found, *others])))
    return listed[independent(X[:, listed], space.removed)][len(block) : space.dof - 1].tolist()


def _variation(found: Average) -> Floats:
    """Stretch the estimates' weights until their Gram matrix is the posterior covariance.

    The robust errors then carry the uncertainty about the dense part too.
    """
    scale = np.linalg.norm(found.weights, axis=0)
    basis, triangle = np.linalg.qr(found.weights / scale)
    inverse = linalg.solve_triangular(triangle * scale, np.eye(len(scale)))
    values, vectors = np.linalg.eigh(inverse.T @ found.unit_covariance @ inverse)
    return basis @ (vectors * np.sqrt(values.clip(min=0))) @ vectors.T @ (triangle * scale)


def _estimates(
    sample: Sample, noise: Noise, theta: Floats, weights: Floats, variation: Floats
) -> Estimates:
    residuals = noise.residuals
    robust = sandwich(((each, float(each @ each), residuals) for each in variation.T), sample)
    return Estimates(
        theta=theta,
        scores=robust.scores,
        robust_dof=robust.dof,
        classical=residuals.variance * variation.T @ variation,
        classical_dof=np.full(len(theta), float(residuals.dof)),
        variation_left=np.minimum(1 / np.sum(weights**2, axis=0) / len(weights), 1),
        loo_residuals=residuals.leave_one_out(sample),
        crossed=robust.crossed,
    )

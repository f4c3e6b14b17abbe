"""The joint model from start to end: controls, treatment model, outcome model, robust errors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qiv.common.arrays import Floats, Positions
from qiv.core import controls
from qiv.core.outcome import Average, Noise, average, fit_noise
from qiv.core.search import Path, residualise
from qiv.core.space import Space, common_space
from qiv.core.treatment import treatment_models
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
    paths = controls.treatment_controls(sample, space, blocks)
    shapes, nodes = treatment_models(sample, space, kept, blocks, paths)

    def columns(positions: list[int]) -> Floats:
        return residualise(sample.X[:, positions], space.removed)

    common = [*named.tolist(), *paths[0].members] if len(named) else []
    predictors = controls.outcome_controls(sample, space, shapes, common, selected)
    y = residualise(sample.y, space.removed)
    fitted = [
        each for each, block in zip(nodes, blocks, strict=True) if block[-1] in common + predictors
    ]
    V = np.vstack([y[None][:0], *(each.instruments[each.log_odds.argmax()] for each in fitted)]).T
    noise = fit_noise(sample, shapes, space.removed, columns(common + predictors), V, y)

    theta, widening = np.empty((2, len(kept)))
    variation, weights = np.empty((2, len(y), len(kept)))
    own_paths = [Path()] * len(kept)
    for block, path, own in reversed(list(zip(blocks, paths, nodes, strict=True))):
        # V lacks the selected columns' share of a dense part, since they are not in the kernel.
        missed = selected if np.logaddexp.reduce(own.log_odds) > 0 else selected[:0]
        H = columns(_held(sample, space, block, path.members + predictors, missed))
        found = average(sample, noise, own, H, columns(block.tolist()), y)
        if weighted is not None:
            found = reweight(found, noise, sample, weighted)
        # The named block comes last, and has the last word on the named columns.
        places = [kept.tolist().index(column) for column in block]
        theta[places], widening[places] = y @ found.weights, found.widening
        weights[:, places], variation[:, places] = found.weights, _variation(found, noise, H)
        own_paths = [path if j in places else old for j, old in enumerate(own_paths)]

    blind = any(each.blind for each in nodes)
    # Where V is all but the predictor itself, the prior and not the data holds the weights down.
    left = np.minimum(1 / np.sum(weights**2, axis=0) / len(y), 1 / widening.clip(min=1))
    estimates = _estimates(sample, noise, theta, left, variation)
    return JointFit(estimates, space, own_paths, predictors, widening, blind, noise.ratio)


def _held(
    sample: Sample, space: Space, block: Positions, found: list[int], missed: Positions
) -> list[int]:
    """List a block's controls: those `found`, and as many of the `missed` as there is room for."""
    X = sample.X
    others = np.setdiff1d(missed, [*block, *found])
    closest = np.argsort(-np.abs(X[:, block[-1]] @ X[:, others]).round(6), stable=True)
    others = others[closest][: int(controls.SEARCH_ROWS * space.dof)]
    # With the block first, a control that would complete an exact relation with it is passed over.
    listed = np.array(list(dict.fromkeys([*block, *found, *others])))
    return listed[independent(X[:, listed], space.removed)][len(block) : space.dof - 1].tolist()


def _variation(found: Average, noise: Noise, H: Floats) -> Floats:
    """Return the columns v of the estimating equations vᵀPy = 0: about what H and V leave of Z.

    They are stretched until their Gram matrix is the posterior covariance, so that the robust
    errors carry the uncertainty about the dense part too.
    """
    columns = residualise(noise.covariance.times(found.weights), np.linalg.qr(H)[0])
    scale = np.linalg.norm(columns, axis=0)
    basis, triangle = np.linalg.qr(columns / scale)
    inverse = linalg.solve_triangular(triangle * scale, np.eye(len(scale)))
    values, vectors = np.linalg.eigh(inverse.T @ found.unit_covariance @ inverse)
    return basis @ (vectors * np.sqrt(values.clip(min=0))) @ vectors.T @ (triangle * scale)


def _estimates(
    sample: Sample, noise: Noise, theta: Floats, left: Floats, variation: Floats
) -> Estimates:
    residuals = noise.residuals
    robust = sandwich(((each, float(each @ each), residuals) for each in variation.T), sample)
    return Estimates(
        theta=theta,
        scores=robust.scores,
        robust_dof=robust.dof,
        classical=residuals.variance * variation.T @ variation,
        classical_dof=np.full(len(theta), float(residuals.dof)),
        variation_left=left,
        loo_residuals=residuals.leave_one_out(sample),
        crossed=robust.crossed,
    )

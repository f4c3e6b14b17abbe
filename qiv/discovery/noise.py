"""Guards against noise that is not normal with one variance.

Outlying responses are winsorised, which gives Huber's M-estimator. A column whose score still
varies more than the model expects, or rests on a few rows of heavy-tailed noise, has its prior odds
lowered, so that it needs as much evidence as a robust test would ask of it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from qiv.core.linalg import Floats, Positions
from qiv.core.sample import Sample
from qiv.discovery.model import Model

# Residuals are pulled in to this many standard deviations, which spares normal noise.
HUBER_BOUND = 3.0
MAX_STEPS, TOLERANCE = 60, 0.01
# The kurtosis is believed only as far as its lower confidence bound at this level.
CHANCE = 0.001
# A column whose score has this many times the model's variance is judged almost by its own rows,
# with so few prior degrees of freedom. A milder excess in one column seldom gives a false finding.
GROSS_RATIO, GROSS_DOF = 3.0, 2.0


@dataclass(frozen=True, eq=False)
class Pilot:
    """The model at one state. Its precision P is Σ⁻¹ − FFᵀ, with F = `factor` (n, k)."""

    model: Model
    precisions: Floats
    factor: Floats
    dense_diagonal: Floats
    diagonal: Floats

    def errors(self, y: Floats) -> Floats:
        """Each row's leave-one-out error, (Py)ᵢ / Pᵢᵢ."""
        basis = self.model.basis
        solved = basis @ (self.precisions * (y @ basis)) + self.model.outside(y)
        return (solved - self.factor @ (y @ self.factor)) / self.diagonal

    def residuals(self, y: Floats) -> Floats:
        """Py, scaled so that the rows would have one variance, and that 1."""
        residuals = self.errors(y) * self.diagonal / np.sqrt(self.dense_diagonal)
        return residuals / max(np.sqrt(np.mean(residuals**2)), 1e-100)


def fit_pilot(model: Model, members: Floats, ratio: int, strength: int) -> Pilot:
    """Condition on the rotated columns `members` (k, r + 1)."""
    basis, members, precisions = model.basis, members[:, :-1], model.precisions(ratio)[:-1]
    A = (members * precisions) @ members.T + np.eye(len(members)) / model.slab(ratio, strength)
    factor = basis @ np.linalg.solve(np.linalg.cholesky(A), members * precisions).T
    outside = model.dof > basis.shape[1]
    dense = np.einsum("ik,ik,k->i", basis, basis, precisions - outside)
    dense += outside * (1 - (model.removed**2).sum(axis=1))
    # A row that the fixed columns fit exactly has no error.
    least = 1e-9 * dense.max()
    diagonal = np.maximum(dense - (factor**2).sum(axis=1), least)
    return Pilot(model, precisions, factor, np.maximum(dense, least), diagonal)


def winsorise(pilot: Pilot, y: Floats, weights: Floats | None) -> Floats:
    """Pull each response towards what the other rows predict, with Huber's Proposal 2 for scale."""
    unit = np.sqrt((1 if weights is None else weights) / pilot.dense_diagonal)
    pull, bound = np.zeros(len(y)), np.inf
    for _ in range(MAX_STEPS):
        errors = (pilot.errors(y - pull) + pull) / unit
        bound = HUBER_BOUND * np.sqrt(np.mean(np.clip(errors, -bound, bound) ** 2))
        step = (errors - np.clip(errors, -bound, bound)) * unit - pull
        if np.abs(step / unit).max() <= TOLERANCE * bound:
            break
        pull += 0.7 * step  # rows that predict each other would swing at a full step
    return y - np.where(np.abs(errors) > bound, pull, 0)


def robust_penalties(
    pilot: Pilot, sample: Sample, y: Floats, columns: Floats
) -> tuple[Floats, Floats]:
    """Return what each of the rotated `columns` loses in log prior odds, and its variance ratio.

    A column enters S when its z statistic passes about z₀ = √(2 log p + 2). Let the sandwich
    variance (HC3, or by cluster) of its score be c times the model's, with ν degrees of freedom,
    and let the noise have the kurtosis of a t with ν₀. Shrink c to (νc + ν₀)/(ν + ν₀), as in
    Smyth's moderated t. Then the same error rate needs z₁, which is √c times the matching quantile
    of a t with ν + ν₀ degrees of freedom. The penalty is (z₁² − z₀²)/2.
    """
    model, n, errors = pilot.model, len(y), pilot.residuals(y)
    tail_dof = _tail_dof(pilot.residuals(sample.y))
    # The score xᵀΣ⁻¹y is a sum of the rows' standardised errors, with these weights.
    loadings = model.basis @ (columns[:, :-1] * np.sqrt(pilot.precisions)).T
    loadings /= np.maximum(np.sqrt(np.einsum("ij,ij->j", loadings, loadings)), 1e-100)
    squares = loadings * loadings
    # Each column's own effect leaves the errors, or a true one would count against itself.
    scores = errors[:, None] * loadings - squares * (errors @ loadings)
    z = np.sqrt(2 * np.log(model.variables) + 2)
    ratios, needed = np.ones(len(columns)), np.full(len(columns), z)
    for codes in [None, *(c for c in (sample.groups, sample.second) if c is not None)]:
        sums, shares = (A if codes is None else _sum_by(codes, A) for A in (scores, squares))
        inflation = 1 / np.maximum(1 - shares, 1e-6)
        sums = sums * inflation
        ratio = np.einsum("ij,ij->j", sums, sums) / model.temperature
        # HC3 overstates the variance, so the ratio is taken relative to its mean under the model.
        relative = ratio / np.maximum(np.einsum("ij,ij->j", shares, inflation), 1)
        dof = 1 / np.maximum(np.einsum("ij,ij->j", shares, shares) - 1 / n, 1e-9)
        prior_dof = np.where(relative > GROSS_RATIO, GROSS_DOF, tail_dof)
        shrunk = ((dof - 1) * relative + prior_dof) / (dof - 1 + prior_dof)
        common = np.median(relative - np.sqrt(2 / dof))  # an excess that most columns share
        quantile = -special.stdtrit(dof - 1 + prior_dof, special.ndtr(-z))
        needed = np.maximum(needed, np.sqrt(np.maximum(shrunk, common).clip(1)) * quantile)
        ratios = np.maximum(ratios, relative)
    return (needed**2 - z * z) / 2, ratios


def _tail_dof(residuals: Floats) -> float:
    """The degrees of freedom of a t with the residuals' kurtosis, as far as that is believed."""
    # One outlier is no sign of heavy tails, and winsorising deals with it.
    squares = np.sort(residuals**2)[:-1]
    kurtosis = np.mean(squares**2) / max(np.mean(squares) ** 2, 1e-100)
    return 4 + 6 / max(kurtosis - 3 + special.ndtri(CHANCE) * np.sqrt(24 / len(squares)), 1e-9)


def _sum_by(codes: Positions, A: Floats) -> Floats:
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ A

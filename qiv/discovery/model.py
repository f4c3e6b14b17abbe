"""The Bayesian sparse linear mixed model (Zhou, Carbonetto and Stephens), in the basis of XXᵀ.

    y = X_S b + Xu + ε,    b ~ N(0, gσ²I),    u ~ N(0, tσ²I),    ε ~ N(0, σ²I),    p(σ²) ∝ 1/σ².

S holds the columns whose effects stand out. With Σ = I + tXXᵀ, A = X_SᵀΣ⁻¹X_S + I/g and
c = X_SᵀΣ⁻¹y, integrating out b, u and σ² leaves

    p(y | S, t, g) ∝ |Σ|^(−1/2) |gA|^(−1/2) (yᵀΣ⁻¹y − cᵀA⁻¹c)^(−dof/2).

Σ is diagonal in the eigenvectors of XXᵀ, and t and g lie on grids.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qiv.core.linalg import ALIASED, Floats, Positions, residualise
from qiv.core.mixed_model import precisions, restricted_deviance
from qiv.core.sample import Sample

# The grid of h, the prior variance of a large effect over that of a typical column's estimate.
# It starts at three standard errors, since anything less does not stand out.
STRENGTHS = 9 * 2.0 ** np.arange(24)
LOG_STRENGTH_PRIOR = -0.5 * np.log(STRENGTHS)
# The share of variables in S is Beta(1, p / SIZE_SCALE): about this many are expected beforehand.
SIZE_SCALE = 4
# The prior of t acts as if so many more columns had shown no effect. Without that, a handful of
# columns that all matter would pass for "many small effects".
PHANTOM_COLUMNS = 10
# Neighbours on the grid of t lie this many of its standard errors apart.
GRID_STEP = 1.5
# The grid ends where the dense part's variance is this many times the noise's.
MAX_DENSE = 1e8
# Stands for the logarithm of 0, in sums and differences that must stay finite.
IMPOSSIBLE = -1e100


@dataclass(frozen=True, eq=False)
class Model:
    """The model's coordinates and priors, once the fixed columns are partialled out.

    Attributes
    ----------
    basis : (n, r)
        Eigenvectors of XXᵀ. Coordinate r + 1 is the length of what they leave of a vector.
    eigenvalues : (r + 1,)
    removed : (n, f)
        An orthonormal basis of the intercept and the fixed columns.
    dof : int
    temperature : float
        The likelihood is raised to one over this: the design effect of sampling weights.
    ratios, log_ratio_prior, log_determinants, information : (T,)
        The grid of t, its prior, log |Σ|, and the mean of xᵀΣ⁻¹x over the columns: g = h / that.
    variables : int
        The number of candidates, counting a factor once.
    """

    basis: Floats
    eigenvalues: Floats
    removed: Floats
    dof: int
    temperature: float
    ratios: Floats
    log_ratio_prior: Floats
    log_determinants: Floats
    information: Floats
    variables: int

    def precisions(self, ratio: Positions | int) -> Floats:
        """The diagonal of Σ⁻¹, for positions on the grid of t."""
        return precisions(self.ratios[ratio], self.eigenvalues)

    def slab(self, ratio: Positions | int, strength: Positions | int) -> Floats:
        """g, for positions on the two grids."""
        return STRENGTHS[strength] / self.information[ratio]

    def rotate(self, A: Floats) -> Floats:
        """The coordinates (k, r + 1) of columns (n, k) of X, which the basis spans."""
        return np.column_stack([A.T @ self.basis, np.zeros(A.shape[1])])

    def outside(self, y: Floats) -> Floats:
        """The part of y that no column of X can explain."""
        rest = y - self.basis @ (y @ self.basis) - self.removed @ (y @ self.removed)
        return rest * (self.dof > self.basis.shape[1])

    def rotate_response(self, y: Floats) -> Floats:
        """The coordinates (r + 1,) of y."""
        return np.append(y @ self.basis, np.linalg.norm(self.outside(y)))

    def log_odds(self, size: Positions) -> Floats:
        """The log prior odds of adding a given variable to `size` others.

        S cannot have more members than the rows have dimensions.
        """
        p = self.variables
        odds = np.log((size + 1) / (np.maximum(p - size - 1, 0) + max(p / SIZE_SCALE, 1)))
        return np.where(size < self.dof, odds, IMPOSSIBLE)

    def log_posterior(self, grams: Floats, ratio: Positions, strength: Positions) -> Floats:
        """log p(y, t, g | S), from the Gram matrices (C, k + 1, k + 1) of (X_S, y) under Σ⁻¹."""
        k, g = grams.shape[1] - 1, self.slab(ratio, strength)
        A = grams.copy()
        A[:, range(k), range(k)] += 1 / g[:, None]
        log_determinants = self.log_determinants[ratio] / self.temperature + k * np.log(g)
        deviance = restricted_deviance(A, log_determinants, self.dof / self.temperature)
        return self.log_ratio_prior[ratio] + LOG_STRENGTH_PRIOR[strength] - deviance / 2


def build_model(
    sample: Sample, fixed: Positions, variables: int, ratio: float | None = None
) -> Model:
    """Partial out the `fixed` columns, which is a flat prior on them. `ratio` is t, if known."""
    X, y = sample.X, sample.y
    vectors, lengths, _ = np.linalg.svd(X[:, fixed], full_matrices=False)
    held = vectors[:, lengths**2 > ALIASED * len(X)]
    removed = np.column_stack([sample.constant, held])
    spectrum = sample.spectrum_without(fixed, removed) if len(fixed) else sample.spectrum
    columns = max(int(np.count_nonzero(np.einsum("ij,ij->j", X, X))) - held.shape[1], 1)
    rank, rest = len(spectrum.values), residualise(residualise(y, held), spectrum.basis)
    # Rows that repeat others, response and all, would suggest that there is no noise.
    repeats = columns > rank and rest @ rest < ALIASED * (y @ y)
    dof = rank if repeats else spectrum.dof
    values = np.append(spectrum.values, 0)
    ratios = _ratio_grid(values, dof) if ratio is None else np.array([ratio])
    diagonals = precisions(ratios, values)
    information = diagonals @ values / columns
    return Model(
        basis=spectrum.basis,
        eigenvalues=values,
        removed=removed,
        dof=dof,
        temperature=sample.design_effect,
        ratios=ratios,
        log_ratio_prior=PHANTOM_COLUMNS / 2 * np.log(np.maximum(1 - ratios * information, 1e-12)),
        log_determinants=-np.log(diagonals).sum(axis=1),
        information=information,
        variables=variables,
    )


def _ratio_grid(values: Floats, dof: int) -> Floats:
    """Space t evenly in Fisher information, so that equal weights are Jeffreys's prior.

    A step is then as long as the data can resolve. On the mixed model's fixed grid the chains would
    take many small steps when X is wide, and form a Gram matrix for each.
    """
    fine = np.geomspace(1e-3 / values.max(), MAX_DENSE * dof / values.sum(), 200)
    shares = 1 - precisions(fine, values)
    fisher = np.maximum((shares**2).sum(axis=1) - shares.sum(axis=1) ** 2 / dof, 0) / 2
    distance = np.cumsum(np.sqrt(fisher) * np.log(fine[1] / fine[0]))
    steps = np.arange(GRID_STEP, distance[-1], GRID_STEP)
    return np.append(0, np.exp(np.interp(steps, distance, np.log(fine))))


@dataclass(frozen=True, eq=False)
class Candidates:
    """A sample's columns, then `extra` (n, e) linear combinations of them, and their variables."""

    X: Floats
    extra: Floats
    variables: Positions

    def take(self, positions: Positions) -> Floats:
        """The columns at ascending `positions`."""
        own, further = np.split(positions, [np.searchsorted(positions, self.X.shape[1])])
        taken = self.X.take(own, axis=1)
        return (
            np.hstack([taken, self.extra[:, further - self.X.shape[1]]]) if len(further) else taken
        )

    def log_prior(self, fixed: Positions) -> tuple[Floats, int]:
        """Share a variable's prior odds among its columns, and count the variables.

        A column that the `fixed` ones span gets none.
        """
        basis = linalg.orth(self.X[:, fixed]) if len(fixed) else self.X[:, :0]
        left = [
            np.einsum("ij,ij->j", X, X) - ((basis.T @ X) ** 2).sum(axis=0)
            for X in (self.X, self.extra)
        ]
        free = np.concatenate(left) > ALIASED * len(basis)
        counts = np.bincount(self.variables, free)
        shares = -np.log(np.maximum(counts, 1))[self.variables]
        return np.where(free, shares, -np.inf), int(np.count_nonzero(counts))

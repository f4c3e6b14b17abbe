"""The Bayesian sparse linear mixed model (Zhou, Carbonetto and Stephens), in the basis of XXᵀ.

    y = X_S b + Xu + ε,    b ~ N(0, gσ²I),    u ~ N(0, tσ²I),    ε ~ N(0, σ²I),    p(σ²) ∝ 1/σ².

S holds the columns whose effects stand out, g is the slab variance and t the variance ratio. With
Σ = I + tXXᵀ, A = X_SᵀΣ⁻¹X_S + I/g and c = X_SᵀΣ⁻¹y, integrating out b, u and σ² leaves

    p(y | S, t, g) ∝ |Σ|^(−1/2) |gA|^(−1/2) (yᵀΣ⁻¹y − cᵀA⁻¹c)^(−dof/2).

Σ is diagonal in the eigenvectors of XXᵀ. Both t and g lie on grids, and the arguments `ratio` and
`slab` of this package's functions are positions on them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qiv.core.linalg import ALIASED, Floats, Positions, residualise
from qiv.core.mixed_model import precisions, restricted_deviance
from qiv.core.sample import Sample

# The grid of h, the slab variance over the variance of a typical column's estimate.
# It starts at three standard errors, since anything less does not stand out.
SLABS = 9 * 2.0 ** np.arange(24)
LOG_SLAB_PRIOR = -0.5 * np.log(SLABS)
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
class Candidates:
    """A sample's columns, then `extra` (n, e) linear combinations of them, and their variables."""

    X: Floats
    extra: Floats
    variables: Positions

    def take(self, positions: Positions) -> Floats:
        """The columns at ascending `positions`."""
        m = self.X.shape[1]
        taken = self.X.take(positions[positions < m], axis=1)
        in_extra = positions[positions >= m] - m
        return np.hstack([taken, self.extra[:, in_extra]]) if len(in_extra) else taken

    def log_prior(self, fixed: Positions) -> tuple[Floats, int]:
        """Share a variable's prior odds among its columns, and count the variables.

        A column that the `fixed` ones span gets none.
        """
        basis = linalg.orth(self.X[:, fixed]) if len(fixed) else self.X[:, :0]
        residual_squares = [
            np.einsum("ij,ij->j", X, X) - ((basis.T @ X) ** 2).sum(axis=0)
            for X in (self.X, self.extra)
        ]
        is_free = np.concatenate(residual_squares) > ALIASED * len(basis)
        counts = np.bincount(self.variables, weights=is_free)
        log_shares = -np.log(np.maximum(counts, 1))[self.variables]
        return np.where(is_free, log_shares, -np.inf), int(np.count_nonzero(counts))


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

    @property
    def tempered_dof(self) -> float:
        """The degrees of freedom of the tempered likelihood."""
        return self.dof / self.temperature

    @property
    def has_null_space(self) -> bool:
        """Whether the columns of X leave some dimensions to the noise alone."""
        return self.dof > self.basis.shape[1]

    def precisions(self, ratio: Positions | int) -> Floats:
        """The diagonal of Σ⁻¹."""
        return precisions(self.ratios[ratio], self.eigenvalues)

    def slab_variance(self, ratio: Positions | int, slab: Positions | int) -> Floats:
        """g."""
        return SLABS[slab] / self.information[ratio]

    def rotate(self, A: Floats) -> Floats:
        """The coordinates (k, r + 1) of columns (n, k) of X, which the basis spans."""
        return np.column_stack([A.T @ self.basis, np.zeros(A.shape[1])])

    def outside(self, y: Floats) -> Floats:
        """The part of y that no column of X can explain."""
        if not self.has_null_space:
            return np.zeros(len(y))
        return residualise(y, self.basis) - self.removed @ (y @ self.removed)

    def rotate_response(self, y: Floats) -> Floats:
        """The coordinates (r + 1,) of y."""
        return np.append(y @ self.basis, np.linalg.norm(self.outside(y)))

    def log_odds(self, size: Positions) -> Floats:
        """The log prior odds of adding a given variable to `size` others.

        If the share of the p variables in S is Beta(1, β), they are (size + 1) / (absent + β).
        S cannot have more members than the rows have dimensions.
        """
        beta = max(self.variables / SIZE_SCALE, 1)
        absent = np.maximum(self.variables - size - 1, 0)
        return np.where(size < self.dof, np.log((size + 1) / (absent + beta)), IMPOSSIBLE)

    def log_posterior(self, grams: Floats, ratio: Positions, slab: Positions) -> Floats:
        """log p(y, t, g | S), from the Gram matrices (C, k + 1, k + 1) of (X_S, y) under Σ⁻¹."""
        k = grams.shape[1] - 1
        g = self.slab_variance(ratio, slab)
        penalised = grams.copy()
        penalised[:, range(k), range(k)] += 1 / g[:, None]
        log_determinants = self.log_determinants[ratio] / self.temperature + k * np.log(g)
        deviance = restricted_deviance(penalised, log_determinants, self.tempered_dof)
        return self.log_ratio_prior[ratio] + LOG_SLAB_PRIOR[slab] - deviance / 2


def build_model(
    sample: Sample, fixed: Positions, variables: int, known_ratio: float | None = None
) -> Model:
    """Partial out the `fixed` columns, which is a flat prior on them. t may be known."""
    X, y = sample.X, sample.y
    vectors, singular_values, _ = np.linalg.svd(X[:, fixed], full_matrices=False)
    fixed_basis = vectors[:, singular_values**2 > ALIASED * len(X)]
    removed = np.column_stack([sample.constant, fixed_basis])
    spectrum = sample.spectrum_without(fixed, removed) if len(fixed) else sample.spectrum
    columns = max(len(sample.varying) - fixed_basis.shape[1], 1)

    # Rows that repeat others, response and all, would suggest that there is no noise.
    rank = len(spectrum.values)
    residuals = residualise(residualise(y, fixed_basis), spectrum.basis)
    has_repeats = columns > rank and residuals @ residuals < ALIASED * (y @ y)
    dof = rank if has_repeats else spectrum.dof

    eigenvalues = np.append(spectrum.values, 0)
    ratios = _ratio_grid(eigenvalues, dof) if known_ratio is None else np.array([known_ratio])
    diagonals = precisions(ratios, eigenvalues)
    information = diagonals @ eigenvalues / columns
    # The posterior variance of a typical small effect, as a share of its prior variance.
    unresolved = np.maximum(1 - ratios * information, 1e-12)
    return Model(
        basis=spectrum.basis,
        eigenvalues=eigenvalues,
        removed=removed,
        dof=dof,
        temperature=sample.design_effect,
        ratios=ratios,
        log_ratio_prior=PHANTOM_COLUMNS / 2 * np.log(unresolved),
        log_determinants=-np.log(diagonals).sum(axis=1),
        information=information,
        variables=variables,
    )


def _ratio_grid(eigenvalues: Floats, dof: int) -> Floats:
    """Space t evenly in Fisher information, so that equal weights are Jeffreys's prior.

    With wᵢ = tλᵢ / (1 + tλᵢ), the information about log t is (Σwᵢ² − (Σwᵢ)² / dof) / 2.

    A step is then as long as the data can resolve. On the mixed model's fixed grid the chains would
    take many small steps when X is wide, and form a Gram matrix for each.
    """
    fine = np.geomspace(1e-3 / eigenvalues.max(), MAX_DENSE * dof / eigenvalues.sum(), 200)
    w = 1 - precisions(fine, eigenvalues)
    fisher = np.maximum((w**2).sum(axis=1) - w.sum(axis=1) ** 2 / dof, 0) / 2
    distance = np.cumsum(np.sqrt(fisher) * np.log(fine[1] / fine[0]))
    steps = np.arange(GRID_STEP, distance[-1], GRID_STEP)
    return np.append(0, np.exp(np.interp(steps, distance, np.log(fine))))

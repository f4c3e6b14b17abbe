"""The pilot fit of a logit or Poisson model with many columns.

    η = offset + Cδ + u,    Var(u) ∝ XXᵀ.

C holds the targets and the selected controls. As in penalised quasi-likelihood, each round fits the
core's mixed model to a working response. As in expectation propagation, each row is linearised over
the normal law that the *other* rows give its η. So its weight does not depend on its own response,
and the part of u that cannot be learnt does not pull an odds ratio towards 1.
"""

import numpy as np
from scipy import special

from qiv.core.linalg import SPANNED, Floats, Positions, orthonormal, residualise, row_products
from qiv.core.mixed_model import Covariance, Gls, Spectrum, precisions
from qiv.core.sample import Sample
from qiv.core.search import Rule, forward_search
from qiv.effects.families import LinkFit, Logit, Regression, Working, fitted_rest

# The first rounds fit C alone, which needs no decomposition.
SPARSE_ROUNDS, DENSE_ROUNDS = 3, 2
# The prior standard deviation of a standardised column's δ. It keeps separated rows finite.
COEFFICIENT_SPREAD = 1.0
# The standard deviation of u is half-normal with this scale. A few events say little about it.
DENSE_SPREAD = 0.7
# The variance of a row's η is cut here. A level with two or three rows would leave it unbounded.
MOST_SPREAD = 3.0
# A round moves no row's η further than this, since a step on a logarithm's scale can overshoot.
LONGEST_MOVE = 1.5
# A search is expected to let in so many unrelated columns, and may add one for so many events.
FALSE_CONTROLS, EVENTS_PER_CONTROL = 0.2, 5
# The grid of u's standard deviation, and the least share of the errors' variance that is noise.
SPREADS, LEAST_NOISE = np.geomspace(1e-3, 4, 200), 0.05


def fit_pilot(regression: Regression, targets: Positions) -> LinkFit:
    """Fit the model by a fixed number of rounds, each of which selects the controls anew."""
    y, offset = regression.design.y, regression.offset
    average = np.average(y, weights=regression.weights, keepdims=True)
    eta = offset + regression.family.link(average) - np.log(np.mean(np.exp(offset)))
    working = regression.working(eta, np.zeros(len(y)))
    for_targets = _search(regression, regression.sample(working, sampled=False), targets)
    for number in range(SPARSE_ROUNDS + DENSE_ROUNDS):
        # Searches and variances ignore the sampling weights, as in the core.
        plain = regression.sample(working, sampled=False)
        sample = plain if regression.design.weights is None else regression.sample(working)
        held = [*targets.tolist(), *for_targets]
        held += _search(regression, plain, np.array(held), for_outcome=True)
        is_dense = number >= SPARSE_ROUNDS
        ratio, noise = _variances(regression, plain, working, held, is_dense)
        coef, errors, leverage = _mixed_fit(sample, held, ratio, noise)

        root = sample.constant * np.sqrt(len(y))
        left_out = offset + working.response - errors / (1 - leverage) / root
        eta = eta + (left_out - eta).clip(-LONGEST_MOVE, LONGEST_MOVE)
        spread = (noise * leverage / (1 - leverage) / root**2).clip(0, MOST_SPREAD)
        rest = fitted_rest(sample, working.response - regression.X @ coef)
        working = regression.working(eta, spread)
    return LinkFit(coef, rest, eta, spread, working)


def _search(
    regression: Regression, sample: Sample, columns: Positions, for_outcome: bool = False
) -> list[int]:
    """Select the controls that predict these `columns`, or that predict y beside them."""
    room = regression.family.events(regression.design.y) // EVENTS_PER_CONTROL
    rule = Rule(FALSE_CONTROLS / len(sample.scale), sample.dof - len(columns), room)
    given, constant = sample.X[:, columns], sample.constant[:, None]
    if for_outcome:
        held = np.hstack([constant, orthonormal(given, constant)])
        return forward_search(sample.X, sample.y[:, None], held, rule).members
    found = forward_search(sample.X, given, constant, rule).members
    return [j for j in found if j not in columns]


def _variances(
    regression: Regression, sample: Sample, working: Working, held: list[int], is_dense: bool
) -> tuple[float, float]:
    """Estimate the ratio of Var(u) to the noise, and the noise."""
    basis = np.linalg.qr(np.column_stack([sample.constant, sample.X[:, held]]))[0]
    errors = residualise(sample.y, basis)
    total = float(errors @ errors) / max(sample.dof - len(held), 1)
    dense = _dense_variance(sample, basis, errors, total) if is_dense else 0.0
    noise = max(total - dense, LEAST_NOISE * total)
    if isinstance(regression.family, Logit):  # its mean settles its variance
        noise = 1 / float(working.weights.mean())
    return dense / noise, noise


def _dense_variance(sample: Sample, basis: Floats, errors: Floats, total: float) -> float:
    """Regress the products of different rows' errors on the kernel (Haseman and Elston).

    A likelihood would use the squares too. Those of rare events are mostly below their mean in rows
    of little weight, which it would take for signal. Returns the posterior mean.
    """
    U = residualise(sample.X, basis) / np.sqrt(len(sample.scale))
    gram = U @ U.T if len(U) < U.shape[1] else U.T @ U
    own, left = row_products(U, U), 1 - _leverage(sample, row_products(basis, basis))
    information = np.sum(gram**2) - own**2 @ (1 / left)
    if information <= SPANNED:
        return 0.0
    estimate = (np.sum((errors @ U) ** 2) - own @ (errors**2 / left)) / information
    log_likelihood = -information * (estimate - SPREADS**2) ** 2 / (4 * total**2)
    log_prior = np.log(SPREADS) - (SPREADS / DENSE_SPREAD) ** 2 / 2
    return float(special.softmax(log_likelihood + log_prior) @ SPREADS**2)


def _mixed_fit(
    sample: Sample, held: list[int], ratio: float, noise: float
) -> tuple[Floats, Floats, Floats]:
    """Return each column's coefficient, and each row's residual and leverage."""
    spectrum = sample.spectrum if ratio else _empty(sample)
    covariance = Covariance(spectrum, precisions(ratio, spectrum.profile()))
    penalty = noise / COEFFICIENT_SPREAD**2
    constant, C = sample.constant[:, None], sample.X[:, held]
    gls = Gls.of(covariance, constant, C, np.full(len(held), penalty))
    errors = gls.project(sample.y[:, None])[:, 0]

    # A coefficient's posterior mean is its prior variance over the noise, times xᵀPy.
    prior = np.full(len(sample.scale), ratio * sample.dof / sample.columns.squares.sum())
    prior[held] += 1 / penalty
    return prior * (errors @ sample.X) / sample.scale, errors, _leverage(sample, 1 - gls.diagonal)


def _leverage(sample: Sample, of_columns: Floats) -> Floats:
    """Add the absorbed effects' leverage to that of the intercept and the columns."""
    absorbed = 0 if sample.effects is None else 1 - sample.effects.diagonal - sample.constant**2
    return (of_columns + absorbed).clip(0, 1 - 1e-6)


def _empty(sample: Sample) -> Spectrum:
    return Spectrum(np.empty((len(sample.y), 0)), np.empty(0), sample.dof)

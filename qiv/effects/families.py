"""The logit and Poisson families, and a regression's rows as the linear core takes them."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from qiv.core.linalg import Floats, Positions
from qiv.core.sample import Sample, prepare
from qiv.inputs.design import Design

# The Gauss-Hermite rule for the mean of a function of a standard normal.
NODES, _MASSES = np.polynomial.hermite_e.hermegauss(15)
MASSES = _MASSES / _MASSES.sum()
# The grid of c in a count's variance, μ + cμ² up to a factor, for μ with mean 1.
DISPERSIONS = np.geomspace(1e-2, 1e2, 41)
# No working weight is less than this share of their mean, so that every row can be divided by it.
LEAST_WEIGHT = 1e-12


class Family(Protocol):
    """A law of y given the linear predictor η, with its canonical link."""

    def link(self, mean: Floats) -> Floats:
        """Return η."""

    def mean(self, eta: Floats, spread: Floats | float = 0.0) -> Floats:
        """Return the mean of y, if η is normal around `eta` with the variance `spread`."""

    def slope(self, eta: Floats, spread: Floats | float = 0.0) -> Floats:
        """Return that mean's derivative. With no spread it is the variance of y."""

    def loss(self, y: Floats, eta: Floats) -> Floats:
        """Return half of each row's deviance."""

    def bound(self, y: Floats) -> Floats:
        """Return −1 where y is as low as it can be, 1 where it is as high, and otherwise 0."""

    def events(self, y: Floats) -> int:
        """Count the rows that limit what can be learnt."""

    def precision(self, y: Floats, eta: Floats, spread: Floats) -> Floats:
        """Return the inverse variance of the noise in the linearised response."""


class Logit:
    """A response of 0 and 1."""

    def link(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def mean(self, eta: Floats, spread: Floats | float = 0.0) -> Floats:
        nodes, masses = _normal(eta, spread)
        return special.expit(nodes) @ masses

    def slope(self, eta: Floats, spread: Floats | float = 0.0) -> Floats:
        nodes, masses = _normal(eta, spread)
        return (special.expit(nodes) * special.expit(-nodes)) @ masses

    def loss(self, y: Floats, eta: Floats) -> Floats:
        return -special.log_expit(self.bound(y) * eta)

    def bound(self, y: Floats) -> Floats:
        return 2 * y - 1

    def events(self, y: Floats) -> int:
        return int(min(y.sum(), len(y) - y.sum()))

    def precision(self, y: Floats, eta: Floats, spread: Floats) -> Floats:
        """The noise is the variance of y, less the part that is linear in η."""
        slope = self.slope(eta, spread)
        variance = self.mean(eta, spread) * self.mean(-eta, spread)
        return slope**2 / (variance - slope**2 * spread)


class Poisson:
    """A response that is not negative, and whose mean is exp(η). It need not be Poisson."""

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def mean(self, eta: Floats, spread: Floats | float = 0.0) -> Floats:
        return np.exp(eta + spread / 2)

    slope = mean

    def loss(self, y: Floats, eta: Floats) -> Floats:
        return special.xlogy(y, y) - y * eta + np.exp(eta) - y

    def bound(self, y: Floats) -> Floats:
        return np.where(y == 0, -1.0, 0.0)

    def events(self, y: Floats) -> int:
        return int(np.count_nonzero(y))

    def precision(self, y: Floats, eta: Floats, spread: Floats) -> Floats:
        """Up to a factor. The normal pseudo-likelihood of the errors gives the overdispersion."""
        mean = self.mean(eta, spread)
        inflation = 1 + np.outer(DISPERSIONS, mean / mean.mean())
        scale = np.mean((y - mean) ** 2 / mean / inflation, axis=1)
        deviances = len(y) * np.log(scale) + np.log(inflation).sum(axis=1)
        return mean / np.exp(special.softmax(-deviances / 2) @ np.log(inflation))


FAMILIES: dict[str, Family] = {"logit": Logit(), "poisson": Poisson()}


def _normal(eta: Floats, spread: Floats | float) -> tuple[Floats, Floats]:
    if not np.any(spread):
        return eta[:, None], np.ones(1)
    return eta[:, None] + np.multiply.outer(np.sqrt(spread), NODES), MASSES


@dataclass(frozen=True, eq=False)
class Working:
    """A `response` that is η less the offset, plus noise whose inverse variances are `weights`."""

    response: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Regression:
    """A `design` with its `family` and `offset`. X holds its columns, and then any curves."""

    design: Design
    family: Family
    offset: Floats
    X: Floats
    variables: Positions

    @property
    def weights(self) -> Floats:
        """The sampling weights, with mean 1."""
        return np.ones(len(self.X)) if self.design.weights is None else self.design.weights

    def only(self, columns: Positions) -> "Regression":
        """Leave out all but these columns."""
        return replace(self, X=self.X[:, columns], variables=self.variables[columns])

    def working(self, eta: Floats, spread: Floats | None = None) -> Working:
        """Linearise the mean at `eta`, or over a normal law around it with the variance `spread`.

        With no spread, least squares on the result is one step of Newton's method.
        """
        family, y, variance = self.family, self.design.y, 0.0 if spread is None else spread
        slope = family.slope(eta, variance)
        slope = slope.clip(min=LEAST_WEIGHT * slope.mean())
        response = eta - self.offset + (y - family.mean(eta, variance)) / slope
        return Working(response, slope if spread is None else family.precision(y, eta, spread))

    def sample(self, working: Working, sampled: bool = True) -> Sample:
        """Weight the rows, by the sampling weights too if `sampled`, and absorb the effects."""
        design = self.design
        weights = working.weights * (self.weights if sampled else 1)
        sample = prepare(
            self.X, working.response, weights, design.groups, self.variables, design.absorb
        )
        second = design.clusters[1].codes if len(design.clusters) > 1 else None
        return replace(sample, second=second, weights=design.weights if sampled else None)


@dataclass(frozen=True, eq=False)
class LinkFit:
    """A fitted linear predictor: offset + X·`coef` + `rest`, the intercept and absorbed effects.

    `working` linearises the model there. `eta` is the fit's value in each row, or for a pilot fit
    its value when the row is left out, and `spread` is the variance of its error.
    """

    coef: Floats
    rest: Floats
    eta: Floats
    spread: Floats
    working: Working


def fitted_rest(sample: Sample, values: Floats) -> Floats:
    """Return the part of unweighted `values` that the intercept and the absorbed effects fit."""
    rest = np.full(len(values), sample.constant**2 @ values)
    if sample.effects is not None:
        for effects, codes in zip(sample.effects.estimate(values), sample.factors, strict=True):
            rest += effects[codes]
    return rest

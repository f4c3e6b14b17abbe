"""Designs with fixed coefficients. The controls are AR(0.5), and one index confounds d and y."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import signal, special, stats

from qiv.core.linalg import Floats

CORRELATION = 0.5


@dataclass(frozen=True)
class Scenario:
    """A logit whose `intercept` is −3 has about 10% events. `dispersion` is a count's, as in NB2.

    `strength` multiplies the confounder's effect on y, and `exposure` is the offset's spread.
    A `survey` has 50 clusters with correlated errors, ten absorbed regions and sampling weights.
    `level_rows` gives each level of an absorbed factor so many rows.
    """

    family: str
    confounding: str
    binary: bool = False
    intercept: float = 0.0
    dispersion: float = 0.0
    effect: float = 0.5
    strength: float = 1.0
    exposure: float = 0.0
    survey: bool = False
    level_rows: int = 0
    n: int = 500
    p: int = 600

    def draw(self, seed: int) -> "Draw":
        """Draw the rows. The first column is the treatment."""
        rng, n = np.random.default_rng([22, seed]), self.n
        U = _autoregressive(rng.normal(size=(n, self.p)))
        confounder = U @ self.coefficients()
        shared, level = np.zeros(n), np.zeros(n)
        given: dict[str, Any] = {}
        if self.survey:
            cluster = np.arange(n) % 50
            shared, level = rng.normal(size=50)[cluster], np.linspace(-0.5, 0.5, 10)[cluster % 10]
            weights = rng.lognormal(0.3 * U[:, 0], 0.4)
            given = {"groups": cluster, "absorb": cluster % 10, "sample_weight": weights}
        if self.level_rows:
            given = {"absorb": np.arange(n) // self.level_rows}
            level = np.linspace(-1, 1, n // self.level_rows)[given["absorb"]]
        d = 0.7 * confounder + level + 0.5 * shared + rng.normal(size=n)
        d = (d > 0).astype(float) if self.binary else d
        size = self.strength * (1.0 if self.family == "logit" else 0.5)
        eta = self.intercept + self.effect * d + size * confounder + level
        if self.exposure:
            given["offset"] = self.exposure * rng.normal(size=n)
            eta += given["offset"]
        # A normal copula makes a cluster's responses alike, and leaves each one's law as it is.
        latent = rng.normal(size=n)
        if self.survey:
            latent = 0.3 * rng.normal(size=50)[given["groups"]] + np.sqrt(0.91) * latent
        return Draw(np.column_stack([d, U]), self._response(eta, special.ndtr(latent)), given)

    def coefficients(self) -> Floats:
        """Those of the confounder, which has variance 1. They are the same in every draw."""
        j = np.arange(self.p)
        coef = {
            "sparse": np.where(j < 10, 1 / (1 + j), 0),
            "dense": np.random.default_rng(0).choice([-1.0, 1.0], self.p),
            "dense, one sign": np.ones(self.p),
        }[self.confounding]
        return coef / np.sqrt(coef @ CORRELATION ** np.abs(j - j[:, None]) @ coef)

    def _response(self, eta: Floats, uniform: Floats) -> Floats:
        if self.family == "logit":
            return (uniform < special.expit(eta)).astype(float)
        if not self.dispersion:
            return stats.poisson.ppf(uniform, np.exp(eta))
        return stats.nbinom.ppf(
            uniform, 1 / self.dispersion, 1 / (1 + self.dispersion * np.exp(eta))
        )


@dataclass(frozen=True, eq=False)
class Draw:
    X: Floats
    y: Floats
    given: dict[str, Any] = field(default_factory=dict)


def _autoregressive(noise: Floats) -> Floats:
    noise[:, 1:] *= np.sqrt(1 - CORRELATION**2)
    return signal.lfilter([1], [1, -CORRELATION], noise, axis=1)


WIDE = {
    "logit, sparse": Scenario("logit", "sparse"),
    "logit, dense": Scenario("logit", "dense"),
    "logit, sparse, rare, binary d": Scenario("logit", "sparse", True, -3.0),
    "logit, dense, rare": Scenario("logit", "dense", intercept=-3.0),
    "logit, one sign, binary d": Scenario("logit", "dense, one sign", True, effect=1.0),
    "logit, sparse, survey": Scenario("logit", "sparse", survey=True),
    "Poisson, sparse, binary d": Scenario("poisson", "sparse", True),
    "Poisson, dense": Scenario("poisson", "dense"),
    "Poisson, sparse, overdispersed": Scenario("poisson", "sparse", dispersion=1.0),
    "Poisson, dense, overdispersed, binary d": Scenario("poisson", "dense", True, dispersion=1.0),
    "Poisson, dense, survey": Scenario("poisson", "dense", dispersion=0.5, survey=True),
}
HARD = {
    "logit, sparse, strong": Scenario("logit", "sparse", effect=1.0, strength=2.5),
    "logit, dense, strong": Scenario("logit", "dense", effect=1.0, strength=2.0),
    "logit, no effect, dense": Scenario("logit", "dense", effect=0.0),
    "logit, 10 rows a level": Scenario("logit", "sparse", level_rows=10),
    "Poisson, unequal exposures": Scenario("poisson", "sparse", intercept=-1.0, exposure=1.5),
    "Poisson, ratio of 12": Scenario("poisson", "sparse", True, -1.5, effect=2.5),
    "Poisson, 5 rows a level": Scenario("poisson", "sparse", intercept=0.5, level_rows=5),
}
# From maximum likelihood, through the blend, to the step alone. There are about 240 events.
BETWEEN = {
    f"logit, dense, {p} controls": Scenario("logit", "dense", effect=1.0, p=p)
    for p in (20, 35, 50, 150)
}

"""Simulation designs as data: kinds of predictors, a setting and its draws, and a grid of settings.

Predictors are drawn by a recursion or from explicit factors, never through an eigendecomposition,
whose signs depend on the linear algebra library. A draw is therefore the same on any machine.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy.linalg import toeplitz

from qiv.core.linalg import Floats, Positions

# The paper's significant coefficients, and their positions in its type II, counted from 0.
SIGNALS = (1.0, 0.4, 0.3, 0.5, 0.3, 0.3, 0.3)
SPREAD_OUT = (0, 16, 32, 48, 64, 80, 96)


class Predictors(Protocol):
    """What a `Setting` needs to know about the rows of X, apart from their mean."""

    def sample(self, rng: np.random.Generator, n: int, p: int) -> Floats:
        """Draw n rows of p predictors."""

    def covariance(self, p: int) -> Floats:
        """Return the (p, p) population covariance."""


@dataclass(frozen=True)
class Autoregressive:
    """Standard normal predictors with correlation ``rho ** abs(i - j)``.

    Parameters
    ----------
    rho : float
        Between -1 and 1. The paper's covariance is ``Autoregressive(-rho)``.
    """

    rho: float

    def __post_init__(self) -> None:
        if not -1 < self.rho < 1:
            raise ValueError(f"rho must lie strictly between -1 and 1, not {self.rho}.")

    def sample(self, rng: np.random.Generator, n: int, p: int) -> Floats:
        columns = rng.standard_normal((p, n))
        columns[1:] *= np.sqrt(1 - self.rho**2)
        for j in range(1, p):
            columns[j] += self.rho * columns[j - 1]
        return np.ascontiguousarray(columns.T)

    def covariance(self, p: int) -> Floats:
        return toeplitz(float(self.rho) ** np.arange(p))


@dataclass(frozen=True)
class Blocks:
    """Standard normal predictors in independent blocks of equally correlated neighbours.

    Parameters
    ----------
    rho : float
        The correlation within a block, from 0 up to 1.
    size : int, optional
        Predictors in a block. Without it they form one block: equicorrelation.
    """

    rho: float
    size: int | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.rho < 1:
            raise ValueError(f"rho must be at least 0 and below 1, not {self.rho}.")
        if self.size is not None and self.size < 1:
            raise ValueError(f"size must be at least 1, not {self.size}.")

    def sample(self, rng: np.random.Generator, n: int, p: int) -> Floats:
        block = np.arange(p) // (self.size or p)
        shared = rng.standard_normal((n, block[-1] + 1))[:, block]
        return np.sqrt(self.rho) * shared + np.sqrt(1 - self.rho) * rng.standard_normal((n, p))

    def covariance(self, p: int) -> Floats:
        block = np.arange(p) // (self.size or p)
        return self.rho * (block[:, None] == block) + (1 - self.rho) * np.eye(p)


@dataclass(frozen=True, eq=False)
class Factors:
    """Normal predictors made of a few common factors plus independent noise of variance 1.

    Parameters
    ----------
    loadings : ndarray of shape (p, k)
        The weight of each standard normal factor in each predictor.
    """

    loadings: Floats

    def sample(self, rng: np.random.Generator, n: int, p: int) -> Floats:
        if self.loadings.ndim != 2 or len(self.loadings) != p:
            raise ValueError(f"loadings must have {p} rows and a column for each factor.")
        factors = rng.standard_normal((n, self.loadings.shape[1]))
        return factors @ self.loadings.T + rng.standard_normal((n, p))

    def covariance(self, p: int) -> Floats:
        return self.loadings @ self.loadings.T + np.eye(p)


def stream(*key: str | int) -> np.random.Generator:
    """Return the random stream that belongs to a key, in any process and on any machine."""
    digest = hashlib.sha256("\0".join(map(str, key)).encode()).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest)))


@dataclass(frozen=True, eq=False)
class Draw:
    """One simulated data set. Its arrays are read-only, because all estimators share them.

    Attributes
    ----------
    X, y : ndarray of shapes (n, p) and (n,)
        The training data.
    kept : ndarray of shape (q,)
        Positions of the working model's columns.
    groups : ndarray of shape (n,), or None
        The cluster of each row.
    X_test, y_test : ndarray of shapes (n_test, p) and (n_test,)
        New rows from the same model.
    beta : ndarray of shape (p,)
        The true coefficients.
    random_state : int
        A seed for estimators that need one.
    setting : Setting
        The design that was drawn from.
    """

    X: Floats
    y: Floats
    kept: Positions
    groups: Positions | None
    X_test: Floats
    y_test: Floats
    beta: Floats
    random_state: int
    setting: "Setting"


@dataclass(frozen=True, eq=False, kw_only=True)
class Setting:
    """The linear model y = Xβ + ε, with a working model.

    Vary one with `dataclasses.replace`. For other errors, clusters or a selected working model,
    subclass it and override `errors`, `groups` or `working_model`.

    Parameters
    ----------
    name : str
        Identifies the setting in results and picks its random numbers. Two settings of one name
        share their random numbers, so that they differ only by what was changed.
    n : int
        Training rows.
    beta : array of shape (p,)
        The true coefficients.
    kept : tuple of int
        Positions of the working model's columns, counted from 0.
    sigma : float, default 1
        Standard deviation of the errors.
    predictors : Autoregressive, Blocks or Factors, default independent
        Or any object with ``sample(rng, n, p)`` and ``covariance(p)``.
    mean : float or array of shape (p,), default 0
        Added to every row of X.
    n_test : int, default 0
        New rows on which predictions are scored. The training rows do not depend on it.
    labels : mapping
        Further columns for the summary of a study, such as ``{"tail": "zero"}``.
    """

    name: str
    n: int
    beta: Floats
    kept: tuple[int, ...] = ()
    sigma: float = 1.0
    predictors: Predictors = Autoregressive(0.0)
    mean: float | Floats = 0.0
    n_test: int = 0
    labels: Mapping[str, str | float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", np.array(self.beta, dtype=float))
        object.__setattr__(self, "kept", tuple(int(j) for j in self.kept))
        rules = {
            "beta must be a vector of finite numbers": (
                self.beta.ndim == 1 and self.p > 0 and np.isfinite(self.beta).all()
            ),
            f"kept must hold distinct positions from 0 to {self.p - 1}": (
                len(set(self.kept)) == len(self.kept) and all(0 <= j < self.p for j in self.kept)
            ),
            f"mean must be one number or {self.p} of them": np.shape(self.mean) in {(), (self.p,)},
            "n must be at least 1 and n_test at least 0": self.n >= 1 and self.n_test >= 0,
            "sigma must be finite and at least 0": 0 <= self.sigma < np.inf,
        }
        for rule, met in rules.items():
            if not met:
                raise ValueError(f"Setting {self.name!r}: {rule}.")

    @property
    def p(self) -> int:
        """The number of predictors."""
        return self.beta.size

    def covariance(self) -> Floats:
        """Return the (p, p) population covariance of the predictors."""
        return self.predictors.covariance(self.p)

    def errors(self, rng: np.random.Generator, X: Floats) -> Floats:
        """Draw one error for each row of X: independent and normal, unless overridden."""
        return self.sigma * rng.standard_normal(len(X))

    def groups(self, n: int) -> Positions | None:
        """Return the cluster of each of n rows: none, unless overridden."""
        return None

    def working_model(self, rng: np.random.Generator, X: Floats, y: Floats) -> Positions:
        """Return the positions that every estimator keeps: `kept`, unless overridden."""
        return np.array(self.kept, dtype=np.intp)

    def draw(self, repetition: int = 0, seed: int = 0) -> Draw:
        """Draw a data set, from random numbers fixed by the seed, the name and the repetition."""
        key = (seed, self.name, repetition)
        X, y = self._rows(stream(*key, "training"), self.n)
        X_test, y_test = np.empty((0, self.p)), np.empty(0)
        if self.n_test:
            X_test, y_test = self._rows(stream(*key, "test"), self.n_test)
        kept = np.array(self.working_model(stream(*key, "selection"), X, y), dtype=np.intp)
        beta = self.beta.copy()
        for shared in (X, y, kept, X_test, y_test, beta):
            shared.flags.writeable = False
        random_state = int(stream(*key, "estimator").integers(2**31))
        return Draw(X, y, kept, self.groups(self.n), X_test, y_test, beta, random_state, self)

    def _rows(self, rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
        X = self.predictors.sample(rng, n, self.p) + self.mean
        return X, X @ self.beta + self.errors(rng, X)


def paper_tail(rng: np.random.Generator, p: int) -> Floats:
    """Draw the paper's small coefficients: uniform on (-0.5, 0.15), with negatives set to 0."""
    return np.maximum(rng.uniform(-0.5, 0.15, p), 0.0)


def coverage_grid(seed: int = 0) -> list[Setting]:
    """Return the coverage grid: five kinds of dependence by three tails of coefficients.

    Each setting has n = 200, p = 500, σ = 0.5 and seven kept signals. The other coefficients are
    zero, drawn as in the paper, or drawn from N(0, 0.1²).

    Parameters
    ----------
    seed : int, default 0
        Fixes the tails and the factor loadings, which are drawn once for the whole grid.

    Returns
    -------
    list of Setting
        Fifteen settings named like ``"blocks, paper"`` and labelled by ``design`` and ``tail``.
        The five sparse ones come first.
    """
    p = 500
    designs: dict[str, Predictors] = {
        "AR(0.7)": Autoregressive(0.7),
        "AR(0.9)": Autoregressive(0.9),
        "blocks": Blocks(0.5, size=20),
        "equicorrelated": Blocks(0.5),
        "factors": Factors(stream(seed, "loadings").uniform(-0.3, 1.0, (p, 3))),
    }
    tails = {
        "zero": np.zeros(p),
        "paper": paper_tail(stream(seed, "paper tail"), p),
        "normal": stream(seed, "normal tail").normal(0.0, 0.1, p),
    }
    for beta in tails.values():
        beta[list(SPREAD_OUT)] = SIGNALS
    return [
        Setting(
            name=f"{design}, {tail}",
            n=200,
            beta=beta,
            kept=SPREAD_OUT,
            sigma=0.5,
            predictors=predictors,
            labels={"design": design, "tail": tail},
        )
        for tail, beta in tails.items()
        for design, predictors in designs.items()
    ]

"""Surveys, panels and yes-or-no responses with many controls, and their true coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal

from qiv.core.linalg import Floats

RHO, STRONG = 0.5, 4
# Rows of the population for each row of a survey.
POPULATION = 50


@dataclass(frozen=True)
class Structure:
    """How the rows hang together, and what the fit is told.

    `spread` is the standard deviation of the log weights. `years` rows make a firm; with `ragged`
    each row draws its firm and its year at random. `absorb` and `cluster` count the labels that are
    used: the firm, and then the year. With a `prevalence` the response is 0 or 1.
    """

    rows: int = 300
    spread: float = 0.0
    years: int = 0
    ragged: bool = False
    absorb: int = 0
    cluster: int = 0
    prevalence: float = 0.0


STRUCTURES = {
    "weights": Structure(spread=0.6),
    "very unequal weights": Structure(spread=1.2),
    "firms absorbed and clustered": Structure(years=3, absorb=1, cluster=1),
    "firms and years absorbed, unbalanced": Structure(years=6, ragged=True, absorb=2),
    "two-way clusters": Structure(years=12, cluster=2),
    "two-way clusters, both absorbed": Structure(years=12, absorb=2, cluster=2),
    "weights, effects and two-way clusters": Structure(300, 0.6, 12, True, 2, 2),
    "yes or no, 50%": Structure(prevalence=0.5),
    "yes or no, 10%": Structure(rows=500, prevalence=0.1),
}


@dataclass(frozen=True)
class Draw:
    """A sample. The first column of `X` is the treatment, and `given` holds keywords of the fit."""

    X: Floats
    y: Floats
    beta: Floats
    given: dict[str, Any]


def draw(structure: Structure, columns: int, seed: int, dense: bool = True) -> Draw:
    """Draw AR(0.5) controls, a treatment that depends on them, and a response.

    Four controls have large effects. With `dense`, all have small ones too, in line with their
    effects on the treatment. Noise variances depend on the treatment. Firm and year effects are in
    every column and in the noise: the same ones where they are absorbed, so that they confound, and
    independent ones where they are only clustered.
    """
    rng, n = np.random.default_rng([seed, columns]), structure.rows
    U = signal.lfilter([np.sqrt(1 - RHO**2)], [1, -RHO], rng.standard_normal((n, columns - 1)))
    strong = np.linspace(1, columns - 2, STRONG).astype(int)
    if structure.prevalence:
        return _yes_or_no(np.sign(U), strong, structure.prevalence, rng)
    given: dict[str, Any] = {}
    own, noise = rng.standard_normal((2, n))
    if structure.spread:
        own, noise, given["sample_weight"] = _survey(n, structure.spread, rng)
    noise = noise * np.sqrt(0.5 + 0.5 * own**2)
    if structure.years:
        labels = _labels(structure, rng)
        for k, codes in enumerate(labels.T):
            effects = rng.standard_normal((codes.max() + 1, columns + 1))[codes]
            U += 0.5 * effects[:, 2:]
            own = own + 0.6 * effects[:, 0]
            if k < structure.absorb:
                noise = noise + effects[:, 0]
            if k < structure.cluster:
                # Where effects are absorbed, dependence remains through a slope for each cluster.
                noise = noise + 0.6 * effects[:, 1] * (own if k < structure.absorb else 1)
        given["absorb"] = labels[:, : structure.absorb] if structure.absorb else None
        given["groups"] = labels[:, : structure.cluster] if structure.cluster else None
    small = dense * rng.standard_normal(columns - 1) / np.sqrt(columns)
    gamma, beta = 0.5 * small, small.copy()
    gamma[strong[:2]] += 0.5
    beta[strong] += [0.8, -0.8, 0.6, -0.6]
    X, beta = np.column_stack([U @ gamma + own, U]), np.append(1.0, beta)
    return Draw(X, X @ beta + noise, beta, given)


def _labels(structure: Structure, rng: np.random.Generator) -> np.ndarray:
    n, years = structure.rows, structure.years
    if structure.ragged:
        return np.column_stack([rng.integers(n // years, size=n), rng.integers(years, size=n)])
    return np.column_stack(np.divmod(np.arange(n), years))


def _survey(n: int, spread: float, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """Favour rows whose treatment and noise agree in sign, so that an unweighted fit is biased."""
    own, noise, other = rng.standard_normal((3, POPULATION * n))
    chance = np.exp(spread * (0.6 * np.sign(own * noise) + 0.8 * other))
    rows = rng.choice(len(own), n, p=chance / chance.sum())
    return own[rows], noise[rows], 1 / chance[rows]


def _yes_or_no(U: Floats, strong: np.ndarray, prevalence: float, rng: np.random.Generator) -> Draw:
    """The probability is linear in the columns, which are all binary, and stays within 0 and 1."""
    treated = 0.5 * U[:, strong[:2]].sum(axis=1) + rng.standard_normal(len(U)) > 0
    X, beta = np.column_stack([treated - 0.5, U]), np.zeros(U.shape[1] + 1)
    beta[0], beta[1 + strong] = 0.6 * prevalence, 0.17 * prevalence * np.array([1, 1, 1, -1])
    return Draw(X, 1.0 * (rng.random(len(U)) < prevalence + X @ beta), beta, {})

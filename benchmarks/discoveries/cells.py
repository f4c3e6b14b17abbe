"""The cells of the study, their draws, and how a list of findings is scored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.store import DATA
from qiv.core.linalg import Floats, Positions
from qiv.inputs.build import build_design
from qiv.paper.simulation.setting import Predictors, stream
from qiv.simulation import Autoregressive, Factors

FDR = 0.1
CLUSTER_SIZE = 5
# A signal's size in standard errors, were it the only column: from borderline to plain.
STRENGTH = (4, 8)
SIMULATED: dict[str, tuple[int, int, Predictors]] = {
    "AR(0.5)": (300, 500, Autoregressive(0.5)),
    "AR(0.9)": (200, 500, Autoregressive(0.9)),
    "factors": (200, 500, Factors(stream("discoveries", "loadings").normal(0, 0.7, (500, 5)))),
    "tall": (1000, 100, Autoregressive(0.7)),
}
REAL = {
    "genotypes": "genotypes.csv.gz",
    "permeability": "permeability_qsar.csv",
    "meats": "meats.csv",
}


@cache
def predictors(name: str) -> Floats:
    """A design's standardised, distinct columns. They are the same in every draw."""
    rng = stream("discoveries", name)
    if name in REAL:
        X = pd.read_csv(DATA / REAL[name]).to_numpy(float)[:, 1:]
    elif name in SIMULATED:
        n, p, law = SIMULATED[name]
        X = law.sample(rng, n, p)
    else:
        # Half of each column's variance is its cluster's, and in every fifth column all of it.
        n, p, law = SIMULATED["AR(0.5)"]
        X = law.sample(rng, n, p) * (np.arange(p) % 5 > 0)
        X += law.sample(rng, n // CLUSTER_SIZE, p).repeat(CLUSTER_SIZE, axis=0)
    return build_design(X, rng.standard_normal(len(X))).X


@dataclass(frozen=True)
class Draw:
    """One data set. `options` are further arguments of `fit`."""

    X: Floats
    y: Floats
    signals: Positions
    beta: Floats
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Cell:
    """y = Xβ + ε, with var ε = 1. A dense tail adds N(0, 1/p) to every coefficient."""

    design: str
    signals: int
    tail: bool = False
    noise: str = "normal"

    @property
    def name(self) -> str:
        return f"{self.design}, {self.signals}, {'dense' if self.tail else 'sparse'}, {self.noise}"

    def draw(self, repetition: int) -> Draw:
        """Plant the signals on columns chosen anew, with random signs and sizes."""
        X, rng = predictors(self.design), stream("discoveries", self.name, repetition)
        n, p = X.shape
        beta: Floats = np.asarray(rng.normal(0, p**-0.5, p)) * self.tail
        signals = rng.choice(p, self.signals, replace=False)
        sizes = rng.uniform(*STRENGTH, self.signals) * ((1 + self.tail) / n) ** 0.5
        beta[signals] = sizes * rng.choice([-1, 1], self.signals)
        y, options = self._respond(X, X @ beta, rng)
        return Draw(X, y, signals, beta, options)

    def _respond(
        self, X: Floats, mean: Floats, rng: np.random.Generator
    ) -> tuple[Floats, dict[str, Any]]:
        n, p = X.shape
        noise, cluster = rng.standard_normal(n), np.arange(n) // CLUSTER_SIZE
        shared = np.take(rng.standard_normal(n), cluster)
        match self.noise:
            case "normal":
                return mean + noise, {}
            case "t(3)":
                return mean + rng.standard_t(3, n) / np.sqrt(3), {}
            case "lognormal":
                return mean + np.exp(noise) / np.sqrt(math.e * (math.e - 1)), {}
            case "unequal":
                variance = 0.1 + (X[:, rng.choice(p, 2)] ** 2).sum(axis=1)
                return mean + noise * np.sqrt(variance / variance.mean()), {}
            case "yes 50%" | "yes 10%":
                # Cutting a response in two loses information, which the larger mean makes up for.
                latent, share = 2 * mean + noise, 0.5 if "50" in self.noise else 0.1
                return (latent > np.quantile(latent, 1 - share)).astype(float), {}
            case "clusters":
                return mean + (noise + shared) / np.sqrt(2), {"groups": cluster}
            case "random slopes":
                slope = shared * X[:, rng.choice(p)]
                return mean + (noise + slope) / np.sqrt(2), {"groups": cluster}
            case "weights":
                return mean + noise, {"sample_weight": rng.lognormal(0, 0.7, n)}
            case "absorbed":
                # The fixed effects follow five columns' cluster means, so they confound.
                columns = X[:, rng.choice(p, 5)].sum(axis=1)
                effects = np.bincount(cluster, columns)[cluster] / CLUSTER_SIZE + shared
                return mean + effects + noise, {"absorb": cluster}
        raise ValueError(f"There is no noise {self.noise!r}.")


BOTH = (False, True)
# The cells on which the peers run too.
GRID = [
    *[Cell(design, 5, tail) for design in [*SIMULATED, *REAL] for tail in BOTH],
    *[Cell(design, 0, tail) for design in ("AR(0.9)", "genotypes") for tail in BOTH],
    *[Cell("AR(0.9)", 1, tail) for tail in BOTH],
    *[Cell("genotypes", 15, tail) for tail in BOTH],
    *[Cell("AR(0.5)", 30, tail) for tail in BOTH],
    Cell("clustered", 0, noise="clusters"),
    *[Cell("clustered", 5, tail, "clusters") for tail in BOTH],
]
# Noise that the model does not describe, on a smooth design and on one with rare indicators.
STRESS = [
    Cell(design, signals, noise=noise)
    for noise, designs in {
        **dict.fromkeys(["t(3)", "lognormal", "unequal", "yes 50%"], ["AR(0.9)", "permeability"]),
        "yes 10%": ["tall", "genotypes", "permeability"],
        "weights": ["AR(0.9)", "genotypes"],
        "random slopes": ["clustered"],
        "absorbed": ["clustered"],
    }.items()
    for design in designs
    for signals in (0, 5)
] + [Cell("AR(0.9)", 5, True, "weights"), Cell("genotypes", 5, True, "weights")]


def score(findings: Sequence[Sequence[int]], signals: Positions) -> dict[str, float]:
    """Count findings, those that hold a signal, and the same with each counted as 1 / its size."""
    true = [group for group in findings if np.isin(group, signals).any()]
    weighted = sum(1 / len(group) for group in true)
    return {"findings": len(findings), "true": len(true), "weighted": round(weighted, 4)}

"""Variations on the coverage grid: other errors, real predictors, and other sizes."""

from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.store import DATA
from qiv.core.linalg import Floats, Positions
from qiv.inputs.build import build_design
from qiv.paper.simulation.setting import SIGNALS, Draw, Predictors, paper_tail, stream
from qiv.simulation import Autoregressive, Blocks, Factors, Setting, coverage_grid

REAL = ("diabetes", "meats", "permeability_qsar")
CLUSTER_SIZE = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class Heteroscedastic(Setting):
    """The noise grows with the kept predictors: its variance is a mean of their squares."""

    def errors(self, rng: np.random.Generator, X: Floats) -> Floats:
        # Two columns only: a mean over all seven would hardly vary.
        squares = (X[:, self.kept[:2]] ** 2).mean(axis=1)
        return super().errors(rng, X) * np.sqrt(squares / squares.mean())


@dataclass(frozen=True, eq=False, kw_only=True)
class HeavyTailed(Setting):
    """Errors from t(3), scaled to the setting's σ."""

    def errors(self, rng: np.random.Generator, X: Floats) -> Floats:
        return self.sigma * rng.standard_t(3, len(X)) / np.sqrt(3)


@dataclass(frozen=True)
class ClusteredRows:
    """Predictors of which half the variance is shared within a cluster."""

    within: Predictors

    def sample(self, rng: np.random.Generator, n: int, p: int) -> Floats:
        shared = self.within.sample(rng, n // CLUSTER_SIZE, p).repeat(CLUSTER_SIZE, axis=0)
        return (shared + self.within.sample(rng, n, p)) / np.sqrt(2)

    def covariance(self, p: int) -> Floats:
        return self.within.covariance(p)


@dataclass(frozen=True, eq=False, kw_only=True)
class Clustered(Setting):
    """Clusters of five rows that share half the variance of the errors."""

    def errors(self, rng: np.random.Generator, X: Floats) -> Floats:
        return self.sigma * ClusteredRows(Autoregressive(0.0)).sample(rng, len(X), 1)[:, 0]

    def groups(self, n: int) -> Positions:
        return np.arange(n) // CLUSTER_SIZE


def vary(setting: Setting, kind: type[Setting], label: str, **changes: Any) -> Setting:
    """Copy a setting as another kind, with random numbers of its own."""
    values = {field.name: getattr(setting, field.name) for field in fields(setting)}
    values.update(changes, name=f"{setting.name}, {label}")
    return kind(**values)


def other_errors() -> dict[str, list[Setting]]:
    """The coverage grid under each kind of error that the robust covariance should survive."""
    grid = coverage_grid()
    return {
        "heteroscedastic": [vary(s, Heteroscedastic, "heteroscedastic") for s in grid],
        "t(3)": [vary(s, HeavyTailed, "t(3)") for s in grid],
        "clustered": [
            vary(s, Clustered, "clustered", predictors=ClusteredRows(s.predictors)) for s in grid
        ],
    }


@cache
def real_predictors(name: str) -> Floats:
    """The standardised columns of a real data set, without constants and duplicates."""
    if name == "genotypes":  # a part of them, which keeps the fits quick
        table = pd.read_csv(DATA / "genotypes.csv.gz").iloc[:280, :601]
    else:
        table = pd.read_csv(DATA / f"{name}.csv")
    return build_design(table.iloc[:, 1:], table.iloc[:, 0]).X


@dataclass(frozen=True, eq=False, kw_only=True)
class Planted(Setting):
    """Real predictors, with β planted on them. Each draw keeps seven other columns."""

    def draw(self, repetition: int = 0, seed: int = 0) -> Draw:
        X, rng = real_predictors(str(self.labels["design"])), stream(seed, self.name, repetition)
        kept = rng.choice(self.p, len(SIGNALS), replace=False)
        while np.linalg.matrix_rank(X[:, kept]) < len(kept):
            kept = rng.choice(self.p, len(SIGNALS), replace=False)
        beta = self.beta.copy()
        beta[kept] = SIGNALS
        y = X @ beta + self.errors(rng, X)
        return Draw(X, y, kept, None, X[:0], y[:0], beta, 0, self)


def planted() -> list[Setting]:
    """The grid's three tails on each real design."""
    settings: list[Setting] = []
    for name in REAL:
        (n, p), rng = real_predictors(name).shape, stream(0, name, "tails")
        tails: dict[str, Floats] = {"zero": np.zeros(p), "paper": paper_tail(rng, p)}
        tails["normal"] = np.asarray(rng.normal(0, 0.1, p))
        settings += [
            Planted(
                name=f"{name}, {tail}",
                n=n,
                beta=beta,
                sigma=0.5,
                labels={"design": name, "tail": tail},
            )
            for tail, beta in tails.items()
        ]
    return settings


def unbiased_refits() -> list[Setting]:
    """Independent predictors, where the refit is unbiased whatever the tail."""
    return [
        replace(
            s,
            name=f"independent, {s.labels['tail']}",
            predictors=Autoregressive(0.0),
            labels={**s.labels, "design": "independent"},
        )
        for s in coverage_grid()
        if s.labels["design"] == "AR(0.7)"
    ]


def other_designs() -> list[Setting]:
    """Sizes, dependence and coefficients that the coverage grid lacks."""
    many = stream(0, "many factors").uniform(-0.12, 0.4, (500, 30))
    designs: dict[str, tuple[int, int, Predictors]] = {
        "AR(0.3)": (200, 500, Autoregressive(0.3)),
        "weak blocks": (200, 500, Blocks(0.2, size=50)),
        "30 factors": (200, 500, Factors(many)),
        "AR(-0.7), 50 x 100": (50, 100, Autoregressive(-0.7)),
        "blocks, 400 x 100": (400, 100, Blocks(0.5, size=20)),
    }
    kept = np.array(coverage_grid()[0].kept)
    settings = []
    for design, (n, p, predictors) in designs.items():
        neighbours = np.bincount(kept + 1, minlength=p) * 0.15
        for tail, beta in {"constant": np.full(p, 0.05), "neighbours": neighbours}.items():
            beta[kept] = SIGNALS
            settings.append(
                Setting(
                    name=f"{design}, {tail}",
                    n=n,
                    beta=beta,
                    kept=tuple(kept),
                    sigma=0.5,
                    predictors=predictors,
                    labels={"design": design, "tail": tail},
                )
            )
    return settings

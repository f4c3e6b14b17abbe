"""Designs with dense confounding: a kept predictor and y both depend on very many columns."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from benchmarks.settings import real_predictors
from qiv.paper.simulation.setting import Draw, stream
from qiv.simulation import Autoregressive, Factors, Setting

SHAPES = ((300, 200), (200, 400), (200, 1000))
SIMULATED, REAL = ("independent", "AR(0.7)", "factors"), ("permeability_qsar", "meats")
# Pairs of dependence and alignment. Only the size of an alignment matters, by symmetry.
LINKS = ((1.0, 1.0), (1.0, 0.0), (0.5, -1.0), (0.5, 0.8))
DEPENDENCE = (1.0, 0.5)
VARIANTS = ("binary", "t(3)", "unequal", "three kept")


@dataclass(frozen=True, eq=False, kw_only=True)
class Confounded(Setting):
    """d = dependence · Uγ + e and y = d + effect · Uβ + ε, with unit noise and standardised U.

    Each draw has its own γ and β, normal with variance 1 / p and correlation `alignment`. With
    three kept predictors the third is not confounded. With `active`, only so many are not zero.
    `beside` columns of U are kept too. With "clusters" each row is a subject with four visits.
    """

    design: str
    dependence: float
    alignment: float
    effect: float = 2.0
    variant: str = ""
    active: int = 0
    beside: int = 0

    def draw(self, repetition: int = 0, seed: int = 0) -> Draw:
        rng, n, q = stream(seed, self.name, repetition), self.n, len(self.kept)
        p = self.p - q
        if self.design in REAL:
            U = real_predictors(self.design)
        else:
            U = self.predictors.sample(rng, n, p)
            U /= U.std(axis=0)
        gamma, other = rng.standard_normal((2, p, q)) / np.sqrt(self.active or p)
        unused = rng.permutation(p)[self.active or p :]
        gamma[unused] = other[unused] = 0
        beta = self.alignment * gamma + np.sqrt(1 - self.alignment**2) * other
        beta = self.effect * beta[:, :2].sum(axis=1) / np.sqrt(min(q, 2))
        gamma[:, 2:] = 0
        noise = rng.standard_normal((n, q + 1))
        if self.variant == "t(3)":
            noise = rng.standard_t(3, (n, q + 1)) / np.sqrt(3)
        d = self.dependence * U @ gamma + noise[:, 1:]
        if self.variant == "binary":
            # With a normal link this is nearly linear, and the coefficient of d is still 1.
            d = (d > 0.5).astype(float)
        if self.variant == "unequal":
            noise[:, 0] *= np.abs(d[:, 0]) / d[:, 0].std()
        X, beta = np.column_stack([d, U]), np.append(np.ones(q), beta)
        y = X @ beta + noise[:, 0]
        groups = np.arange(n).repeat(4) if self.variant == "clusters" else None
        if groups is not None:
            X, y = X[groups], y[groups] + rng.standard_normal(len(groups))
        kept = np.arange(q + self.beside)
        return Draw(X, y, kept, groups, X[:0], y[:0], beta, int(rng.integers(2**31)), self)


def confounded(design: str, shape: tuple[int, int], **traits: Any) -> Confounded:
    """Build a cell, named and labelled by what sets it apart."""
    n, p = real_predictors(design).shape if design in REAL else shape
    q = 3 if traits.get("variant") == "three kept" else 1
    loadings = stream(0, "confounding loadings").uniform(-0.3, 1.0, (p, 3))
    predictors = {"AR(0.7)": Autoregressive(0.7), "factors": Factors(loadings)}
    labels = {"design": design, "shape": f"{n} × {p}", **traits}
    return Confounded(
        name=", ".join(
            [design, f"{n} × {p}", *(f"{key} {value}" for key, value in traits.items())]
        ),
        n=n,
        beta=np.zeros(p + q),
        kept=tuple(range(q)),
        predictors=predictors.get(design, Autoregressive(0.0)),  # type: ignore[arg-type]
        labels=labels,
        design=design,
        **traits,
    )


def grid() -> list[Setting]:
    """Every shape and design with each link; then the variants, where d is aligned."""
    places = [("independent", (600, 200)), *product(SIMULATED, SHAPES), *product(REAL, [(0, 0)])]
    return [
        *(
            confounded(*place, dependence=dependence, alignment=alignment)
            for place, (dependence, alignment) in product(places, LINKS)
        ),
        *(
            confounded(design, (200, 400), dependence=dependence, alignment=1.0, variant=variant)
            for variant, design, dependence in product(VARIANTS, SIMULATED[:2], DEPENDENCE)
        ),
    ]


def for_peers() -> list[Setting]:
    """The cells of the grid on which the peers are run too."""
    return [
        confounded(design, (200, 400), dependence=dependence, alignment=1.0)
        for design, dependence in product(SIMULATED[:2], DEPENDENCE)
    ]


def edge() -> list[Setting]:
    """Cells that were made to break the joint model: faint, lumpy or untestable confounding."""
    aligned: dict[str, Any] = {"alignment": 1.0}
    return [
        *(
            confounded("independent", (200, 400), dependence=dependence, effect=effect, **aligned)
            for effect, dependence in product((0.5, 2.0), (0.0, 0.125, 0.25, 0.35, 0.5, 1.0))
        ),
        *(
            confounded("independent", shape, dependence=1.0, **aligned)
            for shape in ((60, 100), (200, 1500), (200, 2000), (200, 5000))
        ),
        *(
            confounded("independent", (200, 400), dependence=1.0, active=k, **aligned)
            for k in (5, 20, 50)
        ),
        *(
            confounded("independent", (200, 400), dependence=0.5, beside=k, **aligned)
            for k in (2, 6, 20)
        ),
        confounded("independent", (60, 100), dependence=1.0, variant="clusters", **aligned),
    ]

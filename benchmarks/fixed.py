"""Dense confounding by fixed coefficients, which the estimator's prior did not draw."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, product

import numpy as np

from benchmarks.settings import real_predictors
from qiv.core.linalg import Floats
from qiv.paper.simulation.setting import Draw, Predictors, stream
from qiv.simulation import Autoregressive, Blocks, Factors, Setting


@dataclass(frozen=True)
class Tree:
    """Standard normal columns, each of which has correlation `rho` with its parent."""

    rho: float
    children: int

    def _descend(self, columns: Floats) -> Floats:
        for j in range(1, len(columns)):
            parent = columns[(j - 1) // self.children]
            columns[j] = self.rho * parent + np.sqrt(1 - self.rho**2) * columns[j]
        return columns

    def sample(self, rng: np.random.Generator, n: int, p: int) -> Floats:
        return self._descend(rng.standard_normal((p, n))).T

    def covariance(self, p: int) -> Floats:
        root = self._descend(np.eye(p))
        return root @ root.T


def _factors(count: int, low: float, high: float) -> Callable[[int], Predictors]:
    return lambda p: Factors(stream(0, "fixed loadings").uniform(low, high, (p, count)))


# Each takes the number of columns.
COLUMNS: dict[str, Callable[[int], Predictors]] = {
    "AR(0.7)": lambda p: Autoregressive(0.7),
    "blocks of 10": lambda p: Blocks(0.5, size=10),
    "binary tree": lambda p: Tree(0.7, 2),
    "3 factors": _factors(3, -0.3, 1.0),
    "AR(0.9)": lambda p: Autoregressive(0.9),
    "blocks of 25": lambda p: Blocks(0.3, size=25),
    "ternary tree": lambda p: Tree(0.6, 3),
    "10 factors": _factors(10, -0.4, 0.6),
}
# Each takes the columns' positions.
PATTERNS: dict[str, Callable[[Floats], Floats]] = {
    "one sign": np.ones_like,
    "waves": lambda j: np.sin(2 * np.pi * j / 25),
    "contrasts": lambda j: (-1.0) ** j,
    "blocks": lambda j: (-1.0) ** (j // 10),
    "decaying": lambda j: 1 / np.sqrt(1 + j),
    "few large": lambda j: np.where(j % 97 == 5, 10.0, 1.0),
    "one sign, rising": lambda j: 1 + j / len(j),
    "short waves": lambda j: np.cos(2 * np.pi * j / 9),
    "paired contrasts": lambda j: (-1.0) ** (j // 2),
    "one block in three": lambda j: 1.0 * (j // 25 % 3 == 0),
    "geometric": lambda j: 0.985**j,
    "few large, both signs": lambda j: np.where(j % 61 == 7, 8 * (-1.0) ** j, 1.0),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Fixed(Setting):
    """d = c + e and y = d + effect · c + ε, where c = Uφ has variance 1 and φ is never redrawn.

    With a "second column", X also has c plus noise of its own, which is not kept. With "three
    levels", d is cut into thirds, whose effects are 0, 1 and 2.
    """

    columns: str
    pattern: str
    variant: str = ""
    effect: float = 2.0

    @cached_property
    def phi(self) -> Floats:
        phi = PATTERNS[self.pattern](np.arange(self.p, dtype=float))
        if self.columns in COLUMNS:
            return phi / np.sqrt(phi @ self.covariance() @ phi)
        return phi / np.std(real_predictors(self.columns) @ phi)

    def draw(self, repetition: int = 0, seed: int = 0) -> Draw:
        rng = stream(seed, self.name, repetition)
        simulated = self.columns in COLUMNS
        U = (
            self.predictors.sample(rng, self.n, self.p)
            if simulated
            else real_predictors(self.columns)
        )
        cause = U @ self.phi
        own, second, noise = rng.standard_normal((3, self.n))
        Z, theta = (cause + own)[:, None], np.ones(1)
        if self.variant == "three levels":
            level = np.digitize(cause + own, [-0.6, 0.6])
            Z, theta = np.eye(3)[level, 1:], np.array([1.0, 2.0])
        beta = np.concatenate([theta, self.effect * self.phi])
        X = np.column_stack([Z, U])
        if self.variant == "second column":
            X, beta = np.column_stack([X, cause + second]), np.append(beta, 0.0)
        return Draw(
            X, X @ beta + noise, np.arange(len(theta)), None, X[:0], noise[:0], beta, 0, self
        )


def cell(
    columns: str,
    pattern: str,
    shape: tuple[int, int] = (200, 400),
    variant: str = "",
    effect: float = 2.0,
) -> Fixed:
    """Build a cell. Real columns have their own shape."""
    n, p = shape if columns in COLUMNS else real_predictors(columns).shape
    labels = {"design": columns, "pattern": pattern, "shape": f"{n} × {p}", "variant": variant}
    return Fixed(
        name=", ".join([*filter(None, labels.values()), f"effect {effect:g}"]),
        n=n,
        beta=np.zeros(p),
        kept=(0,),
        predictors=COLUMNS[columns](p) if columns in COLUMNS else Autoregressive(0.0),
        labels={**labels, "effect": effect},
        columns=columns,
        pattern=pattern,
        variant=variant,
        effect=effect,
    )


def development() -> list[Setting]:
    """The designs on which the estimator was developed."""
    simulated = ("AR(0.7)", "blocks of 10", "binary tree", "3 factors")
    patterns = ("one sign", "waves", "contrasts", "blocks", "decaying", "few large")
    extremes = ("one sign", "contrasts")
    return [
        *(cell(*pair) for pair in product(simulated, patterns)),
        *(cell(*pair, (300, 200)) for pair in product(simulated, extremes)),
        *(cell(*pair) for pair in product(("permeability_qsar", "meats"), patterns[:4])),
        *(
            cell(*pair, variant=variant)
            for variant in ("second column", "three levels")
            for pair in product(simulated[:2], extremes)
        ),
    ]


def held_out() -> list[Setting]:
    """Designs that were written after the estimator was settled."""
    simulated = ("AR(0.9)", "blocks of 25", "ternary tree", "10 factors")
    patterns = list(PATTERNS)[6:]
    extremes, effects = (patterns[0], patterns[2]), cycle((1.0, -2.0, 3.0, 2.0, -1.5))
    return [
        *(cell(*pair, (240, 500), effect=next(effects)) for pair in product(simulated, patterns)),
        *(cell(*pair, (320, 240), effect=next(effects)) for pair in product(simulated, extremes)),
        *(cell("genotypes", pattern, effect=next(effects)) for pattern in patterns[:4]),
        *(
            cell(*pair, effect=next(effects))
            for pair in product(("permeability_qsar", "meats"), patterns[4:])
        ),
        *(
            cell(*pair, (240, 500), variant, next(effects))
            for variant in ("second column", "three levels")
            for pair in product(simulated[1:3], extremes)
        ),
    ]

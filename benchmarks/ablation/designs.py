"""Designs for the ablation. No constant was tuned on any of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import fixed
from qiv.core.linalg import Floats
from qiv.paper.simulation.setting import stream
from qiv.simulation import Autoregressive, Setting


@dataclass(frozen=True)
class Problem:
    """One data set. `keep` is None if the fit selects, and `given` holds keywords of the fit."""

    X: Floats | pd.DataFrame
    y: Floats
    beta: Floats
    keep: list[int] | None
    given: dict[str, Any] = field(default_factory=dict)


def _of_setting(setting: Setting, seed: int) -> Problem:
    draw = setting.draw(seed, seed=1)
    return Problem(draw.X, draw.y, draw.beta, draw.kept.tolist())


def _dense(*description: Any, **traits: Any) -> Callable[[int], Problem]:
    return partial(_of_setting, fixed.cell(*description, **traits))


def sparse(seed: int, n: int, p: int, rho: float, kept: int = 1, unequal: bool = False) -> Problem:
    """Six signals among autoregressive columns, and no dense part. With 0 `kept`, it selects."""
    rng, beta = stream(seed, "sparse", n, p, kept), np.zeros(p)
    X, signals = Autoregressive(rho).sample(rng, n, p), [0, 2, 5, 8, 11, 14]
    beta[signals] = 0.8, -0.5, 0.4, 0.3, -0.3, 0.2
    noise = rng.standard_normal(n) * (X[:, 0] ** 2 / 3**0.5 if unequal else 1)
    return Problem(X, X @ beta + noise, beta, signals[:kept] or None)


def weighted(seed: int) -> Problem:
    """Few columns, and weights so unequal that they count as few rows."""
    problem = sparse(seed, 120, 16, 0.3)
    weights = np.exp(1.3 * stream(seed, "weights").standard_normal(120))
    return Problem(problem.X, problem.y, problem.beta, [0], {"sample_weight": weights})


def clustered(seed: int, kept: int = 2) -> Problem:
    """Seventy clusters of three. Every third column is cluster-level, and the others partly so."""
    rng, groups = stream(seed, "clustered"), np.arange(70).repeat(3)
    X = rng.standard_normal((70, 240))[groups]
    X += rng.standard_normal(X.shape) * (np.arange(240) % 3 > 0)
    beta = np.append([0.6, -0.6, 0.5], np.full(237, 0.02))
    y = X @ beta + rng.standard_normal(70)[groups] + rng.standard_normal(len(groups))
    return Problem(X, y, beta, list(range(kept)) or None, {"groups": groups})


def with_factor(seed: int, levels: int) -> Problem:
    """A factor among the columns confounds the first of them."""
    rng, problem = stream(seed, "factor"), sparse(seed, 200, 150, 0.3)
    labels = rng.permutation(200) % levels
    effect = rng.standard_normal(levels)[labels]
    table = pd.DataFrame(problem.X).add_prefix("x").assign(site=pd.Categorical(labels))
    table["x0"] += effect
    return Problem(table, problem.y + (problem.beta[0] + 1) * effect, problem.beta, [0])


DESIGNS: dict[str, list[Callable[[int], Problem]]] = {
    "dense": [
        _dense("AR(0.9)", "short waves", (160, 300)),
        _dense("blocks of 25", "one sign, rising", (160, 300)),
        _dense("blocks of 25", "paired contrasts", (160, 300), effect=-1.0),
        _dense("ternary tree", "few large, both signs", (160, 300)),
        _dense("permeability_qsar", "paired contrasts"),
    ],
    "sparse": [
        partial(sparse, n=160, p=300, rho=-0.5),
        partial(sparse, n=160, p=300, rho=0.95, kept=4),
    ],
    "components": [
        _dense("10 factors", "one sign, rising", (160, 300)),
        _dense("10 factors", "short waves", (160, 300)),
    ],
    "nearly tall": [
        _dense("AR(0.9)", "paired contrasts", (160, 72)),
        _dense("ternary tree", "one sign, rising", (160, 88)),
    ],
    "very wide, dense": [_dense("ternary tree", "paired contrasts", (100, 900))],
    "very wide, sparse": [partial(sparse, n=100, p=900, rho=0.0)],
    "clusters": [clustered],
    "weights": [weighted],
    "factor": [partial(with_factor, levels=25), partial(with_factor, levels=90)],
    "unequal noise": [partial(sparse, n=120, p=42, rho=0.3, unequal=True)],
    "selection": [partial(sparse, n=50, p=150, rho=0.4, kept=0), partial(clustered, kept=0)],
}

"""Panels and repeated measures, with the fit that knows their structure."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from qiv.paper.simulation.setting import Draw, stream
from qiv.simulation import Estimate, Setting

COLUMNS = 100
KINDS = ("firm effects", "subject-level", "both levels", "repeated rows")


@dataclass(frozen=True, eq=False, kw_only=True)
class Panel(Setting):
    """Clusters of four rows, or of one to seven, with a cluster effect as large as the noise.

    Two columns matter. With "firm effects" all columns vary by row, the first depends on the
    cluster effect, and the fit also gets the cluster's label as a factor. With "subject-level" all
    are constant within clusters. With "both levels" every second one is, and the others share half
    their variance within a cluster. "repeated rows" are exact copies, the response included.
    """

    kind: str
    clusters: int
    balanced: bool

    def draw(self, repetition: int = 0, seed: int = 0) -> Draw:
        rng, G, p = stream(seed, self.name, repetition), self.clusters, self.p
        groups = np.arange(G).repeat(4 if self.balanced else rng.integers(1, 8, G))
        X, rows = rng.standard_normal((G, p))[groups], rng.standard_normal((len(groups), p))
        effect, noise = rng.standard_normal(G)[groups], rng.standard_normal(len(groups))
        if self.kind == "firm effects":
            X = rows
            X[:, 0] += effect
        elif self.kind == "both levels":
            X[:, ::2] = (X[:, ::2] + rows[:, ::2]) / np.sqrt(2)
        y = X @ self.beta + effect + noise * (self.kind != "repeated rows")
        return Draw(X, y, np.array(self.kept), groups, X[:0], y[:0], self.beta, 0, self)


def knowing(draw: Draw) -> Estimate:
    """Generalised least squares on the two true columns, with the true variance ratio.

    Firm effects are fixed. This is the shortest valid interval, up to its t quantile.
    """
    kind, groups = draw.setting.labels["design"], np.asarray(draw.groups)
    sizes, data = (
        np.bincount(groups),
        np.column_stack([draw.X[:, :2], np.ones(len(groups)), draw.y]),
    )
    means = np.array([np.bincount(groups, column) for column in data.T]).T / sizes[:, None]
    taken = 1 - (1 + sizes) ** -0.5
    if kind == "repeated rows":
        data, spare = means, len(sizes) - 3
    elif kind == "firm effects":
        data, spare = (data - means[groups])[:, [0, 1, 3]], len(groups) - len(sizes) - 2
    else:
        data, spare = data - (means * taken[:, None])[groups], len(groups) - 3
    weights = np.linalg.pinv(data[:, :-1])
    coef = weights @ data[:, -1]
    sigma = np.linalg.norm(data[:, -1] - data[:, :-1] @ coef) / np.sqrt(spare)
    half = special.stdtrit(len(sizes) - 3, 0.975) * sigma * np.linalg.norm(weights[:2], axis=1)
    return Estimate(coef[:2], coef[:2] - half, coef[:2] + half)


def panels() -> list[Setting]:
    """Each kind with 30, 60 and 300 clusters, balanced or not."""
    return [
        Panel(
            name=f"{kind}, {clusters} clusters, {'balanced' if balanced else 'unbalanced'}",
            n=4 * clusters,
            beta=np.append([1.0, -1.0], np.zeros(COLUMNS - 2)),
            kept=(0, 1),
            labels={"design": kind, "clusters": clusters, "balanced": balanced},
            kind=kind,
            clusters=clusters,
            balanced=balanced,
        )
        for kind, clusters, balanced in product(KINDS, (30, 60, 300), (True, False))
    ]

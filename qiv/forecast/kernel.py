"""Features on which ridge is a smooth curved fit: kernel ridge regression, by Nyström's method.

The kernel is Gaussian, on columns whose tails are pulled in, so that neither a skewed column nor a
rare indicator decides alone which rows are alike.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from qiv.core.linalg import Floats, Positions, row_blocks, row_products

# The rows at which the kernel is evaluated. With no more rows than this, the fit is exact.
LANDMARKS = 400
# Each costs a pass over X, so beyond this many columns there are half as many.
WIDE = 7500
# With very many rows there are fewer, so that the features fill about this many cells,
FEATURE_CELLS = 2**23
# but no fewer than this.
FEWEST_LANDMARKS = 32
# A column is nearly unchanged within this many mean absolute deviations of its median.
BEND = 2.0
# Two typical rows have the kernel exp(−1 / this): the fit is mostly linear and quadratic.
SMOOTHNESS = 8.0
# No column's range counts for more than this many standard deviations if it has only two values.
INDICATOR_STEP = 2.5
# Added to the landmarks' kernel, which repeated rows make singular.
JITTER = 1e-10
# Rows that are compared with the landmarks at a time: enough for a matrix product at full speed.
BLOCK_ROWS = 256


@dataclass(frozen=True, eq=False)
class Kernel:
    """exp(−‖a − b‖² / length), where a column x has become ``weight * bend(x - centre, width)``.

    The `landmarks` are positions among the training rows `X`.
    """

    centre: Floats
    width: Floats
    weight: Floats
    X: Floats
    landmarks: Positions
    length: float

    @cached_property
    def points(self) -> Floats:
        """The landmarks, bent."""
        return self.bent(self.X[self.landmarks])

    @cached_property
    def root(self) -> Floats:
        """The Cholesky factor of the kernel among the landmarks. Its rows are their features."""
        among = self._to_landmarks(self.points) + JITTER * np.eye(len(self.points))
        return linalg.cholesky(among, lower=True, check_finite=False)

    def features(self, rows: Floats) -> Floats:
        """Return features (rows, landmarks) whose inner products approximate the kernel."""
        near = self._to_landmarks(self.bent(rows))
        return linalg.solve_triangular(self.root, near.T, lower=True).T

    def training_features(self) -> Floats:
        """Return the features of `X`."""
        features = np.empty((len(self.X), len(self.landmarks)))
        features[self.landmarks] = self.root
        others = np.delete(np.arange(len(self.X)), self.landmarks)
        for start in range(0, len(others), BLOCK_ROWS):
            rows = others[start : start + BLOCK_ROWS]
            features[rows] = self.features(self.X[rows])
        return features

    def bent(self, rows: Floats) -> Floats:
        """Return the rows as the kernel compares them."""
        bent = np.empty(rows.shape)
        for part in row_blocks(*rows.shape[::-1]):
            bent[:, part] = bend(rows[:, part] - self.centre[part], self.width[part])
        bent *= self.weight
        return bent

    @cached_property
    def _squares(self) -> Floats:
        return row_products(self.points, self.points)

    def _to_landmarks(self, bent: Floats) -> Floats:
        distances = row_products(bent, bent)[:, None] + self._squares - 2 * (bent @ self.points.T)
        return np.exp(-(distances / self.length).clip(0, 300))  # subnormal numbers are slow


def fit_kernel(X: Floats, order: Positions) -> tuple[Kernel, Floats]:
    """Return a kernel, and the features of standardised X.

    The first rows in a random `order` set the bend of each column, and are the landmarks.
    """
    n, m = X.shape
    points = X[order[: LANDMARKS // 2 if m > WIDE else LANDMARKS]]
    centre, width, weight, variance = np.empty((4, m))
    for part in row_blocks(m, len(points)):
        values = points[:, part].T.copy()
        values.sort(axis=1)
        centre[part] = (values[:, len(points) // 2] + values[:, (len(points) - 1) // 2]) / 2
        centred, ends = points[:, part] - centre[part], values[:, [0, -1]].T - centre[part]
        deviation = np.abs(centred).mean(axis=0)
        width[part] = BEND * np.where(deviation, deviation, 1)
        bent, step = bend(centred, width[part]), np.ptp(bend(ends, width[part]), axis=0)
        spread, two = bent.std(axis=0), (values[:, 1:] != values[:, :-1]).sum(axis=1) == 1
        weight[part] = 1 / np.where(deviation, np.maximum(spread, two * step / INDICATOR_STEP), 1)
        variance[part] = (spread * weight[part]) ** 2
        np.multiply(bent, weight[part], out=points[:, part])
    count = min(len(points), max(FEATURE_CELLS // n, FEWEST_LANDMARKS))
    length = 2 * SMOOTHNESS * (variance.sum() or 1)
    kernel = Kernel(centre, width, weight, X, order[:count], length)
    vars(kernel)["points"] = points[:count]  # bent already
    return kernel, kernel.training_features()


def bend(values: Floats, width: Floats) -> Floats:
    """Return u / (1 + u²)^¼ for u = values / width: like u near zero, and like ±√|u| far away."""
    values = values * (1 / width)
    factor = values * values
    factor += 1
    values /= np.sqrt(np.sqrt(factor, out=factor), out=factor)
    return values

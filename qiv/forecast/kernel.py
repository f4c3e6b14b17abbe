"""Features on which ridge is a smooth curved fit: kernel ridge regression, by Nyström's method.

The kernel is Gaussian, on columns whose tails are pulled in, so that neither a skewed column nor a
rare indicator decides alone which rows are alike.

scikit-learn's `Nystroem` gives the same predictions, but takes an SVD where a Cholesky factor will
do, and makes the first prediction up to 30% slower (benchmarks/predictor_parts.py). Released
pickles also hold coefficients of these features, and not of its.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from sklearn import config_context
from sklearn.metrics.pairwise import rbf_kernel

from qiv.core.linalg import Floats, Positions, row_blocks

# The rows at which the kernel is evaluated. With no more rows than this, the fit is exact.
LANDMARKS = 400
# Each costs a pass over X, so beyond this many columns there are half as many.
WIDE = 7500
# With very many rows there are fewer, so that the features fill about this many cells,
FEATURE_CELLS = 2**23
# but no fewer than this.
FEWEST_LANDMARKS = 32
# A column is nearly unchanged within this many mean absolute deviations of its median.
WIDTH = 2.0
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
    """exp(−‖a − b‖² / length), between rows a and b that have been through `transform`.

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
        """The landmarks, transformed."""
        return self.transform(self.X[self.landmarks])

    @cached_property
    def root(self) -> Floats:
        """The Cholesky factor of the kernel among the landmarks. Its rows are their features."""
        among = self._to_landmarks(self.points) + JITTER * np.eye(len(self.points))
        return linalg.cholesky(among, lower=True, check_finite=False)

    def features(self, rows: Floats) -> Floats:
        """Return features (rows, landmarks) whose inner products approximate the kernel."""
        to_landmarks = self._to_landmarks(self.transform(rows))
        return linalg.solve_triangular(self.root, to_landmarks.T, lower=True).T

    def training_features(self) -> Floats:
        """Return the features of `X`."""
        features = np.empty((len(self.X), len(self.landmarks)))
        features[self.landmarks] = self.root
        others = np.delete(np.arange(len(self.X)), self.landmarks)
        for start in range(0, len(others), BLOCK_ROWS):
            rows = others[start : start + BLOCK_ROWS]
            features[rows] = self.features(self.X[rows])
        return features

    def transform(self, rows: Floats) -> Floats:
        """Turn each column x into ``weight * shrink_tails(x - centre, width)``."""
        transformed = np.empty(rows.shape)
        for part in row_blocks(*rows.T.shape):
            transformed[:, part] = shrink_tails(rows[:, part] - self.centre[part], self.width[part])
        transformed *= self.weight
        return transformed

    def _to_landmarks(self, transformed: Floats) -> Floats:
        with config_context(assume_finite=True):  # the check would be a pass over X
            return rbf_kernel(transformed, self.points, gamma=1 / self.length)


def fit_kernel(X: Floats, order: Positions) -> Kernel:
    """Fit the transform to the first rows of X in a random `order`, and make them the landmarks."""
    n, m = X.shape
    first = order[: LANDMARKS // 2 if m > WIDE else LANDMARKS]
    centre, width, weight, variance = np.empty((4, m))
    for part in row_blocks(m, len(first)):
        values = np.sort(X[first, part].T)  # a row for each column
        centre[part] = (values[:, len(first) // 2] + values[:, (len(first) - 1) // 2]) / 2
        centred = values.T - centre[part]
        deviation = np.abs(centred).mean(axis=0)
        varies = deviation > 0
        width[part] = WIDTH * np.where(varies, deviation, 1)

        shrunk = shrink_tails(centred, width[part])
        std = shrunk.std(axis=0)
        is_indicator = np.count_nonzero(values[:, 1:] != values[:, :-1], axis=1) == 1
        step = np.where(is_indicator, shrunk[-1] - shrunk[0], 0)
        weight[part] = 1 / np.where(varies, np.maximum(std, step / INDICATOR_STEP), 1)
        variance[part] = (std * weight[part]) ** 2
    landmarks = first[: max(FEATURE_CELLS // n, FEWEST_LANDMARKS)]
    length = 2 * SMOOTHNESS * (variance.sum() or 1)
    return Kernel(centre, width, weight, X, landmarks, length)


def shrink_tails(values: Floats, width: Floats) -> Floats:
    """Return u / (1 + u²)^¼ for u = values / width: like u near zero, and like ±√|u| far away."""
    values = values * (1 / width)
    factor = values * values
    factor += 1
    values /= np.sqrt(np.sqrt(factor, out=factor), out=factor)
    return values

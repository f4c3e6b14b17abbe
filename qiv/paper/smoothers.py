"""Estimates of E(· | V) for the partially linear fit, each a matrix S that is never held whole.

S is a linear fit, a Nadaraya-Watson kernel, or the kernel on the linear fit's residuals. The
kernel sums over all pairs of rows, or is binned if V is a scalar and the rows are many.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from math import factorial
from operator import iadd, imul
from typing import Protocol

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial.distance import cdist
from scipy.special import eval_hermitenorm

from qiv.core.linalg import BLOCK_CELLS, Floats, row_blocks, row_products, triangle

# Up to this many rows, the exact sum over all pairs takes a fraction of a second.
EXACT_ROWS = 1000
# Directions of V with a smaller share of the largest singular value repeat the others.
REDUNDANT = 1e-8
# A higher-order kernel has negative weights, which can cancel where data are thin. Where their
# absolute sum is this many times their sum, the row takes the Gaussian weights instead.
MAX_CANCELLATION = 5.0
# No weight is visible this many bandwidths away, and powers of it are still finite.
FAR = 1e6
# Nodes of the binned kernel's grid to a bandwidth. Its error falls as the fourth power of this.
NODES = 16
# The binned kernel is cut off at this many bandwidths, where it is 1e-14 of its peak.
REACH = 8
# Where the weights add up to less than one row at 4 bandwidths, interpolation loses relative
# accuracy, and a new point gets the exact sum.
THIN = np.exp(-8.0)


class Smoother(Protocol):
    """An n × n matrix S that estimates E(· | V), and need not be held in memory."""

    def smooth(self, values: Floats) -> tuple[Floats, Floats]:
        """Return S @ values, for values (n, k), and the diagonal of S."""

    def transposed(self, values: Floats) -> Floats:
        """Return Sᵀ @ values, for values (n, k)."""

    def squared(self, variances: Floats) -> Floats:
        """Return the variance of each entry of S @ e, for independent e with these variances."""

    def at(self, V: Floats, values: Floats) -> Floats:
        """Return the smooth of values (n,) at new rows of V."""


class LinearSmoother:
    """Weighted least squares on a constant and V. It is exact under the linearity condition."""

    def __init__(self, V: Floats, variances: Floats):
        self._V, self._variances, root = V, variances, np.sqrt(variances)[:, None]
        scaled = (self._design(rows) / root[rows] for rows in row_blocks(*V.shape))
        _, singular, right = np.linalg.svd(triangle(scaled), False)
        used = singular > REDUNDANT * singular[0]
        self._rotation = right[used].T / singular[used]

    # S = left @ right.T. Each is as large as V, so the fit forms them only in blocks.
    @cached_property
    def left(self) -> Floats:
        return self._design(slice(None)) @ self._rotation

    @cached_property
    def right(self) -> Floats:
        return self.left / self._variances[:, None]

    def _design(self, rows: slice) -> Floats:
        return np.insert(self._V[rows], 0, 1.0, axis=1)

    def _blocks(self) -> Iterator[tuple[slice, Floats, Floats]]:
        if "right" in vars(self):  # formed already, as in every pickle of release 0.1.0
            yield slice(None), self.left, self.right
            return
        for rows in row_blocks(*self._V.shape):
            left = self._design(rows) @ self._rotation
            yield rows, left, left / self._variances[rows, None]

    def smooth(self, values: Floats) -> tuple[Floats, Floats]:
        inner = sum(right.T @ values[rows] for rows, _, right in self._blocks())
        smoothed, diagonal = np.empty(values.shape), np.empty(len(values))
        for rows, left, right in self._blocks():
            smoothed[rows], diagonal[rows] = left @ inner, row_products(left, right)
        return smoothed, diagonal

    def transposed(self, values: Floats) -> Floats:
        inner = sum(left.T @ values[rows] for rows, left, _ in self._blocks())
        smoothed = np.empty(values.shape)
        for rows, _, right in self._blocks():
            smoothed[rows] = right @ inner
        return smoothed

    def squared(self, variances: Floats) -> Floats:
        inner = sum((right.T * variances[rows]) @ right for rows, _, right in self._blocks())
        return np.concatenate([row_products(left @ inner, left) for _, left, _ in self._blocks()])

    def at(self, V: Floats, values: Floats) -> Floats:
        slopes = self._rotation @ sum(values[rows] @ right for rows, _, right in self._blocks())
        return slopes[0] + V @ slopes[1:]


def polynomial(u: Floats, order: int) -> Floats:
    """Return the factor that gives the Gaussian kernel an even order: (3 - u²)/2 for order 4."""
    terms = (eval_hermitenorm(2 * k, u) * (-0.5) ** k / factorial(k) for k in range(order // 2))
    return sum(terms, np.zeros_like(u))


def kernel_weights(points: Floats, data: Floats, order: int) -> Floats:
    """Return weights on `data` that sum to 1 for each point. Both are in units of the bandwidth."""
    weights = cdist(points.clip(data.min() - FAR, data.max() + FAR), data, "sqeuclidean")
    # Scaling the largest weight to 1 leaves the nearest row in charge far from the data.
    weights -= weights.min(axis=1, keepdims=True)
    weights *= -0.5
    np.exp(weights.clip(-300, out=weights), out=weights)  # subnormal numbers are slow
    weights /= weights.sum(axis=1, keepdims=True)
    if order > 2:
        signed = weights.copy()
        for point, column in zip(points.T, data.T, strict=True):
            # Past 25 bandwidths from every row, the order of the kernel means nothing.
            signed *= polynomial(np.subtract.outer(point, column).clip(-25, 25), order)
        total = signed.sum(axis=1)
        stable = np.abs(total) * MAX_CANCELLATION > np.abs(signed).sum(axis=1)
        weights[stable] = signed[stable] / total[stable, None]
    return weights


def kernel_blocks(points: Floats, data: Floats, order: int) -> Iterator[tuple[slice, Floats]]:
    """Yield the rows of the smoother matrix, a few at a time."""
    step = max(1, BLOCK_CELLS // len(data))
    for start in range(0, len(points), step):
        rows = slice(start, start + step)
        yield rows, kernel_weights(points[rows], data, order)


def kernel_average(points: Floats, data: Floats, values: Floats, order: int) -> Floats:
    """Return the kernel average of `values` (n,) at each point."""
    result = np.empty(len(points))
    for rows, weights in kernel_blocks(points, data, order):
        result[rows] = weights @ values
    return result


class KernelSmoother:
    """The exact kernel smoother. S is computed in blocks on each use, unless one holds it."""

    def __init__(self, V: Floats, bandwidth: float, order: int):
        self.data, self.bandwidth, self.order = V / bandwidth, bandwidth, order
        small = len(V) ** 2 <= BLOCK_CELLS
        self._stored = list(kernel_blocks(self.data, self.data, order)) if small else None

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        yield from self._stored or kernel_blocks(self.data, self.data, self.order)

    def smooth(self, values: Floats) -> tuple[Floats, Floats]:
        smoothed, diagonal = np.empty(values.shape), np.empty(len(values))
        for rows, weights in self._blocks():
            smoothed[rows], diagonal[rows] = weights @ values, weights.diagonal(rows.start)
        return smoothed, diagonal

    def transposed(self, values: Floats) -> Floats:
        return sum((w.T @ values[rows] for rows, w in self._blocks()), np.zeros(values.shape))

    def squared(self, variances: Floats) -> Floats:
        return np.concatenate([weights**2 @ variances for _, weights in self._blocks()])

    def at(self, V: Floats, values: Floats) -> Floats:
        return kernel_average(V / self.bandwidth, self.data, values, self.order)


class BinnedSmoother:
    """The kernel smoother for a scalar V, in time close to linear in n.

    Cubic interpolation on a regular grid writes the kernel matrix as P C Pᵀ, where P has four
    entries in a row and C is a convolution. Each weight is then off by about 2e-6 of the largest
    one. The grid is symmetric about 0, so the result does not depend on the sign of V.

    S has a row for each of the `points`, which by default are the rows of V.
    """

    def __init__(self, V: Floats, bandwidth: float, order: int, points: Floats | None = None):
        self.V, self.bandwidth, self.order = V, bandwidth, order
        if points is None:
            self._source = self._target = _interpolation(V[:, 0] / bandwidth)
        else:
            both = _interpolation(np.concatenate([V[:, 0], points[:, 0]]) / bandwidth)
            self._source, self._target = both[: len(V)], both[len(V) :]
        u = np.arange(-REACH * NODES, REACH * NODES + 1) / NODES
        gaussian, ones = np.exp(-(u**2) / 2), np.ones(len(V))
        total = self._sum(gaussian, ones)
        self._thin = total < THIN
        # S is a sum of terms diag(scale) K: one for each kernel that some row uses.
        self._terms = [(1 / total.clip(THIN), gaussian)]
        if order > 2:
            taps = gaussian * polynomial(u, order)
            signed = self._sum(taps, ones)
            stable = np.abs(signed) * MAX_CANCELLATION > np.abs(self._sum(np.abs(taps), ones))
            self._terms = [
                (~stable / total.clip(THIN), gaussian),
                (stable / np.where(stable, signed, 1.0), taps),
            ]

    def _sum(self, taps: Floats, values: Floats, scale: Floats | None = None) -> Floats:
        binned = (self._source.T if scale is None else self._source.T * scale) @ values
        return self._target @ ndimage.convolve1d(binned, taps, axis=0, mode="constant")

    def smooth(self, values: Floats) -> tuple[Floats, Floats]:
        terms = (imul(self._sum(taps, values), scale[:, None]) for scale, taps in self._terms)
        diagonal = sum(scale * taps[REACH * NODES] for scale, taps in self._terms)
        return reduce(iadd, terms), np.asarray(diagonal)

    def transposed(self, values: Floats) -> Floats:
        return reduce(iadd, (self._sum(k, values, scale) for scale, k in self._terms))

    def squared(self, variances: Floats) -> Floats:
        return np.asarray(sum(scale**2 * self._sum(k**2, variances) for scale, k in self._terms))

    def at(self, V: Floats, values: Floats) -> Floats:
        h = self.bandwidth
        inside = V.clip(self.V.min() - REACH * h, self.V.max() + REACH * h)
        between = BinnedSmoother(self.V, h, self.order, inside)
        result, thin = between.smooth(values[:, None])[0][:, 0], between._thin
        result[thin] = kernel_average(V[thin] / h, self.V / h, values, self.order)
        return result


def _interpolation(x: Floats) -> sparse.csr_array:
    """Return P, the weights of each point on its four nearest nodes. `x` is in bandwidths."""
    cell = np.floor(x * NODES)
    t = x * NODES - cell
    weights = [
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    ]
    cell -= cell.min()
    if cell.max() > len(x):
        # Shorten the gaps that the kernel cannot cross, so that outliers do not stretch the grid.
        occupied, index = np.unique(cell, return_inverse=True)
        cell = np.cumsum(np.diff(occupied, prepend=0).clip(max=REACH * NODES + 4))[index]
    nodes = cell.astype(np.intp)[:, None] + np.arange(4)
    starts = 4 * np.arange(len(x) + 1)
    return sparse.csr_array((np.column_stack(weights).ravel(), nodes.ravel(), starts))


class DetrendedSmoother:
    """A linear fit L, then a kernel K on its residuals: S = L + K (I - L).

    The kernel alone flattens a linear g, and part of what it misses ends up in θ̂. This smoother
    reproduces a linear g exactly. It is held as K + E rightᵀ, where E = (I - K) left.
    """

    def __init__(self, trend: LinearSmoother, kernel: Smoother):
        self.trend, self.kernel = trend, kernel

    def smooth(self, values: Floats) -> tuple[Floats, Floats]:
        left, right = self.trend.left, self.trend.right
        both, diagonal = self.kernel.smooth(np.hstack([left, values]))
        E, smoothed = left - both[:, : left.shape[1]], both[:, left.shape[1] :]
        smoothed += E @ (right.T @ values)
        return smoothed, diagonal + row_products(E, right)

    def transposed(self, values: Floats) -> Floats:
        smoothed = self.kernel.transposed(values)
        left, right = self.trend.left, self.trend.right
        smoothed += right @ (left.T @ values - left.T @ smoothed)
        return smoothed

    def squared(self, variances: Floats) -> Floats:
        left, right = self.trend.left, self.trend.right
        scaled = right * variances[:, None]
        smooth_left, mixed = np.hsplit(self.kernel.smooth(np.hstack([left, scaled]))[0], 2)
        E = left - smooth_left
        return self.kernel.squared(variances) + (E * (2 * mixed + E @ (right.T @ scaled))).sum(1)

    def at(self, V: Floats, values: Floats) -> Floats:
        rest = values - self.trend.left @ (values @ self.trend.right)
        return self.trend.at(V, values) + self.kernel.at(V, rest)


def kernel_smoother(
    V: Floats, bandwidth: float, order: int, trend: LinearSmoother | None = None
) -> Smoother:
    """Return a kernel smoother, around `trend` if given. Many rows of a scalar V are binned."""
    binned = V.shape[1] == 1 and len(V) > EXACT_ROWS
    kernel = (BinnedSmoother if binned else KernelSmoother)(V, bandwidth, order)
    return DetrendedSmoother(trend, kernel) if trend else kernel

"""The estimator (3.2), with its bandwidth by generalised cross-validation.

Its weighted form takes the noise's variances as given, or from `estimate_variances`.
"""

from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from qiv.core.linalg import Floats, row_blocks, row_products
from qiv.errors import NotIdentifiedError
from qiv.paper.smoothers import LinearSmoother, Smoother, kernel_smoother

SMOOTHERS = ("auto", "kernel", "linear")
# Kernels of still higher order oscillate too much to be of use at any real sample size.
ORDERS = (2, 4, 6, 8)
# Bandwidths to try, as multiples of the rate n^(-1/(2m + r)) of condition C3.
MULTIPLES = np.geomspace(4.0, 0.25, 13)
# With several instruments the kernel's time grows as n², and takes seconds at this many rows.
AUTO_KERNEL_ROWS = 5000
# A share of variance below this is rounding error.
NOTHING_LEFT = 1e-10
# Columns whose means and standard deviations are this close to 0 and 1 are standardised already.
STANDARD = 1e-9
# Bandwidths for the variances, as multiples of n^(-1/(4 + r)). They need only be roughly right.
VARIANCE_MULTIPLES = (4.0, 2.8, 2.0, 1.4, 1.0)
# Each local variance also counts this many rows at the overall mean, so that none is near zero.
PRIOR_ROWS = 2.0


@dataclass(frozen=True)
class PartiallyLinearFit:
    """A fit of y = Z θ + g(V) + ξ, in the units of the Z and y that were given.

    Attributes
    ----------
    theta : ndarray of shape (q,)
    covariance : ndarray of shape (q, q)
        The covariance of θ̂ given Z and V. It tends to ``σ_V² Cov(Z | V)⁻¹ / n``. With estimated
        variances it is a sandwich, which does not rely on their being right.
    weights : ndarray of shape (n, q)
        θ̂ is ``weights.T @ y``.
    residuals, loo_residuals : ndarray of shape (n,)
        Residuals, and leave-one-out residuals. The latter are approximate for a kernel. A row that
        the others cannot predict, such as an indicator's only 1, gets the noise level instead.
    leverage : ndarray of shape (n,)
        Residual i has ``1 - leverage[i]`` times the variance of error i.
    dof : float
        Residual degrees of freedom, the sum of ``1 - leverage``.
    variation_left : ndarray of shape (q,)
        The share of each kept predictor's variance that V and the other ones leave unexplained.
    bandwidth : float or None
        In standard deviations of V. None if the smoother was linear.
    g_values : ndarray of shape (n,)
        ĝ on the training rows. It includes the intercept.
    warnings : tuple of str
    """

    theta: Floats
    covariance: Floats
    weights: Floats
    residuals: Floats
    loo_residuals: Floats
    leverage: Floats
    dof: float
    variation_left: Floats
    bandwidth: float | None
    g_values: Floats
    warnings: tuple[str, ...]
    _smoother: Smoother = field(repr=False)
    _units: tuple[Floats, Floats] = field(repr=False)

    @property
    def g_mean(self) -> float:
        """The mean of ĝ, which is the intercept of the prediction (3.4)."""
        return float(self.g_values.mean())

    def g(self, V: Floats) -> Floats:
        """Return ĝ at new rows of V. Far from the data, the kernel follows the nearest row."""
        V = _as_columns(V, "V")
        centre, scale = self._units
        if V.shape[1] != len(centre):
            raise ValueError(f"V must have {len(centre)} columns as in the fit, not {V.shape[1]}.")
        values = self.g_values - self.g_mean + self.residuals
        return self.g_mean + self._smoother.at((V - centre) / scale, values)


def fit_partially_linear(
    Z: Floats,
    V: Floats,
    y: Floats,
    *,
    smoother: str = "auto",
    bandwidth: float | None = None,
    order: int = 2,
    noise_variance: Floats | str | None = None,
) -> PartiallyLinearFit:
    """Fit y = Z θ + g(V) + ξ by the paper's (3.2): smooth V out of y and Z, then regress.

    Parameters
    ----------
    Z : ndarray of shape (n, q)
        The kept predictors.
    V : ndarray of shape (n, r)
        The instrument. Either q or r may be 0.
    y : ndarray of shape (n,)
    smoother : {"auto", "kernel", "linear"}
        "kernel" is the paper's estimator, and "linear" is least squares on Z and V. "auto" runs
        the kernel on the residuals of a linear fit on V, so that a linear g leaves no smoothing
        bias. Unless a bandwidth is given, "auto" is "linear" for r ≥ 2 × order, where the root-n
        rate fails, and for r > 1 with over 5000 rows, where the kernel's time grows as n².
    bandwidth : float, optional
        In standard deviations of V. By default it minimises generalised cross-validation between
        1/4 and 4 times n^(-1/(2 × order + r)).
    order : {2, 4, 6, 8}
        The order m of the product Gaussian kernel in condition C2.
    noise_variance : ndarray of shape (n,) or "estimate", optional
        Variances of ξ, up to a common factor, for the weighted estimator.

    Returns
    -------
    PartiallyLinearFit

    Raises
    ------
    NotIdentifiedError
        If V leaves no variation in some combination of the kept predictors.
    """
    _check_options(smoother, bandwidth, order)
    response = _as_columns(y, "y")
    n = len(response)
    Z, V = _as_columns(Z, "Z", n), _as_columns(V, "V", n)
    q, r = Z.shape[1], V.shape[1]
    if response.shape[1] != 1:
        raise ValueError(f"y must be a vector, not an array of shape {response.shape}.")
    if n < q + r + 2:
        raise ValueError(
            f"{n} rows are too few for {q} kept predictors, {r} instruments and an intercept: "
            f"at least {q + r + 2} are needed. Keep fewer predictors."
        )
    estimated = isinstance(noise_variance, str) and noise_variance == "estimate"
    variances = _relative_variances(None if estimated else noise_variance, n)
    V_centre, V_scale = _centre_and_scale(V)
    centre, scale = _centre_and_scale(Z)
    # An instrument's values are standardised already, and need no copy if they cannot change.
    if V.flags.writeable or not np.allclose([V_centre, V_scale - 1], 0, atol=STANDARD):
        V = (V - V_centre) / V_scale
    table = np.hstack([Z, response])
    table -= np.append(centre, response.mean())
    table[:, :-1] /= scale

    # Check (2.2) linearly: a kernel's own bias leaves some variation even in a Z linear in V.
    linear = LinearSmoother(V, variances)
    _Regression(*linear.smooth(table), table, variances)
    affordable = r < 2 * order and (r == 1 or n <= AUTO_KERNEL_ROWS)
    trend = linear if smoother == "auto" else None
    if r and not bandwidth and (smoother == "kernel" or (smoother == "auto" and affordable)):
        bandwidth = _gcv_bandwidth(V, table, variances, order, trend)
    bandwidth = float(bandwidth) if r and bandwidth else None
    S: Smoother = kernel_smoother(V, bandwidth, order, trend) if bandwidth else linear
    step = _Regression(*S.smooth(table), table, variances)
    if estimated and step.loss > step.rounding:
        variances = _relative_variances(estimate_variances(V, step.residuals), n)
        S = S if bandwidth else LinearSmoother(V, variances)
        step = _Regression(*S.smooth(table), table, variances)

    # θ̂ = weightsᵀ y, and the residuals are (I - H) y with H = S + Ẑ weightsᵀ.
    # Each array of the size of Z is dropped or reused as soon as it has served.
    del table
    weights = step.Z @ step.inverse
    weights /= variances[:, None]
    weights -= S.transposed(weights)
    own = step.diagonal + row_products(step.Z, weights)
    scaled = weights if (variances == 1).all() else weights * variances[:, None]
    unit_covariance = weights.T @ scaled
    spread = S.squared(variances) + row_products(step.Z, step.Z @ unit_covariance)
    spread -= 2 * (row_products(step.Z, scaled) - row_products(step.Z, S.smooth(scaled)[0]))
    left = (1 - 2 * step.diagonal + spread / variances).clip(NOTHING_LEFT)
    dof = float(left.sum())
    if bandwidth and dof < 0.25:
        raise ValueError(
            f"With bandwidth {bandwidth:.3g} the kernel fit passes through the data and leaves "
            "nothing to estimate the noise. Use a larger bandwidth, or smoother='linear'."
        )
    covariance = step.loss / dof * unit_covariance
    if estimated:
        errors = np.where(
            left > NOTHING_LEFT, step.residuals**2 / left, step.loss / dof * variances
        )
        covariance = (weights.T * errors) @ weights
    theta = step.theta / scale
    weights /= scale
    return PartiallyLinearFit(
        theta=theta,
        covariance=covariance / np.outer(scale, scale),
        weights=weights,
        residuals=step.residuals,
        loo_residuals=np.where(
            left > NOTHING_LEFT,
            step.residuals / (1 - own).clip(NOTHING_LEFT),
            np.sqrt(step.loss / dof * variances),
        ),
        leverage=1 - left,
        dof=dof,
        variation_left=(1 / np.diag(np.linalg.inv(step.Z.T @ step.Z / n))).clip(max=1.0),
        bandwidth=bandwidth,
        g_values=response[:, 0] - Z @ theta - step.residuals,
        warnings=_order_warning(r, order) if bandwidth else (),
        _smoother=S,
        _units=(V_centre, V_scale),
    )


class _Regression:
    """Weighted least squares of Ŷ on Ẑ, which are the columns of `table` less their smooth."""

    def __init__(self, smoothed: Floats, diagonal: Floats, table: Floats, variances: Floats):
        rest = np.subtract(table, smoothed, out=smoothed)
        self.Z, y = rest[:, :-1], rest[:, -1]
        self.diagonal = diagonal
        blocks = row_blocks(*rest.shape)
        gram = np.asarray(sum((rest[rows].T / variances[rows]) @ rest[rows] for rows in blocks))
        values, vectors = np.linalg.eigh(gram[:-1, :-1])
        if values.min(initial=np.inf) < NOTHING_LEFT * len(y):
            involved = np.flatnonzero(np.abs(vectors[:, 0]) > 1e-3).tolist()
            raise NotIdentifiedError(
                f"Given the instrument, no variation is left in the kept predictors at positions "
                f"{involved} among the kept, or in a combination of them: condition (2.2) fails. "
                "Keep fewer predictors, or try a larger bandwidth, smoother='linear' or another "
                "instrument."
            )
        self.inverse = (vectors / values) @ vectors.T
        self.theta = self.inverse @ gram[:-1, -1]
        self.residuals = y - self.Z @ self.theta
        self.loss = float(self.residuals @ (self.residuals / variances))
        self.rounding = NOTHING_LEFT**2 * float(table[:, -1] @ (table[:, -1] / variances))


def _gcv_bandwidth(
    V: Floats, table: Floats, variances: Floats, order: int, trend: LinearSmoother | None
) -> float | None:
    """Minimise RSS / (n - q - tr S)², counting one degree of freedom for each kept predictor.

    If the rows are too few for every bandwidth, settle for the trend alone (None), or without a
    trend for the widest kernel. Only the trend is identified, too, if a narrow kernel can read Z
    off V, as it can when V is a combination of a few indicators.
    """
    n, r = V.shape
    q = table.shape[1] - 1
    bandwidths = MULTIPLES * n ** (-1 / (2 * order + r))
    scores = []
    for bandwidth in bandwidths:
        smoothed, diagonal = kernel_smoother(V, bandwidth, order, trend).smooth(table)
        spare = n - q - diagonal.sum()
        # Near interpolation the criterion is 0/0 and has false minima.
        if spare < (n - q - 1) / 2:
            break
        try:
            step = _Regression(smoothed, diagonal, table, variances)
        except NotIdentifiedError:
            if trend is None:
                raise
            return None
        scores.append(max(step.loss, step.rounding) / spare**2)
        del smoothed, step
    if scores:
        return bandwidths[np.argmin(scores)]
    return None if trend else bandwidths[0]


def estimate_variances(V: Floats, residuals: Floats) -> Floats:
    """Estimate Var(ξ | V) at each row by a kernel average of the other rows' squared residuals.

    A row's own residual is left out, since a weight that depends on it would make standard errors
    too small. The bandwidth maximises the normal likelihood of the rows left out, and a constant
    variance is among the candidates. Time grows as n² when V has several columns.

    Parameters
    ----------
    V : ndarray of shape (n, r)
        The instrument.
    residuals : ndarray of shape (n,)
        Residuals of an unweighted fit.

    Returns
    -------
    ndarray of shape (n,)
        Positive variances. They are all 1 if every residual is zero.
    """
    V = _as_columns(V, "V")
    n, r = V.shape
    squares = _as_columns(residuals, "residuals", n) ** 2
    if n < 2 or squares.shape[1] != 1:
        raise ValueError("residuals must be a vector of at least two numbers.")
    mean = squares.mean()
    if mean == 0 or r == 0:
        return np.full(n, mean or 1.0)
    centre, scale = _centre_and_scale(V)
    V, relative = (V - centre) / scale, squares[:, 0] / mean
    candidates = [np.ones(n)]
    for multiple in VARIANCE_MULTIPLES:
        smoother = kernel_smoother(V, multiple * n ** (-1 / (4 + r)), 2)
        smoothed, own = smoother.smooth(relative[:, None])
        others = (smoothed[:, 0] - own * relative).clip(0)
        candidates.append((others + PRIOR_ROWS * own) / (1 - own + PRIOR_ROWS * own))
    return mean * min(candidates, key=lambda v: np.sum(np.log(v) + relative / v))


def _check_options(smoother: str, bandwidth: float | None, order: int) -> None:
    if smoother not in SMOOTHERS:
        raise ValueError(f"smoother must be one of {', '.join(SMOOTHERS)}, not {smoother!r}.")
    if order not in ORDERS or not isinstance(order, int | np.integer):
        raise ValueError(f"The kernel's order must be one of {ORDERS}, not {order!r}.")
    if bandwidth is None:
        return
    if isinstance(bandwidth, bool) or not isinstance(bandwidth, Real) or not 0 < bandwidth < np.inf:
        raise ValueError(f"bandwidth must be a positive number or None, not {bandwidth!r}.")
    if smoother == "linear":
        raise ValueError("The linear smoother has no bandwidth. Leave it unset, or use a kernel.")


def _relative_variances(noise_variance: Floats | str | None, n: int) -> Floats:
    """Scale the variances so that the weights, their inverses, have mean 1."""
    if noise_variance is None:
        return np.ones(n)
    if isinstance(noise_variance, str):
        raise ValueError(f"noise_variance must be an array or 'estimate', not {noise_variance!r}.")
    variances = _as_columns(noise_variance, "noise_variance", n)
    if variances.shape[1] != 1 or variances.min() <= 0:
        raise ValueError("noise_variance must hold one positive number for each row.")
    return variances[:, 0] * np.mean(1 / variances)


def _order_warning(r: int, order: int) -> tuple[str, ...]:
    if r < 2 * order:
        return ()
    return (
        f"A kernel of order {order} is too rough for {r} instruments: its bias need not vanish "
        "faster than the standard error. Use smoother='linear' or a higher order.",
    )


def _as_columns(values: Floats, name: str, rows: int | None = None) -> Floats:
    """Return finite values as a matrix. A vector is one column."""
    array = np.asarray(values, dtype=float)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or rows not in (None, len(array)):
        raise ValueError(f"{name} must have one row for each observation, not shape {array.shape}.")
    if not np.isfinite(array).all():
        row = np.flatnonzero(~np.isfinite(array).all(axis=1))[0]
        raise ValueError(f"{name} has a missing or infinite value in row {row}. Fill or drop it.")
    return array


def _centre_and_scale(values: Floats) -> tuple[Floats, Floats]:
    """Return means and standard deviations. A constant column gets an infinite scale."""
    constant = (values == values[0]).all(axis=0)
    return values.mean(axis=0), np.where(constant, np.inf, values.std(axis=0))

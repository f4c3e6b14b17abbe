"""A stand-in for scikit-learn's coordinate descent, for the peers' shortcuts.

The peers spend nearly all their time on lasso paths, and coordinate descent is slow on correlated
columns. Following the piecewise linear solution gives the same minimiser many times sooner.
"""

from typing import Any

import numpy as np
from numba import njit
from sklearn.linear_model import lasso_path

from qiv.core.linalg import Floats

# A path whose last point misses its optimality condition by more than this share is not used.
TOLERANCE = 1e-5


@njit(fastmath=True, error_model="numpy")
def _homotopy(Xt: Floats, y: Floats, penalties: Floats) -> Floats:
    """Minimise ‖y − Xb‖²/2 + λ‖b‖₁ for each λ of a falling sequence; one row for each."""
    p, n = Xt.shape
    solutions, coef = np.zeros((len(penalties), p)), np.zeros(p)
    active, gram, inverse = np.zeros(n, np.intp), np.zeros((n, p)), np.zeros((n, n))
    is_active, correlation = np.zeros(p, np.bool_), Xt @ y
    change = int(np.abs(correlation).argmax())
    level, size = abs(correlation[change]), 0
    done = int((penalties >= level).sum())
    for _ in range(20 * n):
        if done == len(penalties) or size == n:
            break
        if is_active[change]:  # swap the leaving column to the end, then shrink the inverse
            i, size = int((active[:size] == change).argmax()), size - 1
            active[i], gram[i], coef[change] = active[size], gram[size], 0.0
            border, weight = inverse[i].copy(), -1 / inverse[i, i]
            inverse[i], border[i] = inverse[size], border[size]
            inverse[:, i] = inverse[:, size]
            span = size
        else:
            active[size], gram[size] = change, Xt @ Xt[change]
            cross = np.zeros(n)
            cross[:size] = gram[:size, change]
            inverse[size], inverse[:, size] = 0.0, 0.0
            border = inverse[: size + 1] @ cross
            weight = 1 / (gram[size, change] - border[:size] @ cross[:size])
            border[size] = -1.0
            span = size = size + 1
        for i in range(span):
            for j in range(span):
                inverse[i, j] += weight * border[i] * border[j]
        is_active[change] = not is_active[change]

        signs = np.zeros(n)
        signs[:size] = np.sign(correlation[active[:size]])
        direction = inverse[:size] @ signs
        slope = direction @ gram[:size]
        step = level
        for j in range(p):
            for sign in (-1.0, 1.0):
                gap, rate = level - sign * correlation[j], 1 - sign * slope[j]
                if not is_active[j] and rate > 0 and gap < step * rate:
                    step, change = gap / rate, j
        for i in range(size):
            if signs[i] * direction[i] < 0 and -coef[active[i]] / direction[i] < step:
                step, change = -coef[active[i]] / direction[i], active[i]
        while done < len(penalties) and penalties[done] >= level - step:
            for i in range(size):
                j = active[i]
                solutions[done, j] = coef[j] + (level - penalties[done]) * direction[i]
            done += 1
        coef[active[:size]] += step * direction
        correlation -= step * slope
        level -= step
    return solutions


def exact_path(X: Floats, y: Floats, *, alphas: Any, **options: Any) -> tuple:
    """Return what `sklearn.linear_model.lasso_path` returns, by the homotopy where it succeeds."""
    alphas = np.sort(alphas)[::-1]
    penalties = len(X) * alphas.astype(float)
    response = np.array(y, dtype=float)
    coefs = _homotopy(np.array(X.T, dtype=float, order="C"), response, penalties).T
    last = coefs[:, -1]
    gradient = X.T @ (response - X @ last) / penalties[-1]
    misses = np.where(last == 0, np.abs(gradient) - 1, np.abs(gradient - np.sign(last)))
    path = alphas, coefs, np.zeros(len(alphas)), [0] * len(alphas)
    if not misses.max() < TOLERANCE:
        path = lasso_path(X, y, alphas=alphas, return_n_iter=True)
    return path if options.get("return_n_iter") else path[:3]

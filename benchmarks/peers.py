"""Other tools' estimates and 95% intervals for the kept columns.

Each entry of `PEERS` is called as ``peer(X, y, kept, seed)`` and returns a (q, 3) array of
estimates, lower limits and upper limits. That runs the tool untouched, as a user would, and is
what a speed benchmark must time. With ``shortcut=True`` it skips regressions that no kept
coefficient depends on, or solves the same lasso problems by a faster exact algorithm. That makes
a study of coverage affordable; ``python -m benchmarks.peer_intervals --check`` compares the two.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from typing import Any
from unittest.mock import patch

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LassoCV

from benchmarks.exact_lasso import exact_path
from qiv.core.linalg import Floats, Positions


@contextmanager
def _running(module: str, *, exact: bool = False, **replacements: Any) -> Iterator[None]:
    """Hide solver warnings, replace functions of a peer's module, and solve lassos exactly."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore", category=ConvergenceWarning))
        warnings.filterwarnings("ignore", "Gram matrix was provided")
        for lasso in (Lasso, LassoCV) if exact else ():
            stack.enter_context(patch.object(lasso, "path", staticmethod(exact_path)))
        for name, replacement in replacements.items():
            stack.enter_context(patch.object(import_module(module), name, replacement))
        yield


def hidimstat(
    X: Floats, y: Floats, kept: Positions, seed: int, shortcut: bool = False, **options: Any
) -> Floats:
    """The desparsified lasso.

    The shortcut skips the nodewise regressions of the other columns. Where these regressions are
    cross-validated it also solves them exactly.
    """
    module = "hidimstat.desparsified_lasso"
    nodewise = import_module(module)._joblib_compute_residuals

    def kept_only(X: Floats, id_column: int, **rest: Any) -> Any:
        if id_column in kept or not shortcut:
            return nodewise(X=X, id_column=id_column, **rest)
        return X[:, id_column], 1.0, None

    exact = shortcut and "model_x" in options
    with _running(module, exact=exact, _joblib_compute_residuals=kept_only):
        model = import_module(module).DesparsifiedLasso(random_state=seed, **options).fit(X, y)
        estimates = model.importance()
    limits = model.confidence_bound_min_, model.confidence_bound_max_
    return np.column_stack([estimates, *limits])[kept]


def econml(X: Floats, y: Floats, kept: Positions, seed: int, shortcut: bool = False) -> Floats:
    """The debiased lasso. The shortcut skips the nodewise regressions of the other columns."""
    module = "econml.sklearn_extensions.linear_model"
    nodewise = import_module(module)._get_theta_coefs_and_tau_sq

    def kept_only(i: int, *rest: Any) -> Any:
        if i in kept or not shortcut:
            return nodewise(i, *rest)
        return np.zeros(X.shape[1] - 1), 1.0

    with _running(module, _get_theta_coefs_and_tau_sq=kept_only):
        model = import_module(module).DebiasedLasso(random_state=seed).fit(X, y)
    return np.column_stack([model.coef_, *model.coef__interval(alpha=0.05)])[kept]


def _weighted_lasso(x: Floats, y: Floats, penalties: Floats, **unused: Any) -> dict[str, Floats]:
    """Minimise ‖y − xb‖² + Σ penalties_j |b_j|, as hdmpy's loop in pure Python does."""
    coef = exact_path(x / penalties.T, y.ravel(), alphas=[0.5 / len(x)])[1] / penalties
    return {"coefficients": np.where(np.abs(coef) < 1e-6, 0.0, coef)}


def hdmpy(
    X: Floats, y: Floats, kept: Positions, seed: int, shortcut: bool = False, *, method: str
) -> Floats:
    """Post-lasso with pointwise intervals. The shortcut solves its lasso problems exactly."""
    from hdmpy import rlassoEffects

    replacements: dict[str, Any] = {"LassoShooting_fit": _weighted_lasso} if shortcut else {}
    with _running("hdmpy.rlasso", **replacements):
        model = rlassoEffects(X, y, index=kept, method=method, par_any=False)
        table = np.column_stack([model.res["coefficients"], model.confint(joint=False)])
    return table[np.argsort(np.argsort(kept))]  # hdmpy sorts its rows by position


def doubleml(
    X: Floats, y: Floats, kept: Positions, seed: int, shortcut: bool = False, *, learner: Any
) -> Floats:
    """The partially linear model, fitted once for each kept column with all others as controls.

    The shortcut solves the learner's lasso problems exactly.
    """
    from doubleml import DoubleMLData, DoubleMLPLR

    data = DoubleMLData.from_arrays(np.delete(X, kept, axis=1), y, X[:, kept])
    np.random.seed(seed)  # noqa: NPY002 - DoubleML draws its folds from the global generator
    with _running("doubleml", exact=shortcut):
        model = DoubleMLPLR(data, learner, learner).fit()
    return np.column_stack([model.coef, model.confint(level=0.95)])


# A name starts with its distribution's. Compare with the best of a tool's variants.
PEERS: dict[str, partial[Floats]] = {
    # The default leaves the nodewise penalty at 1, which on columns of unit variance removes
    # nothing: short intervals that hold only where the first lasso is nearly right.
    "hidimstat": partial(hidimstat),
    # Each nodewise penalty is a hundredth of the smallest that gives an empty model.
    "hidimstat-nodewise": partial(hidimstat, preconfigure_model_x_path=None),
    # Nodewise penalties by cross-validation, and the correction for the first lasso's degrees of
    # freedom, which matters when that lasso keeps many columns.
    "hidimstat-cv": partial(hidimstat, model_x=LassoCV(eps=0.01), dof_ajdustement=True),
    # The defaults cross-validate both penalties, and econml warns against fixing them.
    "econml": partial(econml),
    # Double selection with the plug-in penalty. It is less exposed to a missed control than the
    # default, partialling out.
    "hdmpy": partial(hdmpy, method="double selection"),
    # Five-fold cross-fitting. The learner's full grid of penalties is needed: under a common
    # factor the best penalty lies far below the largest.
    "doubleml": partial(doubleml, learner=LassoCV()),
}

"""Fit a model that a formula describes."""

import warnings
from typing import Any

from qiv.estimator import QIVRegressor
from qiv.inputs.formula.frame import read_formula
from qiv.inputs.frames import PandasInputs


def fit(
    formula: str,
    data: Any,
    controls: Any = None,
    cluster: Any = None,
    weights: Any = None,
    noise_variance: Any = None,
    **options: Any,
) -> QIVRegressor:
    """Fit ``"y ~ kept terms | absorbed factors"``, with many candidates for controls.

    Terms are formulaic's, such as ``log(x)``, ``d:age``, ``C(site)`` and ``bs(age, df=4)``. A name
    with spaces goes between backticks. A formula is Python code, but the data's names and cells are
    never run. With ``"y ~ 1"`` the kept predictors are selected.

    Parameters
    ----------
    formula : str
        After the bar, ``firm + state^year`` absorbs firms and each pair of a state and a year.
    data : pandas or Polars DataFrame
    controls : str or a list of names, optional
        A formula for the candidates, in which ``.`` stands for the default: every column that is
        not in the response, a label, the weights or a kept main effect. "1" gives none.
    cluster : str or a list of names, optional
        One column of cluster labels, or two as in ``"firm + year"``.
    weights, noise_variance : str or array-like, optional
        The sampling weights and the errors' variances, as in `QIVRegressor.fit`.
    **options
        Parameters of `QIVRegressor`, other than `keep`.

    Returns
    -------
    QIVRegressor
        The fitted model. It predicts from tables like `data`.
    """
    if "keep" in options:
        raise ValueError("The formula says what is kept, so leave out keep (--keep).")
    for theirs, ours in {"groups": "cluster", "sample_weight": "weights", "absorb": "a |"}.items():
        if theirs in options:
            raise ValueError(f"With a formula, use {ours} in place of {theirs}.")
    drop = options.pop("drop", None)
    model = QIVRegressor(**options)
    read = read_formula(
        formula,
        data,
        controls,
        cluster,
        weights,
        noise_variance,
        drop,
        model.missing,
        model.max_cells,
    )
    X = PandasInputs(read.X, read.computed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.set_params(keep=read.keep or None).fit(X, read.y, **read.arguments)
    for caution in caught:  # raised again, so that they point to the caller's line
        warnings.warn(caution.message, stacklevel=2)
    model._terms = read.terms
    return model

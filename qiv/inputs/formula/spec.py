"""formulaic's `ModelSpec`: how it is set up, what its errors say, and how it is stored.

A pickled model holds it as plain values, which outlive a change in formulaic's classes.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import EvaluatedFactor, FactorValues, ScopedFactor, ScopedTerm
from formulaic.parser.types import Factor, Term
from formulaic.transforms import basis_spline, stateful_transform

from qiv.inputs.formula.indicators import indicators
from qiv.inputs.formula.text import reveal


@stateful_transform
def _spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's B-splines, continued past the training data's range as R's are."""
    return basis_spline(x, *args, _state=_state, **{"extrapolation": "extend", **options})


FUNCTIONS = {"bs": _spline, "i": indicators, "sqrt": np.sqrt, "log1p": np.log1p}


@contextmanager
def explained(option: str, names: Sequence[str]) -> Iterator[None]:
    """Give formulaic's errors the columns' own names."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (FormulaicError, DataMismatchWarning, SyntaxError, TypeError, ValueError) as error:
        reason = reveal(str(error).split("\n")[0], names)
        raise ValueError(f"{option} could not be evaluated. {reason}") from error


def model_matrix(terms: list[Term], values: pd.DataFrame) -> Any:
    """Evaluate the terms in their order. The result's `model_spec` holds what was learnt."""
    return _spec(terms).get_model_matrix(values, context=FUNCTIONS)


def _spec(terms: list[Term], **learnt: Any) -> ModelSpec:
    formula = Formula(terms, _ordering="none")
    return ModelSpec(formula, na_action="ignore", output="numpy", **learnt)


def write_recipe(spec: ModelSpec) -> dict[str, Any]:
    """Return the terms, how each is coded, and what was learnt from the training rows."""
    return {
        "terms": [_write_term(coded) for coded in spec.structure or ()],
        "transforms": dict(spec.transform_state),
        "encoders": {
            text: (kind.value, {key: state[key] for key in state if key != "contrasts"})
            for text, (kind, state) in spec.encoder_state.items()
        },
    }


def read_recipe(recipe: dict[str, Any]) -> ModelSpec:
    """Undo `write_recipe`. The contrasts are evaluated anew from each factor's text."""
    structure = [_read_term(term) for term in recipe["terms"]]
    return _spec(
        [coded.term for coded in structure],
        structure=structure,
        transform_state=recipe["transforms"],
        encoder_state={
            text: (Factor.Kind(kind), state) for text, (kind, state) in recipe["encoders"].items()
        },
    )


def _write_term(coded: EncodedTermStructure) -> dict[str, Any]:
    """A term is a sum of products, in which a `reduced` factor leaves out one level."""
    return {
        "factors": {factor.expr: factor.eval_method.value for factor in coded.term.factors},
        "products": [
            (product.scale, {each.factor.expr: each.reduced for each in product.factors})
            for product in coded.scoped_terms
        ],
        "columns": list(coded.columns),
    }


def _read_term(term: dict[str, Any]) -> EncodedTermStructure:
    factors = {text: Factor(text, eval_method=how) for text, how in term["factors"].items()}
    blank = {text: EvaluatedFactor(each, FactorValues(None)) for text, each in factors.items()}
    products = [
        ScopedTerm([ScopedFactor(blank[text], reduced) for text, reduced in parts.items()], scale)
        for scale, parts in term["products"]
    ]
    return EncodedTermStructure(Term(factors.values()), products, term["columns"])

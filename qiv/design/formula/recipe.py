"""formulaic's recipe for a model matrix as plain values, which outlive its classes."""

from typing import Any

from formulaic import Formula, ModelSpec
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import EvaluatedFactor, FactorValues, ScopedFactor, ScopedTerm
from formulaic.parser.types import Factor, Term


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
    return ModelSpec(
        Formula([coded.term for coded in structure], _ordering="none"),
        na_action="ignore",
        output="numpy",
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

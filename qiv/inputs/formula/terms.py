"""The terms of a formula as columns, for the training rows and then alike for new ones."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import EvaluatedFactor, FactorValues, ScopedFactor, ScopedTerm
from formulaic.parser.types import Factor, Term
from formulaic.transforms import basis_spline, stateful_transform

from qiv.core.fixed_effects import intersect
from qiv.core.linalg import Floats, Positions
from qiv.inputs.columns import as_numbers
from qiv.inputs.formula.text import mentioned, reveal, stand_in
from qiv.inputs.frames import as_inputs, describe_gaps
from qiv.inputs.labels import Labels
from qiv.inputs.names import Names, listing


@stateful_transform
def _spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's B-splines, continued past the training data's range as R's are."""
    return basis_spline(x, *args, _state=_state, **{"extrapolation": "extend", **options})


FUNCTIONS = {"bs": _spline, "sqrt": np.sqrt, "log1p": np.log1p}


@contextmanager
def explained(option: str, names: list[str]) -> Iterator[None]:
    """Give formulaic's errors the columns' own names."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (FormulaicError, DataMismatchWarning, SyntaxError, TypeError, ValueError) as error:
        reason = reveal(str(error).split("\n")[0], names)
        raise ValueError(f"{option} could not be evaluated. {reason}") from error


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame whose column labels are text."""
    inputs = as_inputs(data) if not isinstance(data, dict) else as_inputs(pd.DataFrame(data))
    if inputs.labels is None:
        raise ValueError("A formula needs data with named columns: a pandas or Polars DataFrame.")
    frame = inputs.data if isinstance(inputs.data, pd.DataFrame) else inputs.data.to_pandas()
    return frame.set_axis(inputs.names(), axis=1)


def combined_labels(data: pd.DataFrame, parts: tuple[str, ...]) -> pd.Series:
    """Return one column of labels, or the combinations of several."""
    if len(parts) == 1:
        return data[parts[0]]
    each = [Labels.read(data[name]) for name in parts]
    codes = np.zeros(len(data), dtype=np.intp)
    for labels in each:
        codes = intersect(codes, labels.codes + 1)
    first = np.unique(codes, return_index=True)[1]
    texts = [np.array([*labels.levels, ""], dtype=object)[labels.codes[first]] for labels in each]
    levels = [repr(level) for level in zip(*texts, strict=True)]
    codes[np.any([labels.codes < 0 for labels in each], axis=0)] = -1
    return pd.Series(pd.Categorical.from_codes(codes, levels), data.index, name="^".join(parts))


@dataclass(eq=False)
class Terms:
    """How a table becomes the predictors.

    Attributes
    ----------
    names : list of str
        The training table's columns, which the stand-ins number.
    plain : dict
        The predictors that are a column of the table as it is, with that column's name.
    spec : ModelSpec or None
        formulaic's recipe for the rest, with what it learnt from the training rows.
    made : dict
        The predictors that `spec` makes, with the term of each and its place in the result.
    levels : dict
        For each column that `spec` reads, by position: its levels, or None if it holds numbers.
    families : dict
        The predictors behind the name of a term, or of a column that terms transform.
    absorbed : list of tuple of str
        The columns behind each absorbed factor.
    unrepeatable : list of str
        Predictors whose value in a row depends on other rows in a way that `spec` does not keep.
    """

    names: list[str]
    plain: dict[str, str] = field(default_factory=dict)
    spec: ModelSpec | None = None
    made: dict[str, tuple[Any, int]] = field(default_factory=dict)
    levels: dict[int, tuple[str, ...] | None] = field(default_factory=dict)
    families: dict[str, list[str]] = field(default_factory=dict)
    absorbed: list[tuple[str, ...]] = field(default_factory=list)
    unrepeatable: list[str] = field(default_factory=list)

    def packed(self) -> dict[str, Any]:
        """Return the fields that hold formulaic's objects, as plain values."""
        if self.spec is None:
            return {}
        place = {term: position for position, term in enumerate(self.spec.terms)}
        made = {name: (place[term], k) for name, (term, k) in self.made.items()}
        return {"spec": write_recipe(self.spec), "made": made}

    def unpack(self) -> None:
        """Restore the fields that `packed` gave."""
        if isinstance(self.spec, dict):
            self.spec = read_recipe(self.spec)
            terms = self.spec.terms
            self.made = {name: (terms[place], k) for name, (place, k) in self.made.items()}

    def transform(self, data: Any, wanted: list[str]) -> pd.DataFrame:
        """Return the predictors `wanted` for new rows, and any absorbed labels that they have."""
        data = as_frame(data)
        plain = [name for name in wanted if name in self.plain]
        source = [self._find(data, self.plain[name]) for name in plain] if plain else []
        parts = [data[source].set_axis(plain, axis=1)]
        if made := [name for name in wanted if name in self.made]:
            if unrepeatable := [name for name in made if name in self.unrepeatable]:
                raise ValueError(
                    f"{listing(unrepeatable)} cannot be computed for new rows, as it depends on "
                    "the other training rows. Use center() or scale(), or make it a column first."
                )
            parts.append(pd.DataFrame(self.evaluate(data, made), data.index, made))
        for columns in self.absorbed:
            if "^".join(columns) not in wanted and all(name in data for name in columns):
                parts.append(combined_labels(data, columns))
        return pd.concat(parts, axis=1)

    def available(self, data: Any, plain: tuple[str, ...]) -> list[str]:
        """Return those of these `plain` predictors whose column the new rows have."""
        present = Names(as_frame(data).columns.tolist()) if plain else Names([])
        return [name for name in plain if present.get(self.plain[name]) is not None]

    def evaluate(self, data: pd.DataFrame, made: list[str]) -> Floats:
        """Compute these predictors for new rows."""
        assert self.spec is not None
        spec = self.spec.subset(list(dict.fromkeys(self.made[name][0] for name in made)))
        values, gaps = self.read(data, mentioned(" ".join(map(str, spec.terms))))
        if gaps:
            where = describe_gaps(gaps, as_inputs(data))
            raise ValueError(f"{where} Fill them, or leave those rows out.")
        with explained("The formula", self.names):
            matrix = spec.get_model_matrix(values, context=FUNCTIONS)
        places = [spec.term_indices[term][k] for term, k in map(self.made.__getitem__, made)]
        return np.asarray(matrix, dtype=float)[:, places]

    def read(
        self, data: pd.DataFrame, positions: list[int]
    ) -> tuple[pd.DataFrame, dict[str, Positions]]:
        """Return these columns under their stand-ins, with their training types, and the gaps."""
        row, columns, gaps = as_inputs(data.iloc[:, :0]).row, {}, {}
        for j in positions:
            name = self.names[j]
            column = data[self._find(data, name)]
            if (levels := self.levels[j]) is None:
                values = (
                    column.to_numpy() if column.dtype == bool else as_numbers(column, name, row)
                )
            else:
                given = Labels.read(column)
                codes = Labels(name, given.codes, levels).match(given)
                if len(unseen := np.flatnonzero((codes < 0) & (given.codes >= 0))):
                    raise ValueError(
                        f"Column {name!r} has the level {given.levels[given.codes[unseen[0]]]!r} "
                        f"in {row(unseen[0])}, which was not seen in the fit. The known levels "
                        f"are {listing(levels)}. Recode that row, or leave it out."
                    )
                values = pd.Categorical.from_codes(codes, levels)
            if len(missing := np.flatnonzero(pd.isna(values))):
                gaps[name] = missing
            columns[stand_in(j)] = values
        return pd.DataFrame(columns, index=range(len(data))), gaps

    def title(self, text: str) -> str:
        """Name a predictor that formulaic made. The level 3.0 is written 3."""
        return reveal(re.sub(r"(\[(?:T\.)?-?\d+)\.0\]", r"\1]", text), self.names)

    @staticmethod
    def _find(data: pd.DataFrame, name: str) -> str:
        if name in data:
            return name
        return data.columns[Names(data.columns.tolist()).find(name, "The new data")]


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

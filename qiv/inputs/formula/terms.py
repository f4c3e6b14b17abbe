"""The terms of a formula as columns, for the training rows and then alike for new ones."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec

from qiv.core.fixed_effects import intersect
from qiv.core.linalg import Floats
from qiv.inputs.columns import RowNamer, as_numbers, unseen_level
from qiv.inputs.formula.indicators import short_names
from qiv.inputs.formula.spec import FUNCTIONS, explained, read_recipe, write_recipe
from qiv.inputs.formula.text import mentioned, reveal, stand_in
from qiv.inputs.frames import as_inputs
from qiv.inputs.labels import Labels
from qiv.inputs.names import Names, listing
from qiv.inputs.rows import Gaps, refuse_gaps


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame whose column labels are text."""
    inputs = as_inputs(pd.DataFrame(data) if isinstance(data, dict) else data)
    if inputs.labels is None:
        raise ValueError("A formula needs data with named columns: a pandas or Polars DataFrame.")
    frame = inputs.data if isinstance(inputs.data, pd.DataFrame) else inputs.data.to_pandas()
    return frame.set_axis(inputs.names, axis=1)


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

    def variables(self, predictor: str) -> list[str]:
        """Name the columns of the user's table from which a predictor is computed."""
        if predictor in self.plain:
            return [self.plain[predictor]]
        term, _ = self.made[predictor]
        return [self.names[j] for j in mentioned(str(term))] or [predictor]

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
        refuse_gaps(gaps, as_inputs(data.iloc[:, :0]))
        with explained("The formula", self.names):
            matrix = spec.get_model_matrix(values, context=FUNCTIONS)
        places = [spec.term_indices[term][k] for term, k in map(self.made.__getitem__, made)]
        return np.asarray(matrix, dtype=float)[:, places]

    def read(self, data: pd.DataFrame, positions: list[int]) -> tuple[pd.DataFrame, Gaps]:
        """Return these columns under their stand-ins, with their training types, and the gaps."""
        row = as_inputs(data.iloc[:, :0]).row
        columns, gaps = {}, {}
        for j in positions:
            name = self.names[j]
            values = _typed(data[self._find(data, name)], name, self.levels[j], row)
            if len(missing := np.flatnonzero(pd.isna(values))):
                gaps[name] = missing
            columns[stand_in(j)] = values
        return pd.DataFrame(columns, index=range(len(data))), gaps

    def title(self, text: str) -> str:
        """Name a predictor that formulaic made. The level 3.0 is written 3."""
        text = short_names(text)
        return reveal(re.sub(r"(\[(?:T\.)?-?\d+)\.0\]", r"\1]", text), self.names)

    @staticmethod
    def _find(data: pd.DataFrame, name: str) -> str:
        if name in data:
            return name
        return data.columns[Names(data.columns.tolist()).find(name, "The new data")]


def _typed(column: pd.Series, name: str, levels: tuple[str, ...] | None, row: RowNamer) -> Any:
    """Read a column as a factor with these `levels`, or without any as numbers or booleans."""
    if levels is None:
        return column.to_numpy() if column.dtype == bool else as_numbers(column, name, row)
    given = Labels.read(column)
    codes = Labels(name, given.codes, levels).match(given)
    if len(new := np.flatnonzero((codes < 0) & (given.codes >= 0))):
        raise unseen_level(name, given.levels[given.codes[new[0]]], row(new[0]), levels)
    return pd.Categorical.from_codes(codes, levels)

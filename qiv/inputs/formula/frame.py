"""Which terms are kept, which are candidates, and their values in the training rows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.parser.types import Term

from qiv.core.linalg import Floats, Positions
from qiv.inputs.columns import DATE, Factor, as_numbers, interpret
from qiv.inputs.formula.terms import FUNCTIONS, Terms, as_frame, combined_labels, explained
from qiv.inputs.formula.text import (
    PLAIN,
    STAND_IN,
    disguise,
    label_columns,
    mentioned,
    reveal,
    sides,
    stand_in,
)
from qiv.inputs.frames import Gaps, as_inputs, complete_rows
from qiv.inputs.limits import check_size
from qiv.inputs.names import Names, listing
from qiv.inputs.request import locate, references

# Rows that are computed a second time, alone, to see whether a term can serve new rows.
TRIAL_ROWS = 7


@dataclass(frozen=True, eq=False)
class FormulaData:
    """`keep` names columns of `X`, and `arguments` are the other keywords of the fit."""

    X: pd.DataFrame
    y: pd.Series
    keep: list[str]
    arguments: dict[str, Any]
    terms: Terms


def read_formula(
    formula: str,
    data: Any,
    controls: Any = None,
    cluster: Any = None,
    weights: Any = None,
    noise_variance: Any = None,
    drop: Any = None,
    missing: str = "raise",
    max_cells: float | None = None,
) -> FormulaData:
    """Evaluate a formula as `qiv.fit` describes it."""
    data = as_frame(data)
    names, (left, right, bar) = Names(data.columns.tolist()), sides(formula)
    terms, response = Terms(list(names.names)), disguise(left, names, "The response")
    arguments, reserved = _companions(data, names, terms, bar, cluster, weights, noise_variance)
    reserved |= {locate(i, names, None, "drop") for i in references(drop, data.shape[1], "drop")}
    reserved |= set(mentioned(response))

    others = [j for j in range(data.shape[1]) if j not in reserved]
    kept = _parse(disguise(right, names, "The formula", others), "The formula", terms)
    # A column that is only in interactions stays a candidate: they mislead without main effects.
    alone = {j for term in kept if len(term.factors) == 1 for j in mentioned(str(term))}
    others, candidates = [j for j in others if j not in alone], []
    if controls is not None:
        candidates = _parse(_controls(controls, names, others), "controls", terms)
        candidates, others = [term for term in candidates if term not in kept], []
        if own := set(mentioned(response)) & set(mentioned(" ".join(map(str, candidates)))):
            raise ValueError(
                f"controls: {listing([names.names[j] for j in own])} is part of the response, so "
                "it cannot be a candidate. To hold it fixed all the same, keep it in the formula."
            )
    crossed = {j for term in kept if len(term.factors) > 1 for j in mentioned(str(term))}
    candidates += [_main_effect(j) for j in others if j in crossed]
    others = [j for j in others if j not in crossed]

    wanted, weights = kept + candidates, arguments["sample_weight"]
    y, made = evaluate(data, terms, response, wanted, weights, missing, max_cells)
    columns = {term: _name_columns(term, terms) for term in wanted}
    declared = {
        name: data[source].astype("category")
        for name, source in terms.plain.items()
        if name != source
    }
    as_given = [name for name in terms.plain if name not in declared]
    terms.plain |= {names.names[j]: names.names[j] for j in others}
    X = pd.concat(
        [data[as_given], pd.DataFrame(declared, data.index), made, data.iloc[:, others]], axis=1
    )
    keep = [name for term in kept for name in columns[term]]
    return FormulaData(X, y, keep, arguments, terms)


def _companions(
    data: pd.DataFrame, names: Names, terms: Terms, bar: str, cluster: Any, *numbers: Any
) -> tuple[dict[str, Any], set[int]]:
    """Return the labels, weights and variances as the fit takes them, and their columns."""
    arguments: dict[str, Any] = {}
    reserved: set[int] = set()
    for key, option, given in (("absorb", "The part after |", bar), ("groups", "cluster", cluster)):
        if len(getattr(given, "shape", ())):
            arguments[key] = given
        elif sets := label_columns(given, names, option):
            reserved.update(*sets)
            parts = [tuple(names.names[j] for j in each) for each in sets]
            arguments[key] = pd.concat([combined_labels(data, each) for each in parts], axis=1)
            terms.absorbed += parts if key == "absorb" else []
    for key, given in zip(("sample_weight", "noise_variance"), numbers, strict=True):
        if isinstance(given, str) and (key, given) != ("noise_variance", "estimate"):
            given = data.iloc[:, names.find(given, key.replace("sample_weight", "weights"))]
        arguments[key] = given
    for given in arguments.values():
        own = given.columns if isinstance(given, pd.DataFrame) else [getattr(given, "name", None)]
        reserved.update(names.exact[name] for name in own if name in names.exact)
    return arguments, reserved


def _controls(controls: Any, names: Names, others: list[int]) -> str:
    """Disguise a formula for the candidates, or a list of their names."""
    if isinstance(controls, str):
        return disguise(controls.strip().removeprefix("~"), names, "controls", others)
    items = references(controls, len(names.names), "controls")
    return " + ".join(stand_in(locate(item, names, None, "controls")) for item in items)


def _parse(text: str, option: str, terms: Terms) -> list[Term]:
    with explained(option, terms.names):
        parsed = Formula(f"1 + {text.strip() or 1}", _ordering="none")
    if not hasattr(parsed, "__len__") or not all(isinstance(term, Term) for term in parsed):
        raise ValueError(f"{option} takes only terms, with no ~ or |.")
    if "1" not in parsed and text.strip() != "0":
        raise ValueError(f"{option} cannot remove the intercept: qiv always fits one.")
    return [term for term in parsed if term != "1"]


def _main_effect(position: int) -> Term:
    return Formula(f"0 + {stand_in(position)}")[0]


def _name_columns(term: Term, terms: Terms) -> list[str]:
    """Enter a term's predictors among the plain ones if it is, and among the families."""
    title, read = reveal(str(term), terms.names), mentioned(str(term))
    if PLAIN.fullmatch(str(term)):
        terms.plain[title], columns = terms.names[read[0]], [title]
    else:
        columns = [name for name, (own, _) in terms.made.items() if own == term]
    for name in dict.fromkeys([title, *(terms.names[j] for j in read if len(read) == 1)]):
        terms.families.setdefault(name, []).extend(columns)
    return columns


def evaluate(
    data: pd.DataFrame,
    terms: Terms,
    response: str,
    wanted: list[Term],
    weights: Any,
    missing: str,
    max_cells: float | None,
) -> tuple[pd.Series, pd.DataFrame]:
    """Return the response, and the `wanted` terms that are not plain. `terms` is filled in."""
    computed = [term for term in wanted if not PLAIN.fullmatch(str(term))]
    plain_response = STAND_IN.fullmatch(response)
    read = mentioned(" ".join([*map(str, computed), "" if plain_response else response]))
    values, rows, gaps = _usable_values(data, terms, read, weights, missing)

    def spread(matrix: Floats, sources: dict[str, str]) -> pd.DataFrame:
        """Give every row a value, missing where a column behind it is. The fit drops those."""
        full = np.zeros((len(data), len(sources)))
        full[rows] = matrix
        for k, source in enumerate(sources.values() if gaps else ()):
            for j in mentioned(source):
                full[gaps.get(terms.names[j], []), k] = np.nan
        return pd.DataFrame(full, data.index, list(sources), copy=False)

    title = reveal(response, terms.names)
    if plain_response:
        y = data[title]
    else:
        with explained("The response", terms.names):
            matrix = _matrix([*Formula(f"0 + I({response})")], values)
        if matrix.shape[1] != 1:
            raise ValueError(f"The response {title!r} must give one column of numbers.")
        y = spread(matrix, {title: response})[title]
    if not computed:
        return y, data.iloc[:, :0]
    _check_size(computed, values, terms, max_cells)
    matrix = _learn(terms, computed, wanted, values)
    terms.unrepeatable = _unrepeatable(terms, data, rows, matrix)
    return y, spread(matrix, {name: str(term) for name, (term, _) in terms.made.items()})


def _usable_values(
    data: pd.DataFrame, terms: Terms, read: list[int], weights: Any, missing: str
) -> tuple[pd.DataFrame, Positions, Gaps]:
    """Read columns on the complete rows that have weight: only those may set a knot or a mean."""
    inputs = as_inputs(data)
    for j in read:
        name, terms.levels[j] = terms.names[j], None
        kind = None if inputs.numeric[j] else interpret(data[name], name, inputs.row, wanted=True)
        if isinstance(kind, str):
            why = "holds dates. Turn it into a number first" if kind == DATE else "is empty"
            raise ValueError(f"The formula cannot use {name!r}, which {why}.")
        if isinstance(kind, Factor):
            terms.levels[j] = kind.levels
    values, gaps = terms.read(data, read)
    weighs = np.ones(len(data), dtype=bool)
    if np.shape(weights) == weighs.shape:
        weighs = as_numbers(pd.Series(weights), "weights", inputs.row) != 0
        weighs |= not weighs.any()  # which the fit will refuse in its own words
    gaps = {name: rows[weighs[rows]] for name, rows in gaps.items() if weighs[rows].any()}
    rows = complete_rows(gaps, inputs, missing, "")[0]
    rows = rows[weighs[rows]]
    values = values.iloc[rows].reset_index(drop=True)
    for j in read:
        if terms.levels[j] is not None:
            values[stand_in(j)] = column = values[stand_in(j)].cat.remove_unused_categories()
            terms.levels[j] = tuple(column.cat.categories)
    return values, rows, gaps


def _check_size(
    computed: list[Term], values: pd.DataFrame, terms: Terms, max_cells: float | None
) -> None:
    """Refuse interactions of factors that would fill the memory, before they are made."""

    def width(factor: str) -> int:
        read = mentioned(factor)
        categorical = factor.startswith("C(") or PLAIN.fullmatch(factor) and terms.levels[read[0]]
        simple = categorical and len(read) == 1 and factor.count("(") <= 1
        return values[stand_in(read[0])].nunique() if simple else 1

    widths = {factor: width(factor) for factor in {str(f) for t in computed for f in t.factors}}
    size = sum(math.prod(widths[str(factor)] for factor in term.factors) for term in computed)
    what = f"The formula gives about {size:,} columns of {len(values):,} rows"
    check_size(size * len(values), max_cells, what, "Absorb large factors, after a |. ")


def _learn(terms: Terms, computed: list[Term], wanted: list[Term], values: pd.DataFrame) -> Floats:
    # Main effects decide whether an interaction leaves out a factor's first level.
    factors = {str(factor) for term in computed for factor in term.factors}
    mains = [term for term in wanted if PLAIN.fullmatch(str(term)) and str(term) in factors]
    everything = sorted([*Formula("1"), *mains, *computed], key=lambda term: term.degree)
    with explained("The formula", terms.names):
        matrix = _matrix(everything, values)
        numbers = np.asarray(matrix, dtype=float)
    terms.spec = spec = matrix.model_spec
    places = {}
    for term in computed:
        for k, place in enumerate(spec.term_indices[term]):
            name = terms.title(spec.column_names[place])
            terms.made[name], places[name] = (term, k), place
    return numbers[:, list(places.values())]


def _unrepeatable(terms: Terms, data: pd.DataFrame, rows: Positions, matrix: Floats) -> list[str]:
    """Find the predictors, such as ``I(x - x.mean())``, that change with the rows beside them."""
    trial = np.linspace(len(rows) - 1, 0, min(TRIAL_ROWS, len(rows) - 1)).astype(int)
    try:
        again = terms.evaluate(data.iloc[rows[trial]], list(terms.made))
    except ValueError:
        return list(terms.made)
    slack = 1e-9 * np.nan_to_num(np.abs(again).max(axis=0), posinf=0)
    same = np.isclose(again, matrix[trial], 1e-7, slack, equal_nan=True).all(axis=0)
    return [name for name, fine in zip(terms.made, same, strict=True) if not fine]


def _matrix(terms: list[Term], values: pd.DataFrame) -> Any:
    spec = ModelSpec(Formula(terms, _ordering="none"), na_action="ignore", output="numpy")
    return spec.get_model_matrix(values, context=FUNCTIONS)

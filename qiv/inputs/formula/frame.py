"""Which terms are kept, which are candidates, and their values in the training rows.

One `ModelSpec` computes the kept terms and the candidates together, and later those of new rows.
A column that stands as it is goes past it: formulaic's time grows faster than the number of terms,
and there may be 100,000 such columns.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.parser.types import Term

from qiv.core.linalg import Floats, Positions
from qiv.inputs.columns import DATE, Factor, as_numbers, interpret
from qiv.inputs.formula.spec import explained, model_matrix
from qiv.inputs.formula.terms import Terms, as_frame, combined_labels
from qiv.inputs.formula.text import (
    PLAIN,
    STAND_IN,
    Parts,
    disguise,
    label_columns,
    mentioned,
    parts,
    reveal,
    stand_in,
)
from qiv.inputs.frames import Computed, as_inputs
from qiv.inputs.instruments import also_a_predictor, also_exogenous
from qiv.inputs.limits import check_size
from qiv.inputs.names import Names, listing
from qiv.inputs.request import locate, references
from qiv.inputs.rows import Rows, choose_rows

# Rows that are computed a second time, alone, to see whether a term can serve new rows.
TRIAL_ROWS = 7


@dataclass(frozen=True, eq=False)
class FormulaData:
    """`keep` names columns of `X`, and `arguments` are the other keywords of the fit.

    `endogenous` and each term in `instruments` name columns of `X` too. `unheld` are the variables
    that only their computed terms use, and that are therefore no controls.
    """

    X: pd.DataFrame
    y: pd.Series
    keep: list[str]
    arguments: dict[str, Any]
    terms: Terms
    computed: Computed | None = None
    endogenous: list[str] = field(default_factory=list)
    instruments: list[list[str]] = field(default_factory=list)
    unheld: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Roles:
    """The parts of a model, written in stand-ins. The columns `others` are candidates too."""

    response: str
    kept: list[Term]
    candidates: list[Term]
    others: list[int]
    endogenous: list[Term] = field(default_factory=list)
    instruments: list[Term] = field(default_factory=list)

    @property
    def terms(self) -> list[Term]:
        """The named terms, and then the candidates."""
        return self.kept + self.endogenous + self.instruments + self.candidates

    @property
    def computed(self) -> list[Term]:
        """The terms that are more than a column."""
        return [term for term in self.terms if not PLAIN.fullmatch(str(term))]

    @property
    def expressions(self) -> list[str]:
        """What formulaic evaluates: the factors of those terms, and a computed response."""
        factors = [str(factor) for term in self.computed for factor in term.factors]
        return factors if STAND_IN.fullmatch(self.response) else [*factors, self.response]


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
    names = Names(data.columns.tolist())
    written = parts(formula)
    response = disguise(written.response, names, "The response")

    absorbed = _label_sets(written.absorbed, names, "The part after |")
    clustered = _label_sets(cluster, names, "cluster")
    arguments = _arguments(data, absorbed, clustered, cluster, weights, noise_variance)
    reserved = {names.exact[name] for columns in absorbed + clustered for name in columns}
    reserved |= _namesakes(arguments, names)
    reserved |= {locate(i, names, None, "drop") for i in references(drop, data.shape[1], "drop")}
    if written.instruments:
        roles = _roles_with_instruments(response, written, controls, names, reserved)
    else:
        roles = _assign_roles(response, written.kept, controls, names, reserved)

    terms = Terms(list(names.names), levels=_levels(data, roles), absorbed=absorbed)
    values, rows = _training_values(data, terms, arguments["sample_weight"], missing)
    terms = replace(terms, levels=_levels_taken(terms, values))
    y = _response(data, terms, response, values, rows)
    made = data.iloc[:, :0]
    if roles.computed:
        _check_size(roles.computed, values, terms, max_cells)
        terms, matrix = _learn(terms, roles, values)
        terms = replace(terms, unrepeatable=_unrepeatable(terms, data, rows.used, matrix))
        sources = {name: str(term) for name, (term, _) in terms.made.items()}
        made = _in_all_rows(matrix, sources, data, rows)

    columns = _columns_by_term(roles, terms)
    plain = _plain_columns(roles, terms.names)
    others = {terms.names[j]: terms.names[j] for j in roles.others}
    return FormulaData(
        X=pd.concat([*_as_given(data, plain), made, data.iloc[:, roles.others]], axis=1),
        y=y,
        keep=[name for term in roles.kept for name in columns[term]],
        arguments=arguments,
        terms=replace(terms, plain=plain | others, families=_families(columns, terms.names)),
        computed=_computed(data, roles, terms),
        endogenous=[name for term in roles.endogenous for name in columns[term]],
        instruments=[columns[term] for term in roles.instruments],
        unheld=[names.names[j] for j in _unheld(roles) if j not in reserved],
    )


def _label_sets(given: Any, names: Names, option: str) -> list[tuple[str, ...]]:
    """Name the columns behind each set of labels. An array of labels has none."""
    if _is_array(given):
        return []
    return [tuple(names.names[j] for j in each) for each in label_columns(given, names, option)]


def _is_array(given: Any) -> bool:
    return len(getattr(given, "shape", ())) > 0


def _arguments(
    data: pd.DataFrame,
    absorbed: list[tuple[str, ...]],
    clustered: list[tuple[str, ...]],
    cluster: Any,
    weights: Any,
    variance: Any,
) -> dict[str, Any]:
    """Return the labels, weights and variances as the fit takes them."""
    names = Names(data.columns.tolist())
    if isinstance(weights, str):
        weights = data.iloc[:, names.find(weights, "weights")]
    if isinstance(variance, str) and variance != "estimate":
        variance = data.iloc[:, names.find(variance, "noise_variance")]
    arguments = {"sample_weight": weights, "noise_variance": variance}
    for key, sets in {"absorb": absorbed, "groups": clustered}.items():
        if sets:
            arguments[key] = pd.concat([combined_labels(data, each) for each in sets], axis=1)
    if _is_array(cluster):
        arguments["groups"] = cluster
    return arguments


def _namesakes(arguments: dict[str, Any], names: Names) -> set[int]:
    """Find the columns whose names the arguments bear."""
    found: set[int] = set()
    for given in arguments.values():
        own = given.columns if isinstance(given, pd.DataFrame) else [getattr(given, "name", None)]
        found.update(names.exact[name] for name in own if name in names.exact)
    return found


def _assign_roles(
    response: str, right: str, controls: Any, names: Names, reserved: set[int]
) -> Roles:
    """Parse the kept terms and the controls. By default, each free column is a candidate."""
    in_response = set(mentioned(response))
    free = [j for j in range(len(names.names)) if j not in reserved and j not in in_response]
    kept = _parse(disguise(right, names, "The formula", free), "The formula", names)
    alone = _columns_in([term for term in kept if len(term.factors) == 1])
    free = [j for j in free if j not in alone]
    if controls is None:
        # A column that is only in interactions is a candidate: they mislead without main effects.
        crossed = _columns_in([term for term in kept if len(term.factors) > 1])
        main_effects = [Formula(f"0 + {stand_in(j)}")[0] for j in free if j in crossed]
        return Roles(response, kept, main_effects, [j for j in free if j not in crossed])
    candidates = _parse(_controls(controls, names, free), "controls", names)
    candidates = [term for term in candidates if term not in kept]
    if own := in_response & _columns_in(candidates):
        raise ValueError(
            f"controls: {listing([names.names[j] for j in own])} is part of the response, so "
            "it cannot be a candidate. To hold it fixed all the same, keep it in the formula."
        )
    return Roles(response, kept, candidates, [])


def _roles_with_instruments(
    response: str, written: Parts, controls: Any, names: Names, reserved: set[int]
) -> Roles:
    """No variable of an endogenous term or of an instrument is a candidate by default."""
    endogenous, instruments = (
        _parse(disguise(text, names, option), option, names)
        for option, text in [
            ("The endogenous part", written.endogenous),
            ("The instruments", written.instruments),
        ]
    )
    if not endogenous or not instruments:
        raise ValueError("Name an endogenous predictor d and its instrument z: 'y ~ 1 | d ~ z'.")
    if set(mentioned(response)) <= _columns_in(instruments):
        raise ValueError("An instrument cannot be computed from the response.")
    taken = reserved | _columns_in(endogenous + instruments)
    roles = _assign_roles(response, written.kept, controls, names, taken)
    if both := [term for term in instruments if term in roles.terms + endogenous]:
        raise also_a_predictor([reveal(str(term), names.names) for term in both])
    alone = _columns_in([term for term in endogenous if len(mentioned(str(term))) == 1])
    shared = alone | _columns_in([term for term in endogenous if term in roles.terms])
    if used := shared & _columns_in(roles.terms + instruments):
        raise also_exogenous([names.names[j] for j in sorted(used)])
    return replace(roles, endogenous=endogenous, instruments=instruments)


def _unheld(roles: Roles) -> list[int]:
    """Find the variables such as x in ``z:x`` or ``I(x > 65)`` that no other term has."""
    named = roles.endogenous + roles.instruments
    plain = [term for term in roles.instruments if PLAIN.fullmatch(str(term))]
    alone = [term for term in roles.endogenous if len(mentioned(str(term))) == 1]
    return sorted(_columns_in(named) - _columns_in(plain + alone + roles.kept + roles.candidates))


def _columns_in(terms: list[Term]) -> set[int]:
    return {j for term in terms for j in mentioned(str(term))}


def _controls(controls: Any, names: Names, free: list[int]) -> str:
    """Disguise a formula for the candidates, or a list of their names."""
    if isinstance(controls, str):
        return disguise(controls.strip().removeprefix("~"), names, "controls", free)
    items = references(controls, len(names.names), "controls")
    return " + ".join(stand_in(locate(item, names, None, "controls")) for item in items)


def _parse(text: str, option: str, names: Names) -> list[Term]:
    with explained(option, names.names):
        parsed = Formula(f"1 + {text.strip() or 1}", _ordering="none")
    if not hasattr(parsed, "__len__") or not all(isinstance(term, Term) for term in parsed):
        raise ValueError(f"{option} takes only terms, with no ~ or |.")
    if "1" not in parsed and text.strip() != "0":
        raise ValueError(f"{option} cannot remove the intercept: qiv always fits one.")
    return [term for term in parsed if term != "1"]


def _levels(data: pd.DataFrame, roles: Roles) -> dict[int, tuple[str, ...] | None]:
    """For each column that formulaic reads, its levels, or None if it holds numbers."""
    inputs = as_inputs(data)
    levels = {}
    for j in mentioned(" ".join(roles.expressions)):
        name = inputs.names[j]
        kind = None if inputs.numeric[j] else interpret(data[name], name, inputs.row, wanted=True)
        if isinstance(kind, str):
            why = "holds dates. Turn it into a number first" if kind == DATE else "is empty"
            raise ValueError(f"The formula cannot use {name!r}, which {why}.")
        levels[j] = kind.levels if isinstance(kind, Factor) else None
    return levels


def _training_values(
    data: pd.DataFrame, terms: Terms, weights: Any, missing: str
) -> tuple[pd.DataFrame, Rows]:
    """Read columns on the complete rows that have weight: only those may set a knot or a mean."""
    inputs = as_inputs(data.iloc[:, :0])
    values, gaps = terms.read(data, list(terms.levels))
    usable = None  # the fit refuses other weights in its own words
    if np.shape(weights) == (len(data),):
        numbers = as_numbers(pd.Series(weights), "weights", inputs.row)
        usable = numbers if numbers.any() else None
    rows = choose_rows(inputs, gaps, missing, usable)
    values = values.iloc[rows.used].reset_index(drop=True)
    for name in values.select_dtypes("category"):
        values[name] = values[name].cat.remove_unused_categories()
    return values, rows


def _levels_taken(terms: Terms, values: pd.DataFrame) -> dict[int, tuple[str, ...] | None]:
    return {
        j: None if levels is None else tuple(values[stand_in(j)].cat.categories)
        for j, levels in terms.levels.items()
    }


def _response(
    data: pd.DataFrame, terms: Terms, response: str, values: pd.DataFrame, rows: Rows
) -> pd.Series:
    title = reveal(response, terms.names)
    if STAND_IN.fullmatch(response):
        return data[title]
    with explained("The response", terms.names):
        matrix = model_matrix([*Formula(f"0 + I({response})")], values)
    if matrix.shape[1] != 1:
        raise ValueError(f"The response {title!r} must give one column of numbers.")
    return _in_all_rows(matrix, {title: response}, data, rows)[title]


def _in_all_rows(
    matrix: Floats, sources: dict[str, str], data: pd.DataFrame, rows: Rows
) -> pd.DataFrame:
    """Give every row a value, missing where a column behind it is. The fit drops those."""
    full = np.zeros((len(data), len(sources)))
    full[rows.used] = matrix
    for k, source in enumerate(sources.values() if rows.gaps else ()):
        for j in mentioned(source):
            full[rows.gaps.get(data.columns[j], []), k] = np.nan
    return pd.DataFrame(full, data.index, list(sources), copy=False)


def _check_size(
    computed: list[Term], values: pd.DataFrame, terms: Terms, max_cells: float | None
) -> None:
    """Refuse interactions of factors that would fill the memory, before they are made."""

    def width(factor: str) -> int:
        read = mentioned(factor)
        if read and factor.startswith("i("):
            return values[stand_in(read[0])].nunique()
        if len(read) != 1 or factor.count("(") > 1:
            return 1
        has_levels = PLAIN.fullmatch(factor) and terms.levels[read[0]]
        return values[stand_in(read[0])].nunique() if has_levels or factor.startswith("C(") else 1

    widths = {factor: width(factor) for factor in {str(f) for t in computed for f in t.factors}}
    size = sum(math.prod(widths[str(factor)] for factor in term.factors) for term in computed)
    what = f"The formula gives about {size:,} columns of {len(values):,} rows"
    check_size(size * len(values), max_cells, what, "Absorb large factors, after a |. ")


def _learn(terms: Terms, roles: Roles, values: pd.DataFrame) -> tuple[Terms, Floats]:
    """Compute the terms. Return `terms` with the `spec` that did it, and the columns `made`."""
    computed = roles.computed
    # Main effects decide whether an interaction leaves out a factor's first level.
    factors = {str(factor) for term in computed for factor in term.factors}
    mains = [term for term in roles.terms if PLAIN.fullmatch(str(term)) and str(term) in factors]
    everything = sorted([*Formula("1"), *mains, *computed], key=lambda term: term.degree)
    with explained("The formula", terms.names):
        matrix = model_matrix(everything, values)
        numbers = np.asarray(matrix, dtype=float)
    spec = matrix.model_spec
    made, places = {}, {}
    for term in computed:
        for k, place in enumerate(spec.term_indices[term]):
            name = terms.title(spec.column_names[place])
            made[name] = (term, k)
            places[name] = place
    return replace(terms, spec=spec, made=made), numbers[:, list(places.values())]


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


def _plain_columns(roles: Roles, names: list[str]) -> dict[str, str]:
    """Map the name of each term that is a column, or a column declared a factor, to that column."""
    texts = filter(PLAIN.fullmatch, map(str, roles.terms))
    return {reveal(text, names): names[mentioned(text)[0]] for text in texts}


def _as_given(data: pd.DataFrame, plain: dict[str, str]) -> list[pd.DataFrame]:
    """Return the `plain` columns that stay as they are, and those that are declared factors."""
    declared = {name: data[own].astype("category") for name, own in plain.items() if name != own}
    unchanged = [name for name in plain if name not in declared]
    return [data[unchanged], pd.DataFrame(declared, data.index)]


def _columns_by_term(roles: Roles, terms: Terms) -> dict[Term, list[str]]:
    """Name the predictors that each term gives."""
    columns = {
        term: [reveal(str(term), terms.names)] if PLAIN.fullmatch(str(term)) else []
        for term in roles.terms
    }
    for name, (term, _) in terms.made.items():
        columns[term].append(name)
    return columns


def _families(columns: dict[Term, list[str]], names: list[str]) -> dict[str, list[str]]:
    """Gather predictors under their term, and under its column if it reads just one."""
    families: dict[str, list[str]] = {}
    for term, own in columns.items():
        titles = [reveal(str(term), names)]
        if len(read := mentioned(str(term))) == 1:
            titles.append(names[read[0]])
        for title in dict.fromkeys(titles):
            families.setdefault(title, []).extend(own)
    return families


def _computed(data: pd.DataFrame, roles: Roles, terms: Terms) -> Computed:
    """Name what was computed, and take the columns that it read other than as levels."""
    names = set(terms.made)
    if not STAND_IN.fullmatch(roles.response):
        names.add(reveal(roles.response, terms.names))
    numeric = [text for text in roles.expressions if not text.startswith("C(")]
    return Computed(frozenset(names), data.iloc[:, mentioned(" ".join(numeric))])

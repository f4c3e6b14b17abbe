"""The roles of a design's columns in a model with real instruments."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qiv.core.linalg import Positions
from qiv.inputs.design import Design
from qiv.inputs.frames import Inputs
from qiv.inputs.names import Names, counted, listing
from qiv.inputs.request import locate, references


@dataclass(frozen=True)
class NamedInputs:
    """Positions in X, by role. Each of the `instruments` may have several columns."""

    exogenous: list[int]
    endogenous: list[int]
    instruments: list[list[int]]

    @property
    def iv(self) -> list[int]:
        """The columns of all the instruments."""
        return [j for own in self.instruments for j in own]

    @property
    def columns(self) -> list[int]:
        """Of columns that are aliases the later ones are set aside, so instruments come last."""
        return self.exogenous + self.endogenous + self.iv


def input_roles(inputs: Inputs, keep: Any, endogenous: Any, iv: Any) -> NamedInputs:
    """Find the input columns of each role. A column may have only one."""
    names = Names(inputs.names)

    def find(given: Any, option: str) -> list[int]:
        items = references(given, inputs.width, option)
        return [locate(item, names, inputs.labels, option) for item in items]

    if isinstance(iv, list | tuple) and any(isinstance(own, list | tuple) for own in iv):
        instruments = [find(own, "iv") for own in iv]
    else:
        instruments = [[j] for j in find(iv, "iv")]
    found = NamedInputs(find(keep, "keep"), find(endogenous, "endogenous"), instruments)
    if not found.endogenous or not found.iv:
        raise ValueError("Name the endogenous predictors in endogenous, and the instruments in iv.")
    if both := set(found.iv) & {*found.endogenous, *found.exogenous}:
        raise also_a_predictor([inputs.names[j] for j in sorted(both)])
    if both := set(found.endogenous) & set(found.exogenous):
        raise also_exogenous([inputs.names[j] for j in sorted(both)])
    return found


def also_a_predictor(names: list[str]) -> ValueError:
    """The refusal of an instrument that is in the equation for y."""
    return ValueError(
        f"{listing(names)} cannot be both an instrument and a predictor or control: an instrument "
        "may move the response only through the endogenous predictors. Give it one role. "
        "Exogenous predictors need not be repeated among the instruments."
    )


def also_exogenous(names: list[str]) -> ValueError:
    """The refusal of an endogenous variable among the exogenous terms."""
    return ValueError(
        f"{listing(names)} is endogenous, so no instrument, control or exogenous predictor may use "
        "it. Name every such term as endogenous only, as in 'y ~ x | d + d:x ~ z + z:x'."
    )


def design_roles(design: Design, inputs: NamedInputs) -> tuple[Positions, Positions, Positions]:
    """Find the endogenous, exogenous and instrument columns. Refuse what identifies nothing."""
    assert design.keep is not None
    source, names = design.encoding.source[design.keep], design.encoding.input_names
    endogenous, exogenous, instruments = (
        design.keep[np.isin(source, own)]
        for own in (inputs.endogenous, inputs.exogenous, inputs.iv)
    )
    if lost := [names[j] for j in inputs.endogenous if j not in source]:
        raise ValueError(
            f"The fixed effects absorb {listing(lost)}, so there is no effect to estimate. Absorb "
            "fewer columns."
        )
    # A term with many columns, such as judges within absorbed courts, may lose some of them.
    if lost := [
        names[j] for own in inputs.instruments if not np.isin(own, source).any() for j in own
    ]:
        raise ValueError(
            f"The fixed effects, the predictors or the other instruments determine {listing(lost)} "
            f"exactly. An instrument needs variation of its own: leave it out, or absorb or name "
            "fewer columns."
        )
    _refuse_aliased_controls(design, instruments, inputs)
    have, need = len(instruments), len(endogenous)
    if have < need:
        raise ValueError(
            f"Too few instruments: {counted(need, 'endogenous column')} need at least {need}, but "
            f"there {'is' if have == 1 else 'are'} {have}. Add instruments, or treat fewer "
            "predictors as endogenous."
        )
    return endogenous, exogenous, instruments


def _refuse_aliased_controls(design: Design, columns: Positions, inputs: NamedInputs) -> None:
    """A control that was set aside in favour of these columns would no longer be held fixed."""
    encoding = design.encoding
    named = {encoding.input_names[j] for j in inputs.columns}
    for j in columns.tolist():
        aside = [name for name, parts in design.relations.items() if j in parts]
        aside += encoding.aliases.get(j, ())
        if controls := [name for name in aside if not named & {name, name.partition("=")[0]}]:
            raise determined_by_controls(encoding.names[j], controls)


def determined_by_controls(name: str, controls: list[str]) -> ValueError:
    """The refusal of an instrument that is in an exact relation with controls."""
    return ValueError(
        f"{name!r} is in an exact linear relation with the control {listing(controls)}, so nothing "
        "is left of it once the controls are held fixed. Leave that control out with drop "
        "(--drop), or if it must be held fixed, name it as a predictor or absorb it."
    )


def blanked(design: Design, columns: Positions) -> Design:
    """Set these columns to zero, so that no curve is built from them."""
    X, encoding = design.X.copy(), design.encoding
    X[:, columns] = 0
    levels = {j: own for j, own in encoding.levels.items() if j not in encoding.source[columns]}
    return replace(design, X=X, encoding=replace(encoding, levels=levels))


def without_instruments(design: Design, instruments: Positions) -> tuple[Design, Positions]:
    """Return the design of the equation for y, and each old column's place in it, or -1."""
    assert design.keep is not None
    encoding = design.encoding
    stay = np.setdiff1d(np.arange(len(encoding.names)), instruments)
    place = np.full(len(encoding.names), -1)
    place[stay] = np.arange(len(stay))
    arrays = {key: getattr(encoding, key)[stay] for key in ("source", "level", "centre", "scale")}
    encoding = replace(
        encoding,
        names=[encoding.names[j] for j in stay],
        aliases={int(place[j]): own for j, own in encoding.aliases.items() if place[j] >= 0},
        **arrays,
    )
    moved = {name: tuple(place[list(parts)].tolist()) for name, parts in design.relations.items()}
    narrower = replace(
        design,
        X=design.X.take(stay, axis=1),
        keep=place[design.keep[np.isin(design.keep, stay)]],
        encoding=encoding,
        relations={name: parts for name, parts in moved.items() if -1 not in parts},
    )
    return narrower, place

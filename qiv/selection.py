"""Choosing the working model: the Dantzig selector and its alternatives (the paper's Section 2)."""

from qiv.paper.selection.conditions import Conditions, check_conditions
from qiv.paper.selection.noise import estimate_sigma
from qiv.paper.selection.path import DantzigPath, dantzig_path
from qiv.paper.selection.solver import dantzig, gauss_dantzig
from qiv.paper.selection.working_model import Selection, select, sure_screening

__all__ = [
    "Conditions",
    "DantzigPath",
    "Selection",
    "check_conditions",
    "dantzig",
    "dantzig_path",
    "estimate_sigma",
    "gauss_dantzig",
    "select",
    "sure_screening",
]

__path__: list[str] = []  # so that released paths below this one can be forwarded

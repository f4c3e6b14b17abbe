"""The paper's simulation studies: its experiments, its published figures, and ours."""

from importlib import import_module

from qiv.paper.simulation.comparison import compare, conclusions, published
from qiv.paper.simulation.experiments import ESTIMATORS, experiments
from qiv.paper.simulation.reproduction import read_results, reproduce

__all__ = [
    "ESTIMATORS",
    "compare",
    "conclusions",
    "experiments",
    "published",
    "read_results",
    "reproduce",
]

__path__: list[str] = []  # so that released paths below this one can be forwarded

# Importing a module binds its name in its parent, which must not hide the function of that name.
vars()["experiments"] = import_module("qiv.simulation.paper.experiments").experiments

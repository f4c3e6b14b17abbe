"""Inference for a regression whose dropped predictors still matter."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qiv import released
from qiv.errors import NotIdentifiedError, QIVWarning

if TYPE_CHECKING:
    from qiv.model.comparison import compare
    from qiv.model.estimator import QIVRegressor
    from qiv.model.formula import fit
    from qiv.selection import dantzig, dantzig_path
    from qiv.table import read_table

__version__ = "0.3.0"
__all__ = [
    "NotIdentifiedError",
    "QIVRegressor",
    "QIVWarning",
    "compare",
    "dantzig",
    "dantzig_path",
    "fit",
    "read_table",
]

# Loaded on first use, so that `qiv --help` imports no numerical library.
_HOMES = {
    "QIVRegressor": "model.estimator",
    "compare": "model.comparison",
    "dantzig": "selection",
    "dantzig_path": "selection",
    "fit": "model.formula",
    "read_table": "table",
}
_MODULES = ("blanket", "partially_linear", "plots", "remodel", "selection", "simulation")

released.forward()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"qiv.{_HOMES[name]}"), name)
    if name in _MODULES or name in released.MOVED:
        return import_module(f"qiv.{name}")
    raise AttributeError(f"module 'qiv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]

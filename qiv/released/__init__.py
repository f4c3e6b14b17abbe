"""Module paths and classes of earlier releases: forwarded to their new homes, or stood in for."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

SOLVERS = ("path", "program", "reference", "simplex", "solver", "start")
# A name is looked up in each of the modules in turn.
MOVED = {
    "arrays": ["common.arrays"],
    "correction": ["released.pickles", "model.correction"],
    "estimator": ["model.estimator"],
    "files": ["common.files"],
    "layout": ["cli.layout"],
    "least_squares": ["linear.least_squares", "linear.independence"],
    "ordering": ["linear.ordering"],
    "prediction": ["released.prediction", "inference.conformal"],
    "report": ["cli.report"],
    "sandwich": ["linear.sandwich"],
    "table.display": ["common.display"],
    "table.limits": ["common.limits"],
    "table.names": ["common.names"],
    "table.oddities": ["table.totals", "table.codes"],
    "wording": ["model.words"],
    **{f"selection.{name}": [f"selection.solvers.{name}"] for name in SOLVERS},
}
# Modules that need not exist, with the classes in them that old pickles name but no answer needs.
# A class may also be retired from a module that stays.
RETIRED = {
    "blanket.bias": [],
    "blanket.coefficient": [],
    "blanket.controls": ["Controls"],
    "blanket.joint": [],
    "blanket.regression": [],
    "blanket.rows": [],
    "blanket.search": ["Search"],
    "blanket.spectrum": ["Spectrum"],
    "blanket.strata": [],
    "blanket.weighted": [],
    "linear.products": [],
    "linear.sandwich": ["Guess"],
    "linear.spectrum": ["Spectrum"],
    "released.bias": [],
}


def is_retired(value: Any) -> bool:
    """Say whether the class of `value` is in `RETIRED`."""
    kind = type(value)
    return kind.__name__ in RETIRED.get(_within_qiv(kind.__module__), ())


class Forwarder:
    """Finds and loads the old paths that have no file."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        known = _within_qiv(name) in MOVED or _within_qiv(name) in RETIRED
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(MOVED.get(_within_qiv(module.__name__), [])):
            names = vars(import_module(f"qiv.{home}")).items()
            vars(module).update({key: value for key, value in names if not key.startswith("__")})
        _add_stand_ins(module)


class Completer:
    """Loads a module that has a file as Python would, and then adds its retired classes."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if RETIRED.get(_within_qiv(name)) else None
        if spec is not None:
            spec.loader_state, spec.loader = spec.loader, self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = module.__spec__.loader_state
        module.__loader__.exec_module(module)
        _add_stand_ins(module)


def forward() -> None:
    """Make the old paths and classes importable."""
    sys.meta_path.insert(0, Completer())
    sys.meta_path.append(Forwarder())


def _add_stand_ins(module: ModuleType) -> None:
    """A stand-in receives the stored fields of its namesake, and does nothing."""
    for name in RETIRED.get(_within_qiv(module.__name__), []):
        vars(module).setdefault(name, type(name, (), {"__module__": module.__name__}))


def _within_qiv(module: str) -> str:
    return module.removeprefix("qiv.") if module.startswith("qiv.") else ""

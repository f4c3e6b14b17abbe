"""What keeps released programs and pickles working. This module forwards the old paths."""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from qiv._compat.paths import EMPTY, MOVED, RENAMED

OLD_PATHS = {*EMPTY, *(old for paths in MOVED.values() for old in paths)}


class Forwarder:
    """Finds and loads the `OLD_PATHS`, which have no files."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "qiv" or old not in OLD_PATHS:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_find, module.__name__.removeprefix("qiv."))


def forward() -> None:
    """Make the old paths importable."""
    sys.meta_path.append(Forwarder())


def _find(old: str, name: str) -> Any:
    """Look up a name that the module `old` had."""
    if renamed := RENAMED.get(f"{old}:{name}"):
        return resolve_name(f"qiv.{renamed}")
    if f"{old}.{name}" in OLD_PATHS:
        return import_module(f"qiv.{old}.{name}")
    if name == "__all__" or not name.startswith("__"):
        homes = [vars(import_module(f"qiv.{new}")) for new, olds in MOVED.items() if old in olds]
        if name == "__all__":
            return [key for home in homes for key in home if not key.startswith("_")]
        for home in homes:
            if name in home:
                return home[name]
    raise AttributeError(f"module 'qiv.{old}' has no attribute {name!r}")

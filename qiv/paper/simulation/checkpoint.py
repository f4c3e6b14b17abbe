"""Finished settings on disk, so that a stopped study resumes and never mixes with another.

Each setting is one JSON file, written atomically when its last repetition ends. It holds the
format's version, the study (seed, repetitions, estimators, versions), the setting and the records.
"""

import hashlib
import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryFile
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from qiv._files import atomic_write
from qiv.paper.simulation.setting import Setting
from qiv.paper.simulation.study import Record

# Of checkpoints and of the tables that `qiv reproduce` writes. Raise it when a field changes its
# meaning or goes, and keep reading the older versions.
FORMAT_VERSION = 1
# Objects are compared this deep: enough for a pipeline in a closure, and an end to any cycle.
MAX_DEPTH = 10


def versions() -> dict[str, str]:
    """Return the versions of Python and of the libraries that a result depends on."""
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    names = ("qiv", "numpy", "scipy", "scikit-learn")
    return {"python": python} | {name: version(name) for name in names}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _parts(thing: Any) -> Any:
    """Return what makes up an object: its items, its code and the values bound to it."""
    match thing:
        case Mapping():
            return sorted(thing.items(), key=lambda item: str(item[0]))
        case set() | frozenset():
            return sorted(thing, key=str)
        case list() | tuple():
            return thing
        case partial():
            return thing.func, thing.args, thing.keywords
        case MethodType():
            return thing.__func__, thing.__self__
        case FunctionType():
            bound = [cell.cell_contents for cell in thing.__closure__ or ()]
            return thing.__code__, thing.__defaults__, thing.__kwdefaults__, bound
        case CodeType():
            return thing.co_code, thing.co_names, thing.co_consts
    # Slices, which Python 3.14 keeps among a function's constants, fractions, dates and the like.
    if not hasattr(thing, "__dict__") and thing is not ... and " at 0x" not in repr(thing):
        return type(thing).__qualname__, repr(thing)
    return type(thing).__qualname__, getattr(thing, "__dict__", None)


def fingerprint(thing: Any, depth: int = 0) -> str:
    """Describe an object by text that is the same in every process and changes when it does."""
    if isinstance(thing, float | np.floating):
        return f"{thing:.10g}"  # the last digits of a computed value vary with the machine
    if isinstance(thing, str | bytes | int | np.generic | range | Path | None):
        return str(thing)
    if isinstance(thing, type | ModuleType | BuiltinFunctionType | np.ufunc):
        return thing.__name__
    if hasattr(thing, "__array__"):
        array = np.asarray(thing)
        if array.dtype.kind in "biuf":
            return _digest(repr(array.shape).encode() + array.astype(np.float32).tobytes())
        thing = array.tolist()
    parts = [fingerprint(part, depth + 1) for part in _parts(thing)] if depth < MAX_DEPTH else []
    return _digest(repr(parts).encode())


def describe(setting: Setting) -> dict[str, str]:
    """Fingerprint each field of a setting, and each method that a subclass may override."""
    described = {f.name: getattr(setting, f.name) for f in fields(setting) if f.name != "labels"}
    for method in ("draw", "errors", "groups", "working_model"):
        described[method] = getattr(type(setting), method)
    return {name: fingerprint(value) for name, value in described.items()}


def read(path: Path) -> dict[str, Any]:
    """Read one checkpoint file."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        found = content["format_version"]
        if found == FORMAT_VERSION:
            return {key: content[key] for key in ("study", "setting", "records")}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is not a readable checkpoint. Delete it, and its setting will be run again."
        ) from error
    raise ValueError(
        f"{path} has format version {found}, and this qiv reads version {FORMAT_VERSION}. "
        "Upgrade qiv, or choose another directory."
    )


def _differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    return [key for key in {**stored, **wanted} if stored.get(key) != wanted.get(key)]


def _reasons(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """Say in words how a stored study differs from the one that is wanted."""
    before, now = ({**s["versions"], **s} for s in (stored, wanted))
    reasons = [
        f"{key} was {before.get(key)} and is now {now.get(key)}"
        for key in _differences(before, now)
        if key not in ("versions", "estimators")
    ]
    before, now = stored["estimators"], wanted["estimators"]
    if list(before) != list(now):
        return [*reasons, f"the estimators were {list(before)} and are now {list(now)}"]
    return reasons + [f"the estimator {name!r} has changed" for name in _differences(before, now)]


def load(
    directory: Path, study: Mapping[str, Any], settings: Sequence[Setting]
) -> dict[str, list[Record]]:
    """Return the records of the finished settings, or refuse a directory of another study."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=directory).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write to {directory}: {error.strerror}. Choose another directory."
        ) from error
    wanted = {setting.name: describe(setting) for setting in settings}
    finished = {}
    for path in sorted(directory.glob("setting-*.json")):
        stored = read(path)
        name = stored["setting"]["name"]
        reasons = _reasons(stored["study"], study)
        if name in wanted:
            finished[name] = stored["records"]
            if changed := _differences(stored["setting"], wanted[name]):
                reasons.append(f"the setting {name!r} differs in {', '.join(changed)}")
        if reasons:
            raise ValueError(
                f"Cannot resume from {directory}: {'; '.join(reasons)}. "
                "Run as before, choose another directory, or delete this one to start afresh."
            )
    return finished


def save(
    directory: Path, study: Mapping[str, Any], setting: Setting, records: list[Record]
) -> None:
    """Store a finished setting."""
    content = {
        "format_version": FORMAT_VERSION,
        "study": study,
        "setting": describe(setting),
        "records": records,
    }
    with atomic_write(directory / f"setting-{_digest(setting.name.encode())}.json") as path:
        path.write_text(json.dumps(content, allow_nan=False), encoding="utf-8")

"""The state of a pickled model: arrays and plain values, with a format number.

Each object of qiv's becomes a record, which is a dict of its attributes and its name in `KINDS`.
Other objects, such as a user's selector, stay as they are.
"""

import pkgutil
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import cache
from typing import Any

from qiv import __version__
from qiv.model.kinds import KINDS
from qiv.released import is_retired

# Formats 1 (qiv 0.1.0) and 2 (qiv 0.2.0) carry no number.
FORMAT = 3
KIND = "_qiv_kind"


def write(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the state to pickle for a model with these attributes."""
    records: dict[int, Any] = {}
    state = {
        name: _encode(value, records) if _kind_of(value.__class__) else value
        for name, value in attributes.items()
    }
    return {"_qiv_format": FORMAT, "_qiv_version": __version__, **state}


def read(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a model from its state, in this format or an earlier one."""
    state = dict(state)
    number, version = state.pop("_qiv_format", None), state.pop("_qiv_version", None)
    if number is None:
        from qiv.released.pickles import migrate

        return read(write(migrate(state)))
    if number > FORMAT:
        raise ValueError(
            f"This model was pickled by qiv {version} in format {number}, but qiv {__version__} "
            f"reads only formats up to {FORMAT}. Upgrade qiv, or fit the model again."
        )
    objects: dict[int, Any] = {}
    return {
        name: _decode(value, objects) if _is_record(value) else value
        for name, value in state.items()
    }


def _encode(value: Any, records: dict[int, Any]) -> Any:
    """`records` holds those made so far, so that what is shared is stored once."""
    if type(value) in (list, tuple):
        return type(value)(_encode(item, records) for item in value)
    if type(value) is dict:
        return {key: _encode(item, records) for key, item in value.items()}
    if (name := _kind_of(value.__class__)) is None:
        return None if is_retired(value) else value
    if id(value) not in records:
        pack = KINDS[name].pack
        held = vars(value) | (pack(value) if pack else {})
        stored = {key: _encode(held[key], records) for key in _stored(name) if key in held}
        records[id(value)] = {KIND: name, **stored}
    return records[id(value)]


def _decode(value: Any, objects: dict[int, Any]) -> Any:
    """`objects` holds those made so far, so that what was shared is shared again."""
    if _is_record(value):
        if id(value) not in objects:
            objects[id(value)] = _build(value, objects)
        return objects[id(value)]
    if type(value) in (list, tuple):
        return type(value)(_decode(item, objects) for item in value)
    if type(value) is dict:
        return {key: _decode(item, objects) for key, item in value.items()}
    return value


def _build(record: dict[str, Any], objects: dict[int, Any]) -> Any:
    if (name := record[KIND]) not in KINDS:
        raise ValueError(
            f"This model holds a part, {name!r}, that qiv {__version__} does not know. "
            "Upgrade qiv, or fit the model again."
        )
    built: Any = object.__new__(_class(name))
    vars(built).update(_defaults(name))
    vars(built).update({k: _decode(record[k], objects) for k in _stored(name) if k in record})
    if restore := KINDS[name].restore:
        restore(built)
    return built


def _is_record(value: Any) -> bool:
    return type(value) is dict and KIND in value


@cache
def _kind_of(cls: type) -> str | None:
    """Only a namesake's module is imported, so a model without a formula needs no formulaic."""
    if not cls.__module__.startswith("qiv."):
        return None
    namesakes = (name for name, kind in KINDS.items() if kind.home.endswith(f":{cls.__name__}"))
    return next((name for name in namesakes if _class(name) is cls), None)


@cache
def _class(name: str) -> type:
    return pkgutil.resolve_name(f"qiv.{KINDS[name].home}")


def _fields(name: str) -> tuple[Field, ...]:
    cls = _class(name)
    return fields(cls) if is_dataclass(cls) else ()


def _stored(name: str) -> list[str]:
    kind = KINDS[name]
    return [*(each.name for each in _fields(name) if each.name not in kind.without), *kind.also]


def _defaults(name: str) -> dict[str, Any]:
    defaults = {}
    for each in _fields(name):
        if each.default_factory is not MISSING:
            defaults[each.name] = each.default_factory()
        elif each.default is not MISSING:
            defaults[each.name] = each.default
    return defaults

"""Carry a job's function and specification to another process as JSON, never as a pickle."""

import dataclasses
import functools
import importlib
import numbers
from pathlib import Path, PurePath
from typing import Any


def name_of(thing: Any) -> str:
    """Return the name by which another process can import a function or class."""
    name = f"{thing.__module__}:{getattr(thing, '__qualname__', '<unnamed>')}"
    if "<" in name or thing.__module__ == "__main__":
        raise TypeError(f"a job cannot import {name}: define it at the top level of a module")
    return name


def resolve(name: str) -> Any:
    """Undo `name_of`."""
    module, _, attributes = name.partition(":")
    return functools.reduce(getattr, attributes.split("."), importlib.import_module(module))


def encode(value: object) -> Any:
    """Return dataclasses, paths, tuples, lists, dicts and scalars as data for `json.dumps`."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, PurePath):
        return {"path": str(value)}
    if isinstance(value, tuple):
        return {"tuple": [encode(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.init)
        fields = {name: encode(getattr(value, name)) for name in names}
        return {"dataclass": name_of(type(value)), "fields": fields}
    raise TypeError(f"a job's specification cannot hold a {type(value).__name__}")


def decode(data: Any) -> Any:
    """Undo `encode`."""
    match data:
        case list():
            return [decode(item) for item in data]
        case {"path": text}:
            return Path(text)
        case {"tuple": items}:
            return tuple(decode(item) for item in items)
        case {"dict": pairs}:
            return {decode(key): decode(item) for key, item in pairs}
        case {"dataclass": name, "fields": fields}:
            kind = resolve(name)
            if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
                raise TypeError(f"{name} is not a dataclass")
            return kind(**{field: decode(item) for field, item in fields.items()})
    return data

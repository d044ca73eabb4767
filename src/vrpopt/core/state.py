"""Turns the parts of a running method into plain state, and back."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, type] = {}


def saved(cls: _Class) -> _Class:
    """Marks a class or an enum as one that a state can hold. Loading a state builds no other kind."""
    _CLASSES[_name(cls)] = cls
    return cls


def pack(part: Any, outside: Mapping[str, Any]) -> Any:
    """A copy made of arrays and what JSON can hold. An object that several parts share stays shared.

    The objects in `outside` belong to the caller, and are stored by name.
    """
    names = {id(known): name for name, known in outside.items()}
    numbers: dict[int, int] = {}

    def visit(part: Any) -> Any:
        if isinstance(part, np.generic):
            return part.item()
        if part is None or type(part) in (bool, int, float, str):
            return part
        if id(part) in names:
            return {"outside": names[id(part)]}
        if isinstance(part, np.ndarray):
            return part.copy()
        if isinstance(part, list):
            return [visit(item) for item in part]
        if isinstance(part, tuple):
            return {"tuple": [visit(item) for item in part]}
        if isinstance(part, dict):
            return {"items": [[visit(key), visit(item)] for key, item in part.items()]}
        if (name := _name(type(part))) not in _CLASSES:
            raise TypeError(f"a method's state cannot hold a {name}, which is not marked as saved")
        if isinstance(part, enum.Enum):
            return {"class": name, "member": part.name}
        if id(part) in numbers:
            return {"shared": numbers[id(part)]}
        numbers[id(part)] = len(numbers)
        return {"class": name, "fields": [[key, visit(item)] for key, item in vars(part).items()]}

    return visit(part)


def unpack(state: Any, outside: Mapping[str, Any]) -> Any:
    """Arrays come back in C order. BLAS rounds differently in the other, so parts keep theirs in C order."""
    built: list[Any] = []

    def visit(state: Any) -> Any:
        match state:
            case np.ndarray():
                return state.copy()
            case list():
                return [visit(item) for item in state]
            case {"outside": name}:
                return outside[name]
            case {"tuple": items}:
                return tuple(visit(items))
            case {"items": pairs}:
                return dict(visit(pairs))
            case {"shared": number}:
                return built[number]
            case {"class": name, "member": member}:
                return getattr(_CLASSES[name], member)
            case {"class": name, "fields": fields}:
                part: Any = object.__new__(_CLASSES[name])
                built.append(part)
                vars(part).update(visit(fields))
                return part
        return state

    return visit(state)


def _name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"

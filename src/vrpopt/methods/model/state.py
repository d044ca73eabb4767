"""Turns a tree of dataclasses into plain state, and back."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, type] = {}


def saved(cls: _Class) -> _Class:
    """Marks a dataclass as one that a state can hold. Loading a state builds no other kind of object."""
    _CLASSES[cls.__name__] = cls
    return cls


def pack(part: Any, outside: Mapping[str, Any]) -> Any:
    """The objects in `outside` belong to the caller, and are stored by name."""
    if isinstance(part, np.ndarray):
        return part.copy()
    if isinstance(part, np.generic):
        return part.item()
    if isinstance(part, list):
        return [pack(item, outside) for item in part]
    for name, known in outside.items():
        if part is known:
            return {"outside": name}
    if dataclasses.is_dataclass(part):
        fields = {field.name: pack(getattr(part, field.name), outside) for field in dataclasses.fields(part)}
        return {"class": type(part).__name__, "fields": fields}
    return part


def unpack(state: Any, outside: Mapping[str, Any]) -> Any:
    """Arrays come back in C order. BLAS rounds differently in the other, so parts keep theirs in C order."""
    if isinstance(state, np.ndarray):
        return state.copy()
    if isinstance(state, list):
        return [unpack(item, outside) for item in state]
    if not isinstance(state, dict):
        return state
    if "outside" in state:
        return outside[state["outside"]]
    return _CLASSES[state["class"]](**{name: unpack(item, outside) for name, item in state["fields"].items()})

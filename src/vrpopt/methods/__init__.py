"""Search methods, and their names. They know nothing of units, files or workers."""

from __future__ import annotations

import warnings
from typing import Any

from vrpopt.core.protocol import Settings
from vrpopt.methods.model import ModelPursuit
from vrpopt.methods.pursuit import RandomPursuit

METHODS: dict[str, Settings] = {
    "model": ModelPursuit(),
    "store": RandomPursuit(hessian="store"),
    "corr": RandomPursuit(hessian="corr"),
    "fixed": RandomPursuit(hessian="fixed"),
}
DEFAULT_METHOD = "model"


def read_method(method: Any) -> Settings:
    """The settings for the `method` argument."""
    if isinstance(method, str):
        if method.lower() not in METHODS:
            raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
        return METHODS[method.lower()]
    if isinstance(method, type) or not hasattr(method, "_start"):
        raise TypeError(f"method must be a name or a settings object such as ModelPursuit(), not {method!r}")
    return method


def rebuild_method(description: dict[str, Any] | None) -> Settings:
    """The inverse of `describe_method`. The default stands in for a method that this release lacks."""
    if description is None:
        return METHODS[DEFAULT_METHOD]
    classes = {type(settings).__name__: type(settings) for settings in METHODS.values()}
    try:
        return classes[description["class"]](**description["settings"])
    except (KeyError, TypeError, ValueError):
        warnings.warn(
            f"this run was made with the method {description}, which this release of vrpopt does not have. "
            f"Its evaluations are kept, and the method {DEFAULT_METHOD!r} takes over",
            stacklevel=3,
        )
        return METHODS[DEFAULT_METHOD]

"""Checks that turn what a user passed into plain values, or say which argument is wrong and why."""

from __future__ import annotations

import json
import math
import numbers
import os
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.rounding import SAVED_ROUNDING

_PLAIN = frozenset([float, int, np.float64, type(None)])

# The classes of quantities in pint, astropy and unyt are known by these, so that none has to be imported.
_UNIT_MARKS = ("units", "unit", "unit_quantity")


def as_plain(name: str, given: Any) -> Any:
    """The same numbers without what NumPy would refuse, or drop in silence: gradients, devices and units."""
    kind = type(given)
    if kind in _PLAIN or (kind is np.ndarray and given.dtype.kind in "fiub"):
        return given
    if isinstance(given, list | tuple):
        return [entry if type(entry) in _PLAIN else as_plain(name, entry) for entry in given]
    if kind.__name__ == "NAType":  # This is pandas' mark for a missing value.
        return None
    if any(hasattr(kind, mark) for mark in _UNIT_MARKS):
        if getattr(given, "unitless", False):
            return given.m_as("")
        raise TypeError(
            f"{name} is {given}, which has units. vrpopt would drop them, and take 1 cm for 1 mm. Give plain "
            "numbers in one unit for each quantity, and attach it inside your function"
        )
    if hasattr(kind, "detach") and hasattr(kind, "tolist"):  # A tensor of any type, on any device.
        return given.detach().tolist()
    if hasattr(kind, "__array__") and not np.ma.isMaskedArray(given):
        array = np.asarray(given)
        if array.dtype.kind == "V" and array.dtype.names is None and np.can_cast(array.dtype, float):
            return array.astype(float)  # A type that NumPy lacks, such as bfloat16.
        if array.dtype.kind == "O" and (array.ndim or array.item() is not given):
            return as_plain(name, array.tolist())
    return given


def as_array(name: str, given: Any) -> Array:
    """A new float64 array, with NaN for None and for masked entries. Text is not taken for a number."""
    given = as_plain(name, given)
    try:
        array = np.asarray(given)
        if array.dtype.kind in "fiubO":
            return (
                np.ma.filled(given.astype(float), np.nan) if np.ma.is_masked(given) else array.astype(float)
            )
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be made of real numbers, not {reprlib.repr(given)}")


def as_number(name: str, given: Any) -> float:
    """One number, which may come in an array of one element. None gives NaN."""
    if isinstance(given, float):
        return float(given)
    array = as_array(name, given)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but it has shape {array.shape}")
    return float(array.item())


def as_finite(name: str, given: Any) -> float:
    number = as_number(name, given)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {given}")
    return number


def as_positive(name: str, given: Any, *, or_zero: bool = False) -> float:
    number = as_finite(name, given)
    if number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be {'zero or more' if or_zero else 'positive'}, not {given}")
    return number


def as_probability(name: str, given: Any) -> float:
    if not 0 < (number := as_number(name, given)) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, not {given}")
    return number


def as_count(name: str, given: Any, least: int) -> int:
    """A whole number of at least `least`; it may be written like 1e4."""
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not float(given).is_integer():
        raise TypeError(f"{name} must be a whole number, not {given!r}")
    count = int(float(given))
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {given}")
    return count


def as_definite(name: str, given: Any, n: int) -> Array:
    """A symmetric positive definite matrix of order `n`."""
    matrix = as_array(name, given)
    if matrix.shape != (n, n):
        raise ValueError(f"{name} must have shape {(n, n)}, a row for each variable, not {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite")
    size = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > SAVED_ROUNDING * np.outer(size, size)).any():
        raise ValueError(f"{name} must be symmetric")
    matrix = (matrix + matrix.T) / 2
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite") from None
    return matrix


def as_generator(seed: Any) -> np.random.Generator:
    """A generator that nobody else draws from."""
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be an integer of at least 0 or a Generator, not {seed!r}") from None
    if isinstance(seed, np.random.Generator | np.random.BitGenerator | np.random.RandomState):
        return np.random.default_rng(rng.integers(2**63, size=2))
    return rng


def as_column(argument: str, given: Any, length: int) -> list[Any]:
    given = as_plain(argument, given)
    if hasattr(given, "columns"):  # A table would give the names of its columns, and not its rows.
        given = np.asarray(given)
    column = list(given) if np.iterable(given) and not isinstance(given, Mapping | str) else [given]
    if len(column) != length:
        raise ValueError(f"{argument} must have an entry for each of the {length} points, not {len(column)}")
    return column


def as_notes(notes: Any) -> dict[str, Any]:
    """A copy, as it will come back from a checkpoint. JSON has no NaN or infinity, so these become None."""
    if not isinstance(notes, Mapping):
        raise TypeError(f"notes must be a dict, not {type(notes).__name__}")

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        raise TypeError(f"notes must fit in JSON, which cannot hold a {type(value).__name__}")

    return json.loads(json.dumps(dict(notes), default=plain), parse_constant=lambda constant: None)

"""Inside the package a point is kept as its `key`, the bytes of its array: compact, hashable and fixed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from vrpopt.core.protocol import Array

# An array, or a dict where the variables have names. Which one is known only at run time.
Point: TypeAlias = Any

FLOAT = np.dtype(float)
_MINUS_ZERO = np.float64(-0.0).tobytes()


def key_of(x: Array) -> bytes:
    key = x.tobytes()
    return (x + 0.0).tobytes() if _MINUS_ZERO in key else key  # the sum turns -0.0 into 0.0


def numbers_in(point: Point) -> Array:
    """For arithmetic that leaves the choices alone. A name becomes NaN."""
    values = point.values() if isinstance(point, dict) else point
    return np.array([np.nan if isinstance(value, str) else value for value in values], dtype=float)


def rows_of(keys: Sequence[bytes], n: int) -> Array:
    return np.frombuffer(bytearray().join(keys)).reshape(len(keys), n)

"""Small numerical helpers."""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from vrpopt._kernels.model_numerics import largest as largest
from vrpopt._kernels.model_numerics import length as length
from vrpopt._kernels.model_numerics import mean_size as mean_size
from vrpopt._kernels.model_numerics import row_squares as row_squares
from vrpopt.core.protocol import Array

Rows: TypeAlias = NDArray[np.intp]

EPSILON = float(np.finfo(float).eps)
TINY = 1e-300
MAX_RATIO = 1e50  # Powers of this stay within floating point.


def middle(values: Array) -> float:
    """The upper median, which costs a tenth of `np.median` at these sizes."""
    return float(np.sort(values)[len(values) // 2])


def require_finite(*arrays: Array) -> None:
    """A breakdown is reported like one of LAPACK's, and recovered from in the same place."""
    for array in arrays:
        if not largest(array) < math.inf:
            raise np.linalg.LinAlgError("the model is not finite")

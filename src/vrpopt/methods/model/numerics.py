"""Small numerical helpers."""

from __future__ import annotations

import math

import numpy as np

from vrpopt._kernels.model_step import all_finite
from vrpopt.methods.protocol import Array

EPSILON = float(np.finfo(float).eps)
TINY = 1e-300


def length(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


def row_squares(matrix: Array) -> Array:
    return np.einsum("ij,ij->i", matrix, matrix)


def middle(values: Array) -> float:
    """The upper median, which costs a tenth of `np.median` at these sizes."""
    return float(np.sort(values)[len(values) // 2])


def require_finite(*arrays: Array) -> None:
    """A breakdown is reported like one of LAPACK's, and recovered from in the same place."""
    for array in arrays:
        if not all_finite(np.ascontiguousarray(array)):
            raise np.linalg.LinAlgError("the model is not finite")

"""Reductions that take NumPy longer to set up than to compute, at the model's sizes."""

import numpy as np

from blas cimport dot
from model_arrays cimport doubles, largest_size


def largest(array):
    """The maximum of the absolute values: NaN if there is one, and 0 if there are none."""
    array = np.ascontiguousarray(array, float)
    cdef Py_ssize_t size = array.size
    return largest_size(size, doubles(array, size))


def row_squares(matrix):
    matrix = np.ascontiguousarray(matrix, float)
    cdef Py_ssize_t m, n, i
    m, n = matrix.shape
    result = np.empty(m)
    cdef const double* rows = doubles(matrix, m * n)
    cdef double* squares = doubles(result, m)
    for i in range(m):
        squares[i] = dot(n, &rows[i * n], &rows[i * n])
    return result

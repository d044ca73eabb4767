"""Reductions that take NumPy longer to set up than to compute, at the model's sizes."""

import numpy as np

from libc.math cimport sqrt

from blas cimport dot
from model_arrays cimport doubles, largest_size

cdef object contiguous = np.ascontiguousarray


def length(vector):
    vector = contiguous(vector, float)
    cdef Py_ssize_t size = len(vector)
    cdef const double* x = doubles(vector, size)
    return sqrt(dot(size, x, x))


def mean_size(vector):
    """The mean of the absolute values, and 0 if there are none."""
    vector = contiguous(vector, float)
    cdef Py_ssize_t size = len(vector), i
    cdef const double* x = doubles(vector, size)
    cdef double total = 0
    for i in range(size):
        total += abs(x[i])
    return total / max(size, 1)


def largest(array):
    """The maximum of the absolute values: NaN if there is one, and 0 if there are none."""
    array = contiguous(array, float)
    cdef Py_ssize_t size = array.size
    return largest_size(size, doubles(array, size))


def row_squares(matrix):
    matrix = contiguous(matrix, float)
    cdef Py_ssize_t m, n, i
    m, n = matrix.shape
    result = np.empty(m)
    cdef const double* rows = doubles(matrix, m * n)
    cdef double* squares = doubles(result, m)
    for i in range(m):
        squares[i] = dot(n, &rows[i * n], &rows[i * n])
    return result

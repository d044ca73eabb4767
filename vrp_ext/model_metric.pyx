"""Bends the axes of the default method's metric, and inverts them."""

import numpy as np

from libc.math cimport exp, isfinite, log
from scipy.linalg.cython_lapack cimport dgesv

from model_arrays cimport clip, doubles, largest_size, multiply


cdef void subtract_mean(int n, double* x) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(n):
        total += x[i]
    for i in range(n):
        x[i] -= total / n


def bent(axes, curvatures, directions, double flat, double log_spread, double rate):
    """The axes times (|H| + flat)^(-rate/2), scaled to keep their volume. H's eigenvectors are rows.

    The logarithms of the eigenvalues count as no further from their mean than `log_spread`.
    """
    cdef int n = len(axes), i, j
    result, scratch = np.empty((n, n)), np.empty(n + n * n)
    cdef const double* old = doubles(axes, n * n)
    cdef const double* curvature = doubles(curvatures, n)
    cdef const double* rows = doubles(directions, n * n)
    cdef double* new = doubles(result, n * n)
    cdef double* logs = doubles(scratch, n + n * n)
    cdef double* change = logs + n
    cdef double stretch
    with nogil:
        for i in range(n):
            logs[i] = log(abs(curvature[i]) + flat)
        subtract_mean(n, logs)
        for i in range(n):
            logs[i] = clip(logs[i], -log_spread, log_spread)
        subtract_mean(n, logs)
        for i in range(n):
            stretch = exp(-rate / 2 * logs[i])
            for j in range(n):
                new[i * n + j] = stretch * rows[i * n + j]
        multiply("TN", n, n, n, new, rows, change)
        multiply("NN", n, n, n, old, change, new)
    return result


def inverted(axes):
    """Raises LinAlgError unless the inverse exists and is finite."""
    cdef int n = len(axes), info, i, j
    result, scratch, room = np.empty((n, n)), np.empty(2 * n * n), bytearray(n * sizeof(int))
    cdef const double* matrix = doubles(axes, n * n)
    cdef double* inverse = doubles(result, n * n)
    cdef double* factors = doubles(scratch, 2 * n * n)
    cdef double* columns = factors + n * n
    cdef int* pivots = <int*><char*>room
    with nogil:
        for i in range(n):
            for j in range(n):
                factors[j * n + i], columns[j * n + i] = matrix[i * n + j], i == j
        dgesv(&n, &n, factors, &n, pivots, columns, &n, &info)
        for i in range(n):
            for j in range(n):
                inverse[i * n + j] = columns[j * n + i]
    if info or not isfinite(largest_size(n * n, inverse)):
        raise np.linalg.LinAlgError("the axes of the metric have no inverse")
    return result

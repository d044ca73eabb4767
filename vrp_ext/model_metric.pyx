"""Bends the axes of the default method's metric, and inverts them."""

import numpy as np

from libc.math cimport exp, isfinite, log
from scipy.linalg.cython_lapack cimport dgesv

from blas cimport add_outer, times, transposed_times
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


def scaled_along(axes, inverse, direction, double factor):
    """The axes and their inverse for a region that is `factor` times as long along a unit vector in s."""
    cdef int n = len(axes)
    new_axes, new_inverse, scratch = axes.copy(), inverse.copy(), np.empty(n)
    cdef double* forward = doubles(new_axes, n * n)
    cdef double* backward = doubles(new_inverse, n * n)
    cdef const double* unit = doubles(direction, n)
    cdef double* image = doubles(scratch, n)
    with nogil:
        times(n, n, forward, unit, image)
        add_outer(n, n, forward, factor - 1, image, unit)
        transposed_times(n, n, backward, unit, image)
        add_outer(n, n, backward, 1 / factor - 1, unit, image)
    return new_axes, new_inverse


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

"""Arithmetic on R, where R R' is the covariance of the gradient's error."""

import numpy as np

from libc.math cimport INFINITY, sqrt

from blas cimport add_outer, dot, times, transposed_times
from model_arrays cimport TINY, clip, doubles, largest_size, multiply


def weighted_by_cost(
    root, directions, curvatures, gradients, double damping, double reduction, double least_curvature
):
    """R on a step's face, scaled so that |R|² is the reduction it could cost over the predicted one."""
    cdef int n = len(root), width = root.shape[1], free = len(gradients), i, j
    result, scratch = np.empty((n, width)), np.empty(free * (1 + width))
    cdef const double* error = doubles(root, n * width)
    cdef const double* rows = doubles(directions, free * n)
    cdef const double* curvature = doubles(curvatures, free)
    cdef const double* gradient = doubles(gradients, free)
    cdef double* out = doubles(result, n * width)
    cdef double* worth = doubles(scratch, free * (1 + width))
    cdef double* along = worth + free
    cdef double least = least_curvature * sqrt(dot(free, gradient, gradient)) + TINY, gain = 0, weight
    with nogil:
        for i in range(free):
            worth[i] = 1 / (clip(curvature[i] + damping, 0, INFINITY) + least)
            gain += gradient[i] * gradient[i] * worth[i]
        gain = max(gain, reduction, TINY)
        multiply("NN", free, n, width, rows, error, along)
        for i in range(free):
            weight = sqrt(worth[i] / gain)
            for j in range(width):
                along[i * width + j] *= weight
        multiply("TN", n, free, width, rows, along, out)
    return result


def rescale(root):
    """Divides R by its largest entry, in place. Returns that entry's size, and |R|² afterwards."""
    cdef Py_ssize_t size = root.size, i
    cdef double* entries = doubles(root, size)
    cdef double largest = largest_size(size, entries)
    for i in range(size):
        entries[i] /= largest
    return largest, dot(size, entries, entries)


def favoured(root, draw):
    """R R' R draw"""
    cdef int n = len(root), width = len(draw)
    result, scratch = np.empty(n), np.empty(width)
    cdef const double* error = doubles(root, n * width)
    cdef double* out = doubles(result, n)
    cdef double* along = doubles(scratch, width)
    times(n, width, error, doubles(draw, width), out)
    transposed_times(n, width, error, out, along)
    times(n, width, error, along, out)
    return result


def measured(root, direction, double share):
    """R, less this share of the error that a measurement along `direction` reveals."""
    cdef int n = len(root), width = root.shape[1]
    result, scratch = root.copy(), np.empty(width + n)
    cdef double* error = doubles(result, n * width)
    cdef double* along = doubles(scratch, width + n)
    cdef double* revealed = along + width
    transposed_times(n, width, error, doubles(direction, n), along)
    times(n, width, error, along, revealed)
    add_outer(n, width, error, -share / (dot(width, along, along) + TINY), revealed, along)
    return result

"""Directions, and lines through a box."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, sqrt

from blas cimport dot


def normalize(double[::1] vector):
    """Scale to length 1 in place. Standard normal numbers become a uniform draw from the sphere."""
    cdef int n = <int>vector.shape[0], i
    cdef double weight
    with nogil:
        weight = 1 / sqrt(dot(n, &vector[0], &vector[0]))
        for i in range(n):
            vector[i] *= weight


def room(const double[::1] x, const double[::1] u, const double[::1] lower, const double[::1] upper):
    """The interval of t that keeps x + t u in the box.

    It is too long by a rounding error, so that clipping puts its ends exactly on a bound.
    """
    cdef double low = -INFINITY, high = INFINITY, down, up
    cdef Py_ssize_t i
    with nogil:
        for i in range(x.shape[0]):
            if u[i] != 0:
                down, up = (lower[i] - x[i]) / u[i], (upper[i] - x[i]) / u[i]
                low = max(low, min(down, up))
                high = min(high, max(down, up))
    return low * (1 + 4 * DBL_EPSILON), high * (1 + 4 * DBL_EPSILON)

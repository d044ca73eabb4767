"""Updates the fit's variances: first the quadratic's, and last those of relative and constant noise."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, pow

from model_arrays cimport TINY, clip, doubles


def learned(variances, seen, expected, double noise_disbelief, double max_factor, double damping):
    """MacKay's update. Also returns the degrees of freedom that the quadratic and the noise account for."""
    cdef Py_ssize_t count = len(variances), c
    result = np.empty(count)
    cdef const double* old = doubles(variances, count)
    cdef const double* sight = doubles(seen, count)
    cdef const double* expectation = doubles(expected, count)
    cdef double* new = doubles(result, count)
    cdef double explained, freedom, noise_freedom = 0
    for c in range(count):
        explained, freedom = abs(sight[c]) * old[c] + TINY, abs(expectation[c]) * old[c] + TINY
        if c >= count - 2:
            noise_freedom += freedom
            freedom *= 1 + noise_disbelief / (1 + freedom)
        new[c] = old[c] * pow(clip(explained / freedom, 1 / max_factor, max_factor), damping)
    return result, abs(expectation[0]) * old[0] + TINY, noise_freedom


def floored(
    variances, degrees, squares, values, magnitudes, int point, double least_quadratic, double floor,
    double largest_relative_noise,
):
    """Raises each term to `floor` times the leading one, as both are at that `point` of the window."""
    cdef Py_ssize_t count = len(variances), m = len(squares), relative = count - 2, c
    if not 0 <= point < m:
        raise ValueError(f"a window of {m} points has no point {point}")
    result, scratch = variances.copy(), np.empty(count)
    cdef double* new = doubles(result, count)
    cdef double* sizes = doubles(scratch, count)  # of the terms at that point, for a variance of 1
    cdef const double* degree = doubles(degrees, count)
    cdef const double* square = doubles(squares, m)
    cdef double near = max(square[point], 1e-30), far = max(square[m - 1], near), share
    cdef double value = doubles(values, m)[point], magnitude = doubles(magnitudes, m)[0]
    cdef double leading = max((DBL_EPSILON * value) * (DBL_EPSILON * value), 1e-150)
    new[0] = clip(new[0], least_quadratic, INFINITY)
    for c in range(count):
        sizes[c] = magnitude * magnitude + value * value + 1e-100 if c == relative else pow(near, degree[c])
        leading = max(leading, new[c] * sizes[c])
    for c in range(count):
        if c < relative:
            # No floor may swamp the quadratic at the far end of the window.
            share = pow(near / far, max(degree[c] - 2, 0))
        else:
            share = 1e-2 * min(sizes[c], 1)
        new[c] = clip(new[c], floor * leading * share / sizes[c], INFINITY)
    new[relative] = clip(
        new[relative], DBL_EPSILON * DBL_EPSILON, largest_relative_noise * largest_relative_noise
    )
    return result

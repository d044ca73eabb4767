"""Box–Cox transformations with slope (1 + rise / shift)^-power, for the powers 0, 0.5 and 1."""

import numpy as np

from libc.math cimport INFINITY, log, log1p, sqrt

from model_arrays cimport TINY, clip, doubles, largest_size


cdef inline double transform(
    double rise, double power, double shift, double lowest, double* slope
) noexcept nogil:
    if power == 0:
        slope[0] = 1
        return rise
    cdef double base = clip(1 + rise / shift, lowest, INFINITY)
    slope[0] = 1 / (base if power == 1 else sqrt(base))
    return shift * (log(base) if power == 1 else 2 * sqrt(base) - 2)


def transformed(rises, double power, double shift, double lowest):
    """1 + rise / shift counts as `lowest` at least."""
    cdef Py_ssize_t m = len(rises), i
    result = np.empty(m)
    cdef const double* rise = doubles(rises, m)
    cdef double* value = doubles(result, m)
    cdef double slope
    for i in range(m):
        value[i] = transform(rise[i], power, shift, lowest, &slope)
    return result


def normalized(rises, double level, double power, double shift, double lowest):
    """Returns the largest transformed rise as a unit, and in it all those rises and the magnitudes.

    A magnitude is level + rise, times the transform's slope. Where no value rises or falls, everything is 0.
    """
    cdef Py_ssize_t m = len(rises), i
    values, magnitudes = np.empty(m), np.empty(m)
    cdef const double* rise = doubles(rises, m)
    cdef double* value = doubles(values, m)
    cdef double* magnitude = doubles(magnitudes, m)
    cdef double slope, unit
    with nogil:
        if largest_size(m, rise) == 0:
            level = 0
        for i in range(m):
            value[i] = transform(rise[i], power, shift, lowest, &slope)
            magnitude[i] = (level + rise[i]) * slope
        unit = largest_size(m, value) or 1
        for i in range(m):
            value[i] /= unit
            magnitude[i] /= unit
    return unit, values, magnitudes


def candidates(values, rises, double unit, shifts):
    """Returns rows, and the mean logarithm of the transform's slope for each row but the first.

    The rows are `values`, then rises / unit: as they are, under each shift's root, and under its logarithm.
    """
    cdef Py_ssize_t m = len(rises), count = len(shifts), i, j
    rows, mean_log_slopes = np.empty((2 + 2 * count, m)), np.zeros(1 + 2 * count)
    cdef const double* value = doubles(values, m)
    cdef const double* rise = doubles(rises, m)
    cdef const double* shift = doubles(shifts, count)
    cdef double* out = doubles(rows, (2 + 2 * count) * m)
    cdef double* mean = doubles(mean_log_slopes, 1 + 2 * count)
    cdef double* plain = out + m
    cdef double relative, logarithm, total
    with nogil:
        for i in range(m):
            out[i], plain[i] = value[i], rise[i] / unit
        for j in range(count):
            total = 0
            for i in range(m):
                relative = plain[i] / shift[j]
                logarithm = log1p(relative)
                out[(2 + j) * m + i] = 2 * plain[i] / (1 + sqrt(1 + relative))
                out[(2 + count + j) * m + i] = shift[j] * logarithm
                total += logarithm
            mean[1 + j], mean[1 + count + j] = -total / m / 2, -total / m
    return rows, mean_log_slopes


def likeliest_row(misfits, mean_log_slopes):
    """Of the candidates' rows after the first: its index among them, and its misfit over the first row's."""
    cdef Py_ssize_t count = len(mean_log_slopes), best = 0, i
    cdef const double* misfit = doubles(misfits, 1 + count)
    cdef const double* mean = doubles(mean_log_slopes, count)
    cdef double score, best_score = -INFINITY
    for i in range(count):
        score = mean[i] - log(misfit[1 + i] + TINY) / 2
        if score > best_score:
            best, best_score = i, score
    return best, (misfit[1 + best] + TINY) / (misfit[0] + TINY)

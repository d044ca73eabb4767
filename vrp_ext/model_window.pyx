"""Sorts the stored evaluations by their distance in the metric, and finds the penalties among them."""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

from blas cimport dot
from model_arrays cimport doubles, multiply

ctypedef struct Entry:
    double key
    Py_ssize_t index


cdef object new_entries(Py_ssize_t count):
    """Room for `count` entries, and as many again for sorting them."""
    return bytearray(2 * count * sizeof(Entry))


cdef Entry* sort(Py_ssize_t count, Entry* entries) noexcept nogil:
    """A stable merge sort, back and forth between the halves of `entries`. Returns the sorted half."""
    cdef Entry* spare = entries + count
    cdef Py_ssize_t width = 1, start, middle, end, left, right, i
    cdef bint from_right
    while width < count:
        end = 0
        while end < count:
            start, middle, end = end, min(end + width, count), min(end + 2 * width, count)
            i, left, right = start, start, middle
            while left < middle and right < end:
                from_right = entries[right].key < entries[left].key
                spare[i] = entries[right if from_right else left]
                i, left, right = i + 1, left + 1 - from_right, right + from_right
            memcpy(&spare[i], &entries[left if left < middle else right], (end - i) * sizeof(Entry))
        entries, spare, width = spare, entries, 2 * width
    return entries


def nearest_first(points, centre, inverse):
    """Returns s = inverse (point - centre), |s|² and the points' indices, in ascending order of |s|."""
    cdef Py_ssize_t count = len(points), n = len(centre), i, j
    all_steps, all_squares, indices = np.empty((count, n)), np.empty(count), np.empty(count, dtype=np.intp)
    scratch, room = np.empty(count * n), new_entries(count)
    cdef const double* x = doubles(points, count * n)
    cdef const double* origin = doubles(centre, n)
    cdef const double* to_steps = doubles(inverse, n * n)
    cdef double* s = doubles(all_steps, count * n)
    cdef double* squares = doubles(all_squares, count)
    cdef Py_ssize_t[::1] order = indices
    cdef double* unsorted = doubles(scratch, count * n)
    cdef Entry* entries = <Entry*><char*>room
    with nogil:
        for i in range(count):
            for j in range(n):
                s[i * n + j] = x[i * n + j] - origin[j]
        multiply("NT", count, n, n, s, to_steps, unsorted)
        for i in range(count):
            entries[i].key, entries[i].index = dot(n, &unsorted[i * n], &unsorted[i * n]), i
        entries = sort(count, entries)
        for i in range(count):
            squares[i], order[i] = entries[i].key, entries[i].index
            memcpy(&s[i * n], &unsorted[order[i] * n], n * sizeof(double))
    return all_steps, all_squares, indices


cdef bint overlap(Py_ssize_t count, const Entry* rises, Py_ssize_t gap, const double* squares) noexcept nogil:
    """Whether points above a gap come about as near as some below it, so that distance is not its cause."""
    cdef double farthest_low = 0, nearest_high = INFINITY
    cdef Py_ssize_t i
    for i in range(gap + 1):
        farthest_low = max(farthest_low, squares[rises[i].index])
    for i in range(gap + 1, count):
        nearest_high = min(nearest_high, squares[rises[i].index])
    return farthest_low > nearest_high / 10


cdef bint mostly_high(Py_ssize_t count, const double* values, double level) noexcept nogil:
    """Whether most of the values rise by more than half of the highest rise."""
    cdef double highest = -INFINITY
    cdef Py_ssize_t high = 0, i
    for i in range(count):
        if values[i] - level > highest:
            highest = values[i] - level
    for i in range(count):
        high += values[i] - level > highest / 2
    return 2 * high > count


def highest_rise(
    values, squares, double level, int size, int n, double penalty_gap, double constant_gap, double largest
):
    """The highest rise above `level` that is no penalty, going by the first `size` values.

    It lies in the middle of the gap, in the logarithm.
    """
    cdef Py_ssize_t count = len(squares), positive = 0, i
    cdef const double* y = doubles(values, count)
    cdef const double* distances = doubles(squares, count)
    cdef double highest = INFINITY
    cdef bint constant
    # Where penalties have crowded out the other near points, only the far ones can expose them.
    if size > count or mostly_high(size, y, level):
        size = count
    room = new_entries(size)
    cdef Entry* rises = <Entry*><char*>room
    with nogil:
        for i in range(size):
            if y[i] > level:
                rises[positive].key, rises[positive].index = y[i] - level, i
                positive += 1
        rises = sort(positive, rises)
        if positive:
            highest = largest * rises[positive // 2].key
        for i in range(positive - 1):
            # Several values that are all but equal are a constant, which needs a smaller gap.
            constant = positive - i > 3 and rises[positive - 1].key - rises[i + 1].key < rises[i].key
            # A jump is no penalty where it comes from a few values close to the level.
            if (
                rises[i + 1].key > (constant_gap if constant else penalty_gap) * rises[i].key
                and size - positive + i + 1 >= min(n + 2.0, size / 2.0)
                and overlap(positive, rises, i, distances)
            ):
                highest = sqrt(rises[i].key) * sqrt(rises[i + 1].key)
                break
    return highest


def find_row(points, point):
    """The index of the first row that equals `point`, or None."""
    cdef Py_ssize_t count = len(points), n = len(point), i, j
    cdef const double* rows = doubles(points, count * n)
    cdef const double* x = doubles(point, n)
    for i in range(count):
        for j in range(n):
            if rows[i * n + j] != x[j]:
                break
        else:
            return i
    return None

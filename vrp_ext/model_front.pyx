"""Dominance, hypervolumes along rays, and the choice of points that lie far apart.

A point's room is its distance from the reference point in each objective. It dominates a ray from there up
to its reach, the least of room / ray. For rays spread evenly over the simplex, the mean of the m-th power of
the longest reach is proportional to the hypervolume. `inverse` has 1 / ray, with a row for each objective.
"""

import numpy as np

from libc.math cimport INFINITY

from model_arrays cimport doubles

cdef enum:
    LANES = 4  # Sums are kept in so many parts, which lets the compiler use vector instructions.


cdef inline void reach_of(
    int m, int rays, int count, const double* room, const double* inverse, double* reach
) noexcept nogil:
    cdef int k, r
    cdef double along, own = room[0]
    for r in range(count):
        reach[r] = own * inverse[r]
    for k in range(1, m):
        own = room[k]
        for r in range(count):
            along = own * inverse[k * rays + r]
            reach[r] = along if along < reach[r] else reach[r]


def longest_reaches(rooms, inverse):
    """For each ray, over all rows of `rooms`, and at least 0."""
    cdef int m = len(inverse), rays = inverse.shape[1], r
    cdef Py_ssize_t count = len(rooms), i
    result, scratch = np.zeros(rays), np.empty(rays)
    cdef const double* room = doubles(rooms, count * m)
    cdef const double* slopes = doubles(inverse, m * rays)
    cdef double* longest = doubles(result, rays)
    cdef double* reach = doubles(scratch, rays)
    with nogil:
        for i in range(count):
            reach_of(m, rays, rays, room + i * m, slopes, reach)
            for r in range(rays):
                longest[r] = reach[r] if reach[r] > longest[r] else longest[r]
    return result


def added_volumes(rooms, inverse, covered):
    """What each candidate adds to the mean power of `covered`, or else the least that its reach falls short.

    `rooms` has the axes candidate, draw and objective. The rays are divided among the draws, in blocks whose
    size must be a multiple of 4.
    """
    cdef int m = len(inverse), rays = inverse.shape[1], draws = rooms.shape[1], block = rays // draws
    cdef int d, r, _, lane
    cdef Py_ssize_t count = len(rooms), i
    if block * draws != rays or block % LANES:
        raise ValueError(f"{rays} rays cannot be divided among {draws} draws")
    result, scratch = np.empty(count), np.empty(rays)
    cdef const double* room = doubles(rooms, count * draws * m)
    cdef const double* slopes = doubles(inverse, m * rays)
    cdef const double* longest = doubles(covered, rays)
    cdef double* out = doubles(result, count)
    cdef double* reach = doubles(scratch, rays)
    cdef double[LANES] most
    cdef double excess, total, new, old
    with nogil:
        for i in range(count):
            for d in range(draws):
                reach_of(m, rays, block, room + (i * draws + d) * m, slopes + d * block, reach + d * block)
            for lane in range(LANES):
                most[lane] = -INFINITY
            for r in range(rays // LANES):
                for lane in range(LANES):
                    excess = reach[r * LANES + lane] - longest[r * LANES + lane]
                    most[lane] = excess if excess > most[lane] else most[lane]
            out[i] = max(most[0], most[1], most[2], most[3])
            if out[i] > 0:
                total = 0
                for r in range(rays):
                    if reach[r] > longest[r]:
                        new, old = reach[r], longest[r]
                        for _ in range(1, m):
                            new *= reach[r]
                            old *= longest[r]
                        total += new - old
                out[i] = total / rays
    return result


def undominated(values):
    """Which rows no other row dominates. Of equal rows the first counts."""
    cdef Py_ssize_t count = len(values), i, j, kept = 0
    cdef int m = values.shape[1], k
    cdef const double* rows = doubles(values, count * m)
    cdef const Py_ssize_t[::1] order = np.lexsort(values.T[::-1])
    cdef Py_ssize_t[::1] front = np.empty(count, dtype=np.intp)
    cdef bint beaten
    with nogil:
        # In this order a row can only be dominated by an earlier one, and most likely by a recent one.
        for i in range(count):
            beaten = False
            for j in range(kept - 1, (kept - 2 if m == 2 and kept else -1), -1):
                for k in range(1, m):
                    if rows[front[j] * m + k] > rows[order[i] * m + k]:
                        break
                else:
                    beaten = True
                    break
            if not beaten:
                front[kept] = order[i]
                kept += 1
    result = np.zeros(count, dtype=bool)
    result[np.asarray(front[:kept])] = True
    return result


def far_apart(points, weights, int count):
    """Rows, each the farthest from those before it, with its squared distance times its weight."""
    cdef Py_ssize_t size = len(points), i, latest = weights.argmax()
    cdef int n = points.shape[1], j, taken
    result, scratch = np.empty(count, dtype=np.intp), np.full(size, np.inf)
    cdef Py_ssize_t[::1] rows = result
    cdef const double* x = doubles(points, size * n)
    cdef const double* weight = doubles(weights, size)
    cdef double* gaps = doubles(scratch, size)
    cdef double square, widest
    with nogil:
        for taken in range(count):
            rows[taken], gaps[latest], widest = latest, -1, -1
            for i in range(size):
                square = 0
                for j in range(n):
                    square += (x[i * n + j] - x[rows[taken] * n + j]) ** 2
                gaps[i] = min(gaps[i], square * weight[i])
                if gaps[i] > widest:
                    latest, widest = i, gaps[i]
    return result

"""A positive definite matrix B with its inverse and a factor of that inverse, under rank-one updates."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dpotrf, dtrtri

from blas cimport add_outer, dot, symmetric_add_outer, symmetric_times, times, transposed_times

include "tiles.pxi"

# Wedderburn's test has to pass by this many rounding errors of B.
cdef double MARGIN = 16 * DBL_EPSILON
# The largest relative disagreement between B, its inverse and its factor that is left alone.
cdef double DRIFT_LIMIT = 1e-6
# An update that changes det B by more than this factor cancels enough digits to be checked at once.
cdef double SUDDEN = 1e4
# Otherwise drift is measured every n + AUDIT_GAP updates, so that even constant repairs average O(n²).
cdef int AUDIT_GAP = 32
# Updates end here, well before a product of two entries can overflow or vanish.
cdef double LARGEST = 1e140


cdef class FactoredMetric:
    """B, B⁻¹ and F with F F' = B⁻¹. B is the truth: the other two are rebuilt from it when they drift."""

    cdef readonly int n
    cdef readonly int64_t updates, repairs
    cdef double[:, ::1] b, c, f  # b and c are symmetric, and kept in their lower triangles
    cdef double[::1] w, z, y  # scratch

    def __init__(self, matrix):
        self.n = len(matrix)
        self.b, self.c, self.f = np.zeros((3, self.n, self.n))
        self.w, self.z, self.y = np.zeros((3, self.n))
        self.assign(matrix)

    def matrix(self):
        """A copy of B."""
        return mirrored(self.b)

    def inverse(self):
        """A copy of B⁻¹."""
        return mirrored(self.c)

    def factor(self):
        """A copy of F."""
        return np.array(self.f)

    def state(self):
        # The inverse's triangle goes where B has none.
        return {
            "triangles": np.tril(self.b) + np.tril(self.c, -1).T,
            "inverse_diagonal": np.diag(self.c).copy(),
            "factor": self.factor(),
            "updates": self.updates,
            "repairs": self.repairs,
        }

    def restore(self, state):
        np.asarray(self.b)[:] = np.tril(state["triangles"])
        np.asarray(self.c)[:] = np.triu(state["triangles"], 1).T + np.diag(state["inverse_diagonal"])
        np.asarray(self.f)[:] = state["factor"]
        self.updates, self.repairs = state["updates"], state["repairs"]

    def __reduce__(self):
        return FactoredMetric, (np.eye(self.n),), self.state()

    def __setstate__(self, state):
        self.restore(state)

    def assign(self, matrix):
        """Replace B, in O(n³)."""
        if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
            raise ValueError("a metric must be finite, with a positive diagonal")
        np.asarray(self.b)[:] = np.tril(matrix)
        with nogil:
            self.rebuild()

    def scale(self, double weight):
        """B *= weight"""
        cdef double root = 1 / sqrt(weight)
        cdef int i, j
        with nogil:
            for i in range(self.n):
                for j in range(self.n):
                    self.b[i, j] *= weight
                    self.c[i, j] *= root * root
                    self.f[i, j] *= root

    def inverse_trace(self):
        """The trace of B⁻¹."""
        cdef double total = 0
        cdef int i
        for i in range(self.n):
            total += self.c[i, i]
        return total

    def times(self, const double[::1] u):
        """B u"""
        result = np.empty(self.n)
        cdef double[::1] out = result
        with nogil:
            symmetric_times(self.n, &self.b[0, 0], &u[0], &out[0])
        return result

    def form(self, const double[::1] u):
        """u' B u"""
        cdef double value
        with nogil:
            symmetric_times(self.n, &self.b[0, 0], &u[0], &self.y[0])
            value = dot(self.n, &u[0], &self.y[0])
        return value

    def inverse_form(self, const double[::1] u):
        """u' B⁻¹ u"""
        with nogil:
            transposed_times(self.n, self.n, &self.f[0, 0], &u[0], &self.w[0])
        return dot(self.n, &self.w[0], &self.w[0])

    def sample(self, double[::1] normal):
        """Overwrite standard normal numbers with a draw from N(0, B⁻¹), normalized to u' B u = 1."""
        cdef double weight
        cdef int i
        with nogil:
            weight = 1 / sqrt(dot(self.n, &normal[0], &normal[0]))
            for i in range(self.n):
                self.w[i] = weight * normal[i]
            times(self.n, self.n, &self.f[0, 0], &self.w[0], &normal[0])

    def update(self, const double[::1] u, double t):
        """B += t u u', unless that is not safely positive definite. Says whether it was done."""
        cdef bint done
        with nogil:
            done = self.add(&u[0], t)
        return done

    def replay(self, const double[:, ::1] directions, const double[::1] curvatures, const int64_t[::1] order):
        """Make u' B u equal the curvature along each unit vector u in turn, where B stays definite.

        Nothing is sampled in between, so the factor is not carried along but rebuilt once at the end.
        Returns the number of updates made.
        """
        cdef int n = self.n, size = padded(n), i
        cdef double[::1] b = new_tiles(n), c = new_tiles(n), y = np.zeros(size)
        cdef double[::1] diagonal = np.diag(self.b).copy()
        # Each update is made while the matrix is read for the next, so two u and two z take turns.
        cdef double[:, ::1] us = np.zeros((2, size)), zs = np.zeros((2, size))
        cdef double* u = &us[0, 0]
        cdef double* z = &zs[0, 0]
        cdef double* last_u = &us[1, 0]
        cdef double* last_z = &zs[1, 0]
        cdef double t = 0, ratio = 1, form
        cdef Py_ssize_t k, made = 0
        with nogil:
            to_tiles(self.b, b)
            to_tiles(self.c, c)
            for k in range(order.shape[0]):
                u, last_u, z, last_z = last_u, u, last_z, z
                memcpy(u, &directions[order[k], 0], n * sizeof(double))
                add_then_multiply(size, &b[0], t, last_u, u, &y[0], &form)
                if is_sudden(ratio):
                    from_tiles(b, self.b)
                    self.rebuild()
                    to_tiles(self.b, b)
                    to_tiles(self.c, c)
                    t = 0
                add_then_multiply(size, &c[0], -t / ratio, last_z, u, z, &ratio)
                t = curvatures[order[k]] - form
                ratio = 1 + t * ratio
                if stays_definite(n, &diagonal[0], 1, z, t, ratio):
                    made += 1
                    for i in range(n):
                        diagonal[i] += t * u[i] * u[i]
                else:
                    t, ratio = 0, 1
            from_tiles(b, self.b)
            symmetric_add_outer(n, &self.b[0, 0], t, u)
            self.rebuild()
        return made

    def krylov(self, const double[::1] u, int size):
        """Orthonormal rows Q that span u, B⁻¹u, B⁻²u and so on, at most `size` of them, and Q B Q'."""
        basis, projection = np.zeros((size, self.n)), np.zeros((size, size))
        cdef double[:, ::1] q = basis, p = projection
        cdef double* w = &self.w[0]
        cdef double* z = &self.z[0]
        cdef double* y = &self.y[0]
        cdef double before, after
        cdef int n = self.n, k = 0, i, _
        with nogil:
            memcpy(z, &u[0], n * sizeof(double))
            before = after = dot(n, z, z)
            while k < size and after > DBL_EPSILON * before:
                for i in range(n):
                    q[k, i] = z[i] / sqrt(after)
                symmetric_times(n, &self.b[0, 0], &q[k, 0], y)
                times(k + 1, n, &q[0, 0], y, &p[k, 0])
                symmetric_times(n, &self.c[0, 0], &q[k, 0], z)
                k += 1
                before = dot(n, z, z)
                for _ in range(2):  # Gram–Schmidt is accurate the second time
                    times(k, n, &q[0, 0], z, w)
                    transposed_times(k, n, &q[0, 0], w, y)
                    for i in range(n):
                        z[i] -= y[i]
                after = dot(n, z, z)
        return basis[:k], mirrored(projection[:k, :k].copy())

    def drift(self):
        """How far B, B⁻¹ and F disagree along one direction, relative to B."""
        cdef double value
        with nogil:
            value = self.measure_drift()
        return value

    cdef bint add(self, const double* u, double t) noexcept nogil:
        cdef int n = self.n
        cdef double* w = &self.w[0]
        cdef double* z = &self.z[0]
        cdef double ratio, root
        # Going through F loses half as many digits as a product with B⁻¹.
        transposed_times(n, n, &self.f[0, 0], u, w)
        times(n, n, &self.f[0, 0], w, z)
        ratio = 1 + t * dot(n, w, w)
        if not stays_definite(n, &self.b[0, 0], n + 1, z, t, ratio):
            return False
        root = sqrt(ratio)
        symmetric_add_outer(n, &self.b[0, 0], t, u)
        symmetric_add_outer(n, &self.c[0, 0], -t / ratio, z)  # Sherman–Morrison
        add_outer(n, n, &self.f[0, 0], -t / (root + ratio), z, w)  # F (I + a w w'), with 1 + a w'w = 1 / root
        self.updates += 1
        if self.updates % (n + AUDIT_GAP) == 0 or is_sudden(ratio):
            if not self.measure_drift() <= DRIFT_LIMIT:
                self.rebuild()
                self.repairs += 1
        return True

    cdef double measure_drift(self) noexcept nogil:
        """The larger of |F'B F s - s| and |F'B B⁻¹B F s - s| for a unit vector s that varies with time."""
        cdef int n = self.n, i, lap
        cdef double* s = &self.w[0]
        cdef double* z = &self.z[0]
        cdef double* y = &self.y[0]
        cdef double error, worst = 0
        for i in range(n):
            s[i] = (1 if (<int64_t>i * i + (i + 1) * self.updates) % 7 < 4 else -1) / sqrt(n)
        for lap in range(2):
            times(n, n, &self.f[0, 0], s, z)
            symmetric_times(n, &self.b[0, 0], z, y)
            if lap == 1:
                symmetric_times(n, &self.c[0, 0], y, z)
                symmetric_times(n, &self.b[0, 0], z, y)
            transposed_times(n, n, &self.f[0, 0], y, z)
            error = 0
            for i in range(n):
                error += (z[i] - s[i]) * (z[i] - s[i])
            if not error <= worst:
                worst = error
        return sqrt(worst)

    cdef void rebuild(self) noexcept nogil:
        """Derive F and B⁻¹ from B. If rounding has left B indefinite, raise its diagonal until it is not."""
        cdef int n = self.n, info = 1, i, j
        cdef double one = 1, zero = 0, lift = MARGIN
        cdef double* f = &self.f[0, 0]
        while lift < LARGEST:
            memcpy(f, &self.b[0, 0], <size_t>n * n * sizeof(double))
            dpotrf("U", &n, f, &n, &info)
            if info == 0:
                break
            for i in range(n):
                self.b[i, i] = fabs(self.b[i, i]) * (1 + lift) + 1 / LARGEST
            lift *= 4
        dtrtri("U", "N", &n, f, &n, &info)
        dsyrk("U", "N", &n, &n, &one, f, &n, &zero, &self.c[0, 0], &n)
        for i in range(n):  # Fortran's F is our F'
            for j in range(i):
                self.f[j, i] = self.f[i, j]
                self.f[i, j] = 0


cdef inline bint stays_definite(
    int n, const double* diagonal, Py_ssize_t stride, const double* z, double t, double ratio
) noexcept nogil:
    """Wedderburn's test, given B's diagonal, z = B⁻¹u and ratio = 1 + t u'z, the factor on det B.

    Rounding B by a relative ε moves u'z by about ε Σ B[i, i] z[i]². NaN fails the test.
    """
    cdef double spread = 0
    cdef int i
    if t >= 0:
        return t < LARGEST and 1 <= ratio < LARGEST
    for i in range(n):
        spread += fabs(diagonal[i * stride]) * z[i] * z[i]
    return ratio > -t * MARGIN * spread and spread < LARGEST * ratio


cdef inline bint is_sudden(double ratio) noexcept nogil:
    return ratio > SUDDEN or ratio * SUDDEN < 1


cdef mirrored(const double[:, ::1] lower):
    result = np.empty((lower.shape[0], lower.shape[0]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, j
    for i in range(lower.shape[0]):
        for j in range(i + 1):
            out[i, j] = out[j, i] = lower[i, j]
    return result


def replay_unguarded(
    const double[:, ::1] matrix,
    const double[:, ::1] directions,
    const double[::1] curvatures,
    const int64_t[::1] order,
):
    """What `FactoredMetric.replay` would make of a symmetric matrix, were it not to keep it definite."""
    cdef int n = <int>matrix.shape[0], size = padded(n)
    cdef double[::1] b = new_tiles(n), y = np.zeros(size)
    cdef double[:, ::1] us = np.zeros((2, size)), lower = np.empty((n, n))
    cdef double* u = &us[0, 0]
    cdef double* last_u = &us[1, 0]
    cdef double t = 0, form
    cdef Py_ssize_t k
    with nogil:
        to_tiles(matrix, b)
        for k in range(order.shape[0]):
            u, last_u = last_u, u
            memcpy(u, &directions[order[k], 0], n * sizeof(double))
            add_then_multiply(size, &b[0], t, last_u, u, &y[0], &form)
            t = curvatures[order[k]] - form
        from_tiles(b, lower)
        symmetric_add_outer(n, &lower[0, 0], t, u)
    return mirrored(lower)

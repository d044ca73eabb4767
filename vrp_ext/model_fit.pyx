"""Generalized least squares under a sum of Gaussian components: the O(m³) part of the default method.

Matrices of order m are in Fortran order, and only their lower triangles are used.
"""

import numpy as np

from libc.math cimport sqrt
from scipy.linalg.cython_blas cimport dgemm, dsymm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dgeqrf, dorgqr, dormqr, dpotrf, dpotri, dtrtri

from blas cimport dot

cdef enum:
    POLYNOMIALS = 5  # with a = z·z' and b = t·t': a², a³, a⁴, ab² and b⁴
    BLOCK = 64  # LAPACK's workspace for each column

cdef double RIDGE = 1e-8  # keeps the free terms finite along directions in which no two points differ


cdef void add_gram(
    const double[:, ::1] rows, double weight, double keep, double[::1, :] out
) noexcept nogil:
    cdef int m = rows.shape[0], n = rows.shape[1]
    dsyrk("L", "T", &m, &n, &weight, <double*>&rows[0, 0], &n, &keep, &out[0, 0], &m)


cdef void add_polynomials(
    const double[::1, :] a, const double[::1, :] b, const double[::1] variances, double[::1, :] out
) noexcept nogil:
    cdef Py_ssize_t m = a.shape[0], i, j
    cdef double v0 = variances[0], v1 = variances[1], v2 = variances[2], v3 = variances[3], v4 = variances[4]
    cdef double x, y
    cdef const double* a_column
    cdef const double* b_column
    cdef double* column
    for j in range(m):
        a_column, b_column, column = &a[0, j], &b[0, j], &out[0, j]
        for i in range(j, m):
            x = a_column[i]
            y = b_column[i] * b_column[i]
            column[i] += x * x * (v0 + x * (v1 + x * v2)) + y * (v3 * x + v4 * y)


cdef int equilibrate_and_factor(double[::1, :] matrix, double nugget, double[::1] scale) noexcept nogil:
    """Near and far points differ in variance by many powers of ten, which the unit diagonal takes out."""
    cdef int m = matrix.shape[0], i, j, info
    cdef double* column
    cdef const double* scales = &scale[0]
    for i in range(m):
        scale[i] = 1 / sqrt(matrix[i, i] * (1 + nugget))
    for j in range(m):
        column = &matrix[0, j]
        for i in range(j + 1, m):
            column[i] *= scales[i] * scales[j]
        column[j] = 1
    dpotrf("L", &m, &matrix[0, 0], &m, &info)
    return info


cdef void whiten(
    const double[:, ::1] z, const double[:, ::1] values, const double[::1] scale, double[::1, :] factor,
    double[::1, :] system,
) noexcept nogil:
    """The columns 1, z, |z|²/2 and then the values, decorrelated, above a ridge on the free terms."""
    cdef int m = z.shape[0], n = z.shape[1], rows = system.shape[0], columns = system.shape[1], i, j
    cdef double one = 1, square, widest = 0
    for i in range(m):
        square = dot(n, &z[i, 0], &z[i, 0])
        widest = max(widest, square)
        system[i, 0] = scale[i]
        for j in range(n):
            system[i, 1 + j] = scale[i] * z[i, j]
        system[i, n + 1] = scale[i] * square / 2
        for j in range(values.shape[0]):
            system[i, n + 2 + j] = scale[i] * values[j, i]
    dtrsm("L", "L", "N", "N", &m, &columns, &one, &factor[0, 0], &m, &system[0, 0], &rows)
    system[m, 0] = RIDGE
    for j in range(1, n + 1):
        system[m + j, j] = RIDGE * sqrt(widest)
    system[m + n + 1, n + 1] = RIDGE * widest


cdef void unwhiten(
    double[::1, :] factor, const double[::1] scale, double* columns, int count, int stride
) noexcept nogil:
    cdef int m = factor.shape[0], i, j
    cdef double one = 1
    dtrsm("L", "L", "T", "N", &m, &count, &one, &factor[0, 0], &m, columns, &stride)
    for j in range(count):
        for i in range(m):
            columns[i + j * stride] *= scale[i]


cdef void polynomial_evidence(
    const double[::1, :] a, const double[::1, :] b, const double[::1, :] precision, const double[::1] weights,
    double[::1] seen, double[::1] expected,
) noexcept nogil:
    cdef Py_ssize_t m = a.shape[0], i, j, c
    cdef double x, y, outer, inner, count
    cdef double terms[POLYNOMIALS]
    cdef double seen_sums[POLYNOMIALS]
    cdef double expected_sums[POLYNOMIALS]
    for c in range(POLYNOMIALS):
        seen_sums[c] = expected_sums[c] = 0
    for j in range(m):
        count = 1
        for i in range(j, m):
            x, y = a[i, j], b[i, j] * b[i, j]
            terms[0] = x * x
            terms[1] = terms[0] * x
            terms[2] = terms[1] * x
            terms[3] = x * y
            terms[4] = y * y
            outer, inner = count * weights[i] * weights[j], count * precision[i, j]
            for c in range(POLYNOMIALS):
                seen_sums[c] += outer * terms[c]
                expected_sums[c] += inner * terms[c]
            count = 2  # for the upper triangle
    for c in range(POLYNOMIALS):
        seen[c], expected[c] = seen_sums[c], expected_sums[c]


cdef class Regression:
    """Fits `values[0]` at the rows of `z`, with value, slope and mean curvature free of any prior.

    The rest has a covariance with the weights `variances`: five polynomial kernels in `z` and `t`, then
    F F' for each matrix F in `features`, then each row of `diagonals`. Values should be of order 1 or less.
    Raises LinAlgError if the covariance is not positive definite.

    Attributes:
        coefficients: Those of 1, z and |z|²/2.
        root: R, where R R' is their covariance.
        weights: The residuals times their inverse covariance.
        misfits: The squared Mahalanobis length of the residual, for every row of `values`.
    """

    cdef readonly object coefficients, root, weights, misfits
    cdef const double[:, ::1] z, diagonals
    cdef const double[:, :, ::1] features
    cdef double[::1, :] a, b, factor, system
    cdef double[::1] scale, reflectors, work

    def __init__(
        self, const double[:, ::1] z, const double[:, ::1] t, const double[:, :, ::1] features,
        const double[:, ::1] diagonals, const double[::1] variances, const double[:, ::1] values, double nugget,
    ):
        cdef int m = z.shape[0], free = z.shape[1] + 2, info, c, i
        self.z, self.features, self.diagonals = z, features, diagonals
        self.a, self.b = np.empty((m, m), order="F"), np.empty((m, m), order="F")
        self.factor = np.zeros((m, m), order="F")
        self.system = np.zeros((m + free, free + values.shape[0]), order="F")
        self.scale, self.reflectors = np.empty(m), np.empty(free)
        self.work = np.empty(BLOCK * (BLOCK + 1 + self.system.shape[1]))
        with nogil:
            add_gram(z, 1, 0, self.a)
            add_gram(t, 1, 0, self.b)
            add_polynomials(self.a, self.b, variances, self.factor)
            for c in range(features.shape[0]):
                add_gram(features[c], variances[POLYNOMIALS + c], 1, self.factor)
            for c in range(diagonals.shape[0]):
                for i in range(m):
                    self.factor[i, i] += variances[POLYNOMIALS + features.shape[0] + c] * diagonals[c, i]
            info = equilibrate_and_factor(self.factor, nugget, self.scale)
            if info == 0:
                whiten(z, values, self.scale, self.factor, self.system)
        if info:
            raise np.linalg.LinAlgError("the covariance of the fit is not positive definite")
        self.solve()

    cdef solve(self):
        cdef int m = self.z.shape[0], free = self.z.shape[1] + 2, rows = m + free, one = 1, info, i, j
        cdef int count = self.system.shape[1] - free, size = self.work.shape[0]
        self.coefficients, self.root = np.zeros(free), np.zeros((free, free), order="F")
        self.weights, self.misfits = np.empty(m), np.empty(count)
        cdef double[::1] coefficients = self.coefficients, weights = self.weights, misfits = self.misfits
        cdef double[::1, :] root = self.root, system = self.system
        cdef double* terms = &system[0, 0]
        cdef double* values = &system[0, free]
        cdef double* tau = &self.reflectors[0]
        cdef double* work = &self.work[0]
        with nogil:
            dgeqrf(&rows, &free, terms, &rows, tau, work, &size, &info)
            dormqr("L", "T", &rows, &count, &free, terms, &rows, tau, values, &rows, work, &size, &info)
            for j in range(count):
                misfits[j] = dot(m, &system[free, free + j], &system[free, free + j])
            for j in range(free):
                for i in range(j + 1):
                    root[i, j] = system[i, j]
            dtrtri("U", "N", &free, &root[0, 0], &free, &info)
            for j in range(free):
                for i in range(j + 1):
                    coefficients[i] += root[i, j] * values[j]
                values[j] = 0
            dormqr("L", "N", &rows, &one, &free, terms, &rows, tau, values, &rows, work, &size, &info)
            unwhiten(self.factor, self.scale, values, 1, rows)
            for i in range(m):
                weights[i] = values[i]

    def second_moment(self):
        """The sum of weight · z z' over the points: the Hessian that the kernel a² explains, up to a factor."""
        cdef int m = self.z.shape[0], n = self.z.shape[1]
        cdef double one = 1, zero = 0
        cdef const double[:, ::1] weighted = np.multiply(self.z, self.weights[:, None])
        moment = np.empty((n, n))
        cdef double[:, ::1] out = moment
        with nogil:
            dgemm(
                "N", "T", &n, &n, &m, &one, <double*>&self.z[0, 0], &n, <double*>&weighted[0, 0], &n,
                &zero, &out[0, 0], &n,
            )
        return moment

    def evidence(self):
        """For each component K: w'Kw as seen, and as expected. Their ratio is 1 at the likeliest variances.

        This overwrites the factorization, so it can be called once.
        """
        cdef int m = self.z.shape[0], free = self.z.shape[1] + 2, rows = m + free, info, c, i, j, at
        cdef int width = self.features.shape[2], size = self.work.shape[0]
        cdef double one = 1, minus_one = -1, zero = 0, along
        seen_array, expected_array = np.zeros((2, POLYNOMIALS + len(self.features) + len(self.diagonals)))
        cdef double[::1] seen = seen_array, expected = expected_array, weights = self.weights
        cdef double[:, ::1] product = np.empty((m, width))
        cdef double[::1, :] precision = self.factor
        cdef double* basis = &self.system[0, 0]
        cdef double* feature
        with nogil:
            dorgqr(&rows, &free, &free, basis, &rows, &self.reflectors[0], &self.work[0], &size, &info)
            unwhiten(self.factor, self.scale, basis, free, rows)
            dpotri("L", &m, &precision[0, 0], &m, &info)
            for j in range(m):
                for i in range(j, m):
                    precision[i, j] *= self.scale[i] * self.scale[j]
            dsyrk("L", "N", &m, &free, &minus_one, basis, &rows, &one, &precision[0, 0], &m)
            polynomial_evidence(self.a, self.b, precision, weights, seen, expected)
            for c in range(self.features.shape[0]):
                at, feature = POLYNOMIALS + c, <double*>&self.features[c, 0, 0]
                dsymm("R", "L", &width, &m, &one, &precision[0, 0], &m, feature, &width, &zero, &product[0, 0], &width)
                expected[at] = dot(m * width, feature, &product[0, 0])
                for j in range(width):
                    along = 0
                    for i in range(m):
                        along += weights[i] * self.features[c, i, j]
                    seen[at] += along * along
            for c in range(self.diagonals.shape[0]):
                at = POLYNOMIALS + self.features.shape[0] + c
                for i in range(m):
                    seen[at] += weights[i] * weights[i] * self.diagonals[c, i]
                    expected[at] += precision[i, i] * self.diagonals[c, i]
        return seen_array, expected_array

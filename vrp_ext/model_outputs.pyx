"""Universal kriging of many outputs on one factorization, and the derivatives of its predictions.

All arrays are in C order, which LAPACK reads as their transposes.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrmm
from scipy.linalg.cython_lapack cimport dgeqrf, dlauum, dorgqr, dpotrf, dtrtri

from blas cimport dot, times
from model_arrays cimport doubles, multiply

cdef enum:
    POWERS = 3  # Each family of kernel terms has the degrees 2, 3 and 4.
    METRIC = 0  # The variances of the three families begin at these places, and those of the diagonals next.
    USER = 3
    SEPARABLE = 6
    DIAGONAL = 9
    TERMS = 12
    BLOCK = 64  # LAPACK's workspace has so many numbers for each column.

cdef double RIDGE = 1e-8  # This keeps the trend finite along directions in which no two points differ.


cdef inline double polynomial(double a, const double* v) noexcept nogil:
    return a * a * (v[0] + a * (v[1] + a * v[2]))


cdef inline double first_derivative(double a, const double* v) noexcept nogil:
    return a * (2 * v[0] + a * (3 * v[1] + 4 * a * v[2]))


cdef inline double second_derivative(double a, const double* v) noexcept nogil:
    return 2 * v[0] + a * (6 * v[1] + 12 * a * v[2])


cdef inline void add_product(
    char* form, int rows, int inner, int columns, double weight, const double* a, int a_stride,
    const double* b, double* out,
) noexcept nogil:
    """out += weight A B. `form` is T if A is stored transposed, and N if not."""
    cdef double one = 1
    dgemm(
        "N", form, &columns, &rows, &inner, &weight, <double*>b, &columns, <double*>a, &a_stride, &one, out,
        &columns,
    )


cdef inline void add_gram(int rows, int columns, double weight, const double* a, double* out) noexcept nogil:
    """The lower triangle of out += weight A A'."""
    cdef double one = 1
    dsyrk("U", "T", &rows, &columns, &weight, <double*>a, &columns, &one, out, &rows)


cdef inline void lower_times(char* form, int k, int columns, double* lower, double* b) noexcept nogil:
    """B = L B, or L' B if `form` is T."""
    cdef double one = 1
    dtrmm("R", "U", form, "N", &columns, &k, &one, lower, &k, b, &columns)


cdef class Basis:
    """The functions of a step s that a prediction is made of: 1, s, and the kernel at each point.

    The kernel has three families of terms, each with a variance for the degrees d = 2, 3 and 4. They are
    (s·s')^d, (t·t')^d with t = `user_map` s, and the sum of (u u')^d over the entries of `variable_map` s.
    The last three variances belong to terms that are independent from point to point.
    """

    cdef tuple arrays  # The pointers lead into these.
    cdef int k, n, variables, size
    cdef const double* steps
    cdef const double* variable_map
    cdef const double* variances
    cdef double* t
    cdef double* normals  # t·t' is the product of a row of these with s'.
    cdef double* u
    cdef double* features  # These are the powers of u, a row for each point.
    cdef double* work

    def __init__(self, steps, user_map, variable_map, variances):
        cdef int k = len(steps), n = steps.shape[1], variables = len(user_map), i, j, c
        cdef double power
        self.k, self.n, self.variables, self.size = k, n, variables, 1 + n + k
        cdef Py_ssize_t work = k * (n + variables + 2) + variables * (n + 1 + POWERS)
        memory = np.empty(k * ((2 + POWERS) * variables + n) + work)
        self.arrays = steps, variable_map, variances, memory
        self.steps, self.variances = doubles(steps, k * n), doubles(variances, TERMS)
        self.variable_map = doubles(variable_map, variables * n)
        self.t = doubles(memory, len(memory))
        self.u = self.t + k * variables
        self.normals = self.u + k * variables
        self.features = self.normals + k * n
        self.work = self.features + k * POWERS * variables
        cdef const double* to_t = doubles(user_map, variables * n)
        multiply("NT", k, n, variables, self.steps, to_t, self.t)
        multiply("NN", k, variables, n, self.t, to_t, self.normals)
        multiply("NT", k, n, variables, self.steps, self.variable_map, self.u)
        for i in range(k):
            for j in range(variables):
                power = self.u[i * variables + j]
                for c in range(POWERS):
                    power *= self.u[i * variables + j]
                    self.features[(i * POWERS + c) * variables + j] = power

    cdef void products(self, const double* s) noexcept nogil:
        """Starts the workspace with s·s' and t·t' for each point, and then u."""
        times(self.k, self.n, self.steps, s, self.work)
        times(self.k, self.n, self.normals, s, self.work + self.k)
        times(self.variables, self.n, self.variable_map, s, self.work + 2 * self.k)

    def at(self, steps):
        """A row of all the functions for each row of `steps`."""
        cdef int count = len(steps), k = self.k, n = self.n, variables = self.variables, i, j, c
        cdef Py_ssize_t point
        result = np.empty((count, self.size))
        cdef const double* s = doubles(steps, <Py_ssize_t>count * n)
        cdef double* row = doubles(result, <Py_ssize_t>count * self.size)
        cdef const double* v = self.variances
        cdef double* u = self.work + 2 * k
        cdef double* powers = u + variables
        cdef double* kernel
        cdef double power
        with nogil:
            for point in range(count):
                self.products(s + point * n)
                row[0] = 1
                memcpy(row + 1, s + point * n, n * sizeof(double))
                for j in range(variables):
                    power = u[j]
                    for c in range(POWERS):
                        power *= u[j]
                        powers[c * variables + j] = v[SEPARABLE + c] * power
                kernel = row + 1 + n
                times(k, POWERS * variables, self.features, powers, kernel)
                for i in range(k):
                    kernel[i] += polynomial(self.work[i], v + METRIC) + polynomial(self.work[k + i], v + USER)
                row += self.size
        return result

    def gradients(self, s):
        """A row for each function."""
        cdef int k = self.k, n = self.n, variables = self.variables, i, j
        result = np.zeros((self.size, n))
        cdef double* linear = doubles(result, self.size * n) + n
        cdef double* rows = linear + n * n
        cdef const double* step = doubles(s, n)
        cdef const double* v = self.variances
        cdef double* u = self.work + 2 * k
        cdef double* by_variable = u + variables
        cdef double along_step, along_normal, own
        with nogil:
            self.products(step)
            for j in range(n):
                linear[j * n + j] = 1
            for i in range(k):
                along_step = first_derivative(self.work[i], v + METRIC)
                along_normal = first_derivative(self.work[k + i], v + USER)
                for j in range(n):
                    rows[i * n + j] = along_step * self.steps[i * n + j]
                    rows[i * n + j] += along_normal * self.normals[i * n + j]
                for j in range(variables):
                    own = self.u[i * variables + j]
                    by_variable[i * variables + j] = own * first_derivative(own * u[j], v + SEPARABLE)
            add_product("N", k, variables, n, 1, by_variable, variables, self.variable_map, rows)
        return result

    def hessian(self, s, coefficients):
        """Of the sum of the functions, each times its coefficient."""
        cdef int k = self.k, n = self.n, variables = self.variables, family, i, j
        result = np.zeros((n, n))
        cdef double* out = doubles(result, n * n)
        cdef const double* step = doubles(s, n)
        cdef const double* weights = doubles(coefficients, self.size) + 1 + n
        cdef const double* v = self.variances
        cdef const double* rows
        cdef double* u = self.work + 2 * k
        cdef double* scaled = u + variables
        cdef double weight, own
        with nogil:
            self.products(step)
            for family in range(2):
                rows = self.steps
                if family:
                    rows = self.normals
                for i in range(k):
                    weight = weights[i] * second_derivative(self.work[family * k + i], v + POWERS * family)
                    for j in range(n):
                        scaled[i * n + j] = weight * rows[i * n + j]
                add_product("T", n, k, n, 1, rows, n, scaled, out)
            for j in range(variables):
                weight = 0
                for i in range(k):
                    own = self.u[i * variables + j]
                    weight += weights[i] * own * own * second_derivative(own * u[j], v + SEPARABLE)
                for i in range(n):
                    scaled[j * n + i] = weight * self.variable_map[j * n + i]
            add_product("T", n, variables, n, 1, self.variable_map, n, scaled, out)
        return result


cdef class PooledRegression:
    """Fits outputs at the points of a basis, with the trend free of any prior.

    `diagonals` has a row for each term that is independent from point to point. The constructor factors the
    kernel matrix, and raises LinAlgError unless that is positive definite.
    """

    cdef Basis basis
    cdef tuple arrays  # The pointers lead into these.
    cdef int k, free, width
    cdef const double* diagonals
    cdef double* a
    cdef double* b
    cdef double* whitener  # This is the inverse of the kernel matrix's Cholesky factor.
    cdef double* trend  # The rows are an orthonormal basis of the whitened trend, above its ridge.
    cdef double* root  # This is the transposed inverse of that basis's triangle.

    def __init__(self, Basis basis, diagonals, double nugget):
        cdef int k = basis.k, free = basis.n + 1, width = POWERS * basis.variables, info
        self.basis, self.k, self.free, self.width = basis, k, free, width
        cdef Py_ssize_t square = <Py_ssize_t>k * k
        memory = np.zeros(3 * square + free * (k + 2 * free))
        scratch = np.empty(k * (width + free) + (BLOCK + 1) * free)
        self.arrays, self.diagonals = (diagonals, memory), doubles(diagonals, 3 * k)
        self.a = doubles(memory, len(memory))
        self.b, self.whitener, self.trend = self.a + square, self.a + 2 * square, self.a + 3 * square
        self.root = self.trend + free * (k + free)
        cdef double* work = doubles(scratch, len(scratch))
        with nogil:
            self.form_kernel_matrix(work)
            info = self.factorize(nugget, work) or self.orthogonalize_trend(work)
        if info:
            raise np.linalg.LinAlgError("the covariance of the fit is not positive definite")

    cdef void form_kernel_matrix(self, double* scaled) noexcept nogil:
        cdef int k = self.k, variables = self.basis.variables, i, j, c, at
        cdef const double* v = self.basis.variances
        cdef double* row
        cdef double deviation
        for c in range(POWERS):
            deviation = sqrt(v[SEPARABLE + c])
            for i in range(k):
                at = i * self.width + c * variables
                for j in range(at, at + variables):
                    scaled[j] = deviation * self.basis.features[j]
        add_gram(k, self.basis.n, 1, self.basis.steps, self.a)
        add_gram(k, variables, 1, self.basis.t, self.b)
        add_gram(k, self.width, 1, scaled, self.whitener)
        for i in range(k):
            row = self.whitener + i * k
            for j in range(i + 1):
                row[j] += polynomial(self.a[i * k + j], v + METRIC) + polynomial(self.b[i * k + j], v + USER)
            for c in range(TERMS - DIAGONAL):
                row[i] += v[DIAGONAL + c] * self.diagonals[c * k + i]

    cdef int factorize(self, double nugget, double* scale) noexcept nogil:
        """Near and far points differ in variance by many powers of ten, which a unit diagonal takes out."""
        cdef int k = self.k, info, i, j
        cdef double* matrix = self.whitener
        for i in range(k):
            scale[i], matrix[i * k + i] = 1 / sqrt(matrix[i * k + i] * (1 + nugget)), 1
            for j in range(i):
                matrix[i * k + j] *= scale[i] * scale[j]
        dpotrf("U", &k, matrix, &k, &info)
        if info == 0:
            dtrtri("U", "N", &k, matrix, &k, &info)
        for i in range(k):
            for j in range(i + 1):
                matrix[i * k + j] *= scale[j]
        return info

    cdef int orthogonalize_trend(self, double* work) noexcept nogil:
        cdef int k = self.k, free = self.free, n = free - 1, rows = k + free, size = BLOCK * free, info, i, j
        cdef double* reflectors = work + size
        cdef double widest = 0
        for i in range(k):
            work[i * free], widest = 1, max(widest, self.a[i * k + i])
            memcpy(&work[i * free + 1], &self.basis.steps[i * n], n * sizeof(double))
        lower_times("N", k, free, self.whitener, work)
        for j in range(free):
            for i in range(k):
                self.trend[j * rows + i] = work[i * free + j]
            self.trend[j * rows + k + j] = RIDGE * (sqrt(widest) if j else 1)
        dgeqrf(&rows, &free, self.trend, &rows, reflectors, work, &size, &info)
        for j in range(free):
            memcpy(&self.root[j * free], &self.trend[j * rows], (j + 1) * sizeof(double))
        dorgqr(&rows, &free, &free, self.trend, &rows, reflectors, work, &size, &info)
        dtrtri("U", "N", &free, self.root, &free, &info)
        return info

    def gradient_error(self):
        """R, where R R' is the covariance of the gradient at s = 0, summed over the outputs."""
        cdef int free = self.free, i, j
        result = np.empty((free - 1, free))
        cdef double* out = doubles(result, (free - 1) * free)
        for i in range(1, free):
            for j in range(free):
                out[(i - 1) * free + j] = self.root[j * free + i]
        return result

    def solve(self, table):
        """Overwrites `table`, whose last k rows have the outputs at the points, with their coefficients.

        It has a row for each function of the basis, and a column for each output. Returns each output's
        squared Mahalanobis distance from its trend.
        """
        cdef int k = self.k, free = self.free, m = table.shape[1], i, j
        result = np.zeros(m)
        cdef double* trend = doubles(table, <Py_ssize_t>(free + k) * m)
        cdef double* rest = trend + <Py_ssize_t>free * m
        cdef double* misfits = doubles(result, m)
        cdef double* row
        with nogil:
            for i in range(free):
                row = trend + <Py_ssize_t>i * m
                for j in range(m):
                    row[j] = 0
            lower_times("N", k, m, self.whitener, rest)
            add_product("N", free, k, m, 1, self.trend, k + free, rest, trend)
            add_product("T", k, free, m, -1, self.trend, k + free, trend, rest)
            for i in range(k):
                row = rest + <Py_ssize_t>i * m
                for j in range(m):
                    misfits[j] += row[j] * row[j]
            lower_times("T", free, m, self.root, trend)
            lower_times("T", k, m, self.whitener, rest)
        return result

    def evidence(self, coefficients):
        """Returns w'Kw as seen, summed over the outputs, and as expected: two rows, which REML makes equal.

        Each has an entry for each term K of the kernel, and then one for each variable. There K is the
        derivative of the kernel by the logarithm of the variable's squared weight in `user_map`.
        """
        cdef int k = self.k, free = self.free, m = coefficients.shape[1], info, i, j
        cdef int entries = TERMS + self.basis.variables
        cdef Py_ssize_t square = <Py_ssize_t>k * k
        result, scratch = np.zeros((2, entries)), np.zeros(2 * square + k * (self.width + free))
        cdef const double* weights = doubles(coefficients, <Py_ssize_t>(free + k) * m) + <Py_ssize_t>free * m
        cdef double* out = doubles(result, 2 * entries)
        cdef double* pooled = doubles(scratch, len(scratch))
        cdef double* precision = pooled + square
        cdef double* work = precision + square
        with nogil:
            add_gram(k, m, 1, weights, pooled)
            self.sum_against(pooled, work, out)
            for i in range(k):
                for j in range(free):
                    work[i * free + j] = self.trend[j * (k + free) + i]
            lower_times("T", k, free, self.whitener, work)
            memcpy(precision, self.whitener, square * sizeof(double))
            dlauum("U", &k, precision, &k, &info)
            add_gram(k, free, -1, work, precision)
            self.sum_against(precision, work, out + entries)
        return result

    cdef void sum_against(self, double* matrix, double* work, double* sums) noexcept nogil:
        """The trace of a symmetric matrix times each K. Its lower triangle is read, and overwritten."""
        cdef int k = self.k, variables = self.basis.variables, width = self.width, i, j, c
        cdef double[SEPARABLE] polynomials
        cdef double a, b, entry
        for c in range(SEPARABLE):
            polynomials[c] = 0
        for i in range(k):
            for c in range(TERMS - DIAGONAL):
                sums[DIAGONAL + c] += matrix[i * k + i] * self.diagonals[c * k + i]
            matrix[i * k + i] /= 2  # The diagonal has no mirror image.
        memcpy(work, self.basis.features, k * width * sizeof(double))
        lower_times("N", k, width, matrix, work)
        for i in range(k):
            for c in range(POWERS):
                j = i * width + c * variables
                sums[SEPARABLE + c] += 2 * dot(variables, &work[j], &self.basis.features[j])
            for j in range(i + 1):
                a, b, entry = self.a[i * k + j], self.b[i * k + j], 2 * matrix[i * k + j]
                polynomials[METRIC] += entry * a * a
                polynomials[METRIC + 1] += entry * a * a * a
                polynomials[METRIC + 2] += entry * a * a * a * a
                polynomials[USER] += entry * b * b
                polynomials[USER + 1] += entry * b * b * b
                polynomials[USER + 2] += entry * b * b * b * b
                matrix[i * k + j] = entry * first_derivative(b, self.basis.variances + USER)
        memcpy(sums, polynomials, sizeof(polynomials))
        memcpy(work, self.basis.t, k * variables * sizeof(double))
        lower_times("N", k, variables, matrix, work)
        for i in range(k):
            for j in range(variables):
                sums[TERMS + j] += work[i * variables + j] * self.basis.t[i * variables + j]

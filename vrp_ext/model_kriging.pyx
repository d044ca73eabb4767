"""Universal kriging under a sum of kernel terms: the O(m³) part of the default method.

Matrices with a row for each point are in Fortran order and share one stride. Of the symmetric ones, only
the lower triangles are used.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrmm, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dgeqrf, dlauum, dorgqr, dorm2r, dpotrf, dtrti2

from blas cimport dot
from model_arrays cimport TINY, doubles, largest_size
from simd cimport lane, multiply_add, splat, vec4, vectorized

cdef enum:
    POLYNOMIALS = 5  # with a = s·s' and b = t·t': a², a³, a⁴, ab² and b⁴
    DIAGONALS = 3  # the remainder, relative noise and constant noise
    BLOCK = 64  # LAPACK's workspace for each column
    LINE = 8  # numbers in a cache line
    SMALL_TRIANGLE = 16  # is inverted column by column

cdef double RIDGE = 1e-8  # keeps the free terms finite along directions in which no two points differ


cdef inline double polynomials(double a, double b, const double* v) noexcept nogil:
    return a * a * (v[0] + a * (v[1] + a * v[2])) + b * b * (v[3] * a + v[4] * b * b)


cdef vectorized add_polynomials(
    int m, Py_ssize_t stride, const double* a, const double* b, const double* variances, const double* scale,
    double* out,
) noexcept nogil:
    """Below the diagonal, adds the polynomial kernels and scales the rows and columns."""
    cdef double[POLYNOMIALS] v
    cdef double column_scale
    cdef Py_ssize_t i, j
    memcpy(v, variances, sizeof(v))  # now the compiler knows that they stay the same
    for j in range(m):
        column_scale = scale[j]
        for i in range(j + 1, m):
            out[i] = (out[i] + polynomials(a[i], b[i], v)) * (scale[i] * column_scale)
        a, b, out = a + stride, b + stride, out + stride


cdef inline double total(const vec4* x) noexcept nogil:
    return (lane(x[0], 0) + lane(x[0], 1)) + (lane(x[0], 2) + lane(x[0], 3))


cdef vectorized polynomial_evidence(
    int m, Py_ssize_t stride, const double* a, const double* b, const double* half_precision,
    const double* weights, double* seen, double* expected,
) noexcept nogil:
    """Reads up to three rows beyond m, which must be 0."""
    cdef vec4[POLYNOMIALS] terms, seen_sums, expected_sums
    cdef vec4 x, y, outer, inner, weight, zero = splat(0)
    cdef Py_ssize_t i, j, c
    for c in range(POLYNOMIALS):
        seen_sums[c] = expected_sums[c] = zero
    for j in range(m):
        weight = splat(weights[j])
        outer = multiply_add(weight, (<vec4*>&weights[j])[0], zero)
        (<double*>&outer)[0] /= 2  # the diagonal has no mirror image
        for i in range(j, m, 4):
            if i > j:
                outer = multiply_add(weight, (<vec4*>&weights[i])[0], zero)
            x, y, inner = (<vec4*>&a[i])[0], (<vec4*>&b[i])[0], (<vec4*>&half_precision[i])[0]
            y = multiply_add(y, y, zero)
            terms[0] = multiply_add(x, x, zero)
            terms[1] = multiply_add(terms[0], x, zero)
            terms[2] = multiply_add(terms[1], x, zero)
            terms[3] = multiply_add(x, y, zero)
            terms[4] = multiply_add(y, y, zero)
            for c in range(POLYNOMIALS):
                seen_sums[c] = multiply_add(outer, terms[c], seen_sums[c])
                expected_sums[c] = multiply_add(inner, terms[c], expected_sums[c])
        a, b, half_precision = a + stride, b + stride, half_precision + stride
    for c in range(POLYNOMIALS):
        seen[c], expected[c] = 2 * total(&seen_sums[c]), 2 * total(&expected_sums[c])


cdef vectorized scaled_product(
    int m, double weight, const double* x, const double* y, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(m):
        out[i] = weight * x[i] * y[i]


cdef void invert_lower(int m, double* matrix, int stride) noexcept nogil:
    """By halves, which is twice as fast as LAPACK's way at these sizes."""
    cdef int first = (m + LINE) // (2 * LINE) * LINE, second = m - first, info
    cdef double one = 1, minus_one = -1
    if m <= SMALL_TRIANGLE:
        dtrti2("L", "N", &m, matrix, &stride, &info)
        return
    cdef double* corner = matrix + first * (<Py_ssize_t>stride + 1)
    invert_lower(first, matrix, stride)
    invert_lower(second, corner, stride)
    dtrmm("R", "L", "N", "N", &second, &first, &one, matrix, &stride, matrix + first, &stride)
    dtrmm("L", "L", "N", "N", &second, &first, &minus_one, corner, &stride, matrix + first, &stride)


cdef inline void gram(int m, int width, double* columns, int stride, double* out) noexcept nogil:
    cdef double one = 1, zero = 0
    dsyrk("L", "N", &m, &width, &one, columns, &stride, &zero, out, &stride)


cdef class Regression:
    """Fits values at points s, with value, gradient and mean curvature free of any prior.

    The rest has a covariance with these terms, in order: five polynomial kernels in s and t, where t is
    `axes s` over the mean reach of a variable; for each further degree (2 or more) but the last three, that
    power of each variable over its own reach; and, independent from point to point, a remainder of the next
    degree, noise in proportion to the magnitudes, and constant noise.

    It keeps its memory from one fit to the next, and nothing else. It is for one thread at a time.
    """

    cdef object memory
    cdef Py_ssize_t capacity
    cdef int m, n, free, count, separable, stride, work_size
    cdef bint factored
    cdef double* s
    cdef double* t
    cdef double* features  # times the square roots of their variances
    cdef double* product
    cdef double* diagonals
    cdef double* a
    cdef double* b
    cdef double* factor
    cdef double* system
    cdef double* squares
    cdef double* scale
    cdef double* weights
    cdef double* variable_axes
    cdef double* triangle
    cdef double* coefficients
    cdef double* reflectors
    cdef double* variances
    cdef double* work

    def fit(self, s, squares, axes, magnitudes, degrees, variances, values, double nugget):
        """Fits the first row of `values`, which should be of order 1 or less. `squares` is |s|².

        Returns the value, gradient and Hessian at s = 0; the part of that Hessian that is free, as a multiple
        of the identity; R, where R R' is the covariance of the gradient; and for every row of `values` the
        squared Mahalanobis length of its residual. Raises LinAlgError unless the kernel is positive definite.
        """
        cdef int m = len(s), n = len(axes), terms = len(variances), info
        if terms <= POLYNOMIALS + DIAGONALS or m < n + 2:
            raise ValueError("too few terms or points for a fit")
        self.factored = False
        self.lay_out(m, n, values.size // m, terms - POLYNOMIALS - DIAGONALS)
        memcpy(self.squares, doubles(squares, m), m * sizeof(double))
        memcpy(self.variances, doubles(variances, terms), terms * sizeof(double))
        cdef const double* points = doubles(s, m * n)
        cdef const double* to_moves = doubles(axes, n * n)
        cdef const double* sizes = doubles(magnitudes, m)
        cdef const double* powers = doubles(degrees, terms) + POLYNOMIALS
        cdef const double* rows = doubles(values, self.count * m)
        gradient, hessian, gradient_error = np.empty(n), np.empty((n, n)), np.zeros((n, self.free))
        misfits = np.empty(self.count)
        cdef double* curvatures = doubles(hessian, n * n)
        cdef double* errors = doubles(gradient_error, n * self.free)
        cdef double* lengths = doubles(misfits, self.count)
        with nogil:
            self.set_points(points, to_moves, powers)
            self.set_diagonals(sizes, <int>powers[self.separable])
            info = self.factorize(nugget)
            if info == 0:
                self.whiten(rows)
                self.solve(lengths, errors)
                self.assemble_hessian(curvatures)
        if info:
            raise np.linalg.LinAlgError("the covariance of the fit is not positive definite")
        self.factored = True
        memcpy(doubles(gradient, n), self.coefficients + 1, n * sizeof(double))
        return self.coefficients[0], gradient, hessian, self.coefficients[n + 1], gradient_error, misfits

    def evidence(self):
        """For each term K: w'Kw as seen, and as expected. Their ratio is 1 at the likeliest variances.

        This overwrites the factorization, so it can be called once for each fit.
        """
        if not self.factored:
            raise RuntimeError("the evidence needs a new fit")
        self.factored = False
        cdef int terms = POLYNOMIALS + self.separable + DIAGONALS
        seen_array, expected_array = np.zeros(terms), np.zeros(terms)
        cdef double* seen = doubles(seen_array, terms)
        cdef double* expected = doubles(expected_array, terms)
        with nogil:
            self.form_half_precision()
            polynomial_evidence(
                self.m, self.stride, self.a, self.b, self.factor, self.weights, seen, expected
            )
            self.other_evidence(seen + POLYNOMIALS, expected + POLYNOMIALS)
        return seen_array, expected_array

    cdef int lay_out(self, int m, int n, int count, int separable) except -1:
        """The places depend on the sizes alone, so that earlier fits cannot affect the rounding."""
        self.m, self.n, self.free, self.count, self.separable = m, n, n + 2, count, separable
        # An odd number of cache lines, or a row would crowd into a few of the cache's sets.
        self.stride = ((m + self.free + LINE - 1) // LINE | 1) * LINE
        self.work_size = BLOCK * (BLOCK + 1 + self.free + count)
        cdef Py_ssize_t stride = self.stride, free = self.free
        cdef Py_ssize_t columns = 2 * n * (1 + separable) + DIAGONALS + 3 * m + free + count + 3
        cdef Py_ssize_t terms = POLYNOMIALS + separable + DIAGONALS
        cdef Py_ssize_t small = n * n + free * (free + 2) + terms + self.work_size
        cdef Py_ssize_t size = LINE + columns * stride + small
        if size > self.capacity:
            self.memory, self.capacity = None, 0
            self.memory = np.empty(size + size // 2)  # the window grows by one point at a time
            self.capacity = len(self.memory)
        cdef double* start = doubles(self.memory, self.capacity)
        self.s = start + (LINE - <size_t>start // sizeof(double) % LINE)
        self.t = self.s + n * stride
        self.features = self.t + n * stride
        self.product = self.features + separable * n * stride
        self.diagonals = self.product + separable * n * stride
        self.a = self.diagonals + DIAGONALS * stride
        self.b = self.a + m * stride
        self.factor = self.b + m * stride
        self.system = self.factor + m * stride
        self.squares = self.system + (free + count) * stride
        self.scale = self.squares + stride
        self.weights = self.scale + stride
        self.variable_axes = self.weights + stride
        self.triangle = self.variable_axes + n * n
        self.coefficients = self.triangle + free * free
        self.reflectors = self.coefficients + free
        self.variances = self.reflectors + free
        self.work = self.variances + terms
        return 0

    cdef void set_points(self, const double* s, const double* axes, const double* degrees) noexcept nogil:
        """Functions tend to bend on the user's scale, whatever the metric: hence t and the features."""
        cdef int m = self.m, n = self.n, stride = self.stride, i, j, c, _
        cdef double one = 1, zero = 0, mean_reach = sqrt(dot(n * n, axes, axes) / n), reach, weight
        cdef double* moves
        cdef double* feature
        for j in range(n):
            reach = sqrt(dot(n, &axes[j * n], &axes[j * n])) + TINY
            for i in range(n):
                self.variable_axes[j * n + i] = axes[j * n + i] / reach
            for i in range(m):
                self.s[j * stride + i] = s[i * n + j]
        dgemm("N", "N", &m, &n, &n, &one, self.s, &stride, self.variable_axes, &n, &zero, self.t, &stride)
        for j in range(n):
            moves = self.t + j * stride
            for c in range(self.separable):
                feature = self.features + (c * n + j) * stride
                scaled_product(m, self.deviation(c), moves, moves, feature)
                for _ in range(<int>degrees[c] - 2):
                    scaled_product(m, 1, moves, feature, feature)
            weight = sqrt(dot(n, &axes[j * n], &axes[j * n])) / mean_reach
            for i in range(m):
                moves[i] *= weight

    cdef inline double deviation(self, int feature) noexcept nogil:
        """Never 0, since the evidence divides by it."""
        return sqrt(self.variances[POLYNOMIALS + feature] + TINY)

    cdef void set_diagonals(self, const double* magnitudes, int degree) noexcept nogil:
        cdef double* remainder = self.diagonals
        cdef int i, _
        for i in range(self.m):
            remainder[i] = 1
            for _ in range(degree):
                remainder[i] *= self.squares[i]
            self.diagonals[self.stride + i] = magnitudes[i] * magnitudes[i]
            self.diagonals[2 * self.stride + i] = 1

    cdef int factorize(self, double nugget) noexcept nogil:
        """Near and far points differ in variance by many powers of ten, which a unit diagonal takes out."""
        cdef int m = self.m, stride = self.stride, info, i, c
        cdef Py_ssize_t at
        cdef double variance
        gram(m, self.n, self.s, stride, self.a)
        gram(m, self.n, self.t, stride, self.b)
        gram(m, self.separable * self.n, self.features, stride, self.factor)
        for i in range(m):
            at = i * (<Py_ssize_t>stride + 1)
            variance = self.factor[at] + polynomials(self.a[at], self.b[at], self.variances)
            for c in range(DIAGONALS):
                variance += self.variances[POLYNOMIALS + self.separable + c] * self.diagonals[c * stride + i]
            self.scale[i], self.factor[at] = 1 / sqrt(variance * (1 + nugget)), 1
        add_polynomials(m, stride, self.a, self.b, self.variances, self.scale, self.factor)
        dpotrf("L", &m, self.factor, &stride, &info)
        return info

    cdef void whiten(self, const double* values) noexcept nogil:
        """The columns 1, s, |s|²/2 and then the values, decorrelated, above a ridge on the free terms."""
        cdef int m = self.m, n = self.n, stride = self.stride, columns = self.free + self.count, i, j
        cdef double one = 1, widest = largest_size(m, self.squares)
        cdef double* system = self.system
        cdef const double* scale = self.scale
        for i in range(m):
            system[i], system[(n + 1) * stride + i] = scale[i], scale[i] * self.squares[i] / 2
        for j in range(n):
            scaled_product(m, 1, scale, &self.s[j * stride], &system[(1 + j) * stride])
        for j in range(self.count):
            scaled_product(m, 1, scale, &values[j * m], &system[(n + 2 + j) * stride])
        dtrsm("L", "L", "N", "N", &m, &columns, &one, self.factor, &stride, system, &stride)
        for j in range(columns):
            memset(&system[j * stride + m], 0, self.free * sizeof(double))
        system[m] = RIDGE
        for j in range(1, n + 1):
            system[j * stride + m + j] = RIDGE * sqrt(widest)
        system[(n + 1) * stride + m + n + 1] = RIDGE * widest

    cdef void solve(self, double* misfits, double* gradient_error) noexcept nogil:
        """Also sets the weights: the residuals times their inverse covariance."""
        cdef int m = self.m, free = self.free, rows = m + free, stride = self.stride, one = 1, info, i, j
        cdef double* values = self.system + free * stride
        cdef double* root = self.triangle
        dgeqrf(&rows, &free, self.system, &stride, self.reflectors, self.work, &self.work_size, &info)
        dorm2r(
            "L", "T", &rows, &self.count, &free, self.system, &stride, self.reflectors, values, &stride,
            self.work, &info,
        )
        for j in range(self.count):
            misfits[j] = dot(m, &values[j * stride + free], &values[j * stride + free])
        # The transpose of an upper triangle in Fortran order is that triangle in C order.
        for i in range(free):
            for j in range(i, free):
                root[i * free + j] = self.system[j * stride + i]
        invert_lower(free, root, free)
        for i in range(free):
            self.coefficients[i] = dot(free - i, &root[i * free + i], &values[i])
        for i in range(1, free - 1):
            memcpy(&gradient_error[(i - 1) * free + i], &root[i * free + i], (free - i) * sizeof(double))
        memset(values, 0, free * sizeof(double))
        dorm2r(
            "L", "N", &rows, &one, &free, self.system, &stride, self.reflectors, values, &stride, self.work,
            &info,
        )
        dtrsv("L", "T", "N", &m, self.factor, &stride, values, &one)
        for i in range(stride):
            self.weights[i] = values[i] * self.scale[i] if i < m else 0

    cdef void assemble_hessian(self, double* hessian) noexcept nogil:
        """The mean curvature, and what the kernel a² and the first features, which are squares, explain."""
        cdef int m = self.m, n = self.n, stride = self.stride, i, j
        cdef double one = 1, zero = 0, weight = 2 * self.variances[0], own
        for j in range(n):
            scaled_product(m, 1, self.weights, &self.s[j * stride], &self.product[j * stride])
        dgemm("T", "N", &n, &n, &m, &weight, self.s, &stride, self.product, &stride, &zero, hessian, &n)
        for j in range(n):
            hessian[j * n + j] += self.coefficients[n + 1]
            own = 2 * self.deviation(0) * dot(m, self.weights, &self.features[j * stride])
            for i in range(n):
                self.product[j * n + i] = own * self.variable_axes[j * n + i]
        dgemm("N", "T", &n, &n, &n, &one, self.variable_axes, &n, self.product, &n, &one, hessian, &n)

    cdef void form_half_precision(self) noexcept nogil:
        """Replaces the factor by the triangle T, where T + T' takes values to weights."""
        cdef int m = self.m, free = self.free, rows = m + free, stride = self.stride, info, i, j
        cdef double one = 1, minus_one = -1
        cdef double* column
        dorgqr(&rows, &free, &free, self.system, &stride, self.reflectors, self.work, &self.work_size, &info)
        dtrsm("L", "L", "T", "N", &m, &free, &one, self.factor, &stride, self.system, &stride)
        invert_lower(m, self.factor, stride)
        dlauum("L", &m, self.factor, &stride, &info)
        dsyrk("L", "N", &m, &free, &minus_one, self.system, &stride, &one, self.factor, &stride)
        for j in range(m):
            column = self.factor + j * <Py_ssize_t>stride
            scaled_product(m - j, self.scale[j], &self.scale[j], &column[j], &column[j])
            column[j] /= 2
            for i in range(m, m + 3):
                column[i] = self.a[j * <Py_ssize_t>stride + i] = self.b[j * <Py_ssize_t>stride + i] = 0

    cdef void other_evidence(self, double* seen, double* expected) noexcept nogil:
        cdef int m = self.m, n = self.n, stride = self.stride, width = self.separable * n, c, i, j
        cdef double one = 1, along, deviation
        memcpy(self.product, self.features, width * stride * sizeof(double))
        dtrmm("L", "L", "N", "N", &m, &width, &one, self.factor, &stride, self.product, &stride)
        for j in range(width):
            c, deviation = j // n, self.deviation(j // n)
            along = dot(m, self.weights, &self.features[j * stride]) / deviation
            seen[c] += along * along
            expected[c] += 2 * dot(m, &self.product[j * stride], &self.features[j * stride]) / deviation**2
        for c in range(DIAGONALS):
            for i in range(m):
                along = self.diagonals[c * stride + i]
                seen[self.separable + c] += self.weights[i] * self.weights[i] * along
                expected[self.separable + c] += 2 * self.factor[i * (<Py_ssize_t>stride + 1)] * along

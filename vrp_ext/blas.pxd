# BLAS for C-ordered arrays. A symmetric matrix is read and written in its lower triangle only.

from scipy.linalg.cython_blas cimport dgemv, dger, dsymv, dsyr


cdef inline double dot(int n, const double* x, const double* y) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(n):
        total += x[i] * y[i]
    return total


cdef inline void times(int rows, int columns, const double* a, const double* x, double* out) noexcept nogil:
    """out = A x"""
    cdef int unit = 1
    cdef double one = 1, zero = 0
    dgemv("T", &columns, &rows, &one, <double*>a, &columns, <double*>x, &unit, &zero, out, &unit)


cdef inline void transposed_times(
    int rows, int columns, const double* a, const double* x, double* out
) noexcept nogil:
    """out = A' x"""
    cdef int unit = 1
    cdef double one = 1, zero = 0
    dgemv("N", &columns, &rows, &one, <double*>a, &columns, <double*>x, &unit, &zero, out, &unit)


cdef inline void add_outer(
    int rows, int columns, double* a, double weight, const double* x, const double* y
) noexcept nogil:
    """A += weight x y'"""
    cdef int unit = 1
    dger(&columns, &rows, &weight, <double*>y, &unit, <double*>x, &unit, a, &columns)


cdef inline void symmetric_times(int n, const double* a, const double* x, double* out) noexcept nogil:
    """out = A x"""
    cdef int unit = 1
    cdef double one = 1, zero = 0
    dsymv("U", &n, &one, <double*>a, &n, <double*>x, &unit, &zero, out, &unit)


cdef inline void symmetric_add_outer(int n, double* a, double weight, const double* x) noexcept nogil:
    """A += weight x x'"""
    cdef int unit = 1
    dsyr("U", &n, &weight, <double*>x, &unit, a, &n)

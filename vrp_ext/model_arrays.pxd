# Access to small arrays. Acquiring a memoryview takes longer than most of the model's kernels do.

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from libc.string cimport strcmp
from scipy.linalg.cython_blas cimport dgemm

cdef extern from *:
    const double TINY "1e-300"


cdef inline double* doubles(object array, Py_ssize_t size) except? NULL:
    """The data of a NumPy array of this size in C order, valid for as long as the array lives."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef bint fits = view.len == size * <Py_ssize_t>sizeof(double) and strcmp(view.format, "d") == 0
    cdef double* data = <double*>view.buf
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError(f"expected an array of {size} doubles")
    return data


cdef inline double clip(double x, double lowest, double highest) noexcept nogil:
    """NaN stays NaN, so that a breakdown is not hidden."""
    return lowest if x < lowest else highest if x > highest else x


cdef inline double largest_size(Py_ssize_t n, const double* x) noexcept nogil:
    """The maximum of |x|, or NaN if x has one."""
    cdef double largest = 0
    cdef Py_ssize_t i
    for i in range(n):
        if not abs(x[i]) <= largest:
            largest = abs(x[i])
            if largest != largest:
                break
    return largest


cdef inline void multiply(
    char* form, int rows, int inner, int columns, const double* a, const double* b, double* out
) noexcept nogil:
    """out = A B in C order. `form` has a letter for each factor: T if it is stored transposed, or else N."""
    cdef double one = 1, zero = 0
    cdef int a_stride = max(rows if form[0] == b"T" else inner, 1)
    cdef int b_stride = max(inner if form[1] == b"T" else columns, 1)
    if rows and columns:
        dgemm(
            &form[1], &form[0], &columns, &rows, &inner, &one, <double*>b, &b_stride, <double*>a, &a_stride,
            &zero, out, &columns,
        )

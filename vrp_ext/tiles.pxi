# A symmetric matrix as the 4 x 4 tiles of its lower triangle, row by row, padded with zeros.
#
# A replay alternates rank-one updates with products. In this layout one pass over the memory does both,
# several times faster than two calls of BLAS.

from simd cimport lane, multiply_add, splat, vec4, vectorized


cdef inline int padded(int n) noexcept nogil:
    """The length of the vectors that go with the tiles."""
    return (n + 3) // 4 * 4


cdef double[::1] new_tiles(int n):
    """Zeros for a matrix of order n, aligned so that no row of a tile lies across two cache lines."""
    cdef double[::1] memory = np.zeros(tile_index(padded(n), 0) + 3)
    return memory[(4 - <size_t>&memory[0] // sizeof(double) % 4) % 4:]


cdef inline Py_ssize_t tile_index(Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return 16 * (i // 4 * (i // 4 + 1) // 2 + j // 4) + 4 * (i % 4) + j % 4


cdef inline void to_tiles(const double[:, ::1] lower, double[::1] tiles) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(lower.shape[0]):
        for j in range(i + 1):
            tiles[tile_index(i, j)] = lower[i, j]
            if i // 4 == j // 4:
                tiles[tile_index(j, i)] = lower[i, j]


cdef inline void from_tiles(const double[::1] tiles, double[:, ::1] lower) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(lower.shape[0]):
        for j in range(i + 1):
            lower[i, j] = tiles[tile_index(i, j)]


cdef vectorized add_then_multiply(
    int size, double* tiles, double weight, const double* p, const double* x, double* y, double* xy
) noexcept nogil:
    """A += weight p p', then y = A x and xy = x'y."""
    cdef vec4* row = <vec4*>tiles
    cdef vec4 sums[4]
    cdef vec4 scaled[4]
    cdef vec4 entries, pj, xj, yj, form = splat(0)
    cdef Py_ssize_t i, j, k
    for i in range(0, size, 4):
        for k in range(4):
            sums[k], scaled[k], y[i + k] = splat(0), splat(weight * p[i + k]), 0
        for j in range(0, i + 4, 4):
            pj, xj, yj = (<vec4*>&p[j])[0], (<vec4*>&x[j])[0], (<vec4*>&y[j])[0]
            for k in range(4):
                entries = multiply_add(scaled[k], pj, row[k])
                row[k] = entries
                sums[k] = multiply_add(entries, xj, sums[k])
                yj = multiply_add(entries, splat(x[i + k]), yj)
            (<vec4*>&y[j])[0] = yj
            row += 4
        # This overwrites what the tile on the diagonal has added a second time.
        for k in range(4):
            y[i + k] = (lane(sums[k], 0) + lane(sums[k], 1)) + (lane(sums[k], 2) + lane(sums[k], 3))
    for i in range(0, size, 4):
        form = multiply_add((<vec4*>&x[i])[0], (<vec4*>&y[i])[0], form)
    xy[0] = (lane(form, 0) + lane(form, 1)) + (lane(form, 2) + lane(form, 3))

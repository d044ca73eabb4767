"""The minimum of a quadratic in a ball, between linear limits, by a primal active-set method."""

import numpy as np

from libc.math cimport fabs, sqrt
from scipy.linalg.cython_blas cimport dgemm
from scipy.linalg.cython_lapack cimport dsyevd

from blas cimport add_outer, dot, times, transposed_times

cdef double DEPENDENT = 1e-10  # a unit normal with less than this outside the held ones is one of them
cdef double BALL_SLACK = 1.01  # the radius is a guess, so it need not be met more exactly
cdef int SECULAR_STEPS = 30  # Newton's method needs about five


cdef double diagonal_ball_step(
    int n, const double* slopes, const double* curvatures, double radius, double* step
) noexcept nogil:
    """Returns the multiplier of the ball. The curvatures are in ascending order."""
    cdef double damping = 0, length, derivative, margin
    cdef int i, _
    if n == 0:
        return 0
    if curvatures[0] <= 0:
        margin = 1e-12 * (max(-curvatures[0], curvatures[n - 1]) + sqrt(dot(n, slopes, slopes)) / radius)
        damping = -curvatures[0] + max(fabs(slopes[0]) / radius, margin, 1e-300)
    for _ in range(SECULAR_STEPS):
        derivative = 0
        for i in range(n):
            step[i] = -slopes[i] / (curvatures[i] + damping)
            derivative += step[i] * step[i] / (curvatures[i] + damping)
        length = sqrt(dot(n, step, step))
        if not length > BALL_SLACK * radius:
            break
        damping += (length / radius - 1) * length * length / derivative
    return damping


cdef class ActiveSet:
    """The first `count` rows of `basis` span the held normals, in order; the others span the free face."""

    cdef int n, count
    cdef double damping
    cdef const double[::1] slope, lower, upper
    cdef const double[:, ::1] hessian, normals
    cdef double[:, ::1] basis, directions, reduced
    cdef double[::1] z, move, curvatures, slopes, first, second, work
    cdef int[::1] held, sides, integer_work

    def __init__(self, slope, hessian, normals, lower, upper):
        self.slope, self.hessian, self.normals, self.lower, self.upper = slope, hessian, normals, lower, upper
        n = self.n = len(slope)
        self.basis, self.directions, self.reduced = np.zeros((3, n, n))
        self.z, self.move, self.curvatures, self.slopes, self.first, self.second = np.zeros((6, n))
        self.held, self.sides = np.zeros(n, np.intc), np.zeros(len(normals), np.intc)
        self.work, self.integer_work = np.empty(1 + 6 * n + 2 * n * n), np.empty(3 + 5 * n, np.intc)
        self.release_all()

    cdef void release_all(self) noexcept nogil:
        cdef int i
        self.count = 0
        self.basis[:, :] = 0
        for i in range(self.n):
            self.basis[i, i] = 1

    cdef void hold(self, int row, int side) noexcept nogil:
        """Reflects the face so that its first vector is the new normal's part in it."""
        cdef int n = self.n, free = n - self.count
        cdef double* mirror = &self.first[0]
        cdef double length
        if free == 0:
            return
        times(free, n, &self.basis[self.count, 0], &self.normals[row, 0], mirror)
        length = sqrt(dot(free, mirror, mirror))
        if not length > DEPENDENT:
            return
        mirror[0] += length if mirror[0] > 0 else -length
        transposed_times(free, n, &self.basis[self.count, 0], mirror, &self.second[0])
        add_outer(free, n, &self.basis[self.count, 0], -2 / dot(free, mirror, mirror), mirror, &self.second[0])
        self.held[self.count], self.sides[row] = row, side
        self.count += 1

    cdef int aim(self, double radius) noexcept nogil:
        """Sets `move` to lead from z to the minimum on its face. Returns LAPACK's error code."""
        cdef int n = self.n, free = n - self.count, size = self.work.shape[0], info = 0, i
        cdef int integer_size = self.integer_work.shape[0]
        cdef double one = 1, zero = 0, left
        cdef double* anchor = &self.first[0]
        cdef double* vector = &self.second[0]
        cdef double* reduced = &self.reduced[0, 0]
        cdef double* directions = &self.directions[0, 0]
        cdef double* face
        self.move[:] = 0
        self.damping = 0
        if free == 0:
            return 0
        face = &self.basis[self.count, 0]
        dgemm("N", "N", &n, &free, &n, &one, <double*>&self.hessian[0, 0], &n, face, &n, &zero, directions, &n)
        dgemm("T", "N", &free, &free, &n, &one, face, &n, directions, &n, &zero, reduced, &free)
        dsyevd(
            "V", "L", &free, reduced, &free, &self.curvatures[0], &self.work[0], &size,
            &self.integer_work[0], &integer_size, &info,
        )
        dgemm("N", "N", &n, &free, &free, &one, face, &n, reduced, &free, &zero, directions, &n)

        times(free, n, face, &self.z[0], vector)
        transposed_times(free, n, face, vector, anchor)
        for i in range(n):
            anchor[i] = self.z[i] - anchor[i]
        times(n, n, &self.hessian[0, 0], anchor, vector)
        for i in range(n):
            vector[i] += self.slope[i]
        times(free, n, directions, vector, &self.slopes[0])
        left = sqrt(max(radius * radius - dot(n, anchor, anchor), 1e-30 * radius * radius))
        self.damping = diagonal_ball_step(free, &self.slopes[0], &self.curvatures[0], left, vector)
        transposed_times(free, n, directions, vector, &self.move[0])
        for i in range(n):
            self.move[i] += anchor[i] - self.z[i]
        return info

    cdef bint advance(self) noexcept nogil:
        """Makes the move, as far as the first limit in its way. Returns whether there was one."""
        cdef int n = self.n, blocking = -1, side = 0, row, i
        cdef double share = 1, speed, room, length = sqrt(dot(n, &self.move[0], &self.move[0]))
        for row in range(self.normals.shape[0]):
            speed = dot(n, &self.normals[row, 0], &self.move[0])
            if self.sides[row] or not fabs(speed) > DEPENDENT * length:
                continue
            room = self.upper[row] if speed > 0 else self.lower[row]
            room = (room - dot(n, &self.normals[row, 0], &self.z[0])) / speed
            if room < share:
                share, blocking, side = room, row, 1 if speed > 0 else -1
        for i in range(n):
            self.z[i] += max(share, 0) * self.move[i]
        if blocking >= 0:
            self.hold(blocking, side)
        return blocking >= 0

    cdef bint release(self) noexcept nogil:
        """Lets go of the limit that pulls hardest, if any pulls."""
        cdef int n = self.n, count = self.count, worst = -1, i, j, row, side
        cdef double* rest = &self.first[0]
        cdef double multiplier, pull = 0
        times(n, n, &self.hessian[0, 0], &self.z[0], rest)
        for i in range(n):
            rest[i] += self.slope[i] + self.damping * self.z[i]
        for j in range(count - 1, -1, -1):
            row = self.held[j]
            multiplier = dot(n, &self.basis[j, 0], rest) / dot(n, &self.basis[j, 0], &self.normals[row, 0])
            for i in range(n):
                rest[i] -= multiplier * self.normals[row, i]
            if self.sides[row] * multiplier > pull:
                pull, worst = self.sides[row] * multiplier, j
        if worst < 0:
            return False
        self.release_all()
        for j in range(count):
            row = self.held[j]
            side, self.sides[row] = self.sides[row], 0
            if j != worst:
                self.hold(row, side)
        return True

    cdef int solve(self, double radius) noexcept nogil:
        cdef int row, releases = 0, _
        cdef double push
        for row in range(self.normals.shape[0]):
            push = -dot(self.n, &self.normals[row, 0], &self.slope[0])
            if (push > 0 and self.upper[row] <= 0) or (push < 0 and self.lower[row] >= 0):
                self.hold(row, 1 if push > 0 else -1)
        # Negative curvature can make the sets cycle. Every iterate is feasible, so any of them will do.
        for _ in range(3 * self.n + 2):
            if self.aim(radius):
                return 1
            if not self.advance():
                releases += 1
                if releases > self.n or not self.release():
                    return 0
        return self.aim(radius)


def ball_step(slope, hessian, normals, lower, upper, double radius):
    """Minimizes slope·z + z'Hz/2 where |z| <= radius and lower <= normals z <= upper, which z = 0 meets.

    The normals have unit length. Returns z; the eigenvectors (as rows) and eigenvalues of H on the face of
    the limits that hold z; the slope along those vectors; and the multiplier of the ball.
    """
    cdef ActiveSet active = ActiveSet(slope, hessian, normals, lower, upper)
    cdef int failed
    with nogil:
        failed = active.solve(radius)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues of the model did not converge")
    free = active.n - active.count
    return (
        np.array(active.z),
        np.asarray(active.directions)[:free],
        np.asarray(active.curvatures)[:free],
        np.asarray(active.slopes)[:free],
        active.damping,
    )

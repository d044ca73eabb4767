"""The minimum of a quadratic in a ball, between linear limits, by a primal active-set method."""

import numpy as np

from cpython.mem cimport PyMem_Calloc, PyMem_Free, PyMem_Malloc
from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memset
from scipy.linalg.cython_lapack cimport dsyevd

from blas cimport add_outer, dot, times, transposed_times
from model_arrays cimport doubles, multiply

cdef double DEPENDENT = 1e-10  # a unit normal with less than this outside the held ones is one of them
cdef double BALL_SLACK = 1.01  # the radius is a guess, so it need not be met more exactly
cdef int SECULAR_STEPS = 30  # Newton's method needs about five


cdef double diagonal_ball_step(
    int n, const double* gradients, const double* curvatures, double radius, double* step
) noexcept nogil:
    """Returns the multiplier of the ball. The curvatures are in ascending order."""
    cdef double damping = 0, margin = 0, length, derivative
    cdef int i, _
    if n == 0:
        return 0
    if curvatures[0] <= 0:
        length = sqrt(dot(n, gradients, gradients))
        margin = 1e-12 * (max(-curvatures[0], curvatures[n - 1]) + length / radius)
        damping = -curvatures[0] + max(fabs(gradients[0]) / radius, margin, 1e-300)
    for _ in range(SECULAR_STEPS):
        derivative = 0
        for i in range(n):
            step[i] = -gradients[i] / (curvatures[i] + damping)
            derivative += step[i] * step[i] / (curvatures[i] + damping)
        length = sqrt(dot(n, step, step))
        if not length > BALL_SLACK * radius:
            break
        damping += (length / radius - 1) * length * length / derivative
    if curvatures[0] < -margin and length < radius:
        # In the hard case the gradient has no part along the lowest curvature, which takes the room left.
        step[0] = copysign(sqrt(step[0] * step[0] + radius * radius - length * length), step[0])
    return damping


cdef class ActiveSet:
    """The first `count` rows of `basis` span the held normals, in order; the others span the free face."""

    cdef int n, limits, count, work_size, integer_work_size
    cdef double damping
    cdef const double* gradient
    cdef const double* hessian
    cdef const double* normals
    cdef const double* lower
    cdef const double* upper
    cdef double* s
    cdef double* directions
    cdef double* curvatures
    cdef double* gradients
    cdef double* basis
    cdef double* reduced
    cdef double* move
    cdef double* first
    cdef double* second
    cdef double* work
    cdef int* held
    cdef int* sides
    cdef int* integer_work

    cdef int allocate(self, int n, int limits) except -1:
        self.n, self.limits = n, limits
        self.work_size, self.integer_work_size = 1 + 6 * n + 2 * n * n, 3 + 5 * n
        self.basis = <double*>PyMem_Malloc((2 * n * n + 3 * n + self.work_size) * sizeof(double))
        self.held = <int*>PyMem_Calloc(n + limits + self.integer_work_size, sizeof(int))
        if self.basis == NULL or self.held == NULL:
            raise MemoryError
        self.reduced, self.move = self.basis + n * n, self.basis + 2 * n * n
        self.first, self.second, self.work = self.move + n, self.move + 2 * n, self.move + 3 * n
        self.sides, self.integer_work = self.held + n, self.held + n + limits
        return 0

    def __dealloc__(self):
        PyMem_Free(self.basis)
        PyMem_Free(self.held)

    cdef void release_all(self) noexcept nogil:
        cdef int i
        self.count = 0
        memset(self.basis, 0, self.n * self.n * sizeof(double))
        for i in range(self.n):
            self.basis[i * self.n + i] = 1

    cdef void hold(self, int row, int side) noexcept nogil:
        """Reflects the face so that its first vector is the new normal's part in it."""
        cdef int n = self.n, free = n - self.count
        cdef double* mirror = self.first
        cdef double length
        if free == 0:
            return
        times(free, n, &self.basis[self.count * n], &self.normals[row * n], mirror)
        length = sqrt(dot(free, mirror, mirror))
        if not length > DEPENDENT:
            return
        mirror[0] += length if mirror[0] > 0 else -length
        transposed_times(free, n, &self.basis[self.count * n], mirror, self.second)
        add_outer(free, n, &self.basis[self.count * n], -2 / dot(free, mirror, mirror), mirror, self.second)
        self.held[self.count], self.sides[row] = row, side
        self.count += 1

    cdef int aim(self, double radius) noexcept nogil:
        """Sets `move` to lead from s to the minimum on its face. Returns LAPACK's error code."""
        cdef int n = self.n, free = n - self.count, info = 0, i
        cdef double left
        cdef double* anchor = self.first
        cdef double* vector = self.second
        cdef double* reduced = self.reduced
        cdef double* directions = self.directions
        cdef double* face
        memset(self.move, 0, n * sizeof(double))
        self.damping = 0
        if free == 0:
            return 0
        face = &self.basis[self.count * n]
        multiply("NN", free, n, n, face, self.hessian, directions)
        multiply("NT", free, n, free, directions, face, reduced)
        dsyevd(
            "V", "L", &free, reduced, &free, self.curvatures, self.work, &self.work_size,
            self.integer_work, &self.integer_work_size, &info,
        )
        multiply("NN", free, free, n, reduced, face, directions)

        times(free, n, face, self.s, vector)
        transposed_times(free, n, face, vector, anchor)
        for i in range(n):
            anchor[i] = self.s[i] - anchor[i]
        times(n, n, self.hessian, anchor, vector)
        for i in range(n):
            vector[i] += self.gradient[i]
        times(free, n, directions, vector, self.gradients)
        left = sqrt(max(radius * radius - dot(n, anchor, anchor), 1e-30 * radius * radius))
        self.damping = diagonal_ball_step(free, self.gradients, self.curvatures, left, vector)
        transposed_times(free, n, directions, vector, self.move)
        for i in range(n):
            self.move[i] += anchor[i] - self.s[i]
        return info

    cdef bint advance(self) noexcept nogil:
        """Makes the move, as far as the first limit in its way. Returns whether there was one."""
        cdef int n = self.n, blocking = -1, side = 0, row, i
        cdef double share = 1, speed, room, length = sqrt(dot(n, self.move, self.move))
        for row in range(self.limits):
            speed = dot(n, &self.normals[row * n], self.move)
            if self.sides[row] or not fabs(speed) > DEPENDENT * length:
                continue
            room = self.upper[row] if speed > 0 else self.lower[row]
            room = (room - dot(n, &self.normals[row * n], self.s)) / speed
            if room < share:
                share, blocking, side = room, row, 1 if speed > 0 else -1
        for i in range(n):
            self.s[i] += max(share, 0) * self.move[i]
        if blocking >= 0:
            self.hold(blocking, side)
        return blocking >= 0

    cdef bint release(self) noexcept nogil:
        """Lets go of the limit that pulls hardest, if any pulls."""
        cdef int n = self.n, count = self.count, worst = -1, i, j, row, side
        cdef double* rest = self.first
        cdef double multiplier, pull = 0
        times(n, n, self.hessian, self.s, rest)
        for i in range(n):
            rest[i] += self.gradient[i] + self.damping * self.s[i]
        for j in range(count - 1, -1, -1):
            row = self.held[j]
            multiplier = dot(n, &self.basis[j * n], rest) / dot(n, &self.basis[j * n], &self.normals[row * n])
            for i in range(n):
                rest[i] -= multiplier * self.normals[row * n + i]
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
        self.release_all()
        for row in range(self.limits):
            push = -dot(self.n, &self.normals[row * self.n], self.gradient)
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


def ball_step(gradient, hessian, normals, lower, upper, double radius):
    """Minimizes gradient·s + s'Hz/2 where |s| <= radius and lower <= normals s <= upper, which s = 0 meets.

    The normals have unit length. Returns s; the eigenvectors (as rows) and eigenvalues of H on the face of
    the limits that hold s; the gradient along those vectors; and the multiplier of the ball.
    """
    cdef int n = len(gradient), limits = len(normals), failed
    cdef ActiveSet active = ActiveSet()
    active.allocate(n, limits)
    s, directions, curvatures, gradients = np.zeros(n), np.empty((n, n)), np.empty(n), np.empty(n)
    active.gradient, active.hessian = doubles(gradient, n), doubles(hessian, n * n)
    active.normals = doubles(normals, limits * n)
    active.lower, active.upper = doubles(lower, limits), doubles(upper, limits)
    active.s, active.directions = doubles(s, n), doubles(directions, n * n)
    active.curvatures, active.gradients = doubles(curvatures, n), doubles(gradients, n)
    with nogil:
        failed = active.solve(radius)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues of the model did not converge")
    free = n - active.count
    return s, directions[:free], curvatures[:free], gradients[:free], active.damping


def quadratic_change(gradient, hessian, s):
    """gradient·s + s'Hz/2"""
    cdef Py_ssize_t n = len(gradient), i
    cdef const double* g = doubles(gradient, n)
    cdef const double* h = doubles(hessian, n * n)
    cdef const double* x = doubles(s, n)
    cdef double change = 0
    for i in range(n):
        change += x[i] * (g[i] + dot(n, &h[i * n], x) / 2)
    return change

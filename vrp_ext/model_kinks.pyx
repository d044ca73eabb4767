"""The minimum of a convex quadratic plus maxima of linear functions, by a primal-dual interior-point method.

Each maximum is a variable t that lies above its rows. The Newton system eliminates these variables, so an
iteration takes one pass over the rows and one Cholesky factorization of order n. The predictor and
corrector are Mehrotra's.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dpotrf, dpotrs

from blas cimport dot, times, transposed_times
from model_arrays cimport doubles, largest_size

cdef int MAX_ITERATIONS = 60  # About twelve are usual.
cdef double TO_BOUNDARY = 0.995  # A move goes this share of the way to where a slack or multiplier vanishes.
cdef double RELATIVE_GAP = 1e-9  # The duality gap must fall to this share of the reduction,
cdef double LEAST_GAP = 1e-17  # or to this, below which data of order 1 say nothing more.
cdef double MAX_RESIDUAL = 1e-7  # Rounding leaves less than this in the optimality conditions.
# On the curved ball the gap can close before the residual does, and pin the iterate to the wrong place. So
# the gap stays above this share of the residual.
cdef double LAGGING_GAP = 0.1
cdef double REGULARIZATION = 1e-15  # This share of the diagonal covers the rounding in the Newton matrix.


cdef class InteriorPoint:
    """Row i says a·s + c <= t. The last row is the ball, and rows from `first_limit` on have no t."""

    cdef object memory
    cdef int n, rows, groups, first_limit, hinges
    cdef double radius
    cdef const double* gradient
    cdef const double* hessian
    cdef const double* constants
    cdef const Py_ssize_t* starts
    cdef double* normals
    cdef double* centred  # The rows of each group less their weighted mean, and then the hinges' means.
    cdef double* scaled
    cdef double* matrix
    cdef double* means
    cdef double* s
    cdef double* s_move
    cdef double* s_residual
    cdef double* t
    cdef double* t_move
    cdef double* t_residual
    cdef double* t_curvature
    cdef double* slack
    cdef double* slack_move
    cdef double* row_residual
    cdef double* multiplier
    cdef double* multiplier_move
    cdef double* aim

    cdef int allocate(self, int n, int rows, int groups) except -1:
        self.n, self.rows, self.groups = n, rows, groups
        cdef Py_ssize_t table = <Py_ssize_t>rows * n, means = <Py_ssize_t>groups * n
        self.memory = np.zeros(3 * table + 2 * means + n * n + 3 * n + 4 * groups + 6 * rows)
        self.normals = doubles(self.memory, len(self.memory))
        self.centred, self.scaled = self.normals + table, self.normals + 2 * table
        self.means = self.scaled + table + means
        self.matrix = self.means + means
        self.s = self.matrix + n * n
        self.s_move, self.s_residual, self.t = self.s + n, self.s + 2 * n, self.s + 3 * n
        self.t_move, self.t_residual = self.t + groups, self.t + 2 * groups
        self.t_curvature, self.slack = self.t + 3 * groups, self.t + 4 * groups
        self.slack_move, self.row_residual = self.slack + rows, self.slack + 2 * rows
        self.multiplier, self.multiplier_move = self.slack + 3 * rows, self.slack + 4 * rows
        self.aim = self.slack + 5 * rows
        return 0

    cdef void start(self) noexcept nogil:
        """Each t lies about as far above its rows as they vary, and its multipliers have the right sum."""
        cdef int n = self.n, group, i
        cdef double spread, top, size = sqrt(dot(n, self.gradient, self.gradient))
        for group in range(self.groups):
            spread, top = 0, self.constants[self.starts[group]]
            for i in range(self.starts[group], self.starts[group + 1]):
                spread = max(spread, self.radius * sqrt(dot(n, &self.normals[i * n], &self.normals[i * n])))
                top = max(top, self.constants[i])
            self.t[group] = (max(top, 0) if group < self.hinges else top) + spread + LEAST_GAP
            for i in range(self.starts[group], self.starts[group + 1]):
                self.slack[i] = self.t[group] - self.constants[i]
                self.multiplier[i] = 1.0 / (self.starts[group + 1] - self.starts[group])
            if group < self.hinges:
                self.multiplier[self.starts[group]] = 2 * self.t[group]
            size = max(size, spread * self.multiplier[self.starts[group]] / self.radius)
        size = max(size, 1)
        for i in range(self.first_limit, self.rows - 1):
            self.slack[i], self.multiplier[i] = self.radius - self.constants[i], size
        i = self.rows - 1
        self.slack[i], self.multiplier[i] = self.radius * self.radius / 2, size / self.radius

    cdef double set_residuals(self) noexcept nogil:
        """Returns the objective at s."""
        cdef int n = self.n, ball = self.rows - 1, group, i
        cdef double objective, top
        memcpy(&self.normals[ball * n], self.s, n * sizeof(double))
        times(n, n, self.hessian, self.s, self.s_move)
        objective = dot(n, self.gradient, self.s) + dot(n, self.s_move, self.s) / 2
        transposed_times(self.rows, n, self.normals, self.multiplier, self.s_residual)
        for i in range(n):
            self.s_residual[i] += self.gradient[i] + self.s_move[i]
        times(self.rows, n, self.normals, self.s, self.row_residual)
        for i in range(ball):
            self.row_residual[i] += self.constants[i]
        self.row_residual[ball] = (self.row_residual[ball] - self.radius * self.radius) / 2
        for group in range(self.groups):
            top = self.row_residual[self.starts[group]]
            self.t_residual[group] = 2 * self.t[group] if group < self.hinges else 1
            for i in range(self.starts[group], self.starts[group + 1]):
                top = max(top, self.row_residual[i])
                self.row_residual[i] -= self.t[group]
                self.t_residual[group] -= self.multiplier[i]
            objective += max(top, 0) * max(top, 0) if group < self.hinges else top
        for i in range(self.rows):
            self.row_residual[i] += self.slack[i]
        return objective

    cdef int factorize(self) noexcept nogil:
        """Rows are centred in their groups first, or their huge weights would cancel only to rounding."""
        cdef int n = self.n, count = self.rows + self.hinges, group, info, i, j
        cdef double weight, one = 1
        cdef double* mean
        memcpy(self.centred, self.normals, self.rows * n * sizeof(double))
        for group in range(self.groups):
            mean = &self.means[group * n]
            memset(mean, 0, n * sizeof(double))
            self.t_curvature[group] = 2 if group < self.hinges else 0
            for i in range(self.starts[group], self.starts[group + 1]):
                self.t_curvature[group] += self.multiplier[i] / self.slack[i]
            for i in range(self.starts[group], self.starts[group + 1]):
                weight = self.multiplier[i] / self.slack[i] / self.t_curvature[group]
                for j in range(n):
                    mean[j] += weight * self.normals[i * n + j]
            for i in range(self.starts[group], self.starts[group + 1]):
                for j in range(n):
                    self.centred[i * n + j] -= mean[j]
        for i in range(self.rows):
            weight = sqrt(self.multiplier[i] / self.slack[i])
            for j in range(n):
                self.scaled[i * n + j] = weight * self.centred[i * n + j]
        for j in range(self.hinges * n):
            self.scaled[self.rows * n + j] = sqrt(2.0) * self.means[j]
        memcpy(self.matrix, self.hessian, n * n * sizeof(double))
        dsyrk("L", "N", &n, &count, &one, self.scaled, &n, &one, self.matrix, &n)
        for j in range(n):
            self.matrix[j * n + j] *= 1 + n * REGULARIZATION
            self.matrix[j * n + j] += self.multiplier[self.rows - 1] + REGULARIZATION
        dpotrf("L", &n, self.matrix, &n, &info)
        return info

    cdef double find_move(self) noexcept nogil:
        """Toward the products of slack and multiplier in `aim`. Returns the share that keeps all positive."""
        cdef int n = self.n, one = 1, info, group, i, j
        cdef double longest = 1 / TO_BOUNDARY
        cdef double* push = self.multiplier_move
        for i in range(self.rows):
            push[i] = self.aim[i] + self.multiplier[i] * (self.row_residual[i] - self.slack[i])
            push[i] /= self.slack[i]
        transposed_times(self.rows, n, self.centred, push, self.s_move)
        for group in range(self.groups):
            self.t_move[group] = -self.t_residual[group]
            for i in range(self.starts[group], self.starts[group + 1]):
                self.t_move[group] += push[i]
            self.t_move[group] /= self.t_curvature[group]
            for j in range(n):
                self.s_move[j] += self.t_residual[group] * self.means[group * n + j]
        for j in range(n):
            self.s_move[j] = -self.s_move[j] - self.s_residual[j]
        dpotrs("L", &n, &one, self.matrix, &n, self.s_move, &n, &info)
        times(self.rows, n, self.centred, self.s_move, self.slack_move)
        for group in range(self.groups):
            for i in range(self.starts[group], self.starts[group + 1]):
                self.slack_move[i] -= self.t_move[group]
            self.t_move[group] += dot(n, &self.means[group * n], self.s_move)
        for i in range(self.rows):
            self.multiplier_move[i] += self.multiplier[i] / self.slack[i] * self.slack_move[i]
            self.slack_move[i] = -self.slack_move[i] - self.row_residual[i]
            if self.slack[i] + longest * self.slack_move[i] < 0:
                longest = -self.slack[i] / self.slack_move[i]
            if self.multiplier[i] + longest * self.multiplier_move[i] < 0:
                longest = -self.multiplier[i] / self.multiplier_move[i]
        return TO_BOUNDARY * longest

    cdef void solve(self) noexcept nogil:
        """Stops at the last good iterate if the factorization breaks down, as it may very near the end."""
        cdef int n = self.n, rows = self.rows, ball = rows - 1, iteration, i
        cdef double first = 0, objective, gap, later_gap, share, centring, residual
        self.start()
        for iteration in range(MAX_ITERATIONS):
            objective = self.set_residuals()
            first = first if iteration else objective
            gap = dot(rows, self.slack, self.multiplier)
            residual = largest_size(n, self.s_residual) + abs(self.row_residual[ball]) * self.multiplier[ball]
            if gap < max(RELATIVE_GAP * (first - objective), LEAST_GAP) and residual < MAX_RESIDUAL:
                return
            if self.factorize():
                return
            memset(self.aim, 0, rows * sizeof(double))
            share, later_gap = self.find_move(), 0
            for i in range(rows):
                later_gap += (self.slack[i] + share * self.slack_move[i]) * (
                    self.multiplier[i] + share * self.multiplier_move[i]
                )
            centring = (later_gap / gap) ** 2 * later_gap / rows
            if residual > MAX_RESIDUAL:
                centring = max(centring, min(gap, LAGGING_GAP * residual) / rows / 2)
            for i in range(rows):
                self.aim[i] = centring - share * self.slack_move[i] * self.multiplier_move[i]
            # The ball is curved, so a move uses up more of its slack than its normal says.
            self.row_residual[ball] += share * share * dot(n, self.s_move, self.s_move) / 2
            share = self.find_move()
            if not largest_size(n, self.s_move) < 1e100:
                return
            for i in range(n):
                self.s[i] += share * self.s_move[i]
            for i in range(self.groups):
                self.t[i] += share * self.t_move[i]
            for i in range(rows):
                self.slack[i] += share * self.slack_move[i]
                self.multiplier[i] += share * self.multiplier_move[i]


def kinked_step(gradient, hessian, normals, constants, Py_ssize_t[::1] starts, int hinges, double radius):
    """Minimizes gradient·s + s'Hs/2 plus the largest of normals s + constants in each group, in the ball.

    Group g has the rows from starts[g] to starts[g + 1]. Each of the first `hinges` groups has one row, and
    counts as the square of its positive part. The rows after the last group must not be positive, and are not
    at s = 0. H is positive semidefinite, and the objective varies by about 1.

    Returns s, the rows' multipliers, and the multiplier of the ball.
    """
    cdef int n = len(gradient), rows = len(constants), groups = len(starts) - 1
    if groups < hinges or starts[0] != 0 or starts[groups] > rows:
        raise ValueError("the groups do not fit the rows")
    cdef InteriorPoint method = InteriorPoint()
    method.allocate(n, rows + 1, groups)
    method.gradient, method.hessian = doubles(gradient, n), doubles(hessian, n * n)
    method.constants, method.starts = doubles(constants, rows), &starts[0]
    method.first_limit, method.hinges, method.radius = starts[groups], hinges, radius
    memcpy(method.normals, doubles(normals, <Py_ssize_t>rows * n), rows * n * sizeof(double))
    with nogil:
        method.solve()
    s, multipliers = np.empty(n), np.empty(rows)
    memcpy(doubles(s, n), method.s, n * sizeof(double))
    memcpy(doubles(multipliers, rows), method.multiplier, rows * sizeof(double))
    return s, multipliers, method.multiplier[rows]

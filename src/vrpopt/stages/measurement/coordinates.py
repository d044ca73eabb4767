"""The directions in which one point is free to move, and how far."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from vrpopt.core.events import Measured
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.problem.definition import Problem
from vrpopt.problem.space import Space
from vrpopt.stages.measurement.differences import in_steps

# In steps. A search that has converged onto a bound is no farther from it than this.
_AT_BOUND = 1e-6

# A measurement speaks for points up to this many of its own steps away, which takes in those it asked.
RADIUS = 3.0


def at_bound(space: Space, x: Array) -> NDArray[np.bool_]:
    """Which variables sit on a bound, leaving out those that are fixed, and choices."""
    z, marked = space.scaled(x), np.zeros(space.n, dtype=bool)
    marked[space.free] = (z <= space.z_lower + _AT_BOUND) | (z >= space.z_upper - _AT_BOUND)
    marked[list(space.catalogues)] = False
    return marked


@saved
class LocalCoordinates:
    """Coordinates around `x` that are linear in the user's units, with a step as their unit.

    They span what can move both ways. So fixed and stepped variables and those at a bound are held, and
    active linear constraints stay as they are.
    """

    def __init__(self, problem: Problem, x: Array) -> None:
        space = self._space = problem.space
        self.x, self._rows = x, problem.constraints.linear
        self._among_free = ~at_bound(space, x)[space.free]
        self._among_free[list(space.grids)] = False
        self.movable = space.free[self._among_free]
        self._slopes = space.slopes(x)[self._among_free]
        self._active = problem.constraints.active_linear(x)
        self._plane: Array | None = None  # orthonormal columns; None stands for the identity
        if self._rows is not None and self._active and len(self.movable):
            normals = self._rows.matrix[self._active][:, self.movable] * self._slopes
            lengths = np.linalg.norm(normals, axis=1, keepdims=True)
            self._plane = null_space(normals / np.where(lengths > 0, lengths, 1))
        self.dimension = len(self.movable) if self._plane is None else self._plane.shape[1]

    def restrict(self, matrix: Array) -> Array:
        """A method's matrix in these coordinates."""
        if not self._among_free.all():
            matrix = matrix[np.ix_(self._among_free, self._among_free)]
        return matrix if self._plane is None else self._plane.T @ matrix @ self._plane

    def restrict_rows(self, rows: Array) -> Array:
        """The same for a matrix with a row for each of a method's variables."""
        return rows[self._among_free] if self._plane is None else self._plane.T @ rows[self._among_free]

    def moves(self, offsets: Array) -> Array:
        """The change of all variables for an offset, or for each row of `offsets`."""
        moves = np.zeros((*offsets.shape[:-1], len(self.x)))
        moves[..., self.movable] = self._slopes * (
            offsets if self._plane is None else offsets @ self._plane.T
        )
        return moves

    def offsets(self, moves: Array) -> Array:
        """The inverse of `moves`."""
        offsets = moves[..., self.movable] / self._slopes
        return offsets if self._plane is None else offsets @ self._plane

    def point(self, offset: Array) -> Array:
        return np.clip(self.x + self.moves(offset), self._space.lower, self._space.upper)

    def reach(self, offsets: Array) -> Array:
        """How many times each row can be added or taken away within the bounds and linear constraints."""
        normals, gaps = self._edges
        with np.errstate(divide="ignore"):
            return 1 / (np.abs(self.moves(offsets) @ normals.T) / gaps).max(axis=-1)

    def reach_ahead(self, offsets: Array) -> Array:
        """How many times each row can be added within the bounds and linear constraints."""
        space, moves = self._space, self.moves(offsets)
        below, above = self.x - space.lower, space.upper - self.x
        logs = space.free[list(space.logs)]
        below[logs] = np.minimum(below[logs], self.x[logs] / 2)
        if self._rows is not None:
            rows = np.delete(np.arange(len(self._rows.matrix)), self._active)
            sums, moves = (
                self._rows.matrix[rows] @ self.x,
                np.hstack([moves, moves @ self._rows.matrix[rows].T]),
            )
            below, above = (
                np.r_[below, sums - self._rows.lower[rows]],
                np.r_[above, self._rows.upper[rows] - sums],
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(moves == 0, np.inf, np.where(moves > 0, above, -below) / moves).min(axis=-1)

    def is_near(self, x: Array, steps: Array, radius: float) -> bool:
        """Whether `x` lies within `radius` of `steps`, with what is held here still in its place."""
        if np.linalg.norm(in_steps(self.offsets(x - self.x), steps)) > radius:
            return False
        return self.holds_the_rest(x)

    def holds_the_rest(self, x: Array) -> bool:
        """Whether `x` differs from the centre only in these coordinates."""
        space = self._space
        aside = (x - self.x - self.moves(self.offsets(x - self.x)))[space.free] / space.slopes(self.x)
        return bool(np.abs(aside).max(initial=0) <= 2 * _AT_BOUND)

    def hessian_for_user(self, hessian: Array) -> Array:
        """NaN where a variable is held."""
        return self._spread(hessian, 1 / self._slopes, np.nan)

    def inverse_for_user(self, inverse: Array) -> Array:
        """Zero where a variable is held."""
        return self._spread(inverse, self._slopes, 0.0)

    def _spread(self, matrix: Array, units: Array, held: float) -> Array:
        if self._plane is not None:
            matrix = self._plane @ matrix @ self._plane.T
        matrix = (matrix + matrix.T) * np.outer(units, units / 2)
        if len(self.movable) == len(self.x):
            return matrix
        spread = np.full((len(self.x), len(self.x)), held)
        spread[np.ix_(self.movable, self.movable)] = matrix
        return spread

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        space, x = self._space, self.x
        gaps = np.minimum(x - space.lower, space.upper - x)
        logs = space.free[list(space.logs)]
        gaps[logs] = np.minimum(gaps[logs], x[logs] / 2)  # their lower bound may be absent, yet zero is one
        normals, gaps = np.eye(len(x))[self.movable], gaps[self.movable]
        if self._rows is None:
            return normals, gaps
        sums = self._rows.matrix @ x
        slack = np.minimum(sums - self._rows.lower, self._rows.upper - sums)
        slack[self._active] = np.inf
        return np.vstack([normals, self._rows.matrix]), np.concatenate([gaps, slack])


def covers(problem: Problem, measured: Measured, x: Array) -> bool:
    """Whether a measurement was made near enough to `x`."""
    local = LocalCoordinates(problem, np.array(measured.x))
    if not measured.steps:
        return bool((x == local.x).all())
    return local.is_near(x, local.offsets(np.array(measured.steps)), measured.radius)

"""Where a posterior lives: the variables that can vary, and their limits."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr

from vrpopt.core.events import StoppingCriteria
from vrpopt.core.protocol import Array
from vrpopt.problem.definition import Problem
from vrpopt.problem.variable import RELATIVE_STEP

# Without a bound or a prior, a posterior need not exist. So it is cut so many steps or decades from the fit.
_REACH_STEPS, _REACH_DECADES = 100.0, 6.0
_DEPENDENT = 1e-10  # A linear equality adds nothing if so small a share of it is new.


class Region:
    """Its coordinates are those variables that no others determine, in steps from `origin`.

    Stepped variables are held at their values there. Arrays have a row for each point.
    """

    def __init__(self, problem: Problem, origin: Array) -> None:
        self._problem, self._origin = problem, origin
        space = self._space = problem.space
        self._z, self._logs = space.scaled(origin), list(space.logs)
        self._moving = np.setdiff1d(np.arange(len(space.free)), list(space.grids))
        self._own, self._basis = self._moving, np.eye(len(space.free))[self._moving]
        if (rows := problem.constraints.scaled_rows(space)) is not None:
            self._eliminate(rows.matrix[rows.lower == rows.upper])

        reach = _REACH_STEPS * np.maximum(1, RELATIVE_STEP * abs(self._z))
        reach[self._logs] = _REACH_DECADES * math.log(10) / space.scale[self._logs]
        self.sizes = reach[self._own] / math.sqrt(_REACH_STEPS)  # A first guess goes no further than these.
        self._reach = np.where(np.isfinite(space.z_upper - space.z_lower), np.inf, reach)
        if problem.prior:
            self._reach[np.searchsorted(space.free, problem.prior.indices)] = np.inf
        self._lower = np.where(np.isfinite(space.z_lower), space.z_lower - self._z, -self._reach)
        self._upper = np.where(np.isfinite(space.z_upper), space.z_upper - self._z, self._reach)
        self.zeros = np.where(np.isin(self._own, self._logs), np.nan, -self._z[self._own])
        self.lower, self.upper = self._lower[self._own], self._upper[self._own]

    def _eliminate(self, equalities: Array) -> None:
        matrix = equalities[:, self._moving]
        if not len(matrix := matrix[matrix.any(axis=1)]):
            return
        matrix = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
        triangle, order = qr(matrix, mode="r", pivoting=True)
        rank = int((abs(triangle.diagonal()) > _DEPENDENT).sum())
        tied, own = order[:rank], np.sort(order[rank:])
        self._own, self._basis = self._moving[own], self._basis[own]
        self._basis[:, self._moving[tied]] = -np.linalg.lstsq(matrix[:, tied], matrix[:, own])[0].T

    @property
    def dimension(self) -> int:
        return len(self._own)

    def points(self, coordinates: Array) -> Array:
        """In the user's units."""
        space, x = self._space, np.tile(self._origin, (len(coordinates), 1))
        free = (self._z + coordinates @ self._basis) * space.scale
        with np.errstate(over="ignore"):
            free[:, self._logs] = np.exp(free[:, self._logs])
        x[:, space.free[self._moving]] = free[:, self._moving]
        return np.clip(x, space.lower, space.upper)

    def coordinates(self, x: Array) -> Array:
        """NaN for a point that lies off the region's plane."""
        space, constraints = self._space, self._problem.constraints
        offsets = np.reshape([space.scaled(each) - self._z for each in x], (len(x), len(self._z)))
        held = np.delete(np.arange(space.n), space.free[self._moving])
        is_off = (x[:, held] != self._origin[held]).any(axis=1) | ~np.isfinite(offsets).all(axis=1)
        if (rows := constraints.linear) is not None:
            is_off |= (constraints.excess(x) > constraints.row_tolerances)[:, rows.lower == rows.upper].any(1)
        return np.where(is_off[:, None], np.nan, offsets[:, self._own])

    def contains(self, coordinates: Array, x: Array) -> NDArray[np.bool_]:
        offsets = (coordinates @ self._basis)[:, self._moving]
        inside = ((offsets >= self._lower[self._moving]) & (offsets <= self._upper[self._moving])).all(axis=1)
        if (rows := self._problem.constraints.linear) is not None:
            inside &= (self._problem.constraints.excess(x)[:, rows.lower < rows.upper] <= 0).all(axis=1)
        return np.asarray(inside & np.isfinite(x).all(axis=1))

    def unbounded(self, coordinates: Array, share: float) -> list[int]:
        """The variables of which more than this share of the draws is half way to where they are cut."""
        space, offsets = self._space, coordinates @ self._basis
        is_far = (offsets < -self._reach / 2) & np.isinf(space.z_lower)
        is_far |= (offsets > self._reach / 2) & np.isinf(space.z_upper)
        return space.free[is_far.mean(axis=0) > share].tolist()


def check_posterior(problem: Problem, limits: StoppingCriteria) -> None:
    """Raises ValueError if a posterior is wanted, and the problem has none."""
    if not limits.posterior:
        return
    if problem.likelihood is None:
        raise ValueError('a posterior belongs to a fit: return the residuals, and set combine="squares"')
    if any(problem.constraints.equalities):
        raise ValueError(
            "a posterior is not defined on an evaluated equality. Make it a residual with a small sigma, or "
            "solve it for one of the variables"
        )
    if not (problem.in_subspace or Region(problem, problem.space.start).dimension):
        raise ValueError("a posterior needs a variable that is neither fixed nor stepped")
    if problem.is_global and limits.max_evals is None:
        raise ValueError('with search="global" a posterior needs max_evals, of which it gets the last part')

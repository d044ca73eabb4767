"""Where points may lie: the bounds and the linear constraints, in coordinates that meet the equalities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from vrpopt.core.protocol import Array, Task
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import EPSILON, TINY, length, row_squares
from vrpopt.methods.model.subproblem.step import Limits

ROUNDING = 100 * EPSILON  # A point that was computed to lie on a limit has about this relative error.
OFF_SUBSPACE = 1e-9  # A point that was not asked for breaks the equalities from this relative distance.


@saved
@dataclass(frozen=True)
class FeasibleSet:
    """A point is x = origin + basis w, where lower <= rows w <= upper. Without equalities, w is x."""

    origin: Array
    basis: Array
    rows: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, task: Task, point: Array, frozen: Sequence[int] = ()) -> FeasibleSet:
        """The variables in `frozen` keep their values in `point`."""
        identity = np.eye(task.n)
        rows, lower, upper = identity, task.lower, task.upper
        basis, origin = np.delete(identity, list(frozen), axis=1), np.zeros(task.n)
        origin[list(frozen)] = point[list(frozen)]
        if task.linear is not None:
            sizes = np.sqrt(row_squares(task.linear.matrix)) + TINY
            rows = np.vstack([rows, task.linear.matrix / sizes[:, None]])
            lower, upper = np.r_[lower, task.linear.lower / sizes], np.r_[upper, task.linear.upper / sizes]
        equal = lower == upper
        if (equations := rows[equal] @ basis).any():
            origin += basis @ np.linalg.lstsq(equations, (lower - rows @ origin)[equal], rcond=None)[0]
            basis = basis @ null_space(equations, rcond=ROUNDING)
        offsets, rows = rows @ origin, rows @ basis
        limiting = ~equal & (np.isfinite(lower) | np.isfinite(upper)) & (row_squares(rows) > ROUNDING**2)
        basis = np.ascontiguousarray(basis)
        return cls(origin, basis, rows[limiting], (lower - offsets)[limiting], (upper - offsets)[limiting])

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def embed(self, w: Array) -> Array:
        return w.copy() if self.size == len(self.origin) else self.origin + self.basis @ w

    def reduce(self, x: Array) -> Array:
        return x.copy() if self.size == len(x) else (x - self.origin) @ self.basis

    def spans(self, x: Array) -> bool:
        return length(self.embed(self.reduce(x)) - x) <= OFF_SUBSPACE * (1 + length(x))

    def holds(self, w: Array) -> bool:
        values, slack = self.rows @ w, ROUNDING * (1 + length(w))
        return bool(((self.lower - slack <= values) & (values <= self.upper + slack)).all())

    def nearest(self, w: Array) -> Array:
        """The closest point inside, by Lawson and Hanson's least distance programming, if there is one."""
        for _ in range(3 if self.size else 0):  # Each pass removes the rounding error of the one before.
            # A point that is not finite would make an empty system, on which SciPy's nnls aborts the process.
            if self.holds(w) or not np.isfinite(w).all():
                break
            values = self.rows @ w
            shortfalls = np.r_[self.lower - values, values - self.upper]
            finite, scale = np.isfinite(shortfalls), shortfalls.max()
            system = np.column_stack([np.vstack([self.rows, -self.rows]), shortfalls / scale])[finite].T
            goal = np.eye(self.size + 1)[-1]
            try:
                residual = system @ nnls(system, goal)[0] - goal
            except RuntimeError:
                break
            if not residual[-1] < -ROUNDING:
                break
            w = w - scale * residual[:-1] / residual[-1]
        return w

    def place(self, task: Task, centre: Array, axes: Array, s: Array) -> Array:
        """The task's point at centre + axes s, exactly on every bound that it reaches to within rounding."""
        w = centre + axes @ s
        x = self.embed(w if task.linear is None else self.nearest(w))
        if task.linear is None and not len(self.rows):
            return x
        slack = abs(self.basis) @ (ROUNDING * length(s) * abs(axes).sum(axis=1) + 4 * EPSILON * abs(w))
        return np.where(x <= task.lower + slack, task.lower, np.where(x >= task.upper - slack, task.upper, x))

    def limits(self, centre: Array, axes: Array) -> Limits:
        """The same limits for s, where w = centre + axes s."""
        if not len(self.rows):
            return Limits(self.rows, self.lower, self.upper)
        normals, values = self.rows @ axes, self.rows @ centre
        sizes = np.sqrt(row_squares(normals))
        lower, upper = np.minimum(self.lower - values, 0), np.maximum(self.upper - values, 0)
        return Limits(normals / sizes[:, None], lower / sizes, upper / sizes)


def meets_linear(task: Task, x: Array) -> bool:
    if task.linear is None:
        return True
    values = task.linear.matrix @ x
    slack = 10 * ROUNDING * abs(task.linear.matrix).sum(axis=1) * (1 + abs(x).max())
    return bool(((task.linear.lower - slack <= values) & (values <= task.linear.upper + slack)).all())

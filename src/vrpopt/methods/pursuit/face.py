"""The face of the box on which the search moves."""

from __future__ import annotations

import numpy as np

from vrpopt._kernels.geometry import normalize, room
from vrpopt._kernels.metric import FactoredMetric
from vrpopt.core.protocol import Array, Task
from vrpopt.core.state import saved
from vrpopt.methods.pursuit.line import Line

# In one variable a step is drawn from this share of its length upward, so that points in flight differ.
_SHORTEST_SHARE = 0.7


@saved
class Face:
    """The bounds, the variables held on them, and the metric of the others.

    Random directions almost never run along a bound, so a variable that reaches one is held there until
    a step away from it succeeds. Its row of the metric is set aside meanwhile: the function need not be
    convex across the bound, and the kernels then work on the free variables without knowing.
    """

    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        self.metric = FactoredMetric(np.eye(task.n) if task.hessian is None else task.hessian)
        self.held = np.zeros(task.n, dtype=bool)
        self.free = self.n = task.n
        self._lower, self._upper = np.array(task.lower, dtype=float), np.array(task.upper, dtype=float)
        self.bounded = bool(np.isfinite([task.lower, task.upper]).any())
        self._rng = rng
        self._whole: Array | None = None  # the metric with the held rows, while there are any
        self._turn = 0

    def clip(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self._lower), self._upper)

    def touches(self, z: Array) -> np.ndarray:
        return (z <= self._lower) | (z >= self._upper)

    def contains(self, line: Line) -> bool:
        """Whether a line, and the probe that it corrects, leave the held variables alone."""
        return not any(u is not None and u[self.held].any() for u in (line.direction, line.cause))

    def line(self, purpose: str, x: Array, value: float, direction: Array, step: float) -> Line:
        # With one free variable or none, only the length can tell a line from those that are still open.
        if self.free <= 1:
            step *= self._rng.uniform(_SHORTEST_SHARE, 1)
        if not self.bounded:
            return Line(purpose, x, value, direction, step)
        return Line(purpose, x, value, direction, step, *room(x, direction, self._lower, self._upper))

    def direction(self, metric: FactoredMetric) -> Array:
        """A draw from the normalized distribution of B⁻¹ (Definition 2), in the free variables."""
        direction = self._normal()
        metric.sample(direction)
        return direction

    def unit_vector(self) -> Array:
        """A uniform draw from the sphere of the free variables."""
        direction = self._normal()
        normalize(direction)
        return direction

    def turn_inward(self, x: Array, direction: Array, length: float) -> Array:
        """`direction`, with the signs that lead away from any bound within `length` of it."""
        above, below = self._upper - x, x - self._lower
        cramped = np.minimum(above, below) < length * np.abs(direction)
        return np.where(cramped, np.where(above > below, 1, -1) * np.abs(direction), direction)

    def way_out(self, x: Array) -> Array:
        """The direction, of length 1 in the metric, that takes the next held variable off its bound."""
        held = np.flatnonzero(self.held)
        self._turn = i = int(held[np.searchsorted(held, self._turn, side="right") % len(held)])
        assert self._whole is not None
        direction = np.zeros(self.n)
        direction[i] = (1 if x[i] <= self._lower[i] else -1) / np.sqrt(self._whole[i, i])
        return direction

    def move_to(self, x: Array) -> bool:
        """Hold the variables that `x` has on a bound, and no others. Says whether that is a change."""
        held = self.touches(x)
        if (held == self.held).all():
            return False
        whole = self.matrix()
        self.held, self.free = held, self.n - int(held.sum())
        self.assign(whole)
        return True

    def assign(self, whole: Array) -> None:
        """Replace the metric of all variables."""
        self._whole = whole if self.free < self.n else None
        self.metric.assign(self.restricted(whole))

    def scale(self, weight: float) -> None:
        self.metric.scale(weight)
        if self._whole is not None:
            self._whole = weight * self._whole

    def restricted(self, matrix: Array) -> Array:
        """`matrix` with the held variables uncoupled, and too stiff to count in the trace of its inverse."""
        result = np.where(self.held | self.held[:, None], 0.0, matrix)
        result[self.held, self.held] = self.n * np.diag(matrix)[~self.held if self.free else self.held].max()
        return result

    def matrix(self) -> Array:
        """The metric of all variables."""
        current = self.metric.matrix()
        if self._whole is None:
            return current
        held, free = np.flatnonzero(self.held), np.flatnonzero(~self.held)
        whole = np.where(self.held | self.held[:, None], self._whole, current)
        coupling = whole[np.ix_(free, held)]
        factor = self.metric.factor()[free].T @ coupling
        # What has been learned since the rows were set aside can contradict them. The Schur complement
        # tells, and reflecting its spectrum is a small change that makes the whole definite again.
        explained = factor.T @ factor
        spectrum, axes = np.linalg.eigh(whole[np.ix_(held, held)] - explained)
        if spectrum[0] <= 0:
            floor = self.n * np.finfo(float).eps * np.diag(whole)[held].max()
            whole[np.ix_(held, held)] = explained + (axes * (np.abs(spectrum) + floor)) @ axes.T
        return whole

    def _normal(self) -> Array:
        normal = self._rng.standard_normal(self.n)
        if self.free < self.n:
            normal[self.held] = 0
        return normal

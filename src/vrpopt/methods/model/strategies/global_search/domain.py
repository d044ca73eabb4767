"""What all parts of the global search share: the box, the order of evaluations, and the best so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import Rows, middle, row_squares
from vrpopt.methods.model.strategies.discrete.lattice import is_on_grids
from vrpopt.methods.model.strategies.starts import Starts
from vrpopt.methods.model.subproblem.feasible_set import meets_linear
from vrpopt.methods.model.subproblem.merit import Merit

LANDMARKS = 400  # So many evaluations stand for all of them, which keeps the time for an ask flat.
CANDIDATES = 8  # The most remote of so many random points fills a gap, and is cheap to find.
START_RADIUS = 0.15  # A first trust region is this share of the region in which its start was found.
# A new descent is told up to so many evaluations for each variable, from within so many radii. They spare it
# a part of its opening.
NEIGHBOURS, NEIGHBOURHOOD = 3, 2.5


@saved
@dataclass
class Domain:
    """Lengths are shares of each variable's range, unless they are in a metric."""

    starts: Starts
    widths: Array
    merit: Merit  # It has the weights of the constraints that the best descent has learned.
    best: int | None = None  # This is a row of the archive.
    typical: list[float] = field(default_factory=list)  # These are values from all over the box.
    noise: float = 0.0  # This is the latest noise that a near-replicate has shown to be real.

    @classmethod
    def of(cls, starts: Starts) -> Domain:
        task = starts.task
        return cls(starts, task.upper - task.lower, Merit(np.array(task.equalities, dtype=float)))

    @property
    def size(self) -> int:
        return self.starts.feasible.size

    @property
    def middle(self) -> Array:
        return self.starts.task.lower + self.widths / 2

    @property
    def points(self) -> Array:
        return self.starts.scores.archive.points

    @property
    def levels(self) -> Array:
        return self.starts.scores.levels

    def rank(self, row: int) -> tuple[float, float]:
        """The violation and the value, in the order by which the run picks its best point."""
        levels = self.levels[row]
        if math.isnan(levels[0]):
            return math.inf, math.inf
        if len(levels) == 1:
            return 0.0, float(levels[0])
        violations = self.merit.violations(levels[1:])
        missed = violations[violations > self.starts.scores.tolerance.each]
        return float(missed.max(initial=0.0)), float(levels[0])

    def is_feasible(self, row: int) -> bool:
        return not self.rank(row)[0]

    def has_failed(self, row: int) -> bool:
        return math.isnan(self.levels[row, 0])

    def note(self, row: int) -> bool:
        """Whether this evaluation is the new best."""
        if is_best := not self.has_failed(row) and (
            self.best is None or self.rank(row) < self.rank(self.best)
        ):
            self.best = row
        return is_best

    def note_typical(self, row: int) -> None:
        if len(self.typical) < LANDMARKS and not self.has_failed(row):
            self.typical.append(float(self.levels[row, 0]))

    def depth(self) -> float:
        """How far the best value lies from a typical one. Gains and ripples are measured by it."""
        if self.best is None or not self.typical:
            return 0.0
        return abs(middle(np.array(self.typical)) - float(self.levels[self.best, 0]))

    def distances(self, x: Array, others: Array) -> Array:
        """In the variable that differs most."""
        return np.abs((others - x) / self.widths).max(axis=-1)

    def landmarks(self) -> Rows:
        count = self.starts.scores.archive.count
        return np.arange(count) if count <= LANDMARKS else self.starts.rng.integers(count, size=LANDMARKS)

    def remote(self, pending: list[Array]) -> Array:
        """A point of the box that is far from those that are known or pending."""
        task = self.starts.task
        candidates = task.lower + self.widths * self.starts.rng.random((CANDIDATES, task.n))
        known = np.vstack([self.points[self.landmarks()], task.start, *pending])
        gaps = abs(candidates[:, None] - known) / self.widths
        # Opposite faces count as joined, or else the most remote points would all lie in corners.
        return np.asarray(candidates[np.square(np.minimum(gaps, 1 - gaps)).sum(axis=2).min(axis=1).argmax()])

    def allows(self, x: Array) -> bool:
        task = self.starts.task
        inside = (task.lower <= x).all() and (x <= task.upper).all() and meets_linear(task, x)
        return bool(inside) and is_on_grids(task, x)

    def place(self, x: Array) -> Array:
        """A point near `x` that may be asked. Failing that a known one, which costs no evaluation."""
        task = self.starts.task
        if task.linear is None and not task.grids:
            return np.clip(x, task.lower, task.upper)
        if (allowed := self.starts.allowed(x)) is not None:
            return allowed
        return task.start if self.best is None else self.points[self.best].copy()

    def ball(self, radius: float) -> Metric:
        basis = self.starts.feasible.basis
        return Metric.with_axes(basis.T * (radius * self.widths) @ basis)

    def descend_from(self, row: int, region: Metric) -> Descent:
        descent = self.starts.begin(self.points[row])
        descent.metric = Metric.with_axes(START_RADIUS * region.axes)
        descent.observe(None, row)
        rows = np.unique(self.landmarks())
        moves = (self.points[rows] - self.points[row]) @ descent.feasible.basis
        squares = row_squares(moves @ descent.metric.inverse.T)
        for i in squares.argsort()[: NEIGHBOURS * self.size]:
            # A better neighbour would draw the descent into a basin that is known.
            if 0 < squares[i] < NEIGHBOURHOOD**2 and self.rank(rows[i]) > self.rank(row):
                descent.observe(None, int(rows[i]))
        return descent

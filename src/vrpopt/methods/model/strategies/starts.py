"""Where a descent begins, and in how large a trust region."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from vrpopt.core.protocol import Array, Task
from vrpopt.core.state import saved
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.strategies.discrete.lattice import dive
from vrpopt.methods.model.strategies.discrete.stepped import SteppedDescent
from vrpopt.methods.model.subproblem.feasible_set import FeasibleSet, meets_linear

# Restarts cycle through these distances, in first steps, since nothing says how far off another minimum is.
RESTART_SPREADS = (2.0, 3.0, 5.0, 8.0, 13.0)
MAX_FIRST_STEP = 1 / 3  # At this share of a variable's range, there is room for a move on at least one side.


@saved
@dataclass(frozen=True)
class Starts:
    scores: Scores
    rng: np.random.Generator
    window: int | None
    feasible: FeasibleSet

    @classmethod
    def of(cls, scores: Scores, rng: np.random.Generator, window: int | None) -> Self:
        return cls(scores, rng, window, FeasibleSet.of(scores.task, scores.task.start))

    @property
    def task(self) -> Task:
        return self.scores.task

    def first(self) -> Descent:
        start = self.allowed(self.task.start)
        if start is None:
            where = "on the grid of the stepped variables" if self.task.grids else "within the bounds"
            raise ValueError(f"found no point {where} that meets all the linear constraints")
        if not self.feasible.size:
            raise ValueError("the linear equalities leave only one point, so there is nothing to optimize")
        return self.begin(start)

    def restart(self, number: int, best: Descent) -> Descent:
        """Around the start and the best point in turn."""
        around = self.feasible.embed(best.centre) if number % 2 else self.task.start
        spread = RESTART_SPREADS[number % len(RESTART_SPREADS)]
        start = self.allowed(around + spread * self.rng.standard_normal(self.task.n))
        return self.begin(around if start is None else start)

    def begin(self, start: Array) -> Descent:
        task, basis = self.task, self.feasible.basis
        if task.hessian is None:
            steps = np.minimum(1, MAX_FIRST_STEP * (task.upper - task.lower))
            metric = Metric.with_axes(basis.T * steps @ basis)
        else:
            metric = Metric.shaped_like(basis.T @ task.hessian @ basis)
        kind = SteppedDescent if task.grids else Descent
        return kind.begin(self.scores, self.rng, self.window, self.feasible, start, metric)

    def allowed(self, x: Array) -> Array | None:
        """The point nearest to `x` that may be asked."""
        task, feasible = self.task, self.feasible
        x = np.clip(feasible.embed(feasible.nearest(feasible.reduce(x))), task.lower, task.upper)
        if not meets_linear(task, x):
            return None
        return dive(task, x, self.rng) if task.grids else x

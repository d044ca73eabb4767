"""Where a descent begins, and in how large a region."""

from __future__ import annotations

import numpy as np

from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.lattice import dive
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import length
from vrpopt.methods.model.region import Region, meets_linear
from vrpopt.methods.model.stepped import SteppedDescent
from vrpopt.methods.protocol import Array, Task

# In first steps. Restarts cycle through these, around the start and the best point in turn.
RESTART_SPREADS = (2.0, 3.0, 5.0, 8.0, 13.0)
WIDE_REGION = 0.01  # of the first step, or of the way made if that is less
CHECK_NARROWING = 1e-3  # true noise is still there at this scale, and regrowing is cheap
CHECK_WIDENING = 0.7  # of the way back to the first step, in the logarithm
FIRST_STEP_SHARE = 1 / 3  # of a variable's range, at most


class Starts:
    def __init__(self, task: Task, rng: np.random.Generator, window: int | None) -> None:
        self._task, self._rng, self._window = task, rng, window
        self._region = Region.of(task, task.start)

    def first(self) -> Descent:
        start = self._allowed(self._task.start)
        if start is None:
            where = "on the grid of the stepped variables" if self._task.grids else "within the bounds"
            raise ValueError(f"found no point {where} that meets all the linear constraints")
        if not self._region.size:
            raise ValueError("the linear equalities leave only one point, so there is nothing to optimize")
        return self._begin(start)

    def restart(self, number: int, best: Descent) -> Descent:
        around = self._region.embed(best.centre) if number % 2 else self._task.start
        spread = RESTART_SPREADS[number % len(RESTART_SPREADS)]
        start = self._allowed(around + spread * self._rng.standard_normal(self._task.n))
        return self._begin(around if start is None else start)

    def check_of(self, doubted: Descent) -> Descent:
        """A descent that merely stopped improving may have misread a kink, or too large a step, as noise.

        So another starts from its best point, with none of its other evaluations and on another scale:
        wider if its region had collapsed, and narrower if not.
        """
        w, outputs = doubted.lowest()
        x, reach = self._region.embed(w), doubted.metric.reach
        wide = reach > WIDE_REGION * min(1, length(x - self._task.start))
        metric = Metric.with_axes(doubted.metric.axes * (CHECK_NARROWING if wide else reach**-CHECK_WIDENING))
        descent = Descent.begin(self._task, self._rng, self._window, self._region, x, metric)
        descent.observe(None, x, outputs)
        return descent

    def _begin(self, start: Array) -> Descent:
        task, basis = self._task, self._region.basis
        if task.hessian is None:
            steps = np.minimum(1, FIRST_STEP_SHARE * (task.upper - task.lower))
            metric = Metric.with_axes(basis.T * steps @ basis)
        else:
            metric = Metric.shaped_like(basis.T @ task.hessian @ basis)
        kind = SteppedDescent if task.grids else Descent
        return kind.begin(task, self._rng, self._window, self._region, start, metric)

    def _allowed(self, x: Array) -> Array | None:
        """The point nearest to `x` that may be asked."""
        task, region = self._task, self._region
        x = np.clip(region.embed(region.nearest(region.reduce(x))), task.lower, task.upper)
        if not meets_linear(task, x):
            return None
        return dive(task, x, self._rng) if task.grids else x

"""The default method as the optimizer sees it: one descent after another."""

from __future__ import annotations

import math

import numpy as np

from vrpopt.methods.blas_threads import one_blas_thread
from vrpopt.methods.model.belief import believe
from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.lattice import dive
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import length
from vrpopt.methods.model.region import Region, meets_linear
from vrpopt.methods.model.state import pack, unpack
from vrpopt.methods.model.stepped import SteppedDescent
from vrpopt.methods.protocol import Array, Estimate, State, Task, Verdict

# In first steps. Restarts cycle through these, around the start and the best point in turn.
RESTART_SPREADS = (2.0, 3.0, 5.0, 8.0, 13.0)
CLEAR_GAIN = 3.0  # standard deviations of the noise
WIDE_REGION = 0.01  # of the first step, or of the way made if that is less
CHECK_NARROWING = 1e-3  # true noise is still there at this scale, and regrowing is cheap
CHECK_WIDENING = 0.7  # of the way back to the first step, in the logarithm
FIRST_STEP_SHARE = 1 / 3  # of a variable's range, at most


class Search:
    def __init__(self, task: Task, rng: np.random.Generator, window: int | None) -> None:
        self._task, self._rng, self._window = task, rng, window
        self._region = Region.of(task, task.start)
        start = self._allowed(task.start)
        if start is None:
            where = "on the grid of the stepped variables" if task.grids else "within the bounds"
            raise ValueError(f"found no point {where} that meets all the linear constraints")
        if not self._region.size:
            raise ValueError("the linear equalities leave only one point, so there is nothing to optimize")
        self._descent = self._begin(start)
        self._best: Descent | None = None  # of those that have ended
        self._restarts = 0
        self._doubted: Descent | None = None  # one whose verdict the present descent is checking
        self._verdict: Verdict | None = None

    def propose(self, ticket: int) -> Array:
        with np.errstate(all="ignore"), one_blas_thread():
            if self._verdict is not None:
                self._restart()
            return self._descent.propose(ticket)

    def observe(self, ticket: int | None, z: Array, value: float, constraints: Array) -> None:
        # What an earlier descent asked for would only pull this one back to the same minimum.
        descent = self._descent
        if ticket is None or descent.awaits(ticket):
            failed = math.isnan(value)
            outputs = np.array(
                [value] * (1 + len(self._task.equalities)) if failed else [value, *constraints]
            )
            with np.errstate(all="ignore"), one_blas_thread():
                descent.observe(ticket, z, outputs)
                ending = descent.ending()
                if ending is None or ending.sure:
                    self._verdict = ending.verdict if ending else None
                elif self._doubted is not None and self._confirms(self._doubted):
                    earlier = self._doubted.ending() or ending
                    self._verdict = (ending if earlier.verdict is Verdict.STALLED else earlier).verdict
                else:
                    self._check_afresh()

    def abandon(self, ticket: int) -> None:
        self._descent.abandon(ticket)

    def verdict(self) -> Verdict | None:
        return self._verdict

    def estimate(self) -> Estimate:
        with np.errstate(all="ignore"), one_blas_thread():
            return believe(self._leader())

    def state(self) -> State:
        parts = [
            self._descent,
            self._best,
            self._doubted,
            self._restarts,
            self._verdict and self._verdict.name,
        ]
        return {"parts": pack(parts, {"task": self._task, "rng": self._rng})}

    def restore(self, state: State) -> None:
        parts = unpack(state["parts"], {"task": self._task, "rng": self._rng})
        self._descent, self._best, self._doubted, self._restarts, verdict = parts
        self._verdict = verdict and Verdict[verdict]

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

    def _leader(self) -> Descent:
        current, best = self._descent, self._best
        if best is None or best.levels is None:
            return current
        if current.levels is None:
            return best
        # The noise seen by a descent that has not ended can still be a misreading.
        levels = current.levels if self._verdict is None else _hopeful_levels(current)
        return current if best.merit.prefers(levels, _hopeful_levels(best)) else best

    def _confirms(self, earlier: Descent) -> bool:
        descent = self._descent
        if earlier.plan is None or descent.plan is None:
            return False
        gain = descent.merit(earlier.lowest()[1]) - descent.merit(descent.lowest()[1])
        return gain <= max(CLEAR_GAIN * min(earlier.plan.noise, descent.plan.noise), self._task.ftol or 0)

    def _check_afresh(self) -> None:
        """A descent that merely stopped improving may have misread a kink, or too large a step, as noise.

        So another starts from its best point, with none of its other evaluations and on another scale:
        wider if its region had collapsed, and narrower if not.
        """
        self._best, self._doubted, self._verdict = self._leader(), self._descent, None
        w, outputs = self._descent.lowest()
        x, axes = self._region.embed(w), self._descent.metric.axes
        reach = self._descent.metric.reach
        wide = reach > WIDE_REGION * min(1, length(x - self._task.start))
        metric = Metric.with_axes(axes * (CHECK_NARROWING if wide else reach**-CHECK_WIDENING))
        self._descent = Descent.begin(self._task, self._rng, self._window, self._region, x, metric)
        self._descent.observe(None, x, outputs)

    def _restart(self) -> None:
        self._doubted = None
        task, self._best = self._task, self._leader()
        around = self._region.embed(self._best.centre) if self._restarts % 2 else task.start
        spread = RESTART_SPREADS[self._restarts % len(RESTART_SPREADS)]
        start = self._allowed(around + spread * self._rng.standard_normal(task.n))
        self._descent, self._verdict = self._begin(around if start is None else start), None
        self._restarts += 1


def _hopeful_levels(descent: Descent) -> Array:
    """One that has recognized noise must not lose to one that took its luck for progress."""
    levels, plan = descent.fitted_levels().copy(), descent.plan
    if plan is not None and plan.lagrangian.noisy:
        levels[0] -= CLEAR_GAIN * plan.noise
    return levels

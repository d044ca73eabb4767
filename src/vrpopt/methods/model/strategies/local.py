"""The default method as the optimizer sees it: one descent after another, on one archive."""

from __future__ import annotations

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.noise import VISIBLE
from vrpopt.core.protocol import Array, Estimate, Observation, Task, Verdict
from vrpopt.core.state import saved
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.estimate import estimate_of
from vrpopt.methods.model.strategies.confirmation import confirmed, second_descent
from vrpopt.methods.model.strategies.saving import SavedStrategy
from vrpopt.methods.model.strategies.starts import Starts


@saved
class LocalSearch(SavedStrategy):
    def __init__(self, task: Task, rng: np.random.Generator, window: int | None) -> None:
        self._task, self._rng, self._window = task, rng, window
        self._begin(Scores(task))

    def _begin(self, scores: Scores, row: int | None = None) -> None:
        """From the evaluation in this row, or else from the start."""
        self._best: Descent | None = None  # This is the best of those that have ended.
        self._restarts = 0
        self._doubted: Descent | None = None  # The present descent is checking this one's verdict.
        self._verdict: Verdict | None = None
        with np.errstate(all="ignore"), one_blas_thread():
            self._starts = Starts.of(scores, self._rng, self._window)
            self._descent = (
                self._starts.first() if row is None else self._starts.begin(scores.archive.points[row])
            )
            if row is not None:
                self._descent.observe(None, row)

    def propose(self, id: int) -> Array:
        with np.errstate(all="ignore"), one_blas_thread():
            if self._verdict is not None:
                self._best, self._doubted, self._verdict = self._leader(), None, None
                self._descent = self._starts.restart(self._restarts, self._best)
                self._restarts += 1
            return self._descent.propose(id)

    def observe(self, id: int | None, observation: Observation) -> None:
        self._take(id, self._starts.scores.add(observation))

    def _take(self, id: int | None, row: int) -> None:
        descent = self._descent
        # What an earlier descent asked for would only pull this one back to the same minimum.
        if id is None or descent.awaits(id):
            with np.errstate(all="ignore"), one_blas_thread():
                descent.observe(id, row)
                ending = descent.ending()
                self._verdict = confirmed(descent, ending, self._doubted) if ending else None
                if ending and not self._verdict:
                    self._best, self._doubted = self._leader(), descent
                    self._descent = second_descent(descent, self._window)

    def abandon(self, id: int) -> None:
        self._descent.abandon(id)

    def verdict(self) -> Verdict | None:
        return self._verdict

    def remaining(self) -> float | None:
        """What the model thinks is left to gain, if it can say. Changes no state."""
        descent = self._descent
        if (plan := descent.plan) is None or self._task.grids or descent.task is not self._task:
            return None
        with np.errstate(all="ignore"):
            is_known = plan.is_feasible and plan.edge is None and self._leader() is descent
            return plan.remaining if is_known and plan.remaining < np.inf else None

    def estimate(self) -> Estimate:
        with np.errstate(all="ignore"), one_blas_thread():
            return estimate_of(self._leader())

    def _leader(self) -> Descent:
        current, best, doubted = self._descent, self._best, self._doubted
        if self._verdict is Verdict.NOISE_FLOOR and doubted is not None:
            # It and its check differ only by luck. It has seen more, so it leads if it saw the noise.
            current = doubted if doubted.noise_test.believed else current
            best = None if best is doubted else best
        if best is None or best.levels is None:
            return current
        if current.levels is None:
            return best
        # The noise seen by a descent that has not ended can still be a misreading.
        levels = current.levels if self._verdict is None else _hopeful_levels(current)
        return current if best.merit.prefers(levels, _hopeful_levels(best)) else best


def _hopeful_levels(descent: Descent) -> Array:
    """One that has recognized noise must not lose to one that took its luck for progress."""
    levels, plan = descent.fitted_levels().copy(), descent.plan
    if plan is not None and plan.lagrangian.noisy:
        levels[0] -= VISIBLE * plan.noise
    return levels

"""A local search that opens with a descent in a subspace, for as long as there are directions to add."""

from __future__ import annotations

import math

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.protocol import Array, Estimate, Observation, Task
from vrpopt.core.state import saved
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.strategies.local import LocalSearch
from vrpopt.methods.model.strategies.subspace.descent import SubspaceDescent


@saved
class SubspaceSearch(LocalSearch):
    def __init__(self, task: Task, rng: np.random.Generator, window: int | None) -> None:
        self._task, self._rng, self._window, self._verdict = task, rng, window, None
        self._scores = Scores(task)
        self.subspace: SubspaceDescent | None = SubspaceDescent(task, rng)
        self._inherited: list[int] = []  # These were asked in the subspace, and are pending still.

    def propose(self, id: int) -> Array:
        if self.subspace is not None:
            with np.errstate(all="ignore"), one_blas_thread():
                z = self.subspace.propose(id)
            if not self.subspace.is_spent:
                self._inherited.append(id)
                return z
            self._grow()
        return super().propose(id)

    def observe(self, id: int | None, observation: Observation) -> None:
        is_inherited = id in self._inherited
        self._inherited = [each for each in self._inherited if each != id]
        row = self._scores.add(observation)
        if self.subspace is None:
            self._take(None if is_inherited else id, row)
            return
        with np.errstate(all="ignore"), one_blas_thread():
            soften = self._task.formula.residuals
            assert soften is not None
            residuals = None if math.isnan(observation.value) else soften(observation.outputs)
            self.subspace.observe(id, observation.z, residuals)

    def abandon(self, id: int) -> None:
        self._inherited = [each for each in self._inherited if each != id]
        if self.subspace:
            self.subspace.abandon(id)
        else:
            super().abandon(id)

    def remaining(self) -> float | None:
        return None if self.subspace else super().remaining()

    def estimate(self) -> Estimate:
        return Estimate(metric=np.empty((0, 0))) if self.subspace else super().estimate()

    def _grow(self) -> None:
        """Into the full method, which starts from the best point and has no need of an opening."""
        scores, self.subspace = self._scores, None
        best = int(np.nanargmin(scores.levels[: scores.count, 0]))
        self._begin(scores, best)
        with np.errstate(all="ignore"), one_blas_thread():
            for row in range(scores.count):
                if row != best:
                    self._descent.observe(None, row)

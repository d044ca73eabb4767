"""Restates a constrained task for a method, where the evaluations show that it cannot be solved as posed."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.formula import Formula, Term
from vrpopt.core.protocol import Array, Estimate, Method, Observation, State, Task, Verdict
from vrpopt.core.state import pack, saved, unpack
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.strategies.global_search import Portfolio
from vrpopt.methods.model.strategies.local import LocalSearch


def strategy_for(task: Task, rng: np.random.Generator, window: int | None) -> Method:
    with one_blas_thread():
        return (Portfolio if task.is_global else LocalSearch)(task, rng, window)


@saved
@dataclass
class Evidence:
    """What the evaluations have shown of the constraints."""

    scores: Scores
    resting: Array  # Each inequality had this value when it was first met, or NaN.
    repeats: Array  # It has been met with that value so often, or -inf once it has been met with another.
    edges: list[int] = field(default_factory=list)
    any_feasible: bool = False
    restoring: bool = False
    own_ids: list[int] = field(default_factory=list)  # The present method awaits these.


@saved
class Restoration:
    """A `Method` that starts another afresh, from all evaluations, whenever one of two things changes.

    A flag, or a constraint that is clipped at zero, has one value wherever it is met. No model can see such a
    limit coming, so it is an edge: the method is told that evaluations beyond it fail, and follows it as a
    hidden constraint.

    A method that ends without any feasible point gets the task of minimizing the largest violation. That
    finds the point which comes closest, or a feasible one, from which the search then goes on.
    """

    def __init__(self, task: Task, rng: np.random.Generator, window: int | None) -> None:
        self._task, self._rng, self._window, count = task, rng, window, len(task.equalities)
        self._is_equality = np.array(task.equalities)
        self._seen = Evidence(Scores(task), np.full(count, math.nan), np.zeros(count))
        self._method = self._start(task)

    def _start(self, task: Task) -> Method:
        return strategy_for(task, self._rng, self._window)

    def propose(self, id: int) -> Array:
        self._seen.own_ids.append(id)
        return self._method.propose(id)

    def observe(self, id: int | None, observation: Observation) -> None:
        seen, id = self._seen, self._settle(id)
        row, before = seen.scores.add(observation), (seen.edges, seen.restoring)
        if not math.isnan(observation.value):
            self._learn(observation.constraints)
        if (seen.edges, seen.restoring) != before:
            self._restart()
            return
        self._method.observe(id, self._restated(row))
        if self._method.verdict() and not (seen.any_feasible or seen.restoring):
            seen.restoring = True
            self._restart()

    def abandon(self, id: int) -> None:
        if self._settle(id) is not None:
            self._method.abandon(id)

    def verdict(self) -> Verdict | None:
        return self._method.verdict()

    def estimate(self) -> Estimate:
        estimate = self._method.estimate()
        return Estimate(estimate.metric) if self._seen.restoring else estimate

    def state(self) -> State:
        return {"seen": pack(self._seen, {"task": self._task}), "method": self._method.state()}

    def restore(self, state: State) -> None:
        self._seen = unpack(state["seen"], {"task": self._task})
        if self._seen.restoring:
            self._method = self._start(self._least_violation())
        self._method.restore(state["method"])

    def _settle(self, id: int | None) -> int | None:
        """None for a point that the present method did not propose."""
        if id is None or id not in self._seen.own_ids:
            return None
        self._seen.own_ids.remove(id)
        return id

    def _learn(self, constraints: Array) -> None:
        seen = self._seen
        seen.any_feasible = seen.any_feasible or seen.scores.tolerance.admits(constraints)
        seen.restoring = seen.restoring and not seen.any_feasible
        met = (constraints <= 0) & ~self._is_equality
        seen.resting = np.where(met & np.isnan(seen.resting), constraints, seen.resting)
        seen.repeats = np.where(met & (constraints != seen.resting), -math.inf, seen.repeats + met)
        # In n + 2 evaluations every variable has moved, so a constraint that measures anything has changed.
        constant = (seen.repeats >= self._task.n + 2) & (seen.scores.tolerance.highest > 0)
        seen.edges = np.flatnonzero(constant).tolist() if seen.any_feasible else []

    def _restart(self) -> None:
        self._method = self._start(self._least_violation() if self._seen.restoring else self._task)
        self._seen.own_ids = []
        for row in range(self._seen.scores.archive.count):
            self._method.observe(None, self._restated(row))

    def _least_violation(self) -> Task:
        return dataclasses.replace(
            self._task, formula=Formula((Term.MAX,)), equalities=(), limits=(), hessian=None, ftol=None
        )

    def _restated(self, row: int) -> Observation:
        seen, archive = self._seen, self._seen.scores.archive
        z, value, constraints = (
            archive.points[row],
            float(seen.scores.levels[row, 0]),
            seen.scores.levels[row, 1:],
        )
        if seen.restoring:
            violations = np.concatenate([constraints, -constraints[self._is_equality]])
            return Observation(z, float(violations.max()), violations[:0], violations)
        if seen.edges and (constraints[seen.edges] > 0).any():
            value = math.nan
        return Observation(z, value, constraints, archive.outputs[row])

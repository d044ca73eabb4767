"""Feasibility restoration, for a local search that ends without meeting its constraints."""

from __future__ import annotations

import dataclasses
import math
from itertools import compress

import numpy as np

from vrpopt.core.formula import Formula, Term
from vrpopt.core.protocol import Array, Estimate, Observation, Task
from vrpopt.core.state import saved
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.strategies.local import LocalSearch


@saved
class RestoringSearch(LocalSearch):
    """It then minimizes the largest violation, on the same archive.

    That finds the point which comes closest, or a feasible one, from which the search goes on as posed.
    """

    def __init__(self, task: Task, rng: np.random.Generator, window: int | None) -> None:
        super().__init__(task, rng, window)
        self._posed, self._any_feasible = self._starts.scores, False

    def observe(self, id: int | None, observation: Observation) -> None:
        row, scores = self._posed.add(observation), self._starts.scores
        scores.catch_up()
        if not (self._any_feasible or math.isnan(observation.value)):
            self._any_feasible = self._posed.tolerance.admits(observation.constraints)
        if self._any_feasible and scores is not self._posed:
            self._begin(self._posed, row)
            return
        self._take(id, row)
        if self.verdict() and not self._any_feasible and scores is self._posed:
            violations = Scores(_least_violation(self._task), scores.archive)
            violations.catch_up()
            self._begin(violations, int(np.nanargmin(violations.levels[: violations.count, 0])))

    def estimate(self) -> Estimate:
        estimate = super().estimate()
        return estimate if self._starts.scores is self._posed else Estimate(estimate.metric)


def _least_violation(task: Task) -> Task:
    formula = Formula((Term.MAX,), _Violations(task))
    return dataclasses.replace(task, formula=formula, equalities=(), limits=(), hessian=None, ftol=None)


@saved
@dataclasses.dataclass(frozen=True)
class _Violations:
    """A link from the outputs to the pieces of all constraints, with both signs for an equality."""

    task: Task

    def __call__(self, point: Array, outputs: Array) -> list[Array]:
        formula, equalities = self.task.formula, self.task.equalities
        pieces = formula.pieces(point, outputs, len(equalities))[len(formula.terms) :]
        return [np.concatenate([*pieces, *(-part for part in compress(pieces, equalities))])]

"""A slice is the problem that is left when every choice has been made. Any method can run on it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from vrpopt.core.formula import Link
from vrpopt.core.protocol import Array, Estimate, LocalMinimum, Task, Verdict
from vrpopt.core.state import saved

Choice: TypeAlias = tuple[int, ...]  # This has a row for each variable that is a choice.


@saved
@dataclass(eq=False)
class Slice:
    """The account of one run of a method. Rows are those of the archive that all slices share."""

    start: Array
    is_global: bool = False  # Its method looks all over the slice.
    rows: list[int] = field(default_factory=list)  # The method has been told these.
    given: int = 0  # So many of them were known when it began.
    pending: int = 0
    most_pending: int = 0
    verdict: Verdict | None = None
    pace: float = 0.0  # With several objectives, this is the recent gain of an evaluation.


class Slicing:
    """Goes between the whole task and its slices. The `rest` are the variables that are no choices."""

    def __init__(self, task: Task) -> None:
        self.task, self.places = task, list(task.choices)
        self.rest = np.setdiff1d(np.arange(task.n), self.places)
        self.sizes = [len(properties) for properties in task.choices.values()]
        self.count = math.prod(self.sizes)

    def choice(self, z: Array) -> Choice:
        return tuple(round(row) for row in z[self.places].tolist())

    def point(self, base: Array, rest: Array) -> Array:
        """With the choices of `base`."""
        z = base.copy()
        z[self.rest] = rest
        return z

    def through(self, z: Array, *, is_global: bool) -> Task:
        """The task on the slice of this point, which is its start."""
        task, rest = self.task, self.rest
        formula, linear, prior = task.formula, task.linear, task.prior
        return replace(
            task,
            start=z[rest],
            lower=task.lower[rest],
            upper=task.upper[rest],
            hessian=None if task.hessian is None else task.hessian[np.ix_(rest, rest)],
            grids={j: task.grids[i] for j, i in enumerate(rest.tolist()) if i in task.grids},
            linear=linear and replace(linear, matrix=np.ascontiguousarray(linear.matrix[:, rest])),
            formula=replace(formula, link=formula.link and _SliceLink(formula.link, self, z)),
            prior=prior and replace(prior, places=rest.searchsorted(prior.places)),
            choices={},
            is_global=is_global,
        )

    def minima(self, base: Array, estimate: Estimate) -> list[LocalMinimum]:
        return [replace(each, point=self.point(base, each.point)) for each in estimate.minima]

    def widened(self, base: Array, estimate: Estimate) -> Estimate:
        """A slice's estimate for the whole task. Nothing has a derivative by a choice, so those are zero."""
        basis = np.eye(self.task.n)[self.rest]
        typical = np.exp(np.linalg.slogdet(estimate.metric)[1] / len(basis))
        return replace(
            estimate,
            metric=basis.T @ estimate.metric @ basis + typical * np.diag(1 - basis.sum(axis=0)),
            hessian=None if estimate.hessian is None else basis.T @ estimate.hessian @ basis,
            point=None if estimate.point is None else self.point(base, estimate.point),
            jacobian=None if estimate.jacobian is None else estimate.jacobian @ basis,
            jacobian_error=None if estimate.jacobian_error is None else basis.T @ estimate.jacobian_error,
        )


@dataclass(frozen=True)
class _SliceLink:
    link: Link
    slicing: Slicing
    base: Array

    def __call__(self, rest: Array, outputs: Array) -> list[Array]:
        return list(self.link(self.slicing.point(self.base, rest), outputs))

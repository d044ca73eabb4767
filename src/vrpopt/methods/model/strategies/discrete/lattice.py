"""Rounds points to the grids of stepped variables, letting the other variables make up for it."""

from __future__ import annotations

import numpy as np

from vrpopt.core.protocol import Array, Task
from vrpopt.methods.model.subproblem.feasible_set import FeasibleSet, meets_linear

MAX_DIVES = 20  # A dive can end at a dead end, so it is tried in this many random orders.


class Lattice:
    """Babai's rounding: one variable at a time, after which those left move to their conditional mean.

    `covariance` says in which directions a move costs little. The stiffest variable is rounded first.
    """

    def __init__(self, task: Task, covariance: Array) -> None:
        self._task = task
        self._covariance = covariance
        self._order: list[tuple[int, Array]] = []
        left = dict(task.grids)
        while left:
            index = min(left, key=lambda i: covariance[i, i])
            del left[index]
            follow = self._follow(covariance, index)
            covariance = covariance - np.outer(follow, covariance[index])
            self._order.append((index, follow))

    def _follow(self, covariance: Array, index: int) -> Array:
        """How all variables move along with this one."""
        if covariance[index, index] > 1e-14 * self._covariance[index, index]:
            return covariance[index] / covariance[index, index]
        return np.eye(self._task.n)[index]

    def round(self, x: Array) -> Array | None:
        """None where the result cannot be made to meet the linear constraints."""
        rounded = {}
        for index, follow in self._order:
            rounded[index] = self._task.grids[index].nearest(x[index])
            x = x + follow * (rounded[index] - x[index])
        x[list(rounded)] = list(rounded.values())
        return _settle(self._task, x, list(rounded))

    def neighbours(self, x: Array, *, alone: bool) -> list[Array]:
        """One variable takes its next value. Continuous ones follow; unless `alone`, stepped ones too."""
        stepped, found = list(self._task.grids), []
        coupling = self._covariance[:, stepped] @ np.linalg.pinv(self._covariance[np.ix_(stepped, stepped)])
        coupling[stepped] = np.eye(len(stepped))
        for column, index in enumerate(stepped):
            follow = coupling[:, column] if alone else self._follow(self._covariance, index)
            for value in self._task.grids[index].neighbours(x[index]):
                found.append(self.round(x + follow * (value - x[index])))
        return [point for point in found if point is not None]


def is_on_grids(task: Task, x: Array) -> bool:
    return all(grid.nearest(x[index]) == x[index] for index, grid in task.grids.items())


def spacings(task: Task, x: Array) -> dict[int, float]:
    """For each stepped variable, the distance to its farther neighbour."""
    return {
        index: max((abs(value - x[index]) for value in grid.neighbours(x[index])), default=0.0)
        for index, grid in task.grids.items()
    }


def dive(task: Task, x: Array, rng: np.random.Generator) -> Array | None:
    """A point of the grid near `x`: fixes one variable after another, keeping the rest feasible."""
    for attempt in range(MAX_DIVES):
        point: Array | None = x
        fixed: list[int] = []
        for index in rng.permutation(list(task.grids)).tolist():
            assert point is not None
            grid = task.grids[index]
            values = [grid.nearest(point[index]), *grid.neighbours(point[index])]
            fixed.append(index)
            tries = (np.where(np.arange(task.n) == index, value, point) for value in values)
            options = [found for each in tries if (found := _settle(task, each, fixed)) is not None]
            if not options:
                break
            point = options[rng.integers(len(options)) if attempt else 0]
        else:
            return point
    return None


def _settle(task: Task, x: Array, fixed: list[int]) -> Array | None:
    """Moves the variables that are not fixed to the nearest point that is allowed."""
    x = np.clip(x, task.lower, task.upper)
    if meets_linear(task, x):
        return x
    feasible = FeasibleSet.of(task, x, fixed)
    x = np.clip(feasible.embed(feasible.nearest(feasible.reduce(x))), task.lower, task.upper)
    return x if meets_linear(task, x) else None
